"""From a fit to the Gaussian likelihood that the criteria and the posterior share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from botwin.calibration.inference.binning import MOST_ROWS, Bins
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.local import LocalPosterior
from botwin.calibration.inference.misfit import Misfit
from botwin.calibration.inference.noise import ObservationModel
from botwin.models.field.covariance import Covariance
from botwin.models.field.likelihood import FieldLikelihood
from botwin.problem.ranges import Array
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate

_KNOWN = 6.0  # times its typical error in the posterior, beyond which a local emulator is not used


def reading_covariances(
    surrogate: Surrogate, observed: ObservationModel, fit: Estimate
) -> list[Covariance]:
    """Return each output's Σ. A reading that the fit took for an outlier counts as a noisy one."""
    if fit.discrepancy is not None:
        return [part.covariance for part in fit.discrepancy.parts]
    weights = np.where(observed.seen, observed.weights(fit.residuals / fit.scale), 1.0)
    variance = fit.scale**2 * observed.inflation / weights
    return [
        Covariance(surrogate.tensor(v[rows]))
        for v, rows in zip(variance.T, observed.seen.T, strict=True)
    ]


def field_likelihood(
    surrogate: Surrogate, observed: ObservationModel, fit: Estimate
) -> FieldLikelihood:
    """Return the likelihood of the parameters, in the unit cube."""
    offset, loadings = surrogate.linear_map(observed.X)
    return FieldLikelihood(
        surrogate.emulator.factorisation,
        surrogate.tensor(observed.X),
        surrogate.tensor(observed.Y) - offset,
        reading_covariances(surrogate, observed, fit),
        surrogate.tensor(fit.theta),
        loadings=loadings,
    )


@dataclass(frozen=True)
class Widening:
    """What a posterior allows for the emulator's error.

    Attributes:
        variance: The factor on its stated variance that its tests call for.
        error: Its error in the posterior, in standard errors.
    """

    variance: float
    error: float = 0.0


def log_likelihood(
    surrogate: Surrogate, observed: ObservationModel, fit: Estimate, widening: Widening
) -> Callable[[Array, Array], Array]:
    """Return a function of ``g x p`` parameters and ``g x m`` factors on each output's Σ."""
    if isinstance(surrogate, LocalSurrogate):
        return _local_likelihood(surrogate, observed, fit, widening.error)
    within = spare = np.zeros(observed.Y.shape[1])
    if len(observed.X) > MOST_ROWS and fit.discrepancy is None:
        bins = Bins(observed)
        observed, within = bins.averaged(partial(surrogate.mean, theta=fit.theta), fit.scale[0])
        space, spare = surrogate.problem.parameters, bins.spare
        fit = linearised(surrogate.slices(observed.X), observed, space, fit.theta)
    likelihood, tensor = field_likelihood(surrogate, observed, fit), surrogate.tensor

    def density(theta: Array, factors: Array) -> Array:
        values = likelihood.log_density(tensor(theta), tensor(factors), widening.variance)
        return values.cpu().numpy() - (within / factors + spare * np.log(factors)).sum(1) / 2

    return density


def _local_likelihood(
    surrogate: LocalSurrogate, observed: ObservationModel, fit: Estimate, error: float
) -> Callable[[Array, Array], Array]:
    """Take the emulator's mean, spread by its error, where it knows the simulator.

    With its covariance in the likelihood, the posterior of a simulator that cannot match the data
    would go wherever there are no runs, since there it still might.
    """
    misfit = Misfit(surrogate, observed, reading_covariances(surrogate, observed, fit)).update()
    parts = [LocalPosterior(misfit, patch) for patch in surrogate.patches]
    [least] = parts[surrogate.nearest(fit.theta[None])[0]].sums_of_squares(fit.theta[None])
    known = max(1.0, _KNOWN * error) ** 2

    def by_patch(theta: Array, factors: Array) -> Array:
        squares, stated = np.empty_like(factors), np.empty(len(theta))
        for i in np.unique(which := surrogate.nearest(theta)):
            rows = which == i
            squares[rows] = parts[i].sums_of_squares(theta[rows])
            stated[rows] = parts[i].stated_error(theta[rows])
        squares = least + (squares - least) / (1 + error**2)
        beyond = theta.shape[1] * (stated / known - 1).clip(0)
        return -((squares / factors + misfit.counts * np.log(factors)).sum(1) + beyond) / 2

    return by_patch
