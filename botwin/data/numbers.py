"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from botwin.errors import DataError
from botwin.problem.ranges import Array

MISSING = ("", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "-", "--", "–", "—")
_NAN = re.compile(
    r"[+-]?(nan[qs]?(\(\w*\))?|1[.,]#(ind|[qs]nan)0*)", re.IGNORECASE
)  # as C prints it
_FORTRAN = re.compile(
    r"(?<=[\d.,])[dD](?=[+-]?\d+$)|(?<=\.\d)(\d*)(?=[-+]\d{3}$)"
)  # 1.0D+03, 1.0-100

_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))|(?<=^[-+]) +(?=[.,]?\d)")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_LIMIT = re.compile(r"\s*(?:([<≤⩽＜])|[>≥⩾＞])=?\s*(?=[-+−.,\d])")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)


def decimal_mark(cells: Iterable[str], usual: str | None, *, settled: bool = False) -> str:
    """Tell from some cells whether the decimal mark is a point or a comma.

    Args:
        cells: Text from the number columns.
        usual: What to assume if every comma could also mark thousands. None to refuse.
        settled: Whether other columns have shown that mark, so that it holds for points too.
    """
    votes, doubtful = {",": 0, ".": 0}, None
    for cell in (_tidy(each.rstrip("% ")) for each in cells):
        last = max(",.", key=cell.rfind)
        if last not in cell or not re.fullmatch(r"[\d.,eE+-]+", cell):
            continue
        if not _GROUPED[last].fullmatch(cell):
            votes[last] += 1
        elif cell.count(last) > 1:
            votes[",."[last == ","]] += 1
        elif last == ",":
            doubtful = cell
    if usual and settled and not any(votes.values()):
        return usual
    if any(votes.values()) or doubtful is None:
        return "," if votes[","] > votes["."] else "."
    if usual is None:
        raise DataError(
            f"The comma in {doubtful!r} could mark decimals or thousands. "
            'Say which with the setting decimal = "," or decimal = ".".'
        )
    return usual


def shows_decimals(cells: Iterable[str], mark: str) -> bool:
    """Say whether any number has a mark where it could not stand between thousands."""
    marked = (each for each in cells if mark in each and each[-1].isdigit())
    return not all(map(_GROUPED[mark].fullmatch, marked))


def check_thousands(columns: Mapping[str, Sequence[str]], mark: str, *, foreign: bool) -> None:
    """Refuse columns in which the mark that is taken for decimals seems to mark thousands.

    It does if three digits always follow it, and whole numbers are written without it. No program
    writes ``980`` beside ``1.250`` for decimals: it would write ``980.000``, or ``1.25``.

    Args:
        columns: The cells of the number columns, by heading.
        mark: The decimal mark.
        foreign: Whether the file is of a kind that usually has the other mark. A last zero is then
            not needed as evidence.
    """
    if any(shows_decimals(cells, mark) for cells in columns.values()):
        return
    whole = re.compile(r"(?!9+$)[1-9]\d\d?")  # but not 0, or a code for no data
    for heading, cells in columns.items():
        small = [each for each in cells if whole.fullmatch(each)]
        grouped = [each for each in cells if _GROUPED[mark].fullmatch(each)]
        if not (foreign and any(len(each) == 3 for each in small)):
            grouped = [each for each in grouped if each.endswith("0")]
        if small and grouped:
            raise DataError(
                f"{heading!r} has {grouped[0]!r} beside {max(small, key=len)!r}, so {mark!r} could "
                'mark thousands. Give the decimal mark with the setting decimal = "," or '
                'decimal = ".".'
            )


def parse_numbers(column: pd.Series, decimal: str) -> tuple[Array, int | None]:
    """Return a column of any cells as floats, and the position of the first that is no number."""
    codes, cells = _distinct(column)
    values = np.full(len(cells) + 1, np.nan)  # code −1, for a gap, takes the last
    for i, cell in enumerate(cells):
        try:
            values[i] = parse_number(cell, decimal)
        except (TypeError, ValueError):
            return values[codes], int(np.argmax(codes == i))
    return values[codes], None


def no_numbers(column: pd.Series, decimal: str) -> Array:
    """Return the mask of all the cells that `parse_numbers` would stop at."""
    codes, cells = _distinct(column)
    faulty = np.zeros(len(cells) + 1, dtype=bool)
    for i, cell in enumerate(cells):
        try:
            parse_number(cell, decimal)
        except (TypeError, ValueError):
            faulty[i] = True
    return faulty[codes]


def _distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return each cell's place among a column's distinct cells, and those."""
    try:
        return pd.factorize(column)
    except TypeError:  # cells that are lists or arrays
        return np.arange(len(column)), pd.Index(column, dtype=object, tupleize_cols=False)


def without_marks(
    column: pd.Series, words: Collection[str], *, limits: bool
) -> tuple[pd.Series, Array]:
    """Blank the cells that hold some words, and take the ``<`` or ``>`` off any ``limits``.

    Returns:
        The column, and for each cell −1 if it was below its limit, 1 if above, or else 0.
    """
    side = np.zeros(len(column))
    if column.dtype.kind in "fiubMm" or not (words or limits):
        return column, side
    cells, blank = column.to_numpy(dtype=object, copy=True), {w.strip().casefold() for w in words}
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and blank and cell.strip().casefold() in blank:
            cells[i] = ""
        elif isinstance(cell, str) and limits and (found := _LIMIT.match(cell)):
            cells[i], side[i] = cell[found.end() :], -1 if found[1] else 1
    return pd.Series(cells, column.index, object, column.name), side


def without_percent(column: pd.Series) -> tuple[pd.Series, Array]:
    """Take the ``%`` off the cells that end in one, and return their mask too."""
    marked = np.array(
        [isinstance(e, str) and e.rstrip()[-1:] == "%" != e.strip() for e in column], bool
    )
    if marked.any():
        cells = [e.rstrip()[:-1] if m else e for e, m in zip(column, marked, strict=True)]
        column = pd.Series(cells, column.index, object, column.name)
    return column, marked


def _tidy(cell: str) -> str:
    text = _SPACES.sub("", cell.strip().replace("\u2212", "-"))
    return _FORTRAN.sub(r"\1e", text)


def parse_number(cell: object, decimal: str) -> float:
    """Read one cell, or raise a ValueError or a TypeError if it is no number."""
    if not isinstance(cell, str):
        if isinstance(cell, complex):
            raise TypeError
        return float(cell)  # type: ignore[arg-type]
    text = _tidy(cell)
    if text.casefold() in MISSING or _NAN.fullmatch(text):
        return np.nan
    thousands = ",."[decimal == ","]
    whole, mark, rest = text.partition(decimal)
    if thousands in text and not _GROUPED[thousands].fullmatch(whole):
        raise ValueError
    text = whole.replace(thousands, "") + ("." if mark else "") + rest
    if not _NUMBER.fullmatch(text):
        raise ValueError
    return float(text)
