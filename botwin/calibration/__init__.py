"""Estimates and sequential design."""

from botwin.calibration.calibrate import calibrate
from botwin.calibration.calibration import Calibration
from botwin.calibration.criteria import DesignState
from botwin.calibration.result import CalibrationResult

__all__ = ["Calibration", "CalibrationResult", "DesignState", "calibrate"]
