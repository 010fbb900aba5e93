"""Which parts a calibration gets: its surrogate, and what finds its optima."""

from botwin.calibration.design.descent.descents import Descents
from botwin.calibration.design.emulated_optima import EmulatedOptima
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Planner
from botwin.calibration.design.target import PosteriorTarget
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.errors import SettingError
from botwin.models.supplied import Fit, Fitter
from botwin.problem.problem import Problem
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate


def gives_every_reading(problem: Problem) -> bool:
    """Say whether one run fixes several residuals, and all of them: a curve, or several outputs."""
    several = not problem.inputs.dim and len(problem.outputs) > 1
    return not problem.stochastic and (problem.curve is not None or several)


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
