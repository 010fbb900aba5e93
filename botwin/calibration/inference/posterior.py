"""The posterior of the parameters and the noise, with the emulator's uncertainty included."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from botwin.calibration.inference.density import Density, Widening
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.modes import local_modes, weighed_modes
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.unknowns import Levels
from botwin.errors import SamplerWarning, warn
from botwin.models.threads import serial_blas
from botwin.noise.counts import count_quantile
from botwin.problem.ranges import Array, Space
from botwin.sampling.chart import Chart
from botwin.sampling.mixture import Mixture, normal_mixture_quantile
from botwin.sampling.points import evenly, farthest_first
from botwin.sampling.smc import Sampler, effective_size
from botwin.surrogate.compression import expand
from botwin.surrogate.slices import Slices
from botwin.surrogate.surrogate import Surrogate

_BLOCK = 100  # draws whose residuals are held at once
_DIAGNOSED = 48  # sweeps
_ESS = 2000  # enough to place a 5% quantile within a twentieth of a standard deviation
_LANDMARKS = 24  # of the posterior's outline, from which the sampler starts
_PREDICTIVE_DRAWS, _PREDICTIVE_ROWS = 500, 1000


class Posterior:
    """A calibration's `Density`, sampled by sequential Monte Carlo when it is first needed.

    It is an `interfaces.Posterior`, as a twin's is.

    Args:
        surrogate: The emulator, which must not change afterwards.
        observed: The measurements.
        fit: The estimate from them.
        seed: Fixes the draws.
        widening: For the emulator's error. By default, what the surrogate's latest runs call for.

    Attributes:
        random: Whether the system is random as the simulator is.
    """

    random = False

    def __init__(
        self,
        surrogate: Surrogate,
        observed: ObservationModel,
        fit: Estimate,
        seed: int,
        widening: Widening | None = None,
    ) -> None:
        self.surrogate, self.observed, self.fit, self._seed = surrogate, observed, fit, seed
        self._space = surrogate.problem.parameters
        self.widening = widening or Widening.of(surrogate)
        # The sampler's cube is turned so that a periodic range is cut opposite the estimate.
        self._turn = np.where(self._space.periodic, fit.theta - 0.5, 0.0)

    @cached_property
    def density(self) -> Density:
        """What is sampled."""
        return Density(self.surrogate, self.observed, self.fit, self.widening)

    @cached_property
    def chains(self) -> Array:
        """``chains x sweeps x columns`` draws in the sampler's cube: see `parameters`, `noise`."""
        with serial_blas():
            chains = self._sampler.draw(
                np.random.default_rng([self._seed, 4]), count=4096, ess=_ESS
            )
        if (ess := effective_size(chains).min()) < 0.4 * _ESS:
            warn(
                SamplerWarning(
                    f"The posterior's draws are worth only {ess:.0f} independent ones, as it has a "
                    "very thin or twisted shape. Hold fixed a parameter that the data cannot "
                    "separate from another."
                )
            )
        return chains

    def longer_chains(self) -> Array:
        """Return `chains` that are long enough for the usual diagnostics of each."""
        with serial_blas():
            rng = np.random.default_rng([self._seed, 4])
            return self._sampler.draw(rng, count=_DIAGNOSED * len(self.chains), ess=_ESS)

    def generator(self, seed: int | None = None) -> np.random.Generator:
        """Return the generator of its usual draws, or with a ``seed`` of others."""
        return np.random.default_rng([self._seed, 5] if seed is None else [self._seed, 6, seed])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` draws in random order, as far apart in their chains as can be."""
        chains = self.chains
        if count > chains[..., 0].size:
            with serial_blas():
                chains = self._sampler.draw(rng, count=count, ess=count)
        sweeps = evenly(chains.shape[1], -(-count // len(chains)))
        return rng.permutation(chains[:, sweeps].reshape(-1, chains.shape[-1]))[:count]

    def parameters(self, draws: Array) -> Array:
        """Return the parameters of some draws. Periodic ones may lie beyond the unit cube."""
        return self._chart.inverse(draws[..., : self._space.dim]) + self._turn

    @property
    def theta(self) -> Array:
        """The estimate."""
        return self.fit.theta

    @property
    def modes(self) -> Array:
        """The ``k x p`` parameters of the `weighed_modes`."""
        return np.array([theta for theta, _ in self.weighed_modes])

    @cached_property
    def weighed_modes(self) -> list[tuple[Array, float]]:
        """The separate modes, each with its share of the draws. The estimate's is the first."""
        theta = self.parameters(self.chains).reshape(-1, self._space.dim)
        return weighed_modes(self._space, self._optima, theta)

    def intervals(self, space: Space, level: float) -> dict[str, tuple[float, float]]:
        """Return each parameter's central interval, stretched to reach the estimate."""
        shares = [(1 - level) / 2, (1 + level) / 2]
        low, high = np.quantile(self.parameters(self.chains), shares, axis=(0, 1))
        return space.intervals(
            np.array([np.minimum(low, self.theta), np.maximum(high, self.theta)])
        )

    def sample(self, space: Space, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x p`` draws of the parameters."""
        return space.confine(self.parameters(self.draws(count, rng)))

    def log_density(self, space: Space, theta: Array) -> Array:
        """Return the log density at ``g x p`` values, with the noise integrated out."""
        return np.where(space.contains(theta), self.log_density_inside(theta), -np.inf)

    def log_density_inside(self, theta: Array) -> Array:
        """Do `log_density` with no regard for the bounds, so that it can be differenced at one."""
        return self.density.of_parameters(theta)

    def root(self) -> Array:
        """Return a ``p x p`` square root of its rough covariance, about the estimate."""
        return self.density.likelihood.root(self.theta)

    def noise(self, draws: Array) -> Array:
        """Return the ``g x m`` standard deviations of the noise in some draws."""
        return self._unknowns.typical(draws[:, self._space.dim :])

    def pointwise(self, draws: Array) -> Array | None:
        """Return each reading's ``g x n x m`` log likelihoods in the user's units, if any."""
        problem, measured = self.surrogate.problem, self.observed.measured
        mean = self.surrogate.slices(measured.X).mean(self.parameters(draws))
        logs = self._unknowns.pointwise(measured.residuals(mean), draws[:, self._space.dim :])
        logged = np.isin(problem.outputs, [*problem.log_outputs]) & (measured.side == 0)
        return logs - np.where(logged, measured.Y, 0.0)

    @serial_blas()
    def predict(
        self,
        X: Array,
        stated: Array,
        level: float,
        *,
        noise: bool,
        model: Callable[[Array], Slices] | None = None,
    ) -> Array:
        """Return the ``3 x n x m`` mean, lower and upper bounds at ``n x q`` inputs.

        ``stated`` holds the ``n x m`` standard deviations that came with them, or NaN. A ``model``
        of some of the rows, by their numbers, stands in for the emulator.
        """
        draws = self.draws(_PREDICTIVE_DRAWS, self.generator())
        theta, cube = self.parameters(draws), draws[:, self._space.dim :]
        factors, discrepancy = self._unknowns.factors(cube)[:, None], self.fit.discrepancy
        if discrepancy is not None:
            residuals = self.observed.residuals(self.surrogate.slices(self.observed.X).mean(theta))
            discrepancy = discrepancy.given(residuals.transpose(1, 2, 0))
        parts, shares = [], (0.5 - level / 2, 0.5 + level / 2)
        for part in np.array_split(np.arange(len(X)), -(-len(X) // _PREDICTIVE_ROWS)):
            rows = X[part]
            slices = model(part) if model else self.surrogate.slices(rows)
            mean = slices.mean(theta)
            variance = self.widening.variance * slices.variance(theta[:32]).mean(0)
            if discrepancy is not None:
                mean = mean + discrepancy.mean(rows).transpose(2, 0, 1)
                variance = variance + factors * discrepancy.variance(rows)
            scatter = self._unknowns.variance(cube, rows, mean.mean(0), stated[part])
            spread = np.sqrt(variance + noise * scatter) + 1e-12 * slices.spread
            bounds = [normal_mixture_quantile(mean, spread, share) for share in shares]
            found = expand(np.array([mean.mean(0), *bounds]), self.surrogate.band)
            mean = expand(mean, self.surrogate.band)
            for j, own in self._unknowns.count_variances(cube, mean).items():
                found[..., j] = found[..., j].clip(0)
                total = own.mean(0) + mean[..., j].var(0) + variance[:, j]
                if noise:
                    found[1:, :, j] = [count_quantile(found[0, :, j], total, e) for e in shares]
            parts.append(found)
        return np.concatenate(parts, axis=1)

    def discrepancies(
        self, draws: Array, rng: np.random.Generator
    ) -> Callable[[Array, Array], Array] | None:
        """Return what `Discrepancies.draws` does for some draws, if there is a discrepancy."""
        if self.fit.discrepancy is None:
            return None
        observed, slices = self.observed, self.surrogate.slices(self.observed.X)
        blocks = np.array_split(self.parameters(draws), -(-len(draws) // _BLOCK))
        residuals = (observed.residuals(slices.mean(each)) for each in blocks)
        factors = self._unknowns.factors(draws[:, self._space.dim :])
        return self.fit.discrepancy.draws(residuals, factors, rng)

    def reading_variances(self, X: Array, mean: Array, stated: Array) -> Array:
        """Return the ``n x m`` variances of Gaussian readings that would tell as much as new ones.

        They are the reciprocals of the mean precision. The arguments are as for `predict`, with
        the ``n x m`` means.
        """
        cube = self.draws(_BLOCK, self.generator())[:, self._space.dim :]
        variances = self._unknowns.variance(cube, X, mean, stated)
        return 1 / np.mean(1 / variances.clip(1e-300), axis=0)

    @property
    def _unknowns(self) -> Levels:
        return self.density.unknowns

    @cached_property
    def _optima(self) -> list[Estimate]:
        return local_modes(self.surrogate, self.observed, self.fit)

    @cached_property
    def _chart(self) -> Chart:
        """The sampler's coordinates of the parameters, apart from the turn."""
        space = self._space
        draws = space.confine(self.density.draws - self._turn)
        return Chart.fit(draws, space)

    @cached_property
    def _sampler(self) -> Sampler:
        """Start from Laplace approximations: at each mode, and along the density's draws.

        The latter follow the bends of a posterior, such as the foot of a cliff.
        """
        space, chart, rng = self._space, self._chart, np.random.default_rng([self._seed, 3])
        modes, draws = np.array([each.theta for each in self._optima]), self.density.draws
        gaps = space.difference(draws, self.theta)
        spread = draws[farthest_first(gaps / (gaps.std(0) + 1e-300), _LANDMARKS)[0]]
        centres = space.confine(np.vstack([modes, spread]) - self._turn)
        roots = np.array([self.density.likelihood.root(each) for each in (*modes, *spread)])
        roots *= np.exp(chart.log_slopes(centres))[..., None]
        roots[: len(modes)] *= np.sqrt(2)
        weights = np.concatenate([np.full(len(e), 0.4 / len(e)) for e in (modes, spread)])
        centre, noise = self._unknowns.guess()
        guess = Mixture.of(
            np.hstack([chart(centres), np.tile(centre, (len(centres), 1))]),
            np.array([block_diag(each @ each.T, 2 * noise) for each in roots]),
            weights,  # which leave a fifth to the whole cube
        )
        return Sampler(self._in_chart, guess, rng)

    def _in_chart(self, points: Array) -> Array:
        """Return the log density at points of the sampler's cube."""
        cube = self._chart.inverse(points[:, : self._space.dim])
        logs = self.density(cube + self._turn, points[:, self._space.dim :])
        return logs - self._chart.log_slopes(cube).sum(1)
