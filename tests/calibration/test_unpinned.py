"""Parameters that the data cannot pin down, and what a result says when it is unsure."""

import numpy as np
import pytest
from scipy.signal import lfilter

import botwin as bt
from botwin.problem.ranges import Space
from botwin.sampling.chart import Chart
from tests.calibration.decay import TIMES, TRUTH, curve_problem, decay, exact, readings
from tests.helpers import autoregressive, lenient

pytestmark = lenient
T = np.linspace(0.25, 10, 40)
NOISE = np.random.default_rng(0).standard_normal(len(T))


@pytest.mark.parametrize("noise", [0.05, 0.0005])
def test_the_interval_along_an_exact_ridge_does_not_shrink_with_the_noise(noise):
    def lag(gain, resistance, capacity):
        kept = np.exp(-0.25 / (resistance * capacity))
        return gain * lfilter([1 - kept], [1, -kept], np.sin(T))

    ranges = {"gain": (1, 9), "resistance": (0.001, 2), "capacity": (0.1, 10)}
    problem = bt.Problem(lag, grid={"t": T}, parameters=ranges)
    result = bt.calibrate(problem, {"t": T, "y": lag(5, 0.5, 2) + noise * NOISE}, seed=0)
    # Along the ridge the capacity has a density of 1 / C, from 0.5 to its bound.
    assert result.interval()["capacity"] == pytest.approx(0.5 * 20 ** np.array([0.05, 0.95]), 0.12)
    draws = result.sample()
    assert (draws["resistance"] * draws["capacity"]).std() < noise
    assert (result.verified, len(result.modes)) == (True, 1)


def test_a_plateau_that_ends_in_a_cliff_widens_no_other_parameter():
    def leaking(size, leak):
        return size * np.exp(-(0.3 + leak) * T)

    ranges = {"size": (1, 9), "leak": bt.Range(1e-8, 1e2, log=True)}
    y = leaking(4, 1e-6) + 0.05 * NOISE
    problem = bt.Problem(leaking, grid={"t": T}, parameters=ranges)
    result = bt.calibrate(problem, {"t": T, "y": y}, noise=0.05, seed=0)
    size, leak = np.linspace(3.8, 4.3, 300), np.geomspace(1e-8, 1, 800)
    squares = ((leaking(size[:, None, None], leak[:, None]) - y) ** 2).sum(-1) / 0.05**2
    density = np.exp(-(squares - squares.min()) / 2)
    for axis, values, found in [
        (1, size, result.interval()["size"]),
        (0, np.log(leak), np.log(result.interval()["leak"])),
    ]:
        mass = density.sum(axis).cumsum()
        ends = np.interp([0.05, 0.95], mass / mass[-1], values)
        assert found == pytest.approx(ends, abs=0.08 * np.ptp(ends))
    assert result.verified


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_tail_far_beyond_the_mode_is_sampled(seed):
    def saturating(slope, affinity):
        return slope * T / (1 + T / affinity)

    ranges = {"top": bt.Range(0.1, 1e7, log=True), "affinity": bt.Range(0.1, 1e6, log=True)}
    problem = bt.Problem(
        lambda top, affinity: saturating(top / affinity, affinity), grid={"t": T}, parameters=ranges
    )
    y = saturating(0.8, 260) + 0.05 * NOISE
    result = bt.calibrate(problem, {"t": T, "y": y}, noise=0.05, seed=seed)
    slope, affinity = np.geomspace(0.75, 0.9, 300), np.geomspace(10, 1e6, 600)
    squares = ((saturating(slope[:, None, None], affinity[:, None]) - y) ** 2).sum(-1) / 0.05**2
    mass = np.exp(-(squares - squares.min()) / 2).sum(0)
    share = mass[affinity > 3000].sum() / mass.sum()
    assert share == pytest.approx(0.1, abs=0.01)
    assert (result.sample(4000)["affinity"] > 3000).mean() == pytest.approx(share, abs=0.05)


def test_the_samplers_chart_is_a_change_of_variables_that_straightens_a_ridge():
    space, rng = Space({"a": (1, 50), "b": bt.Range(0.1, 10, log=True)}), np.random.default_rng(0)
    a = rng.uniform(1.1, 9, 80)
    draws = space.to_cube({"a": a, "b": 10 - a + rng.normal(0, 1e-6, 80)}, 80)
    chart = Chart.fit(draws, space)
    assert np.corrcoef(chart(draws).T)[0, 1] < -1 + 1e-9
    np.testing.assert_allclose(chart.inverse(chart(draws)), draws, atol=1e-12)
    slopes = (chart(draws + 1e-7) - chart(draws - 1e-7)) / 2e-7
    np.testing.assert_allclose(np.exp(chart.log_slopes(draws)), slopes, rtol=1e-5)
    normal = 0.5 + 0.01 * rng.standard_normal((80, 2))
    np.testing.assert_allclose(Chart.fit(normal, space)(normal), normal)


def test_least_squares_stands_beside_an_estimate_that_the_noise_model_has_moved():
    data = readings()
    data["y"][[1, 4]] += 1.0
    result = bt.calibrate(curve_problem(), data, seed=0)
    best, errors = exact(decay, data["y"], [*TRUTH.values()])
    np.testing.assert_allclose(([*result.least_squares.values()] - best) / errors, 0, atol=0.2)
    assert "least squares" in str(result).splitlines()[1]
    clean = bt.calibrate(curve_problem(), readings(), seed=0)
    assert clean.least_squares is None
    assert "least squares" not in str(clean)


def test_correlated_noise_is_taken_up_only_after_a_search_under_plain_noise():
    y = decay(**TRUTH) + 0.05 * autoregressive(0.8, len(TIMES), 3)
    calibration = bt.Calibration(curve_problem(), {"t": TIMES, "y": y}, seed=0)
    target = calibration._planner.target
    while not calibration.done and not target.noise.departs:
        [point] = calibration.ask()
        calibration.tell(point, decay(**point))
    assert target.noise.departs
    assert target.looked >= 3


def test_more_runs_are_advised_only_while_they_help():
    def jittery(size, rate, base):
        return decay(size, rate, base) + 0.03 * np.sin(1e7 * (size + rate + base) + TIMES)

    short = bt.calibrate(curve_problem(), readings(noise=0.001), budget=14, seed=0)
    assert "Raise the budget" in str(short.warnings)
    stuck = bt.calibrate(curve_problem(jittery), readings(), budget=100, seed=0)
    assert "More runs have stopped helping" in str(stuck.warnings)
    assert "Raise the budget" not in str(stuck.warnings)
