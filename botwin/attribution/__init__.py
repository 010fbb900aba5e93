"""Experiments over plausible submodels, and each one's share of the uncertainty."""

from botwin.attribution.attribute import attribute
from botwin.attribution.bootstrap import Bootstrap
from botwin.attribution.conjugate import Conjugate
from botwin.attribution.study import Study
from botwin.attribution.submodels import ByState

__all__ = ["Bootstrap", "ByState", "Conjugate", "Study", "attribute"]
