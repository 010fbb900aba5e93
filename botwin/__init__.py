"""Keep a digital twin calibrated against live data, in as few simulator runs as possible.

Names are loaded on first use, so that importing botwin does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from botwin.version import __version__ as __version__

if TYPE_CHECKING:
    from botwin.analysis import (
        Decision,
        Quantity,
        Sensitivity,
        decide,
        next_measurements,
        quantity,
        sensitivity,
    )
    from botwin.attribution import Bootstrap, ByState, Conjugate, Study
    from botwin.attribution.attribute import attribute
    from botwin.calibration import (
        Calibration,
        CalibrationResult,
        RootResult,
        Selection,
        find_root,
        select,
    )
    from botwin.calibration.calibrate import calibrate
    from botwin.data.files.source import DataFile
    from botwin.errors import (
        BotwinError,
        BotwinWarning,
        BoundWarning,
        BudgetWarning,
        DataError,
        DataWarning,
        EmulatorWarning,
        FailedFitWarning,
        FailedRunWarning,
        ForcingWarning,
        IdentifiabilityWarning,
        InfeasibleWarning,
        MisfitWarning,
        MissingExtraError,
        NoiseWarning,
        NoRootWarning,
        OutlierWarning,
        SamplerWarning,
        SensorWarning,
        SettingError,
        SimulatorError,
        StateError,
        UnexplainedChangeWarning,
    )
    from botwin.fleet.calibrate import calibrate_fleet
    from botwin.fleet.result import Fleet
    from botwin.problem.problem import Problem
    from botwin.problem.ranges import Range
    from botwin.report import plot, write_report
    from botwin.simulation.fmu.model import FMU
    from botwin.simulation.programs.command import Command
    from botwin.twin import PredictiveTwin, Step, Twin


__all__ = [
    "FMU",
    "Bootstrap",
    "BotwinError",
    "BotwinWarning",
    "BoundWarning",
    "BudgetWarning",
    "ByState",
    "Calibration",
    "CalibrationResult",
    "Command",
    "Conjugate",
    "DataError",
    "DataFile",
    "DataWarning",
    "Decision",
    "EmulatorWarning",
    "FailedFitWarning",
    "FailedRunWarning",
    "Fleet",
    "ForcingWarning",
    "IdentifiabilityWarning",
    "InfeasibleWarning",
    "MisfitWarning",
    "MissingExtraError",
    "NoRootWarning",
    "NoiseWarning",
    "OutlierWarning",
    "PredictiveTwin",
    "Problem",
    "Quantity",
    "Range",
    "RootResult",
    "SamplerWarning",
    "Selection",
    "Sensitivity",
    "SensorWarning",
    "SettingError",
    "SimulatorError",
    "StateError",
    "Step",
    "Study",
    "Twin",
    "UnexplainedChangeWarning",
    "attribute",
    "calibrate",
    "calibrate_fleet",
    "decide",
    "find_root",
    "next_measurements",
    "plot",
    "quantity",
    "select",
    "sensitivity",
    "write_report",
]

_HOMES = {
    **dict.fromkeys(__all__, "calibration"),
    **{name: "errors" for name in __all__ if name.endswith(("Error", "Warning"))},
    **dict.fromkeys(["Bootstrap", "ByState", "Conjugate", "Study", "attribute"], "attribution"),
    **dict.fromkeys(["PredictiveTwin", "Step", "Twin"], "twin"),
    **dict.fromkeys(["Decision", "Quantity", "Sensitivity"], "analysis"),
    **dict.fromkeys(["decide", "next_measurements", "quantity", "sensitivity"], "analysis"),
    **dict.fromkeys(["plot", "write_report"], "report"),
    "Fleet": "fleet.result",
    "calibrate_fleet": "fleet.calibrate",
    "Command": "simulation.programs.command",
    "FMU": "simulation.fmu.model",
    "DataFile": "data.files.source",
    "Problem": "problem.problem",
    "Range": "problem.ranges",
}
_SUBPACKAGES = ("acquisition", "examples", "models", "monitoring")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"botwin.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'botwin' has no attribute {name!r}")
    return getattr(import_module(f"botwin.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
