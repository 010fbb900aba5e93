"""A forecast's usual errors, and tests of whether some others are like them.

A wrong simulator's errors run on from row to row, so that a stretch of them says less than its
length suggests. The tests therefore count effective rows, for an AR(1) process.

Reference: Bayley and Hammersley, "The effective number of independent observations in an
autocorrelated time series" (1946).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from botwin.problem.ranges import Array
from botwin.twin.forward import settings

_MAD = 1.48  # standard deviations in a median absolute value


@dataclass(frozen=True)
class UsualErrors:
    """Those of ``m`` outputs. All errors are over the size of the noise, and NaN for no reading.

    Attributes:
        size: Their ``m`` sizes, which are at least 1.
        correlation: The ``m`` correlations of one reading's with the next.
    """

    size: Array
    correlation: Array

    @classmethod
    def of(cls, errors: Array, latest: int) -> Self:
        """Describe ``n x m`` errors robustly, or by so many of the last if those are larger."""
        size = np.maximum(_size(errors[-latest:]), 1.0)
        correlation = np.zeros_like(size)
        for j, column in enumerate(errors.T):
            own = column[~np.isnan(column)]
            if len(own) < 2:
                continue
            size[j] = max(size[j], _MAD * np.median(abs(own)))
            # Gnanadesikan and Kettenring's estimate, which an earlier accident does not sway.
            sums, differences = (np.median(abs(own[1:] + k * own[:-1])) ** 2 for k in (1, -1))
            correlation[j] = (sums - differences) / (sums + differences + 1e-300)
        return cls(size, correlation.clip(0, settings.MOST_ALIKE))

    def level(self, errors: Array) -> float:
        """Return how many times the usual size some ``n x m`` errors have, in the worst output."""
        return float((_size(errors) / self.size).max())

    def exceeded_by(self, errors: Array) -> bool:
        """Say whether some ``n x m`` errors are too large, by a chi-squared test of each output."""
        worth = (1 - self.correlation**2) / (1 + self.correlation**2)
        counts = np.maximum(worth * np.isfinite(errors).sum(0), 1)
        squares = counts * (_size(errors) / self.size) ** 2
        return bool((squares > chdtri(counts, settings.BY_CHANCE)).any())

    def matched_by(self, errors: Array) -> bool:
        """Say whether some ``n x m`` errors are as usual: in their size, and in their mean."""
        counts = np.isfinite(errors).sum(0)
        means = np.nansum(errors, axis=0) / np.maximum(counts, 1)
        worth = (1 - self.correlation) / (1 + self.correlation)
        centred = abs(means) < settings.FADED * self.size / np.sqrt(worth)
        return bool(counts.any() and centred.all() and not self.exceeded_by(errors))


def _size(errors: Array) -> Array:
    """Return the root mean square of each of ``n x m`` errors' columns, or 0 if it has none."""
    return np.sqrt(np.nansum(errors**2, axis=0) / np.maximum(np.isfinite(errors).sum(0), 1))
