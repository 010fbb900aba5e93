"""A fleet's draws against answers that share none of its algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botwin as bt
from benchmarks.fleets.cases import TYRE
from benchmarks.fleets.hard import of_the_suite
from botwin.fleet.result import outcome_of
from tests import fleets
from tests.fleets import NOISE, calibrated, lines, scores
from tests.helpers import lenient


def by_quadrature(data, names):
    """Integrate the units out of a model whose slope is shared, on a grid of the other unknowns.

    The model has no exceptions. Return the means and the standard deviations of the slope, of the
    population's mean and spread, and of each unit's level.
    """
    axes = np.linspace(0.6, 1.4, 41), np.linspace(3.5, 6.5, 61), np.linspace(0.01, 3, 150)
    slope, mean, spread = np.meshgrid(*axes, indexing="ij")
    logs, levels = stats.t.logpdf(spread, 2, scale=10 / 12**0.5), []
    for name in names:
        rows = data[data["serial"] == name]
        left = rows["y"].to_numpy() - slope[..., None] * rows["x"].to_numpy()
        average, error = left.mean(-1), NOISE**2 / len(rows)
        logs += -((left - average[..., None]) ** 2).sum(-1) / (2 * NOISE**2)
        logs += stats.norm.logpdf(average, mean, np.sqrt(spread**2 + error))
        share = spread**2 / (spread**2 + error)
        levels.append((mean + share * (average - mean), share * error))
    weights = np.exp(logs - logs.max())

    def moments(values, variances=0.0):
        centre = np.average(values, weights=weights)
        return centre, np.sqrt(np.average((values - centre) ** 2 + variances, weights=weights))

    return moments(slope), moments(mean), moments(spread), [moments(*each) for each in levels]


def test_a_linear_fleet_matches_quadrature():
    data, truth = lines(units=10, readings=3, spread=(0.15, 0.0), seed=3)
    fleet = calibrated(data, shared="slope", noise=NOISE)
    slope, mean, spread, levels = by_quadrature(data, truth.index)

    for name, (centre, deviation) in zip(truth.index, levels, strict=True):
        draws = fleet[name].sample(2000)["level"]
        assert draws.mean() == pytest.approx(centre, abs=0.2 * deviation)
        assert draws.std() == pytest.approx(deviation, rel=0.15)
    draws = fleet["U0"].sample(2000)["slope"]
    assert draws.mean() == pytest.approx(slope[0], abs=0.2 * slope[1])
    assert draws.std() == pytest.approx(slope[1], rel=0.15)
    level = fleet.population.loc["level"]
    assert level["mean"] == pytest.approx(mean[0], abs=0.2 * mean[1])
    assert level["mean_upper"] - level["mean_lower"] == pytest.approx(3.29 * mean[1], rel=0.2)
    assert level["sd"] == pytest.approx(spread[0], abs=0.5 * spread[1])
    assert fleet.population.loc["slope", "sd"] == 0


@pytest.mark.journey
@lenient
def test_along_a_ridge_the_error_in_the_emulators_slopes_does_not_move_the_fleet():
    data = TYRE.fleet(50, 6)[0]
    fleet = bt.calibrate_fleet(TYRE.problem(), data, unit="serial", shared=TYRE.shared, seed=6)
    shape = fleet.population.loc["shape", ["mean_lower", "mean", "mean_upper"]]
    on_the_true_simulator = [1.256, 1.338, 1.439]  # by benchmarks.fleets.reference
    assert shape.tolist() == pytest.approx(on_the_true_simulator, abs=0.06)


@pytest.mark.journey
@lenient
def test_units_that_oscillate_out_of_phase_take_few_more_runs_than_one():
    found = of_the_suite("lotka_volterra", 0)
    assert found["runs"] <= 3 * found["for one"]
    assert 83 < found["covers"] < 96


def test_the_emulators_nugget_is_no_error_in_its_slopes():
    def rough(level, slope):
        rng = np.random.default_rng(np.array([level, slope]).view(np.uint64))
        return fleets.curve(level, slope) + 0.005 * rng.standard_normal(len(fleets.X))

    fleet = calibrated(lines(50)[0], fleets.problem(rough))
    # The solver's error is a twentieth of the noise, but over 300 readings it is 0.9 times it.
    assert outcome_of(fleet).common_error < 0.2
    assert len(fleet.runs) < 40


def test_the_spread_the_correlation_and_the_noise_are_learned():
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal([5, 1], [[0.36, -0.21], [-0.21, 0.25]], 60)
    truth = pd.DataFrame(values, [f"U{each}" for each in range(60)], ["level", "slope"])
    fleet = calibrated(fleets.measured(truth, rng))

    assert fleet.population["mean"].tolist() == pytest.approx(truth.mean().tolist(), abs=0.05)
    assert fleet.population["sd"].tolist() == pytest.approx(truth.std().tolist(), rel=0.12)
    value, low, high = fleet.correlations.loc["level", "slope"]
    assert low < truth.corr().iloc[0, 1] < high < 0
    assert f"correlation of {value:.2f}" in " ".join(str(fleet).split())
    assert fleet.noise["y"] == pytest.approx(NOISE, rel=0.1)
    assert scores(fleet, truth).std().tolist() == pytest.approx([1, 1], abs=0.25)


def test_the_population_of_a_log_range_is_given_in_the_users_units():
    rng = np.random.default_rng(1)
    truth = pd.DataFrame({"level": np.exp(rng.normal(0.5, 0.5, 50)), "slope": 1.0})
    parameters = {"level": bt.Range(0.05, 50, log=True), "slope": 1.0}
    data = fleets.measured(truth, rng, noise=0.02)
    level = calibrated(data, fleets.problem(parameters=parameters)).population.loc["level"]
    logs = np.log(truth["level"])
    fitted = stats.lognorm(logs.std(), scale=np.exp(logs.mean()))
    assert [level["mean"], level["sd"]] == pytest.approx([fitted.mean(), fitted.std()], rel=0.06)


@pytest.mark.journey
def test_a_range_that_cuts_into_the_population_does_not_narrow_it():
    _, truth = lines(units=40, spread=(0.5, 0.4), seed=2)
    data = fleets.measured(truth.clip(upper=[10, 1.3], axis=1), np.random.default_rng(0), 4, 0.002)
    narrow = fleets.problem(parameters={"level": (0, 10), "slope": (-5, 1.3)})
    with pytest.warns(bt.BoundWarning, match="'slope' is at a bound"):
        draws = outcome_of(calibrated(data, narrow)).draws
    spread = 6.3 * np.sqrt(np.median(draws.population.covariance[:, 1, 1]))
    assert spread == pytest.approx(truth["slope"].std(), rel=0.2)


def test_a_shared_parameter_that_the_readings_leave_open_keeps_its_prior():
    prior = stats.norm(1.5, 0.1)
    parameters = {"level": (0, 10), "slope": 1.0, "idle": bt.Range(0, 10, prior=prior)}
    problem = fleets.problem(lambda idle, **values: fleets.curve(**values), parameters=parameters)
    fleet = calibrated(lines(spread=(0.5, 0))[0], problem, shared="idle")
    assert fleet["U0"].interval()["idle"] == pytest.approx(prior.interval(0.9), abs=0.04)


def test_a_periodic_parameter_has_its_population_across_the_cut():
    x = np.linspace(0, 360, 13)
    problem = bt.Problem(
        lambda phase, gain: gain * np.cos(np.radians(x - phase)),
        grid={"x": x},
        parameters={"phase": bt.Range(0, 360, periodic=True), "gain": (0.5, 3)},
    )
    rng = np.random.default_rng(0)
    phases = rng.normal(0, 12, 15)
    y = 2 * np.cos(np.radians(x - phases[:, None])) + 0.05 * rng.standard_normal((15, 13))
    data = {"serial": np.repeat(range(15), 13), "x": np.tile(x, 15), "y": y.ravel()}
    unread = pd.DataFrame({"serial": range(15, 25), "x": 0.0, "y": np.nan})
    with pytest.warns(bt.DataWarning, match="no reading of units 15"):
        fleet = calibrated(pd.concat([pd.DataFrame(data), unread]), problem, shared="gain")

    gaps = (fleet.units["phase"][:15] - phases + 180) % 360 - 180
    assert abs(gaps).max() < 2
    assert fleet.population.loc["phase", "sd"] == pytest.approx(phases.std(ddof=1), rel=0.15)
    assert fleet.outliers == []


def test_a_new_unit_is_as_it_would_have_been_in_the_fleet():
    data, _ = lines(units=20)
    data = data.drop(data.index[data["serial"] == "U0"][2:])
    within = calibrated(data)["U0"].sample(2000)
    without = calibrated(data[data["serial"] != "U0"])
    new = without.new_unit(data[data["serial"] == "U0"])

    assert len(new.runs) == len(without.runs)
    draws = new.sample(2000)
    assert (abs(draws.mean() - within.mean()) < 0.2 * within.std()).all()
    assert draws.std().tolist() == pytest.approx(within.std().tolist(), rel=0.15)
