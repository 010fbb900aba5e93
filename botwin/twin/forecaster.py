"""A twin's forecasts: the filter's, combined with the plain ones, within conformal intervals."""

from dataclasses import replace

import numpy as np

from botwin.data.forcing import APART
from botwin.data.observations import Observations
from botwin.filtering.batch import Batch
from botwin.filtering.fallback import Fallback
from botwin.filtering.tracker import Tracker
from botwin.monitoring import ConformalIntervals
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly
from botwin.twin import intake

_FIRST_SCORES = 100  # of the first fit's errors, so that those of true forecasts soon prevail
_EXACT = 8  # ticks ahead, beyond which horizons are rounded up to powers of `_ROUNDING`
_ROUNDING = 1.2


class Forecaster:
    """Makes a batch's forecast, and learns from how it did.

    Attributes:
        intervals: Each output's conformal scores.
        fallback: The plain forecasts.
    """

    def __init__(self, intervals: list[ConformalIntervals], fallback: Fallback) -> None:
        self.intervals, self.fallback = intervals, fallback
        self._last: tuple[Array, Array, Array, Array] | None = None

    def begin(self, tracker: Tracker, theta: Array) -> None:
        """Start from the first fit, whose errors understate those of its forecasts."""
        self.fallback.add(tracker, tracker.window[-1], theta)
        errors = np.vstack([each.residuals / tracker.error_size(each) for each in tracker.window])
        free = max(1 - len(theta) / max(np.isfinite(errors).sum(), 1), 0.1)
        for intervals, column in zip(self.intervals, errors.T, strict=True):
            scores = column[np.isfinite(column)]
            intervals.reset(scores[evenly(len(scores), _FIRST_SCORES)] / free)

    def forecast(self, tracker: Tracker, batch: Batch) -> tuple[Array, Array, Array]:
        """Return the ``n x m`` means and bounds of a linearised batch that is yet to come."""
        filtered, spread = np.empty((2, *batch.Y.shape))
        horizons = _horizons(tracker, batch)
        for ticks in np.unique(horizons):
            rows = horizons == ticks
            part = replace(batch.part(rows), elapsed=ticks * tracker.model.tick)
            filtered[rows], spread[rows] = tracker.forecast(part)
        plain = self.fallback.forecasts(tracker, batch)
        self._last = filtered, spread, plain, batch.size
        mean = self.fallback.combined(filtered, plain, batch.size)
        reach = spread * [each.radius for each in self.intervals]
        return mean, mean - reach, mean + reach

    def score(self, given: Observations, seed: list[int]) -> tuple[Array, Array]:
        """Learn from the table whose complete rows were last forecast.

        Returns:
            Its usable rows' ``n x m`` errors over their predicted sizes. And the ``m`` mean sizes
            of the errors themselves, without the largest of several, which may be a spike.
        """
        assert self._last is not None
        filtered, spread, plain, size = self._last
        given = given.rows(np.flatnonzero(~np.isnan(given.X).any(axis=1)))
        errors = given.Y - self.fallback.combined(filtered, plain, size)
        self.fallback.score(np.where(given.side == 0, given.Y, np.nan), filtered, plain, size)

        rows, sizes = ~np.isnan(given.Y).all(1), np.full(len(self.intervals), np.nan)
        scores = intake.imputed((errors / spread)[rows], given.side[rows], seed)
        for j, intervals in enumerate(self.intervals):
            intervals.update(scores[:, j])
            own = np.sort(abs(errors[np.isfinite(errors[:, j]) & (given.side[:, j] == 0), j]))
            if len(own):
                sizes[j] = own[: max(len(own) - 1, 1)].mean()
        return scores, sizes

    def forget(self, batches: list[Batch]) -> None:
        """Drop the record of the batches since a change, which says nothing of later ones."""
        self.fallback.forget()
        for j, intervals in enumerate(self.intervals):
            intervals.discard(sum(int(each.seen[:, j].sum()) for each in batches))


def _horizons(tracker: Tracker, batch: Batch) -> Array:
    """Return how many ticks ahead each row is. Only a dynamic twin's rows differ in that."""
    if not tracker.model.dynamic:
        return np.full(len(batch), batch.elapsed / tracker.model.tick)
    spans = [each.positions[-1] % APART for each in tracker.window[1:] or tracker.window]
    ticks = np.ceil(batch.positions % APART / max(np.median(spans), 1) - 1e-6).clip(1)
    rounded = np.ceil(_ROUNDING ** np.ceil(np.log(ticks) / np.log(_ROUNDING)))
    return np.where(ticks < _EXACT, ticks, rounded)
