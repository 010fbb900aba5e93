"""Questions to ask of a calibration or a twin: what will happen, why, what to measure and do."""

from botwin.analysis.decide import Decision, decide
from botwin.analysis.measurements import next_measurements
from botwin.analysis.quantity import Quantity, quantity
from botwin.analysis.sensitivity import Sensitivity, sensitivity

__all__ = [
    "Decision",
    "Quantity",
    "Sensitivity",
    "decide",
    "next_measurements",
    "quantity",
    "sensitivity",
]
