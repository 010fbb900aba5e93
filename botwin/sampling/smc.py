"""Sampling a density on the unit cube, hundreds of points at a time.

Sequential Monte Carlo carries a population from a first guess to the target, which finds separate
modes and weighs them. Each member then starts a Metropolis-Hastings chain. The chains propose from
a mixture fitted to the population, so they can jump between modes, and are independent of each
other, so the scatter of their means measures the effective sample size.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from botwin.problem.ranges import Array
from botwin.sampling.mixture import Mixture
from botwin.sampling.points import systematic

_MOST_STAGES, _MOST_SWEEPS = 60, 96


@dataclass(frozen=True)
class Population:
    """``n`` points with their log densities under the target and under the first guess."""

    points: Array
    target: Array
    guess: Array

    def at(self, beta: float) -> Array:
        """Return the log density of ``guess^(1 − β) target^β``, at the inverse temperature β."""
        return (1 - beta) * self.guess + beta * self.target

    def rows(self, index: Array) -> "Population":
        """Return some of its members."""
        return Population(self.points[index], self.target[index], self.guess[index])


class Sampler:
    """Draws from ``exp(log_density)``. Construction does the annealing and tunes the proposals.

    Args:
        log_density: Maps ``n x d`` points of the cube to ``n`` values, up to a constant.
        guess: A mixture that covers the modes which are known, and some of the whole cube.
        rng: The source of randomness.
    """

    def __init__(
        self, log_density: Callable[[Array], Array], guess: Mixture, rng: np.random.Generator
    ) -> None:
        self._log_density, self._guess, self._jump_share = log_density, guess, 0.7
        d = guess.means.shape[1]
        size = 512 if d <= 5 else 1024
        population, beta = self._evaluate(guess.sample(size, rng)), 0.0
        for stage in range(_MOST_STAGES):
            gain = population.target - population.guess
            step = _longest_step(gain, 1 - beta) if stage < _MOST_STAGES - 1 else 1 - beta
            beta = 1.0 if step == 1 - beta else beta + step
            population = population.rows(systematic(np.exp(step * (gain - gain.max())), size, rng))
            for _ in range(2 if beta == 1 else 1):
                population = self._refresh(population, beta, rng)
            if beta == 1:
                break
        self._start = population

    @property
    def population(self) -> Array:
        """The ``n x d`` points from which the chains start, which are draws already."""
        return self._start.points

    def draw(self, rng: np.random.Generator, *, count: int, ess: float) -> Array:
        """Return ``chains x sweeps x d`` draws: at least ``count``, of size ``ess`` in effect."""
        population = self._start
        sweeps: list[Array] = []
        least = max(8, -(-count // len(population.points)))
        while len(sweeps) < least or (
            len(sweeps) < _MOST_SWEEPS and effective_size(np.stack(sweeps, 1)).min() < ess
        ):
            for _ in range(max(4, least - len(sweeps))):
                population = self._move(population, 1.0, rng)[0]
                sweeps.append(population.points)
        return np.stack(sweeps, 1)

    def _refresh(self, population: Population, beta: float, rng: np.random.Generator) -> Population:
        """Fit the proposals to the population, and move until most of its members have."""
        n, d = population.points.shape
        fitted = Mixture.fit(population.points, min(4 * d, n // (16 * d)), rng)
        self._proposal, self._pool = fitted.blended(self._guess, 0.05), population.points
        moved = np.zeros(n, dtype=bool)
        for _ in range(12):
            population, accepted, jumped = self._move(population, beta, rng)
            moved |= accepted
            if moved.mean() > 0.7:
                break
        self._jump_share = float(np.clip(3 * accepted[jumped].mean(), 0.3, 1.0))
        return population

    def _move(
        self, now: Population, beta: float, rng: np.random.Generator
    ) -> tuple[Population, Array, Array]:
        """Propose either afresh from the mixture, or along the difference of two old members."""
        n, d = now.points.shape
        jump: Array = rng.random(size=(n,)) < self._jump_share
        a, b = self._pool[rng.integers(n, size=(2, n))]
        steps = (a - b) * 10 ** rng.uniform(-1.5, 0.3, (n, 1)) / np.sqrt(d)
        new = self._evaluate(
            np.where(jump[:, None], self._proposal.sample(n, rng), now.points + steps)
        )
        correction = self._proposal.log_density(now.points) - self._proposal.log_density(new.points)
        accepted = -rng.standard_exponential(n) < new.at(beta) - now.at(beta) + jump * correction
        both = Population(
            *(
                np.concatenate(pair)
                for pair in zip(vars(now).values(), vars(new).values(), strict=True)
            )
        )
        return both.rows(np.arange(n) + n * accepted), accepted, jump

    def _evaluate(self, points: Array) -> Population:
        inside, target = ((points >= 0) & (points <= 1)).all(1), np.full(len(points), -np.inf)
        if inside.any():
            target[inside] = np.nan_to_num(
                self._log_density(points[inside]), nan=-np.inf, neginf=-np.inf
            )
        return Population(points, target, self._guess.log_density(points))


def effective_size(chains: Array) -> Array:
    """Return the ``d`` effective sample sizes of ``chains x sweeps x d`` independent chains."""
    count, sweeps, _ = chains.shape
    between, total = chains.mean(1).var(0, ddof=1), chains.var((0, 1))
    return np.minimum(count * total / np.maximum(between, 1e-300), count * sweeps)


def _longest_step(gain: Array, most: float) -> float:
    """Return the largest rise in β that keeps half of the population's effective size."""
    gain = gain[np.isfinite(gain)] - gain.max()

    def fits(step: float) -> bool:
        weights = np.exp(step * gain)
        return bool(weights.sum() ** 2 >= 0.5 * len(gain) * (weights @ weights))

    return next((step for step in most * 0.7 ** np.arange(100) if fits(step)), most)
