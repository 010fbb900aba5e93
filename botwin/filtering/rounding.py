"""The step to which a sensor rounds its readings.

A slow signal can stay on one step for a whole batch. Its readings then fit exactly, and the next
step would seem a change. But each is still in doubt by ``step / √12``, as in Sheppard's correction,
so the noise is never taken to be less.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace

_EVEN = 0.1  # how far steps may differ, since they are rounded again when they are printed


def rounded(model: StateSpace, batches: Sequence[Batch]) -> StateSpace:
    """Return a model with the steps that some batches' readings show.

    An output is rounded if most of its distinct values are evenly spaced, and a reading repeats
    while the simulator moves. One with fewer than three values keeps the step that it had.
    """
    readings = np.vstack([np.where(each.measured, each.Y, np.nan) for each in batches])
    simulated = np.vstack([each.linear.mean for each in batches])
    repeats = (np.diff(readings, axis=0) == 0) & (np.diff(simulated, axis=0) != 0)
    steps = model.rounding.copy()
    for j, own in enumerate(readings.T):
        gaps = np.diff(np.unique(own[np.isfinite(own)]))
        if len(gaps) < 2:
            continue
        step = np.quantile(gaps, 0.5, method="lower")
        even = np.mean(abs(gaps / step - 1) < _EVEN) > 0.5
        steps[j] = step if even and repeats[:, j].any() else 0.0
    return replace(model, rounding=steps)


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
