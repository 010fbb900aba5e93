"""Input constructors, by which Ax and ``botorch.optim`` build the criteria.

Each passes on the criterion's own options. BoTorch would silently drop an objective, constraints or
a posterior transform that a constructor does not name, so these refuse what they cannot honour.
"""

import sys
from typing import Any

import torch
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.objective import IdentityMCObjective, LinearMCObjective
from torch import Tensor

from botwin.acquisition.eivar import FieldEIVAR, PosteriorEIVAR
from botwin.acquisition.imse import CalibrationIMSE
from botwin.acquisition.root import LogRootFindingEI, LogRootFindingPI, RootFindingUCB
from botwin.acquisition.scalar import ScalarAcquisition
from botwin.acquisition.selection import LogKnowledgeGradient, LogLocalTime
from botwin.acquisition.variance import EmulatorVariance
from botwin.acquisition.worth import DataWorth
from botwin.errors import SettingError

CRITERIA = (
    CalibrationIMSE,
    DataWorth,
    EmulatorVariance,
    FieldEIVAR,
    LogKnowledgeGradient,
    LogLocalTime,
    LogRootFindingEI,
    LogRootFindingPI,
    PosteriorEIVAR,
    RootFindingUCB,
)
_UNITLESS = CalibrationIMSE, EmulatorVariance, LogKnowledgeGradient
_UNUSED = ("X_baseline", "bounds", "objective_thresholds", "ref_point")


def _constructor(criterion: type) -> Any:
    def construct(
        model: Any,
        training_data: Any = None,
        objective: Any = None,
        posterior_transform: Any = None,
        constraints: Any = None,
        constraints_tuple: Any = None,
        **options: Any,
    ) -> dict[str, Any]:
        name, inputs = criterion.__name__, {k: v for k, v in options.items() if k not in _UNUSED}
        if constraints or constraints_tuple is not None:
            raise SettingError(f"{name} takes no outcome constraints.")
        Y = _outputs(training_data)
        if sys._getframe(1).f_globals.get("__name__", "").startswith("ax."):
            inputs, posterior_transform = _for_ax(criterion, inputs, Y, posterior_transform)
        if not (_is_identity(objective) and _is_identity(posterior_transform)):
            if objective is not None or not issubclass(criterion, ScalarAcquisition):
                raise SettingError(
                    f"{name} works in the outputs' own units, and would ignore the objective."
                )
            inputs["posterior_transform"] = posterior_transform
        if criterion in (LogRootFindingEI, LogRootFindingPI) and "best_f" not in inputs:
            if Y is None:
                raise SettingError(f"{name} needs best_f, or training_data to find it in.")
            seen = Y if posterior_transform is None else posterior_transform.evaluate(Y, None)
            inputs["best_f"] = seen.flatten()[(seen - inputs.get("target", 0.0)).abs().argmin()]
        return {"model": model, **inputs}

    return construct


def _outputs(data: Any) -> Tensor | None:
    """Return the ``n x m`` outputs of a dataset, or of a dict that has one for each output."""
    parts = [
        each.Y for each in (data.values() if isinstance(data, dict) else [data]) if each is not None
    ]
    return torch.cat(parts, -1) if parts and len({len(each) for each in parts}) == 1 else None


def _for_ax(
    criterion: type, inputs: dict[str, Any], Y: Tensor | None, transform: Any
) -> tuple[dict[str, Any], Any]:
    """Keep a target in its metric's own units, whichever way Ax has been told to optimise that."""
    if criterion not in _UNITLESS and Y is not None and len(Y) > 1:
        mean, spread = Y.mean(0), Y.std(0)
        if bool(((mean.abs() < 1e-9) & ((spread - 1).abs() < 1e-6)).all()):
            raise SettingError(
                f"Ax has reshaped the outputs, so {criterion.__name__} would work in the wrong "
                "units. Set the client up with botwin.ax.configure."
            )
    if getattr(transform, "offset", None) != 0 or transform.weights.tolist() != [-1.0]:
        return inputs, transform
    if criterion is LogKnowledgeGradient:
        inputs = inputs | {"maximize": not inputs.get("maximize", True)}
    return inputs, None


def _is_identity(given: Any) -> bool:
    if given is None or isinstance(given, IdentityMCObjective):
        return True
    linear = isinstance(given, LinearMCObjective) or getattr(given, "offset", None) == 0
    return linear and given.weights.tolist() == [1.0]


# BoTorch's decorator allows only the options in a signature, and each criterion has its own.
ACQF_INPUT_CONSTRUCTOR_REGISTRY.update({each: _constructor(each) for each in CRITERIA})
