"""The posterior of one more unit, given a fleet's draws and its own readings.

The fleet's draws are the prior, and the proposal: a chain offers to exchange its population and its
noise for another of them, with the unit drawn afresh under that. The prior then cancels, and the
new readings alone accept it or not (Lunn and others, "Fully Bayesian hierarchical modelling in two
stages", 2013). So the fleet's own readings are never looked at again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.fleet.inference import settings
from botwin.fleet.inference.chains import Draws
from botwin.fleet.inference.noise_form import Features, transplanted
from botwin.fleet.inference.population import accepted
from botwin.fleet.inference.proposal import Proposal
from botwin.fleet.inference.readings import Forward, Readings
from botwin.fleet.inference.sampler import FleetSampler
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate


class NewcomerSampler(FleetSampler):
    """Samples one unit that was not of a fleet.

    Args:
        readings: Its own.
        surrogates: Its own, alone.
        fleet: The fleet's draws.
        seed: Fixes its own.
    """

    CHAINS, SWEEPS = settings.NEWCOMER

    def __init__(
        self, readings: Readings, surrogates: Sequence[Surrogate], fleet: Draws, seed: int
    ) -> None:
        population = fleet.population
        start = np.median(population.mean, axis=0)
        super().__init__(readings, surrogates, population.own, np.empty(0), start, seed)
        self._given = self._fleet = fleet  # the latter with its noise over this unit's rows

    def sweep(self, *, adapting: bool = False) -> None:
        """Move the unit, its own level of noise, and then the fleet's draw."""
        chains = self.chains
        chains.move_units()
        chains.move_levels()

        now = chains.state
        rng = chains.rng
        tangents = chains.tuning.tangents
        other = self._fleet[rng.integers(len(self._fleet), size=self.CHAINS)]
        forth, back = (Proposal(tangents, each.population) for each in (other, now.draws))
        new = chains.proposed(other, forth)
        with np.errstate(invalid="ignore"):
            gain = new.log_weights(forth) - now.log_weights(back)
        chains.state = new.where(accepted(gain[:, 0], rng), now)

    def _first_draws(self, forward: Forward) -> Draws:
        self._transplant(forward, self._start[None, None])
        return self._fleet[np.arange(self.CHAINS) * (len(self._fleet) // self.CHAINS)]

    def _follow_noise(self) -> None:
        """Leave the noise as the fleet has it."""

    def _start_afresh(self, features: Features) -> None:
        """Leave the population as the fleet has it. Noise that grows follows this unit's fit."""
        median = np.median(self.draws.theta, axis=0, keepdims=True)
        self._transplant(self.chains.forward, self.space.confine(median))
        pairs = zip(self.draws.noises, self._fleet.noises, strict=True)
        self.chains.take_noises([replace(old, sharing=new.sharing) for old, new in pairs])

    def _rescue_stragglers(self) -> None:
        """Leave each chain its own draw of the fleet."""

    def _transplant(self, forward: Forward, theta: Array) -> None:
        """Put the fleet's noise on this unit's rows, as ``1 x 1 x p`` parameters predict them."""
        fleet = self._given
        [mean] = forward.mean(theta)
        noises = [transplanted(e, forward, j, mean[:, j]) for j, e in enumerate(fleet.noises)]
        self._fleet = Draws(fleet.population.mean[:, None], fleet.population, tuple(noises))
