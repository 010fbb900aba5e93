"""Elapsed times as loggers and solvers write them, like ``24:01:00`` or ``1 days 00:01:00``."""

import re

import pandas as pd

from botwin.data.numbers import MISSING
from botwin.errors import DataWarning, warn

_ELAPSED = re.compile(
    r"(?P<sign>[-+])?(?:(?P<days>\d+)(?:[.-]|\s*d(?:ays?)?,?\s+|\s+)(?=\d\d?:\d\d:))?"
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
)


def seconds_in(cell: str) -> float | None:
    """Read days, hours, minutes and seconds. Return None if a cell is not such a time."""
    if (found := _ELAPSED.fullmatch(cell.strip())) is None:
        return None
    hours = 24 * int(found["days"] or 0) + int(found["hours"])
    seconds = float((found["seconds"] or "0").replace(",", "."))
    total = 3600 * hours + 60 * int(found["minutes"]) + seconds
    return -total if found["sign"] == "-" else total


def elapsed(column: pd.Series) -> pd.Series | None:
    """Return a column as durations, or None unless each cell is an elapsed time or a gap."""
    first = str(column.iloc[:100].dropna().iloc[0])
    if seconds_in(first) is None:
        return None
    codes, cells = pd.factorize(column)
    seconds = []
    for cell in map(str, cells):
        seconds.append(seconds_in(cell))
        if seconds[-1] is None and cell.strip().casefold() not in MISSING:
            return None
    if first.count(":") == 1:
        warn(
            DataWarning(
                f"{first!r} in {column.name!r} is read as hours and minutes. Write its seconds, or "
                'say which is meant with the setting date_format = "%H:%M" or "%M:%S".'
            )
        )
    durations = pd.to_timedelta(pd.Series(seconds, dtype=float), unit="s").dt.round("us")
    return pd.Series(durations.array.take(codes, allow_fill=True), column.index, name=column.name)
