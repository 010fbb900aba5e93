"""GPyTorch and BoTorch models."""

from botwin.models.beliefs import PathBelief, SummaryBelief
from botwin.models.diagnostics import EmulatorDiagnostics
from botwin.models.emulator import Emulator
from botwin.models.forecasters import Forecast, JointGP, LaggedGP, TimeIndexGP
from botwin.models.networks import BayesianClassifier, BayesianRegressor
from botwin.models.paths import Correlation
from botwin.models.shared import SharedBelief

__all__ = [
    "BayesianClassifier",
    "BayesianRegressor",
    "Correlation",
    "Emulator",
    "EmulatorDiagnostics",
    "Forecast",
    "JointGP",
    "LaggedGP",
    "PathBelief",
    "SharedBelief",
    "SummaryBelief",
    "TimeIndexGP",
]
