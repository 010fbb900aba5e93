"""The procedure of Sürer, Chen and Shashaani, as published."""

from dataclasses import replace

import numpy as np

from botwin.calibration.estimation import Field
from botwin.calibration.options import DesignOptions
from botwin.calibration.planner import CalibrationPlanner
from botwin.calibration.surrogate import Surrogate
from botwin.monitoring import JackknifeMonitor
from botwin.problem.errors import BotwinWarning, SettingError
from botwin.problem.ranges import Array
from botwin.twin.procedure import Outcome, Procedure
from botwin.twin.uncertainty import Uncertainty, degrees_of_freedom


class PublishedProcedure(Procedure):
    """Holds the estimate between alarms, and after one starts again from the initial design."""

    def __init__(
        self, surrogate: Surrogate, options: DesignOptions, progress: bool, level: float
    ) -> None:
        super().__init__(surrogate, options, progress)
        if options.discrepancy or surrogate.problem.curve:
            raise SettingError(
                "The paper's procedure has no discrepancy and no curves. Use the default method."
            )
        self._alpha = 1 - level
        self._monitor: JackknifeMonitor | None = None
        self._monitored_from = 0

    def forecast(self, X: Array, Y: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the mean and the Jackknife+ bounds."""
        assert self._monitor is not None
        return self._monitor.forecast(X, Y)

    def update(self, X: Array, Y: Array) -> Outcome:
        """Run the width chart, and recalibrate on its last excursion if it signals."""
        self.step += 1
        self.window = self.window.extended(X, Y, self.step)
        if self._monitor is None:
            return Outcome(None, self._recalibrate())
        detection = self._monitor.update(X, Y)
        if detection.onset is None:
            return Outcome(detection)
        onset = self._monitored_from + detection.onset
        self.window = self.window.since(onset)
        return Outcome(replace(detection, onset=onset), self._recalibrate())

    def _recalibrate(self) -> list[BotwinWarning]:
        everything, options, window = self.surrogate, self.options, self.window
        fresh = Surrogate(everything.problem, kernel=everything.kernel, device=everything.device)
        fresh.runs += everything.runs[: options.initial]
        kept = len(fresh.runs)
        if kept == options.initial:  # or each calibration would draw the same candidates
            options = replace(options, seed=options.seed + len(everything.runs))
        planner = CalibrationPlanner(fresh, Field(window.X, window.Y), options)
        try:
            fit, doubts = self._calibrate(planner, options.budget - kept)
        finally:
            everything.runs += fresh.runs[kept:]
        # One residual has no sample variance, so the last noise level stands.
        too_few = (~np.isnan(window.Y)).sum(0).min() < 2
        noise = self._monitor.noise if too_few and self._monitor else None
        self.theta, self._monitored_from = fit.theta, self.step + 1
        spread, dof = (
            np.sqrt(fit.covariance.diagonal()),
            degrees_of_freedom(planner.field, len(fit.theta)),
        )
        self.uncertainty = Uncertainty(fit.theta, spread, dof)
        self._monitor = JackknifeMonitor(
            fresh.emulator, fit.theta, window.X, window.Y, noise=noise, alpha=self._alpha
        )
        return doubts
