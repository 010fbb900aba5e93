"""The density that a finished calibration samples: of the parameters, and of the noise's unknowns.

It is the `Likelihood`, widened for the emulator's error, and cut off where the emulator is far
worse than it is in the posterior. Out there its mean may fit by accident, and no run has said so.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from botwin.calibration.inference.approximation import EmulatorError, Shrunk
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.observations.binning import MOST_ROWS, Bins
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.unknowns import Levels, Unknowns
from botwin.calibration.inference.residuals import ReadingResiduals, residuals_of
from botwin.problem.ranges import Array
from botwin.sampling.points import matrix_root, normal_sobol
from botwin.surrogate.domain import Domain
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate

MOST_EXACT = 1000  # readings, up to which all the noise's unknowns are sampled
_SPARSE = 20_000, 1000  # readings and their total, up to which counts are far from Gaussian
_KNOWN = 6.0  # times its typical error in the posterior, beyond which the emulator is not used
_DRAWS = 64  # of the noise's unknowns, or of the parameters where a design has left none


@dataclass(frozen=True)
class Widening:
    """What a posterior allows for the emulator's error.

    Attributes:
        variance: The factor on its stated variance that its tests call for.
        error: Its error in the posterior, in standard errors.
        draws: ``g x p`` parameters over which that error is averaged. By default, those of the
            Laplace approximation.
    """

    variance: float
    error: float = 0.0
    draws: Array | None = None

    @classmethod
    def of(cls, surrogate: Surrogate, error: float = 0.0) -> Self:
        """Return what a surrogate's latest runs call for, given its stated error."""
        ratio = min(surrogate.overconfidence, 100.0) if surrogate.overconfidence < np.inf else 1.0
        return cls(float(ratio), float(error * ratio**0.5))


class Density:
    """The log posterior density. Its points are ``p`` parameters and those of `unknowns`.

    Args:
        surrogate: The emulator, which must not change afterwards.
        observed: The measurements.
        fit: The estimate from them.
        widening: For the emulator's error.

    Attributes:
        unknowns: What is sampled of the noise. Very many readings fix it well enough.
        draws: ``g x p`` parameters that roughly stand for the posterior.
    """

    def __init__(
        self, surrogate: Surrogate, observed: ObservationModel, fit: Estimate, widening: Widening
    ) -> None:
        self._surrogate, self._observed, self._fit = surrogate, observed, fit
        self._space, self._inflation = surrogate.problem.parameters, widening.variance
        self._domain = Domain(surrogate)
        plain = not observed.noises or fit.discrepancy is not None
        exact = observed.seen.sum() <= MOST_EXACT or _sparse(observed)
        self._binned = (
            len(observed.X) > MOST_ROWS
            and not exact
            and fit.discrepancy is None
            and not isinstance(surrogate, LocalSurrogate)
        )
        if plain or not exact:
            self.unknowns = Levels(observed, fit, free=plain and not self._binned)
        else:
            self.unknowns = Unknowns(observed, fit)
        normal = normal_sobol(_DRAWS, self._space.dim) @ matrix_root(fit.covariance)
        laplace = self._space.confine(fit.theta + normal)
        self.draws = laplace if widening.draws is None else widening.draws

    def __call__(self, theta: Array, cube: Array) -> Array:
        """Return the log density at ``g x p`` parameters and ``g x dim`` values of `unknowns`."""
        if isinstance(self.unknowns, Unknowns):
            logs = self.unknowns.log_density(self.residuals(theta), cube)
        else:
            residuals, factors = self.likelihood.residuals(theta), self.unknowns.factors(cube)
            logs = -self.likelihood.misfit.cost(residuals, factors / self._efficiency)
        return logs + self._log_prior(theta)

    def of_parameters(self, theta: Array) -> Array:
        """Return the log density of ``g x p`` parameters, with the noise integrated out.

        A level is integrated in closed form, and other unknowns by importance sampling.
        """
        if not self.unknowns.dim:
            return self(theta, np.empty((len(theta), 0)))
        if not isinstance(self.unknowns, Unknowns):
            likelihood = self.likelihood
            logs = -likelihood.residuals.misfit.cost(likelihood.residuals(theta))
            return logs + self._log_prior(theta)
        centre, covariance = self._guess
        normal = normal_sobol(_DRAWS, self.unknowns.dim)
        cube = centre + 1.5 * normal @ matrix_root(covariance)
        inside, residuals = (abs(cube - 0.5) <= 0.5).all(1), self.residuals(theta)
        terms = [
            self.unknowns.log_density(residuals, np.tile(point, (len(theta), 1))) + z @ z / 2
            for point, z in zip(cube[inside], normal[inside], strict=True)
        ]
        return np.logaddexp.reduce(terms) + self._log_prior(theta)

    def residuals(self, theta: Array) -> Array:
        """Return the ``g x n x m`` readings less their predictions, shrunk as in `likelihood`."""
        observed, shrunk = self._observed, self.likelihood.residuals
        assert isinstance(shrunk, Shrunk)
        mean = self._surrogate.slices(observed.X).mean(theta)
        components = (self._whiten(mean - observed.Y) - shrunk.centre) @ shrunk.onto
        return observed.measured.residuals(mean - np.tensordot(components, self._errors, 1))

    @cached_property
    def likelihood(self) -> Likelihood:
        """The widened likelihood, with the noise held as it was fitted."""
        surrogate, observed, fit = self._surrogate, self._observed, self._fit
        levels = (fit.scale / observed.shape)[0] if fit.discrepancy is None else 1.0
        if self._binned:
            predict = partial(surrogate.mean, theta=fit.theta)
            scale = fit.scale * np.sqrt(observed.redundancy)
            cells = Bins(observed.X).averaged(observed, predict, scale)[0]
            residuals, levels = residuals_of(surrogate, Whitener(cells)), 1.0
        elif isinstance(self.unknowns, Unknowns):
            residuals = ReadingResiduals(surrogate.slices(observed.X), self._whiten)
        else:
            residuals = residuals_of(surrogate, self._whiten)
        misfit = replace(residuals.misfit, held=levels**2 * np.ones(observed.Y.shape[1]))
        likelihood = Likelihood(residuals, self._space, misfit)
        return EmulatorError(likelihood, fit.theta, self.draws, self._inflation).widened

    @cached_property
    def _whiten(self) -> Whitener:
        return Whitener(self._observed, self._fit.discrepancy)

    @cached_property
    def _errors(self) -> Array:
        """The ``l x n x m`` directions of the emulator's error, among the readings themselves."""
        seen, shrunk = self._observed.seen, self.likelihood.residuals
        assert isinstance(shrunk, Shrunk)
        outputs, rows = np.nonzero(seen.T)
        if all(each.axis is None for each in self._observed.noises):  # whitening only rescales
            errors = np.zeros((shrunk.back.shape[1], *seen.shape))
            errors[:, rows, outputs] = shrunk.back.T / self._whiten(np.ones(seen.shape))
            return errors
        units = np.zeros((len(rows), *seen.shape))
        units[range(len(rows)), rows, outputs] = 1.0
        return np.tensordot(np.linalg.solve(self._whiten(units).T, shrunk.back).T, units, 1)

    @cached_property
    def _guess(self) -> tuple[Array, Array]:
        return self.unknowns.guess()

    @cached_property
    def _efficiency(self) -> Array | float:
        """For each output, the information that heavy tails leave in its weighted readings."""
        if not self._observed.noises or self._fit.discrepancy is not None:
            return 1.0
        return np.array([each.efficiency(each.point).item() for each in self._observed.noises])

    def _log_prior(self, theta: Array) -> Array:
        """Return the prior's, less what the constraint, failed runs and the cut-off exclude."""
        beyond = (self.likelihood.squared_errors(theta) / self._known - 1).clip(0)
        logs = self._space.log_prior(theta) - self._space.dim * beyond / 2
        return np.where(self._domain.allows(theta), logs, -np.inf)

    @cached_property
    def _known(self) -> float:
        """The squared error up to which the emulator is used. It is never under the noise's."""
        typical = self.likelihood.squared_errors(self.draws).mean()
        return float(max(2 * self._space.dim / self._inflation, _KNOWN**2 * typical))


def _sparse(observed: ObservationModel) -> bool:
    """Say whether the readings are all counts, and so low that their number does not help."""
    readings, total = _SPARSE
    only_counts = np.all(observed.counted | observed.virtual)
    return bool(only_counts and observed.seen.sum() <= readings and np.nansum(observed.Y) <= total)
