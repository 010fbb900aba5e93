"""The one path by which a table is read, and the tables that botwin hands back."""

import json
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botwin.data.files.cells import mostly_numbers
from botwin.data.files.ledger import GARBLED, Contents, Ledger
from botwin.data.files.reading import read_file
from botwin.data.files.source import DataFile, time_settings
from botwin.data.headings import Wanted, locate, unit_of
from botwin.data.numbers import (
    decimal_mark,
    no_numbers,
    parse_numbers,
    without_marks,
    without_percent,
)
from botwin.data.places import place
from botwin.data.times import read_times
from botwin.data.unusable import Reasons, blamed, salvaged
from botwin.errors import DataError, DataWarning, listing, suggestion, warn
from botwin.problem.ranges import Array

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str] | DataFile


def read_table(
    data: Table,
    names: Sequence[str],
    *,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    times: Sequence[str] = (),
    limited: Sequence[str] = (),
    no_data: Mapping[str, Sequence[float | str]] | None = None,
    growing: bool = False,
    unusable: Reasons | None = None,
) -> pd.DataFrame:
    """Return the columns ``names`` of any table, as floats with NaN for a missing reading.

    A file's rows are labelled by their lines, so that an error can point at one, and its blank rows
    are dropped. The table's ``attrs`` have the ``units`` of its headings, and the headings that
    are ``unused``; and for a file, its name as ``source``, its ``ledger``, and whether an
    ``unfinished`` end was left out.

    Args:
        data: The table.
        names: The columns to take.
        optional: Those of them that may be absent.
        text: Those of them to leave as they are.
        times: Those of these that hold times.
        limited: Those of them that may hold limits, like ``<0.2``. Each that does gets a
            `side_column`.
        no_data: By column, the numbers and words that stand for a missing reading.
        growing: As for `read_file`.
        unusable: If this is given, a cell or a line that cannot be read is left empty, and its
            reason is put here.
    """
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        wanted = Wanted(names, text, times, salvaging=unusable is not None)
        file, contents = data, read_file(data, wanted, growing=growing)
    elif isinstance(data, pd.DataFrame | Mapping):
        table = data if isinstance(data, pd.DataFrame) else _from_mapping(data)
        file, contents = DataFile(""), Contents(table)
    else:
        raise DataError(
            "Data must be a DataFrame, a mapping of columns or a file path, not "
            f"{type(data).__name__}."
        )
    table, ledger = contents.table, contents.ledger
    if unusable is not None:
        unusable |= dict.fromkeys(ledger.parts.get(GARBLED, ()), f"the line is {GARBLED}")
    found = locate(list(table.columns), names)
    for name in names:
        if name not in found and name not in optional:
            raise DataError(
                f"The data has no column {name!r}. Its columns are "
                f"{listing(table.columns) or 'none'}.{suggestion(name, table.columns)}"
                + " If it has another heading, give the setting columns."
                * (file is data)
            )
    columns = {name: table.iloc[:, i].rename(name) for name, i in found.items()}
    codes, sides = {name: (no_data or {}).get(name, ()) for name in columns}, {}
    numeric = {name: each for name, each in columns.items() if name not in text}
    for name, each in numeric.items():
        words = [code for code in codes[name] if isinstance(code, str)]
        numeric[name], sides[name] = without_marks(each, words, limits=name in limited)
    written = [each for each in numeric.values() if each.dtype.kind not in "fiub"]
    cells = (cell for each in written for cell in each if isinstance(cell, str))
    decimal = file.decimal or decimal_mark(cells, contents.decimal, settled=contents.settled)
    values: dict[str, Any] = {}
    for name, each in columns.items():
        if name in numeric:
            read = partial(
                _numbers, decimal=decimal, codes=codes[name], percent=file.percent, ledger=ledger
            )
            values[name] = salvaged(numeric[name], read, unusable)
        else:
            as_text = partial(_text, file=file if name in times else None)
            values[name] = salvaged(each, as_text, unusable).array
    for name in limited:
        if isinstance(data, pd.DataFrame) and side_column(name) in table:  # it was read before
            values[side_column(name)] = table[side_column(name)].to_numpy(float)
        elif name in sides and sides[name].any():
            values[side_column(name)] = np.where(sides[name] == 0, np.nan, sides[name])
    index = table.index
    if isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(_text(index.to_series(), None))
    result = pd.DataFrame(values, index)
    if file is data:
        if values and all(result[name].hasnans for name in values):
            empty = result.index[result.isna().all(axis=1)]
            result = ledger.without(result, empty, "blank in the columns that are used")
        result.attrs = {"unfinished": ledger.unfinished, "ledger": ledger}
        result.attrs["source"] = os.path.basename(file.path)
    else:
        result.attrs["source"] = table.attrs.get("source", "")
        for name, column in columns.items():
            unit = unit_of(str(table.columns[found[name]]))
            if unit and (name in numeric or mostly_numbers(column)):
                ledger.units[name] = unit
    result.attrs["units"] = ledger.units | table.attrs.get("units", {})
    unused = table.columns.delete([*found.values()])
    result.attrs["unused"] = [str(each) for each in unused]
    warn(*ledger.warnings)
    return result


def unread_columns(data: Table, read: pd.DataFrame) -> dict[str, Any]:
    """Return the columns that `read_table` left. A file's are numbers where they can be."""
    if not (unused := read.attrs["unused"]):
        return {}
    if isinstance(data, pd.DataFrame | Mapping):
        table = data if isinstance(data, pd.DataFrame) else _from_mapping(data)
        return {str(k): each.array for k, each in table.items() if str(k) in unused}
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # which have been given
        text = read_table(data, unused, optional=unused, text=unused)
        numeric = [str(name) for name, each in text.items() if mostly_numbers(each)]
        numbers = read_table(data, numeric, optional=numeric, unusable={}) if numeric else text
    return {str(k): numbers.get(k, each).reindex(read.index).array for k, each in text.items()}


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


def _text(column: pd.Series, file: DataFile | None) -> pd.Series:
    """Take times out of Arrow's types, and read them if a file has settings for that."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        zone = getattr(column.dtype.pyarrow_dtype, "tz", None)
        plain = "timedelta64[ns]" if column.dtype.kind == "m" else "datetime64[ns]"
        column = column.astype(pd.DatetimeTZDtype("ns", zone) if zone else np.dtype(plain))
    settings = time_settings(file) if file else {}
    return column if set(settings.values()) <= {None} else read_times(column, **settings)


def _numbers(
    column: pd.Series,
    decimal: str,
    codes: Sequence[float | str],
    percent: str | None,
    ledger: Ledger,
) -> Array:
    name = str(column.name)
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        plain, marked = without_percent(column)
        values, bad = parse_numbers(plain, decimal)
        if bad is not None:
            raise blamed(
                column,
                name,
                no_numbers(plain, decimal),
                f"holds {column.iloc[bad]!r}, which is not a number. "
                f"Write numbers like 1234{decimal}5, and leave the cell empty for a missing "
                f"reading, or list its word in no_data.{_all_words(plain, decimal)}",
                f"{name!r} is not a number. List any word for a missing value in no_data",
            )
        if marked.any() and percent is None:
            first, cure = int(marked.argmax()), 'percent = "fraction" or percent = "number"'
            if np.nan_to_num(values[~marked]).any():
                raise DataError(
                    f"{place(column, name, first)} has a % and other cells have none. Say how to "
                    f"read it, with the setting {cure}."
                )
            ledger.warnings.append(
                DataWarning(
                    f"{column.iloc[first]!r} in {name!r} is read as {values[first] / 100:g}, as a "
                    f"spreadsheet would. Say which is meant, with the setting {cure}."
                )
            )
        values = np.where(marked & (percent != "number"), values / 100, values)
    for code in codes:
        if not isinstance(code, str):  # it may have been through float32
            values = np.where(np.isclose(values, code, rtol=1e-7, atol=0), np.nan, values)
    if np.isinf(values).any():
        cure = "Leave the cell empty for a missing reading, or list the number inf in no_data."
        raise blamed(
            column, name, np.isinf(values), f"is infinite. {cure}", f"{name!r} is infinite"
        )
    return values


def _all_words(column: pd.Series, decimal: str) -> str:
    """Return a setting that would declare a column's words, if there are only a few."""
    cells = pd.unique(column[[isinstance(each, str) for each in column]])
    worded = (each for each in cells if not each[-1:].isdigit())
    words = [*islice((e for e in worded if parse_numbers(pd.Series([e]), decimal)[1] == 0), 6)]
    return f" For this column: no_data = {json.dumps(words)}" * (0 < len(words) < 6)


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
