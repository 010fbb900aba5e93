"""From a fit to the Gaussian likelihood that the criteria and the posterior share."""

import numpy as np

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.noise import ObservationModel
from botwin.models.field.covariance import Covariance
from botwin.models.field.likelihood import FieldLikelihood
from botwin.surrogate.surrogate import Surrogate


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
