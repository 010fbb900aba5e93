"""The procedure of Sürer, Chen and Shashaani, as published."""

from dataclasses import replace

import numpy as np

from botwin.calibration.design.paper import PaperPlanner
from botwin.calibration.inference import checks
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning, SettingError
from botwin.monitoring import JackknifeMonitor
from botwin.monitoring.jackknife import monitor_from, monitor_record
from botwin.problem.ranges import Array
from botwin.storage.records import Record
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.procedure import Arrival, Outcome, WindowedProcedure
from botwin.twin.step import CHANGED, STEADY
from botwin.twin.uncertainty import Uncertainty


class PublishedProcedure(WindowedProcedure):
    """Holds the estimate between alarms, and after one starts again from the initial design."""

    LAYOUT = "paper"
    _context: CalibratingContext

    def __init__(self, context: CalibratingContext) -> None:
        super().__init__(context)
        if context.options.discrepancy or context.surrogate.problem.curve:
            raise SettingError(
                "The paper's procedure has no discrepancy and no curves. Use the default method."
            )
        self._monitor: JackknifeMonitor | None = None
        self._monitored_from = 0
        self._kept: int | None = None  # how many of the first runs every calibration starts from
        self._emulated: tuple[int, int, Record | None] = 0, 0, None  # the rest, and their fit

    def record(self) -> Record:
        """Return the monitor, and which runs its emulator has."""
        first, last, emulator = self._emulated
        return self._packed(
            monitored_from=self._monitored_from,
            kept=self._kept,
            first_run=first,
            last_run=last,
            emulator=emulator,
            monitor=self._monitor and monitor_record(self._monitor),
        )

    def resume(self, record: Record) -> None:
        """Rebuild the monitor with its emulator."""
        super().resume(record)
        self._monitored_from, self._kept = record["monitored_from"], record["kept"]
        self._emulated = first, last, emulator = (
            record["first_run"],
            record["last_run"],
            record["emulator"],
        )
        if record["monitor"] is not None:
            runs = self.surrogate.runs
            own = Surrogate(self.surrogate.problem, device=self.surrogate.device)
            own.restore([*runs[: self._kept], *runs[first:last]], emulator)
            self._monitor = monitor_from(record["monitor"], own.emulator, 1 - self._context.level)

    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None, instant: float = np.nan
    ) -> tuple[Array, Array, Array]:
        """Return the mean and the Jackknife+ bounds."""
        assert self._monitor is not None
        return self._monitor.forecast(X, Y)

    def take(self, given: Observations, arrival: Arrival) -> Outcome:
        """Run the width chart, and recalibrate on its last excursion if it signals."""
        if not len(batch := given.usable()):
            return Outcome()
        X, Y, self.step = batch.X, batch.Y, self.step + 1
        self.window = self.window.extended(X, Y, self.step)
        if self._monitor is None:
            return Outcome(None, self._recalibrate())
        detection = self._monitor.update(X, Y)
        if detection.onset is None:
            return Outcome(detection, state=STEADY)
        onset = self._monitored_from + detection.onset
        self.window = self.window.since(onset)
        return Outcome(replace(detection, onset=onset), self._recalibrate(), state=CHANGED)

    def _recalibrate(self) -> list[BotwinWarning]:
        everything, options, window = self.surrogate, self._context.options, self.window
        fresh = Surrogate(everything.problem, kernel=everything.kernel, device=everything.device)
        start, first = len(everything.runs), self._kept is None
        self._kept = max(options.initial, start) if self._kept is None else self._kept
        fresh.runs += everything.runs[: self._kept]
        kept = len(fresh.runs)
        if not first:  # or each calibration would draw the same candidates
            options = replace(options, seed=options.seed + len(everything.runs))
        observed = ObservationModel(window.X, window.Y)
        planner = PaperPlanner(fresh, observed, options)
        self._context.drive(planner, fresh.runs, options.budget - min(kept, options.initial))
        fit = planner.estimate()
        warnings = [*checks.check_calibration(fresh, fit, kept), *checks.cross_validation(fresh)]
        everything.runs += fresh.runs[kept:]
        self._emulated = max(start, self._kept), len(everything.runs), fresh.state()
        # One residual has no sample variance, so the last noise level stands.
        too_few = (~np.isnan(window.Y)).sum(0).min() < 2
        noise = self._monitor.noise if too_few and self._monitor else None
        self.theta, self._monitored_from = fit.theta, self.step + 1
        dof = max(1.0, float(observed.seen.sum() - len(fit.theta)))
        self.uncertainty = Uncertainty(fit.theta, fit.covariance, dof)
        self._monitor = JackknifeMonitor(
            fresh.emulator,
            fit.theta,
            window.X,
            window.Y,
            noise=noise,
            alpha=1 - self._context.level,
        )
        return warnings
