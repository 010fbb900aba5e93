"""The loop that keeps a twin true: forecast, monitor, recalibrate."""

from botwin.twin.step import Step
from botwin.twin.twin import Twin

__all__ = ["Step", "Twin"]
