"""Joint draws of the outputs, from results and from twins."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests.analysis.problems import (
    FAR,
    brute_force,
    calibrated,
    decay,
    decay_data,
    decay_problem,
    ends_off,
    fed,
    forcing,
    lag,
    lag_problem,
    lag_record,
)
from tests.helpers import autoregressive, bend, bend_data, lenient, unit_problem

NOISE = {"total": 1.0}


def by_row(draws, name, rows):
    return draws[name].to_numpy().reshape(-1, rows)


@pytest.mark.parametrize("kind", ["readings", "curve"])
def test_draws_have_the_joint_distribution_of_the_simulators_own(kind):
    result = calibrated(kind)
    draws = result.sample_outputs(FAR, count=3000)
    assert list(draws) == ["draw", "x", "y", "w"]
    assert draws["draw"].tolist() == np.arange(3000).repeat(6).tolist()
    found = np.hstack([by_row(draws, name, 6) for name in "yw"])
    exact = brute_force(result, lambda **e: np.hstack([*decay(FAR["x"].to_numpy(), **e).values()]))
    assert abs((found.mean(0) - exact.mean(0)) / exact.std(0)).max() < 0.25
    assert found.std(0) == pytest.approx(exact.std(0), rel=0.15)
    assert np.corrcoef(found.T) == pytest.approx(np.corrcoef(exact.T), abs=0.1)


@lenient
def test_a_discrepancy_is_drawn_as_a_function_with_the_spread_that_predict_has():
    data = decay_data(n=30)
    data["y"] += 0.15 * np.sin(3 * data["x"])
    result = bt.calibrate(decay_problem("curve"), data, noise={"w": 1}, discrepancy=True, seed=0)
    inputs = {"x": [1.5, 8.0, 8.02]}
    y = by_row(result.sample_outputs(inputs, count=4000), "y", 3)
    expected = result.predict(inputs, noise=False)[["y_lower", "y_upper"]].to_numpy().T
    assert abs(np.quantile(y, [0.05, 0.95], axis=0) - expected).max(0) / y.std(0) == pytest.approx(
        0, abs=0.35
    )
    assert np.corrcoef(y.T)[1, 2] > 0.9


@pytest.mark.parametrize("source", ["calibration", "twin", "twin with no state"])
def test_a_dynamic_source_goes_on_from_its_record(source):
    record, ahead = lag_record([2.0] * 6), forcing(120, 150)
    if source == "calibration":
        asked = bt.calibrate(lag_problem(), record, noise=NOISE, seed=0)
    else:
        problem = lag_problem(stateful=source == "twin")
        asked = fed(bt.Twin(problem, noise=NOISE, moving=[], seed=0), record)
    draws, whole = asked.sample_outputs(ahead, 2000), forcing(0, 150)
    for name in ("y", "total"):
        exact = brute_force(
            asked, lambda n=name, **e: lag(whole["t"], whole["u"].values, **e)[n][-1]
        )
        assert ends_off(np.quantile(by_row(draws, name, 30)[:, -1], [0.05, 0.95]), exact) < 0.4


@lenient
def test_a_twin_keeps_the_state_that_the_old_parameters_left():
    gains = [2.0] * 8 + [3.0] * 4
    twin = fed(bt.Twin(lag_problem(), noise=NOISE, seed=0), lag_record(gains))
    u = forcing(0, 260)["u"].to_numpy()
    truth = lag(None, u * np.repeat([*gains, 3.0], 20), 1.0, 0.15)["total"][-1]
    as_if_always = lag(None, u, 3.0, 0.15)["total"][-1]
    totals = by_row(twin.sample_outputs(forcing(240, 260), 500), "total", 20)[:, -1]
    assert abs(totals.mean() - truth) < 0.05 * (as_if_always - truth)


@lenient
def test_a_drifting_twin_follows_its_trend_and_widens():
    gains = 2 + 0.03 * np.arange(45)
    twin = fed(bt.Twin(lag_problem(), noise=NOISE, moving=["gain"], seed=0), lag_record(gains[:30]))
    y = by_row(twin.sample_outputs(forcing(600, 900), 500), "y", 300)
    u = forcing(0, 900)["u"].to_numpy()
    truth = lag(None, u * np.repeat(gains, 20), 1.0, 0.15)["y"][-20:].mean()
    if_it_stopped = truth * gains[29] / gains[-1]
    late, early = y[:, -20:].mean(1), y[:, :20].mean(1)
    assert abs(late.mean() - truth) < 0.3 * (truth - if_it_stopped)
    assert late.std() > 1.3 * early.std()
    path = lag(None, u * np.repeat(gains, 20), 1.0, 0.15)["y"][600:]
    assert abs((y.mean(0) - path) / y.std(0)).max() < 3


@lenient
def test_a_twins_lasting_error_is_in_its_draws():
    twin, rng = bt.Twin(unit_problem(bend), moving=[], seed=0), np.random.default_rng(0)
    for step in range(30):
        batch = bend_data(seed=step)
        twin.update(batch | {"y": batch["y"] + 0.1 * rng.standard_normal()})
    y = twin.sample_outputs({"x": [0.5]}, 2000)["y"]
    of_parameters = brute_force(twin, lambda theta: bend(0.5, theta)).std()
    assert 0.06 < y.std() < 0.2
    assert y.std() > 1.2 * of_parameters


def test_asking_changes_nothing_that_a_twin_does_next(tmp_path):
    record, histories = lag_record([2.0] * 6), []
    for asked in (False, True):
        with bt.Twin(lag_problem(), noise=NOISE, path=tmp_path / str(asked), seed=0) as twin:
            fed(twin, record[:100])
            if asked:
                twin.sample_outputs(forcing(100, 120), 10)
            twin.update(record[100:])
            histories.append((twin.history, twin.runs))
    for unasked, asked in zip(*histories, strict=True):
        pd.testing.assert_frame_equal(unasked, asked)


@lenient
def test_an_error_that_changes_slowly_from_row_to_row_is_drawn_as_the_systems():
    record = lag_record([2.0] * 14)
    errors = 0.3 * autoregressive(0.9, len(record), 0)
    twin = fed(
        bt.Twin(lag_problem(), noise=NOISE, moving=[], seed=0),
        record.assign(y=record["y"] + errors),
    )
    y = by_row(twin.sample_outputs(forcing(280, 320), 1000), "y", 40)
    assert 0.2 < y[:, -1].std() < 0.45
    assert y[:, 0].std() < 0.7 * y[:, -1].std()
    assert np.corrcoef(y[:, -2], y[:, -1])[0, 1] > 0.7
