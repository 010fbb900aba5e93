"""Estimates, sequential design, root finding and selection."""

from botwin.calibration.ask_tell import Calibration
from botwin.calibration.calibrate import calibrate
from botwin.calibration.design.criteria import DesignState
from botwin.calibration.result import CalibrationResult
from botwin.roots.find import RootResult, find_root
from botwin.selection.result import Selection
from botwin.selection.select import select

__all__ = [
    "Calibration",
    "CalibrationResult",
    "DesignState",
    "RootResult",
    "Selection",
    "calibrate",
    "find_root",
    "select",
]
