"""The classes that a calibration's saved state is made of. All of this is part of its format."""

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.models.field.covariance import Covariance
from botwin.models.field.discrepancy import Discrepancy, DiscrepancyKernel
from botwin.models.gp.components import Components
from botwin.noise.growth import Growth
from botwin.noise.model import Noise
from botwin.noise.series import Axis
from botwin.storage.snapshots import Classes
from botwin.surrogate.discrepancies import Discrepancies

CLASSES: Classes = {
    "axis": (Axis, "along position series"),
    "components": (Components, "basis leftover mean spread"),
    "covariance": (Covariance, "_directions _root _shrink diagonal log_determinant"),
    "discrepancies": (Discrepancies, "hyperparameters parts seen weights"),
    "discrepancy": (Discrepancy, "_F _L _gain _inducing covariance kernel"),
    "discrepancy kernel": (DiscrepancyKernel, "periodic rate variance"),
    "estimate": (
        Estimate,
        "discrepancy influence jacobian others precision prior residuals scale theta",
    ),
    "growth": (Growth, "driver ends knots most u"),
    "noise": (Noise, "axis growth side size used values"),
    "observation model": (
        ObservationModel,
        """X Y anchor dof given inflation least_noise noises prior_sample_size reweighting shape
        side times""",
    ),
}
