"""A number as a solver prints it."""

import math
import re
from collections.abc import Iterable, Mapping

from botwin.data.durations import seconds_in
from botwin.data.numbers import parse_number

# A number that has gone wrong: 1.#INF, -nan(ind), or fields that have run together.
_SPOILT = re.compile(r"(?i)[-+]?(?:[.*]*\d[-+\d.,*ed]*(?:#\w+|\))?|(?:nan|inf)\(\w*\))")
_POWERS = {"p": -12, "n": -9, "u": -6, "m": -3, "k": 3, "K": 3, "Meg": 6, "meg": 6, "G": 9}
_SCALED = re.compile(rf"([-+]?(?:\d+\.?\d*|\.\d+))({'|'.join(_POWERS)})")
_BEGINS = re.compile(r"[-+−]?[.,]?\d|\*{2,}$|[-+]?(?:nan|inf(?:inity)?)\b", re.IGNORECASE)


def figures(cells: Mapping[int, str], decimal: str = ".") -> list[float]:
    """Read a column's cells, which are given by their lines.

    SPICE's letters for powers of ten, as in ``4.7u``, are read only if they differ from cell to
    cell. One letter throughout may be a unit, as in ``10.5m``, and is refused.
    """
    scaled = {line: _SCALED.fullmatch(cell) for line, cell in cells.items()}
    if not is_scaled(cells.values()):
        return [figure(cell, line, decimal) for line, cell in cells.items()]
    return [
        float(f"{e[1]}e{_POWERS[e[2]]}") if e else figure(cells[i], i) for i, e in scaled.items()
    ]


def is_scaled(cells: Iterable[str]) -> bool:
    """Say whether some numbers have SPICE's letters, and not all the same one."""
    return len({found and found[2] for found in map(_SCALED.fullmatch, cells)}) > 1


def figure(cell: str, line: int, decimal: str = ".") -> float:
    """Read a cell of a line, counted from 1. It is NaN if empty, or stars that mark an overflow.

    A clock of hours, minutes and seconds is read as seconds.
    """
    if set(cell) <= {"*"}:
        return math.nan
    if cell.count(":") == 2 and (seconds := seconds_in(cell)) is not None:
        return seconds
    try:
        if "#" in cell or "(" in cell:  # a data file's gap, but a solver's failure
            raise ValueError
        return parse_number(cell, decimal)
    except ValueError:
        cure = "" if _SPOILT.fullmatch(cell) else ". Have the solver print plain numbers there"
        raise ValueError(f"has {cell!r} in line {line}, which is not a number{cure}") from None


def is_numeric(cell: str) -> bool:
    """Say whether a cell begins as a number does, even if it then goes wrong."""
    return _BEGINS.match(cell) is not None
