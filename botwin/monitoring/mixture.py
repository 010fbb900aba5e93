"""A twin's own alarm, for any stream of residuals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.filtering.tracker import Tracker
from botwin.interfaces import Prediction
from botwin.monitoring.arrays import as_rows
from botwin.monitoring.detector import WARM_UP, Detection
from botwin.problem.ranges import Array, Space
from botwin.problem.settings import check_probability

_RANGE = 40.0  # standard deviations of the first residuals, within which their mean may move


@dataclass(frozen=True)
class _Means:
    """The forward model whose ``m`` parameters are the outputs' means, in ranges of these sizes."""

    centre: Array
    spread: Array

    def predict(self, rows: Batch, theta: Array) -> Prediction:
        shape = len(theta), *rows.Y.shape
        mean = np.broadcast_to((self.centre + self.spread * (theta - 0.5))[:, None], shape)
        jacobian = np.broadcast_to(np.diag(self.spread), (*shape, shape[-1]))
        return Prediction(mean, jacobian, np.zeros(shape))

    def learn(self, rows: Any, theta: Array) -> bool:
        return False


class MixtureDetector:
    """Finds a jump in the mean of some residuals, or a severalfold rise in their size.

    It is the filter of a `Twin`, with each output's mean for a parameter. So it passes over spikes,
    correlated noise, differences between batches and steady drift, and learns how much of each
    there is. Its statistic is the log of Shiryaev and Roberts', over the last 30 batches.

    Args:
        false_alarm_rate: The most false alarms to expect for each batch.

    Examples:
        >>> rng, detector = np.random.default_rng(0), MixtureDetector()
        >>> found = [detector.update(rng.normal(4 * (t >= 20), 1, size=6)) for t in range(30)]
        >>> [each.onset for each in found if each.alarm]
        [20]
    """

    def __init__(self, false_alarm_rate: float = 0.002) -> None:
        self.threshold = -math.log(check_probability("false_alarm_rate", false_alarm_rate))
        self._tracker: Tracker | None = None
        self._waiting: list[Batch] = []
        self._outputs: int | None = None
        self._updates = 0

    def update(self, residuals: Any) -> Detection:
        """Take ``n`` or ``n x m`` residuals in time order, with NaN for a missing reading."""
        Y = as_rows("residuals", residuals, None, self._outputs)
        step, self._outputs = self._updates, Y.shape[1]
        self._updates += 1
        Y = Y[~np.isnan(Y).all(1)]
        if not len(Y):
            return Detection(False, 0.0, self.threshold, None)
        positions = np.arange(1.0, len(Y) + 1)
        batch = Batch(step, 1.0, Y[:, :0], Y, np.zeros(Y.shape), np.ones(Y.shape), positions)
        if (tracker := self._tracker) is None:
            self._waiting.append(batch)
            if sum(map(len, self._waiting)) >= WARM_UP:
                self._begin()
            return Detection(False, 0.0, self.threshold, None)

        tracker.add(tracker.linearised(batch, tracker.likeliest))
        statistic, onset = tracker.confirm(self.threshold)
        if tracker.due:
            tracker.relearn()
        tracker.cut()
        alarm = statistic > self.threshold
        return Detection(alarm, max(statistic, 0.0), self.threshold, onset if alarm else None)

    def _begin(self) -> None:
        Y = np.ma.masked_invalid(np.vstack([each.Y for each in self._waiting]))
        centre = np.ma.median(Y, axis=0)
        deviation = 1.48 * np.ma.median(abs(Y - centre), axis=0).filled(0.0)
        means = _Means(centre.filled(0.0), _RANGE * np.where(deviation > 0, deviation, 1.0))
        space = Space({f"mean {j}": (0, 1) for j in range(Y.shape[1])})
        self._tracker = Tracker(StateSpace.plain(space, means.spread, inputs=0), means)
        self._tracker.begin(self._waiting, [np.full(space.dim, 0.5)])
        self._waiting = []
