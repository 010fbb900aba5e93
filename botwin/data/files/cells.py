"""What a cell looks like, before its column is read."""

import datetime
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import pandas as pd

from botwin.data.numbers import MISSING

DATE = re.compile(r"\d+[-/.] ?\d\d?[-/.] ?\d|\d[ -][^\W\d]{3,}\.?[ -]\d\d|\d, \d{4}|^\d{8}T")
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?([.,]\d+)?\s*([AaPp][Mm])?\s*(Z|[-+]\d\d:?(\d\d)?)?")
ROW_COUNT = re.compile(r"\W*\d+ (rows?|records?)\b")  # as a database's console ends
_FIGURE = re.compile(r"(?!1/[^\W\d]|10\^)([<>≤≥]=? ?)?([-+−] *)?[.,]?\d")  # but not a unit


def is_blank(cell: Any) -> bool:
    """Say whether a cell is empty, or a word for a gap."""
    return cell.strip().casefold() in MISSING if isinstance(cell, str) else pd.isna(cell) is True


def is_time(cell: Any) -> bool:
    """Say whether it is a date, a time of day, or both."""
    if isinstance(cell, str):
        return bool(DATE.search(cell) or CLOCK.fullmatch(cell.strip()))
    return isinstance(cell, datetime.date | datetime.time) and cell is not pd.NaT


def is_figure(cell: Any) -> bool:
    """Say whether it is a number or a time, or begins like one."""
    if isinstance(cell, str):
        return bool(_FIGURE.match(cell.strip()) and not ROW_COUNT.match(cell)) or is_time(cell)
    return isinstance(cell, Real | datetime.date | datetime.time) and not is_blank(cell)


def mostly(test: Any, cells: Iterable[Any]) -> bool:
    """Say whether a test holds for over half of the cells that are not blank."""
    found = [bool(test(each)) for each in cells if not is_blank(each)]
    return 2 * sum(found) > len(found)


def mostly_numbers(column: pd.Series) -> bool:
    """Say whether a column begins with numbers, and not with dates or words."""
    return mostly(lambda cell: is_figure(cell) and not is_time(cell), column.iloc[:20])


def has_row_names(width: int, rows: Sequence[Sequence[str]]) -> bool:
    """Say whether rows could have a name before their ``width`` cells, as R and pandas write.

    The names must differ, and be words or rising whole numbers.
    """
    if not rows or any(len(row) != width + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    if all(map(str.isdecimal, names)):
        return all(int(a) < int(b) for a, b in pairwise(names))
    return len(set(names)) == len(names) and not any(map(is_figure, names))


def subheadings(rows: Sequence[Sequence[Any]]) -> int:
    """Count the rows under a header that hold no figure, such as units. Up to four may."""
    for i, row in enumerate(rows[:5]):
        if any(map(is_figure, row)):
            return i
    return 0


def units_in(headings: Sequence[Any], rows: Sequence[Sequence[Any]]) -> dict[str, str]:
    """Return the units that the first of some `subheadings` with a word in it gives."""
    row = next((e for e in rows if any(re.search(r"[^\W_]|%", str(c or "")) for c in e)), ())
    pairs = ((str(a).strip(), str(b).strip()) for a, b in zip(headings, row, strict=False) if b)
    return {name: re.sub(r"^[\[(](.*)[\])]$", r"\1", e) for name, e in pairs if not is_blank(e)}
