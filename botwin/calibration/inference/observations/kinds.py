"""Checks on kinds of reading: counts and angles that were not declared, and angles that were."""

import math
from collections.abc import Iterator

import numpy as np

from botwin.errors import BotwinWarning, DataWarning, NoiseWarning
from botwin.problem.angles import start_of_turn
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_COUNT_LIKE = 0.3  # of a Poisson's variance, under which whole numbers are a rounded measurement
_PERIODS = {"360": 360.0, "2 * math.pi": 2 * math.pi}
_BESIDE_CUT = 5, 1 / 8  # distinct readings on each side that are looked at, within this of a turn
_SEAMLESS = 3.0  # times the widest gap between those, that the gap across the cut may be
_RESTING = 0.1, 1e-3  # a share of the predictions, within this of a turn from its start
_ASTRAY = 0.05, 0.25  # a share of the readings, over this of a turn from their predictions


def check_kinds(
    problem: Problem, X: Array, Y: Array, fitted: Array, counted: Array | bool
) -> Iterator[BotwinWarning]:
    """Warn of outputs that seem to be counts under a log, or angles, and were not declared so.

    Args:
        problem: The problem.
        X: The ``n x q`` inputs.
        Y: The ``n x m`` readings, on the scale of their model.
        fitted: Their predictions.
        counted: The mask of the outputs that were declared to be counts.
    """
    readings, means = problem.unwarp(Y), problem.unwarp(fitted)
    counted = np.broadcast_to(counted, len(problem.outputs))
    for j, name in enumerate(problem.outputs):
        rows = np.isfinite(readings[:, j]) & np.isfinite(means[:, j])
        if counted[j] or name in problem.angles or not rows.any():
            continue
        y, mean = readings[rows, j], means[rows, j]
        if name in problem.log_outputs and _biased_counts(y, mean):
            yield NoiseWarning(
                f"The readings of {name!r} look like counts, and the mean of a count's log is "
                "below the log of its mean. So the estimate may be biased by over a standard "
                f'error. Take {name!r} out of log_outputs, and use noise_model="counts".'
            )
        for text, period in _PERIODS.items():
            if _wraps(X[rows], y, mean, period):
                yield DataWarning(
                    f"{name!r} looks like an angle that wraps around: its readings leave one end "
                    f"of a turn of {period:.3g} and come back at the other. They were fitted as "
                    "plain numbers, so the estimate may be far off. If it is one, give the "
                    f"problem angles={{{name!r}: {text}}}."
                )


def check_turns(problem: Problem, X: Array, Y: Array, fitted: Array) -> Iterator[BotwinWarning]:
    """Warn of angles that may be on the wrong turn. The arguments are as for `check_kinds`."""
    share, far = _ASTRAY
    for name, period in problem.angles.items():
        j = problem.outputs.index(name)
        errors = abs(Y - fitted)[:, j] / period
        errors = errors[np.isfinite(errors)]
        if len(errors) and np.mean(errors > far) > share:
            yield NoiseWarning(
                f"{np.sum(errors > far)} readings of the angle {name!r} are over a quarter of a "
                "turn from their predictions, so they may have been put on the wrong turn, and the "
                "estimate may be far off. Neighbouring readings must be well within half a turn of "
                "each other. If they are not, give its sine and its cosine as two outputs."
            )
    yield from problem.near_cuts(X, np.where(np.isnan(Y), np.nan, fitted))


def _biased_counts(y: Array, mean: Array) -> bool:
    """Say whether readings are counts whose logs would move a fit by a standard error.

    By the delta method, each log is too low by ``1 / (2 √mean)`` of its standard deviation.
    """
    if (abs(y - y.round()) > 1e-6).any() or y.min() < -0.5:
        return False
    variance = mean.clip(0) + 1
    scattered = np.sum((y - mean) ** 2) > _COUNT_LIKE * mean.sum()
    return bool(scattered and np.sum(1 / (4 * variance)) > 1)


def _wraps(X: Array, y: Array, mean: Array, period: float) -> bool:
    """Say whether readings lie within one turn, run on across its ends, and jump between them.

    Something that is on or off also jumps. But it has a gap at one end, or rests on the other.
    """
    low = start_of_turn(y, period)
    turns = (y - low) / period
    if turns.min() < 0 or turns.max() > 1:
        return False
    count, reach = _BESIDE_CUT
    distinct = np.unique(turns)
    above, below = distinct[distinct < reach][:count], distinct[distinct > 1 - reach][-count:]
    if min(len(above), len(below)) < 2:
        return False
    widest = max(np.diff(above).max(), np.diff(below).max())
    seamless = above[0] + 1 - below[-1] <= _SEAMLESS * widest
    share, near = _RESTING
    resting = np.mean(abs(mean - low) < near * period) > share
    order = np.lexsort([np.arange(len(y)), *X.T[::-1]])
    jumps = (abs(np.diff(turns[order])) > 1 - 2 * reach).any()
    # With several inputs the order shows no neighbours, so only an empty middle is a sign.
    hollow = X.shape[1] <= 1 or not (abs(turns - 0.5) < reach).any()
    return bool(seamless and jumps and hollow and not resting)
