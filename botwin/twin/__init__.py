"""The loop: forecast, monitor, recalibrate."""

from botwin.twin.predictive.twin import PredictiveTwin
from botwin.twin.step import Step
from botwin.twin.twin import Twin

__all__ = ["PredictiveTwin", "Step", "Twin"]
