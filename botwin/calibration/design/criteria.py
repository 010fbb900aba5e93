"""The criteria that a calibration can name, as factories of BoTorch acquisition functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botwin.acquisition import CalibrationIMSE, EmulatorVariance, FieldEIVAR, PosteriorEIVAR
from botwin.calibration.design.references import field_inputs, likely_inputs, range_inputs
from botwin.models import Emulator
from botwin.models.field.covariance import Covariance, Kernel
from botwin.problem.ranges import Array
from botwin.problem.settings import check_choice


@dataclass(frozen=True, kw_only=True)
class DesignState:
    """What a criterion is built from. Points are in the unit cube, and outputs in their own units.

    Attributes:
        model: The emulator. Its columns are the ``q`` free inputs, then the ``p`` free parameters.
            For a curve its columns are the parameters alone, and its outputs are scores.
        theta: The ``p`` parameters of the current estimate.
        X_ref: ``r x q`` inputs at which predictions matter.
        theta_ref: ``r x p`` parameters at which they matter: around the estimate, or at a
            competing mode that the emulator cannot yet rule out.
        log_prior: The ``r`` log prior densities of ``theta_ref``.
        log_weights: Their ``r`` log importance weights.
        field_X: The ``n x q`` inputs of the measurements.
        field_Y: The ``n x m`` measurements, with NaN for a missing reading. For a curve, the mean
            curve has been taken off them.
        noise: The ``m`` typical variances of their noise.
        covariance: Their whole covariance, in a form that the EIVAR criteria take as ``noise``.
        discrepancy_kernel: The discrepancy's covariance function, if there is one.
        loadings: For a curve, the ``m x n x c`` map from scores to measurements.
        loadings_ref: The same at ``X_ref``.
    """

    model: Emulator
    theta: Tensor
    X_ref: Tensor
    theta_ref: Tensor
    log_prior: Tensor
    log_weights: Tensor
    field_X: Tensor
    field_Y: Tensor
    noise: Tensor
    covariance: list[Covariance]
    discrepancy_kernel: Kernel | None
    loadings: Tensor | None
    loadings_ref: Tensor | None


Factory: TypeAlias = Callable[[DesignState], AcquisitionFunction]


@dataclass(frozen=True)
class Criterion:
    """A way of choosing runs.

    Attributes:
        name: Its name, or ``"custom"``.
        factory: Builds the acquisition function. None for a design that is fixed in advance.
        inputs: Makes the reference inputs from those of the measurements.
        parameters: Where the reference parameters lie.
    """

    name: str
    factory: Factory | None
    inputs: Callable[[Array], Array] = likely_inputs
    parameters: Literal["estimate", "posterior", "range"] = "estimate"


def imse(state: DesignState) -> AcquisitionFunction:
    """Build `CalibrationIMSE`, with each output in units of its noise."""
    X_ref, weights = state.X_ref, state.noise.reciprocal()
    if state.loadings_ref is not None:
        X_ref, weights = X_ref[:, :0], (state.loadings_ref.square().mean(1).T * weights).T.flatten()
    return CalibrationIMSE(state.model, state.theta_ref, X_ref, weights=weights)


def _posterior_eivar(state: DesignState) -> AcquisitionFunction:
    return PosteriorEIVAR(
        state.model,
        state.field_X,
        state.field_Y,
        state.covariance,
        state.theta_ref,
        log_prior=state.log_prior,
        log_weights=state.log_weights,
        loadings=state.loadings,
    )


def _field_eivar(state: DesignState) -> AcquisitionFunction:
    return FieldEIVAR(
        state.model,
        state.field_X,
        state.field_Y,
        state.covariance,
        state.theta,
        state.X_ref,
        noise_ref=state.noise.unsqueeze(-1),
        discrepancy_kernel=state.discrepancy_kernel,
        loadings=state.loadings,
        loadings_ref=state.loadings_ref,
    )


CRITERIA = {
    each.name: each
    for each in [
        Criterion("auto", imse),  # which the planner runs as "eivar" until the estimate is safe
        Criterion("imse", imse),
        Criterion("eivar", _posterior_eivar, field_inputs, "posterior"),
        Criterion("eivar-field", _field_eivar, range_inputs),
        Criterion("variance", lambda state: EmulatorVariance(state.model), range_inputs, "range"),
        Criterion("imspe", imse, range_inputs, "range"),
        Criterion("lhs", None),
        Criterion("lhs-field", None, field_inputs),
        Criterion("random", None),
    ]
}


def resolve_criterion(criterion: str | Factory) -> Criterion:
    """Look up a name, or wrap the user's own factory."""
    if callable(criterion):
        return Criterion("custom", criterion)
    return CRITERIA[check_choice("criterion", criterion, CRITERIA)]
