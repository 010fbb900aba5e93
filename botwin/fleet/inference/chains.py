"""Markov chains over a whole fleet: Metropolis within Gibbs, with interweaving.

A sweep moves, in every chain at once:

1. Each unit with its own level of noise, by a draw from its Laplace approximation and by a step of
   a random walk.
2. The population given the units, and the noise given the residuals.
3. The mean and the shared parameters, with every unit carried along to where it would then be. Held
   still, the units would pin a shared parameter that each of them can make up for.
4. The covariance's Cholesky factor, with the units held in standard deviations from the mean. That
   is the non-centred form, which mixes just where the centred one does not: when a unit's readings
   tell less than the population does.

The Laplace approximations only propose. Every move is accepted or not on the emulator itself, so
the draws are exact for it, however nonlinear it is.

References: Wakefield and others, "Bayesian analysis of linear and non-linear population models by
using the Gibbs sampler" (1994). Yu and Meng, "To center or not to center" (2011). Cotter and
others, "MCMC methods for functions" (2013), for the Crank-Nicolson proposal of moves 3 and 4.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from botwin.fleet.inference import settings
from botwin.fleet.inference.laplace import (
    Collapsed,
    Tangents,
    log_likelihoods,
    times,
    within_bounds,
)
from botwin.fleet.inference.noise import FleetNoise
from botwin.fleet.inference.population import Population, accepted, covariance_of
from botwin.fleet.inference.proposal import Proposal
from botwin.fleet.inference.readings import Forward
from botwin.problem.ranges import Array


@dataclass(frozen=True, eq=False)
class Draws:
    """``g`` joint draws of all that is unknown of a fleet.

    Attributes:
        theta: The units' ``g x U x p`` parameters. One beyond its range stands for the bound.
        population: What those are drawn from.
        noises: Each output's.
    """

    theta: Array
    population: Population
    noises: tuple[FleetNoise, ...]

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, which: Array | slice) -> Self:
        noises = tuple(each[which] for each in self.noises)
        return type(self)(self.theta[which], self.population[which], noises)

    def scales(self) -> Array:
        """Return the ``N x m`` scales of the noise at every row, under the median of its draws."""
        return np.column_stack([each.typical().scales()[0] for each in self.noises])

    def joined(self, *others: Self) -> Self:
        """Return its draws, followed by those of some others."""
        noises = zip(self.noises, *(each.noises for each in others), strict=True)
        return type(self)(
            np.concatenate([self.theta, *(each.theta for each in others)]),
            self.population.joined(*(each.population for each in others)),
            tuple(first.joined(*rest) for first, *rest in noises),
        )


@dataclass(frozen=True, eq=False)
class State:
    """Where ``g`` chains are.

    Attributes:
        draws: Their values.
        residuals: The ``g x N x m`` readings less their predictions.
        logs: The units' ``g x U`` log likelihoods.
    """

    draws: Draws
    residuals: Array
    logs: Array

    @classmethod
    def of(cls, forward: Forward, draws: Draws, residuals: Array | None = None) -> Self:
        """Evaluate some draws on the emulator, unless their residuals are known."""
        theta = within_bounds(forward.space, draws.theta)
        if residuals is None:
            residuals = forward.residuals(theta)
        return cls(draws, residuals, log_likelihoods(forward, draws.noises, theta, residuals))

    def where(self, mask: Array, other: Self) -> Self:
        """Return its own chains where a mask of ``g`` is true, and elsewhere another's."""
        return type(self)(
            other.draws.joined(self.draws)[np.arange(len(mask)) + len(mask) * mask],
            np.where(mask[:, None, None], self.residuals, other.residuals),
            np.where(mask[:, None], self.logs, other.logs),
        )

    def log_units(self) -> Array:
        """Return each unit's ``g x U`` log densities, given the population and the noise."""
        return self.logs + self.draws.population.log_density(self.draws.theta)

    def log_weights(self, proposal: Proposal) -> Array:
        """Return those, with the levels' prior, over the density of `Chains.proposed`."""
        noises = enumerate(self.draws.noises)
        of_levels = sum(each.log_weight_of_factors(self.residuals[..., j]) for j, each in noises)
        return self.log_units() + of_levels - proposal.log_density(self.draws.theta)


@dataclass
class Tuning:
    """What the warm-up learns of the moves. It is held while draws are kept.

    Attributes:
        tangents: Those at each unit's mode if it belongs, and if it does not.
        noise_roots: For each output, a square root of the covariance of its unknowns' steps.
        mean_step: The Crank-Nicolson step of the mean, from 0 to 1.
        root_step: That of the Cholesky factor.
    """

    tangents: tuple[Tangents, Tangents]
    noise_roots: list[Array]
    mean_step: float = 1.0
    root_step: float = 1.0


class Chains:
    """The moves.

    Args:
        forward: The emulator, and the readings.
        draws: Where the chains start.
        tuning: Of the moves.
        rng: The source of randomness.
    """

    def __init__(
        self, forward: Forward, draws: Draws, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        self.forward = forward
        self.tuning = tuning
        self.rng = rng
        self.state = State.of(forward, draws)

    def sweep(self, *, adapting: bool = False) -> None:
        """Make every move once. Only a warm-up may be ``adapting`` the steps."""
        self.move_units()
        self.move_levels()
        self.move_noises()
        theta = self.state.draws.theta
        population = self.state.draws.population
        belongs = self.rng.random(theta.shape[:2]) < population.belonging(theta)
        self.draw_population(belongs)
        tuning = self.tuning
        of_mean = self._move_mean(belongs)
        of_root = self._move_root(belongs)
        if adapting:
            tuning.mean_step = _adapted(tuning.mean_step, of_mean)
            tuning.root_step = _adapted(tuning.root_step, of_root)

    def move_units(self) -> None:
        """Move each unit and its own level of noise, given the population and the fleet's noise.

        The level is drawn with the parameters, or a unit whose misfit had passed for noise would
        never find its fit.
        """
        now = self.state
        proposal = Proposal(self.tuning.tangents, now.draws.population)
        new = self.proposed(now.draws, proposal)
        self._offer(new, new.log_weights(proposal), now.log_weights(proposal))

        now = self.state
        new = State.of(
            self.forward, replace(now.draws, theta=proposal.walk(now.draws.theta, self.rng))
        )
        self._offer(new, new.log_units(), now.log_units())

    def proposed(self, given: Draws, proposal: Proposal) -> State:
        """Draw every unit afresh, and then its level of noise, under some draws of all else."""
        theta = proposal.draw(self.rng)
        residuals = self.forward.residuals(within_bounds(self.forward.space, theta))
        noises = tuple(
            each.with_proposed_factors(residuals[..., j], self.rng)
            for j, each in enumerate(given.noises)
        )
        return State.of(self.forward, Draws(theta, given.population, noises), residuals)

    def move_levels(self) -> None:
        """Move each unit's own level of noise by itself, one output at a time."""
        for j in range(len(self.state.draws.noises)):
            now = self.state
            residuals = now.residuals[..., j]
            old = now.draws.noises[j]
            proposed = old.with_proposed_factors(residuals, self.rng)
            noises = (*now.draws.noises[:j], proposed, *now.draws.noises[j + 1 :])
            new = State.of(self.forward, replace(now.draws, noises=noises), now.residuals)

            gained = new.logs + proposed.log_weight_of_factors(residuals)
            lost = now.logs + old.log_weight_of_factors(residuals)
            self._offer(new, gained, lost)

    def move_noises(self) -> None:
        """Move what the units' noises have in common."""
        state = self.state
        noises = []
        for j, noise in enumerate(state.draws.noises):
            root = self.tuning.noise_roots[j]
            moved = noise.with_new_unknowns(state.residuals[..., j], root, self.rng)
            noises.append(moved.with_new_share(self.rng))
        self.take_noises(noises)

    def take_noises(self, noises: list[FleetNoise]) -> None:
        """Go on under other noises."""
        draws = replace(self.state.draws, noises=tuple(noises))
        self.state = State.of(self.forward, draws, self.state.residuals)

    def draw_population(self, belongs: Array) -> None:
        """Draw the population, given the units and the ``g x U`` mask of those that belong."""
        draws = self.state.draws
        population = draws.population.given(draws.theta, belongs, self.rng)
        self.state = replace(self.state, draws=replace(draws, population=population))

    def _offer(self, new: State, gained: Array, lost: Array) -> None:
        """Accept a state unit by unit, by the ``g x U`` log weights of that and of the present one.

        A unit that is not valid now takes any that is.
        """
        now = self.state
        with np.errstate(invalid="ignore"):
            taken = accepted(gained - lost, self.rng)
        noises = tuple(
            replace(old, factors=np.where(taken, fresh.factors, old.factors))
            for fresh, old in zip(new.draws.noises, now.draws.noises, strict=True)
        )
        theta = np.where(taken[..., None], new.draws.theta, now.draws.theta)
        of_rows = taken[:, self.forward.readings.owners, None]
        self.state = State(
            Draws(theta, now.draws.population, noises),
            np.where(of_rows, new.residuals, now.residuals),
            np.where(taken, new.logs, now.logs),
        )

    def _move_mean(self, belongs: Array) -> float:
        """Move the mean and the shared parameters, and return the share of chains that did."""
        draws = self.state.draws
        if_so, if_not = self.tuning.tangents
        population = draws.population
        tangents = if_so.where(belongs, if_not)
        own = population.own
        collapsed = Collapsed.of(tangents, population, belongs)
        size = self.tuning.mean_step
        step, correction = self._crank_nicolson(collapsed.gradient, collapsed.precision, size)

        of_shared = step - population.embedded(step[:, own])
        felt = np.where(belongs[..., None], step[:, None], of_shared[:, None])
        theta = draws.theta + times(collapsed.following, felt)
        moved = replace(population, mean=population.mean + step)
        theta = moved.mean[:, None] + moved.embedded(moved.deviations(theta))  # without rounding
        gain = moved.log_prior_of_mean() - population.log_prior_of_mean()
        gain += ((moved.log_normal(theta) - population.log_normal(draws.theta)) * belongs).sum(1)
        gain[~(belongs | moved.within_ranges(theta)).all(1)] = -np.inf
        return self._offer_all(replace(draws, theta=theta, population=moved), gain + correction)

    def _move_root(self, belongs: Array) -> float:
        """Move the Cholesky factor, in which the units are linear, and do as `_move_mean`."""
        draws = self.state.draws
        tangents = self.tuning.tangents[0]
        population = draws.population
        own = population.own
        rows, columns = np.tril_indices(len(population.own))
        scores = population.deviations(draws.theta) @ np.linalg.inv(population.root).mT
        scores = scores * belongs[..., None]

        regressors = scores[..., columns]
        parameters = own[rows]
        information = tangents.information[:, parameters[:, None], parameters]
        prior = population.space.prior_precision[parameters]
        precision = np.einsum("gua,uab,gub->gab", regressors, information, regressors)
        gradient = (tangents.gradient_at(draws.theta)[..., parameters] * regressors).sum(1)
        gradient -= prior * population.root[:, rows, columns]
        precision += np.diag(prior)
        step, correction = self._crank_nicolson(gradient, precision, self.tuning.root_step)

        change = np.zeros_like(population.root)
        change[:, rows, columns] = step
        theta = draws.theta + population.embedded(scores @ change.mT)
        moved = replace(population, covariance=covariance_of(population.root + change))
        gain = moved.log_prior_of_root() - population.log_prior_of_root()
        return self._offer_all(replace(draws, theta=theta, population=moved), gain + correction)

    def _crank_nicolson(
        self, gradient: Array, precision: Array, size: float
    ) -> tuple[Array, Array]:
        """Propose a step that would always be accepted if a normal approximation were exact.

        Args:
            gradient: That of its log density here, ``g x d``.
            precision: ``g x d x d``.
            size: 1 for a fresh draw from it, and less to stay nearer.

        Returns:
            The ``g x d`` steps, and their ``g`` Hastings corrections.
        """
        ridge = 1e-10 * precision * np.eye(precision.shape[-1])
        root = np.linalg.inv(np.linalg.cholesky(precision + ridge))
        here = -times(root, gradient)  # in standard deviations from its mean
        sizes = size * self.rng.uniform(0.3, 1.0, (len(here), 1))
        there = np.sqrt(1 - sizes**2) * here + sizes * self.rng.standard_normal(here.shape)
        return times(root.mT, there - here), ((there**2).sum(1) - (here**2).sum(1)) / 2

    def _offer_all(self, draws: Draws, gain: Array) -> float:
        """Accept some draws chain by chain, given their log ratio apart from the likelihood's."""
        new = State.of(self.forward, draws)
        with np.errstate(invalid="ignore"):
            taken = accepted(gain + (new.logs - self.state.logs).sum(1), self.rng)
        self.state = new.where(taken, self.state)
        return float(taken.mean())


def _adapted(step: float, acceptance: float) -> float:
    """Lengthen a step that is often accepted and shorten one that is not (Robbins and Monro)."""
    return float(np.clip(step * np.exp(acceptance - settings.ACCEPTANCE), 1e-2, 1.0))
