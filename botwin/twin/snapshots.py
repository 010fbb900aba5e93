"""The classes that a twin's saved state is made of. All of this is part of its format."""

from botwin.calibration import snapshots
from botwin.models.forecasting.regression import OutputRegression
from botwin.monitoring import AdaptiveAlpha, ConformalIntervals, JackknifeMonitor, WidthChart
from botwin.monitoring.alternatives import Alternatives
from botwin.monitoring.detector import ModelDetector
from botwin.monitoring.dispersion import Dispersion
from botwin.monitoring.history import ResidualHistory
from botwin.monitoring.noise import NoiseModel
from botwin.storage.snapshots import Classes
from botwin.twin.paper import PublishedProcedure
from botwin.twin.predictive.procedure import PredictiveProcedure
from botwin.twin.predictive.recent import Recent
from botwin.twin.tracking.explanation import Change
from botwin.twin.tracking.extra_runs import Upkeep
from botwin.twin.tracking.procedure import TrackingProcedure
from botwin.twin.tracking.stated import StatedNoise
from botwin.twin.uncertainty import Uncertainty
from botwin.twin.window import Window

CLASSES: Classes = {
    **snapshots.CLASSES,
    "adaptive alpha": (AdaptiveAlpha, "alpha gamma value"),
    "alternatives": (Alternatives, "_last_shift dispersion onsets sums"),
    "change": (Change, "history theta"),
    "conformal intervals": (ConformalIntervals, "_alpha _memory _scores"),
    "detector": (ModelDetector, "_families _floor _history _step _suspicious_for threshold"),
    "dispersion": (Dispersion, "_last _table"),
    "jackknife monitor": (JackknifeMonitor, "_alphas _chart _nearest _scores _theta noise"),
    "noise model": (
        NoiseModel,
        """bias correlation fitted innovation knots level level_variance
        offset shape""",
    ),
    "output regression": (OutputRegression, "_origin _sums"),
    "predictive procedure": (
        PredictiveProcedure,
        """_intervals _recent _regression _residuals _said fit step theta
        uncertainty unexplained window""",
    ),
    "published procedure": (
        PublishedProcedure,
        """_emulated _kept _monitor _monitored_from step theta uncertainty
        unexplained window""",
    ),
    "recent": (Recent, "_count _last _rare _repeats _streak _ticks _time rows stuck"),
    "residual history": (
        ResidualHistory,
        "_last_bias _unfitted inputs models residuals start steps",
    ),
    "stated noise": (StatedNoise, "_reference understated"),
    "tracking procedure": (
        TrackingProcedure,
        """_anchor _baseline _bias _change _detector _drifting _fit
        _fit_floor _intervals _said _settled _split _stated _upkeep step theta
        uncertainty unexplained window""",
    ),
    "uncertainty": (Uncertainty, "covariance dof rivals theta"),
    "upkeep": (Upkeep, "_error_left _first_run _theta _volume _volume_served budget shift"),
    "width chart": (WidthChart, "_step _widths"),
    "window": (Window, "X Y sd side steps"),
}
