"""Calibration problems with exact references, on which an engine is judged.

``CASES`` have one posterior mode and ``TWO_MODES`` have two equal ones. Both map names to `Case`.
Do not tune on a case that is ``held_out``, or read the module that defines those.
"""

from benchmarks.suite import curves, held_out, packages, points, two_modes
from benchmarks.suite.case import Case

__all__ = ["CASES", "TWO_MODES", "Case"]

CASES = {c.name: c for c in [*curves.CASES, *packages.CASES, *points.CASES, *held_out.CASES]}
TWO_MODES = {c.name: c for c in [*two_modes.CASES, *held_out.TWO_MODES]}
