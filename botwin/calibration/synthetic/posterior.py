"""The posterior of a random system's calibration, and its predictions of new realisations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from botwin.calibration.inference.checks import LocalFit
from botwin.calibration.inference.density import Widening
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.modes import weighed_modes
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.posterior import Posterior
from botwin.calibration.synthetic.region import Region
from botwin.calibration.synthetic.sampling import SyntheticDensity
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.mixture import Mixture
from botwin.sampling.smc import Sampler
from botwin.surrogate.scatter import Scatter
from botwin.surrogate.slices import Slices
from botwin.surrogate.surrogate import Surrogate

_COMPONENTS = 6  # of the mixture whose centres are tried as modes
_DRAWS, _ROWS = 2000, 250  # behind a prediction, and that are predicted at once


class RandomPosterior(Posterior):
    """A `Posterior` whose density is synthetic. Its surrogate is only for predictions.

    Args:
        surrogate: The emulator of the mean of a run, from the runs nearest the posterior.
        observed: The measurements, whose ``shape`` is their whole scatter about that mean.
        fit: The estimate.
        seed: Fixes the draws.
        density: What is sampled.
        sensors: The ``m`` standard deviations of the sensors' noise, as stated.
        excess: Those of any that the data showed besides.
    """

    random = True

    def __init__(
        self,
        surrogate: Surrogate,
        observed: ObservationModel,
        fit: Estimate,
        seed: int,
        density: SyntheticDensity,
        sensors: Array,
        excess: Array,
    ) -> None:
        super().__init__(surrogate, observed, fit, seed, Widening(1.0))
        self._density, self._sensors, self._excess = density, sensors, excess

    def parameters(self, draws: Array) -> Array:
        """As for `Posterior`."""
        theta = draws + self._density.turn
        return theta - np.round(self._density.turn + 0.5 - self.theta) * self._space.periodic

    @cached_property
    def weighed_modes(self) -> list[tuple[Array, float]]:
        """As for `Posterior`."""
        (_, share), *others = modes_of(self._density, self.chains)
        return [(self.theta, share), *others]

    def log_density_inside(self, theta: Array) -> Array:
        """As for `Posterior`."""
        return self._density(theta)

    def root(self) -> Array:
        """As for `Posterior`."""
        return Region.around(self._space, self._density.likelihood.draws).root

    def pointwise(self, draws: Array) -> None:
        """Return None: the likelihood is of summaries, and does not split among the readings."""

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
        """As for `Posterior`. With ``noise``, the bounds are those of a new realisation."""
        rng, parts = self.generator(), []
        theta = self.sample(self._space, _DRAWS, rng)
        for part in np.array_split(np.arange(len(X)), -(-len(X) // _ROWS)):
            slices = self.surrogate.slices(X[part])
            mean, shares = slices.mean(theta), _stratified((_DRAWS, len(part)), rng)
            errors = np.sqrt(slices.variance(theta[:32]).mean(0)) * ndtri(shares)[..., None]
            values = mean + errors
            if noise:
                values += self._scatter.draws(X[part], theta, values, rng.permutation(shares))
                values = self.as_read(values, stated[part], rng)
            parts.append(
                [mean.mean(0), *np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], 0)]
            )
        return np.concatenate(parts, axis=1)

    def as_read(self, values: Array, stated: Array, rng: np.random.Generator) -> Array:
        """Add the sensors' noise to ``g x n x m`` outputs, given any ``n x m`` stated for it."""
        counted = np.broadcast_to(self.observed.counted, values.shape[-1])
        values[..., counted] = rng.poisson(values[..., counted].clip(0))
        return values + np.sqrt(self._variances(stated)) * rng.standard_normal(values.shape)

    def reading_variances(self, X: Array, mean: Array, stated: Array) -> Array:
        """As for `Posterior`, but of the sensors alone."""
        return self._variances(stated) + self.observed.counted * mean.clip(0)

    def _variances(self, stated: Array) -> Array:
        return np.where(np.isnan(stated), self._sensors, stated) ** 2 + self._excess**2

    @cached_property
    def _scatter(self) -> Scatter:
        return Scatter(self.surrogate)

    @cached_property
    def _sampler(self) -> Sampler:
        return self._density.sampler(np.random.default_rng([self._seed, 3]))


def modes_of(density: SyntheticDensity, chains: Array) -> list[tuple[Array, float]]:
    """Return the middle of each separate mode of a sampler's draws, with its share, largest first.

    The density's peak would be an accident of the emulator's error. A median that the density all
    but rules out, as in the hollow of a bent ridge, gives way to the mode's likeliest draw.
    """
    space = density.likelihood.region.space
    draws = chains.reshape(-1, space.dim)
    mixture = Mixture.fit(draws, _COMPONENTS, np.random.default_rng(0))
    centres = [
        LocalFit(
            mixture.means[i], np.linalg.inv(mixture.roots[i] @ mixture.roots[i].T), 0 * draws[0]
        )
        for i in np.argsort(-mixture.weights, kind="stable")
    ]
    kept = np.array([theta for theta, _ in weighed_modes(space, centres, draws)])
    nearest = (((draws[:, None] - kept) / (draws.std(0) + 1e-300)) ** 2).sum(-1).argmin(1)
    logs, modes = density(draws + density.turn), []
    for own in (nearest == i for i in np.unique(nearest)):
        middle = np.median(draws[own], axis=0)
        if density(middle[None] + density.turn)[0] < np.quantile(logs[own], 0.25):
            middle = draws[own][logs[own].argmax()]
        modes.append((space.confine(middle + density.turn), float(own.mean())))
    return sorted(modes, key=lambda each: -each[1])


def _stratified(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Return uniform numbers, evenly spread down each column, and the same in all."""
    column = (rng.permutation(shape[0]) + 0.5) / shape[0]
    return np.broadcast_to(column[:, None], shape)
