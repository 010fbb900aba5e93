"""The posterior of the parameters and the noise, with the emulator's uncertainty included."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.likelihood import Widening, log_likelihood
from botwin.calibration.inference.modes import local_modes, weighed_modes
from botwin.calibration.inference.noise import ObservationModel
from botwin.errors import SamplerWarning, warn
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.mixture import Mixture, normal_mixture_quantile
from botwin.sampling.points import evenly
from botwin.sampling.smc import Sampler, effective_size
from botwin.surrogate.compression import expand
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate

_ESS = 2000  # enough to place a 5% quantile within a twentieth of a standard deviation
_NOISE_SPAN = 4 * math.log(10)  # the log of the noise is uniform over four decades
_PREDICTIVE_DRAWS, _PREDICTIVE_ROWS = 500, 1000


class Posterior:
    """``p(θ, σ | y) ∝ N(y; μ(θ), Σ(σ) + S(θ)) p(θ) / σ``, sampled when first needed.

    It is zero where the constraint forbids θ, and where the simulator is known to fail.

    Args:
        surrogate: The emulator, which must not change afterwards.
        observed: The measurements.
        fit: The estimate from them.
        seed: Fixes the draws.
        widening: For the emulator's error. By default, what the surrogate's latest runs call for.
    """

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
        self._free_noise = 0 if math.isinf(observed.prior_sample_size) else observed.Y.shape[1]
        overconfidence = surrogate.overconfidence
        ratio = min(overconfidence, 100.0) if overconfidence < math.inf else 1.0
        self._widening = widening or Widening(ratio)
        self._domain = Domain(surrogate)
        # The sampler's cube is turned so that a periodic range is cut opposite the estimate.
        self._turn = np.where(self._space.periodic, fit.theta - 0.5, 0.0)

    @cached_property
    def chains(self) -> Array:
        """``chains x sweeps x columns`` draws in the sampler's cube; see `theta` and `noise`."""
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

    def draws(self, count: int, seed: int | None) -> Array:
        """Return ``count`` draws in random order, as far apart in their chains as can be."""
        rng = np.random.default_rng([self._seed, 5] if seed is None else [self._seed, 6, seed])
        chains = self.chains
        if count > chains[..., 0].size:
            with serial_blas():
                chains = self._sampler.draw(rng, count=count, ess=0)
        sweeps = evenly(chains.shape[1], -(-count // len(chains)))
        return rng.permutation(chains[:, sweeps].reshape(-1, chains.shape[-1]))[:count]

    def theta(self, draws: Array) -> Array:
        """Return the parameters of some draws. Periodic ones may lie beyond the unit cube."""
        return draws[..., : self._space.dim] + self._turn

    def quantiles(self, tail: float) -> Array:
        """Return the ``2 x p`` ends of central intervals, stretched to reach the estimate."""
        ends = np.quantile(self.theta(self.chains), [tail, 1 - tail], axis=(0, 1))
        return np.array([np.minimum(ends[0], self.fit.theta), np.maximum(ends[1], self.fit.theta)])

    @cached_property
    def modes(self) -> list[tuple[Array, float]]:
        """The separate modes, each with its share of the draws. The estimate's is the first."""
        theta = self.theta(self.chains).reshape(-1, self._space.dim)
        return weighed_modes(self._space, self._optima, theta)

    def noise(self, draws: Array) -> Array:
        """Return the ``... x m`` standard deviations of the noise in some draws."""
        return self.fit.scale[0] * np.sqrt(self._factors(draws))

    @serial_blas()
    def predict(self, X: Array, level: float, *, noise: bool) -> Array:
        """Return the ``3 x n x m`` mean, lower and upper bounds at ``n x q`` inputs."""
        draws = self.draws(_PREDICTIVE_DRAWS, None)
        theta, factors, discrepancy = (
            self.theta(draws),
            self._factors(draws)[:, None],
            self.fit.discrepancy,
        )
        if discrepancy is not None:
            residuals = self.observed.residuals(self.surrogate.slices(self.observed.X).mean(theta))
            discrepancy = discrepancy.given(residuals.transpose(1, 2, 0))
        parts = []
        for rows in np.array_split(X, -(-len(X) // _PREDICTIVE_ROWS)):
            slices = self.surrogate.slices(rows)
            mean = slices.mean(theta)
            variance = self._widening.variance * slices.variance(theta[:32]).mean(0)
            variance = variance + noise * factors * self.fit.scale[0] ** 2
            if discrepancy is not None:
                mean = mean + discrepancy.mean(rows).transpose(2, 0, 1)
                variance = variance + factors * discrepancy.variance(rows)
            spread = np.sqrt(variance) + 1e-12 * slices.spread
            bounds = [
                normal_mixture_quantile(mean, spread, share)
                for share in (0.5 - level / 2, 0.5 + level / 2)
            ]
            parts.append([mean.mean(0), *bounds])
        return expand(np.concatenate(parts, axis=1), self.surrogate.band)

    def _factors(self, draws: Array) -> Array:
        """Return the factors on each output's covariance."""
        if not self._free_noise:
            return np.ones((*draws.shape[:-1], self.observed.Y.shape[1]))
        learned = np.equal(self.observed.least_noise, 0)
        return np.exp(2 * _NOISE_SPAN * (draws[..., self._space.dim :] - 0.5) * learned)

    @cached_property
    def _optima(self) -> list[Estimate]:
        return local_modes(self.surrogate, self.observed, self.fit)

    @cached_property
    def _likelihood(self) -> Callable[[Array, Array], Array]:
        return log_likelihood(self.surrogate, self.observed, self.fit, self._widening)

    def _log_density(self, draws: Array) -> Array:
        theta = self.theta(draws)
        values = self._likelihood(theta, self._factors(draws)) + self._space.log_prior(theta).sum(1)
        return np.where(self._domain.allows(theta), values, -np.inf)

    @cached_property
    def _sampler(self) -> Sampler:
        modes = self._optima
        means, covariances = np.array([m.theta for m in modes]), [m.covariance for m in modes]
        counts = self.observed.seen.sum(0)[: self._free_noise]
        noise = np.diag(1 / (2 * counts.clip(1) * _NOISE_SPAN**2))
        means = np.hstack(
            [self._space.confine(means - self._turn), np.full((len(means), len(counts)), 0.5)]
        )
        guess = Mixture.of(
            means,
            np.array(
                [2 * block_diag(each, noise) if len(counts) else 2 * each for each in covariances]
            ),
            np.full(len(means), 0.75 / len(means)),
        )
        return Sampler(self._log_density, guess, np.random.default_rng([self._seed, 3]))
