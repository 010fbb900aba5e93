"""Which parts a calibration gets: what finds its optima, and any model of the user's."""

from botwin.calibration.design.descent.descents import Descents
from botwin.calibration.design.emulated_optima import EmulatedOptima
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Planner
from botwin.calibration.design.target import PosteriorTarget
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.errors import SettingError
from botwin.models.supplied import Fit, Fitter
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate


def planner_for(
    surrogate: Surrogate, observed: ObservationModel, options: DesignOptions
) -> Planner[PosteriorTarget]:
    """Return the planner of a calibration. A local emulator is given descents to go with it."""
    kind = Descents if isinstance(surrogate, LocalSurrogate) else EmulatedOptima
    return Planner(surrogate, PosteriorTarget(kind(surrogate, observed, options)), options)


def fitter_for(model: Fit | None, kernel: str | None, seed: int = 0) -> Fitter | None:
    """Check the user's ``model``, if there is one."""
    if model is None:
        return None
    if kernel not in (None, "auto"):
        raise SettingError("kernel is that of botwin's own emulator. Give it or model, not both.")
    return Fitter(model, seed)
