"""A twin's forecasts: the filter's, stacked with the plain ones, within conformal intervals."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from botwin.data.forcing import APART
from botwin.data.observations import Observations
from botwin.filtering import plain
from botwin.filtering.batch import Batch
from botwin.filtering.plain import PlainForecasts
from botwin.filtering.stacking import Stack
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import usual_span
from botwin.monitoring import ConformalIntervals
from botwin.monitoring.conformal import normal_radius
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly
from botwin.storage.records import Record, pack, unpack
from botwin.twin import intake

_FIRST_SCORES = 100  # of the first fit's errors, so that those of true forecasts soon prevail
_EXACT = 8  # ticks ahead, beyond which horizons are rounded up to powers of `_ROUNDING`
_ROUNDING = 1.2


@dataclass
class Forecaster:
    """Makes a batch's forecast, and learns from how it did.

    Attributes:
        intervals: Each output's conformal scores.
        plain: The plain forecasts.
        stack: Their record beside the filter's.
        totals: ``k x m`` sums over all the readings: of 1, of the twin's squared error, and of that
            of each forecast from the first calibration.
    """

    intervals: list[ConformalIntervals]
    plain: PlainForecasts
    stack: Stack
    totals: Array
    _last: tuple[Array, Array, Array] | None = field(default=None, init=False)
    _unscored: Stack | None = field(default=None, init=False)  # the stack before the latest batch

    @classmethod
    def at(cls, theta: Array, intervals: list[ConformalIntervals]) -> Self:
        """Return one that has had no batch."""
        outputs = len(intervals)
        stack = Stack.empty(1 + plain.COUNT, outputs)
        totals = np.zeros((2 + plain.FIRST_CALIBRATION.stop, outputs))
        return cls(intervals, PlainForecasts.at(theta, outputs), stack, totals)

    @classmethod
    def resumed(cls, record: Record, intervals: list[ConformalIntervals]) -> Self:
        """Undo `record`."""
        values = unpack("forecaster", record)
        forecasts = PlainForecasts(**unpack("plain forecasts", values["plain"]))
        return cls(
            intervals, forecasts, Stack(**unpack("stack", values["stack"])), values["totals"]
        )

    def record(self) -> Record:
        """Return what is saved of it, apart from its intervals."""
        parts = {"plain": pack("plain forecasts", self.plain), "stack": pack("stack", self.stack)}
        return pack("forecaster", self, **parts)

    @property
    def errors(self) -> Array:
        """The ``2 x m`` root mean square errors: the twin's, and the first fit's at best."""
        counts = np.where(self.totals[0] > 0, self.totals[0], np.nan)
        return np.sqrt([self.totals[1] / counts, self.totals[2:].min(0) / counts])

    def virtual(self, tracker: Tracker) -> Array:
        """Return the mask of the ``m`` outputs that have never been read."""
        never = self.totals[0] == 0
        for batch in tracker.window if never.any() else ():
            never &= ~batch.seen.any(0)
        return never

    def begin(self, tracker: Tracker, theta: Array) -> None:
        """Start from the first fit, whose errors understate those of its forecasts."""
        self.plain.add(tracker, theta)
        errors = np.vstack([each.residuals / tracker.error_size(each) for each in tracker.window])
        free = max(1 - len(theta) / max(np.isfinite(errors).sum(), 1), 0.1)
        for intervals, column in zip(self.intervals, errors.T, strict=True):
            scores = column[np.isfinite(column)]
            intervals.reset(scores[evenly(len(scores), _FIRST_SCORES)] / free)

    def forecast(self, tracker: Tracker, batch: Batch) -> tuple[Array, Array, Array]:
        """Return the ``n x m`` means and bounds of a linearised batch that is yet to come."""
        filtered, spread = np.empty((2, *batch.Y.shape))
        horizons, virtual = _horizons(tracker, batch), self.virtual(tracker)
        for ticks in np.unique(horizons):
            rows = horizons == ticks
            part = replace(batch.part(rows), elapsed=ticks * tracker.model.tick)
            filtered[rows], spread[rows] = tracker.forecast(part, virtual)
        forecasts = np.concatenate([filtered[None], self.plain.forecasts(tracker, batch)])
        self._last = forecasts, spread, batch.size
        mean = self.stack.combined(forecasts, batch.size)
        radii = [
            normal_radius(each) if unscored else each.radius
            for each, unscored in zip(self.intervals, virtual, strict=True)
        ]
        reach = spread * radii
        return mean, mean - reach, mean + reach

    def errors_in(self, Y: Array) -> Array:
        """Return the last forecast's errors in ``n x m`` readings."""
        assert self._last is not None
        forecasts, _, size = self._last
        return Y - self.stack.combined(forecasts, size)

    def score(self, given: Observations, seed: list[int]) -> Array:
        """Learn from the table whose complete rows were last forecast.

        Returns:
            Its usable rows' ``n x m`` errors over their predicted sizes.
        """
        assert self._last is not None
        forecasts, spread, size = self._last
        given = given.rows(np.flatnonzero(~np.isnan(given.X).any(axis=1)))
        errors = given.Y - self.stack.combined(forecasts, size)
        measured = np.isfinite(errors) & (given.side == 0)
        self._unscored = self.stack
        self.stack = self.stack.scored(np.where(measured, given.Y, np.nan), forecasts, size)
        first = given.Y - forecasts[1:][plain.FIRST_CALIBRATION]
        self.totals = self.totals + np.square([measured, errors, *first]).sum(1, where=measured)

        rows = ~np.isnan(given.Y).all(1)
        scores = intake.imputed((errors / spread)[rows], given.side[rows], seed)
        for intervals, column in zip(self.intervals, scores.T, strict=True):
            intervals.update(column)
        return scores

    def unstack(self) -> None:
        """Take the latest batch out of the stack, since it is part of a change."""
        self.stack = self._unscored or self.stack

    def forget(self, batches: list[Batch]) -> None:
        """Drop the scores of the batches since a change, which say nothing of later ones."""
        for j, intervals in enumerate(self.intervals):
            intervals.discard(sum(int(each.seen[:, j].sum()) for each in batches))


def _horizons(tracker: Tracker, batch: Batch) -> Array:
    """Return how many ticks ahead each row is. Only a dynamic twin's rows differ in that."""
    if not tracker.model.dynamic:
        return np.full(len(batch), batch.elapsed / tracker.model.tick)
    return pooled(ticks_ahead(tracker, batch.positions))


def ticks_ahead(tracker: Tracker, positions: Array) -> Array:
    """Return the number of the batch to come that each of a dynamic twin's rows would be in."""
    return np.ceil(positions % APART / usual_span(tracker.window) - 1e-6).clip(1)


def pooled(ticks: Array) -> Array:
    """Round up some horizons, so that there are few distinct ones."""
    rounded = np.ceil(_ROUNDING ** np.ceil(np.log(ticks) / np.log(_ROUNDING)))
    return np.where(ticks < _EXACT, ticks, rounded)
