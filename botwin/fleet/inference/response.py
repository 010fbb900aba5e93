"""How errors in the emulator would move a fleet's posterior, and how the draws allow for them.

Both are taken from the Laplace approximations, under one draw of the population.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from botwin.fleet.inference.chains import Chains, Draws
from botwin.fleet.inference.laplace import Collapsed, Conditionals, Tangents, times
from botwin.fleet.inference.readings import Forward
from botwin.problem.ranges import Array
from botwin.sampling.points import matrix_root

_FAINT = 1e-3  # of the prior's precision: information that is lost in the emulator's error


@dataclass(frozen=True, eq=False)
class Response:
    """The linear response of a fleet's posterior to its predictions.

    Attributes:
        forward: The emulator, and the readings.
        draws: Where the chains are.
        tangents: Each unit's, ``1 x U``.
        belongs: The ``1 x U`` mask of the units that belong.
    """

    forward: Forward
    draws: Draws
    tangents: Tangents
    belongs: Array

    @classmethod
    def of(cls, chains: Chains) -> Self:
        """Return that of some chains as they now are."""
        draws = chains.state.draws
        if_so, if_not = chains.tuning.tangents
        belongs = draws.population.belonging(draws.theta).mean(0, keepdims=True) > 0.5
        return cls(chains.forward, draws, if_so.where(belongs, if_not), belongs)

    @cached_property
    def influence(self) -> Array:
        """``N x m x p``: how an error of 1 in each row's output would move the population's mean.

        The moves are along the axes of its posterior, and in its standard deviations.
        """
        owners = self.forward.readings.owners
        slopes = self.forward.linearise(self.tangents.theta[0])[1]
        noises = enumerate(self.draws.noises)
        weighted = np.stack([each.typical().solve(slopes[..., j]).T for j, each in noises], axis=1)
        following = self._collapsed.following[0] * self.belongs[0, :, None, None]
        return weighted @ following[owners] @ self._root_of_mean

    @cached_property
    def displacements(self) -> Array:
        """``p x U x p``: how each unit follows a step of 1 along each of those axes."""
        return times(self._collapsed.following, self._root_of_mean[:, None])

    def disagreements(self) -> Array:
        """Return the ``U x p`` scores by which each unit alone would move the mean.

        Each is over its standard deviation, so that for a parameter which is truly shared they are
        standard normal: that is Rao's score test. It is NaN where a unit tells nothing.
        """
        following = self._collapsed.following[0]
        population = self.draws.population
        gradient = self.tangents.gradient_at(population.mean.mean(0)[None, None])[0]
        information = np.einsum("upq,uqp->up", self.tangents.information[0], following)
        tells = self.belongs.T & (information > _FAINT * population.space.prior_precision)
        return times(following.mT, gradient) / np.sqrt(np.where(tells, information, np.nan))

    def widened(
        self, draws: Draws, errors: Array, common: float, rng: np.random.Generator
    ) -> Draws:
        """Add normal errors to some draws, as independent of what the readings leave unknown.

        Args:
            draws: Those of the posterior on the emulator.
            errors: The size of each unit's, in its standard errors.
            common: That of the mean and the shared parameters, which the units follow.
            rng: The source of randomness.
        """
        population = draws.population
        space = self.forward.space
        moves = common * rng.standard_normal(population.mean.shape) @ self._root_of_mean
        moves *= space.contains(population.mean + moves)[:, None]
        root = Conditionals.of(self.tangents, self.draws.population[:1], self.belongs).root
        normal = rng.standard_normal((*draws.theta.shape[:2], len(population.own)))
        theta = draws.theta + times(self._collapsed.following, moves[:, None])
        theta += population.embedded(errors[:, None] * times(root, normal))

        valid = self.forward.allows(theta)
        if len(population.own) < space.dim:  # all the units keep one value of a shared parameter
            valid &= valid.all(1, keepdims=True)
        mean = population.mean + moves * valid.any(1, keepdims=True)
        theta = np.where(valid[..., None], theta, draws.theta)
        return replace(draws, theta=theta, population=replace(population, mean=mean))

    @cached_property
    def _collapsed(self) -> Collapsed:
        return Collapsed.of(self.tangents, self.draws.population[:1], self.belongs)

    @cached_property
    def _root_of_mean(self) -> Array:
        return np.linalg.pinv(matrix_root(self._collapsed.precision[0]), hermitian=True)
