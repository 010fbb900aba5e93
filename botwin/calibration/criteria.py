"""The criteria that a calibration can name, as factories of BoTorch acquisition functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botwin.acquisition import CalibrationIMSE
from botwin.models import Emulator
from botwin.problem.settings import check_choice


@dataclass(frozen=True)
class DesignState:
    """What a criterion is built from. Points are in the unit cube, and outputs in their own units.

    Attributes:
        model: The emulator. Its columns are the ``q`` free inputs, then the ``p`` free parameters.
        theta: The ``p`` parameters of the current estimate.
        X_ref: ``r x q`` inputs at which predictions matter.
        theta_ref: ``r x p`` parameters at which they matter: around the estimate, or at a rival
            that the emulator cannot yet rule out.
        field_X: The ``n x q`` inputs of the measurements.
        field_Y: The ``n x m`` measurements, with NaN for a missing reading.
        noise: The ``n x m`` variances of their noise.
    """

    model: Emulator
    theta: Tensor
    X_ref: Tensor
    theta_ref: Tensor
    field_X: Tensor
    field_Y: Tensor
    noise: Tensor


Factory: TypeAlias = Callable[[DesignState], AcquisitionFunction]


def _imse(state: DesignState) -> AcquisitionFunction:
    weights = state.noise.mean(0).reciprocal()
    return CalibrationIMSE(state.model, state.theta_ref, state.X_ref, weights=weights)


FACTORIES: dict[str, Factory] = {"imse": _imse}
FIXED_DESIGNS = ("lhs", "random")


def check_criterion(criterion: str | Factory) -> str | Factory:
    """Return a criterion if it is a factory or a known name."""
    if callable(criterion):
        return criterion
    return check_choice("criterion", criterion, [*FACTORIES, *FIXED_DESIGNS])
