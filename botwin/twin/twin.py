"""A digital twin that stays calibrated as batches of measurements arrive."""

import os
from collections.abc import Mapping

import torch

from botwin.calibration.design.criteria import Factory
from botwin.calibration.design.options import DesignOptions
from botwin.data.declared import Codes, Declared, Limits
from botwin.data.tables import Table
from botwin.problem.problem import Problem
from botwin.simulation.dispatch import Workers, simulator_of
from botwin.simulation.session import Session
from botwin.surrogate.curves import surrogate_for
from botwin.twin.base import BaseTwin
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.paper import PublishedProcedure
from botwin.twin.procedure import Procedure
from botwin.twin.settings import resolve_settings
from botwin.twin.tracking.procedure import TrackingProcedure


class Twin(BaseTwin):
    """Forecasts each batch, notices when the system has changed, and recalibrates (Algorithm 1).

    A setting that is left out takes the value that the saved twin had, or else its default.

    Args:
        problem: The simulator and its ranges.
        path: A folder in which the twin is opened or created. Each run and each step is committed
            as it finishes. One twin at a time may write to it: see `close`.
        budget: The most runs that one calibration may take.
        method: ``"default"`` keeps every run, stops early, follows slow drift, and detects changes
            with a `ChangeDetector`. ``"paper"`` is the published procedure: Jackknife+ intervals,
            the chart of their widths, and a full budget from scratch after each alarm.
        false_alarm_rate: The most false alarms to expect for each batch: 0.002 by default. The
            paper's chart has no such setting.
        level: The coverage of the forecast intervals, and of those in the history: 0.9 by default.
        criterion: As for `calibrate`, and so are the rest. By default ``"imse"``.
        noise: The known standard deviation of the readings, or the column that holds it.
        noise_model: ``"gaussian"`` fits by plain least squares. The detector stays robust.
        no_data: Numbers or words that stand for a missing reading.
        detection_limits: The least and the greatest value of each output that can be read.
        discrepancy: Learn what the simulator gets wrong, and add it to the forecasts.
        initial: The size of the first design.
        start: A guess at some or all of the parameters, for the first calibration.
        workers: What makes the runs.
        batch_size: How many runs are proposed at once.
        runs: Runs that you already have.
        kernel: The emulator's kernel. By default ``"auto"``, or the paper's ``"rbf"``.
        seed: Makes the history repeatable.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error while the simulator runs.
        read_only: Open the saved twin only to look at it, even while another is writing.

    Examples:
        >>> from botwin.examples import sine
        >>> twin = Twin(sine.problem(), budget=60, seed=0)
        >>> for t, theta in enumerate([0.2] * 5 + [0.7] * 5):
        ...     step = twin.update(sine.measure(theta, 10, seed=t))
        ...     if step.alarm:
        ...         print(step.onset, round(step.estimate["theta"], 1))
        5 0.7
    """

    _context: CalibratingContext

    def __init__(
        self,
        problem: Problem,
        *,
        path: str | os.PathLike[str] | None = None,
        budget: int | None = None,
        method: str | None = None,
        false_alarm_rate: float | None = None,
        level: float | None = None,
        criterion: str | Factory | None = None,
        noise: float | str | Mapping[str, float | str] | None = None,
        noise_model: str | None = None,
        no_data: Codes | None = None,
        detection_limits: Limits | None = None,
        discrepancy: bool | None = None,
        initial: int | None = None,
        start: Mapping[str, float] | None = None,
        workers: Workers = 1,
        batch_size: int | None = None,
        runs: Table | None = None,
        kernel: str | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        progress: bool = False,
        read_only: bool = False,
    ) -> None:
        session = Session(problem, workers, path, runs, read_only=read_only, document="twin")
        with session.closed_on_error():
            if not read_only:
                simulator_of(problem.simulator)
            given = {
                "budget": budget,
                "method": method,
                "false_alarm_rate": false_alarm_rate,
                "level": level,
                "criterion": criterion or ("imse" if read_only else None),
                "noise_model": noise_model,
                "noise": noise,
                "no_data": no_data,
                "detection_limits": detection_limits,
                "discrepancy": discrepancy,
                "initial": initial,
                "batch_size": batch_size,
                "kernel": kernel,
                "seed": seed,
            }
            settings = resolve_settings(given, session.saved)
            declared = Declared.of(problem, *(settings[name] for name in Declared.SETTINGS))
            options = DesignOptions.resolve(
                problem,
                **{
                    name: settings[name]
                    for name in ("budget", "initial", "criterion", "discrepancy", "seed")
                },
                batch_size=session.log.runner.size
                if settings["batch_size"] is None
                else settings["batch_size"],
                start=start,
                stop_early=True,
                known=len(session.log.runs),
            )
            surrogate = surrogate_for(problem, kernel=settings["kernel"], device=device)
            context = CalibratingContext(
                surrogate,
                session.log,
                settings["level"],
                options,
                settings["false_alarm_rate"],
                progress,
                robust=settings["noise_model"] == "auto",
            )
            settings |= declared.settings() | {"criterion": options.criterion.name}
            super().__init__(session, context, settings, declared)

    def _new_procedure(self) -> Procedure:
        published = self._settings["method"] == "paper"
        return (PublishedProcedure if published else TrackingProcedure)(self._context)
