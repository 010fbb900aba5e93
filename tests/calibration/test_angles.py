"""Outputs that are angles, against least squares on wrapped differences."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import botwin as bt
from botwin.calibration.record import restore_result
from botwin.simulation.session import Session

T = np.linspace(0, 10, 80)
ANGLES = {"y": 360}


def swinging(t, offset, rate):
    return (offset + rate * np.sin(t)) % 360


def winding(t, offset, rate):
    return (offset + 5 * rate * t) % 360


def short_way(differences):
    return (differences + 180) % 360 - 180


def problem_of(function, form, offsets=(-20, 20), angles=ANGLES):
    common = {"parameters": {"offset": offsets, "rate": (10, 30)}, "angles": angles}
    if form == "curve":
        return bt.Problem(lambda **p: function(T, **p), grid={"t": T}, **common)
    if form == "dynamic":
        return bt.Problem(function, time="t", **common)
    return bt.Problem(function, inputs={"t": (0, 10)}, **common)


def measured(function, offset=3):
    return (function(T, offset, 21) + np.random.default_rng(0).normal(0, 4, len(T))) % 360


def wrapped_fit(function, y, offset=3):
    fit = least_squares(lambda p: short_way(function(T, *p) - y), [offset, 21])
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / (len(y) - 2)
    return fit.x, np.sqrt(covariance.diagonal())


@pytest.mark.parametrize(
    ("function", "form"),
    [
        (swinging, "curve"),
        (swinging, "points"),
        (swinging, "dynamic"),
        (winding, "curve"),
        (winding, "dynamic"),
    ],
)
def test_the_fit_and_its_predictions_cross_the_cut(function, form):
    y = measured(function)
    result = bt.calibrate(problem_of(function, form), {"t": T, "y": y}, seed=0)
    best, errors = wrapped_fit(function, y)
    assert (abs([*result.estimate.values()] - best) < 0.3 * errors).all()
    widths = np.ptp([*result.interval().values()], axis=1)
    assert widths == pytest.approx(3.3 * errors, rel=0.12)
    assert not result.warnings

    right = function(T, *best)
    assert result.residuals["residual"].to_numpy() == pytest.approx(short_way(y - right), abs=1)
    found = result.predict({"t": T})
    assert found["y"].between(0, 360).all()
    assert abs(short_way(found["y"] - right)).max() < 1
    assert (found["y_upper"] - found["y"]).between(5, 9).all()
    draws = result.sample_outputs({"t": T[:3]}, 50)
    assert abs(short_way(draws["y"] - function(draws["t"], *best))).max() < 4


def test_single_readings_that_go_round_the_compass():
    def vane(t, offset, rate):
        return (36 * t + offset + rate * np.sin(t)) % 360

    y = measured(vane)
    result = bt.calibrate(problem_of(vane, "points"), {"t": T, "y": y}, seed=0)
    best, errors = wrapped_fit(vane, y)
    assert (abs([*result.estimate.values()] - best) < 0.3 * errors).all()
    assert not result.warnings


def test_a_record_is_continued_across_the_cut():
    y = short_way(measured(winding))
    result = bt.calibrate(problem_of(winding, "dynamic"), {"t": T, "y": y}, seed=0)
    later = np.linspace(10.1, 14, 300)
    right = winding(later, *result.estimate.values())
    found = result.predict({"t": later}, noise=False)
    assert found["y"].between(-180, 180).all()
    assert abs(short_way(found["y"] - right)).max() < 0.5
    assert (found["y_upper"] - found["y_lower"]).max() < 8
    draws = result.sample_outputs({"t": later}, 50)
    assert draws["y"].between(-180, 180).all()
    assert abs(short_way(draws["y"] - np.tile(right, 50))).max() < 6


def test_a_range_of_a_whole_turn_a_spike_and_saving(tmp_path):
    y = measured(winding, 200)
    y[30] = (y[30] + 178) % 360
    problem = problem_of(winding, "curve", offsets=(0, 360))
    with pytest.warns(bt.OutlierWarning):
        result = bt.calibrate(problem, {"t": T, "y": y}, seed=0, path=tmp_path)
    best, errors = wrapped_fit(winding, measured(winding, 200), 200)
    assert (abs([*result.estimate.values()] - best) < 0.5 * errors).all()
    with Session(problem, 1, tmp_path, read_only=True, document="calibration") as session:
        reopened = restore_result(problem, session.log.runs, session.saved)
    assert reopened.interval() == result.interval()
    assert reopened.predict({"t": T}).equals(result.predict({"t": T}))
    with pytest.raises(bt.StateError, match="angles"):
        bt.calibrate(problem_of(winding, "curve", (0, 360), None), {"t": T, "y": y}, path=tmp_path)


def test_a_run_is_interpolated_the_short_way():
    between = (T[1:] + T[:-1]) / 2
    found = problem_of(winding, "curve").run({"t": between}, offset=3, rate=21)
    assert found["y"].to_numpy() == pytest.approx(winding(between, 3, 21))


@pytest.mark.filterwarnings("ignore::botwin.BotwinWarning")
def test_a_turn_that_is_lost_in_a_gap_is_warned_of():
    y = measured(winding)
    y[30:52] = np.nan
    result = bt.calibrate(problem_of(winding, "curve"), {"t": T, "y": y}, seed=0)
    assert any("wrong turn" in str(each) for each in result.warnings)


@pytest.mark.filterwarnings("ignore::botwin.BotwinWarning")
@pytest.mark.parametrize("function", [swinging, winding])
def test_an_angle_that_was_not_declared_is_warned_of(function):
    problem = problem_of(function, "curve", angles=None)
    result = bt.calibrate(problem, {"t": T, "y": measured(function)}, seed=0, budget=15)
    assert any("angles={'y': 360}" in str(each) for each in result.warnings)


@pytest.mark.filterwarnings("ignore::botwin.BotwinWarning")
@pytest.mark.parametrize("at_rest", [0, 1])
def test_power_that_is_on_or_off_is_no_angle(at_rest):
    on, errors = np.sin(3 * T) > 0, np.random.default_rng(0).normal(0, 2, len(T))
    y = np.where(on, 355 + errors, at_rest * abs(errors))
    problem = bt.Problem(lambda full: full * on, grid={"t": T}, parameters={"full": (300, 360)})
    result = bt.calibrate(problem, {"t": T, "y": y}, seed=0)
    assert not any("angle" in str(each) for each in result.warnings)


@pytest.mark.parametrize("angles", [["y"], {"z": 360}, {"y": 0}, {"y": "degrees"}])
def test_bad_angles_are_refused(angles):
    with pytest.raises(bt.SettingError, match=r"angles|period"):
        problem_of(swinging, "curve", angles=angles)


def test_what_cannot_take_an_angle_refuses_it():
    problem = problem_of(swinging, "points")
    for refuses in (bt.sensitivity, bt.PredictiveTwin):
        with pytest.raises(bt.SettingError, match="sine"):
            refuses(problem)
    with pytest.raises(bt.SettingError, match="detection_limits"):
        bt.Twin(problem, detection_limits={"y": (0, 300)})
