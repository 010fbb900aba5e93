"""Which planner, with which surrogate, a calibration gets."""

from typing import Any

from botwin.calibration.design.auto.curves import CurvePlanner
from botwin.calibration.design.auto.planner import AutoPlanner
from botwin.calibration.design.auto.points import PointPlanner
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.paper import PaperPlanner
from botwin.calibration.design.planner import CalibrationPlanner
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.problem import Problem
from botwin.simulation.runs import Run
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.local import LocalSurrogate


def gives_every_reading(problem: Problem) -> bool:
    """Say whether one run fixes several residuals, and all of them: a curve, or several outputs."""
    several = not problem.inputs.dim and len(problem.outputs) > 1
    return not problem.stochastic and (problem.curve is not None or several)


def planner_for(
    problem: Problem,
    runs: list[Run],
    observed: ObservationModel,
    options: DesignOptions,
    *,
    published: bool,
    **emulation: Any,
) -> CalibrationPlanner | AutoPlanner:
    """Return a planner that shares the list of runs. ``emulation`` is for its `Surrogate`."""
    auto = options.criterion.name == "auto" and not published
    if auto and gives_every_reading(problem):
        local = LocalSurrogate(problem, **emulation)
        local.runs = runs
        return CurvePlanner(local, observed, options)
    surrogate = surrogate_for(problem, **emulation)
    surrogate.runs = runs
    kind = PointPlanner if auto else PaperPlanner if published else CalibrationPlanner
    return kind(surrogate, observed, options)
