"""GPyTorch and BoTorch models."""

from botwin.models.beliefs.conjugate import PathBelief, SummaryBelief
from botwin.models.beliefs.neighbours import SharedBelief
from botwin.models.beliefs.paths import Correlation
from botwin.models.forecasting.forecasters import Forecast, JointGP, LaggedGP, TimeIndexGP
from botwin.models.gp.diagnostics import EmulatorDiagnostics
from botwin.models.gp.emulator import Emulator
from botwin.models.gp.heteroscedastic import HeteroscedasticEmulator
from botwin.models.gp.local import LocalEmulator
from botwin.models.networks.bayesian import BayesianClassifier, BayesianRegressor

__all__ = [
    "BayesianClassifier",
    "BayesianRegressor",
    "Correlation",
    "Emulator",
    "EmulatorDiagnostics",
    "Forecast",
    "HeteroscedasticEmulator",
    "JointGP",
    "LaggedGP",
    "LocalEmulator",
    "PathBelief",
    "SharedBelief",
    "SummaryBelief",
    "TimeIndexGP",
]
