"""BoTorch acquisition functions. A model's columns are the design inputs, then the parameters."""

from botwin.acquisition import constructors  # noqa: F401 - registers the criteria with BoTorch
from botwin.acquisition.eivar import FieldEIVAR, PosteriorEIVAR
from botwin.acquisition.imse import CalibrationIMSE
from botwin.acquisition.moments import log_posterior_moments
from botwin.acquisition.root import LogRootFindingEI, LogRootFindingPI, RootFindingUCB
from botwin.acquisition.selection import LogKnowledgeGradient, LogLocalTime
from botwin.acquisition.variance import EmulatorVariance
from botwin.acquisition.worth import DataWorth

__all__ = [
    "CalibrationIMSE",
    "DataWorth",
    "EmulatorVariance",
    "FieldEIVAR",
    "LogKnowledgeGradient",
    "LogLocalTime",
    "LogRootFindingEI",
    "LogRootFindingPI",
    "PosteriorEIVAR",
    "RootFindingUCB",
    "log_posterior_moments",
]
