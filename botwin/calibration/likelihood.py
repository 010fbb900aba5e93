"""From a fit to the Gaussian likelihood that the criteria and the posterior share."""

import numpy as np

from botwin.calibration.estimation import Estimate, Field
from botwin.calibration.surrogate import Surrogate
from botwin.models.field import FieldLikelihood
from botwin.models.noise import Covariance


def reading_covariances(surrogate: Surrogate, field: Field, fit: Estimate) -> list[Covariance]:
    """Return each output's Σ. A reading that the fit took for an outlier counts as a noisy one."""
    if fit.bias is not None:
        return [part.covariance for part in fit.bias.parts]
    weights = np.where(field.seen, field.weights(fit.residuals / fit.scale), 1.0)
    variance = fit.scale**2 * field.inflation / weights
    return [
        Covariance(surrogate.tensor(v[rows]))
        for v, rows in zip(variance.T, field.seen.T, strict=True)
    ]


def field_likelihood(surrogate: Surrogate, field: Field, fit: Estimate) -> FieldLikelihood:
    """Return the likelihood of the parameters, in the unit cube."""
    offset, loadings = surrogate.linear_map(field.X)
    return FieldLikelihood(
        surrogate.emulator.factorisation,
        surrogate.tensor(field.X),
        surrogate.tensor(field.Y) - offset,
        reading_covariances(surrogate, field, fit),
        surrogate.tensor(fit.theta),
        loadings=loadings,
    )
