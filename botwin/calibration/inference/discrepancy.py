"""The estimate when the measurements are the simulator plus a discrepancy plus noise."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.multistart import local_optima
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import ReadingResiduals
from botwin.models.field.discrepancy import Discrepancy, DiscrepancyKernel
from botwin.problem.ranges import RANGE_PRECISION, Array
from botwin.surrogate.discrepancies import Discrepancies
from botwin.surrogate.surrogate import Surrogate


def with_discrepancy(
    surrogate: Surrogate,
    observed: ObservationModel,
    fit: Estimate,
    *,
    refit: bool = True,
    restricted: bool = True,
    like: Discrepancies | None = None,
    searches: int = 0,
    allowed: Callable[[Array], Array] | None = None,
) -> Estimate:
    """Learn the discrepancy from a fit's residuals, and refit by generalised least squares.

    It is modular: the emulator is fitted to the runs alone, and taken as given here.

    Args:
        surrogate: The emulator.
        observed: The measurements.
        fit: A fit to them, with or without a discrepancy.
        refit: False to keep ``fit``'s parameters.
        restricted: Integrate the parameters out of the likelihood of the hyperparameters.
        like: A discrepancy whose hyperparameters to reuse.
        searches: As for `estimate`.
        allowed: As for `estimate`.
    """
    slices, space = surrogate.slices(observed.X), surrogate.problem.parameters
    mean, jacobian = slices.linearise(fit.theta)
    weights = np.where(observed.seen, observed.weights, 1.0)
    shape = np.broadcast_to(np.where(observed.stated, observed.shape, fit.scale), weights.shape)
    noise = shape**2 / weights
    if like is None:
        prior = jacobian[..., : None if restricted else 0] / math.sqrt(RANGE_PRECISION)
        fits = _hyperparameters(surrogate, observed, observed.residuals(mean), noise, prior)
    else:
        fits = list(like.hyperparameters)
    parts = [
        Discrepancy(
            kernel, surrogate.tensor(observed.X[rows]), surrogate.tensor(factor * noise[rows, j])
        )
        for j, (rows, (kernel, factor)) in enumerate(zip(observed.seen.T, fits, strict=True))
    ]
    discrepancy = Discrepancies(parts, fits, observed.seen)

    theta, others = fit.theta, fit.others
    if refit:
        residuals = ReadingResiduals(slices, Whitener(observed, discrepancy))
        misfit = replace(residuals.misfit, held=np.ones(len(parts)))  # whose levels are in `parts`
        starts = [theta, *others] if searches else [theta]
        theta, *rest = local_optima(Likelihood(residuals, space, misfit), starts, searches, allowed)
        others = tuple(rest) or others
        mean, jacobian = slices.linearise(theta)
    discrepancy = discrepancy.given(observed.residuals(mean))
    scale = shape * np.sqrt([factor for _, factor in fits])
    return replace(
        fit,
        theta=theta,
        others=others,
        residuals=observed.residuals(mean + discrepancy.mean(observed.X)),
        jacobian=jacobian,
        scale=scale,
        precision=observed.weights / scale**2,
        influence=discrepancy.solve(jacobian),
        discrepancy=discrepancy,
    )


def _hyperparameters(
    surrogate: Surrogate,
    observed: ObservationModel,
    residuals: Array,
    noise: Array,
    jacobian: Array,
) -> list[tuple[DiscrepancyKernel, float]]:
    blank = DiscrepancyKernel(1.0, 1.0, tuple(surrogate.problem.inputs.periodic.tolist()))
    fits = []
    for j, rows in enumerate(observed.seen.T):
        arrays = (observed.X[rows], residuals[rows, j], noise[rows, j], jacobian[rows, j])
        tensors = map(surrogate.tensor, arrays)
        unseen = replace(blank, variance=0.0), 1.0  # no reading could show one
        fits.append(blank.fit(*tensors, known=observed.stated[j]) if rows.any() else unseen)
    return fits
