"""A digital twin that stays calibrated as batches of measurements arrive."""

import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from botwin.calibration.criteria import Factory
from botwin.calibration.curves import surrogate_for
from botwin.calibration.options import DesignOptions
from botwin.calibration.session import Session
from botwin.calibration.snapshots import Snapshots
from botwin.problem import limits
from botwin.problem.errors import SettingError, warn
from botwin.problem.identity import digest
from botwin.problem.observations import (
    Observations,
    predict_rows,
    prediction_table,
    problem_table,
    read_observations,
)
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.problem.settings import check_probability
from botwin.problem.tables import Table
from botwin.simulation.runner import Workers, simulator_of
from botwin.simulation.runs import runs_table
from botwin.twin.history import History
from botwin.twin.procedure import Context, Outcome, Procedure
from botwin.twin.published import PublishedProcedure
from botwin.twin.settings import resolve_settings
from botwin.twin.snapshots import CLASSES
from botwin.twin.step import Step
from botwin.twin.tracking import TrackingProcedure

_ONSETS = 500  # how many batches back an onset can be named


class Twin:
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
        discrepancy: Learn what the simulator gets wrong, and add it to the forecasts.
        initial: The size of the first design.
        workers: What makes the runs.
        batch_size: How many runs are proposed at once.
        runs: Runs that you already have.
        kernel: The emulator's kernel. By default ``"auto"``, or the paper's ``"rbf"``.
        seed: Makes the history repeatable.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error while the simulator runs.
        read_only: Open the saved twin only to look at it, even while another is writing.

    Example:
        >>> from botwin.examples import sine
        >>> twin = Twin(sine.problem(), budget=60, seed=0)
        >>> for t, theta in enumerate([0.2] * 5 + [0.7] * 5):
        ...     step = twin.update(sine.measure(theta, 10, seed=t))
        ...     if step.alarm:
        ...         print(step.onset, round(step.estimate["theta"], 1))
        5 0.7
    """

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
        discrepancy: bool | None = None,
        initial: int | None = None,
        workers: Workers = 1,
        batch_size: int | None = None,
        runs: Table | None = None,
        kernel: str | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        progress: bool = False,
        read_only: bool = False,
    ) -> None:
        self.problem = problem
        self._session = session = Session(
            problem, workers, path, runs, read_only=read_only, document="twin"
        )
        with session.closed_on_error():
            if not read_only:
                simulator_of(problem.simulator)
            saved = session.saved
            given = {
                "budget": budget,
                "method": method,
                "false_alarm_rate": false_alarm_rate,
                "level": level,
                "criterion": criterion or ("imse" if read_only else None),
                "discrepancy": discrepancy,
                "initial": initial,
                "batch_size": batch_size,
                "kernel": kernel,
                "seed": seed,
            }
            settings = resolve_settings(
                given, saved and saved["settings"], saved and saved["steps"]
            )
            options = DesignOptions.resolve(
                problem,
                **{
                    name: settings[name]
                    for name in ("budget", "initial", "criterion", "discrepancy", "seed")
                },
                batch_size=session.log.runner.size
                if settings["batch_size"] is None
                else settings["batch_size"],
                stop_early=True,
                published=settings["method"] == "paper",
                known=len(session.log.runs),
            )
            surrogate = surrogate_for(problem, kernel=settings["kernel"], device=device)
            rates = settings["level"], settings["false_alarm_rate"]
            self._context = Context(surrogate, options, session.log, *rates, progress)
            self._settings = settings | {"criterion": options.criterion.name}
            self._snapshots = Snapshots(surrogate.device, CLASSES)
            self._history = History(problem, session.store)
            self._open(saved)

    def __repr__(self) -> str:
        runs = len(self._session.log.runs)
        return f"Twin(steps={self._state['steps']}, runs={runs}, estimate={self.estimate})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop any local workers, and let another writer have the saved state.

        Nothing is lost without it: the same happens when the twin is collected or Python exits.
        """
        self._session.close()

    @property
    def estimate(self) -> dict[str, float]:
        """The parameters now. Empty until there has been a reading."""
        theta = self._procedure.theta
        return {} if theta is None else self.problem.parameters.point(theta)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each step: its estimate, its alarm, its cost and how its forecast did."""
        return self._history.table()

    @property
    def runs(self) -> pd.DataFrame:
        """Every simulator run so far."""
        return runs_table(self.problem, self._session.log.runs)

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Return an interval for each parameter now. Empty until there has been a reading."""
        uncertainty, level = self._procedure.uncertainty, check_probability("level", level)
        return {} if uncertainty is None else uncertainty.intervals(self.problem.parameters, level)

    def predict(self, inputs: Table | None = None) -> pd.DataFrame:
        """Forecast the measurements at some inputs, without changing the twin."""
        if self._procedure.theta is None:
            raise SettingError("The twin is not calibrated to this simulator yet. Give it a batch.")
        return predict_rows(self.problem, inputs, lambda X: np.array(self._procedure.forecast(X)))

    def update(self, batch: Table, *, time: Any = None) -> Step:
        """Take the next batch of measurements. The first calibrates; later ones are checked.

        If it raises, the twin is as it was, except that finished simulator runs are kept.

        Args:
            batch: A DataFrame, a mapping of columns or a file path, with rows in time order.
            time: A label for the step, such as its date.
        """
        return self._update(problem_table(self.problem, batch), time, {})

    def _update(self, table: pd.DataFrame, time: Any, source: Mapping[str, Any]) -> Step:
        """Take a table that has been read. ``source`` is committed with the step."""
        given, session = read_observations(self.problem, table), self._session
        limits.check_size(given.Y.size, limits.READINGS, "readings in the batch", "Split it.")
        session.claim()
        try:
            with session.simulating():
                return self._step(table.index, given, time, source)
        except BaseException:
            # The store has the last word, since an interruption may come just after a commit.
            self._restore(
                (session.store and session.store.read("twin")) or self._state, emulator=True
            )
            raise

    def _step(
        self, index: pd.Index, given: Observations, time: Any, source: Mapping[str, Any]
    ) -> Step:
        procedure, before, log = self._procedure, self._state, self._session.log
        observed, runs, number = given.usable(), self._context.surrogate.runs, before["steps"]
        forecast, bounds = (
            (None, None) if procedure.theta is None else self._forecast(index, given.X, given.Y)
        )
        outcome, numbers, job = (
            Outcome(),
            before["numbers"],
            f"step {number} {digest(observed.X, observed.Y)}",
        )
        if len(observed):
            runs += log.begin(job)
            outcome, numbers = (
                procedure.update(observed.X, observed.Y),
                [*numbers, number][-_ONSETS:],
            )
            runs += log.drain()
        for doubt in outcome.doubts:  # before the commit, in case warnings are errors
            warn(doubt)

        onset = outcome.detection.onset if outcome.detection else None
        step = Step(
            index=number,
            time=time,
            estimate=self.estimate,
            alarm=onset is not None,
            onset=None
            if onset is None
            else numbers[max(0, len(numbers) - 1 - procedure.step + onset)],
            unexplained=procedure.unexplained,
            runs=log.spent(job) if len(runs) > before["runs"] else 0,
            missing=given.missing,
            forecast=forecast,
            warnings=tuple(outcome.doubts),
            _uncertainty=(self.problem.parameters, procedure.uncertainty),
        )
        state = self._snapshot(procedure, number + 1, numbers)
        if len(runs) == before["runs"]:
            state["surrogate"] = before["surrogate"]
        with self._session.committing("twin", state):
            self._history.add(step, self._context.level, outcome.detection, given, bounds, source)
        # Going on from the saved form makes a restart change nothing, not even by rounding.
        self._restore(state, emulator=len(runs) > before["runs"])
        return step

    def _open(self, saved: dict[str, Any] | None) -> None:
        """Start from the saved twin. If the simulator has changed, keep only its measurements."""
        if saved is not None and saved["steps"] and saved["version"] == self.problem.version:
            self._restore(saved, emulator=True)
            return
        published = self._context.options.published
        procedure = (PublishedProcedure if published else TrackingProcedure)(self._context)
        if saved is not None and saved["steps"]:
            old = self._snapshots.load(saved["procedure"])
            procedure.window, procedure.step = old.window, old.step
        state = self._snapshot(
            procedure, *((saved["steps"], saved["numbers"]) if saved else (0, []))
        )
        self._restore(state, emulator=True)
        if self._session.writing:  # so that a seed which was drawn survives a kill
            with self._session.committing("twin", state):
                pass

    def _snapshot(self, procedure: Procedure, steps: int, numbers: list[int]) -> dict[str, Any]:
        surrogate = self._context.surrogate
        return {
            "settings": self._settings,
            "version": self.problem.version,
            "steps": steps,
            "numbers": numbers,
            "runs": len(surrogate.runs),
            "surrogate": self._snapshots.save(surrogate.state()),
            "procedure": self._snapshots.save(procedure),
        }

    def _restore(self, state: dict[str, Any], *, emulator: bool) -> None:
        if emulator:
            runs = self._session.log.seek(state["runs"])
            self._context.surrogate.restore(runs, self._snapshots.load(state["surrogate"]))
        self._procedure: Procedure = self._snapshots.load(state["procedure"]).attach(self._context)
        self._state = state

    def _forecast(self, index: pd.Index, X: Array, Y: Array | None) -> tuple[pd.DataFrame, Array]:
        complete = ~np.isnan(X).any(axis=1)
        bounds = np.full((3, len(X), len(self.problem.outputs)), np.nan)
        if complete.any():
            readings = None if Y is None else Y[complete]
            bounds[:, complete] = self._procedure.forecast(X[complete], readings)
        return prediction_table(self.problem, index, bounds), bounds
