"""What every twin does around its procedure: read a batch, step, and save or undo."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin import display, limits
from botwin.data.declared import Declared
from botwin.data.observations import (
    Observations,
    predict_rows,
    prediction_table,
    problem_table,
    read_observations,
    within_grids,
)
from botwin.data.tables import Table, place
from botwin.data.times import instants
from botwin.display import Readable, Summary
from botwin.errors import DataError, SettingError, warn
from botwin.problem.identity import digest
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count, check_probability, resolve_seed
from botwin.simulation.runs import runs_table
from botwin.simulation.session import Session
from botwin.storage.snapshots import Snapshots, check_layout, restoring
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.history import History
from botwin.twin.procedure import Context, Procedure
from botwin.twin.snapshots import CLASSES
from botwin.twin.status import changes, status
from botwin.twin.step import Step

_ONSETS = 500  # how many batches back an onset can be named
_PARTS = {"settings", "version", "steps", "numbers", "runs", "surrogate", "procedure"}
_UNCALIBRATED = "The twin is not calibrated to this simulator yet. Give it a batch."


class BaseTwin(Readable):
    """The methods that `Twin` and `PredictiveTwin` share."""

    def __init__(
        self,
        session: Session,
        context: Context,
        settings: dict[str, Any],
        declared: Declared | None = None,
    ) -> None:
        self.problem, self._declared = context.surrogate.problem, declared or Declared()
        self._session, self._context, self._settings = session, context, settings
        self._snapshots = Snapshots(CLASSES, context.surrogate.tensor)
        self._history = History(self.problem, session.store)
        self._open(session.saved)

    @abstractmethod
    def _new_procedure(self) -> Procedure: ...

    def __repr__(self) -> str:
        kind, steps, runs = type(self).__name__, self._state["steps"], len(self._session.log.runs)
        return f"{kind}(steps={steps}, runs={runs}, estimate={self.estimate})"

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
    def forecasts(self) -> pd.DataFrame:
        """A row for each reading: its inputs, what was measured, and what had been forecast."""
        return self._history.forecasts()

    @property
    def runs(self) -> pd.DataFrame:
        """Every simulator run so far."""
        return runs_table(self.problem, self._session.log.runs)

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Return an interval for each parameter now. Empty until there has been a reading."""
        uncertainty, level = self._procedure.uncertainty, check_probability("level", level)
        return {} if uncertainty is None else uncertainty.intervals(self.problem.parameters, level)

    def sample(self, count: int = 4000, *, seed: int | None = None) -> pd.DataFrame:
        """Return draws of the parameters now, from the local approximation behind `interval`."""
        uncertainty, space = self._procedure.uncertainty, self.problem.parameters
        if uncertainty is None:
            raise SettingError(_UNCALIBRATED)
        rng = np.random.default_rng(
            [self._settings["seed"] if seed is None else resolve_seed(seed), 4]
        )
        return pd.DataFrame(
            space.from_cube(uncertainty.sample(space, check_count("count", count), rng))
        )

    def predict(self, inputs: Table | None = None) -> pd.DataFrame:
        """Forecast the measurements at some inputs, without changing the twin."""
        if self._procedure.theta is None:
            raise SettingError(_UNCALIBRATED)
        return predict_rows(
            self.problem,
            inputs,
            lambda X, sd: np.array(self._procedure.forecast(X, None, sd)),
            self._declared,
        )

    def update(self, batch: Table, *, time: Any = None) -> Step:
        """Take the next batch of measurements. The first calibrates; later ones are checked.

        If it raises, the twin is as it was, except that finished simulator runs are kept.

        Args:
            batch: A DataFrame, a mapping of columns or a file path, with rows in time order.
            time: A label for the step, such as its date. By default, the last of a DatetimeIndex.
        """
        table = problem_table(self.problem, batch, self._declared)
        if time is None and isinstance(table.index, pd.DatetimeIndex) and table.index.notna().any():
            time = table.index.max()
        return self._update(table, time, {})

    def _summary(self) -> Summary:
        table = display.estimates(self.estimate, self.interval())
        return Summary(status(self._history), table, changes(self._history)[-3:])

    def _read(self, table: pd.DataFrame) -> Observations:
        given = read_observations(self.problem, table, self._declared)
        if given.side.any() and not self._procedure.TAKES_LIMITS:
            row, j = np.argwhere(given.side)[0]
            raise DataError(
                f"{place(table, self.problem.outputs[j], int(row))} is a limit, which only a Twin "
                "with the default method can use. Leave the cell empty."
            )
        return given

    def _update(self, table: pd.DataFrame, time: Any, source: Mapping[str, Any]) -> Step:
        """Take a table that has been read. ``source`` is committed with the step."""
        given, session = self._read(table), self._session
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
        forecast, bounds = (None, None) if procedure.theta is None else self._forecast(given)
        job, numbers = f"step {number} {digest(observed.X, observed.Y)}", before["numbers"]
        if len(observed):
            runs += log.begin(job)
            numbers = [*numbers, number][-_ONSETS:]
        outcome = procedure.take(given, instants(source.get("times", index), time))
        if len(observed):
            runs += log.drain()
        warn(*outcome.warnings)  # before the commit, in case warnings are errors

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
            runs=log.spent(job) if len(runs) > before["runs"] else outcome.unlogged,
            missing=given.missing,
            forecast=forecast,
            warnings=tuple(outcome.warnings),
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

    @restoring()
    def _open(self, saved: dict[str, Any] | None) -> None:
        """Start from the saved twin. If the simulator has changed, keep only its measurements."""
        if saved is not None:
            check_layout("twin", saved, _PARTS)
        if saved is not None and saved["steps"] and saved["version"] == self.problem.version:
            self._restore(saved, emulator=True)
            return
        procedure = self._new_procedure()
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

    def _forecast(self, given: Observations) -> tuple[pd.DataFrame, Array]:
        complete, bounds = ~np.isnan(given.X).any(axis=1), np.full((3, *given.Y.shape), np.nan)
        if complete.any():
            sd = None if given.sd is None else given.sd[complete]
            bounds[:, complete] = self._procedure.forecast(given.X[complete], given.Y[complete], sd)
        bounds = within_grids(self.problem, given.X, bounds)
        return prediction_table(self.problem, given.labels, bounds), bounds


class TwinView:
    """What the report, the commands and the feed need of a twin, beyond its public methods.

    Attributes:
        steps: The record of its steps.
        level: The coverage of its forecast intervals.
        store: Where it is saved, if anywhere.
        update: Takes a table that has been read, its time, and a record of where it came from.
        read: Checks such a table.
        declared: What the user has said of its readings.
    """

    def __init__(self, twin: BaseTwin) -> None:
        self.steps, self.level = twin._history, twin._context.level
        self.store, self.update = twin._session.store, twin._update
        self.read, self.declared = twin._read, twin._declared
        self._surrogate = twin._context.surrogate

    def surrogate(self) -> Surrogate:
        """Return a copy of its surrogate. Fitting the twin's own would change its later steps."""
        live = self._surrogate
        copy = surrogate_for(live.problem, device=live.device)
        copy.restore(live.runs, live.state())
        return copy
