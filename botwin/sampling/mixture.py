"""Mixtures: of Student-t distributions as proposals, and of normals as predictions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from botwin.problem.ranges import Array

_DOF = 6.0


@dataclass(frozen=True)
class Mixture:
    """``k`` heavy-tailed components in ``d`` dimensions, and the uniform distribution.

    Attributes:
        means: ``k x d`` centres.
        roots: ``k x d x d`` Cholesky factors of their scale matrices.
        weights: Their ``k`` weights. What is left of 1 goes to the uniform.
    """

    means: Array
    roots: Array
    weights: Array

    @classmethod
    def of(cls, means: Array, covariances: Array, weights: Array) -> Self:
        """Build one from covariances, which may be singular."""
        d = means.shape[1]
        ridge = 1e-14 * np.einsum("kii->ki", covariances) + 1e-24
        return cls(means, np.linalg.cholesky(covariances + ridge[..., None] * np.eye(d)), weights)

    @classmethod
    def fit(cls, points: Array, count: int, rng: np.random.Generator) -> Self:
        """Fit at most ``count`` components by a few steps of EM, from well-spread centres."""
        n, d = points.shape
        spread = np.atleast_2d(np.cov(points.T)) + 1e-24 * np.eye(d)
        z = points / np.sqrt(spread.diagonal())
        distances = ((z - z[rng.integers(n)]) ** 2).sum(1)[None]
        while len(distances) < count and (room := distances.min(0)).any():
            centre = z[rng.choice(n, p=room / room.sum())]
            distances = np.vstack([distances, ((z - centre) ** 2).sum(1)])
        shares = (distances == distances.min(0)).astype(float)
        for _ in range(3):
            shares = shares[(kept := shares.sum(1) > 1.5) | ~kept.any()]
            sizes = shares.sum(1)
            means = shares @ points / sizes[:, None]
            gaps = points - means[:, None]
            scatter = (gaps * shares[..., None]).transpose(0, 2, 1) @ gaps
            # A small cluster borrows its shape from the rest, and is never much too narrow.
            pooled = scatter.sum(0) / n + 1e-12 * spread
            covariances = (scatter + (d + 2) * pooled) / (sizes + d + 2)[:, None, None]
            mixture = cls.of(means, covariances, sizes / sizes.sum())
            logs = mixture._by_component(points)
            shares = np.exp(logs - logs.max(0))
            shares /= shares.sum(0)
        return mixture

    def blended(self, other: Self, share: float) -> Self:
        """Return this mixture with a share of another."""
        return type(self)(
            np.vstack([self.means, other.means]),
            np.vstack([self.roots, other.roots]),
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
        )

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x d`` draws, some of which may lie outside the cube."""
        k, d = self.means.shape
        which = self.weights.cumsum().searchsorted(rng.random(count))
        z = rng.standard_normal((count, d)) * np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        chosen = which.clip(max=k - 1)
        draws = self.means[chosen] + (self.roots[chosen] @ z[..., None])[..., 0]
        return np.where((which < k)[:, None], draws, rng.random((count, d)))

    def log_density(self, points: Array) -> Array:
        """Return the log density at ``n x d`` points of the cube."""
        logs = self._by_component(points)
        top = logs.max(0)
        uniform = np.log(max(1 - self.weights.sum(), 1e-300))
        return np.logaddexp(top + np.log(np.exp(logs - top).sum(0)), uniform)

    def _by_component(self, points: Array) -> Array:
        d = points.shape[1]
        z = np.linalg.inv(self.roots) @ (points.T - self.means[..., None])
        constant = gammaln((_DOF + d) / 2) - gammaln(_DOF / 2) - d / 2 * np.log(_DOF * np.pi)
        heights = constant + np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(1)
        return heights[:, None] - (_DOF + d) / 2 * np.log1p((z * z).sum(1) / _DOF)


def normal_mixture_quantile(mean: Array, spread: Array, share: float) -> Array:
    """Return a quantile of an equal mixture of normals along the first axis, by bisection."""
    each = mean + ndtri(share) * spread
    low, high = each.min(0), each.max(0)
    for _ in range(20):
        middle = (low + high) / 2
        below = ndtr((middle - mean) / spread).mean(0) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
