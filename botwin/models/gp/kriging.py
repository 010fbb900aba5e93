"""Stochastic kriging: a GP through the averages of replicated runs, each with a noise of its own.

At ``n`` distinct sites the covariance of the averages is ``s² (R + g diag(w))``, where ``w`` is
each site's relative variance over its number of runs. The replicates' own scatter adds a term to
the evidence, and nothing to the cost, which is cubic in the sites alone.

References: Ankenman, Nelson and Staum, "Stochastic kriging for simulation metamodeling" (2010).
Binois, Gramacy and Ludkovski, "Practical heteroscedastic Gaussian process modeling for large
simulation experiments" (2018).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botwin.models.cholesky import log_diagonal, safe_cholesky
from botwin.models.gp.climbing import climb
from botwin.models.gp.evidence import LOG_BOUNDS, Evidence
from botwin.models.gp.kernels import log_rbf
from botwin.problem.ranges import Array

_NUGGETS = 1e-10, 1e4  # the ends of g
_NUGGET_PRIOR = math.log(0.1), 4.0  # the mean and the spread of its log
_LEAST_VARIANCE = 1e-14  # of a standardised output: what one that never varies is given


@dataclass(frozen=True)
class Kriging:
    """``m`` independent GPs with RBF kernels, conditioned on values at ``n`` sites.

    Attributes:
        sites: ``n x d`` points of the unit cube.
        values: The ``m x n`` averages there.
        weights: Their ``m x n`` relative noise variances, ``w``.
        logs: The ``m x (d + 1)`` logs of the lengthscales, and then of ``g``.
        variance: The ``m`` output scales, ``s²``.
    """

    sites: Tensor
    values: Tensor
    weights: Tensor
    logs: Tensor
    variance: Tensor

    @classmethod
    def fitted(
        cls,
        sites: Tensor,
        values: Tensor,
        weights: Tensor,
        start: Tensor,
        steps: int,
        replicates: "Replicates | None" = None,
    ) -> "Kriging":
        """Maximise the evidence, in at most so many ``steps`` from some ``logs`` to ``start``."""
        (n, d), m = sites.shape, len(values)
        evidence = _WeightedEvidence(sites, values, weights, replicates)
        bounds = np.array([LOG_BOUNDS] * d + [np.log(_NUGGETS)])
        logs, _, rows = climb(evidence, start.cpu().numpy(), bounds, n, np.full(m, steps))
        return cls(sites, values, weights, sites.new_tensor(logs), sites.new_tensor(rows[:, 0]))

    @property
    def noise(self) -> Tensor:
        """The ``m x n`` variances of the averages."""
        return self.variance.unsqueeze(-1) * self.logs[:, -1:].exp() * self.weights

    def mean(self, Z: Tensor) -> Tensor:
        """Return the ``... x k x m`` means at ``... x k x d`` points."""
        sums = self._correlation(Z, self.sites) @ self._coefficients.unsqueeze(-1)
        return self._constant + sums.squeeze(-1).mT

    def mean_over(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the ``g x k x m`` means at every pair of points, as one matrix product.

        Args:
            first: ``k x q`` values of the first columns.
            second: ``g x (d - q)`` values of the rest.
        """
        q = first.shape[1]
        left = self._correlation(first, self.sites[:, :q], slice(q))
        right = self._correlation(second, self.sites[:, q:], slice(q, None))
        sums = right @ (left * self._coefficients.unsqueeze(1)).mT
        return self._constant + sums.permute(1, 2, 0)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the ``... x m x a x b`` covariances of ``... x a x d`` and ``... x b x d``."""
        left = self._features(A)
        right = left if B is A else self._features(B)
        left_over = self._correlation(A, B) - left[0].mT @ right[0] + left[1].mT @ right[1]
        return self.variance.view(-1, 1, 1) * left_over

    def marginal_variance(self, Z: Tensor) -> Tensor:
        """Return the ``... x k x m`` variances at ``... x k x d`` points."""
        explained, of_constant = (each.square().sum(-2) for each in self._features(Z))
        return self.variance * (1 - explained + of_constant).clamp_min(0).mT

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each site's ``m x n`` error from the others' prediction, and its variance."""
        inverse = torch.cholesky_inverse(self._root).diagonal(dim1=-2, dim2=-1)
        of_ones = torch.linalg.solve_triangular(self._root.mT, self._ones, upper=True).squeeze(-1)
        precision = inverse - of_ones.square() / self._ones.square().sum(-2)
        return self._coefficients / precision, self.variance.unsqueeze(-1) / precision

    def _correlation(self, A: Tensor, B: Tensor, columns: slice = slice(None)) -> Tensor:
        """Return the ``... x m x a x b`` prior correlations in some of the columns."""
        inverse = (-self.logs[:, None, :-1][..., columns]).exp()
        return log_rbf((A.unsqueeze(-3) - 0.5) * inverse, (B.unsqueeze(-3) - 0.5) * inverse).exp()

    def _features(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return factors of the correlation that the sites explain, and that the constant adds."""
        white = self._whiten(self._correlation(self.sites, Z))
        size = self._ones.square().sum(-2, keepdim=True).sqrt()
        return white, (1 - self._ones.mT @ white) / size

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, columns, upper=False)

    @cached_property
    def _root(self) -> Tensor:
        nuggets = self.logs[:, -1:].exp() * self.weights
        return safe_cholesky(self._correlation(self.sites, self.sites), nuggets)[0]

    @cached_property
    def _ones(self) -> Tensor:
        return self._whiten(torch.ones_like(self.values).unsqueeze(-1))

    @cached_property
    def _constant(self) -> Tensor:
        white = self._whiten(self.values.unsqueeze(-1))
        return (self._ones * white).sum((1, 2)) / self._ones.square().sum((1, 2))

    @cached_property
    def _coefficients(self) -> Tensor:
        residuals = (self.values - self._constant.unsqueeze(-1)).unsqueeze(-1)
        return torch.cholesky_solve(residuals, self._root).squeeze(-1)


@dataclass(frozen=True)
class Replicates:
    """What the runs at each site show besides their average.

    Attributes:
        squares: The ``m`` sums of their squares about it, each over its site's relative variance.
        freedom: How many runs there are beyond the first at each site.
    """

    squares: Tensor
    freedom: int


def lengthscale_prior(dim: int) -> tuple[float, float]:
    """Return the mean and the spread of a log lengthscale (Hvarfner, Hellsten and Nardi, 2024).

    It is wide and favours long ones, so that noisy runs may show no more than a plane.
    """
    return math.sqrt(2) + math.log(dim) / 2, math.sqrt(3)


def first_logs(like: Tensor, outputs: int) -> Tensor:
    """Return the ``logs`` from which to search, for ``n x d`` sites."""
    d = like.shape[1]
    return like.new_tensor([[math.log(d) / 2] * d + [_NUGGET_PRIOR[0]]] * outputs)


class _WeightedEvidence(Evidence):
    """The evidence of `Kriging`, with the constant and ``s²`` at their likeliest."""

    def __init__(
        self, sites: Tensor, values: Tensor, weights: Tensor, replicates: Replicates | None
    ) -> None:
        super().__init__(["rbf"], sites, (False,) * sites.shape[1], values, _NUGGETS[0])
        self._weights = weights
        self._replicates = replicates or Replicates(values.new_zeros(len(values)), 0)

    def __call__(self, X: Array, which: Array) -> tuple[Array, Array, Array]:
        """Return some outputs' log posteriors, their gradients, and their ``s²``."""
        n, d = self.Z.shape
        inverse, nuggets = self._tensors(X, which)
        R, backward = self._correlations("rbf", inverse)
        noise = nuggets * self._weights[which]
        L = safe_cholesky(R, noise)[0]
        white, ones = torch.linalg.solve_triangular(L, self._columns[which], upper=False).unbind(-1)
        constant = (white * ones).sum(1, keepdim=True) / ones.square().sum(1, keepdim=True)
        residual = white - constant * ones

        within, freedom = self._replicates.squares[which] / nuggets[:, 0], self._replicates.freedom
        variance = ((residual.square().sum(1) + within) / (n + freedom)).clamp_min(_LEAST_VARIANCE)
        value = (
            -log_diagonal(L) - ((n + freedom) * variance.log() + freedom * nuggets[:, 0].log()) / 2
        )

        # Twice the derivative by the covariance.
        alpha = torch.linalg.solve_triangular(L.mT, residual.unsqueeze(-1), upper=True)
        W = alpha * (alpha.mT / variance.view(-1, 1, 1)) - torch.cholesky_inverse(L)
        by_nugget = (W.diagonal(dim1=1, dim2=2) * noise).sum(1) + within / variance - freedom
        rows = torch.column_stack([value, variance, backward(W * R), by_nugget / 2]).cpu().numpy()

        centre, spread = np.array([lengthscale_prior(d)] * d + [_NUGGET_PRIOR]).T
        z = (X - centre) / spread
        return rows[:, 0] - (z**2).sum(1) / 2, rows[:, 2:] - z / spread, rows[:, 1:2]
