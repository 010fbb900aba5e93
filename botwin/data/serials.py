"""The column that says which unit of a fleet each row is of."""

from collections.abc import Hashable, Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from botwin.data.places import first_few
from botwin.errors import BotwinWarning, DataWarning, SettingError, listing
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_NAMED = 8  # units in one sentence


def check_unit(problem: Problem, unit: object) -> str:
    """Return the name of the column, unless the problem has another use for it."""
    if not isinstance(unit, str) or not unit:
        raise SettingError(f'unit must name a column of the data, like "serial", not {unit!r}.')
    dynamics = problem.dynamics
    taken = [*problem.inputs, *problem.parameters, *problem.outputs]
    if unit in taken + ([dynamics.time, *dynamics.forcing] if dynamics else []):
        raise SettingError(
            f"unit is {unit!r}, which the simulator takes or returns. Name the column that says "
            "which unit each row is of."
        )
    return unit


def serial_of(label: object) -> str:
    """Return the text by which a unit is known, so that 7, 7.0 and ``" 7"`` are one. Or nothing."""
    if pd.isna(label) is True:
        return ""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).strip()


def by_unit(column: pd.Series) -> tuple[list[tuple[Hashable, Array]], Array]:
    """Return each unit's name with the indices of its rows, and the indices of rows with no unit.

    The units are in the order in which they first appear. A whole number stays a number.
    """
    codes, labels = pd.factorize(column)
    serials = np.array([*map(serial_of, labels), ""], dtype=object)[codes]
    indices = pd.Series(serials).groupby(serials, sort=False).indices
    unowned = indices.pop("", np.empty(0, dtype=int))
    units: list[tuple[Hashable, Array]] = []
    for serial, rows in sorted(indices.items(), key=lambda each: each[1][0]):
        label = column.iloc[rows[0]]
        whole = isinstance(label, Real) and float(label).is_integer()
        units.append((int(str(serial)) if whole else serial, np.asarray(rows)))
    return units, np.asarray(unowned)


def without_unit(table: pd.DataFrame, unit: str, indices: Array) -> Iterator[BotwinWarning]:
    """Warn of any rows, at some indices, that have no unit."""
    if len(indices):
        kind = "line" if table.index.name == "line" else "row"
        count = f"1 row has no {unit!r}, and was"
        if len(indices) > 1:
            count = f"{len(indices):,} rows have no {unit!r}, and were"
            kind = f"{kind}s"
        yield DataWarning(f"{count} left out ({kind} {first_few(table.index[indices])}).")


def some_of(names: Sequence[Hashable]) -> str:
    """Name some units in a sentence.

    Examples:
        >>> some_of(["A7"]), some_of([1, 2])
        ("unit 'A7'", 'units 1, 2')
    """
    named = f"unit{'s' if len(names) > 1 else ''} {listing(names[:_NAMED])}"
    return named if len(names) <= _NAMED else f"{named} and {len(names) - _NAMED:,} more"
