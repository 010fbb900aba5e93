"""Statistics of a realisation, from which its summaries are made.

A row is its own statistics, and so is a short path. A long one has the means of blocks of it, and
the statistics that Wood (2010) found to describe noisy dynamics whatever their phase: its level and
spread, the size of its changes over several lags, and the regression of each change on the state
before it. The user's function takes the place of all these.

Reference: Wood, "Statistical inference for noisy nonlinear ecological dynamic systems" (2010).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from botwin.calibration.synthetic import settings
from botwin.calibration.synthetic.realisations import Realisations
from botwin.data.observations import input_columns
from botwin.errors import SettingError
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_LAG_RATIO = 3  # between one lag and the next
_SMALL = 0.01  # of a positive path's size, under which its log gives way to a straight line
_TINY = 1e-12  # of a path's size, so that one which stands still has a log and a regression


def statistics(
    problem: Problem, data: Realisations, readings: Array, X: Array, count: int | None = None
) -> Array:
    """Return the ``n x f`` statistics of some realisations, with NaN for any that one lacks.

    Args:
        problem: The simulator, with the user's function if there is one.
        data: The measured realisations, which set the scales and fill any gaps.
        readings: ``n x k x m``: those, or runs that have been measured alike.
        X: Their ``n x q`` inputs.
        count: ``f``, if it is known from earlier ones.
    """
    if problem.summaries is not None:
        return _by_function(problem, data, readings, X, count)
    readings, measured = readings[..., data.measured], data.values[..., data.measured]
    if problem.curve is None:
        return readings[:, 0]
    seen = ~np.isnan(measured)
    typical = np.nansum(measured, axis=0) / seen.sum(0).clip(1)
    paths = np.where(np.isnan(readings), typical, readings)
    together = seen.any(0).all()  # whether all the outputs are read at the same points
    groups = [slice(None)] if together else [[j] for j in range(seen.shape[2])]
    columns = []
    for outputs in groups:
        read = np.asarray(seen.any(0))[:, outputs].all(1)
        own = paths[:, read][..., outputs]
        columns += _of_paths(own, measured[:, read][..., outputs])
        for coordinate in data.points[read].T[1:]:  # as the time of day is, across experiments
            if read.sum() > settings.BLOCKS:
                columns += _block_means(own[:, coordinate.argsort(kind="stable")])
    return np.hstack([each.reshape(len(paths), -1) for each in columns])


def _of_paths(paths: Array, measured: Array) -> list[Array]:
    """Return the statistics of ``n x k x m`` paths, which are like ``r x k x m`` measured ones."""
    k, size = paths.shape[1], np.nanmean(abs(measured), axis=(0, 1))
    paths = paths / np.where(size > 0, size, 1.0)
    columns = _block_means(paths)
    if k <= settings.BLOCKS:
        orders = range(1, min(k, 3))
        return [*columns, *(_log_size(np.diff(paths, order, axis=1)) for order in orders)]
    columns += _of_dynamics(paths)
    positive = np.asarray(np.nanmin(measured, axis=(0, 1)) >= 0)
    if positive.any():  # whose changes may be relative ones
        columns += _of_dynamics(np.arcsinh(paths[..., positive] / _SMALL))
    return columns


def _block_means(paths: Array) -> list[Array]:
    blocks = np.array_split(paths, min(paths.shape[1], settings.BLOCKS), axis=1)
    return [each.mean(1) for each in blocks]


def _of_dynamics(paths: Array) -> list[Array]:
    k, m = paths.shape[1:]
    columns = [paths.mean(1), _log_size(_centred(paths))]
    lag = 1
    while lag < k / 4:
        columns.append(_log_size(paths[:, lag:] - paths[:, :-lag]))
        lag *= _LAG_RATIO
    before, changes = _centred(paths[:, :-1]), _centred(np.diff(paths, axis=1))
    gram = before.mT @ before
    ridge = _TINY * (k + np.trace(gram, axis1=1, axis2=2))[:, None, None] * np.eye(m)
    slopes = np.linalg.solve(gram + ridge, before.mT @ changes)
    return [*columns, slopes, _log_size(changes - before @ slopes)]


def _centred(paths: Array) -> Array:
    return paths - paths.mean(1, keepdims=True)


def _log_size(values: Array) -> Array:
    """Return the logs of the root mean squares along ``n x k x m`` paths."""
    return np.log(np.sqrt(np.mean(values**2, axis=1)) + _TINY**0.5)


def _by_function(
    problem: Problem, data: Realisations, readings: Array, X: Array, count: int | None
) -> Array:
    assert problem.summaries is not None
    found = []
    for x, values in zip(X, problem.unwarp(readings), strict=True):
        inputs = input_columns(problem, data.points if problem.curve else x[None])
        rows = pd.DataFrame(inputs | dict(zip(problem.outputs, values.T, strict=True)))
        try:
            returned = problem.summaries(rows)
            numbers = [*returned.values()] if isinstance(returned, Mapping) else returned
            found.append(np.asarray(numbers, dtype=float).ravel())
        except Exception as error:
            raise SettingError(
                "The function given as summaries must take the rows of one realisation and return "
                f"numbers, but it gave {type(error).__name__}: {error}"
            ) from error
    lengths = {len(each) for each in found} | ({count} if count else set())
    if len(lengths) > 1 or lengths == {0}:
        raise SettingError(
            f"The function given as summaries returned {sorted(lengths)} numbers. It must return "
            "one or more, and as many for every realisation."
        )
    return np.where(np.isfinite(found), found, np.nan)
