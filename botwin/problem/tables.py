"""The one path by which a table is read, and the tables that botwin hands back."""

import codecs
import csv
import io
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botwin.problem.errors import DataError, listing, suggestion
from botwin.problem.ranges import Array

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}


def read_table(data: Table) -> pd.DataFrame:
    """Return a DataFrame, a mapping of columns or a delimited text file as a DataFrame.

    A file's rows are labelled by their line numbers, so that an error can point at one.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return _read_file(Path(data).expanduser())
    if isinstance(data, Mapping):
        return _read_mapping(data)
    raise DataError(
        f"Data must be a DataFrame, a mapping of columns or a file path, not {type(data).__name__}."
    )


def numbers(table: pd.DataFrame, name: str) -> Array:
    """Return the column called ``name`` as floats, with NaN for a missing reading."""
    column = _column(table, name)
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = np.empty(len(column))
        for i, cell in enumerate(column):
            try:
                values[i] = _number(cell)
            except (TypeError, ValueError):
                raise DataError(
                    f"{place(table, name, i)} holds {cell!r}, which is not a number. Write numbers "
                    "like 1234.5, and leave the cell empty for a missing reading."
                ) from None
    if np.isinf(values).any():
        raise DataError(
            f"{place(table, name, int(np.isinf(values).argmax()))} is infinite. "
            "Leave the cell empty, or NaN, for a missing reading."
        )
    return values


def place(table: pd.DataFrame, name: str, position: int) -> str:
    """Name a cell as the user would look for it."""
    kind = "line" if table.index.name == "line" else "row"
    return f"Column {name!r}, {kind} {table.index[position]},"


def to_array(values: Any) -> Array:
    """Convert a list, an array or a tensor on any device, without importing torch."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    if np.ma.isMaskedArray(values):
        return values.astype(float).filled(np.nan)
    return np.asarray(values)


def beside(own: Mapping[str, Any], users: Collection[str]) -> dict[str, Any]:
    """Rename botwin's own columns, with a trailing underscore, where the user has the name."""
    renamed = {}
    for name, column in own.items():
        while name in users:
            name += "_"
        renamed[name] = column
    return renamed


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    matches = [i for i, label in enumerate(table.columns) if label == name]
    if len(matches) > 1:
        raise DataError(f"The data has {len(matches)} columns called {name!r}. Keep one.")
    if not matches:
        raise DataError(
            f"The data has no column {name!r}. Its columns are {listing(table.columns) or 'none'}."
            + suggestion(name, table.columns)
        )
    return table[name]


def _number(cell: Any) -> float:
    if isinstance(cell, str):
        return np.nan if cell.strip().casefold() in _MISSING else float(cell)
    if isinstance(cell, complex):
        raise TypeError
    return np.nan if cell is None or cell is pd.NA else float(cell)


def _read_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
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


def _read_file(path: Path) -> pd.DataFrame:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise DataError(f"{path} is not a text table. Save it as CSV, or pass a DataFrame.")
    first = text.lstrip().partition("\n")[0]
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=max(",\t;", key=first.count), strict=True
    )
    try:
        rows = {reader.line_num: row for row in reader if any(cell.strip() for cell in row)}
    except csv.Error as error:
        raise DataError(f"Cannot read line {reader.line_num} of {path}: {error}.") from None
    if not rows:
        raise DataError(f"{path} is empty.")
    header = [name.strip() for name in rows.pop(min(rows))]
    for line, row in rows.items():
        if len(row) < len(header) or any(cell.strip() for cell in row[len(header) :]):
            raise DataError(
                f"Line {line} of {path} has {len(row)} cells, but the header has {len(header)}: "
                f"{listing(header)}. The first line must name the columns."
            )
    cells = [row[: len(header)] for row in rows.values()]
    return pd.DataFrame(cells, pd.Index(list(rows), name="line"), header, dtype=object)
