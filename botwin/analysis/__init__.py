"""Questions to ask of a calibration or a twin: what will happen, why, what to measure and do."""

from botwin.analysis.decide import Decision, decide
from botwin.analysis.quantity import Quantity, quantity

__all__ = ["Decision", "Quantity", "decide", "quantity"]
