"""Conformal intervals and change detectors. Each can be used without a twin."""

from botwin.monitoring.conformal import AdaptiveAlpha, ConformalIntervals, conformal_quantile
from botwin.monitoring.detector import ChangeDetector, Detection
from botwin.monitoring.jackknife import JackknifeMonitor, jackknife_plus
from botwin.monitoring.mixture import MixtureDetector
from botwin.monitoring.width_chart import WidthChart

__all__ = [
    "AdaptiveAlpha",
    "ChangeDetector",
    "ConformalIntervals",
    "Detection",
    "JackknifeMonitor",
    "MixtureDetector",
    "WidthChart",
    "conformal_quantile",
    "jackknife_plus",
]
