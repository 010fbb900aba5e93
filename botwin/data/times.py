"""Dates and times as people write them."""

import contextlib
import datetime
import warnings
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from botwin.data.durations import elapsed
from botwin.data.numbers import MISSING, parse_numbers
from botwin.data.places import place
from botwin.data.spellings import COUNTS, compact, counted, formatted, spelled, without_24
from botwin.errors import DataError, SettingError
from botwin.problem.ranges import Array

_CLOCK = r"(?:\d:\d\d(?::\d\d)?|T\d{4,6})(?:[.,]\d+)?\s*(?:[AaPp][Mm])?"
_OFFSET = _CLOCK + r"\s*(?:Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d:?(?:\d\d)?)$"


def read_times(
    column: pd.Series,
    *,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    dates: bool = False,
) -> pd.Series:
    """Return a column as numbers, durations or time stamps, with a gap where a cell is empty.

    Stamps that have an offset are put in ``timezone``, or else in UTC. Those without one are taken
    to be in ``timezone``, and are left as they are if it is not given.

    Args:
        column: The cells, named for the column.
        dayfirst: Whether 01/02/2024 is 1 February. Needed only if no date in the column shows it.
        timezone: A name such as ``"Europe/Paris"``.
        date_format: As for `DataFile`.
        dates: Take numbers for a spreadsheet's days or for Unix time, if they are of that size.
    """
    zone = _zone(timezone)
    if column.dtype.kind == "M":
        return _in_zone(column, zone)
    if column.dtype.kind == "m":
        return column
    if date_format not in (None, *COUNTS):
        return _in_zone(formatted(column, str(date_format)), zone)
    if column.dtype.kind not in "fiu":
        first = column.iloc[:100].dropna().iloc[:1]
        if len(first) and all(parse_numbers(first, mark)[1] is not None for mark in ".,"):
            durations = elapsed(column)
            return _stamps(column, dayfirst, zone) if durations is None else durations
    values, bad = parse_numbers(column, ".")
    if bad is not None:
        values, bad = parse_numbers(column, ",")
    if bad is not None:
        return _stamps(column, dayfirst, zone)
    numbers = pd.Series(values, column.index, name=column.name)
    if date_format is None and (stamps := compact(numbers)) is not None:
        return _in_zone(stamps, zone)
    stamps = counted(numbers, date_format) if dates or date_format else None
    return numbers if stamps is None else _in_zone(stamps, zone)


def unaided_times(column: pd.Series) -> pd.Series:
    """Do `read_times` for a table in Python, where only a `DataFile` has the settings."""
    try:
        return read_times(column)
    except DataError as error:
        where = " In Python that is an argument of DataFile; or write the times in ISO form."
        raise DataError(f"{error}{where * ('setting' in str(error))}") from None


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise SettingError(f'timezone must be a name like "Europe/Paris", not {name!r}.') from None


def _stamps(column: pd.Series, dayfirst: bool | None, zone: ZoneInfo | None) -> pd.Series:
    if (plain := _iso(column)) is not None:
        return _in_zone(plain, zone)
    codes, cells = pd.factorize(column)
    text = pd.Series(cells).astype(str).str.strip()
    gaps = text.str.len().le(4) & text.str.casefold().isin(MISSING)

    def fail(mask: pd.Series, why: str) -> DataError:
        row = int(np.argmax(codes == np.argmax(mask)))
        return DataError(
            f"{place(column, str(column.name), row)} holds {column.iloc[row]!r}, {why}"
        )

    text, ends = without_24(text)
    aware = text.str.contains(_OFFSET)
    stamps = pd.to_datetime(
        text.mask(text.str.match(r"\d\d?\D")), format="ISO8601", errors="coerce", utc=True
    )
    if (other := stamps.isna() & ~gaps).any():
        stamps = stamps.astype("datetime64[ns, UTC]")
        stamps[other] = spelled(text[other], dayfirst).astype(stamps.dtype)
    if (bad := stamps.isna() & ~gaps).any():
        raise fail(
            bad,
            "which is not a date. Write it like 2024-02-01 13:30, with any offset as +01:00, or "
            "give the setting date_format.",
        )

    stamps += ends

    def spread(values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(codes, allow_fill=True), column.index, name=column.name)

    if (aware | gaps).all():
        return _in_zone(spread(stamps), zone)
    if aware.any() and zone is None:
        raise fail(
            ~aware & ~gaps, "which has no offset though others do. Give the setting timezone."
        )
    local = _in_zone(spread(stamps.dt.tz_localize(None).mask(aware)), zone)
    return local.fillna(spread(stamps.where(aware)).dt.tz_convert(zone)) if aware.any() else local


def _iso(column: pd.Series) -> pd.Series | None:
    """Read the usual case quickly: every cell in ISO form, with one offset or none."""
    with contextlib.suppress(ValueError, TypeError, Warning), warnings.catch_warnings():
        warnings.simplefilter("error")  # pandas 2 only warns of mixed offsets
        return pd.to_datetime(column, format="ISO8601", cache=False)
    return None


def _in_zone(stamps: pd.Series, zone: ZoneInfo | None) -> pd.Series:
    stamps = stamps.dt.as_unit("ns")
    if stamps.dt.tz is not None:
        return stamps.dt.tz_convert(zone or "UTC")
    if zone is None:
        return stamps
    # In the hour that comes twice, a time is summer time until the column steps back.
    second_time = (stamps < stamps.cummax()).groupby(stamps.dt.floor("D")).cummax()
    local = stamps.dt.tz_localize(
        zone, ambiguous=~second_time.fillna(False).to_numpy(bool), nonexistent="NaT"
    )
    if (lost := local.isna() & stamps.notna()).any():
        row = int(np.argmax(lost))
        raise DataError(
            f"{place(stamps, str(stamps.name), row)} holds {stamps.iloc[row]}, which the clocks "
            f"skip in {zone.key}. If the logger ignores daylight saving, leave the setting "
            "timezone out."
        )
    return local


def instants(rows: Any, label: Any) -> Array:
    """Return the times of a batch's last rows as numbers, with dates in nanoseconds.

    Args:
        rows: Its times if they are an array, or its index if that holds dates.
        label: Otherwise, the time of its last row if this is a date or a number.
    """
    if isinstance(rows, np.ndarray):
        return rows.astype(float)
    if isinstance(rows, pd.DatetimeIndex) and not rows.hasnans:
        return rows.as_unit("ns").astype("int64").to_numpy(float)
    if isinstance(label, datetime.date | np.datetime64) and not pd.isna(label):
        return np.array([float(pd.Timestamp(label).value)])
    return np.array([label] if isinstance(label, Real) else [], dtype=float)
