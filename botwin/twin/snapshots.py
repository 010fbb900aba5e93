"""The classes that a twin's saved state is made of. Their tags are part of its format."""

from botwin.models.regression import OutputRegression
from botwin.monitoring import AdaptiveAlpha, ConformalIntervals, JackknifeMonitor, WidthChart
from botwin.monitoring.alternatives import Alternatives
from botwin.monitoring.detector import ModelDetector
from botwin.monitoring.dispersion import Dispersion
from botwin.monitoring.history import ResidualHistory
from botwin.monitoring.noise import NoiseModel
from botwin.twin.explanation import Change
from botwin.twin.predictive.procedure import PredictiveProcedure
from botwin.twin.predictive.recent import Recent
from botwin.twin.published import PublishedProcedure
from botwin.twin.tracking import TrackingProcedure
from botwin.twin.uncertainty import Uncertainty
from botwin.twin.upkeep import Upkeep
from botwin.twin.window import Window

CLASSES: dict[str, type] = {
    "adaptive alpha": AdaptiveAlpha,
    "alternatives": Alternatives,
    "change": Change,
    "conformal intervals": ConformalIntervals,
    "detector": ModelDetector,
    "dispersion": Dispersion,
    "jackknife monitor": JackknifeMonitor,
    "noise model": NoiseModel,
    "output regression": OutputRegression,
    "predictive procedure": PredictiveProcedure,
    "published procedure": PublishedProcedure,
    "recent": Recent,
    "residual history": ResidualHistory,
    "tracking procedure": TrackingProcedure,
    "uncertainty": Uncertainty,
    "upkeep": Upkeep,
    "width chart": WidthChart,
    "window": Window,
}
