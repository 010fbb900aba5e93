"""What has to be emulated for a question: a problem, its runs, and the rows that are asked about.

If the source's own runs are of the same simulator on the same forcing, the question's emulator is
of the source's problem and starts from them. A dynamic simulator under new forcing is a new
function of the parameters, whose outputs are a curve over the new rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botwin import limits
from botwin.calibration.questions.decisions import Decisions, Inputs, freed
from botwin.calibration.questions.source import Rows, Source
from botwin.data.dated import with_dates
from botwin.data.observations import (
    outside,
    problem_table,
    read_inputs,
    stated_noise,
    usual_inputs,
)
from botwin.data.places import place
from botwin.data.tables import unread_columns
from botwin.data.times import unaided_times
from botwin.display import values as spelled
from botwin.errors import BotwinWarning, DataError, ForcingWarning, SettingError, listing
from botwin.problem.angles import Bearing
from botwin.problem.identity import digest_text, identity
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Space
from botwin.simulation.runs import Point, Run
from botwin.simulation.schedules import KEY, Schedule, ScheduleTask
from botwin.simulation.task import ProblemTask, Task
from botwin.storage.store import QUESTIONS

_ROW = " row"  # the coordinate of a schedule's curves


class Scenario(ABC):
    """A question's table on a source, under any values of its decisions.

    Attributes:
        problem: What is emulated. Its parameters are the source's, and then any of the decisions.
        task: What is run.
        inherited: The source's runs of that.
    """

    problem: Problem
    task: Task
    inherited: list[Run]

    def __init__(self, source: Source, decisions: Decisions) -> None:
        self.source, self.decisions = source, decisions
        self.centre = decisions.space.point(np.full(decisions.space.dim, 0.5))
        self._rows: dict[tuple[float, ...], Rows] = {}

    def rows(self, values: Mapping[str, float] | None = None) -> Rows:
        """Return the rows under some values of the decisions: by default, their ranges' centre."""
        values = {name: (values or self.centre)[name] for name in self.decisions.space}
        key = tuple(values.values())
        if key not in self._rows:
            self._rows[key] = self._read(values)
        return self._rows[key]

    def serves(self, run: Run) -> bool:
        """Say whether an earlier run is one of what is emulated."""
        ranges = self.problem.space.items()
        return not any(outside(each, np.array(run.point[name])) for name, each in ranges)

    @abstractmethod
    def _read(self, values: Mapping[str, float]) -> Rows: ...

    def _decided(self, values: Mapping[str, float]) -> Array:
        """Return the decisions that are parameters of the emulator, in its cube."""
        space, p = self.problem.parameters, self.source.problem.parameters.dim
        estimate = self.source.problem.parameters.point(self.source.theta)
        return space.to_cube({**estimate, **values}, 1)[0, p:]


class Recorded(Scenario):
    """Rows of the problem that the source's runs are of."""

    def __init__(self, source: Source, decisions: Decisions) -> None:
        super().__init__(source, decisions)
        recorded = source.recorded
        assert recorded is not None
        fixed = [name for name, each in recorded.space.items() if each.fixed]
        self.problem = freed(recorded, {k: v for k, v in decisions.space.items() if k in fixed})
        self.task, self.inherited = _KeptTask(self.problem, _version(recorded)), [*source.runs]

    def _read(self, values: Mapping[str, float]) -> Rows:
        source, problem = self.source, self.problem
        read, shown = _table(source, self.decisions, values)
        stated = stated_noise(problem, read, source.declared)
        if source.problem.dynamics and (placed := source.in_record(read)) is not None:
            read = problem_table(problem, placed, outputs=False)
        X = read_inputs(problem, read)
        if (gaps := np.isnan(X)).any():
            row, column = np.argwhere(gaps)[0]
            raise DataError(
                f"{place(read, problem.inputs.free[column], int(row))} is empty. Fill it in, or "
                "drop the row."
            )
        own = X[:, np.isin(problem.inputs.free, (source.recorded or problem).inputs.free)]
        return Rows(shown, X, self._decided(values), own, stated)


class Scheduled(Scenario):
    """Rows that bring their own forcing. Each decision changes a run, and so is emulated."""

    def __init__(self, source: Source, decisions: Decisions) -> None:
        super().__init__(source, decisions)
        self._first = self._scheduled(_table(source, decisions, self.centre)[0])[0]
        curves = source.problem.as_curve(None, {_ROW: np.arange(len(self._first.taken))})
        if source.recorded is not None:  # whose bearings are for other rows
            lows = {name: source.recorded.bearing(name).low for name in curves.angles}
            curves = curves.facing({k: Bearing.towards(np.nan, low) for k, low in lows.items()})
        self.problem = freed(curves, decisions.space)
        self.inherited = []
        version = _version(source.problem, self._first.key, *decisions.space)
        self.task = ScheduleTask(source.problem, self.problem, self._schedule_at, version)

    def serves(self, run: Run) -> bool:
        """As for `Scenario`. Another function may have made other forcing of its decisions."""
        ranges = self.decisions.space.items()
        if any(outside(e, np.array(run.point[k])) for k, e in ranges):
            return False
        return super().serves(run) and run.point[KEY] == self._schedule_at(run.point).key

    def _schedule_at(self, point: Point) -> Schedule:
        schedule = self.rows(point).schedule
        assert schedule is not None
        return schedule

    def _scheduled(self, read: pd.DataFrame) -> tuple[Schedule, Array, list[BotwinWarning]]:
        if absent := [name for name in self.source.problem.conditions if name not in read]:
            raise DataError(f"The table of inputs has no column for the forcing {listing(absent)}.")
        return self.source.schedule(read)

    def _read(self, values: Mapping[str, float]) -> Rows:
        read, shown = _table(self.source, self.decisions, values)
        schedule, inputs, warnings = self._scheduled(read)
        count = len(self._first.taken) - 1
        if len(read) != count:
            raise SettingError(
                f"The function given as inputs returned {len(read)} rows at {spelled(values)}, and "
                f"{count} at {spelled(self.centre)}. Return as many for every decision."
            )
        dynamics, decided = self.source.problem.dynamics, self.decisions.parameters
        if decided and schedule.past.any() and dynamics and not dynamics.stateful:
            warnings.append(
                ForcingWarning(
                    f"The simulator has no state, so the decided {listing(decided)} also holds in "
                    "the earlier rows that each run goes through. If it is to change only from "
                    "now, make it a column of the forcing, or give the simulator a state."
                )
            )
        X = np.arange(1, count + 1)[:, None] / count  # the row before them is at 0
        stated = stated_noise(self.source.problem, read, self.source.declared)
        return Rows(shown, X, self._decided(values), inputs, stated, schedule, warnings)


def scenario_of(source: Source, inputs: Inputs, decisions: Space | None = None) -> Scenario:
    """Return the scenario of a table, or of a function that makes one from some decisions."""
    decided = Decisions(source.problem, decisions or Space({}), inputs)
    if source.problem.dynamics is None:
        return Recorded(source, decided)
    if decided.arguments or decided.columns:
        return Scheduled(source, decided)
    recorded = source.in_record(_table(source, decided, {})[0]) is not None
    return (Recorded if recorded else Scheduled)(source, decided)


class _KeptTask(ProblemTask):
    """A problem's runs, under a version that every question about it shares."""

    limit = limits.EXPERIMENT  # an emulator takes only the nearest of them

    def __init__(self, problem: Problem, version: str) -> None:
        super().__init__(problem)
        self.version = version

    def identity(self) -> dict[str, Any]:
        return QUESTIONS


def _version(problem: Problem, *more: object) -> str:
    """Return a digest of the simulator and its names. Its ranges may change."""
    described = identity(problem)
    names = [*problem.space], problem.outputs, described["grid"], described.get("series")
    return digest_text(problem.version, repr(names), repr(more))


def _table(
    source: Source, decisions: Decisions, values: Mapping[str, float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the user's table under some decisions. It may leave out all its forcing.

    Returns:
        What `problem_table` reads of it, and the table that the user's function is to see.
    """
    problem, given = source.problem, decisions.table(values)
    if given is None:
        given = source.usual_inputs() if problem.dynamics else usual_inputs(problem, [*values])
    if given is None:
        raise SettingError("Give a table of the times to come, with their forcing.")
    optional = [*decisions.columns, *(problem.dynamics.forcing if problem.dynamics else ())]
    read = problem_table(problem, given, source.declared, outputs=False, optional=optional)
    if not len(read):
        raise DataError("The table of inputs has no rows.")
    read = decisions.assigned(read, values)

    columns = with_dates(problem, {str(name): each.array for name, each in read.items()})
    if problem.dynamics and read[problem.dynamics.time].dtype.kind not in "iufmM":
        columns[problem.dynamics.time] = unaided_times(read[problem.dynamics.time]).array
    others = unread_columns(given, read)
    columns |= {name: each for name, each in others.items() if name not in problem.outputs}
    columns |= {k: v for k, v in values.items() if k not in read}
    return read, pd.DataFrame(columns, read.index)
