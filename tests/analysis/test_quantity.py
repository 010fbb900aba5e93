import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.analysis.shares import Expansion
from botwin.storage.store import questions_store
from tests.analysis.problems import (
    FAR,
    RANGES,
    brute_force,
    calibrated,
    calls,
    decay,
    decay_data,
    decay_problem,
    ends_off,
)
from tests.helpers import Counted, lenient

X = FAR["x"].to_numpy()


def total(rows):
    return rows["y"].sum()


@pytest.mark.parametrize("kind", ["readings", "curve"])
@pytest.mark.parametrize(("output", "measure"), [("y", np.sum), ("w", np.max)])
def test_it_matches_brute_force_beyond_the_readings(kind, output, measure):
    result = calibrated(kind)
    before = calls(result)
    found = bt.quantity(result, lambda rows: measure(rows[output]), FAR)
    exact = brute_force(result, lambda **e: measure(decay(X, **e)[output]))
    assert ends_off(found.interval(0.9), exact) < 0.3
    limit = np.quantile(exact, 0.8)
    assert found.probability(above=limit) == pytest.approx(0.2, abs=0.05)
    assert found.probability(below=limit) == pytest.approx(0.8, abs=0.05)
    assert found.verified
    assert calls(result) - before == len(found.runs) <= 4 * 2 + 20
    assert sum(found.shares.values()) + found.emulator_share == pytest.approx(1)
    assert ("no readings of 'w'" in str(found).replace("\n", " ")) == (output == "w")


def test_its_runs_are_kept_in_memory_and_in_the_saved_state(tmp_path):
    def result():
        return bt.calibrate(
            decay_problem("readings"), decay_data(), noise={"w": 1}, path=tmp_path, seed=0
        )

    for first, again in [(calibrated("readings"), None), (result(), result)]:
        found = bt.quantity(first, total, FAR)
        assert len(found.runs)
        second = again() if again else first
        before = calls(second)
        repeated = bt.quantity(second, total, FAR)
        assert calls(second) == before
        assert repeated.verified
        assert repeated.interval() == pytest.approx(found.interval(), rel=0.01)


def test_it_is_answered_even_if_its_runs_cannot_be_saved(tmp_path):
    problem = decay_problem("readings")
    result = bt.calibrate(problem, decay_data(), noise={"w": 1}, path=tmp_path, seed=0)
    (tmp_path / "questions").write_text("not a folder")
    with pytest.warns(bt.BotwinWarning, match="will not be saved"):
        assert bt.quantity(result, total, FAR).verified
    (tmp_path / "questions").unlink()
    bt.quantity(result, lambda rows: rows["w"].sum(), {"x": [7.7]})
    assert questions_store(tmp_path, read_only=True).query("SELECT count(*) FROM runs")[0][0] > 0


def test_the_function_sees_the_tables_other_columns_and_labels():
    table = FAR.assign(price=np.arange(6.0), y="stale").set_axis([*"abcdef"])
    result = calibrated("curve")
    found = bt.quantity(result, lambda rows: rows["price"]["f"] * rows["w"]["a"], table)
    assert found.estimate == pytest.approx(25 * result.estimate["a"] * result.estimate["k"], 0.01)


def test_a_threshold_that_may_never_be_reached():
    result = calibrated("curve")
    level = decay(10.0, **result.estimate)["y"]

    def time_to(rows):
        below = rows["x"][rows["y"] < level]
        return below.iloc[0] if len(below) else np.inf

    found = bt.quantity(result, time_to)
    assert found.probability(above=10) == pytest.approx(0.5, abs=0.1)
    assert found.interval()[1] == np.inf
    assert found.shares["k"] > found.shares["a"]
    bt.plot(found)


@lenient
def test_a_function_of_a_curve_whose_phase_is_lost_is_emulated_directly():
    t = np.linspace(0, 200, 1601)

    def wave(size, pace):
        return size * np.sin(pace * t) * np.exp(-0.004 * pace * t)

    problem = bt.Problem(wave, grid={"t": t}, parameters={"size": (1, 3), "pace": (0.7, 1.4)})
    noise = 0.3 * np.random.default_rng(0).standard_normal(24)
    result = bt.calibrate(problem, {"t": t[:24], "y": wave(2, 1)[:24] + noise}, seed=0)
    found = bt.quantity(result, lambda rows: np.sqrt(np.mean(rows["y"].to_numpy()[800:] ** 2)))
    exact = brute_force(result, lambda **e: np.sqrt(np.mean(wave(**e)[800:] ** 2)))
    assert ends_off(found.interval(), exact) < 0.3


@pytest.mark.journey
def test_too_few_runs_widen_the_answer_with_a_warning_whose_cure_works():
    def bumpy(x, a, k, c):
        return {name: each + np.sin(3 * x) * (x > 4) for name, each in decay(x, a, k).items()}

    result = bt.calibrate(decay_problem("readings", bumpy), decay_data(), noise={"w": 1}, seed=0)
    exact = brute_force(result, lambda **e: bumpy(X, **e)["y"].sum())
    with pytest.warns((bt.BudgetWarning, bt.EmulatorWarning), match="widened"):
        rough = bt.quantity(result, total, FAR, budget=3)
    assert not rough.verified
    assert rough.emulator_share > 0.5
    assert ends_off(bt.quantity(result, total, FAR, budget=60).interval(), exact) < 0.3


@lenient
def test_rows_at_which_the_simulator_fails_are_named():
    def fragile(x, a, k, c):
        if x > 7.5:
            raise ValueError("diverged")
        return decay(x, a, k)

    result = bt.calibrate(decay_problem("readings", fragile), decay_data(), noise={"w": 1}, seed=0)
    with pytest.warns(bt.FailedRunWarning):
        found = bt.quantity(result, total, FAR)
    assert not found.verified
    assert "fails at some of the rows" in " ".join(map(str, found.warnings))
    with pytest.warns(bt.FailedRunWarning, match="fails at some of the rows"):
        assert not bt.quantity(result, total, FAR).verified
    with pytest.raises(bt.SimulatorError, match="diverged"):
        bt.quantity(result, total, {"x": [9.9]})


@pytest.mark.parametrize(
    ("function", "inputs", "error", "message"),
    [
        (
            lambda rows: rows["z"].max(),
            FAR,
            bt.SettingError,
            "KeyError: 'z'.*columns 'x', 'y', 'w'",
        ),
        (lambda rows: np.nan, FAR, bt.SettingError, "returned NaN"),
        (lambda rows: rows["y"], FAR, bt.SettingError, "returned a Series"),
        ("y", FAR, bt.SettingError, "must be a function"),
        (total, {"x": [11]}, bt.DataError, "outside its range"),
        (total, {"x": [1, np.nan]}, bt.DataError, "row 1, is empty"),
        (total, {"x": []}, bt.DataError, "no rows"),
        (total, None, bt.SettingError, "Give a table with the inputs, 'x'"),
    ],
)
def test_bad_input_is_named_before_any_run(function, inputs, error, message):
    result = calibrated("readings")
    before = calls(result)
    with pytest.raises(error, match=message):
        bt.quantity(result, function, inputs)
    assert calls(result) == before


def test_a_function_that_fails_in_a_few_draws_is_refused():
    result = calibrated("curve")
    rare = np.quantile(result.sample()["a"], 0.99)
    with pytest.raises(bt.SettingError, match=r"% of the draws, the function returned NaN"):
        bt.quantity(result, lambda rows: np.nan if rows["y"].iloc[0] > rare else 1.0)


def test_with_no_simulator_it_answers_only_where_it_has_runs():
    problem = bt.Problem(None, inputs={"x": (0, 30)}, parameters=RANGES, outputs=["y", "w"])
    calibration = bt.Calibration(problem, decay_data(), noise={"w": 1}, seed=0)
    while not calibration.done:
        for point in calibration.ask():
            calibration.tell(point, decay(**point))
    result = calibration.result()
    found = bt.quantity(result, total, decay_data())
    exact = brute_force(result, lambda **e: decay(np.linspace(0, 3, 20), **e)["y"].sum())
    assert ends_off(found.interval(), exact) < 0.3
    with pytest.raises(bt.SettingError, match=r"no simulator.*too few"):
        bt.quantity(result, total, {"x": [30.0]})


def test_shapley_shares_match_the_closed_form_for_correlated_normals():
    rho, rng = 0.6, np.random.default_rng(0)
    theta = rng.multivariate_normal(np.zeros(3), [[1, rho, 0], [rho, 1, 0], [0, 0, 1]], 20_000)
    shares = Expansion(theta).shapley_shares(theta[:, 0] + theta[:, 2] ** 2, rng)
    assert shares == pytest.approx(np.array([1 - rho**2 / 2, rho**2 / 2, 2]) / 3, abs=0.02)


def test_the_shares_of_many_parameters_come_from_sampled_orders():
    rng = np.random.default_rng(0)
    theta, weights = rng.standard_normal((5000, 8)), np.arange(8.0)
    shares = Expansion(theta).shapley_shares(theta @ weights, rng)
    assert shares == pytest.approx(weights**2 / (weights @ weights), abs=0.025)


@lenient
def test_a_discrepancy_has_a_share_of_its_own_far_from_the_readings():
    data = decay_data(n=30)
    data["y"] += 0.15 * np.sin(3 * data["x"])
    result = bt.calibrate(decay_problem("curve"), data, noise={"w": 1}, discrepancy=True, seed=0)
    assert bt.quantity(result, total, {"x": [9.0]}).discrepancy_share > 0.8
    assert bt.quantity(result, lambda rows: rows["w"].sum(), {"x": [9.0]}).discrepancy_share < 1e-9


def test_it_is_a_submodel():
    found = bt.quantity(calibrated("curve"), total, FAR)
    other = bt.Bootstrap(np.mean, 20 * found.sample().std() * np.resize([-1.0, 1.0], 100))
    study = bt.attribute(
        Counted(lambda load, rest: load + rest),
        submodels={"load": found, "rest": other},
        budget=4000,
        seed=0,
    )
    assert study.shares["load"] == pytest.approx(0.2, abs=0.06)


@lenient
@pytest.mark.parametrize(
    ("simulator", "low", "formula", "value"),
    [
        (lambda R1, C: R1 * C, 0.5, "R1·C", 2.0),
        (lambda R1, C: R1**2 / C, 0.5, "R1^2/C", 2.0),
        (lambda R1, C: R1 - 2 * C, -4, "R1 − 2·C", 2.0),
    ],
)
def test_a_result_says_which_combination_is_determined(simulator, low, formula, value):
    x, ranges = np.linspace(1, 2, 20), dict.fromkeys(["R1", "C"], (low, 4))
    problem = bt.Problem(lambda R1, C: simulator(R1, C) * x, grid={"x": x}, parameters=ranges)
    result = bt.calibrate(problem, {"x": x, "y": value * x}, noise=0.05, seed=0)
    expected = pd.DataFrame({"estimate": value, "sd": 0.05 / np.linalg.norm(x)}, [formula])
    pd.testing.assert_frame_equal(result.combinations, expected, rtol=0.15, check_index_type=False)
    assert f"only {formula}, to" in str(result)


def test_a_result_whose_parameters_are_each_determined_names_no_combination():
    assert calibrated("curve").combinations.empty


@lenient
def test_two_sharp_modes_are_no_combination():
    t = np.linspace(0, 5, 40)

    def rates(a, b):
        return np.exp(-a * t) + np.exp(-b * t)

    problem = bt.Problem(rates, grid={"t": t}, parameters=dict.fromkeys("ab", (0.1, 4)))
    result = bt.calibrate(problem, {"t": t, "y": rates(0.4, 3)}, noise=0.005, seed=0)
    assert len(result.modes) == 2
    assert result.combinations.empty
