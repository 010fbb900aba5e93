"""Figures."""

from botwin.report.figures import plot_twin

__all__ = ["plot_twin"]
