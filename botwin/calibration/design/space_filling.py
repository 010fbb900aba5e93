"""Designs that need no emulator: the first runs, and the baselines that are fixed in advance."""

import numpy as np

from botwin.calibration.design.options import DesignOptions
from botwin.problem.ranges import Array
from botwin.sampling.points import latin_hypercube
from botwin.surrogate.surrogate import Surrogate


def initial_design(surrogate: Surrogate, options: DesignOptions) -> Array:
    """Return a Latin hypercube. A stochastic simulator repeats some of it, to show its noise."""
    repeats = options.initial // 5 if surrogate.problem.stochastic else 0
    rng = np.random.default_rng([options.seed, 0])
    points = latin_hypercube(options.initial - repeats, surrogate.problem.space.dim, rng)
    return np.vstack([points, points[:repeats]])


def fixed_design(surrogate: Surrogate, options: DesignOptions, X: Array, asked: int) -> Array:
    """Return the points that follow the first ``asked``, up to the end of the present budget.

    ``"lhs-field"`` takes the distinct inputs ``X`` in turn, each with a hypercube's parameters.
    """
    problem, name = surrogate.problem, options.criterion.name
    length = max(options.budget, 1)
    block, done = divmod(asked, length)
    skipped = 0 if block else options.initial
    rng, size = np.random.default_rng([options.seed, 7, block]), length - skipped
    if name == "random":
        points = rng.random((size, problem.space.dim))
    elif name == "lhs":
        points = latin_hypercube(size, problem.space.dim, rng)
    else:
        inputs = np.resize(rng.permutation(np.unique(X, axis=0)), (size, X.shape[1]))
        points = surrogate.points(inputs, latin_hypercube(size, problem.parameters.dim, rng))
    return points[done - skipped :]
