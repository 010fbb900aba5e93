"""Noise whose size follows the prediction, or an input."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.problem.ranges import Array

SIZE, VALUE = -2, -1  # in place of an input's column: the prediction's size, and its signed value
# The lowest share of the driver's values has one size. Or else a single exact reading, such as an
# initial condition, would pay for a size that falls to nothing.
_HELD = 0.04
_MOST = 1000.0


def drivers(X: Array, mean: Array) -> Array:
    """Return the ``n x (q + 2)`` columns that the noise's size may follow."""
    return np.column_stack([X, abs(mean), mean])


@dataclass(frozen=True)
class Growth:
    """``(1 + (ratio^bend − 1) u)^(1 / bend)``, where ``u`` runs from 0 to 1 over the readings.

    A bend of 1 is a straight line, as for relative errors. At 2 the variance is straight, as for
    counts, and near 0 the log is. The predictions are those of one fit, and not of each draw, so a
    wrong form costs precision and brings no bias.

    Attributes:
        driver: The column of `drivers`.
        ends: Its values at which ``u`` is 0 and 1.
        u: Its value at each of them.
        knots: Quantiles of ``u``, over which the size has a geometric mean of 1.
        most: The log of the largest ratio, either way.
    """

    driver: int
    ends: Array
    u: Array
    knots: Array
    most: float

    @classmethod
    def of(cls, driver: int, columns: Array, most: float = np.inf) -> Self:
        """Follow one of the columns of `drivers`."""
        values = columns[:, driver]
        low = np.quantile(values, _HELD)
        ends = np.array([low if low < values.max() else values.min(), values.max()])
        u = np.interp(values, ends, [0.0, 1.0])
        return cls(
            driver,
            ends,
            u,
            np.quantile(u, np.arange(1, 16, 2) / 16),
            float(np.log(np.clip(most, 2, _MOST))),
        )

    def at(self, X: Array, mean: Array) -> Array:
        """Return ``u`` for new rows. Beyond the readings it is held at its ends."""
        return np.interp(drivers(X, mean)[:, self.driver], self.ends, [0.0, 1.0])

    def beyond(self, X: Array, mean: Array, log_ratio: float) -> Array:
        """Return the factors on the size at new rows, if it rose on in a line past an end."""
        u = (drivers(X, mean)[:, self.driver] - self.ends[0]) / (np.ptp(self.ends) or np.inf)
        past = u - 1 if log_ratio > 0 else -u
        return 1 - np.expm1(-abs(log_ratio)) * past.clip(0)

    def log_size(self, u: Array, log_ratio: Array, bend: Array) -> Array:
        """Return the ``g x n`` logs of the size, for ``g x 1`` values of the unknowns."""
        rise = np.expm1(bend * log_ratio)
        typical = np.log1p(rise * self.knots).mean(1, keepdims=True)
        return (np.log1p(rise * u) - typical) / bend
