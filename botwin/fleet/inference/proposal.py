"""Where the chains offer to move each unit, given its population."""

import numpy as np
from scipy.special import gammaln

from botwin.fleet.inference import settings
from botwin.fleet.inference.laplace import Conditionals, Tangents, times, within_bounds
from botwin.fleet.inference.population import Population
from botwin.problem.ranges import Array

_SHARES = np.array([0.8, 0.15, 0.05])  # of the mode if it belongs, if not, and the population
_LEAPS = 0.3  # the share of a walk's steps that are as long as the population is wide


class Proposal:
    """For each of ``g x U`` units, a mixture of Student's t about its two modes.

    The population itself has a small share. That is a defensive mixture (Hesterberg, 1995), from
    which no unit is so far that it could not be offered a way back.

    Args:
        tangents: Those at each unit's mode if it belongs, and if it does not.
        population: That of each chain.
    """

    def __init__(self, tangents: tuple[Tangents, Tangents], population: Population) -> None:
        self._population = population
        shape = len(population), len(tangents[0].theta)
        self._parts = [
            Conditionals.of(each, population, np.full(shape, belongs))
            for each, belongs in zip(tangents, (True, False), strict=True)
        ]
        self._centres = [within_bounds(population.space, each.centre) for each in self._parts]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return ``g x U x p`` values."""
        population = self._population
        freedom = settings.PROPOSAL_FREEDOM
        shape = (*self._centres[0].shape[:2], 1)
        which = _SHARES.cumsum().searchsorted(rng.random(shape))
        lengths = np.sqrt(freedom / rng.chisquare(freedom, shape))
        near = np.where(which == 0, *self._centres) + lengths * self._steps(which == 0, rng)

        normal = rng.standard_normal((*shape[:2], len(population.own)))
        any_unit = population.mean[:, None] + population.embedded(normal @ population.root.mT)
        return np.where(which >= 2, any_unit, near)

    def log_density(self, theta: Array) -> Array:
        """Return the ``g x U`` log densities of `draw`."""
        own = self._population.own
        freedom = settings.PROPOSAL_FREEDOM
        power = (freedom + len(own)) / 2
        constant = gammaln(power) - gammaln(freedom / 2) - len(own) / 2 * np.log(freedom * np.pi)
        logs = []
        for part, centre in zip(self._parts, self._centres, strict=True):
            squares = (times(part.whitener, (theta - centre)[..., own]) ** 2).sum(-1)
            height = constant + np.log(np.einsum("...ii->...i", part.whitener)).sum(-1)
            logs.append(height - power * np.log1p(squares / freedom))
        logs.append(self._population.log_normal(theta))
        return np.asarray(np.logaddexp.reduce(logs + np.log(_SHARES)[:, None, None]))

    def walk(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return a symmetric step from each of ``g x U x p`` values, of a length that varies.

        Some are of one parameter, and as long as the population is wide. Beyond a bound the
        likelihood is flat, and steps as short as the readings are sharp would never explore that.
        """
        population = self._population
        shape = (*theta.shape[:2], 1)
        k = len(population.own)
        lengths = 10 ** rng.uniform(-0.7, 0.5, shape) / np.sqrt(k)
        steps = lengths * self._steps(rng.random(shape) < _SHARES[0], rng)

        spreads = np.einsum("gii->gi", population.precision)[:, None] ** -0.5
        leaps = np.eye(k)[rng.integers(k, size=shape[:2])] * spreads * rng.standard_normal(shape)
        return theta + np.where(rng.random(shape) < _LEAPS, population.embedded(leaps), steps)

    def _steps(self, first: Array, rng: np.random.Generator) -> Array:
        """Return normal steps: as wide as the ``first`` mode where a mask says, or the second."""
        root = np.where(first[..., None], *(each.root for each in self._parts))
        return self._population.embedded(times(root, rng.standard_normal(root.shape[:-1])))
