"""What the two ways through Algorithm 1 share: calibrating an emulator to recent batches."""

from collections.abc import Sequence
from dataclasses import dataclass

from botwin import limits
from botwin.calibration.design import planner as planning
from botwin.calibration.design.conclusion import conclusion_of
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.target import PosteriorTarget
from botwin.calibration.inference import checks
from botwin.calibration.inference.estimate import Estimate
from botwin.errors import BotwinWarning
from botwin.problem.ranges import Array
from botwin.simulation.loop import DesignLoop, Planner, require_successes, unless_fatal
from botwin.simulation.runs import Point, Run
from botwin.simulation.task import as_task
from botwin.twin.procedure import Context


@dataclass(frozen=True)
class CalibratingContext(Context):
    """A context with the settings of the design loop and the detector.

    Attributes:
        robust: Whether fits allow for heavy tails, correlation and a size that varies.
        counted: The mask of the outputs that are counts.
        most_runs: How many runs it can hold.
    """

    options: DesignOptions
    false_alarm_rate: float | None
    progress: bool
    robust: bool = True
    counted: Array | bool = False
    most_runs: int = limits.RUNS

    def drive(self, planner: Planner, runs: list[Run], budget: int) -> None:
        """Add the runs that a planner wants, within a budget (Algorithm 2)."""
        task = as_task(self.surrogate.problem)
        task.limit = self.most_runs
        loop = DesignLoop(task, planner, runs, budget)
        loop.drive(self.log, self.options.batch_size, self.options.seed, progress=self.progress)
        if loop.hopeless:  # the batch is refused, and can be given again once that is mended
            require_successes([run for run in runs[loop.first :] if run.outputs is None], 1)

    def run(self, points: Sequence[Point]) -> None:
        """Add runs at some given points."""
        if points:
            for run in self.log.make(points, self.options.seed, lambda run: None):
                self.surrogate.runs.append(unless_fatal(run))

    def calibrate(
        self, planner: planning.Planner[PosteriorTarget], budget: int
    ) -> tuple[Estimate, list[BotwinWarning]]:
        """Take a calibration to its end, and return the estimate with its warnings."""
        surrogate, first = planner.surrogate, len(planner.surrogate.runs)
        self.drive(planner, surrogate.runs, budget)
        planner.catch_up()
        found = conclusion_of(planner.target)
        return found.fit, [*checks.check_calibration(surrogate, found.fit, first), *found.warnings]
