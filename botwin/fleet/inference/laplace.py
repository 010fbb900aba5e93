"""Each unit's mode, and the Laplace approximation there, from which the chains propose.

All the units take their Gauss-Newton steps together, with the population and the noise held.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.fleet.inference.noise import FleetNoise
from botwin.fleet.inference.population import Population
from botwin.fleet.inference.readings import Forward
from botwin.problem.ranges import Array, Space

_SHARES = np.array([0.0, 1.0, 0.4, 0.1])  # of a step, that are tried
_LONGEST = 0.25  # of a step, in widths of the ranges
_AT_ONCE = 16  # starts that are compared in one call


@dataclass(frozen=True, eq=False)
class Tangents:
    """Quadratic models of ``... x U`` units' log likelihoods.

    Attributes:
        theta: The ``... x U x p`` parameters at which they were taken.
        gradient: ``... x U x p``.
        information: ``... x U x p x p``.
    """

    theta: Array
    gradient: Array
    information: Array

    def where(self, mask: Array, other: Self) -> Self:
        """Return ``g x U`` of them: its own where a mask is true, and elsewhere another's."""
        return type(self)(
            np.where(mask[..., None], self.theta, other.theta),
            np.where(mask[..., None], self.gradient, other.gradient),
            np.where(mask[..., None, None], self.information, other.information),
        )

    def gradient_at(self, theta: Array) -> Array:
        """Return the models' gradients at ``g x U x p`` parameters."""
        return self.gradient - times(self.information, theta - self.theta)


@dataclass(frozen=True, eq=False)
class Conditionals:
    """The normal approximations of ``g x U`` units' own parameters, given the population.

    Attributes:
        centre: Their ``g x U x p`` means, with the shared parameters in their places.
        root: The ``g x U x k x k`` square roots of their covariances.
        whitener: The inverses of those.
    """

    centre: Array
    root: Array
    whitener: Array

    @classmethod
    def of(cls, tangents: Tangents, population: Population, belongs: Array) -> Self:
        """Combine the tangents with the prior of units that belong, or do not: a ``g x U`` mask."""
        own = population.own
        prior = population.precisions(belongs)
        whitener = np.linalg.cholesky(_among(tangents.information, own) + prior).mT
        root = np.linalg.inv(whitener)

        start = np.repeat(population.mean[:, None], belongs.shape[1], axis=1)
        start[..., own] = tangents.theta[..., own]
        of_prior = times(prior, population.deviations(start)) * belongs[..., None]
        gradient = tangents.gradient_at(start)[..., own] - of_prior
        centre = start + population.embedded(times(root, times(root.mT, gradient)))
        return cls(centre, root, whitener)


@dataclass(frozen=True, eq=False)
class Collapsed:
    """The normal approximation of the population's mean, with the units integrated out.

    That mean has the shared parameters in it.

    Attributes:
        following: ``g x U x p x p``: how far each unit's mode moves, for a move of the mean.
        gradient: That of the mean's log density, ``g x p``.
        precision: ``g x p x p``.
    """

    following: Array
    gradient: Array
    precision: Array

    @classmethod
    def of(cls, tangents: Tangents, population: Population, belongs: Array) -> Self:
        """Take the arguments of `Conditionals.of`. Only the units that belong have a say."""
        own = population.own
        prior = population.space.prior_precision
        root = Conditionals.of(tangents, population, belongs).root
        following = np.tile(np.eye(len(prior)), (*belongs.shape, 1, 1))
        following[..., own, :] -= root @ (root.mT @ tangents.information[..., own, :])

        of_members = following * belongs[..., None, None]
        information = (tangents.information @ of_members).sum(1)
        gradient = times(of_members.mT, tangents.gradient_at(population.mean[:, None])).sum(1)
        precision = (information + information.mT) / 2 + np.diag(prior)
        gradient += prior * (population.space.prior_median - population.mean)
        return cls(following, gradient, precision)


class Search:
    """Finds the modes of all the units, under one draw of the population and the noise.

    Args:
        forward: The emulator, and the readings.
        population: That draw.
        noises: That of each output.
        belonging: Whether the units are taken to belong, or else to be anywhere in the ranges.
    """

    def __init__(
        self,
        forward: Forward,
        population: Population,
        noises: Sequence[FleetNoise],
        *,
        belonging: bool,
    ) -> None:
        self._forward = forward
        self._population = population
        self._noises = noises
        self._belongs = np.full((1, len(forward.readings)), belonging)

    def best_of(self, starts: Array) -> Array:
        """Return each unit's likeliest among ``g x U x p`` values, with the shared ones held."""
        population = self._population
        starts = population.mean + population.embedded(population.deviations(starts))
        starts = within_bounds(population.space, starts)
        parts = np.array_split(starts, -(-len(starts) // _AT_ONCE))
        logs = np.vstack([self._log_density(each) for each in parts])
        return starts[logs.argmax(0), np.arange(starts.shape[1])]

    def step(self, theta: Array) -> Array:
        """Take a Gauss-Newton step from ``U x p`` values, and shorten it if that does better."""
        space = self._forward.space
        [centre] = Conditionals.of(self.tangents(theta), self._population, self._belongs).centre
        steps = centre - theta
        steps /= np.maximum(abs(steps / space.widths).max(1, keepdims=True) / _LONGEST, 1)
        return self.best_of(theta + _SHARES[:, None, None] * steps)

    def tangents(self, theta: Array) -> Tangents:
        """Return those at ``U x p`` values.

        A parameter that is pressed against its bound has an exponential posterior there, and gets
        the curvature that is as narrow.
        """
        forward = self._forward
        mean, slopes = forward.linearise(theta)
        residuals = forward.readings.pooled.Y - mean
        parts = [e.quadratic(residuals[:, j], slopes[..., j]) for j, e in enumerate(self._noises)]
        gradient, information = (np.sum(each, axis=0) for each in zip(*parts, strict=True))

        pressed = ((theta <= 0) & (gradient < 0)) | ((theta >= 1) & (gradient > 0))
        pressed &= ~forward.space.periodic & np.isin(range(theta.shape[1]), self._population.own)
        identity = np.eye(theta.shape[1])
        information += (1e-12 * information + (pressed * gradient**2)[..., None]) * identity
        return Tangents(theta, gradient * ~pressed, information)

    def _log_density(self, theta: Array) -> Array:
        logs = log_likelihoods(self._forward, self._noises, theta, self._forward.residuals(theta))
        return logs + self._belongs * self._population.log_normal(theta)


def log_likelihoods(
    forward: Forward, noises: Sequence[FleetNoise], theta: Array, residuals: Array
) -> Array:
    """Return the ``g x U`` log likelihoods of parameters, from their ``g x N x m`` residuals."""
    logs = sum(noise.log_likelihoods(residuals[..., j]) for j, noise in enumerate(noises))
    return np.where(forward.allows(theta) & ~np.isnan(logs), logs, -np.inf)


def within_bounds(space: Space, theta: Array) -> Array:
    """Clip parameters to their ranges. A periodic one is left on the turn that it is on."""
    return np.where(space.periodic, theta, theta.clip(0, 1))


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply ``... x a x b`` matrices by ``... x b`` vectors."""
    return np.einsum("...ab,...b->...a", matrices, vectors)


def _among(matrices: Array, indices: Array) -> Array:
    return matrices[..., indices[:, None], indices]
