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
from botwin.data.numbers import MISSING, no_numbers, parse_numbers
from botwin.data.spellings import COUNTS, compact, counted, formatted, spelled, without_24
from botwin.data.unusable import blamed
from botwin.errors import DataError, SettingError
from botwin.problem.ranges import Array

_CLOCK = r"(?:\d:\d\d(?::\d\d)?|T\d{4,6})(?:[.,]\d+)?\s*(?:[AaPp][Mm])?"
_YEARS = pd.Timestamp.min.year + 1, pd.Timestamp.max.year - 1  # which nanoseconds can count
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
        head = column.iloc[:100].dropna()
        first = head.iloc[:1]
        if len(first) and all(parse_numbers(first, mark)[1] is not None for mark in ".,"):
            if 2 * no_numbers(head, ".").sum() < len(head):
                _check_stray_words(column)
            durations = elapsed(column)
            return _stamps(column, dayfirst, zone) if durations is None else durations
    values, bad = parse_numbers(column, ".")
    if bad is not None:
        values, bad = parse_numbers(column, ",")
    if bad is not None:
        _check_stray_words(column)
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


def _check_stray_words(column: pd.Series) -> None:
    """Blame the cells that are no numbers, if most are. Otherwise the rest would be no dates."""
    stray = no_numbers(column, ".") & no_numbers(column, ",")
    if 0 < 2 * stray.sum() < column.count():
        name, first = str(column.name), column.iloc[int(stray.argmax())]
        fault = f"holds {first!r}, though the other times are numbers."
        raise blamed(column, name, stray, fault, f"{name!r} is not a number")


def _stamps(column: pd.Series, dayfirst: bool | None, zone: ZoneInfo | None) -> pd.Series:
    if (plain := _iso(column)) is not None:
        return _in_zone(plain, zone)
    codes, cells = pd.factorize(column)
    text = pd.Series(cells).astype(str).str.strip()
    gaps = text.str.len().le(4) & text.str.casefold().isin(MISSING)

    def fail(mask: pd.Series, why: str) -> DataError:
        rows, name = np.isin(codes, np.flatnonzero(mask)), str(column.name)
        fault = f"holds {column.iloc[int(rows.argmax())]!r}, which {why}."
        return blamed(column, name, rows, fault, f"{name!r} {why}")

    text, ends = without_24(text)
    aware = text.str.contains(_OFFSET)
    stamps = pd.to_datetime(
        text.mask(text.str.match(r"\d\d?\D")), format="ISO8601", errors="coerce", utc=True
    )
    if (other := stamps.isna() & ~gaps).any():
        stamps = stamps.where(stamps.dt.year.between(*_YEARS)).astype("datetime64[ns, UTC]")
        stamps[other] = spelled(text[other], dayfirst).astype(stamps.dtype)
    if (bad := stamps.isna() & ~gaps).any():
        raise fail(
            bad,
            "is not a date. Write it like 2024-02-01 13:30, with any offset as +01:00, or "
            "give the setting date_format",
        )

    stamps += ends

    def spread(values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(codes, allow_fill=True), column.index, name=column.name)

    if (aware | gaps).all():
        return _in_zone(spread(stamps), zone)
    if aware.any() and zone is None:
        raise fail(~aware & ~gaps, "has no offset though others do. Give the setting timezone")
    local = _in_zone(spread(stamps.dt.tz_localize(None).mask(aware)), zone)
    return local.fillna(spread(stamps.where(aware)).dt.tz_convert(zone)) if aware.any() else local


def _iso(column: pd.Series) -> pd.Series | None:
    """Read the usual case quickly: every cell in ISO form, with one offset or none."""
    with contextlib.suppress(ValueError, TypeError, Warning), warnings.catch_warnings():
        warnings.simplefilter("error")  # pandas 2 only warns of mixed offsets
        return pd.to_datetime(column, format="ISO8601", cache=False)
    return None


def _in_zone(stamps: pd.Series, zone: ZoneInfo | None) -> pd.Series:
    name = str(stamps.name)
    try:
        stamps = stamps.dt.as_unit("ns")
    except pd.errors.OutOfBoundsDatetime:
        fault = f"is not a date from {_YEARS[0]} to {_YEARS[1]}"
        beyond = stamps.notna() & ~stamps.dt.year.between(*_YEARS)
        raise blamed(stamps, name, beyond, f"{fault}.", f"{name!r} {fault}") from None
    if stamps.dt.tz is not None:
        return stamps.dt.tz_convert(zone or "UTC")
    if zone is None:
        return stamps
    local = stamps.dt.tz_localize(zone, ambiguous=~_second_time(stamps, zone), nonexistent="NaT")
    if (lost := local.isna() & stamps.notna()).any():
        fault = (
            f"which the clocks skip in {zone.key}. If the logger ignores daylight saving, leave "
            "the setting timezone out"
        )
        first = stamps.iloc[int(np.argmax(lost))]
        raise blamed(stamps, name, lost, f"holds {first}, {fault}.", f"{name!r} is a time {fault}")
    return local


def _second_time(stamps: pd.Series, zone: ZoneInfo) -> Array:
    """Return the mask of the local times that come after the clocks have gone back.

    In the hour that comes twice, they begin where the column steps back. With hourly rows, or
    sorted ones, it never does. Each time then has as many rows in its first turn as the time
    before that hour has.
    """
    stamps, second = stamps.reset_index(drop=True), np.zeros(len(stamps), dtype=bool)
    twice = stamps.notna() & stamps.dt.tz_localize(zone, "NaT", "shift_forward").isna()
    if not twice.any():
        return second
    steps = stamps.diff().dt.total_seconds()
    newest_first = (steps < 0).sum() > (steps > 0).sum()
    doubtful = stamps[twice][:: -1 if newest_first else 1]
    for _, hour in doubtful.groupby(doubtful.dt.floor("D")):
        later = (hour < hour.cummax()).cummax()
        if not later.any():
            before = stamps[stamps < hour.min()].max()
            later = hour.groupby(hour).cumcount() >= max((stamps == before).sum(), 1)
        second[hour.index] = later
    return second


def zone_name(zone: Any) -> str | None:
    """Return the name of a time zone, unless it is only an offset."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)  # the second is pytz's


def in_zone(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return some times that were taken before their zone was known, as local times there."""
    first_turn = np.ones(len(times), dtype=bool)
    return times.tz_localize(zone, ambiguous=first_turn, nonexistent="shift_forward")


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
