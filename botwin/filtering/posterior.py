"""What a belief says of the parameters: now, and as they move on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from botwin.problem.ranges import Array, Space
from botwin.sampling.points import matrix_root, redrawn

_GRID = np.array(
    [-5, -2.5, -1.6, -0.8, 0, 0.8, 1.6, 2.5, 5]
)  # standard deviations about each component, where quantiles are read
_SAME_MODE = 3.0  # standard deviations, within which a lighter component is not a mode of its own
_LEAST_MODE = 1e-3  # of the weight


@dataclass(frozen=True)
class MixturePosterior:
    """``h`` Gaussians over ``p`` parameters in the cube, and then their slopes for each tick.

    Attributes:
        theta: The estimate: the median, brought to a valid value.
        weights: ``h``.
        means: ``h x 2p``. Periodic parameters are not wrapped.
        covariances: ``h x 2p x 2p``.
        walk: The ``h x p`` variances that a tick adds to the parameters.
        slope_walk: Those that it adds to their slopes.
    """

    theta: Array
    weights: Array
    means: Array
    covariances: Array
    walk: Array
    slope_walk: Array

    def centred(self, space: Space) -> Self:
        """Return it with its median as the estimate.

        Where that breaks the constraint, it is drawn back towards the old estimate.
        """
        theta = space.confine(self.median[: space.dim])
        if not space.allows(theta[None])[0]:
            shares = np.linspace(1, 0, 200)[:, None]
            line = space.confine(self.theta + shares * space.difference(theta, self.theta))
            theta = line[space.allows(line).argmax()]
        return replace(self, theta=theta)

    def after(self, ticks: float) -> Self:
        """Return the distribution later on, if no event comes between. Its estimate is the old."""
        p = len(self.theta)
        onward = np.eye(2 * p) + ticks * np.eye(2 * p, k=p)
        covariances = onward @ self.covariances @ onward.T
        covariances[:, range(p), range(p)] += self._added(ticks)
        return replace(self, means=self.means @ onward.T, covariances=covariances)

    def paths(self, ticks: Array) -> tuple[Array, Array]:
        """Return each component's ``k x h x p`` means and deviations, `after` ``k`` times."""
        p, t = len(self.theta), ticks[:, None, None]
        values, slopes = np.split(self.deviations**2, 2, axis=1)
        across = np.einsum("hii->hi", self.covariances[:, :p, p:])
        variances = values + 2 * t * across + t**2 * slopes + self._added(t)
        return self.means[:, :p] + t * self.means[:, p:], np.sqrt(variances.clip(1e-28))

    def _added(self, ticks: Array | float) -> Array:
        """Return the variance that the random walks add to the parameters."""
        return self.walk * ticks + self.slope_walk * ticks * (ticks + 1) * (2 * ticks + 1) / 6

    @cached_property
    def deviations(self) -> Array:
        """The ``h x 2p`` standard deviations."""
        return np.sqrt(np.einsum("hii->hi", self.covariances).clip(1e-28))

    @cached_property
    def median(self) -> Array:
        """That of each parameter, and of each slope."""
        return self.quantiles(np.array([0.5]))[0]

    @property
    def covariance(self) -> Array:
        """The ``p x p`` covariance of the parameters within a component, on average."""
        p = len(self.theta)
        return np.tensordot(self.weights, self.covariances[:, :p, :p], 1)

    def below(self, values: Array) -> Array:
        """Return the probabilities of being below ``... x 2p`` values, one by one."""
        return self.weights @ ndtr((values[..., None, :] - self.means) / self.deviations)

    def quantiles(self, shares: Array) -> Array:
        """Return the ``k x 2p`` quantiles at ``k`` probabilities."""
        grid, scores = self._distribution
        columns = zip(scores.T, grid.T, strict=True)
        return np.column_stack([np.interp(ndtri(shares), *each) for each in columns])

    @cached_property
    def _distribution(self) -> tuple[Array, Array]:
        """Return a grid and its normal scores, which are a straight line for one Gaussian."""
        grid = self.means + _GRID[:, None, None] * self.deviations
        grid = np.sort(grid.reshape(-1, grid.shape[-1]), axis=0)
        return grid, ndtri(self.below(grid).clip(1e-12, 1 - 1e-12))

    @property
    def modes(self) -> Array:
        """The means of the components that stand apart from every heavier one."""
        p, found = len(self.theta), list[int]()
        for i in np.argsort(-self.weights):
            gaps = abs(self.means[found, :p] - self.means[i, :p])
            reach = _SAME_MODE * np.maximum(self.deviations[found, :p], self.deviations[i, :p])
            if self.weights[i] > _LEAST_MODE and (gaps > reach).any(1).all():
                found.append(int(i))
        return self.means[found, :p]

    def intervals(self, space: Space, level: float) -> dict[str, tuple[float, float]]:
        """Return each parameter's central interval in the user's units."""
        ends = self.quantiles(np.array([1 - level, 1 + level]) / 2)[:, : space.dim]
        median = self.median[: space.dim]
        ends = np.where(space.periodic, self.theta + (ends - median).clip(-0.5, 0.5), ends)
        return space.intervals(np.sort([*ends, self.theta], axis=0)[[0, -1]])

    def sample(self, space: Space, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x p`` valid draws from all the components."""
        p = space.dim
        roots = np.array([matrix_root(each[:p, :p]) for each in self.covariances])

        def draw(count: int) -> Array:
            which = rng.choice(len(self.weights), count, p=self.weights)
            return self.means[which, :p] + (roots[which] @ rng.normal(size=(count, p, 1)))[..., 0]

        return redrawn(space, draw, count, self.theta)

    def log_density(self, space: Space, theta: Array) -> Array:
        """Return the log density at ``g x p`` values, up to a constant."""
        p = space.dim
        covariances = self.covariances[:, :p, :p] + 1e-28 * np.eye(p)
        gaps = space.difference(theta, self.means[:, None, :p]).mT
        squares = (gaps * np.linalg.solve(covariances, gaps)).sum(1)
        logs = -(squares + np.linalg.slogdet(covariances)[1][:, None]) / 2
        valid = space.contains(theta) & space.allows(space.confine(theta))
        return np.where(valid, logsumexp(logs, axis=0, b=self.weights[:, None]), -np.inf)
