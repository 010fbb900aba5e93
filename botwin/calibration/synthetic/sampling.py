"""Draws of the parameters under a synthetic likelihood, or under a power of it."""

from dataclasses import dataclass

import numpy as np

from botwin.calibration.synthetic.likelihood import SyntheticLikelihood
from botwin.calibration.synthetic.region import Region
from botwin.problem.ranges import Array
from botwin.sampling.mixture import Mixture
from botwin.sampling.smc import Sampler
from botwin.surrogate.domain import Domain

_SHARES = 0.6, 0.38  # of the first guess: where the last draws were, and the whole support


@dataclass(frozen=True)
class SyntheticDensity:
    """The prior times a synthetic likelihood, where the simulator runs.

    Attributes:
        likelihood: The likelihood.
        domain: The valid parameters.
        heat: The reciprocal of the likelihood's power.
    """

    likelihood: SyntheticLikelihood
    domain: Domain
    heat: float = 1.0

    def __call__(self, theta: Array) -> Array:
        """Return the log density at ``g x p`` parameters, up to a constant."""
        space = self.likelihood.region.space
        theta = space.confine(theta)
        logs = self.likelihood(theta) / self.heat + space.log_prior(theta)
        return np.where(self.domain.allows(theta), logs, -np.inf)

    @property
    def turn(self) -> Array:
        """What is added to the sampler's points. It cuts a periodic range opposite the draws."""
        space = self.likelihood.region.space
        return np.where(space.periodic, Region.around(space, self.likelihood.draws).centre - 0.5, 0)

    def sampler(self, rng: np.random.Generator) -> Sampler:
        """Return a sampler whose population has been annealed to it."""
        support, turn = self.likelihood.support, self.turn
        regions = Region.around(support.space, self.likelihood.draws), support
        guess = Mixture.of(
            np.array([support.space.confine(each.centre - turn) for each in regions]),
            np.array([each.root @ each.root for each in regions]),
            np.array(_SHARES),
        )
        return Sampler(lambda points: self(points + turn), guess, rng)

    def draws(self, rng: np.random.Generator) -> Array:
        """Return that population's ``g x p`` parameters, in random order."""
        points = rng.permutation(self.sampler(rng).population)
        return self.likelihood.region.space.confine(points + self.turn)
