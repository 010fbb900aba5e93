"""A random system's calibration, against exact posteriors, and its design."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botwin as bt
from botwin.calibration.synthetic.realisations import numbered
from botwin.data.observations import read_observations
from tests.helpers import Counted, lenient
from tests.random_systems import (
    DAYS,
    assert_like,
    ends,
    exact_walk,
    walk,
    walk_problem,
    walks,
)


@pytest.fixture(scope="module")
def result():
    return bt.calibrate(walk_problem(), walks(), seed=0)


def test_one_realisation_gives_the_exact_intervals(result):
    assert_like(result.interval(), exact_walk(walks()))
    assert result.converged
    assert result.verified
    assert result.noise == {"y": 0.0}
    assert 'randomness="system"' in str(result)
    assert "nan" not in str(result)


def test_many_draws_seldom_repeat(result):
    assert result.sample(20_000).duplicated().mean() < 0.1


def test_its_predictions_are_of_a_new_realisation(result):
    draws, rng = result.sample(4000), np.random.default_rng(0)
    last = rng.normal(20 * draws["drift"], np.sqrt(20) * draws["volatility"])
    new, mean = (result.predict({"t": [20]}, noise=each).iloc[0] for each in (True, False))
    assert [new["y_lower"], new["y_upper"]] == pytest.approx(np.quantile(last, [0.05, 0.95]), abs=2)
    ends = 20 * draws["drift"].quantile([0.05, 0.95]).to_numpy()
    assert [mean["y_lower"], mean["y_upper"]] == pytest.approx(ends, abs=1.5)


def test_its_density_is_the_one_that_is_sampled(result):
    drift, volatility = np.linspace(-2, 2, 101), np.linspace(0.3, 3, 100)
    logs = result.log_posterior(torch.cartesian_prod(*map(torch.tensor, (drift, volatility))))
    weights = logs.exp().view(101, 100).sum(1).numpy()
    assert ends(drift + 0.02, weights) == pytest.approx(result.interval()["drift"], abs=0.04)


@pytest.mark.journey
@lenient
def test_several_realisations_count_in_any_order_or_by_their_labels():
    data = walks(6).assign(day=np.repeat(list("abcdef"), len(DAYS)))
    stacked = bt.calibrate(walk_problem(), data, seed=0)
    assert_like(stacked.interval(), exact_walk(data))
    assert "6 independent realisations" in " ".join(str(stacked).split())
    in_turn = bt.calibrate(walk_problem(), data.sort_values("t", kind="stable"), seed=0)
    assert in_turn.interval() == stacked.interval()
    shuffled = data.sample(frac=1, random_state=0)
    labelled = bt.calibrate(walk_problem(experiment="day"), shuffled, seed=0)
    assert_like(labelled.interval(), exact_walk(data))


def test_realisations_with_rows_missing_are_still_told_apart():
    def numbers(*days):
        rows = read_observations(walk_problem(), pd.DataFrame({"t": days, "y": 0.0}))
        return numbered(rows).tolist()

    assert numbers(1, 2, 3, 1, 3, 1, 2, 3) == [0, 0, 0, 1, 1, 2, 2, 2]
    assert numbers(1, 1, 2, 2, 3, 3) == [0, 1, 0, 1, 0, 1]


@lenient
def test_a_sensor_s_noise_adds_to_the_system_s():
    data = walks(seed=1)
    data["y"] += np.random.default_rng(0).normal(0, 1.5, len(data))
    result = bt.calibrate(walk_problem(randomness="system"), data, noise=1.5, seed=0)
    assert_like(result.interval(), exact_walk(data, 1.5), off=0.3)
    assert result.noise == pytest.approx({"y": 1.5})


@pytest.mark.journey
def test_noise_that_was_not_stated_is_found_and_named():
    t = np.linspace(0, 5, 40)
    problem = bt.Problem(
        lambda a, rng: a * t + rng.normal(0, 0.002, 40), grid={"t": t}, parameters={"a": (0, 2)}
    )
    y = 0.8 * t + np.random.default_rng(0).normal(0, 0.3, 40)
    with pytest.warns(bt.MisfitWarning, match="unlike the simulator's runs.*give it as noise"):
        result = bt.calibrate(problem, {"t": t, "y": y}, budget=150, seed=0)
    assert result.noise["y"] == pytest.approx(0.3, rel=0.3)
    exact = stats.norm(t @ y / (t @ t), 0.3 / np.linalg.norm(t)).interval(0.9)
    assert_like(result.interval(), {"a": exact}, wider=1.6)


@lenient
def test_rows_at_their_own_inputs_are_weighed_by_the_simulator_s_scatter():
    def spreading(x, a, rng):
        return a * x + 0.05 * np.exp(3 * x) * rng.standard_normal(np.shape(x))

    x = np.linspace(0.1, 1, 10)
    y, precision = spreading(x, 1.0, np.random.default_rng(0)), (0.05 * np.exp(3 * x)) ** -2
    problem = bt.Problem(spreading, inputs={"x": (0, 1)}, parameters={"a": (-2, 4)})
    result = bt.calibrate(problem, {"x": x, "y": y}, seed=0)
    information = precision @ x**2
    exact = stats.norm(precision @ (x * y) / information, information**-0.5).interval(0.9)
    assert_like(result.interval(), {"a": exact})
    band = result.predict({"x": [0.1, 1.0]})
    narrow, wide = band["y_upper"] - band["y_lower"]
    assert 0.23 < narrow < 0.5  # the emulator's own error is as large as the scatter there
    assert wide == pytest.approx(3.35, rel=0.3)


@lenient
def test_the_emulator_s_own_error_is_in_the_intervals():
    problem = bt.Problem(lambda a, rng: rng.normal(a), parameters={"a": (-1, 1)})
    data = {"y": np.random.default_rng(0).normal(0, 1, 2000)}
    result = bt.calibrate(problem, data, budget=100, seed=0)
    # The mean of 100 runs is known to 0.1, and that of the data to 0.02.
    assert np.ptp(result.interval()["a"]) == pytest.approx(3.29 * 0.1, rel=0.4)
    assert [type(each) for each in result.warnings] == [bt.BudgetWarning]


@lenient
def test_a_yes_or_no_is_fitted_by_quasi_likelihood():
    def chance(x, a):
        return 1 / (1 + np.exp(-8 * (x - a)))

    x, a = np.linspace(0, 1, 40), np.linspace(0.2, 0.8, 600)
    y = np.random.default_rng(3).random(40) < chance(x, 0.45)
    problem = bt.Problem(
        lambda x, a, rng: float(rng.random() < chance(x, a)),
        inputs={"x": (0, 1)},
        parameters={"a": (0.2, 0.8)},
    )
    result = bt.calibrate(problem, {"x": x, "y": y * 1.0}, budget=500, seed=0)
    exact = ends(a, stats.bernoulli.pmf(y, chance(x, a[:, None])).prod(1))
    assert_like(result.interval(), {"a": exact}, wider=1.7, off=0.35)


@lenient
@pytest.mark.parametrize("failures", [0, 9])
def test_runs_that_may_come_to_nothing_are_two_regimes(failures):
    def trial(a, rng):
        return (rng.random() < a) * rng.normal(20 + 2 * a)

    y, a = np.append(np.zeros(failures), [21.4, 20.2, 21.9] * 4), np.linspace(0.2, 0.95, 600)
    problem = bt.Problem(trial, parameters={"a": (0.2, 0.95)})
    result = bt.calibrate(problem, {"y": y}, budget=400, seed=0)
    weights = (1 - a) ** failures * (
        a[:, None] * stats.norm.pdf(y[failures:], 20 + 2 * a[:, None])
    ).prod(1)
    assert_like(result.interval(), {"a": ends(a, weights)}, wider=1.7, off=0.35)
    assert "two distinct kinds" in str(result)


@lenient
def test_the_user_s_summaries_are_all_that_is_compared():
    seen = []

    def roughness(rows):
        seen.append(rows)
        return {"steps": np.diff(rows["y"], prepend=0).std()}

    result = bt.calibrate(walk_problem(summaries=roughness), walks(), budget=150, seed=0)
    assert seen[0][["t", "y"]].to_numpy() == pytest.approx(walks().to_numpy())
    assert_like(result.interval(), {"volatility": exact_walk(walks())["volatility"]})
    assert np.ptp(result.interval()["drift"]) > 2.8


@pytest.mark.parametrize(
    ("summaries", "message"),
    [
        (lambda rows: rows["z"], "it gave KeyError"),
        (lambda rows: [], "one or more"),
        (lambda rows: rows["y"][rows["y"] > 0], "as many for every realisation"),
    ],
)
def test_summaries_that_cannot_be_used_are_refused(summaries, message):
    with pytest.raises(bt.SettingError, match=message):
        bt.calibrate(walk_problem(summaries=summaries), walks(), budget=60, seed=0)


def test_it_stops_when_more_runs_would_change_nothing():
    result = bt.calibrate(walk_problem(), walks(), budget=5000, seed=0)
    assert 200 < len(result.runs) < 1200
    assert result.converged


def test_replicates_take_it_beyond_an_emulator_s_limit():
    problem = bt.Problem(
        lambda a, rng: rng.normal(a, 0.1, np.shape(a)), parameters={"a": (0, 5)}, vectorized=True
    )
    result = bt.calibrate(
        problem, {"y": [2.0]}, budget=2500, batch_size=50, stop_early=False, seed=0
    )
    assert len(result.runs) == 2500
    assert result.runs["a"].nunique() < 400
    assert result.interval()["a"] == pytest.approx((1.8355, 2.1645), abs=0.015)


@lenient
def test_imported_runs_alone_give_an_answer():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"a": rng.uniform(0, 5, 1500)})
    runs["y"] = np.exp(runs["a"]) * rng.lognormal(0, 0.1, 1500)
    problem = bt.Problem(None, parameters={"a": (0, 5)}, randomness="system")
    result = bt.Calibration(problem, {"y": [np.exp(2)]}, runs=runs, budget=0, seed=0).result()
    assert_like(result.interval(), {"a": (1.8355, 2.1645)})


def test_an_interrupted_job_goes_on_to_the_same_result(tmp_path, result):
    def interrupted(drift, volatility, rng):
        calls.calls.append(drift)
        if len(calls.calls) == 110:
            raise KeyboardInterrupt
        return walk(drift, volatility, rng)

    calls = Counted(walk)
    with pytest.raises(KeyboardInterrupt):
        bt.calibrate(walk_problem(interrupted), walks(), path=tmp_path, seed=0)
    again = bt.calibrate(walk_problem(interrupted), walks(), path=tmp_path)
    assert again.interval() == result.interval()
    assert len(calls.calls) == len(result.runs) + 1


@lenient
def test_a_look_at_the_result_changes_no_later_run():
    def points(look):
        calibration = bt.Calibration(walk_problem(), walks(), budget=90, seed=0)
        rng = np.random.default_rng(0)
        while asked := calibration.ask(10):
            for point in asked:
                calibration.tell(point, walk(**point, rng=rng))
            if look and len(calibration.runs) == 50:
                calibration.result()
        return calibration.runs["drift"].tolist()

    assert points(look=True) == points(look=False)
