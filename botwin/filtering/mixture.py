"""A weighted sum of Gaussian hypotheses about the state, and its reduction.

Reference: Runnalls, "Kullback-Leibler approach to Gaussian mixture reduction" (2007).
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from botwin.filtering import settings
from botwin.filtering.model import diagonals
from botwin.problem.ranges import Array

_RIDGE = 0.01  # of the mixture's own variances, so that an exact zero is not infinitely distinct


@dataclass(frozen=True)
class Mixture:
    """``h`` hypotheses. In a belief, the first is that nothing has moved.

    Besides its Gaussian, each carries expectations about its past, which merging averages.

    Attributes:
        log_weights: ``h``.
        means: ``h x d``.
        covariances: ``h x d x d``.
        onsets: The ``h x L`` probabilities that the latest change came so many batches ago.
        shocks: The ``h x L x 2p`` expected squares of the shocks to the values and the slopes then.
        paths: The ``h x L x p`` values that its ancestors had then.
        biased: The ``h`` probabilities that a sensor has a bias.
    """

    log_weights: Array
    means: Array
    covariances: Array
    onsets: Array
    shocks: Array
    paths: Array
    biased: Array

    def __len__(self) -> int:
        return len(self.log_weights)

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        """Return the hypotheses of several mixtures as one."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(each, name) for each in parts]) for name in names))

    @cached_property
    def weights(self) -> Array:
        """The ``h`` probabilities."""
        weights = np.exp(self.log_weights - self.log_weights.max())
        return weights / weights.sum()

    @property
    def mean(self) -> Array:
        """The ``d`` means of the whole."""
        return self.weights @ self.means

    @property
    def variances(self) -> Array:
        """The ``h x d`` diagonals of the covariances."""
        return diagonals(self.covariances)

    def normalised(self) -> Self:
        """Return it with weights that add up to 1."""
        return replace(self, log_weights=self.log_weights - np.logaddexp.reduce(self.log_weights))

    def weighted(self, factors: Array | float) -> Self:
        """Return it with its weights multiplied."""
        return replace(self, log_weights=self.log_weights + np.log(np.maximum(factors, 1e-300)))

    def collapsed(self) -> Self:
        """Return the one hypothesis that has its total weight, mean and covariance."""
        return self.merged(np.zeros(len(self), dtype=int))

    def merged(self, groups: Array) -> Self:
        """Match the moments of each group of hypotheses. ``groups`` numbers them from 0."""
        logs = np.where(groups == np.arange(groups.max() + 1)[:, None], self.log_weights, -np.inf)
        totals = np.logaddexp.reduce(logs, axis=1)
        shares = np.exp(logs - totals[:, None])
        means = shares @ self.means
        gaps = self.means - means[groups]
        covariances = self.covariances + gaps[:, :, None] * gaps[:, None, :]
        rest = covariances, self.onsets, self.shocks, self.paths, self.biased
        averages = [(shares @ e.reshape(len(e), -1)).reshape(-1, *e.shape[1:]) for e in rest]
        return type(self)(totals, means, *averages)

    def reduced(self, distinguishing: Array) -> Self:
        """Merge the hypotheses after the first, cheapest pair first, until few enough are left.

        A pair's cost is Runnalls' bound on the Kullback-Leibler divergence that merging adds. The
        weights in it are flattened, so that a young hypothesis has time to gather its evidence.

        Args:
            distinguishing: The indices of the parts of the state by which that is measured.
        """
        rest = self[1:]
        rest = rest[rest.log_weights > rest.log_weights.max() - settings.NEGLIGIBLE]
        weights, (means, variances) = rest.weights, rest._whitened(distinguishing)
        # Later readings could not tell a change from none, once the two were one Gaussian.
        changed = rest.onsets.sum(1, keepdims=True).clip(0, 1)
        means = np.hstack([means, changed])
        variances = np.hstack([variances, changed * (1 - changed) + _RIDGE])

        groups = np.arange(len(rest))
        while (surplus := len(weights) + 1 - settings.HYPOTHESES) > 0:
            pairs = min(surplus, len(weights) // 3)  # the rest wait for costs that are up to date
            joined = _cheapest_pairs(weights**settings.FLATTENING, means, variances, pairs)
            groups = joined[groups]
            members = (joined == np.arange(joined.max() + 1)[:, None]) * weights
            weights = members.sum(1)
            centres = members @ means / weights[:, None]
            variances = members @ (variances + (means - centres[joined]) ** 2) / weights[:, None]
            means = centres
        return self.joined(self[:1], rest.merged(groups)).normalised()

    def _whitened(self, indices: Array) -> tuple[Array, Array]:
        """Return the means and variances of some parts, where their usual covariance is white.

        There each hypothesis's covariance is nearly diagonal, so a determinant is a product.
        """
        means = self.means[:, indices]
        means = means - self.weights @ means
        overall = self.weights @ (self.variances[:, indices] + means**2)
        covariances = self.covariances[:, indices[:, None], indices]
        covariances = covariances + np.diag(_RIDGE * overall + 1e-100)
        whitener = np.linalg.inv(np.linalg.cholesky(np.tensordot(self.weights, covariances, 1)))
        return means @ whitener.T, diagonals(whitener @ covariances @ whitener.T)


def _cheapest_pairs(weights: Array, means: Array, variances: Array, count: int) -> Array:
    """Return the groups that merge ``count`` separate pairs of ``h`` diagonal Gaussians."""
    first, second = np.triu_indices(len(weights), 1)
    total = weights[first] + weights[second]
    share = (weights[first] / total)[:, None]
    pooled = share * variances[first] + (1 - share) * variances[second]
    pooled += share * (1 - share) * (means[first] - means[second]) ** 2
    own = weights * np.log(variances).sum(1)
    costs = total * np.log(pooled).sum(1) - own[first] - own[second]

    groups, taken = np.arange(len(weights)), set[int]()
    order = costs.argsort(kind="stable")
    for i, j in zip(first[order].tolist(), second[order].tolist(), strict=True):
        if i not in taken and j not in taken:
            groups[j] = i
            taken |= {i, j}
            if len(taken) == 2 * count:
                break
    return np.unique(groups, return_inverse=True)[1]
