"""What the default procedure and the paper's have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from botwin.calibration.doubts import doubts
from botwin.calibration.estimation import Estimate
from botwin.calibration.loop import DesignLoop, require_successes
from botwin.calibration.options import DesignOptions
from botwin.calibration.planner import CalibrationPlanner
from botwin.calibration.surrogate import Surrogate
from botwin.monitoring import Detection
from botwin.problem.errors import BotwinWarning
from botwin.problem.ranges import Array
from botwin.simulation.log import RunLog
from botwin.simulation.progress import counter
from botwin.twin.uncertainty import Uncertainty
from botwin.twin.window import Window


@dataclass(frozen=True)
class Outcome:
    """What a batch led to. Onsets count only the batches that had a reading."""

    detection: Detection | None = None
    doubts: list[BotwinWarning] = field(default_factory=list)


@dataclass(frozen=True)
class Context:
    """What a procedure works with, and does not save."""

    surrogate: Surrogate
    options: DesignOptions
    log: RunLog
    level: float
    false_alarm_rate: float | None
    progress: bool


class Procedure(ABC):
    """One way through Algorithm 1, in the unit cube. Its attributes are a twin's saved state.

    Attributes:
        theta: The estimate, or None before the first reading.
        uncertainty: Its uncertainty.
        unexplained: Whether no parameter value reproduces the latest change.
        window: The measurements since the last change.
        step: The number of the latest batch, among those that had a reading.
    """

    TRANSIENT: tuple[str, ...] = ("_context", "surrogate", "options")

    def __init__(self, context: Context) -> None:
        self.theta: Array | None = None
        self.uncertainty: Uncertainty | None = None
        self.unexplained = False
        problem = context.surrogate.problem
        q, m = problem.inputs.dim, len(problem.outputs)
        self.window = Window(np.empty((0, q)), np.empty((0, m)), np.empty(0, dtype=int))
        self.step = -1

    def attach(self, context: Context) -> Self:
        """Put back what is not saved."""
        self._context, self.surrogate, self.options = context, context.surrogate, context.options
        return self

    @abstractmethod
    def forecast(self, X: Array, Y: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the ``n x m`` mean and bounds. No row's depend on its own reading in ``Y``."""

    @abstractmethod
    def update(self, X: Array, Y: Array) -> Outcome:
        """Take a batch with at least one reading."""

    def _calibrate(
        self, planner: CalibrationPlanner, budget: int
    ) -> tuple[Estimate, list[BotwinWarning]]:
        """Drive the design loop (Algorithm 2), and return the estimate and the doubts about it."""
        runs, context = planner.surrogate.runs, self._context
        first, loop = len(runs), DesignLoop(self.surrogate.problem, planner, runs, budget)
        with counter("Simulator runs", budget, show=context.progress and not loop.done) as count:
            loop.drive(context.log, self.options.batch_size, self.options.seed, count)
        if loop.hopeless:  # the batch is refused, and can be given again once that is mended
            require_successes([run for run in runs[first:] if run.outputs is None], 1)
        fit = planner.conclude()
        return fit, doubts(planner, fit, first)
