"""Estimates and sequential design."""

from botwin.calibration.calibrate import Calibration, calibrate
from botwin.calibration.criteria import DesignState
from botwin.calibration.result import CalibrationResult

__all__ = ["Calibration", "CalibrationResult", "DesignState", "calibrate"]
