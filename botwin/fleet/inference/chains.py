"""Markov chains over a whole fleet: Metropolis within Gibbs, with interweaving.

A sweep moves, in every chain at once:

1. Each unit, by a draw from its Laplace approximation and by a step of a random walk.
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
    Conditionals,
    Tangents,
    log_likelihoods,
    times,
    within_bounds,
)
from botwin.fleet.inference.noise import FleetNoise
from botwin.fleet.inference.population import Population, accepted, covariance_of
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


class Proposal:
    """For each of ``g x U`` units, Student's t about its mode if it belongs, or if it does not.

    Args:
        forward: The emulator.
        tangents: Those at the two modes.
        population: That of each chain.
    """

    _SHARES = 0.8, 0.2

    def __init__(
        self, forward: Forward, tangents: tuple[Tangents, Tangents], population: Population
    ) -> None:
        self._population = population
        shape = len(population), len(forward.readings)
        self._parts = [
            Conditionals.of(each, population, np.full(shape, belongs))
            for each, belongs in zip(tangents, (True, False), strict=True)
        ]
        self._centres = [within_bounds(forward.space, each.centre) for each in self._parts]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return ``g x U x p`` values."""
        freedom, shape = settings.PROPOSAL_FREEDOM, (*self._centres[0].shape[:2], 1)
        first = rng.random(shape) < self._SHARES[0]
        lengths = np.sqrt(freedom / rng.chisquare(freedom, shape))
        return np.where(first, *self._centres) + lengths * self._steps(first, rng)

    def walk(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return a symmetric step from each of ``g x U x p`` values, of a length that varies."""
        shape = (*theta.shape[:2], 1)
        lengths = 10 ** rng.uniform(-0.7, 0.5, shape) / np.sqrt(len(self._population.own))
        return theta + lengths * self._steps(rng.random(shape) < self._SHARES[0], rng)

    def log_density(self, theta: Array) -> Array:
        """Return the ``g x U`` log densities of `draw`, up to a constant."""
        own, freedom, logs = self._population.own, settings.PROPOSAL_FREEDOM, []
        for share, part, centre in zip(self._SHARES, self._parts, self._centres, strict=True):
            squares = (times(part.whitener, (theta - centre)[..., own]) ** 2).sum(-1)
            height = np.log(share) + np.log(np.einsum("...ii->...i", part.whitener)).sum(-1)
            logs.append(height - (freedom + len(own)) / 2 * np.log1p(squares / freedom))
        return np.asarray(np.logaddexp(*logs))

    def _steps(self, first: Array, rng: np.random.Generator) -> Array:
        root = np.where(first[..., None], *(each.root for each in self._parts))
        return self._population.embedded(times(root, rng.standard_normal(root.shape[:-1])))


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
        self.forward, self.tuning, self.rng = forward, tuning, rng
        self.state = State.of(forward, draws)

    def sweep(self, *, adapting: bool = False) -> None:
        """Make every move once. Only a warm-up may be ``adapting`` the steps."""
        self.move_units()
        self.move_noises(shared=True)
        theta, population = self.state.draws.theta, self.state.draws.population
        belongs = self.rng.random(theta.shape[:2]) < population.belonging(theta)
        self.draw_population(belongs)
        tuning = self.tuning
        of_mean, of_root = self._move_mean(belongs), self._move_root(belongs)
        if adapting:
            tuning.mean_step = _adapted(tuning.mean_step, of_mean)
            tuning.root_step = _adapted(tuning.root_step, of_root)

    def move_units(self) -> None:
        """Move each unit, given the population and the noise."""
        proposal = Proposal(self.forward, self.tuning.tangents, self.state.draws.population)
        theta = proposal.draw(self.rng)
        self._offer(
            theta, proposal.log_density(self.state.draws.theta) - proposal.log_density(theta)
        )
        self._offer(proposal.walk(self.state.draws.theta, self.rng), 0.0)

    def move_noises(self, *, shared: bool) -> None:
        """Move each unit's own level of noise, and if asked what all have ``shared``."""
        state, noises = self.state, []
        for j, noise in enumerate(state.draws.noises):
            residuals = state.residuals[..., j]
            moved = noise.with_new_factors(residuals, self.rng)
            if shared:
                moved = moved.with_new_unknowns(residuals, self.tuning.noise_roots[j], self.rng)
                moved = moved.with_new_share(self.rng)
            noises.append(moved)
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

    def _offer(self, theta: Array, correction: Array | float) -> None:
        """Accept ``g x U x p`` values unit by unit. One that is not valid now takes any that is."""
        now = self.state
        new = State.of(self.forward, replace(now.draws, theta=theta))
        with np.errstate(invalid="ignore"):
            taken = accepted(new.log_units() - now.log_units() + correction, self.rng)
        of_rows = taken[:, self.forward.readings.owners, None]
        self.state = State(
            replace(now.draws, theta=np.where(taken[..., None], theta, now.draws.theta)),
            np.where(of_rows, new.residuals, now.residuals),
            np.where(taken, new.logs, now.logs),
        )

    def _move_mean(self, belongs: Array) -> float:
        """Move the mean and the shared parameters, and return the share of chains that did."""
        draws, (if_so, if_not) = self.state.draws, self.tuning.tangents
        population, tangents = draws.population, if_so.where(belongs, if_not)
        own, collapsed = population.own, Collapsed.of(tangents, population, belongs)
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
        draws, tangents = self.state.draws, self.tuning.tangents[0]
        population = draws.population
        own, (rows, columns) = population.own, np.tril_indices(len(population.own))
        scores = population.deviations(draws.theta) @ np.linalg.inv(population.root).mT
        scores = scores * belongs[..., None]

        regressors, parameters = scores[..., columns], own[rows]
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
