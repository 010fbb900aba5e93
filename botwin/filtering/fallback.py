"""Plain forecasts, which the twin falls back on as far as they forecast better than the filter.

The filter weighs readings by their likelihood. If the simulator is wrong, that need not give the
least squared error. So a few plain forecasters run beside it: the first calibration held fixed, the
twin's estimate, and least squares with several rates of forgetting. Each adds its last residual,
fading at several rates. They are averaged by exponential weights on their past errors, and that
average is combined with the filter's forecast by regression. They make no run, and have no say in
the estimate.

References: Cesa-Bianchi and Lugosi, "Prediction, learning, and games" (2006). Bates and Granger,
"The combination of forecasts" (1969).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.observation import gross_errors
from botwin.filtering.tracker import Tracker
from botwin.problem.ranges import Array

MEMORIES = np.array([1.0, 0.95, 0.8, 0.5, 0.1])  # the weight that a batch keeps, in least squares
LENGTHS = np.append(1e-3, np.geomspace(1, 1000, 10))  # the rows over which a residual fades
_FORGETTING = 0.98  # for a batch, of the past errors
_DAMPING = 10.0  # times the prior's precision, which holds back a step of least squares
_UNUSUAL = 10.0  # times the usual gap between the two forecasts, at which the weight is halved


@dataclass
class Fallback:
    """``e`` estimates of ``p`` parameters, and their record.

    Attributes:
        thetas: ``e x p``: the first calibration, the twin's estimate, and those of least squares.
        precisions: The ``(e − 2) x p x p`` weights of the readings behind those of least squares.
        outputs: The ``e x m`` outputs at the last row, which a dynamic simulator goes on from.
        residuals: The ``e x m`` residuals of the last reading, over its stated size.
        ages: The ``m`` rows from that to the end of its batch.
        losses: The ``e x k x m`` fading sums of squared errors, for ``k`` lengths.
        products: ``4 x m`` fading sums since the last change. They are over the batches of 1; and
            over the readings of 1, of the gap between the forecasts times the filter's error, and
            of that gap's square.
        totals: ``(2 + k) x m`` sums over all the readings: of 1, of the combined forecast's squared
            error, and of the first calibration's.
    """

    thetas: Array
    precisions: Array
    outputs: Array
    residuals: Array
    ages: Array
    losses: Array
    products: Array
    totals: Array

    @classmethod
    def at(cls, theta: Array, outputs: int) -> Self:
        """Return one that has had no batch."""
        e, k, p = 2 + len(MEMORIES), len(LENGTHS), len(theta)
        return cls(
            thetas=np.tile(theta, (e, 1)),
            precisions=np.zeros((e - 2, p, p)),
            outputs=np.zeros((e, outputs)),
            residuals=np.zeros((e, outputs)),
            ages=np.zeros(outputs),
            losses=np.zeros((e, k, outputs)),
            products=np.zeros((4, outputs)),
            totals=np.zeros((2 + k, outputs)),
        )

    @property
    def errors(self) -> Array:
        """The ``2 x m`` root mean square errors: the twin's, and the first fit's at best."""
        counts = np.where(self.totals[0] > 0, self.totals[0], np.nan)
        return np.sqrt([self.totals[1] / counts, self.totals[2:].min(0) / counts])

    def forecasts(self, tracker: Tracker, batch: Batch) -> Array:
        """Return the ``e x k x n x m`` plain forecasts of a batch."""
        means = self._simulated(tracker, batch)
        fading = np.exp(-(batch.positions[:, None] + self.ages) / LENGTHS[:, None, None])
        fading *= not tracker.model.simultaneous
        return means[:, None] + fading * batch.size * self.residuals[:, None, None]

    def combined(self, filtered: Array, plain: Array, size: Array) -> Array:
        """Return the ``n x m`` combination of the filter's forecast and the plain `forecasts`."""
        gaps = self._averaged(plain) - filtered
        _, count, product, square = self.products
        weight = product / np.maximum(square + count * (gaps / size / _UNUSUAL) ** 2, 1e-300)
        return filtered + weight.clip(0, 1) * gaps

    def score(self, readings: Array, filtered: Array, plain: Array, size: Array) -> None:
        """Take ``n x m`` readings, or NaN, the forecasts of them, and their stated sizes."""
        scored = np.isfinite(readings - filtered)
        combined = (readings - self.combined(filtered, plain, size)) ** 2
        first = (readings - plain[0]) ** 2
        self.totals = self.totals + np.array([scored, combined, *first]).sum(1, where=scored)

        losses = (((readings - plain) / size) ** 2).sum(2, where=scored)
        gaps, errors = (self._averaged(plain) - filtered) / size, (readings - filtered) / size
        terms = np.array([scored, gaps * errors, gaps**2]).sum(1, where=scored)
        self.products = _FORGETTING * self.products + np.vstack([scored.any(0), terms])
        self.losses = _FORGETTING * self.losses + losses

    def add(self, tracker: Tracker, batch: Batch, theta: Array) -> None:
        """Update the estimates with a batch that has been filtered, apart from its gross errors."""
        space, line = tracker.model.space, batch.linear
        used = batch.measured & ~gross_errors(tracker.model, batch)
        scales = batch.size * tracker.model.variances.noise
        design = (line.jacobian / scales[..., None])[used]
        means = self._simulated(tracker, batch)
        errors = ((batch.Y - means[2:]) / scales)[:, used]
        self.precisions = MEMORIES[:, None, None] * self.precisions + design.T @ design
        ridge = _DAMPING * np.diag(space.prior_peak[1])
        steps = np.linalg.solve(self.precisions + ridge, (errors @ design)[..., None])[..., 0]
        moved = np.vstack([self.thetas[0], theta, space.confine(self.thetas[2:] + steps)])
        means += np.einsum("nmp,ep->enm", line.jacobian, space.difference(moved, self.thetas))
        self.thetas, self.outputs = moved, means[:, -1]

        residuals = (batch.Y - means) / batch.size
        self.residuals, self.ages = self.residuals.copy(), self.ages + batch.positions[-1]
        for j in np.flatnonzero(used.any(0)):
            last = np.flatnonzero(used[:, j])[-1]
            self.residuals[:, j] = residuals[:, last, j]
            self.ages[j] = batch.positions[-1] - batch.positions[last]

    def forget(self) -> None:
        """Give the filter's forecast all the weight again, since the system has changed."""
        self.products, self.losses = 0 * self.products, 0 * self.losses

    def _simulated(self, tracker: Tracker, batch: Batch) -> Array:
        """Return the simulator's ``e x n x m`` outputs at the estimates."""
        means = np.array(tracker.forward.predict(batch, self.thetas).mean)
        if batch.memory is not None and self.precisions.any():
            gaps = batch.memory.gap(tracker.model.space, self.thetas, self.outputs)
            means += batch.memory.retention * gaps[:, None]
        return means

    def _averaged(self, plain: Array) -> Array:
        """Weigh each forecast by its likelihood, with each past batch counting as two readings."""
        least = self.losses.min((0, 1)) + 1e-300
        logs = -self.products[0] * np.log((self.losses + 1e-300) / least)
        weights = np.exp(logs) / np.exp(logs).sum((0, 1))
        return np.einsum("ekm,eknm->nm", weights, plain)
