"""Readings that a sensor has rounded to a step.

A slow signal can stay on one step for a long time. Its readings then fit exactly, and the next step
would seem a change. But rounding has the variance ``step² / 12`` of Sheppard's correction, and a
run of equal readings shares one such error. So the noise is never taken to be less, a run counts as
one reading, and runs that outlast a batch are a lasting error.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.problem.ranges import Array

_EVEN = 0.1  # how far steps may differ, since they are rounded again when they are printed
_EXACT = 0.005  # of a step, within which the simulator matches a reading


def rounded(model: StateSpace, batches: Sequence[Batch]) -> StateSpace:
    """Return a model with the steps that some batches' readings show.

    An output is rounded if most of its distinct values are evenly spaced, and it has repeats that
    the simulator does not match, as it would match exact data. Its step is kept until its values
    are no longer even. Counts are exact.
    """
    readings = np.vstack([np.where(each.measured, each.Y, np.nan) for each in batches])
    residuals = np.vstack([each.residuals for each in batches])
    repeats = np.diff(readings, axis=0, prepend=np.nan) == 0
    steps = model.rounding.copy()
    for j, own in enumerate(readings.T):
        gaps = np.diff(np.unique(own[np.isfinite(own)]))
        if not len(gaps):
            continue
        step = np.quantile(gaps, 0.5, method="lower")
        even = abs(gaps - step) < _EVEN * step
        unmatched = abs(residuals[repeats[:, j], j]) > _EXACT * step
        if even.mean() <= 0.5:
            steps[j] = 0.0
        elif unmatched.sum() > len(unmatched) / 2:
            steps[j] = step
    return replace(model, rounding=np.where(model.counted, 0.0, steps))


def without_repeats(model: StateSpace, batch: Batch) -> Batch:
    """Return a batch that keeps only the middle one of each run of equal, rounded readings.

    A run also ends each time that the simulator has moved by a step, since a reading that stays
    then says something new.
    """
    Y = batch.Y.copy()
    for j in np.flatnonzero(model.rounding):
        rows = np.flatnonzero(batch.measured[:, j])
        travel = abs(np.diff(batch.linear.mean[rows, j])).cumsum() // model.rounding[j]
        ends = (np.diff(Y[rows, j]) != 0) | (np.diff(travel, prepend=0) != 0)
        for run in np.split(rows, np.flatnonzero(ends) + 1):
            Y[run[np.arange(len(run)) != len(run) // 2], j] = np.nan
    return replace(batch, Y=Y)


def lasting_rounding(model: StateSpace, batches: Sequence[Batch]) -> Array:
    """Return the ``m`` variances of rounding, times the share of batches that a run outlasts."""
    shares = np.zeros(len(model.rounding))
    for j in np.flatnonzero(model.rounding):
        readings = [each.Y[each.measured[:, j], j] for each in batches if each.measured[:, j].any()]
        lasted = [before[-1] == after[0] for before, after in pairwise(readings)]
        shares[j] = sum(lasted) / len(batches)
    return shares * model.rounding**2 / 12
