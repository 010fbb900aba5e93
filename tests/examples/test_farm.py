import numpy as np
import pytest

import botwin as bt
from botwin.examples import farm
from botwin.examples.floris import FlorisFarm

PAIR = farm.grid(1, 2)


def test_partial_overlap_matches_points_on_the_rotor():
    y, z = np.meshgrid(*[np.linspace(-0.5, 0.5, 601)] * 2)
    disc = np.hypot(y, z) <= 0.5
    for across in (0.0, 0.4, 0.9, 1.3):
        share = np.mean(np.hypot(y - across, z)[disc] <= 0.75)
        assert farm.deficit(5.0, across, 0.05, 0.75) == pytest.approx(
            0.5 * share / 1.5**2, abs=5e-4
        )


def test_a_power_curve_is_fitted_through_stops_and_gaps():
    rng, true = np.random.default_rng(0), farm.PowerCurve.generic()
    speed = rng.uniform(2, 16, 5000)
    power = true(speed) * (1 + 0.05 * rng.normal(size=5000)) * (rng.random(5000) > 0.1)
    power[::50] = np.nan
    np.testing.assert_allclose(
        farm.PowerCurve.fit(speed, power)([6, 9, 14]), true([6, 9, 14]), rtol=0.05
    )
    with pytest.raises(bt.DataError):
        farm.PowerCurve.fit([5, 5], [0, 0])


def test_whole_wakes_match_floris():
    site, weather = farm.grid(2, 4), ([6.0, 9.0, 13.0], [270.0, 90.0, 0.0], [0.03, 0.03, 0.06])
    theirs = FlorisFarm(site.positions, site.diameter).power(*weather)
    np.testing.assert_allclose(site.power(*weather), theirs, rtol=0.002)


def test_in_a_partial_wake_floris_differs_by_averaging_the_cube_of_the_speed():
    along, across = 5 * np.cos(np.radians(8)), 5 * np.sin(np.radians(8))
    full, ours = (farm.deficit(along, gap, 0.05, 0.8) for gap in (0.0, across))
    cubic = 8 * (1 - ours / full * (1 - (1 - full) ** 3)) ** (1 / 3)
    theirs = FlorisFarm(PAIR.positions, 82.0).power(8, 278, 0.05)[0, 1]
    assert PAIR.curve(cubic) == pytest.approx(theirs, rel=0.015)
    assert PAIR.power(8, 278, 0.05)[0, 1] < theirs


def test_steering_gains_more_when_wakes_last_longer():
    site, gains = FlorisFarm(PAIR.positions, 82.0), []
    yaw = site.best_yaw(8.0, 274.0, 0.02)
    for decay in (0.02, 0.1):
        gains.append(site.power(8, 274, decay, yaw).sum() / site.power(8, 274, decay).sum())
    assert gains[0] > max(gains[1], 1.01)
