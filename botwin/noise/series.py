"""Noise that is correlated along one axis, with uneven steps and gaps, at a linear cost."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.lapack import dpttrf, dtbtrs

from botwin.problem.ranges import Array

ROWS = -1  # in place of an input's column: the order, or the time stamps, of the table's rows
_SHORTEST = 3  # readings in a typical series, for it to be worth following
_UNEVEN = 0.2  # of the typical step
_FEWEST_BLOCKS = 12  # whose means can show a correlation


@dataclass(frozen=True)
class Axis:
    """A way to put ``n`` rows in order.

    Attributes:
        along: The input's column, or `ROWS`.
        position: Each row's place, in typical steps.
        series: The number of each row's series. Separate ones are independent.
    """

    along: int
    position: Array
    series: Array

    @classmethod
    def of(cls, along: int, values: Array, series: Array, rows: Array) -> Self:
        """Measure ``values`` in their median step over some of the rows."""
        steps = cls(along, values, series).arranged(rows)[1]
        steps = steps[(steps > 0) & np.isfinite(steps)]
        return cls(along, (values - values.min()) / (np.median(steps) if len(steps) else 1), series)

    def without(self, mask: Array) -> Self:
        """Give some rows a series each."""
        own = self.series.max() + np.cumsum(mask)
        return type(self)(self.along, self.position, np.where(mask, own, self.series))

    def arranged(self, rows: Array) -> tuple[Array, Array]:
        """Return some rows in order, and the gap before each: infinite where a series begins."""
        rows = rows[np.lexsort([self.position[rows], self.series[rows]])]
        gaps = np.diff(self.position[rows], prepend=-np.inf)
        return rows, np.where(np.diff(self.series[rows], prepend=-1) == 0, gaps, np.inf)


def axes(X: Array, times: Array | None, seen: Array) -> Iterator[Axis]:
    """Yield the axes along which the readings ``seen`` at ``n x q`` inputs might be correlated.

    Each input is one, both over all the rows and within the series that share the other inputs.
    Where its steps are uneven so is its rank, since a logger's noise may follow either.
    """
    rows, whole = np.flatnonzero(seen), np.zeros(len(X), dtype=int)
    if not len(rows):
        return
    varying = np.flatnonzero(np.ptp(X[rows], axis=0)).tolist()
    for i in varying:
        series = whole.copy()
        if others := [each for each in varying if each != i]:
            series[rows] = np.unique(X[rows][:, others], axis=0, return_inverse=True)[1].ravel()
        for each in [series] * bool(0 < series.max() < len(rows) / _SHORTEST) + [whole]:
            yield (axis := Axis.of(i, X[:, i], each, rows))
            order, gaps = axis.arranged(rows)
            if (abs(gaps[(gaps > 0) & np.isfinite(gaps)] - 1) > _UNEVEN).any():
                ranks = np.zeros(len(X))
                ranks[order] = np.cumsum(gaps > 0)
                yield Axis(i, ranks, each)
    if times is not None:
        yield Axis.of(ROWS, times, whole, rows)


def dependence(z: Array) -> tuple[float, float]:
    """Test values that are in order, and the means of ever longer blocks, for serial correlation.

    Returns:
        The largest statistic, in standard errors, and the correlation that gave it.
    """
    found = [(0.0, 0.0)]
    while len(z) >= (_FEWEST_BLOCKS if len(found) > 1 else 4) and (z := z - z.mean()).any():
        correlation = float(z[1:] @ z[:-1] / (z @ z))
        found.append(((correlation + 1 / len(z)) * len(z) ** 0.5, correlation))
        z = z[: len(z) // 4 * 4].reshape(-1, 4).mean(1)
    return max(found)


def conditional(
    past: Array, future: Array, length: float, white: float, extra: Array
) -> tuple[Array, Array]:
    """Forecast a process of unit variance from its values at ``k`` positions, at ``n`` later ones.

    Args:
        past: The ``k`` positions.
        future: The ``n`` positions.
        length: As for `Filter`.
        white: As for `Filter`.
        extra: The ``k`` variances of any other error in those values.

    Returns:
        Their ``n x k`` weights, and the ``n`` variances that are left.
    """
    among, across = ((1 - white) * np.exp(-abs(e[:, None] - past) / length) for e in (past, future))
    weights = np.linalg.solve(among + np.diag(white + extra + 1e-12), across.T).T
    return weights, (1 - (weights * across).sum(1)).clip(1e-12)


class Filter:
    """Whitens ``g`` processes of unit variance: Ornstein-Uhlenbeck, plus independent noise.

    Taking ``φ = exp(−gap / length)`` times each value from the next leaves a tridiagonal
    covariance. Those of all ``g`` are factorised as one.

    Args:
        gaps: The ``n`` gaps of `Axis.arranged`.
        length: ``g x 1`` correlation lengths.
        white: The ``g x 1`` shares of the variance that are independent, if there are any.
        exact: The mask of any of the ``n`` values that have no independent part.

    Attributes:
        root: The ``g x n`` standard deviations of the innovations.
    """

    def __init__(
        self, gaps: Array, length: Array, white: Array | None, exact: Array | None = None
    ) -> None:
        self._phi, self._band = np.exp(-gaps / length), None
        variance = np.maximum(1 - self._phi**2, 1e-9)
        if white is not None and len(gaps) > 1:
            diagonal = variance + 2 * white * self._phi**2
            beside = -white * self._phi
            if exact is not None:
                after = np.roll(exact, 1)
                diagonal = np.maximum(diagonal - white * (exact + after * self._phi**2), 1e-15)
                diagonal += 1e-12 * exact
                beside = beside * ~after
            pivots, below, _ = dpttrf(diagonal.ravel(), beside.ravel()[1:])
            variance, self._band = pivots.reshape(diagonal.shape), np.ones((len(pivots), 2)).T
            self._band[1, :-1] = below
        self.root = np.sqrt(variance)

    def whiten(self, A: Array) -> Array:
        """Return the standardised innovations ``WA`` of ``... x g x n`` values."""
        return self._solved(A - self._phi * np.roll(A, 1, axis=-1), "N") / self.root

    def transposed(self, A: Array) -> Array:
        """Return ``WᵀA``."""
        A = self._solved(A / self.root, "T")
        return A - np.roll(self._phi * A, -1, axis=-1)

    def _solved(self, A: Array, transpose: str) -> Array:
        if self._band is None or not A.size:
            return A
        columns = A.reshape(-1, self.root.size).T
        return dtbtrs(self._band, columns, uplo="L", trans=transpose, diag="U")[0].T.reshape(
            A.shape
        )
