"""What every twin does around its procedure: read a batch, step, and save or undo."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin import limits
from botwin.calibration.inference.observations.kinds import check_turns
from botwin.calibration.questions.archive import Archive
from botwin.calibration.questions.asking import sample_outputs
from botwin.calibration.questions.source import Source
from botwin.data.angles import bearings_of, turned
from botwin.data.declared import Declared
from botwin.data.forcing import Forcing
from botwin.data.forcing_tables import read_forcing
from botwin.data.observations import (
    Observations,
    predict_rows,
    prediction_table,
    problem_table,
    read_observations,
    within_grids,
)
from botwin.data.sentinels import check_sentinels, values_by_name
from botwin.data.tables import Table, place
from botwin.data.times import instants
from botwin.display import Readable, Summary
from botwin.errors import (
    BotwinWarning,
    DataError,
    SettingError,
    SimulatorError,
    listing,
    suggestion,
    warn,
)
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count, check_probability, resolve_seed
from botwin.simulation.session import Session
from botwin.simulation.workers.dispatch import Workers
from botwin.storage.records import Record, bearings_record, pack, restoring, unpack
from botwin.twin.checkpoints import Checkpoints
from botwin.twin.control import control_succeeds
from botwin.twin.history import History, numbering, renumbered
from botwin.twin.procedure import Advance, Arrival, Context, Procedure
from botwin.twin.rewinding import copy_path, past_steps, rewind_feed, step_of, steps_kept
from botwin.twin.set_aside import spans_of
from botwin.twin.standpoint import Standpoint
from botwin.twin.status import status, summary
from botwin.twin.step import NOT_FED, UNEXPLAINED, Step

_ONSETS = 500  # how many batches back an onset can be named
_DOUBTFUL = UNEXPLAINED, NOT_FED  # states that a reader of any answer should hear of
UNCALIBRATED = "The twin is not calibrated to this simulator yet. Give it a batch."


class BaseTwin(Readable):
    """The methods that `Twin` and `PredictiveTwin` share."""

    _state: Record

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
        self._checkpoints, self._unfitted = Checkpoints(session.store), context.surrogate.state()
        self._archive = Archive(session.store)
        if not self._resume(session.saved) and session.writing:
            session.save("twin", self._state)  # so that a seed which was drawn survives a kill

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
            inputs = self._table(inputs, outputs=False)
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

    def sample_outputs(
        self,
        inputs: Table | None = None,
        count: int = 1000,
        *,
        budget: int | None = None,
        seed: int | None = None,
        workers: Workers = 1,
    ) -> pd.DataFrame:
        """Return joint draws of the outputs, with no noise, without changing the twin.

        They start from where it stands, and allow for its parameters and their drift, the
        simulator's state, and the errors that it has seen the simulator make. They do not allow
        for an abrupt change to come.

        Args:
            inputs: As for `predict`. Without a time, they are taken to be of the next batch.
            count: How many draws.
            budget: The most simulator runs to make for this. By default 20 and 4 for each
                parameter, or 200 for a random system. They are kept for later questions.
            seed: Another gives other draws.
            workers: What makes the runs, as for `calibrate`.

        Returns:
            The rows of one draw after another: its number ``draw``, the inputs and the outputs.
        """
        return sample_outputs(self._source(), inputs, count, budget, seed, workers)

    def update(self, batch: Table, *, time: Any = None) -> Step:
        """Take the next batch of measurements. The first calibrates; later ones are checked.

        If it raises, the twin is as it was, except that finished simulator runs are kept.

        Args:
            batch: A DataFrame, a mapping of columns or a file path, with rows in time order.
            time: A label for the step, such as its date. By default, the last of a DatetimeIndex.
        """
        return self._take(batch, time, False)

    def rewind(self, time: Any = None, *, steps: int | None = None) -> pd.DataFrame:
        """Return to an earlier time, so that the batches since then can be given again.

        Every simulator run is kept. A saved twin is first copied into ``before-rewind`` in its
        folder. If it raises, the twin is as it was.

        Args:
            time: The first step that reaches this date or number is dropped, with all after it.
            steps: In place of a time, how many steps to keep.

        Returns:
            The rows of `forecasts` that were dropped.
        """
        return self._rewind(steps_kept(self._history, time, steps))

    def _take(self, batch: Table, time: Any, maintenance: Any, *, restart: bool = False) -> Step:
        table = self._table(batch, outputs=True)
        if time is None and isinstance(table.index, pd.DatetimeIndex) and table.index.notna().any():
            time = table.index.max()
        try:
            return self._update(table, time, {}, maintenance, restart=restart)
        except SimulatorError as error:
            if self.estimate:
                how = ", with restart=True" if self.problem.dynamics else ""
                cure = f"Give this batch again once that is mended, or go on to the next{how}."
                error.args = (f"{error}\n{cure}",)
            raise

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

    def _source(self) -> Source:
        """Return where it stands, as the source of a question."""
        if self._procedure.theta is None:
            raise SettingError(UNCALIBRATED)
        caveats = [status(self._history)] if self._history.state() in _DOUBTFUL else []
        seed = self._settings["seed"]
        return Standpoint(self._procedure, self._declared, self._archive, seed, caveats)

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

    def _forcing(
        self, table: pd.DataFrame, *, restart: bool = False
    ) -> tuple[Forcing | None, list[BotwinWarning]]:
        """Check the rows of a problem with a time against those before."""
        if self.problem.dynamics is None or table.empty:
            return None, []
        return read_forcing(self.problem, table, self._procedure.forcing, restart=restart)

    def _table(self, given: Table, *, outputs: bool) -> pd.DataFrame:
        """Read a table of the user's, whose forcing must hold no undeclared code for no data."""
        table = problem_table(self.problem, given, self._declared, outputs=outputs)
        if self.problem.dynamics:
            earlier = values_by_name(self.problem.dynamics, self._procedure.forcing)
            check_sentinels(table, earlier, self._declared.no_data)
        return table

    def _update(
        self,
        table: pd.DataFrame,
        time: Any,
        source: Mapping[str, Any],
        maintenance: Any = False,
        *,
        restart: bool = False,
    ) -> Step:
        """Take a table that has been read. ``source`` is committed with the step."""
        given, session = self._read(table), self._session
        limits.check_size(given.Y.size, limits.READINGS, "readings in the batch", "Split it.")
        forcing, filled = self._forcing(table, restart=restart)
        if time is None and forcing is not None:
            time = forcing.label
        times = instants(source.get("times", table.index), time)
        instant = float([np.nan, *times, *instants(None, time)][-1])
        arrival = Arrival(times, instant, self._maintained(maintenance), forcing, tuple(filled))
        session.claim()
        session.note_labels(table)
        if self.problem.angles and not self.estimate:
            self._take_bearings(given)
        with self._undone_on_error():
            advance = self._advance(given, arrival, time)
            warn(*advance.step.warnings)  # before the commit, in case warnings are errors
            with session.committing("twin", advance.state):
                self._checkpoints.add(self._state)
                self._history.add(advance, self._context.level, source)
            session.log.forget_traces()
            self._go_on_from(advance.state)
        return advance.step

    def _take_bearings(self, given: Observations) -> None:
        """Give a bearing to each angle that has its first readings, before any fit."""
        self.problem.bearings = bearings_of(self.problem, given) | self.problem.bearings
        self._session.save("bearings", bearings_record(self.problem.bearings))

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """Go back to the saved twin if the block raises, and tidy up after its runs."""
        session = self._session
        try:
            with session.simulating():
                yield
        except BaseException:
            # The store has the last word, since an interruption may come just after a commit.
            saved = session.store and session.store.read("twin")
            self._restore(saved or self._state, emulator=True)
            raise
        finally:
            session.tidy()

    def _advance(self, given: Observations, arrival: Arrival, time: Any) -> Advance:
        """Forecast a batch and take it, without saving anything but the runs."""
        procedure, before, log = self._procedure, self._state, self._session.log
        given = turned(self.problem, given)
        observed, runs, number = given.usable(), self._context.surrogate.runs, before["steps"]
        job, numbers = log.job(f"step {number}", observed.X, observed.Y), before["numbers"]
        earlier = procedure.forcing
        if arrival.forcing is not None:  # whose forecast takes runs
            runs += log.begin(job)
            procedure.simulate(arrival.forcing, logged=True)
        bounds = None if procedure.theta is None else self._forecast(given, arrival)
        if bounds is not None:
            given = turned(self.problem, given, bounds[0])
        expected = given.Y if bounds is None else bounds[0]
        of_angles = [*check_turns(self.problem, given.X, given.Y, expected)]

        used, spans = given, []
        if arrival.forcing is not None:
            unsettled = procedure.unsettled(given)
            used = given.without(unsettled)
            spans = spans_of(arrival.forcing, earlier, unsettled)
            bounds = None if bounds is None else np.where(unsettled[:, None], np.nan, bounds)
        if any_reading := bool(len(used.usable())):
            runs += log.begin(job)
            numbers = np.append(numbers, number)[-_ONSETS:]
        outcome = procedure.take(used, arrival)
        if any_reading or arrival.forcing is not None:
            runs += log.drain()

        numbered = numbering(numbers, procedure.step)
        onset = outcome.detection.onset if outcome.detection else None
        forecast = None if bounds is None else prediction_table(self.problem, given.labels, bounds)
        any_run = len(runs) > before["runs"]
        step = Step(
            index=number,
            time=time,
            estimate=self.estimate,
            alarm=onset is not None,
            onset=None if onset is None else numbered(onset),
            unexplained=procedure.unexplained,
            runs=log.spent(job) if any_run else outcome.unlogged,
            missing=given.missing_besides(procedure.virtual),
            forecast=forecast,
            warnings=(*of_angles, *outcome.warnings),
            _uncertainty=(self.problem.parameters, procedure.uncertainty),
            state=outcome.state,
        )
        details = renumbered(outcome.details, numbered) | {"maintenance": bool(arrival.maintenance)}
        if spans:
            details["set_aside"] = [each.record() for each in spans]
        state = self._record(procedure, number + 1, numbers, None if any_run else before)
        return Advance(
            step, given, used, arrival, bounds, outcome.detection, details, outcome.errors, state
        )

    def _go_on_from(self, state: Record) -> None:
        """Take up a step's record, which makes a restart change nothing, not even by rounding."""
        self._restore(state, emulator=state["runs"] > self._state["runs"])

    def _rewind(self, kept: int) -> pd.DataFrame:
        """Keep so many steps: go back to a checkpoint, and take the steps since that again."""
        session, history, store = self._session, self._history, self._session.store
        session.claim()
        forecasts = history.forecasts()
        dropped = forecasts[forecasts.iloc[:, 0] >= kept]
        with self._undone_on_error():
            if kept < len(history):
                self._replay(kept)
                if store is not None:
                    store.copy_to(copy_path(store.folder))
            with session.committing("twin", self._state):
                history.drop_from(kept)
                self._checkpoints.drop_from(kept)
                session.log.disown(lambda job: step_of(job) >= kept)
                if store is not None:
                    rewind_feed(store, history)
            session.log.forget_traces()
        return dropped

    def _replay(self, steps: int) -> None:
        """Become what the twin was after so many steps, without saving that."""
        present, log = self._state, self._session.log
        moving = self._maintained(self._procedure.LOOKS_AHEAD)
        try:
            self._resume(self._checkpoints.latest(steps))
            self._monitored_up_to(self._state["steps"])
            again = range(self._state["steps"], steps)
            for past in past_steps(self.problem, self._history, self._declared, moving, again):
                with log.as_it_was(past.runs):
                    self._go_on_from(self._advance(past.given, past.arrival, None).state)
        except BaseException:
            self._state = present
            raise

    def _monitored_up_to(self, steps: int) -> None:
        """Give any fresh monitor of the user's the errors of so many steps."""

    def _simulator_works(self) -> bool:
        """Make a control run on what the twin last took, and say whether that succeeded."""
        if not self.estimate:
            return False
        last = self._history.readings(int(self._state["numbers"][-1]))
        return control_succeeds(self.problem, self._session, self.estimate, last)

    @restoring()
    def _resume(self, saved: dict[str, Any] | None) -> bool:
        """Start from a saved twin, and say whether it could be taken up as it was.

        If the simulator has changed, only its measurements are kept.
        """
        surrogate = self._context.surrogate
        if saved is not None:
            saved = unpack("twin", saved)
        if saved is not None and saved["steps"] and saved["version"] == self.problem.version:
            if saved["engine"] != surrogate.engine:
                saved |= {"engine": surrogate.engine, "emulator": self._unfitted}
            self._restore(self._caught_up(saved) | {"settings": self._settings}, emulator=True)
            return True
        runs, emulator = self._first_emulator()
        surrogate.restore(self._session.log.seek(runs), emulator)
        procedure = self._new_procedure()
        if saved is not None and saved["steps"]:
            procedure.carry_over(saved["procedure"])
            if (forcing := self._history.forcing(saved["steps"])) is not None:
                procedure.recall(forcing)
        state = self._record(procedure, *((saved["steps"], saved["numbers"]) if saved else (0, [])))
        self._restore(state, emulator=True)
        return False

    def _first_emulator(self) -> tuple[int, Record]:
        """Return how many runs it starts with, and the state of their emulator."""
        return 0, self._unfitted

    def _caught_up(self, saved: Record) -> Record:
        """Return a saved state with whatever has been learned of the simulator elsewhere."""
        return saved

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

    def _forecast(self, given: Observations, arrival: Arrival) -> Array:
        complete, bounds = ~np.isnan(given.X).any(axis=1), np.full((3, *given.Y.shape), np.nan)
        if complete.any():
            sd = None if given.sd is None else given.sd[complete]
            bounds[:, complete] = self._procedure.forecast(
                given.X[complete], given.Y[complete], sd, arrival.instant
            )
        return within_grids(self.problem, given.X, bounds)
