"""One unit's part of a fleet's draws, in the form of a calibration's posterior."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from botwin.calibration.inference.density import Widening
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.unknowns import Unknowns
from botwin.calibration.inference.posterior import Posterior
from botwin.fleet.inference import settings
from botwin.fleet.inference.noise import FleetNoise
from botwin.noise.counts import Counts
from botwin.noise.model import Noise
from botwin.problem.ranges import Array
from botwin.sampling.mixture import Mixture
from botwin.sampling.points import matrix_root
from botwin.surrogate.surrogate import Surrogate

_COMPONENTS = 4  # of the mixture that stands for the density


class UnitPosterior(Posterior):
    """A `Posterior` whose draws are given. They allow for the population's own uncertainty.

    Args:
        surrogate: The emulator, which must not change afterwards.
        observed: The unit's measurements, with each output's noise model.
        fit: The estimate.
        seed: Fixes which of the draws are handed out.
        widening: For the emulator's error in predictions.
        chains: ``chains x sweeps x columns``: the parameters, and then the cube of `Unknowns`.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        observed: ObservationModel,
        fit: Estimate,
        seed: int,
        widening: Widening,
        chains: Array,
    ) -> None:
        super().__init__(surrogate, observed, fit, seed, widening)
        self.chains = chains

    def longer_chains(self) -> Array:
        """As for `Posterior`. They are long already."""
        return self.chains

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` draws in random order. They repeat if there are not so many."""
        draws = rng.permutation(self.chains.reshape(-1, self.chains.shape[-1]))
        return draws[np.arange(count) % len(draws)]

    def parameters(self, draws: Array) -> Array:
        """As for `Posterior`."""
        return draws[..., : self._space.dim]

    def log_density_inside(self, theta: Array) -> Array:
        """Return that of a mixture that is fitted to the draws, since it has no closed form."""
        return self._mixture.log_density(self._space.difference(theta, self.theta))

    def root(self) -> Array:
        """As for `Posterior`."""
        return matrix_root(np.atleast_2d(np.cov(self._gaps.T)))

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self.observed, self.fit)

    @property
    def _gaps(self) -> Array:
        return self.parameters(self.chains).reshape(-1, self._space.dim) - self.theta

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture.fit(self._gaps, _COMPONENTS, self.generator())


def unit_posterior(
    surrogate: Surrogate,
    given: ObservationModel,
    noises: list[tuple[Noise, Array]],
    theta: Array,
    modes: Array,
    *,
    chains: int,
    seed: int,
    inflation: float,
) -> UnitPosterior:
    """Put a unit's draws in that form.

    Args:
        surrogate: The emulator.
        given: Its measurements, under plain noise.
        noises: For each output, what `unit_noise` returns.
        theta: The ``g x p`` draws of its parameters, one sweep of the chains after another.
        modes: ``k x p`` values that may be other modes.
        chains: How many chains those are of.
        seed: Fixes which of the draws are handed out.
        inflation: The factor on the emulator's stated variance that its tests call for.
    """
    space = surrogate.problem.parameters
    models = tuple(model for model, _ in noises)
    observed = replace(
        given,
        Y=np.where(np.column_stack([each.used for each in models]), given.Y, np.nan),
        shape=np.column_stack([each.scales(each.point)[0] for each in models]),
        known=True,
        noises=models,
        given=given,
    )
    median = np.median(theta, axis=0)
    theta = theta + space.confine(median) - median
    median = space.confine(median)
    fit = linearised(surrogate.slices(given.X), observed, space, median, tuple(modes))
    columns = np.hstack([theta, *(cube for _, cube in noises)])
    by_chain = columns.reshape(-1, chains, columns.shape[1]).swapaxes(0, 1)
    return UnitPosterior(surrogate, observed, fit, seed, Widening(inflation), by_chain)


def unit_noise(noise: FleetNoise, unit: int) -> tuple[Noise, Array]:
    """Return one unit's noise model of an output, and the ``g x v`` draws of its unknowns.

    The draws are shares of the unknowns' ranges, as `Unknowns` takes them.
    """
    model = noise.model
    rows = noise.sharing.readings.rows_of(unit)
    values = {name: each[:, 0] for name, each in noise.values.items()}
    factors = noise.factors[:, unit]
    if "level" in values or np.median(factors):
        values["level"] = np.log(model.level(noise.values))[:, 0] + factors
    if np.median(factors):
        values["tail"] = np.maximum(values.get("tail", 0 * factors), settings.OWN_TAIL)

    own = Noise(model.used[rows], model.side[rows], model.size[rows])
    if not own.used.any():
        return own, np.empty((len(factors), 0))
    if isinstance(model, Counts):
        own = Counts(own.used, own.side, own.size, readings=model.readings[rows])
    if model.growth is not None:
        own = replace(own, growth=replace(model.growth, u=model.growth.u[rows]))
    if model.axis is not None and np.ptp(position := model.axis.position[rows]):
        series = np.unique(model.axis.series[rows], return_inverse=True)[1]
        own = replace(own, axis=replace(model.axis, position=position, series=series))
    else:
        values = {name: each for name, each in values.items() if name not in ("length", "white")}

    own = own.having(**{name: float(np.median(each)) for name, each in values.items()})
    shares = [
        (each - own.bounds(name)[0]) / np.ptp(own.bounds(name)) for name, each in values.items()
    ]
    return own, np.reshape(shares, (len(values), len(factors))).T
