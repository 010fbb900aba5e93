"""What every twin does around its procedure: read a batch, step, and save or undo."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin import limits
from botwin.data.declared import Declared
from botwin.data.forcing import Forcing, read_forcing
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
from botwin.errors import BotwinWarning, DataError, SettingError, listing, suggestion, warn
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count, check_probability, resolve_seed
from botwin.simulation.session import Session
from botwin.storage.records import Record, pack, restoring, unpack
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.history import History, numbering, renumbered
from botwin.twin.procedure import Arrival, Context, Procedure
from botwin.twin.status import summary
from botwin.twin.step import Step

_ONSETS = 500  # how many batches back an onset can be named
UNCALIBRATED = "The twin is not calibrated to this simulator yet. Give it a batch."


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
        self._history = History(self.problem, session.store)
        self._open(session.saved)

    @abstractmethod
    def _new_procedure(self) -> Procedure: ...

    def __repr__(self) -> str:
        kind, steps, runs = type(self).__name__, self._state["steps"], len(self._session.log)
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
        return self._session.task.table(self._session.log.runs)

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Return an interval for each parameter now. Empty until there has been a reading."""
        uncertainty, level = self._procedure.uncertainty, check_probability("level", level)
        return {} if uncertainty is None else uncertainty.intervals(self.problem.parameters, level)

    def sample(self, count: int = 4000, *, seed: int | None = None) -> pd.DataFrame:
        """Return draws of the parameters now, from every mode of the belief behind `interval`."""
        uncertainty, space = self._procedure.uncertainty, self.problem.parameters
        if uncertainty is None:
            raise SettingError(UNCALIBRATED)
        rng = np.random.default_rng(
            [self._settings["seed"] if seed is None else resolve_seed(seed), 4]
        )
        return pd.DataFrame(
            space.from_cube(uncertainty.sample(space, check_count("count", count), rng))
        )

    def predict(self, inputs: Table | None = None) -> pd.DataFrame:
        """Forecast the measurements at some inputs, without changing the twin.

        For a problem with a time, they are the times and the forcing from where the twin stands.
        That takes a run for each parameter and one more, which the next batch uses if it can.
        """
        if (procedure := self._procedure).theta is None:
            raise SettingError(UNCALIBRATED)
        if self.problem.dynamics:
            if inputs is None:
                raise SettingError("Give a table of the times to come, with their forcing.")
            inputs = problem_table(self.problem, inputs, self._declared, outputs=False)
            (forcing, filled), procedure = self._forcing(inputs), self._new_procedure()
            assert forcing is not None
            warn(*filled)
            procedure.resume(self._state["procedure"])
            procedure.simulate(forcing, logged=False)
        return predict_rows(
            self.problem,
            inputs,
            lambda X, sd: np.array(procedure.forecast(X, None, sd)),
            self._declared,
        )

    def update(self, batch: Table, *, time: Any = None) -> Step:
        """Take the next batch of measurements. The first calibrates; later ones are checked.

        If it raises, the twin is as it was, except that finished simulator runs are kept.

        Args:
            batch: A DataFrame, a mapping of columns or a file path, with rows in time order.
            time: A label for the step, such as its date. By default, the last of a DatetimeIndex.
        """
        return self._take(batch, time, False)

    def _take(self, batch: Table, time: Any, maintenance: Any) -> Step:
        table = problem_table(self.problem, batch, self._declared)
        if time is None and isinstance(table.index, pd.DatetimeIndex) and table.index.notna().any():
            time = table.index.max()
        return self._update(table, time, {}, maintenance)

    def _maintained(self, given: Any) -> tuple[int, ...]:
        """Return the dimensions of the parameters that some maintenance may have moved."""
        free = self.problem.parameters.free
        moving = free if self._settings.get("moving") is None else self._settings["moving"]
        if isinstance(given, bool | np.bool_):
            given = moving if given else ()
        names = [*given] if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        for name in names:
            if name not in moving:
                raise SettingError(
                    f"maintenance must be True, or some of {listing(moving)}, not {name!r}."
                    + suggestion(str(name), moving)
                )
        if names and not self._procedure.LOOKS_AHEAD:
            raise SettingError("Only a Twin with the default method takes maintenance.")
        return tuple(free.index(name) for name in names)

    def _summary(self) -> Summary:
        return summary(self._history, self.estimate, self.interval(), self._own_limits())

    def _own_limits(self) -> pd.DataFrame | None:
        """Return when the limits in its settings will be reached, if it has any."""
        own = self._settings.get("limits")
        if not own or not self.estimate or (projection := self._procedure.projection()) is None:
            return None
        return self._history.until(projection, own, self._context.level)

    def _read(self, table: pd.DataFrame) -> Observations:
        given = read_observations(self.problem, table, self._declared)
        if given.side.any() and not self._procedure.TAKES_LIMITS:
            row, j = np.argwhere(given.side)[0]
            raise DataError(
                f"{place(table, self.problem.outputs[j], int(row))} is a limit, which only a Twin "
                "with the default method can use. Leave the cell empty."
            )
        return given

    def _forcing(self, table: pd.DataFrame) -> tuple[Forcing | None, list[BotwinWarning]]:
        """Check the rows of a problem with a time against those before."""
        if self.problem.dynamics is None or table.empty:
            return None, []
        return read_forcing(self.problem, table, self._procedure.forcing)

    def _update(
        self,
        table: pd.DataFrame,
        time: Any,
        source: Mapping[str, Any],
        maintenance: Any = False,
    ) -> Step:
        """Take a table that has been read. ``source`` is committed with the step."""
        given, session = self._read(table), self._session
        limits.check_size(given.Y.size, limits.READINGS, "readings in the batch", "Split it.")
        forcing, filled = self._forcing(table)
        if time is None and forcing is not None:
            time = forcing.label
        times = instants(source.get("times", table.index), time)
        instant = float([np.nan, *times, *instants(None, time)][-1])
        arrival = Arrival(times, instant, self._maintained(maintenance), forcing, tuple(filled))
        session.claim()
        session.note_labels(table)
        try:
            with session.simulating():
                return self._step(given, arrival, time, source)
        except BaseException:
            # The store has the last word, since an interruption may come just after a commit.
            self._restore(
                (session.store and session.store.read("twin")) or self._state, emulator=True
            )
            raise

    def _step(
        self, given: Observations, arrival: Arrival, time: Any, source: Mapping[str, Any]
    ) -> Step:
        procedure, before, log = self._procedure, self._state, self._session.log
        observed, runs, number = given.usable(), self._context.surrogate.runs, before["steps"]
        job, numbers = log.job(f"step {number}", observed.X, observed.Y), before["numbers"]
        if arrival.forcing is not None:  # whose forecast takes runs
            runs += log.begin(job)
            procedure.simulate(arrival.forcing, logged=True)
        forecast, bounds = (
            (None, None) if procedure.theta is None else self._forecast(given, arrival)
        )
        if len(observed):
            runs += log.begin(job)
            numbers = np.append(numbers, number)[-_ONSETS:]
        outcome = procedure.take(given, arrival)
        if len(observed) or arrival.forcing is not None:
            runs += log.drain()
        warn(*outcome.warnings)  # before the commit, in case warnings are errors

        numbered = numbering(numbers, procedure.step)
        onset = outcome.detection.onset if outcome.detection else None
        step = Step(
            index=number,
            time=time,
            estimate=self.estimate,
            alarm=onset is not None,
            onset=None if onset is None else numbered(onset),
            unexplained=procedure.unexplained,
            runs=log.spent(job) if len(runs) > before["runs"] else outcome.unlogged,
            missing=given.missing,
            forecast=forecast,
            warnings=tuple(outcome.warnings),
            _uncertainty=(self.problem.parameters, procedure.uncertainty),
            state=outcome.state,
        )
        details = renumbered(outcome.details, numbered) | {"maintenance": bool(arrival.maintenance)}
        state = self._record(
            procedure, number + 1, numbers, before if len(runs) == before["runs"] else None
        )
        with self._session.committing("twin", state):
            self._history.add(
                step,
                self._context.level,
                outcome.detection,
                given,
                bounds,
                source,
                details,
                arrival.forcing,
                outcome.errors,
            )
        log.forget_traces()
        # Going on from the saved form makes a restart change nothing, not even by rounding.
        self._restore(state, emulator=len(runs) > before["runs"])
        return step

    @restoring()
    def _open(self, saved: dict[str, Any] | None) -> None:
        """Start from the saved twin. If the simulator has changed, keep only its measurements."""
        if saved is not None:
            saved = unpack("twin", saved)
        if saved is not None and saved["steps"] and saved["version"] == self.problem.version:
            if saved["engine"] != (surrogate := self._context.surrogate).engine:
                saved |= {"engine": surrogate.engine, "emulator": surrogate.state()}
            self._restore(saved, emulator=True)
            return
        procedure = self._new_procedure()
        if saved is not None and saved["steps"]:
            procedure.carry_over(saved["procedure"])
            if self.problem.dynamics and (forcing := self._history.forcing()) is not None:
                procedure.recall(forcing)
        state = self._record(procedure, *((saved["steps"], saved["numbers"]) if saved else (0, [])))
        self._restore(state, emulator=True)
        if self._session.writing:  # so that a seed which was drawn survives a kill
            with self._session.committing("twin", state):
                pass

    def _record(
        self,
        procedure: Procedure,
        steps: int,
        numbers: Array | list[int],
        same: Record | None = None,
    ) -> Record:
        """Return the state. An earlier one that had the ``same`` runs spares work."""
        surrogate = self._context.surrogate
        return pack(
            "twin",
            settings=self._settings,
            version=self.problem.version,
            steps=steps,
            numbers=np.array(numbers, dtype=int),
            runs=len(surrogate.runs),
            engine=surrogate.engine,
            emulator=same["emulator"] if same and surrogate.begun else surrogate.state(),
            procedure=procedure.record(),
        )

    def _restore(self, state: Record, *, emulator: bool) -> None:
        if emulator:
            self._context.surrogate.restore(
                self._session.log.seek(state["runs"]), state["emulator"]
            )
        self._procedure, self._state = self._new_procedure(), state
        self._procedure.resume(state["procedure"])

    def _forecast(self, given: Observations, arrival: Arrival) -> tuple[pd.DataFrame, Array]:
        complete, bounds = ~np.isnan(given.X).any(axis=1), np.full((3, *given.Y.shape), np.nan)
        if complete.any():
            sd = None if given.sd is None else given.sd[complete]
            bounds[:, complete] = self._procedure.forecast(
                given.X[complete], given.Y[complete], sd, arrival.instant
            )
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
        forcing: Checks its times and forcing, if the problem has those.
        declared: What the user has said of its readings.
        limits: Gives the table of when its limits will be reached, or None.
        labels: What its data has said of itself.
        looks_ahead: Whether it has a model of how its parameters move.
    """

    def __init__(self, twin: BaseTwin) -> None:
        self.steps, self.level = twin._history, twin._context.level
        self.store, self.update = twin._session.store, twin._update
        self.read, self.declared = twin._read, twin._declared
        self.forcing = twin._forcing
        self.limits, self.looks_ahead = twin._own_limits, twin._procedure.LOOKS_AHEAD
        self._surrogate, self.labels = twin._context.surrogate, twin._session.labels

    def surrogate(self) -> Surrogate:
        """Return a copy of its surrogate. Fitting the twin's own would change its later steps."""
        live = self._surrogate
        copy = type(live)(live.problem, device=live.device)
        copy.restore(live.runs, live.state())
        return copy
