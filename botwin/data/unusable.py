"""Errors that are the fault of some rows, so that the others can be used without them.

Every check of a table is strict, and raises a `RowError` for the rows that fail it. Whoever must go
on regardless catches that, sets the rows aside, and tries again. So there is no second, lenient set
of checks.
"""

from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from botwin.data.places import place
from botwin.errors import DataError
from botwin.problem.ranges import Array

Reasons: TypeAlias = dict[Hashable, str]  # by a row's label

_Cells = TypeVar("_Cells", pd.Series, pd.DataFrame)
_Read = TypeVar("_Read")


class RowError(DataError):
    """Some cells of one column cannot be used.

    Attributes:
        column: Its name.
        labels: Those of the rows.
        reason: What they all have in common, with the cure, to follow the words "set aside, as".
    """

    column: str
    labels: pd.Index
    reason: str


class GapError(RowError):
    """Some rows are sound, but a simulator cannot go on to them from the rows before."""


def blamed(
    table: pd.DataFrame | pd.Series,
    column: str,
    rows: Array | pd.Series,
    fault: str,
    reason: str,
    kind: type[RowError] = RowError,
) -> RowError:
    """Return an error that names the first of some cells.

    Args:
        table: The table, or its column.
        column: The column's name.
        rows: The mask of the rows at fault.
        fault: What is wrong with the first, and the cure, to follow its name.
        reason: As for `RowError`.
        kind: The error's class.
    """
    mask = np.asarray(rows, dtype=bool)
    error = kind(f"{place(table, column, int(mask.argmax()))} {fault}")
    error.column, error.labels, error.reason = column, table.index[mask], reason
    return error


def salvaged(cells: _Cells, read: Callable[[_Cells], _Read], reasons: Reasons | None) -> _Read:
    """Read a table or a column, with the cells that cannot be read made empty.

    Args:
        cells: The table or the column.
        read: Reads it, or raises a `RowError`.
        reasons: Gains the rows that have lost a cell. With None, the error is raised instead.
    """
    while True:
        try:
            return read(cells)
        except RowError as error:
            column = cells[error.column] if isinstance(cells, pd.DataFrame) else cells
            faulty = column.index.isin(error.labels)
            if reasons is None or column[faulty].isna().all():
                raise
            for label in error.labels:
                reasons.setdefault(label, error.reason)
            if isinstance(cells, pd.DataFrame):
                cells = cells.assign(**{error.column: column.mask(faulty)})
            else:
                cells = cells.mask(faulty)
