"""The monitor of Sürer, Chen and Shashaani: Jackknife+ intervals and their widths (Algorithm 3)."""

from copy import copy
from typing import Any

import numpy as np
import torch

from botwin.errors import DataError
from botwin.models.gp.implicit import factorisation_of
from botwin.monitoring.arrays import as_floats, as_rows
from botwin.monitoring.conformal import AdaptiveAlpha, conformal_rank, order_statistic
from botwin.monitoring.detector import Detection
from botwin.monitoring.width_chart import WidthChart
from botwin.problem.ranges import Array
from botwin.storage.records import Record, pack, unpack


def jackknife_plus(mean: Any, spread: Any, scores: Any, alpha: float) -> tuple[Array, Array]:
    """Return the Jackknife+ bounds of eq. 6 at ``k`` new points.

    Args:
        mean: ``n x k`` predictions, each row made with one of ``n`` past readings left out.
        spread: Their ``n x k`` standard deviations, noise included.
        scores: The ``n`` normalised leave-one-out residuals of those readings.
        alpha: The miscoverage level. The bounds are infinite where ``n`` is too small for it, and
            meet in a point as it nears 1.
    """
    centre = as_rows("mean", mean)
    reach = as_rows("scores", scores, len(centre), 1) * as_rows("spread", spread, *centre.shape)
    rank = max(1, conformal_rank(len(centre), alpha))
    lower, upper = -order_statistic(reach - centre, rank), order_statistic(centre + reach, rank)
    crossed = lower > upper
    lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    return lower, upper


class JackknifeMonitor:
    """Watches measurements against an emulator at a fixed estimate. Make a new one after an alarm.

    A past reading's residual is taken with the run nearest to it left out of the emulator. Every
    reading since the calibration is kept, so a step's cost grows with the length of the regime.

    Args:
        model: An `Emulator` or a ``SingleTaskGP`` over (inputs, parameters).
        theta: The ``p`` parameters.
        X: The ``n x q`` inputs of the measurements that ``theta`` was fitted to.
        Y: Those ``n x m`` measurements, with NaN for a missing reading.
        noise: The ``m`` standard deviations of the noise. By default, those of the residuals.
        alpha: The miscoverage level to aim for.
        gamma: The step of the adaptive level.
    """

    TRANSIENT = ("_gp",)

    def __init__(
        self,
        model: Any,
        theta: Any,
        X: Any,
        Y: Any,
        *,
        noise: Any = None,
        alpha: float = 0.1,
        gamma: float = 0.05,
    ) -> None:
        self._gp, self._theta = factorisation_of(model), as_floats("theta", theta).ravel()
        m = model.num_outputs
        X, Y = self._checked(X, Y)
        self.noise = np.zeros(m) if noise is None else as_floats("noise", noise) * np.ones(m)
        if noise is None:
            for j, residuals in enumerate((Y - self._predict(X)).T):
                if np.isfinite(residuals).sum() > 1:
                    self.noise[j] = np.nanstd(residuals, ddof=1)
        self.noise = np.maximum(self.noise, 1e-9 * self._gp.scale.cpu().numpy())
        self._alphas = [AdaptiveAlpha(alpha, gamma=gamma) for _ in range(m)]
        self._chart = WidthChart()
        self._nearest: Array = np.empty(0, dtype=int)
        self._scores: Array = np.empty((0, m))
        self._remember(X, Y, *self._without_each(X))

    def attach(self, model: Any) -> None:
        """Give a monitor that was rebuilt from saved state its model back."""
        self._gp = factorisation_of(model)

    def forecast(self, X: Any, Y: Any = None) -> tuple[Array, Array, Array]:
        """Return the ``k x m`` mean, lower bound and upper bound at ``k x q`` inputs.

        Given their readings ``Y``, each row's level adapts to the rows before it, as in the paper.
        No row's interval depends on its own reading, and the monitor is left as it was.
        """
        X, Y = self._checked(X, Y)
        lower, upper, _, _ = self._intervals(Y, *self._without_each(X))
        return self._predict(X), lower, upper

    def update(self, X: Any, Y: Any) -> Detection:
        """Take a batch of ``k x q`` inputs and ``k x m`` readings."""
        X, Y = self._checked(X, Y)
        mean, spread = self._without_each(X)
        _, _, widths, self._alphas = self._intervals(Y, mean, spread)
        self._remember(X, Y, mean, spread)
        if not widths:
            return Detection(False, 0.0, np.inf, None)
        return self._chart.update(float(np.mean(widths)))

    def _checked(self, X: Any, Y: Any) -> tuple[Array, Array]:
        X = as_rows("X", X, columns=self._gp.train.shape[1] - len(self._theta))
        if np.isnan(X).any():
            raise DataError("X has a missing value. Drop that row.")
        shape = len(X), len(self._gp.scale)
        return X, np.full(shape, np.nan) if Y is None else as_rows("Y", Y, *shape)

    def _points(self, X: Array) -> torch.Tensor:
        return self._gp.train.new_tensor(np.hstack([X, np.tile(self._theta, (len(X), 1))]))

    def _predict(self, X: Array) -> Array:
        return self._gp.predict(self._points(X))[0].cpu().numpy()

    def _without_each(self, X: Array) -> tuple[Array, Array]:
        mean, variance = self._gp.predict_without_each(self._points(X))
        return mean.cpu().numpy(), np.sqrt(variance.cpu().numpy() + self.noise**2)

    def _remember(self, X: Array, Y: Array, mean: Array, spread: Array) -> None:
        distances = torch.cdist(self._gp.transform(self._points(X)), self._gp.train)
        nearest, rows = distances.argmin(1).cpu().numpy(), np.arange(len(X))
        scores = abs(Y - mean[nearest, rows]) / spread[nearest, rows]
        self._nearest = np.concatenate([self._nearest, nearest])
        self._scores = np.vstack([self._scores, scores])

    def _intervals(
        self, Y: Array, mean: Array, spread: Array
    ) -> tuple[Array, Array, list[float], list[AdaptiveAlpha]]:
        """Return the bounds, the finite widths for the chart, and the levels after the batch."""
        lower, upper = np.empty_like(Y), np.empty_like(Y)
        widths, alphas = [], [copy(alpha) for alpha in self._alphas]
        for j, alpha in enumerate(alphas):
            seen = ~np.isnan(self._scores[:, j])
            runs, scores = self._nearest[seen], self._scores[seen, j]
            for i, y in enumerate(Y[:, j]):
                parts = mean[runs, i, j], spread[runs, i, j], scores
                (lower[i, j],), (upper[i, j],) = jackknife_plus(*parts, alpha.value)
                if np.isnan(y) or not len(scores):
                    continue
                low, high = jackknife_plus(*parts, max(alpha.value, 1 / (len(scores) + 1)))
                widths.append(float(high[0] - low[0]) / self.noise[j])
                alpha.update(not lower[i, j] <= y <= upper[i, j])
        return lower, upper, widths, alphas


def monitor_record(monitor: JackknifeMonitor) -> Record:
    """Return all that a monitor knows, apart from its model."""
    return pack(
        "jackknife",
        theta=monitor._theta,
        noise=monitor.noise,
        alphas=[each.value for each in monitor._alphas],
        widths=monitor._chart._widths,
        step=monitor._chart._step,
        nearest=monitor._nearest,
        scores=monitor._scores,
    )


def monitor_from(record: Record, model: Any, alpha: float) -> JackknifeMonitor:
    """Undo `monitor_record`."""
    values, monitor = unpack("jackknife", record), JackknifeMonitor.__new__(JackknifeMonitor)
    monitor.attach(model)
    monitor._theta, monitor.noise = values["theta"], values["noise"]
    monitor._nearest, monitor._scores = values["nearest"], values["scores"]
    monitor._chart, monitor._alphas = WidthChart(), [AdaptiveAlpha(alpha) for _ in values["alphas"]]
    monitor._chart._widths, monitor._chart._step = list(values["widths"]), values["step"]
    for each, value in zip(monitor._alphas, values["alphas"], strict=True):
        each.value = value
    return monitor
