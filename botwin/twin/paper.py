"""The procedure of Sürer, Chen and Shashaani, as published."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from botwin.calibration.design.paper import PaperPlanner
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning, SettingError
from botwin.monitoring import JackknifeMonitor
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.calibrating import CalibratingContext, CalibratingProcedure
from botwin.twin.procedure import Outcome
from botwin.twin.uncertainty import Uncertainty, degrees_of_freedom


class PublishedProcedure(CalibratingProcedure):
    """Holds the estimate between alarms, and after one starts again from the initial design."""

    def __init__(self, context: CalibratingContext) -> None:
        super().__init__(context)
        if context.options.discrepancy or context.surrogate.problem.curve:
            raise SettingError(
                "The paper's procedure has no discrepancy and no curves. Use the default method."
            )
        self._monitor: JackknifeMonitor | None = None
        self._monitored_from = 0
        self._kept: int | None = None  # how many of the first runs every calibration starts from
        self._emulated: tuple[int, int, dict[str, Any]] | None = None  # the rest, and their fit

    def attach(self, context: CalibratingContext) -> Self:
        """Put back what is not saved, the monitor's emulator included."""
        super().attach(context)
        if self._monitor is not None and self._emulated is not None:
            start, stop, state = self._emulated
            runs = self.surrogate.runs
            own = Surrogate(self.surrogate.problem, device=self.surrogate.device)
            own.restore([*runs[: self._kept], *runs[start:stop]], state)
            self._monitor.attach(own.emulator)
        return self

    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the mean and the Jackknife+ bounds."""
        assert self._monitor is not None
        return self._monitor.forecast(X, Y)

    def update(self, batch: Observations) -> Outcome:
        """Run the width chart, and recalibrate on its last excursion if it signals."""
        X, Y, self.step = batch.X, batch.Y, self.step + 1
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
        start, first = len(everything.runs), self._kept is None
        self._kept = max(options.initial, start) if self._kept is None else self._kept
        fresh.runs += everything.runs[: self._kept]
        kept = len(fresh.runs)
        if not first:  # or each calibration would draw the same candidates
            options = replace(options, seed=options.seed + len(everything.runs))
        planner = PaperPlanner(fresh, ObservationModel(window.X, window.Y), options)
        fit, warnings = self._calibrate(planner, options.budget - min(kept, options.initial))
        everything.runs += fresh.runs[kept:]
        self._emulated = max(start, self._kept), len(everything.runs), fresh.state()
        # One residual has no sample variance, so the last noise level stands.
        too_few = (~np.isnan(window.Y)).sum(0).min() < 2
        noise = self._monitor.noise if too_few and self._monitor else None
        self.theta, self._monitored_from = fit.theta, self.step + 1
        dof = degrees_of_freedom(planner.observed, len(fit.theta))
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
