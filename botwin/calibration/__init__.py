"""Estimates, sequential design, root finding and selection."""

from botwin.calibration.calibrate import calibrate
from botwin.calibration.calibration import Calibration
from botwin.calibration.criteria import DesignState
from botwin.calibration.result import CalibrationResult
from botwin.calibration.roots.find import RootResult, find_root
from botwin.calibration.selection.result import Selection
from botwin.calibration.selection.select import select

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
