"""What every posterior must do: a calibration's, a unit's, a twin's, and the paper's twin's."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.calibration.result import posterior_of
from botwin.fleet.posterior import UnitPosterior
from tests.helpers import bend, bend_data, lenient, unit_problem

pytestmark = lenient
PROBLEM = unit_problem(bend)
SPACE = PROBLEM.parameters


def of_a_twin(**options):
    twin = bt.Twin(PROBLEM, budget=20, seed=0, **options)
    twin.update(bend_data())
    return twin._procedure.uncertainty


def of_a_unit():
    rows = [
        pd.DataFrame(bend_data(theta, seed=seed)).assign(serial=seed)
        for seed, theta in enumerate([0.6, 0.3])
    ]
    return posterior_of(bt.calibrate_fleet(PROBLEM, pd.concat(rows), unit="serial", seed=0)[0])


FORMS = {
    "unit": of_a_unit,
    "calibration": lambda: posterior_of(bt.calibrate(PROBLEM, bend_data(), seed=0)),
    "twin": of_a_twin,
    "paper": lambda: of_a_twin(method="paper"),
}


@cache
def made(name):
    return FORMS[name]()


@pytest.fixture(params=FORMS)
def posterior(request):
    return made(request.param)


def test_its_estimate_is_its_first_mode_and_the_peak_of_its_density(posterior):
    grid = np.linspace(0.55, 0.65, 2001)[:, None]
    slack = 1.5e-3 if isinstance(posterior, UnitPosterior) else 5e-4  # which has only its draws
    peak = grid[posterior.log_density(SPACE, grid).argmax()]
    np.testing.assert_allclose([posterior.modes[0], peak], [posterior.theta] * 2, atol=slack)
    assert posterior.theta[0] == pytest.approx(0.6, abs=0.01)


def test_its_draws_its_density_and_its_intervals_are_one_distribution(posterior):
    grid = np.linspace(0.5, 0.7, 4001)
    logs = posterior.log_density(SPACE, grid[:, None])
    mass = np.exp(logs - logs.max()).cumsum()
    by_density = np.interp([0.1, 0.9], mass / mass[-1], grid)
    draws = posterior.sample(SPACE, 4000, np.random.default_rng(0))
    for ends in (np.quantile(draws, [0.1, 0.9]), posterior.intervals(SPACE, 0.8)["theta"]):
        np.testing.assert_allclose(ends, by_density, atol=0.07 * np.ptp(by_density))


def test_the_same_generator_gives_the_same_draws(posterior):
    one, other = (posterior.sample(SPACE, 50, np.random.default_rng(1)) for _ in range(2))
    assert one.shape == (50, 1)
    np.testing.assert_array_equal(one, other)


def test_it_has_no_density_beyond_the_ranges(posterior):
    assert (posterior.log_density(SPACE, np.array([[-0.1], [1.1]])) == -np.inf).all()
