"""Plain forecasts, which run beside the filter's. They make no run, and have no say in the belief.

The filter weighs readings by their likelihood. If the simulator is wrong, that need not give the
least squared error. So the simulator is also taken at a few plain estimates: the first calibration
held fixed, the twin's own estimate, and recursive least squares with several rates of forgetting.
To each is added its last residual, fading at several rates. The twin's own residual is also carried
on along its trend, which is found by Brown's discounted least squares.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import usual_span
from botwin.problem.ranges import Array

_MEMORIES = np.array(settings.MEMORIES)
_LENGTHS = np.array(settings.RESIDUAL_LENGTHS)
_DISCOUNTS = np.array(settings.TREND_DISCOUNTS)
_ESTIMATES = 2 + len(_MEMORIES)
_TREND_BATCHES = 4  # beyond which the discount leaves next to nothing

COUNT = _ESTIMATES * len(_LENGTHS) + len(_DISCOUNTS)
FIRST_CALIBRATION = slice(len(_LENGTHS))  # among those forecasts


@dataclass
class PlainForecasts:
    """``e`` estimates of ``p`` parameters, and their latest residuals in ``m`` outputs.

    Attributes:
        thetas: ``e x p``: the first calibration, the twin's estimate, and those of least squares.
        precisions: The ``(e − 2) x p x p`` weights of the readings behind those of least squares.
        outputs: The ``e x m`` outputs at the last row, which a dynamic simulator goes on from.
        residuals: The ``e x m`` residuals of the last reading, over its stated size.
        ages: The ``m`` rows from that to the end of its batch.
        trends: The ``k x m`` slopes of the twin's own residuals, at each of ``k`` discounts.
    """

    thetas: Array
    precisions: Array
    outputs: Array
    residuals: Array
    ages: Array
    trends: Array

    @classmethod
    def at(cls, theta: Array, outputs: int) -> Self:
        """Return those that have had no batch."""
        return cls(
            thetas=np.tile(theta, (_ESTIMATES, 1)),
            precisions=np.zeros((len(_MEMORIES), len(theta), len(theta))),
            outputs=np.zeros((_ESTIMATES, outputs)),
            residuals=np.zeros((_ESTIMATES, outputs)),
            ages=np.zeros(outputs),
            trends=np.zeros((len(_DISCOUNTS), outputs)),
        )

    def forecasts(self, tracker: Tracker, batch: Batch) -> Array:
        """Return the ``COUNT x n x m`` forecasts of a batch."""
        means = self._simulated(tracker, batch)
        leads = batch.positions[:, None] + self.ages
        size = batch.size * (not tracker.model.simultaneous)  # a curve has no last reading
        fading = np.exp(-leads / _LENGTHS[:, None, None])
        faded = means[:, None] + fading * size * self.residuals[:, None, None]

        reach = np.minimum(leads, usual_span(tracker.window))  # a trend is trusted for one batch
        trending = faded[1, -1] + fading[-1] * size * reach * self.trends[:, None]
        return np.concatenate([*faded, trending])

    def add(self, tracker: Tracker, theta: Array) -> None:
        """Take the batch that has just been filtered, and the twin's new estimate."""
        space, batch = tracker.model.space, tracker.window[-1]
        used, jacobian = np.isfinite(batch.fitted.errors), batch.linear.jacobian
        means = self._simulated(tracker, batch)

        scales = batch.size * tracker.model.variances.noise
        design = (jacobian / scales[..., None])[used]
        errors = ((batch.Y - means[2:]) / scales)[:, used]
        self.precisions = _MEMORIES[:, None, None] * self.precisions + design.T @ design
        ridge = settings.DAMPING * np.diag(space.prior_precision)
        steps = np.linalg.solve(self.precisions + ridge, (errors @ design)[..., None])[..., 0]
        moved = np.vstack([self.thetas[0], theta, space.confine(self.thetas[2:] + steps)])
        means += np.einsum("nmp,ep->enm", jacobian, space.difference(moved, self.thetas))
        self.thetas = moved
        self.outputs = means[:, -1]

        read = used.any(0)
        last = len(batch) - 1 - used[::-1].argmax(0)
        residuals = ((batch.Y - means) / batch.size)[:, last, np.arange(len(last))]
        self.residuals = np.where(read, residuals, self.residuals)
        self.ages = batch.positions[-1] + np.where(read, -batch.positions[last], self.ages)
        self.trends = _trends(tracker, theta)

    def _simulated(self, tracker: Tracker, batch: Batch) -> Array:
        """Return the simulator's ``e x n x m`` outputs at the estimates."""
        means = np.array(tracker.forward.predict(batch, self.thetas).mean)
        if batch.memory is not None and self.precisions.any():
            gaps = batch.memory.gap(tracker.model.space, self.thetas, self.outputs)
            means += batch.memory.retention * gaps[:, None]
        return means


def _trends(tracker: Tracker, theta: Array) -> Array:
    """Return the ``k x m`` slopes along the rows of the latest residuals at some parameters."""
    batches = [each for each in tracker.window[-_TREND_BATCHES:] if each.fit is not None]
    residuals = np.vstack(
        [
            (each.Y - each.linear.predict(tracker.model.space, theta[None]).mean[0]) / each.size
            for each in batches
        ]
    )
    used = np.vstack([np.isfinite(each.fitted.errors) for each in batches])
    positions = np.concatenate([np.diff(each.positions, prepend=0) for each in batches]).cumsum()
    times = (positions - positions[-1])[:, None]

    weights = used * np.exp(times / (_DISCOUNTS[:, None, None] * usual_span(tracker.window)))
    weights /= weights.sum(1, keepdims=True) + 1e-300
    centred = times - (weights * times).sum(1, keepdims=True)
    covariances = (weights * centred * np.where(used, residuals, 0.0)).sum(1)
    return covariances / ((weights * centred**2).sum(1) + 1e-6)
