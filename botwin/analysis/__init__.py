"""Questions to ask of a calibration or a twin: what will happen, why, what to measure and do."""

from botwin.analysis.decisions import Decision, decide
from botwin.analysis.measurements import next_measurements
from botwin.analysis.quantities import Quantity, quantity
from botwin.analysis.sensitivities import Sensitivity, sensitivity

__all__ = [
    "Decision",
    "Quantity",
    "Sensitivity",
    "decide",
    "next_measurements",
    "quantity",
    "sensitivity",
]
