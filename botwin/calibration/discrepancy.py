"""The estimate when the measurements are the simulator plus a discrepancy plus noise."""

import math
from dataclasses import replace

import numpy as np

from botwin.calibration.bias import Bias
from botwin.calibration.estimation import RANGE_PRECISION, Estimate, Field, estimate
from botwin.calibration.surrogate import Surrogate
from botwin.models.discrepancy import Discrepancy, DiscrepancyKernel
from botwin.models.slices import Slices
from botwin.problem.ranges import Array


class _Whitened(Slices):
    """Slices in which the noise and the discrepancy together are white."""

    def __init__(self, slices: Slices, bias: Bias) -> None:
        self._slices, self._bias, self._linearised = slices, bias, None
        self.spread = np.ones_like(slices.spread)

    def mean(self, theta: Array) -> Array:
        return self._bias.whiten(self._slices.mean(theta).transpose(1, 2, 0)).transpose(2, 0, 1)


def with_discrepancy(
    surrogate: Surrogate,
    field: Field,
    fit: Estimate,
    *,
    published: bool = False,
    like: Bias | None = None,
    searches: int = 0,
) -> Estimate:
    """Learn the discrepancy from a fit's residuals, and refit by generalised least squares.

    It is modular: the emulator is fitted to the runs alone, and taken as given here.

    Args:
        surrogate: The emulator.
        field: The measurements.
        fit: A fit to them, with or without a discrepancy.
        published: Keep ``fit``'s parameters, and maximise the plain likelihood, as the paper does.
        like: A discrepancy whose hyperparameters to reuse.
        searches: As for `estimate`.
    """
    slices, space = surrogate.slices(field.X), surrogate.problem.parameters
    mean, jacobian = slices.linearise(fit.theta)
    weights = np.where(field.seen, field.weights(fit.residuals / fit.scale), 1.0)
    shape = np.broadcast_to(field.shape if field.trust else fit.scale, weights.shape)
    noise = shape**2 * field.inflation / weights
    if like is None:
        prior = jacobian[..., : 0 if published else None] / math.sqrt(RANGE_PRECISION)
        fits = _hyperparameters(surrogate, field, field.residuals(mean), noise, prior)
    else:
        fits = list(like.hyperparameters)
    parts = [
        Discrepancy(
            kernel, surrogate.tensor(field.X[rows]), surrogate.tensor(factor * noise[rows, j])
        )
        for j, (rows, (kernel, factor)) in enumerate(zip(field.seen.T, fits, strict=True))
    ]
    bias = Bias(parts, fits, field.seen, surrogate.device)

    theta, others = fit.theta, fit.others
    if not published:
        white = np.where(field.seen, bias.whiten(field.Y[..., None])[..., 0], np.nan)
        whitened = Field(field.X, white, trust=math.inf, anchor=field.anchor)
        starts = [theta, *others] if searches else [theta]
        refit = estimate(_Whitened(slices, bias), whitened, space, starts=starts, searches=searches)
        theta, others = refit.theta, refit.others or others
        mean, jacobian = slices.linearise(theta)
    bias = bias.given(field.residuals(mean))
    scale = shape * np.sqrt([factor for _, factor in fits])
    return replace(
        fit,
        theta=theta,
        others=others,
        residuals=field.residuals(mean + bias.mean(field.X)),
        jacobian=jacobian,
        scale=scale,
        precision=field.seen * field.efficiency / (field.inflation * scale**2),
        influence=bias.solve(jacobian),
        bias=bias,
    )


def _hyperparameters(
    surrogate: Surrogate, field: Field, residuals: Array, noise: Array, jacobian: Array
) -> list[tuple[DiscrepancyKernel, float]]:
    blank = DiscrepancyKernel(1.0, 1.0, tuple(surrogate.problem.inputs.periodic.tolist()))
    fits = []
    for j, rows in enumerate(field.seen.T):
        arrays = (field.X[rows], residuals[rows, j], noise[rows, j], jacobian[rows, j])
        known = math.isinf(field.trust)
        fits.append(
            blank.fit(*map(surrogate.tensor, arrays), known=known) if rows.any() else (blank, 1.0)
        )
    return fits
