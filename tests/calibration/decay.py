"""A curve with three parameters, and least squares on it, for the default design's tests."""

import numpy as np
from scipy.optimize import least_squares

import botwin as bt

TIMES = np.linspace(0, 6, 40)
RANGES = {"size": (0.5, 20), "rate": bt.Range(0.02, 10, log=True), "base": (-5, 5)}
TRUTH, NOISE = {"size": 4.0, "rate": 1.3, "base": 1.0}, 0.05


def decay(size, rate, base, t=TIMES):
    return size * np.exp(-rate * t) + base


def curve_problem(simulator=decay, parameters=RANGES, **options):
    return bt.Problem(simulator, parameters=parameters, grid={"t": TIMES}, **options)


def readings(seed=0, noise=NOISE):
    errors = noise * np.random.default_rng(seed).standard_normal(len(TIMES))
    return {"t": TIMES, "y": decay(**TRUTH) + errors}


def exact(function, y, start):
    """Return SciPy's estimate on the simulator itself, and its standard errors."""
    fit = least_squares(lambda theta: function(*theta) - y, start)
    variance = 2 * fit.cost / (len(y) - len(start))
    return fit.x, np.sqrt(variance * np.linalg.inv(fit.jac.T @ fit.jac).diagonal())


def check(result, data=None, within=0.25):
    """The estimate and the intervals' ends must be within some standard errors of exact."""
    best, errors = exact(decay, (data or readings())["y"], [*TRUTH.values()])
    np.testing.assert_allclose(([*result.estimate.values()] - best) / errors, 0, atol=within)
    ends = (np.array([*result.interval().values()]).T - best) / errors
    np.testing.assert_allclose(ends, [[-1.69] * 3, [1.69] * 3], atol=within + 0.1)
