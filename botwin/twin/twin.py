"""A digital twin that stays calibrated as batches of measurements arrive."""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import torch

from botwin.calibration.criteria import Factory
from botwin.calibration.curves import surrogate_for
from botwin.calibration.options import DesignOptions
from botwin.problem.errors import SettingError, warn
from botwin.problem.observations import predict_rows, prediction_table, read_observations
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.problem.settings import check_choice, check_probability
from botwin.problem.tables import Table, read_table
from botwin.simulation.runner import simulator_of
from botwin.simulation.runs import runs_table
from botwin.twin.history import History
from botwin.twin.procedure import Outcome, Procedure
from botwin.twin.published import PublishedProcedure
from botwin.twin.step import Step
from botwin.twin.tracking import TrackingProcedure

_FALSE_ALARM_RATE = 0.002


class Twin:
    """Forecasts each batch, notices when the system has changed, and recalibrates (Algorithm 1).

    Args:
        problem: The simulator and its ranges.
        budget: The most runs that one calibration may take.
        method: ``"default"`` keeps every run, stops early, follows slow drift, and detects changes
            with a `ChangeDetector`. ``"paper"`` is the published procedure: Jackknife+ intervals,
            the chart of their widths, and a full budget from scratch after each alarm.
        false_alarm_rate: The most false alarms to expect for each batch: 0.002 unless given. The
            paper's chart has no such setting.
        level: The coverage of the forecast intervals, and of those in the history.
        criterion: As for `calibrate`, and so are the rest.
        discrepancy: Learn what the simulator gets wrong, and add it to the forecasts.
        initial: The size of the first design.
        batch_size: How many simulator runs are proposed at once.
        kernel: The emulator's kernel. By default ``"auto"``, or the paper's ``"rbf"``.
        seed: Makes the history repeatable.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error while the simulator runs.

    Example:
        >>> from botwin.examples import sine
        >>> twin = Twin(sine.problem(), budget=60, seed=0)
        >>> for t, theta in enumerate([0.2] * 5 + [0.7] * 5):
        ...     step = twin.update(sine.measure(theta, 10, seed=t))
        ...     if step.alarm:
        ...         print(step.index, round(step.estimate["theta"], 1))
        5 0.7
    """

    def __init__(
        self,
        problem: Problem,
        *,
        budget: int | None = None,
        method: str = "default",
        false_alarm_rate: float | None = None,
        level: float = 0.9,
        criterion: str | Factory = "imse",
        discrepancy: bool = False,
        initial: int | None = None,
        batch_size: int = 1,
        kernel: str | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        progress: bool = False,
    ) -> None:
        paper = check_choice("method", method, ["default", "paper"]) == "paper"
        surrogate = surrogate_for(
            problem, kernel=kernel or ("rbf" if paper else "auto"), device=device
        )
        simulator_of(problem)
        options = DesignOptions.resolve(
            problem,
            budget=budget,
            initial=initial,
            criterion=criterion,
            discrepancy=discrepancy,
            stop_early=True,
            published=paper,
            batch_size=batch_size,
            seed=seed,
        )
        level = check_probability("level", level)
        self._procedure: Procedure
        if not paper:
            rate = _FALSE_ALARM_RATE if false_alarm_rate is None else false_alarm_rate
            self._procedure = TrackingProcedure(surrogate, options, progress, level, rate)
        elif false_alarm_rate is None:
            self._procedure = PublishedProcedure(surrogate, options, progress, level)
        else:
            raise SettingError("The paper's chart has no false-alarm rate. Drop one of the two.")
        self.problem = problem
        self._history = History(problem, level)

    def __repr__(self) -> str:
        runs = len(self._procedure.surrogate.runs)
        return f"Twin(steps={len(self._history)}, runs={runs}, estimate={self.estimate})"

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
        return runs_table(self.problem, self._procedure.surrogate.runs)

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Return an interval for each parameter now. Empty until there has been a reading."""
        uncertainty, level = self._procedure.uncertainty, check_probability("level", level)
        return {} if uncertainty is None else uncertainty.intervals(self.problem.parameters, level)

    def predict(self, inputs: Table | None = None) -> pd.DataFrame:
        """Forecast the measurements at some inputs, without changing the twin."""
        if self._procedure.theta is None:
            raise SettingError("The twin has had no readings yet. Update it with a first batch.")
        return predict_rows(self.problem, inputs, lambda X: np.array(self._procedure.forecast(X)))

    def update(self, batch: Table, *, time: Any = None) -> Step:
        """Take the next batch of measurements. The first calibrates; later ones are checked.

        If it raises, the twin is as it was, except that finished simulator runs are kept.

        Args:
            batch: A DataFrame, a mapping of columns or a file path, with rows in time order.
            time: A label for the step, such as its date.
        """
        problem, before, table = self.problem, self._procedure, read_table(batch)
        given = read_observations(problem, table)
        observed, forecast, bounds = given.usable(), None, None
        if before.theta is not None:
            forecast, bounds = self._forecast(table.index, given.X, given.Y)
        outcome, after = Outcome(), before
        if len(observed):
            shared = (before.surrogate, before.options)
            after = deepcopy(before, {id(each): each for each in shared})
            outcome = after.update(observed.X, observed.Y)
        for doubt in outcome.doubts:  # before the commit, in case warnings are errors
            warn(doubt)

        self._procedure, detection = after, outcome.detection
        onset = None if detection is None else detection.onset
        step = Step(
            index=len(self._history),
            time=time,
            estimate=self.estimate,
            alarm=onset is not None,
            onset=None if onset is None else self._history.index_of(onset),
            unexplained=after.unexplained,
            runs=len(after.surrogate.runs) - self._history.runs,
            missing=given.missing,
            forecast=forecast,
            warnings=tuple(outcome.doubts),
            _uncertainty=(problem.parameters, after.uncertainty),
        )
        self._history.add(step, len(observed), detection, given.Y, bounds)
        return step

    def _forecast(self, index: pd.Index, X: Array, Y: Array | None) -> tuple[pd.DataFrame, Array]:
        complete = ~np.isnan(X).any(axis=1)
        bounds = np.full((3, len(X), len(self.problem.outputs)), np.nan)
        if complete.any():
            readings = None if Y is None else Y[complete]
            bounds[:, complete] = self._procedure.forecast(X[complete], readings)
        return prediction_table(self.problem, index, bounds), bounds
