"""From a table with a column of units, to each unit's own rows."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from botwin.calibration import dynamic
from botwin.data.angles import oriented, turned
from botwin.data.declared import Declared
from botwin.data.observations import Observations, problem_table, read_observations
from botwin.data.serials import by_unit, some_of, without_unit
from botwin.errors import BotwinWarning, DataError, DataWarning, listing
from botwin.fleet.inference.readings import Readings
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array


@dataclass(frozen=True, eq=False)
class Member:
    """One unit.

    Attributes:
        name: As the data has it.
        problem: The user's, or for one with a time, its curves over this unit's record.
        rows: Those that have a reading. A unit that has none has one row of NaN.
        missing: How many readings were left out for gaps.
        warnings: Those of reading its record.
    """

    name: Hashable
    problem: Problem
    rows: Observations
    missing: int
    warnings: tuple[BotwinWarning, ...] = ()

    @property
    def read(self) -> bool:
        """Whether it has a reading."""
        return not self.rows.unmeasured.all()


def read_members(
    problem: Problem, table: pd.DataFrame, unit: str, declared: Declared
) -> tuple[list[Member], list[BotwinWarning]]:
    """Part what `problem_table` read among its units, and say what could not be used.

    Raises:
        DataError: If no unit has a reading.
    """
    units, unowned = by_unit(table[unit])
    warnings = [*without_unit(table, unit, unowned)]
    if problem.dynamics:
        members, refused = _with_records(problem, table, declared, units)
        warnings += refused
    else:
        given = read_observations(problem, table, declared)
        members = [_member(name, problem, given.rows(rows)) for name, rows in units]
    if not any(each.read for each in members):
        raise DataError(f"No unit has a reading of {listing(problem.outputs)} with all its inputs.")
    if not problem.dynamics:
        members = oriented_together(members)
    if unread := [each.name for each in members if not each.read]:
        warnings.append(
            DataWarning(
                f"There is no reading of {some_of(unread)}, so all that is known there is what "
                "the rest of the fleet says."
            )
        )
    return members, warnings


def _with_records(
    problem: Problem, table: pd.DataFrame, declared: Declared, units: list[tuple[Hashable, Array]]
) -> tuple[list[Member], list[BotwinWarning]]:
    """Read each unit's record, and go on without any that cannot be simulated, unless none can."""
    members = []
    errors = []
    for name, rows in units:
        try:
            members.append(member_of(problem, table.iloc[rows], declared, name))
        except DataError as error:
            errors.append(error)
    if errors and not members:
        raise errors[0]
    return members, [DataWarning(f"{each} The fleet goes on without it.") for each in errors]


def member_of(problem: Problem, table: pd.DataFrame, declared: Declared, name: Hashable) -> Member:
    """Read a table that is all one unit's. A problem with a time must be given its own record."""
    filled: list[BotwinWarning] = []
    with _blaming(name):
        if problem.dynamics:
            problem, bound, filled = dynamic.bound(problem, table, declared)
            table = problem_table(problem, bound, declared)
            problem, given = oriented(problem, read_observations(problem, table, declared))
        else:
            given = read_observations(problem, table, declared)
            if problem.bearings:
                given = turned(problem, given)
    named = tuple(type(each)(f"Unit {name!r}: {each}") for each in filled)
    return replace(_member(name, problem, given), warnings=named)


def oriented_together(members: Sequence[Member]) -> list[Member]:
    """Give units with no memory one problem, whose angles have the bearings of all their rows."""
    readings = Readings([each.rows for each in members])
    problem, pooled = oriented(members[0].problem, readings.pooled)
    parts = (pooled.rows(readings.rows_of(unit)) for unit in range(len(members)))
    return [
        replace(each, problem=problem, rows=rows) for each, rows in zip(members, parts, strict=True)
    ]


def unread_member(problem: Problem, name: Hashable, like: Observations) -> Member:
    """Return a unit that has no table at all. Its empty row takes its form from another's."""
    return replace(_member(name, problem, like.without(np.ones(len(like), bool))), missing=0)


def _member(name: Hashable, problem: Problem, given: Observations) -> Member:
    missing = given.missing_besides(given.unmeasured)
    rows = given.usable().sorted()
    if not len(rows):
        rows = given.rows(np.zeros(1, dtype=int))
        rows = replace(rows, X=np.nan_to_num(rows.X))
    return Member(name, problem, rows, missing)


@contextmanager
def _blaming(name: Hashable) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        error.args = (f"Unit {name!r}: {error}",)
        raise
