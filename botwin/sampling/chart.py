"""Coordinates in which a posterior is nearly normal, and so easy to sample.

Each column of the unit cube gets a power transformation, chosen for all columns together by the
likelihood of some draws (Box and Cox, 1964; Andrews and others, 1971). The ridge of a product, a
sum or a ratio of parameters is then straight. A sampler is valid in any chart: a good one is faster.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel

from botwin.problem.ranges import Array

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
    def fit(cls, draws: Array, spans: Array, free: Array) -> Self:
        """Return the chart in which ``n x d`` draws are likeliest, if they are to be normal.

        Only the columns in the mask ``free`` are bent, and only if that is worth its parameters,
        by the Bayesian information criterion.
        """
        plain, (n, d) = cls(spans, spans), draws.shape
        if n < 2 * d + 2 or not free.any():
            return plain

        def loss(changes: Array) -> tuple[float, Array]:
            chart, step = replace(plain, bends=spans + free * changes), 1e-5
            ahead, behind = (replace(chart, bends=chart.bends + each) for each in (step, -step))
            points = chart(draws)
            gaps = points - points.mean(0)
            scatter = gaps.T @ gaps
            scatter += np.diag(1e-14 * scatter.diagonal() + 1e-300)
            moves = (ahead(draws) - behind(draws)) / (2 * step)
            rises = (ahead.log_slopes(draws) - behind.log_slopes(draws)).mean(0) / (2 * step)
            value = np.linalg.slogdet(scatter)[1] / 2 - chart.log_slopes(draws).mean(0).sum()
            return value, free * ((np.linalg.solve(scatter, gaps.T).T * moves).sum(0) - rises)

        bounds = np.column_stack([-_STEEPEST - spans, _STEEPEST - spans])
        options = {"maxiter": 200, "ftol": 1e-12}
        best = minimize(loss, 0 * spans, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        worthwhile = n * (loss(0 * spans)[0] - best.fun) > free.sum() * np.log(n) / 2
        return replace(plain, bends=spans + free * best.x) if worthwhile else plain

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


def _bent(x: Array, b: Array) -> Array:
    return x * exprel(b * x) / exprel(b)


def _unbent(y: Array, b: Array) -> Array:
    b = np.where(abs(b) < 1e-100, 1e-100, b)
    return np.log1p(y * np.expm1(b)) / b
