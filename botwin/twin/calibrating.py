"""What the two ways through Algorithm 1 share: calibrating an emulator to recent batches."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import CalibrationPlanner
from botwin.calibration.inference import checks
from botwin.calibration.inference.estimate import Estimate
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning
from botwin.problem.ranges import Array
from botwin.simulation.loop import DesignLoop, require_successes
from botwin.simulation.task import as_task
from botwin.twin.procedure import Context, Outcome, Procedure


@dataclass(frozen=True)
class CalibratingContext(Context):
    """A context with the settings of the design loop and the detector.

    Attributes:
        robust: Whether fits allow for heavy tails, correlation and a size that varies.
    """

    options: DesignOptions
    false_alarm_rate: float | None
    progress: bool
    robust: bool = True


class CalibratingProcedure(Procedure):
    """A procedure that spends simulator runs through the design loop."""

    TRANSIENT = (*Procedure.TRANSIENT, "options")

    def attach(self, context: CalibratingContext) -> Self:
        """Put back what is not saved."""
        self.options = context.options
        return super().attach(context)

    def take(self, given: Observations, times: Array) -> Outcome:
        """Pass on the rows that have a reading. A batch with none changes nothing."""
        observed = given.usable()
        return self.update(observed) if len(observed) else Outcome()

    @abstractmethod
    def update(self, batch: Observations) -> Outcome:
        """Take a batch with at least one reading."""

    def _calibrate(
        self, planner: CalibrationPlanner, budget: int
    ) -> tuple[Estimate, list[BotwinWarning]]:
        """Drive the design loop (Algorithm 2), and return the estimate with its warnings."""
        runs, context = planner.surrogate.runs, self._context
        loop = DesignLoop(as_task(self.surrogate.problem), planner, runs, budget)
        loop.drive(
            context.log, self.options.batch_size, self.options.seed, progress=context.progress
        )
        if loop.hopeless:  # the batch is refused, and can be given again once that is mended
            require_successes([run for run in runs[loop.first :] if run.outputs is None], 1)
        fit, surrogate = planner.conclude(), planner.surrogate
        warnings = [*checks.check_calibration(surrogate, fit, loop.first)]
        warnings += checks.cross_validation(surrogate)
        # With next to no noise, the standard error is out of reach and beside the point.
        error = planner.assess().unsettled
        if error > 1 and error * fit.covariance.diagonal().max() ** 0.5 > 1e-3:
            warnings.append(checks.unsettled(error))
        return fit, warnings
