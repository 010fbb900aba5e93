"""Keep a digital twin calibrated against live data, in as few simulator runs as possible.

Names are loaded on first use, so that importing botwin does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from botwin.calibration import Calibration, CalibrationResult, calibrate
    from botwin.problem.errors import (
        BotwinError,
        BotwinWarning,
        BoundWarning,
        BudgetWarning,
        DataError,
        EmulatorWarning,
        FailedRunWarning,
        IdentifiabilityWarning,
        MissingExtraError,
        SamplerWarning,
        SettingError,
        SimulatorError,
        StateError,
        UnexplainedChangeWarning,
    )
    from botwin.problem.files import DataFile
    from botwin.problem.problem import Problem
    from botwin.problem.ranges import Range
    from botwin.simulation.command import Command
    from botwin.twin import Step, Twin

__version__ = "0.1.0"

__all__ = [
    "BotwinError",
    "BotwinWarning",
    "BoundWarning",
    "BudgetWarning",
    "Calibration",
    "CalibrationResult",
    "Command",
    "DataError",
    "DataFile",
    "EmulatorWarning",
    "FailedRunWarning",
    "IdentifiabilityWarning",
    "MissingExtraError",
    "Problem",
    "Range",
    "SamplerWarning",
    "SettingError",
    "SimulatorError",
    "StateError",
    "Step",
    "Twin",
    "UnexplainedChangeWarning",
    "calibrate",
]

_HOMES = {
    **{name: "problem.errors" for name in __all__ if name.endswith(("Error", "Warning"))},
    **dict.fromkeys(["Calibration", "CalibrationResult", "calibrate"], "calibration"),
    **dict.fromkeys(["Step", "Twin"], "twin"),
    "Command": "simulation.command",
    "DataFile": "problem.files",
    "Problem": "problem.problem",
    "Range": "problem.ranges",
}
_SUBPACKAGES = ("acquisition", "examples", "models", "monitoring", "report")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"botwin.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'botwin' has no attribute {name!r}")
    return getattr(import_module(f"botwin.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
