"""How fast a simulator forgets, read from a run that has been made anyway.

Each output is fitted as a first-order lag of the forcing, with a free start and a direct part. If
two lags fit far better, both are taken, each with its share of the steady gain. The output's own
square drives the lags too, or a time constant that varies with the level would pass for two.
"""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from botwin.problem.ranges import Array

_FEWEST, _MOST = 12, 600  # rows that it is read from
_TRIED = 12  # time constants, before the best is polished
_BETTER = 10.0  # how much less of an output two lags must leave than one
_EXACT = 1e-6  # of its variance: a fit that leaves less cannot be bettered


def modes(positions: Array, forcing: Array, outputs: Array) -> Array:
    """Return ``2 x m x 2`` time constants in steps, and shares, the slow mode first.

    Args:
        positions: Those of one experiment's ``n`` rows.
        forcing: ``n x f``.
        outputs: ``n x m``.
    """
    span = positions[-1] - positions[0]
    count = min(_MOST, round(span) + 1)
    if count < max(_FEWEST, 6 * forcing.shape[1] + 6):
        return one_lag(np.full(outputs.shape[1], max(span, 1.0)))
    grid, step = np.linspace(positions[0], positions[-1], count, retstep=True)
    # Each series is averaged between the grid's points, since it is held from row to row.
    areas = np.vstack([0 * forcing[:1], (forcing[:-1] * np.diff(positions)[:, None]).cumsum(0)])
    sums = np.reshape([np.interp(grid, positions, each) for each in areas.T], (-1, count))
    inputs = np.hstack([np.diff(sums) / step, forcing[-1:].T])
    inputs = inputs[np.ptp(inputs, axis=1) > 1e-9 * abs(inputs).max(1)]
    inputs = (inputs - inputs.mean(1, keepdims=True)) / inputs.std(1, keepdims=True)
    fits = [_fitted(inputs, np.interp(grid, positions, each)) for each in outputs.T]
    constants, shares = np.stack(fits, axis=1)
    return np.array([step * constants, shares])


def one_lag(constants: Array) -> Array:
    """Return the modes of ``m`` outputs that each have a single time constant."""
    return np.array([np.outer(constants, [1, 1]), np.outer(np.ones_like(constants), [1, 0])])


def _fitted(inputs: Array, output: Array) -> Array:
    """Return the two time constants and shares that fit ``n`` outputs to ``f x n`` even inputs."""
    centred = output - output.mean()
    centred /= centred.std() + 1e-300
    square = centred**2 - np.mean(centred**3) * centred  # without its linear part

    def regression(*log_constants: float) -> tuple[float, Array]:
        """Return the variance that some lags leave, and each one's ``f`` gains."""
        kept = np.exp(-np.exp(-np.array(log_constants)))
        lagged = np.vstack([lfilter([0, 1 - each], [1, -each], inputs) for each in kept])
        curved = np.vstack([lfilter([0, 1 - each], [1, -each], square) for each in kept])
        starts = kept[:, None] ** np.arange(len(output))
        design = np.vstack([lagged, curved, starts, inputs, np.ones(len(output))]).T
        weights = np.linalg.lstsq(design, output)[0]
        left = np.var(output - design @ weights) + _EXACT * np.var(output) + 1e-300
        return float(left), weights[: len(lagged)].reshape(len(kept), len(inputs))

    def best(count: int) -> Any:
        """Search a grid for so many lags, and polish the best."""
        start = min(combinations(logs, count), key=lambda each: regression(*each)[0])
        limits = {"bounds": [logs[[0, -1]]] * count, "options": {"maxiter": 10, "eps": 1e-5}}
        return minimize(lambda each: np.log(regression(*each)[0]), start, **limits)

    logs = np.linspace(np.log(0.3), np.log(2 * len(output)), _TRIED)
    single, double = best(1), best(2)
    gains = regression(*double.x)[1]
    shares = gains @ gains.sum(0) / (np.sum(gains.sum(0) ** 2) + 1e-300)
    if double.fun + np.log(_BETTER) < single.fun and (shares > 0).all():
        return np.array([np.exp(double.x), shares])[:, np.argsort(-double.x)]
    return one_lag(np.exp(single.x))[:, 0]
