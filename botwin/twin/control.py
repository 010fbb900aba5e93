"""A control run, which tells a batch that a simulator cannot run from a simulator that is down."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from botwin.problem.problem import Problem
from botwin.simulation.session import Session
from botwin.simulation.stretches import Stretch, StretchTask
from botwin.storage.records import forcing_from


def control_succeeds(
    problem: Problem, session: Session, estimate: Mapping[str, float], readings: Mapping[str, Any]
) -> bool:
    """Run the simulator where it has run before, and say whether it still can. Nothing is kept.

    Args:
        problem: The twin's.
        session: Its runs.
        estimate: Its parameters.
        readings: Those of its last step that had any, as its history has them.
    """
    task, log = session.task, session.log
    if isinstance(task, StretchTask):
        forcing = forcing_from(readings["forcing"], len(problem.outputs))
        return task.succeeds(log, estimate, Stretch(forcing))
    point = next((run.point for run in reversed(log.runs) if run.outputs), None)
    if point is None:  # a predictive twin keeps no runs
        inputs = readings["inputs"][~np.isnan(readings["outputs"]).all(1)]
        point = problem.inputs.point(inputs[-1]) | dict(estimate)
    [(_, run)] = log.runner.run({0: point}, 0)
    return run.outputs is not None
