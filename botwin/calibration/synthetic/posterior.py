"""The posterior of a random system's calibration, and its predictions of new realisations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from botwin.calibration.inference.checks import LocalFit
from botwin.calibration.inference.density import Widening
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.modes import weighed_modes
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.posterior import Posterior
from botwin.calibration.synthetic.predictions import Predictor, Sensing
from botwin.calibration.synthetic.region import Region
from botwin.calibration.synthetic.sampling import SyntheticDensity
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.mixture import Mixture
from botwin.sampling.smc import Sampler
from botwin.surrogate.slices import Slices
from botwin.surrogate.surrogate import Surrogate

_COMPONENTS = 6  # of the mixture whose centres are tried as modes


class RandomPosterior(Posterior):
    """A `Posterior` whose density is synthetic. Its surrogate is only for predictions.

    Args:
        surrogate: The emulator of the mean of a run, from the runs nearest the posterior.
        observed: The measurements, whose ``shape`` is their whole scatter about that mean.
        fit: The estimate.
        seed: Fixes the draws.
        density: What is sampled.
        sensing: What is known of the sensors.
    """

    random = True

    def __init__(
        self,
        surrogate: Surrogate,
        observed: ObservationModel,
        fit: Estimate,
        seed: int,
        density: SyntheticDensity,
        sensing: Sensing,
    ) -> None:
        super().__init__(surrogate, observed, fit, seed, Widening(1.0))
        self._density, self.sensing, self._predictor = density, sensing, Predictor(surrogate)

    def parameters(self, draws: Array) -> Array:
        """As for `Posterior`."""
        theta = draws + self._density.turn
        return theta - np.round(self._density.turn + 0.5 - self.theta) * self._space.periodic

    @cached_property
    def weighed_modes(self) -> list[tuple[Array, float]]:
        """As for `Posterior`."""
        (_, share), *others = modes_of(self._density, self.parameters(self.chains))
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
        rng = self.generator()
        theta = self.sample(self._space, Predictor.DRAWS, rng)
        return self._predictor.bounds(X, theta, level, rng, self.sensing if noise else None, stated)

    def reading_variances(self, X: Array, mean: Array, stated: Array) -> Array:
        """As for `Posterior`, but of the sensors alone."""
        return self.sensing.variances(mean, stated)

    @cached_property
    def _sampler(self) -> Sampler:
        return self._density.sampler(np.random.default_rng([self._seed, 3]))


def modes_of(density: SyntheticDensity, theta: Array) -> list[tuple[Array, float]]:
    """Return the middle of each separate mode of ``... x p`` draws, with its share, largest first.

    The density's peak would be an accident of the emulator's error. A median that the density all
    but rules out, as in the hollow of a bent ridge, gives way to the mode's likeliest draw.
    """
    space = density.likelihood.region.space
    draws = space.confine(theta.reshape(-1, space.dim) - density.turn)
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
