"""Bringing a fleet's chains to their posterior, keeping them there as runs arrive, and sampling.

The chains start with every unit at the same parameters, and with noise as large as the residuals
there. The noise then falls as the units part, which anneals them. While runs are being chosen the
same chains go on for a few sweeps now and then, and their draws say where the emulator matters.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.fleet.inference import settings
from botwin.fleet.inference.chains import Chains, Draws, State, Tuning
from botwin.fleet.inference.laplace import Search, Tangents
from botwin.fleet.inference.noise import FleetNoise, Sharing
from botwin.fleet.inference.noise_form import Features, plain_noise, read_residuals
from botwin.fleet.inference.population import Population
from botwin.fleet.inference.readings import Forward, Readings
from botwin.models.threads import serial_blas
from botwin.noise.selection import Finding
from botwin.noise.settings import NORMAL_MEDIAN
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, made_valid, matrix_root, shifted_sobol
from botwin.sampling.smc import effective_size
from botwin.surrogate.surrogate import Surrogate

_STARTS = 32  # from across the ranges, and as many from other units, that each unit tries


class FleetSampler:
    """Samples the units, their population and their noise.

    Args:
        readings: Those of ``U`` units.
        surrogates: Each unit's.
        own: The indices of the parameters that are not shared.
        counted: The mask of the outputs that are counts.
        start: The ``p`` parameters at which every unit starts.
        seed: Fixes the draws.

    Attributes:
        findings: What each output's residuals showed when they were last read, if it has any.
    """

    CHAINS = settings.CHAINS
    SWEEPS = settings.SWEEPS

    def __init__(
        self,
        readings: Readings,
        surrogates: Sequence[Surrogate],
        own: Array,
        counted: Array,
        start: Array,
        seed: int,
    ) -> None:
        self.readings = readings
        self.surrogates = surrogates
        self.space = surrogates[0].problem.parameters
        self._own = own
        self._counted = counted
        self._seed = seed
        self._start = start
        self._chains: Chains | None = None
        self.findings: dict[int, Finding] = {}

    @property
    def chains(self) -> Chains:
        """Its chains, once they have been warmed up."""
        assert self._chains is not None
        return self._chains

    @property
    def draws(self) -> Draws:
        """Where they are now."""
        return self.chains.state.draws

    def forward(self) -> Forward:
        """Return the emulator of the runs that there are now."""
        return Forward(self.readings, self.surrogates)

    @serial_blas()
    def warm_up(self, sweeps: int, *, choosing_noise: bool = False) -> None:
        """Catch up with the emulator. The proposals are fitted again before each sweep.

        Halfway, the noise is fitted afresh, and so is the population. If its form is to be chosen,
        a noise that grows is looked for first.

        Args:
            sweeps: How many to make.
            choosing_noise: Whether the residuals may choose the form of the noise.
        """
        forward = self.forward()
        runs = sum(len(each.runs) for each in dict.fromkeys(self.surrogates))
        rng = np.random.default_rng([self._seed, 20, runs, sweeps])
        self._chains = chains = self._resumed(forward, rng)
        if choosing_noise:
            self._start_afresh(Features.GROWTH)
        for _ in range(sweeps // 2):
            self._follow_noise()
            self._refit_proposals()
            self.sweep(adapting=True)
        self._start_afresh(Features.ALL if choosing_noise else Features.NONE)
        self._rescue_stragglers()
        history = []
        for _ in range(sweeps - sweeps // 2):
            self._refit_proposals()
            self.sweep(adapting=True)
            history.append(chains.state.draws)
            chains.tuning.noise_roots = _noise_roots(history[0].joined(*history[1:]))

    def sweep(self, *, adapting: bool = False) -> None:
        """Make every move once."""
        self.chains.sweep(adapting=adapting)

    @serial_blas()
    def sample(self) -> Draws:
        """Return the draws of one sweep after another. Chains that mix slowly go on, thinned."""
        kept = self._sweeps(self.SWEEPS, 1)
        stride = 1
        while stride < settings.LONGEST and not _mixed(kept[0].joined(*kept[1:]), self.CHAINS):
            stride *= 2
            kept = kept[1::2] + self._sweeps(self.SWEEPS // 2, stride)
        return kept[0].joined(*kept[1:])

    def _sweeps(self, count: int, stride: int) -> list[Draws]:
        kept = []
        for _ in range(count):
            for _ in range(stride):
                self.sweep()
            kept.append(self.draws)
        return kept

    def _resumed(self, forward: Forward, rng: np.random.Generator) -> Chains:
        """Return the chains on a new emulator, after each unit has looked around the ranges."""
        draws = self._first_draws(forward) if self._chains is None else _unwrapped(self.draws)
        known = draws.theta
        if self._chains is not None:
            known = np.vstack([known, [each.theta for each in self._chains.tuning.tangents]])
        spread = self.space.from_prior(shifted_sobol(_STARTS, self.space.dim, rng))
        others = draws.theta[0, evenly(len(self.readings), _STARTS)]
        shared = np.vstack([made_valid(self.space, spread, rng), others])
        starts = np.vstack([known, np.repeat(shared[:, None], len(self.readings), axis=1)])
        starts = draws.population.mean[0] + self.space.difference(starts, draws.population.mean[0])

        tangents = _tangents(forward, draws, starts)
        tuning = Tuning(tangents, _noise_roots(draws))
        if self._chains is not None:
            tuning = replace(self._chains.tuning, tangents=tangents)
        return Chains(forward, draws, tuning, rng)

    def _first_draws(self, forward: Forward) -> Draws:
        centre = self._start
        population = Population.vague(self.space, self._own, centre, self.CHAINS)
        noises = []
        for j, counted in enumerate(self._counted):
            plain = plain_noise(self.readings, j, counted=counted)
            noises.append(FleetNoise.alike(Sharing(self.readings, plain), self.CHAINS))
        draws = Draws(
            np.tile(centre, (self.CHAINS, len(self.readings), 1)), population, tuple(noises)
        )
        return replace(draws, noises=tuple(self._read_noises(forward, draws, Features.NONE)))

    def _refit_proposals(self) -> None:
        chains = self.chains
        modes = [each.theta for each in chains.tuning.tangents]
        starts = np.array([*modes, self.draws.theta[0]])
        chains.tuning.tangents = _tangents(chains.forward, self.draws, starts)

    def _follow_noise(self) -> None:
        chains = self.chains
        pairs = zip(self.draws.noises, np.moveaxis(chains.state.residuals, -1, 0), strict=True)
        chains.take_noises([noise.rescaled(residuals) for noise, residuals in pairs])

    def _start_afresh(self, features: Features) -> None:
        """Fit the noise again, and the population to the units that are near the median.

        A few exceptions that lie together would otherwise stay in a population that they had
        widened. A unit that is put out wrongly comes back by itself.
        """
        chains = self.chains
        theta = self.draws.theta
        chains.take_noises(self._read_noises(chains.forward, self.draws, features))
        chains.tuning.noise_roots = _noise_roots(self.draws)
        gaps = abs(theta - np.median(theta, axis=1, keepdims=True))
        near = gaps <= settings.MASKED * np.median(gaps, axis=1, keepdims=True) / NORMAL_MEDIAN
        chains.draw_population(near.all(-1))

    def _rescue_stragglers(self) -> None:
        """Restart from another any chain that fits far worse than most (Vrugt and others, 2009)."""
        state = self.chains.state
        population = self.draws.population
        fits = np.nan_to_num(state.logs, neginf=-1e100).sum(1)
        deviation = np.sqrt(len(self.readings) * len(population.own) + population.space.dim)
        behind = fits < np.quantile(fits, 0.75) - settings.STRAGGLING * deviation
        donors = self.chains.rng.choice(np.flatnonzero(~behind), len(fits))
        chosen = np.where(behind, donors, np.arange(len(fits)))
        self.chains.state = State(state.draws[chosen], state.residuals[chosen], state.logs[chosen])

    def _read_noises(self, forward: Forward, draws: Draws, features: Features) -> list[FleetNoise]:
        noises = list(draws.noises)
        for j in np.flatnonzero(self.readings.counts.any(0)).tolist():
            self.findings[j] = read_residuals(forward, noises[j], j, draws.theta, features)
            fresh = FleetNoise.alike(Sharing(self.readings, self.findings[j].fit.noise), len(draws))
            noises[j] = replace(fresh, factors=noises[j].factors, exceptions=noises[j].exceptions)
        return noises


def effective_sizes(values: Array, chains: int) -> Array:
    """Return how many independent draws each column of ``g x d`` kept values is worth.

    Each chain is cut in four, so that one which drifts is found out too.
    """
    by_chain = values.reshape(-1, chains, values.shape[-1]).swapaxes(0, 1)
    return effective_size(by_chain.reshape(4 * chains, -1, values.shape[-1]))


def _mixed(draws: Draws, chains: int) -> bool:
    """Say whether the mean, the spreads and nearly all the units have enough independent draws."""
    population = draws.population
    spreads = np.log(np.einsum("gii->gi", population.covariance))
    of_population = effective_sizes(np.hstack([population.mean, spreads]), chains).min()
    of_units = np.quantile(effective_sizes(draws.theta.reshape(len(draws), -1), chains), 0.05)
    return bool(min(2 * of_population, of_units) >= settings.ENOUGH)


def _tangents(forward: Forward, draws: Draws, starts: Array) -> tuple[Tangents, Tangents]:
    """Step towards both modes of each unit, from the best of ``g x U x p`` starts."""
    noises = [each.typical() for each in draws.noises]
    found = []
    for belonging in (True, False):
        search = Search(forward, draws.population[:1], noises, belonging=belonging)
        found.append(search.tangents(search.step(search.best_of(starts))))
    return found[0], found[1]


def _noise_roots(draws: Draws) -> list[Array]:
    """Return steps for each output's unknowns: like their draws, and no less than a level's."""
    roots = []
    for noise in draws.noises:
        gaps = noise.unknowns - noise.unknowns.mean(0)
        least = np.eye(gaps.shape[1]) / (2 * len(noise.model.rows) + 1)
        roots.append(matrix_root(gaps.T @ gaps / len(gaps) + least))
    return roots


def _unwrapped(draws: Draws) -> Draws:
    """Put each periodic parameter on the turn that is nearest the population's mean."""
    mean = draws.population.mean[:, None]
    return replace(draws, theta=mean + draws.population.space.difference(draws.theta, mean))
