"""Figures, and the HTML report."""

from botwin.report.overview import plot
from botwin.report.page import write_report

__all__ = ["plot", "write_report"]
