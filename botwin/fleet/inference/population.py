"""The distribution that a fleet's units are drawn from.

A unit belongs to a normal population, or with a small probability it is an exception that may be
anywhere in the ranges. That is Box and Tiao's contaminated normal, under which a unit that is far
from the rest has no influence on their mean or their spread. A shared parameter has no spread. A
draw of the normal that falls beyond a range stands for the bound, as in a tobit model, so a range
that cuts into the population does not narrow it. A constraint that cuts into it does.

The mean has the problem's own prior. The covariance has Huang and Wand's, which is half-t in each
standard deviation and uniform in each correlation, and is conjugate given one more scale for each
parameter.

References: Box and Tiao, "A Bayesian approach to some outlier problems" (1968). Huang and Wand,
"Simple marginally noninformative prior distributions for covariance matrices" (2013).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from botwin.fleet.inference import settings
from botwin.problem.ranges import RANGE_PRECISION, Array, Space


@dataclass(frozen=True, eq=False)
class Population:
    """``g`` draws of the population of ``p`` parameters, ``k`` of which differ between units.

    Attributes:
        space: The parameters' ranges and priors.
        own: The indices of those ``k``.
        mean: The ``g x p`` means, with the shared parameters in their places.
        covariance: ``g x k x k``.
        exceptions: The ``g`` shares of the units that do not belong.
    """

    space: Space
    own: Array
    mean: Array
    covariance: Array
    exceptions: Array

    @classmethod
    def vague(cls, space: Space, own: Array, mean: Array, count: int) -> Self:
        """Return ``count`` copies of one about ``p`` values, which is as wide as the prior."""
        covariance = np.diag(1 / space.prior_precision[own])
        return cls(
            space,
            own,
            np.tile(mean, (count, 1)),
            np.tile(covariance, (count, 1, 1)),
            np.full(count, settings.EXCEPTIONS[0] / sum(settings.EXCEPTIONS)),
        )

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, which: Array | slice) -> Self:
        return replace(
            self,
            mean=self.mean[which],
            covariance=self.covariance[which],
            exceptions=self.exceptions[which],
        )

    def joined(self, *others: Self) -> Self:
        """Return its draws, followed by those of some others."""
        every = self, *others
        return replace(
            self,
            mean=np.concatenate([each.mean for each in every]),
            covariance=np.concatenate([each.covariance for each in every]),
            exceptions=np.concatenate([each.exceptions for each in every]),
        )

    def where(self, mask: Array, other: Self) -> Self:
        """Return its own draws where a mask of ``g`` is true, and elsewhere another's."""
        return other.joined(self)[np.arange(len(self)) + len(self) * mask]

    @cached_property
    def root(self) -> Array:
        """The ``g x k x k`` Cholesky factors of the covariances."""
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def precision(self) -> Array:
        """The inverses of the covariances."""
        return np.linalg.inv(self.covariance)

    def deviations(self, theta: Array) -> Array:
        """Return the ``g x U x k`` differences of ``g x U x p`` parameters from the mean."""
        return (theta - self.mean[:, None])[..., self.own]

    def precisions(self, belongs: Array) -> Array:
        """Return the ``g x U x k x k`` prior precisions of units that belong, or do not."""
        anywhere = RANGE_PRECISION * np.eye(len(self.own))
        return np.where(belongs[..., None, None], self.precision[:, None], anywhere)

    def log_normal(self, theta: Array) -> Array:
        """Return the ``g x U`` log densities of ``g x U x p`` parameters, if they belong."""
        gaps = self.deviations(theta)
        squares = ((gaps @ self.precision) * gaps).sum(-1)
        volume = np.log(np.einsum("gii->gi", self.root) * np.sqrt(2 * np.pi)).sum(1)
        return -squares / 2 - volume[:, None]

    def log_density(self, theta: Array) -> Array:
        """Return their log densities, whether they belong or not."""
        return np.asarray(np.logaddexp(*self._log_parts(theta)))

    def belonging(self, theta: Array) -> Array:
        """Return the ``g x U`` probabilities that they belong."""
        if_so, if_not = self._log_parts(theta)
        return np.asarray(expit(if_so - if_not))

    def within_ranges(self, theta: Array) -> Array:
        """Return the ``g x U`` mask of the values that a unit could have if it did not belong."""
        middle = np.where(self.space.periodic, self.mean[:, None], 0.5)  # of one turn
        return np.asarray((abs(theta - middle) <= 0.5).all(-1))

    def log_prior_of_mean(self) -> Array:
        """Return the ``g`` log prior densities of the means, up to a constant."""
        return np.where(self.space.contains(self.mean), self.space.log_prior(self.mean), -np.inf)

    def log_prior_of_root(self) -> Array:
        """Return those of the Cholesky factors: the covariance's, with the Jacobian."""
        k = len(self.own)
        freedom = settings.SPREAD_FREEDOM
        diagonal = np.log(np.einsum("gii->gi", self.root))
        of_covariance = -(freedom + 2 * k) * diagonal.sum(1)
        of_covariance -= (freedom + k) / 2 * np.log(self._rates()).sum(1)
        return of_covariance + diagonal @ np.arange(k, 0, -1)

    def given(self, theta: Array, belongs: Array, rng: np.random.Generator) -> Self:
        """Draw the covariance, the mean and the share in turn, from their full conditionals.

        Args:
            theta: The units' ``g x U x p`` parameters.
            belongs: The ``g x U`` mask of those that belong.
            rng: The source of randomness.
        """
        members = belongs.sum(1)
        exceptions = drawn_share(belongs.shape[1] - members, belongs.shape[1], rng)
        covariance = self._drawn_covariance(
            self.deviations(theta) * belongs[..., None], members, rng
        )
        now = replace(self, covariance=covariance, exceptions=exceptions)

        # The conditional under a flat prior is proposed, and the real prior accepts it or not.
        size = members.clip(1)[:, None]
        shift = (now.deviations(theta) * belongs[..., None]).sum(1) / size
        shift += (now.root @ rng.standard_normal((*shift.shape, 1)))[..., 0] / np.sqrt(size)
        moved = replace(now, mean=now.mean + self.embedded(shift))
        gain = moved.log_prior_of_mean() - now.log_prior_of_mean()
        gain[(~belongs & now.within_ranges(theta) & ~moved.within_ranges(theta)).any(1)] = -np.inf
        return moved.where(accepted(gain, rng) & (members > 0), now)

    def embedded(self, steps: Array) -> Array:
        """Map ``... x k`` steps to ``... x p``, which leave the shared parameters as they are."""
        return steps @ np.eye(self.space.dim)[self.own]

    def typical_covariance(self) -> Array:
        """Return the ``k x k`` mean of the covariances, without their long tail's last tenth."""
        sizes = np.einsum("gii->gi", self.covariance) @ self.space.prior_precision[self.own]
        return np.asarray(self.covariance[sizes <= np.quantile(sizes, 0.9)].mean(0))

    def _log_parts(self, theta: Array) -> tuple[Array, Array]:
        """Return the joint log densities of some parameters and belonging, or not belonging."""
        share = self.exceptions[:, None]
        if_not = np.where(self.within_ranges(theta), np.log(share), -np.inf)
        return np.log1p(-share) + self.log_normal(theta), if_not

    def _rates(self) -> Array:
        """Return the ``g x k`` rates of the gamma distributions of the prior's further scales."""
        diagonal = np.einsum("gii->gi", self.precision)
        return settings.SPREAD_FREEDOM * diagonal + self.space.prior_precision[self.own]

    def _drawn_covariance(self, gaps: Array, members: Array, rng: np.random.Generator) -> Array:
        """Draw from the inverse Wishart distribution, by Bartlett's decomposition."""
        k = len(self.own)
        freedom = settings.SPREAD_FREEDOM
        scales = rng.gamma((freedom + k) / 2, 1 / self._rates())
        scatter = gaps.mT @ gaps + 2 * freedom * scales[..., None] * np.eye(k)
        degrees = (freedom + k - 1 + members)[:, None] - np.arange(k)
        bartlett = np.tril(rng.standard_normal(scatter.shape), -1)
        bartlett += np.sqrt(rng.chisquare(degrees))[..., None] * np.eye(k)
        return covariance_of(np.linalg.cholesky(scatter) @ np.linalg.inv(bartlett).mT)


def covariance_of(root: Array) -> Array:
    """Return ``... x k x k`` factors times their transposes, kept clear of singular in rounding."""
    covariance = root @ root.mT
    return covariance + (1e-10 * covariance + 1e-20) * np.eye(root.shape[-1])


def drawn_share(exceptions: Array, units: int, rng: np.random.Generator) -> Array:
    """Draw the share of exceptions, given how many of so many units are such in each chain."""
    some, others = settings.EXCEPTIONS
    return rng.beta(some + exceptions, others + units - exceptions).clip(1e-9, 1 - 1e-9)


def accepted(gain: Array, rng: np.random.Generator) -> Array:
    """Apply the Metropolis-Hastings rule to some log ratios. NaN is rejected."""
    return gain > -rng.standard_exponential(gain.shape)
