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
from botwin.fleet.inference.chains import Draws, Proposal, State
from botwin.fleet.inference.noise_form import transplanted
from botwin.fleet.inference.population import accepted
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
        self._fleet = fleet

    def sweep(self, *, adapting: bool = False) -> None:
        """Move the unit, its own level of noise, and then the fleet's draw."""
        chains = self.chains
        chains.move_units()
        chains.move_noises(shared=False)

        now, rng = chains.state, chains.rng
        other = self._fleet[rng.integers(len(self._fleet), size=self.CHAINS)]
        proposal = Proposal(chains.forward, chains.tuning.tangents, other.population)
        pairs = zip(other.noises, now.draws.noises, strict=True)
        noises = tuple(replace(new, factors=old.factors) for new, old in pairs)
        new = State.of(chains.forward, Draws(proposal.draw(rng), other.population, noises))
        back = Proposal(chains.forward, chains.tuning.tangents, now.draws.population)
        with np.errstate(invalid="ignore"):
            gain = _log_weight(new, proposal) - _log_weight(now, back)
        chains.state = new.where(accepted(gain, rng), now)

    def _first_draws(self, forward: Forward) -> Draws:
        fleet, (mean,) = self._fleet, forward.mean(self._start[None, None])
        noises = [transplanted(e, forward, j, mean[:, j]) for j, e in enumerate(fleet.noises)]
        self._fleet = Draws(fleet.population.mean[:, None], fleet.population, tuple(noises))
        return self._fleet[np.arange(self.CHAINS) * (len(fleet) // self.CHAINS)]

    def _follow_noise(self) -> None:
        """Leave the noise as the fleet has it."""

    def _start_afresh(self, *, choosing_noise: bool) -> None:
        """Leave the population as the fleet has it."""


def _log_weight(state: State, proposal: Proposal) -> Array:
    """Return each chain's log density over that of its proposal, given the fleet's draw."""
    of_factors = sum(each.log_prior_of_factors() for each in state.draws.noises)
    return (state.log_units() + of_factors - proposal.log_density(state.draws.theta))[:, 0]
