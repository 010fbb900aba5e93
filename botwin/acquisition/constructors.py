"""Input constructors, by which Ax and ``botorch.optim`` build the criteria.

Each passes on the criterion's own options. BoTorch would silently drop an objective, constraints or
a posterior transform that a constructor does not name, so these refuse what they cannot honour.
"""

from typing import Any

from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.objective import IdentityMCObjective, LinearMCObjective

from botwin.acquisition.eivar import FieldEIVAR, PosteriorEIVAR
from botwin.acquisition.imse import CalibrationIMSE
from botwin.acquisition.root import LogRootFindingEI, LogRootFindingPI, RootFindingUCB
from botwin.acquisition.scalar import ScalarAcquisition
from botwin.acquisition.selection import LogKnowledgeGradient, LogLocalTime
from botwin.acquisition.variance import EmulatorVariance
from botwin.errors import SettingError

CRITERIA = (
    CalibrationIMSE,
    EmulatorVariance,
    FieldEIVAR,
    LogKnowledgeGradient,
    LogLocalTime,
    LogRootFindingEI,
    LogRootFindingPI,
    PosteriorEIVAR,
    RootFindingUCB,
)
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
        if not (_is_identity(objective) and _is_identity(posterior_transform)):
            if objective is not None or not issubclass(criterion, ScalarAcquisition):
                raise SettingError(
                    f"{name} works in the outputs' own units, and would ignore the objective. In "
                    "Ax, maximise the one metric."
                )
            inputs["posterior_transform"] = posterior_transform
        if criterion in (LogRootFindingEI, LogRootFindingPI) and "best_f" not in inputs:
            seen = (
                training_data.Y
                if posterior_transform is None
                else posterior_transform.evaluate(training_data.Y, None)
            )
            inputs["best_f"] = seen.flatten()[(seen - inputs.get("target", 0.0)).abs().argmin()]
        return {"model": model, **inputs}

    return construct


def _is_identity(given: Any) -> bool:
    if given is None or isinstance(given, IdentityMCObjective):
        return True
    linear = isinstance(given, LinearMCObjective) or getattr(given, "offset", None) == 0
    return linear and given.weights.tolist() == [1.0]


# BoTorch's decorator allows only the options in a signature, and each criterion has its own.
ACQF_INPUT_CONSTRUCTOR_REGISTRY.update({each: _constructor(each) for each in CRITERIA})
