"""A fit's noise in the forms that the criteria take."""

import numpy as np

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.models.field.covariance import Covariance
from botwin.models.field.likelihood import FieldLikelihood
from botwin.surrogate.serial import SerialCovariance
from botwin.surrogate.surrogate import Surrogate


def reading_covariances(
    surrogate: Surrogate, observed: ObservationModel, fit: Estimate
) -> list[Covariance]:
    """Return each output's Σ. A reading that the fit took for an outlier counts as a noisy one."""
    if fit.discrepancy is not None:
        return [part.covariance for part in fit.discrepancy.parts]
    weights = np.where(observed.seen, observed.weights, 1.0)
    covariances, tensor = list[Covariance](), surrogate.tensor
    for j, rows in enumerate(observed.seen.T):
        scale, weight = tensor(fit.scale[rows, j]), tensor(weights[rows, j])
        if observed.noises and observed.noises[j].axis is not None:
            covariances.append(SerialCovariance(observed.noises[j], scale, weight))
        else:
            covariances.append(Covariance(scale**2 / weight))
    return covariances


def field_likelihood(
    surrogate: Surrogate, observed: ObservationModel, fit: Estimate
) -> FieldLikelihood:
    """Return the density of Lemma 3.1, whose variance EIVAR lowers."""
    offset, loadings = surrogate.linear_map(observed.X)
    return FieldLikelihood(
        surrogate.emulator.factorisation,
        surrogate.tensor(observed.X),
        surrogate.tensor(observed.Y) - offset,
        reading_covariances(surrogate, observed, fit),
        surrogate.tensor(fit.theta),
        loadings=loadings,
    )
