"""The one path by which a table is read, and the tables that botwin hands back."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botwin.data.files import Contents, DataFile, read_file
from botwin.data.headings import locate
from botwin.data.numbers import decimal_mark, parse_numbers, without_marks
from botwin.errors import DataError, listing, suggestion
from botwin.problem.ranges import Array

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str] | DataFile


def read_table(
    data: Table,
    names: Sequence[str],
    *,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    limited: Sequence[str] = (),
    no_data: Mapping[str, Sequence[float | str]] | None = None,
    growing: bool = False,
) -> pd.DataFrame:
    """Return the columns ``names`` of any table, as floats with NaN for a missing reading.

    A file's rows are labelled by their lines, so that an error can point at one, and its blank rows
    are dropped. ``attrs["unfinished"]`` says whether a half-written last line was left out.

    Args:
        data: The table.
        names: The columns to take.
        optional: Those of them that may be absent.
        text: Those of them to leave as they are.
        limited: Those of them that may hold limits, like ``<0.2``. Each that does gets a
            `side_column`.
        no_data: By column, the numbers and words that stand for a missing reading.
        growing: As for `read_file`.
    """
    if isinstance(data, pd.DataFrame):
        contents = Contents(data)
    elif isinstance(data, Mapping):
        contents = Contents(_from_mapping(data))
    elif isinstance(data, str | os.PathLike | DataFile):
        data = data if isinstance(data, DataFile) else DataFile(data)
        contents = read_file(data, names, text, growing=growing)
    else:
        raise DataError(
            "Data must be a DataFrame, a mapping of columns or a file path, not "
            f"{type(data).__name__}."
        )
    table = contents.table
    found = locate(list(table.columns), names)
    for name in names:
        if name not in found and name not in optional:
            raise DataError(
                f"The data has no column {name!r}. Its columns are "
                f"{listing(table.columns) or 'none'}." + suggestion(name, table.columns)
            )
    columns = {
        name: table[table.columns[i]] if table.columns.is_unique else table.iloc[:, i]
        for name, i in found.items()
    }
    codes, sides = {name: (no_data or {}).get(name, ()) for name in columns}, {}
    for name in columns.keys() - set(text):
        words = [each for each in codes[name] if isinstance(each, str)]
        columns[name], sides[name] = without_marks(columns[name], words, limits=name in limited)
    written = [
        each for name, each in columns.items() if name not in text and each.dtype.kind not in "fiub"
    ]
    cells = (cell for each in written for cell in each if isinstance(cell, str))
    given = data.decimal if isinstance(data, DataFile) else None
    decimal = given or decimal_mark(cells, contents.decimal)
    values = {
        name: each.array if name in text else _numbers(each, name, decimal, codes[name])
        for name, each in columns.items()
    }
    for name in limited:
        if isinstance(data, pd.DataFrame) and side_column(name) in table:  # it was read before
            values[side_column(name)] = table[side_column(name)].to_numpy(float)
        elif name in sides and sides[name].any():
            values[side_column(name)] = np.where(sides[name] == 0, np.nan, sides[name])
    result = pd.DataFrame(values, table.index)
    if isinstance(data, DataFile):
        result = result[result.notna().any(axis=1) | (not values)]
        result.attrs["unfinished"] = contents.unfinished
    return result


def place(table: pd.DataFrame | pd.Series, name: str, position: int) -> str:
    """Name a cell as the user would look for it."""
    return f"Column {name!r}, {row_name(table.index, position)},"


def row_name(labels: pd.Index, position: int) -> str:
    """Name a row: by its line in a file, or else by its label."""
    return f"{'line' if labels.name == 'line' else 'row'} {labels[position]}"


def side_column(name: str) -> str:
    """Return the name of the column that is −1 where a reading is below a limit, and 1 above."""
    return f"<{name}>"


def to_array(values: Any) -> Array:
    """Convert a list, an array or a tensor on any device, without importing torch."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def beside(own: Mapping[str, Any], users: Collection[str]) -> dict[str, Any]:
    """Rename botwin's own columns, with a trailing underscore, where the user has the name."""
    renamed = {}
    for name, column in own.items():
        while name in users:
            name += "_"
        renamed[name] = column
    return renamed


def _numbers(column: pd.Series, name: str, decimal: str, codes: Sequence[float | str]) -> Array:
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values, bad = parse_numbers(column, decimal)
        if bad is not None:
            raise DataError(
                f"{place(column, name, bad)} holds {column.iloc[bad]!r}, which is not a number. "
                f"Write numbers like 1234{decimal}5, and leave the cell empty for a missing "
                "reading."
            )
    for code in codes:
        if not isinstance(code, str):  # it may have been through float32
            values = np.where(np.isclose(values, code, rtol=1e-7, atol=0), np.nan, values)
    if np.isinf(values).any():
        raise DataError(
            f"{place(column, name, int(np.isinf(values).argmax()))} is infinite. "
            "Leave the cell empty, or NaN, for a missing reading."
        )
    return values


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    columns = {}
    for name, values in data.items():
        try:
            column = to_array(values)
        except (ValueError, RuntimeError):  # ragged, or a list of tensors with gradients
            column = np.fromiter((to_array(each) for each in values), dtype=object)
        columns[name] = column[:, 0] if column.shape[1:] == (1,) else column
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}.")
    index = pd.RangeIndex(next(iter(lengths.values()), 1 if columns else 0))
    return pd.DataFrame(
        {name: list(each) if each.ndim > 1 else each[()] for name, each in columns.items()}, index
    )
