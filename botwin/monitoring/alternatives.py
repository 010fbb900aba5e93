"""A mixture of CUSUM statistics over one family of possible changes."""

import numpy as np

from botwin.monitoring.dispersion import Dispersion
from botwin.monitoring.noise import (
    DOF,
    LOCATION_INFORMATION,
    OUTLIER,
    SCALE_INFORMATION,
    t_weights,
)
from botwin.problem.ranges import Array

# The most nats that one row can give. A wild reading may be a gross error, which seldom matches a
# shift, but always looks like more noise: it takes three close together to show that.
_ROW_LIMIT = {"shift": 5.3, "spread": 4.0}
_BLUR = 0.15  # a shift stands for its neighbours within this share of its size


class Alternatives:
    """For each of ``g`` alternatives, the best log likelihood ratio over all starting points.

    Attributes:
        sums: The ``g`` ratios.
        onsets: The step at which each is best taken to start.
        dispersion: What the family's past scores show of the dependence between readings.
    """

    def __init__(self) -> None:
        self.dispersion = Dispersion()
        self.clear()

    def clear(self) -> None:
        """Forget the evidence."""
        self.sums: Array = np.empty(0)
        self.onsets: Array = np.empty(0, dtype=int)
        self._last_shift: Array = np.empty(0)

    def update(
        self,
        step: int,
        z: Array,
        before: Array,
        serial: tuple[Array, Array],
        shifts: Array,
        stretches: Array,
        null_error: float,
        tempering: float,
    ) -> None:
        """Take a batch.

        Args:
            step: Its number.
            z: Its ``n x m`` standardised residuals, with NaN for a missing reading.
            before: The ``m`` standardised residuals of the row before it.
            serial: The ``m`` correlations and ``m`` innovation scales of ``z``.
            shifts: ``g x n x m`` amounts that each alternative adds to ``z``.
            stretches: Factors on the noise, which broadcast with ``shifts``.
            null_error: The variance that the null's error gives to a score, over its information.
            tempering: How many readings are worth one independent one.
        """
        if len(self.sums) != len(shifts):
            self.sums, self.onsets = np.zeros(len(shifts)), np.full(len(shifts), step)
            self._last_shift = np.zeros_like(shifts[:, 0])
        seen = ~np.isnan(z)
        previous = np.vstack([before, z[:-1]])
        shifted = np.concatenate([self._last_shift[:, None], shifts[:, :-1]], axis=1)
        null, spread = _innovations(z, previous, *serial)
        base, limit = _log_t(null, spread), _ROW_LIMIT["shift" if shifts.any() else "spread"]

        def ratios(rows: slice, lagged: Array | float) -> Array:
            stretch = np.hypot(stretches, _BLUR * shifts[:, rows])
            e, s = _innovations(
                (z[rows] - shifts[:, rows]) / stretch, (previous[rows] - lagged) / stretch, *serial
            )
            cells = np.where(seen[rows], _log_t(e, s) - np.log(stretch) - base[rows], 0.0)
            return (cells.sum(-1) / (1 + null_error)).clip(None, limit)

        rows = ratios(slice(None), shifted) / tempering
        ongoing = self.sums + rows.sum(1)
        # A change that starts here has not moved the row before.
        fresh = rows[:, 1:].sum(1) + ratios(slice(1), 0.0)[:, 0] / tempering
        self.onsets = np.where(fresh >= ongoing, step, self.onsets)
        self.sums, self._last_shift = np.maximum(ongoing, fresh), shifts[:, -1]

        e = np.where(seen, null / spread, 0.0)
        if shifts.any():
            pattern = ((shifts - serial[0] * shifted) / spread).clip(-3, 3) * seen
            score, information = t_weights(e) * e, LOCATION_INFORMATION
        else:
            pattern = np.log(stretches) * seen
            score, information = t_weights(e) * e * e - 1, SCALE_INFORMATION
        expected = information * float((pattern**2).sum()) * (1 + null_error)
        self.dispersion.add(step, int(seen.sum()), (pattern * score).sum((1, 2)), expected)


def _innovations(z: Array, before: Array, rho: Array, innovation: Array) -> tuple[Array, Array]:
    """Return what is new in ``z`` and its scale. A missing or wild predecessor is not used."""
    usable = abs(before) < OUTLIER
    return z - np.where(usable, rho * before, 0.0), np.where(usable, innovation, 1.0)


def _log_t(e: Array, scale: Array) -> Array:
    return -0.5 * (DOF + 1) * np.log1p((e / scale) ** 2 / DOF) - np.log(scale)
