"""Coordinates in which a posterior is nearly normal, and so easy to sample.

Each column of the unit cube gets a power transformation, chosen for all columns together by the
likelihood of some draws (Box and Cox, 1964; Andrews and others, 1971). The ridge of a product, a
sum or a ratio of parameters is then straight. A sampler is valid in any chart, but mixes only
in one that suits the posterior.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import exprel

from botwin.problem.ranges import Array, Space

_ITERATIONS, _TOLERANCE = 40, 0.1  # of the search, and the nats at which it stops
_THINNER = 0.7  # in the log: by half
_STEEPEST = 14.0  # the log of the greatest ratio of the slopes at a column's two ends


@dataclass(frozen=True)
class Chart:
    """``v = (exp(bs) − 1) / (exp(b) − 1)``, where ``s = log(1 + cu) / log(1 + c)``.

    It maps the unit cube to itself. With ``b = log(1 + c)``, it leaves a column as it is.

    Attributes:
        spans: The ``d`` values of ``log(1 + c)``: the log of a range's upper end over its lower.
            It is 0 for a column that is a log already, or that has no zero of its own.
        bends: The ``d`` values of ``b``.
    """

    spans: Array
    bends: Array

    @classmethod
    def fit(cls, draws: Array, space: Space) -> Self:
        """Return the chart of a space in which ``n x d`` draws are likeliest, if they are normal.

        The search starts from the cube itself, and from the logs, the values and the reciprocals of
        the parameters. A bend is kept only if it makes a ridge much thinner, since one that
        merely evens out a skewed sample would squeeze a long tail out of the sampler's sight.
        """
        spans, free = space.log_spans * ~space.logarithmic, ~space.periodic
        plain, (n, d) = cls(spans, spans), draws.shape
        if n < 2 * d + 2:
            return plain
        powers = np.outer([0, 1, -1], space.log_spans).clip(-_STEEPEST, _STEEPEST)
        starts = np.unique(np.vstack([spans, powers]), axis=0)
        charts = [cls(spans, each)._improved(draws, free) for each in starts]
        best = min(charts, key=lambda each: each._cost(draws))
        for columns in (free, *np.eye(d, dtype=bool)):
            straighter = cls(spans, np.where(columns, spans, best.bends))
            if straighter._log_thickness(draws) < best._log_thickness(draws) + _THINNER:
                best = straighter
        return best

    def __call__(self, cube: Array) -> Array:
        """Map ``... x d`` points of the cube to the chart."""
        return _bent(_unbent(cube, self.spans), self.bends)

    def inverse(self, points: Array) -> Array:
        """Map ``... x d`` points of the chart to the cube."""
        return _bent(_unbent(points, self.bends), self.spans)

    def log_slopes(self, cube: Array) -> Array:
        """Return ``log(dv / du)`` in each column."""
        logs = _unbent(cube, self.spans)
        return (self.bends - self.spans) * logs - np.log(exprel(self.bends) / exprel(self.spans))

    def _improved(self, draws: Array, free: Array) -> Self:
        """Climb the likelihood from this chart, bending the ``free`` columns."""
        chart, least = self, self._cost(draws)
        for _ in range(_ITERATIONS):
            steps = np.outer([1, 0.3, 0.1], chart._newton_step(draws, free))
            bends = (chart.bends + steps).clip(-_STEEPEST, _STEEPEST)
            tries = [replace(chart, bends=each) for each in bends]
            costs = [each._cost(draws) for each in tries]
            if not min(costs) < least - _TOLERANCE:
                break
            chart, least = tries[int(np.argmin(costs))], min(costs)
        return chart

    def _log_thickness(self, draws: Array) -> float:
        """Return half the log determinant of some draws' correlations."""
        root = _root(self(draws))[1]
        return float(np.log(abs(root.diagonal()) / np.linalg.norm(root, axis=0)).sum())

    def _cost(self, draws: Array) -> float:
        """Return minus the log likelihood of some draws, at their best mean and covariance."""
        root = _root(self(draws))[1]
        return float(len(draws) * np.log(abs(root.diagonal())).sum() - self.log_slopes(draws).sum())

    def _newton_step(self, draws: Array, free: Array) -> Array:
        """Return the change in the ``free`` bends that Gauss and Newton's method calls for."""
        step, n = 1e-5, len(draws)
        ahead, behind = (replace(self, bends=self.bends + each) for each in (step, -step))
        moves = free * (ahead(draws) - behind(draws)) / (2 * step)
        moves -= moves.mean(0)
        rises = free * (ahead.log_slopes(draws) - behind.log_slopes(draws)).sum(0) / (2 * step)
        basis, root = _root(self(draws))
        inverse = np.linalg.inv(root)
        gradient = n * (basis @ inverse.T * moves).sum(0) - rises
        bending = moves - basis @ (basis.T @ moves)  # what no linear map of the points can do
        curvature = n * (bending.T @ bending) * (inverse @ inverse.T)
        return -np.linalg.solve(curvature + np.eye(len(free)) / _STEEPEST, gradient)


def _root(points: Array) -> tuple[Array, Array]:
    """Return the QR factors of ``n x d`` points about their mean, even if they lie in a plane."""
    gaps = points - points.mean(0)
    least = np.diag(1e-10 * np.linalg.norm(gaps, axis=0) + 1e-100)
    basis, root = np.linalg.qr(np.vstack([gaps, least]))
    return basis[: len(points)], root


def _bent(x: Array, b: Array) -> Array:
    return x * exprel(b * x) / exprel(b)


def _unbent(y: Array, b: Array) -> Array:
    b = np.where(abs(b) < 1e-100, 1e-100, b)
    return np.log1p(y * np.expm1(b)) / b
