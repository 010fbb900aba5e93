from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests.analysis.problems import (
    GRID,
    calibrated,
    decay,
    decay_data,
    decay_problem,
    forcing,
    lag,
    lag_problem,
    lag_record,
)
from tests.helpers import autoregressive, lenient

X = np.linspace(0, 10, 201)


def fall(covariance, target, design, noise):
    """The share of a linear target's variance that linear readings remove."""
    after = np.linalg.inv(np.linalg.inv(covariance) + design.T @ np.linalg.solve(noise, design))
    return 1 - (target @ after @ target) / (target @ covariance @ target)


def line_result(errors, **options):
    problem = bt.Problem(
        lambda a, b: a + b * X, grid={"x": X}, parameters={"a": (-9, 9), "b": (-9, 9)}
    )
    x = X[: len(errors)]
    return bt.calibrate(problem, {"x": x, "y": 1 + 0.5 * x + errors}, seed=0, **options)


def test_a_set_is_the_best_of_all_sets_and_says_what_it_removes():
    result = line_result(0.1 * np.random.default_rng(0).standard_normal(12), noise=0.1)
    covariance, candidates = (
        np.cov(result.sample().T),
        pd.DataFrame({"x": X[:40:4]}, [*"abcdefghij"]),
    )
    target = bt.quantity(result, lambda rows: rows["y"].sum(), {"x": [5.0]})
    chosen = bt.next_measurements(result, candidates, count=3, target=target)

    def exact(x):
        design = np.column_stack([np.ones(len(x)), x])
        return fall(covariance, np.array([1, 5.0]), design, 0.01 * np.eye(len(x)))

    assert isinstance(chosen, pd.DataFrame)
    assert chosen["x"].equals(candidates["x"][chosen.index])
    assert exact(chosen["x"]) > 0.98 * max(map(exact, combinations(candidates["x"], 3)))
    stated = [exact(chosen["x"][:k]) for k in (1, 2, 3)]
    assert chosen["variance_removed"].tolist() == pytest.approx(stated, abs=0.04)
    assert str(chosen).startswith("Measure 3 of the candidates")


@lenient
def test_correlated_noise_spreads_the_choices_out():
    candidates, gaps = {"x": X[120:]}, []
    for rho in (0.0, 0.9):
        result = line_result(0.1 * autoregressive(rho, 100, 1))
        gaps.append(np.ptp(bt.next_measurements(result, candidates, 2, target="b")["x"]))
    assert gaps[0] < 0.11 < 0.3 < gaps[1]


def test_a_stated_noise_and_a_detection_limit_count():
    data = decay_data().assign(sd=0.05)
    options = {"noise": {"y": "sd", "w": 1}, "detection_limits": {"y": (0.3, None)}, "seed": 0}
    result = bt.calibrate(decay_problem("curve"), data, **options)
    candidates = pd.DataFrame({"x": [2.0, 2.0, 6.0], "sd": [0.05, 0.01, 0.0001]})
    assert bt.next_measurements(result, candidates, target="k").index.tolist() == [1]


def test_a_new_sensor_is_chosen_for_a_quantity_that_it_sees():
    result = calibrated("readings")
    target = bt.quantity(result, lambda rows: rows["w"].sum(), {"x": [10.0]})
    candidates = pd.DataFrame({"x": [0, 2, 9, 2, 9], "output": [*"yyyww"]})
    [row] = bt.next_measurements(result, candidates, target=target).to_dict("records")
    assert (row["x"], row["output"]) == (9, "w")
    draws = result.sample()
    variance = decay(9, draws["a"], draws["k"])["w"].var()
    assert row["variance_removed"] == pytest.approx(variance / (variance + 0.2**2), abs=0.04)


def test_a_quantity_of_an_earlier_calibration_is_asked_again():
    target = bt.quantity(calibrated("readings"), lambda rows: rows["y"].sum(), {"x": [6.0]})
    result, candidates = calibrated("curve"), {"x": GRID[::5]}
    own = bt.quantity(result, lambda rows: rows["y"].sum(), {"x": [6.0]})
    first, second = (bt.next_measurements(result, candidates, target=e) for e in (target, own))
    pd.testing.assert_frame_equal(first, second, atol=0.01)


@pytest.mark.parametrize("form", ["mapping", "column"])
def test_whole_schedules_are_compared(form):
    result = bt.calibrate(lag_problem(), lag_record([2.0] * 2), noise={"total": 1}, seed=0)
    ahead = forcing(40, 70)
    tests = {
        "off": ahead.assign(u=0.0),
        "steady": ahead.assign(u=1.0),
        "pulses": ahead.assign(u=4 * ahead["u"]),
    }
    table = pd.concat([each.assign(schedule=name) for name, each in tests.items()])
    chosen = bt.next_measurements(result, tests if form == "mapping" else table, target="rate")
    assert chosen["schedule"].unique().tolist() == ["pulses"]
    assert chosen["t"].tolist() == ahead["t"].tolist()

    u, best = np.append(forcing(0, 40)["u"], tests["pulses"]["u"]), result.estimate
    design = np.column_stack(
        [
            (lag(None, u, **best | {k: v + 1e-6})["y"] - lag(None, u, **best)["y"])[40:] / 1e-6
            for k, v in best.items()
        ]
    )
    exact = fall(
        np.cov(result.sample().T), np.eye(2)[1], design, result.noise["y"] ** 2 * np.eye(30)
    )
    assert chosen["variance_removed"].iloc[0] == pytest.approx(exact, abs=0.02)
    bt.plot(chosen)


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        (pd.DataFrame({"x": []}), {}, "candidates is empty"),
        ([], {}, "candidates is empty"),
        ({"x": [1]}, {"count": 2}, "only 1 candidates"),
        ({"x": [12]}, {}, "outside"),
        ({"x": [1], "output": ["Y"]}, {}, "Did you mean 'y'"),
        ({"x": [1]}, {"target": "kk"}, "Did you mean 'k'"),
        ({"x": [1]}, {"target": len}, "target must be"),
        ([{"x": [1]}], {}, "Only a problem with a time"),
    ],
)
def test_bad_input_is_named(candidates, options, message):
    with pytest.raises(bt.BotwinError, match=message):
        bt.next_measurements(calibrated("curve"), candidates, **options)


def test_a_sensor_of_unknown_noise_is_refused():
    result = bt.calibrate(decay_problem("curve"), decay_data().assign(w=np.nan), seed=0)
    with pytest.raises(bt.SettingError, match=r"noise=\{'w'"):
        bt.next_measurements(result, {"x": [1], "output": ["w"]})


def test_noise_that_grows_with_the_output_is_taken_to_go_on_growing():
    problem = bt.Problem(lambda k: k * X, grid={"x": X}, parameters={"k": (0, 3)})
    x = np.linspace(0.2, 2, 150)
    y = x * (1 + 0.1 * np.random.default_rng(0).standard_normal(len(x)))
    result = bt.calibrate(problem, {"x": x, "y": y}, seed=0)
    near, far = (
        bt.next_measurements(result, {"x": [e]})["variance_removed"].item() for e in (2, 10)
    )
    assert far < 2 * near


def test_candidates_on_a_grid_of_dates_come_back_as_dates(tmp_path):
    days, t = pd.date_range("2025-03-01", periods=10), np.arange(10.0)
    problem = bt.Problem(lambda k: k * t, grid={"day": days}, parameters={"k": (0, 3)})
    result = bt.calibrate(problem, {"day": days[:4], "y": t[:4]}, noise=0.1, seed=0)
    pd.DataFrame({"day": days, "output": "y", "price": t}).to_csv(
        tmp_path / "days.csv", index=False
    )
    for candidates in ({"day": days}, tmp_path / "days.csv"):
        assert bt.next_measurements(result, candidates)["day"].tolist() == [days[-1]]
    cost = bt.quantity(
        result, lambda rows: (rows["price"] * rows["y"]).sum(), tmp_path / "days.csv"
    )
    assert cost.estimate == pytest.approx(t @ t, rel=0.01)
