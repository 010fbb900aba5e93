"""The default design on simulators that give one reading a run."""

import numpy as np
import pytest
from scipy import stats

import botwin as bt
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.patterns import PatternTest
from botwin.examples import sine
from tests.calibration.decay import exact
from tests.calibration.shared import plain_bend
from tests.helpers import bend, bend_data, lenient, unit_problem


def test_the_last_runs_are_at_measured_inputs_in_the_posterior():
    result, data = plain_bend(), bend_data()
    last, (low, high) = result.runs[-3:], result.interval(0.9999)["theta"]
    assert (result.converged, result.verified) == (True, True)
    assert abs(last["x"].to_numpy()[:, None] - data["x"]).min(1).max() < 1e-9
    assert last["theta"].between(low, high).all()
    assert abs(result.runs["theta"][-6:] - result.estimate["theta"]).min() < (high - low) / 15


@lenient
@pytest.mark.parametrize("options", [{}, {"criterion": "lhs"}, {"method": "paper"}])
def test_a_result_that_has_not_converged_warns(options):
    result = bt.calibrate(
        sine.problem(), sine.measure(0.6, 200, seed=0), budget=9, seed=0, **options
    )
    assert not result.converged
    assert not result.verified
    assert any(isinstance(each, bt.BudgetWarning | bt.EmulatorWarning) for each in result.warnings)


def test_runs_go_where_the_data_is_in_a_far_wider_range():
    def dip(x, centre):
        return 1 - 0.5 * np.exp(-(((x - centre) / 6) ** 2))

    rng = np.random.default_rng(0)
    y = dip(x := rng.uniform(285, 335, 100), 301) + 0.05 * rng.standard_normal(100)
    circle = {"x": bt.Range(0, 360, periodic=True)}
    problem = bt.Problem(dip, inputs=circle, parameters={"centre": (290, 330)})
    result = bt.calibrate(problem, {"x": x, "y": y}, budget=70, seed=0)
    [best], [error] = exact(lambda centre: dip(x, centre), y, [301])
    assert result.estimate["centre"] == pytest.approx(best, abs=0.4 * error)
    assert result.runs["x"].between(280, 340).mean() > 0.95


def test_outputs_far_beyond_the_readings_are_compressed_and_predicted_in_their_own_units():
    def growth(x, rate):
        return np.exp(rate * x)

    x = np.linspace(0, 0.8, 12)
    y = growth(x, 1.5) + 0.03 * np.random.default_rng(0).standard_normal(12)
    problem = bt.Problem(growth, inputs={"x": (0, 1)}, parameters={"rate": (0, 12)})
    result = bt.calibrate(problem, {"x": x, "y": y}, seed=0)
    [best], [error] = exact(lambda rate: growth(x, rate), y, [1.5])
    assert result.estimate["rate"] == pytest.approx(best, abs=0.3 * error)
    assert result.predict({"x": [1.0]})["y"][0] == pytest.approx(growth(1, best), abs=0.03)
    runs = result.runs[result.runs["y"].between(8, 100)][:1]
    point = result.emulator.train_targets.new_tensor(runs[["x", "rate"]].to_numpy() / [1, 12])
    assert result.emulator.posterior(point).mean.item() == pytest.approx(runs["y"].item(), rel=0.01)


def test_a_narrow_prior_in_a_huge_range_puts_the_runs_there():
    ranges = {"theta": bt.Range(-1e6, 1e6, prior=stats.norm(0.58, 0.005))}
    problem, data = bt.Problem(bend, inputs={"x": (0, 1)}, parameters=ranges), bend_data()
    result = bt.calibrate(problem, data, noise=0.03, seed=0)
    assert result.runs["theta"].between(0.5, 0.66).all()
    grid = np.linspace(0.55, 0.65, 2001)
    squares = ((bend(data["x"], grid[:, None]) - data["y"]) ** 2).sum(1) / 0.03**2
    mass = np.exp(-(squares + ((grid - 0.58) / 0.005) ** 2) / 2).cumsum()
    expected = np.interp([0.05, 0.95], mass / mass[-1], grid)
    assert result.interval()["theta"] == pytest.approx(expected, abs=0.0005)


def test_averaging_very_many_readings_loses_nothing():
    data = bend_data(n=20_000, noise=0.3)
    result = bt.calibrate(unit_problem(bend), data, seed=0)
    [best], [error] = exact(lambda theta: bend(data["x"], theta), data["y"], [0.6])
    assert result.interval()["theta"] == pytest.approx(
        best + 1.645 * error * np.array([-1, 1]), abs=0.2 * error
    )
    assert result.noise["y"] == pytest.approx(0.3, rel=0.02)


def test_a_poor_emulator_of_very_many_readings_is_not_taken_for_their_noise():
    def decay(x, size, rate, base):
        return size * np.exp(-rate * x) + base

    x = np.linspace(0, 6, 20_000)
    data = {"x": x, "y": decay(x, 4, 1.3, 1) + np.random.default_rng(0).normal(0, 0.5, len(x))}
    ranges = {"size": (0.5, 20), "rate": bt.Range(0.02, 10, log=True), "base": (-5, 5)}
    problem = bt.Problem(decay, inputs={"x": (0, 6)}, parameters=ranges)
    calibration = bt.Calibration(problem, data, budget=24, seed=0)
    while points := calibration.ask():
        calibration.tell(points[0], decay(**points[0]))
    noise = calibration._planner.target.noise
    assert noise.learned_at  # it was due, and was put off
    assert not noise.chosen


def test_noise_alone_is_seldom_taken_for_a_pattern_and_a_smooth_misfit_is():
    rng = np.random.default_rng(0)
    X = rng.random((60, 1))
    test = PatternTest(ObservationModel(X, 5 * X))
    noise = rng.standard_normal((1000, 60, 1))
    assert np.mean([test.patterned(each, [1]) for each in noise]) < 0.005
    assert np.mean([test.patterned(each + 2 * np.sin(8 * X), [1]) for each in noise]) > 0.95


@lenient
def test_no_run_is_repeated_when_the_optimum_is_on_a_bound():
    problem = bt.Problem(lambda a: a, parameters={"a": (0, 5)})
    result = bt.calibrate(problem, {"y": [5.9, 6.0, 6.1]}, budget=20, stop_early=False, seed=0)
    assert (result.estimate["a"], result.runs["a"].nunique()) == (pytest.approx(5), 20)
