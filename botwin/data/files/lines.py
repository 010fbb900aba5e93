"""Lines that are not what they seem: an id behind ``#``, a ditto mark, a row that is short."""

import csv
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from botwin.data.files.cells import is_blank, is_figure, is_time, mostly
from botwin.data.files.layout import Layout, cells
from botwin.data.files.ledger import GARBLED, Ledger
from botwin.data.headings import fold

DITTO = "〃"
_MARKED = re.compile(rb"\n#(?![A-Z/]+[!?/0A])(.*)")  # but not #N/A or #REF!
_LONGEST = 200  # lines in a quoted cell
REMARKS = re.compile("note|comment|remark|flag|status|bemerkung|kommentar")


def without_comments(
    body: bytes, first: int, layout: Layout, numbers: Collection[int], ledger: Ledger
) -> bytes:
    """Blank the lines that begin with ``#``, unless that is how their first cell is written.

    Args:
        body: The rows, with a line end before them.
        first: The number of the first row's line.
        layout: Theirs.
        numbers: The places of the wanted columns of numbers.
        ledger: Is told of the comments.
    """
    width, delimiter, line, seen, doubtful = len(layout.header), layout.delimiter, first, 0, []
    plain = re.findall(rb"\n([^#\s].*)", body[:20_000])
    shapes = {_shape("".join(cells(e.decode(errors="replace"), delimiter)[:1])) for e in plain}

    def replaced(found: re.Match[bytes]) -> bytes:
        nonlocal line, seen
        line, seen = line + body.count(b"\n", seen, found.start()), found.start()
        text = found[1].decode(errors="replace")
        rows = (cells(each, delimiter) for each in (text, text.replace('"', "")))
        row = next((each for each in rows if len(each) == width), [])
        is_row = row and any(is_figure(row[i]) for i in numbers)
        if is_row and 0 not in numbers and not is_time(row[0]):
            if _shape(row[0]) not in shapes:
                return found[0]
            doubtful.extend([line] * (text[:1] != " "))
        ledger.note([line], "a comment")
        return b"\n"

    result = _MARKED.sub(replaced, body)
    ledger.doubt(doubtful, "left out, as a comment. If # begins an id there, put it in quotes.")
    return result


def without_long_lines(raw: bytes, layout: Layout, ledger: Ledger) -> bytes:
    """Blank the rows that have more cells than the header, as when two lines have run together.

    If half of them do, it is the layout that is wrong, and none is blanked.
    """
    lines, first = raw.split(b"\n"), layout.above + len(layout.below) + 1
    long = []
    for i in range(first, len(lines)):
        row = cells(lines[i].decode(layout.encoding, "replace"), layout.delimiter)
        if any(row[len(layout.header) :]):
            long.append(i)
    if 2 * len(long) >= sum(map(bool, lines[first:])):
        return raw
    for i in long:
        lines[i] = b""
    ledger.note([i + 1 for i in long], GARBLED)
    return b"\n".join(lines)


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def requoted(body: bytes, first: int, delimiter: str, width: int, ledger: Ledger) -> bytes:
    """Return the rows with one to a line. A quote that would swallow other rows is no quote."""
    lines, edge = body.decode().split("\n"), re.escape(delimiter)
    lone = re.compile(rf'(?<![^{edge}]) *" *(?=\r?$|{edge})')
    for i, line in enumerate(lines):
        if '"' not in line:
            continue
        row, span = _record(lines[i : i + _LONGEST] if line.count('"') % 2 else [line], delimiter)
        if span == 1 and len(row) == width:
            continue
        marked, inside = lone.sub(DITTO, line), lines[i + 1 : i + span]
        if marked != line and not marked.count('"') % 2 and len(cells(marked, delimiter)) == width:
            lines[i] = marked
        elif span > len(inside) + 1 or span > _LONGEST or _has_row(inside, delimiter, width):
            lines[i] = line.replace('"', "")
        elif inside:
            lines[i : i + span] = [" ".join(lines[i : i + span]), *[""] * len(inside)]
            ledger.note(range(first + i, first + i + len(inside)), "the rest of a quoted cell")
    return "\n".join(lines).encode()


def _record(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """Return the first row's cells and its count of lines: one too many if it never ends."""
    reader = csv.reader([*lines, ""], delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], len(lines) + 1


def _has_row(lines: Sequence[str], delimiter: str, width: int) -> bool:
    rows = (each.split(delimiter) for each in lines)
    return any(len(row) == width and any(map(is_figure, row)) for row in rows)


def short_rows(
    table: pd.DataFrame, body: bytes | memoryview, first: int, layout: Layout, *, quoted: bool
) -> pd.Series:
    """Return the count of cells in each row that has fewer than the header."""
    width, last, delimiter = table.shape[1], table.iloc[:, -1], layout.delimiter
    extra = int(mostly(lambda count: count > width, map(len, layout.sample)))  # a mark ends each
    if not last.hasnans or (
        not quoted and _count(body, delimiter) == (width + extra - 1) * len(table)
    ):
        return pd.Series([], dtype=int)
    suspects = table[last.isna()].dropna(how="all").index
    ends = np.append(np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")), len(body))
    spans = zip(*(ends[suspects - first + k].tolist() for k in (0, 1)), strict=True)
    texts = (str(body[a + 1 : b], "utf-8").rstrip("\r") for a, b in spans)
    counts = [len(cells(e, delimiter)) if '"' in e else e.count(delimiter) + 1 for e in texts]
    return (pd.Series(counts, suspects, int) - extra).loc[lambda each: each < width]


def _count(body: bytes | memoryview, mark: str) -> int:
    """Do what ``bytes.count`` does, several times as fast."""
    parts = np.array_split(np.frombuffer(body, np.uint8), len(body) // 2**18 + 1)
    return sum(int(np.count_nonzero(each == ord(mark))) for each in parts)


def count_rows(body: bytes | memoryview) -> int:
    """Return the number of lines after the first."""
    return _count(body, "\n") - (body[-1] == ord("\n"))


def without_short(table: pd.DataFrame, counts: pd.Series, ledger: Ledger) -> pd.DataFrame:
    """Drop the short rows whose cells may have moved. Those that only lack remarks stay."""
    if counts.empty:
        return table
    first = table.loc[counts.index].iloc[:, 0]
    words = first.index[[not is_figure(each) for each in first]]
    last = table.iloc[:, 0].drop(index=counts.index).last_valid_index()
    below = last is not None and is_figure(table.iloc[:, 0][last]) and words > last
    words = words[(counts[words] == 1) | below]
    table, counts = ledger.without(table, words, "a title or a footer"), counts.drop(words)
    whole, width = table.drop(index=counts.index).dropna(how="all"), table.shape[1]
    while width > 1 and _is_remarks(table.columns[width - 1], whole.iloc[:100, width - 1]):
        width -= 1
    ends = table.loc[counts.index].iloc[:, width - 1]
    moved = np.array([not (is_blank(each) or is_figure(each)) for each in ends], dtype=bool)
    lacking = counts.index[(counts < width) | moved]
    if whole.iloc[:, -1].hasnans:  # so empty remarks are not left off as a rule
        ledger.doubt(counts.index.difference(lacking), "short of cells. Check that none has moved.")
    if whole.empty and counts.nunique() == 1:
        ledger.doubt(lacking, "short of the header's last columns. Check that the rest line up.")
        return table
    cure = "Give a missing reading an empty cell, so that the others keep their places."
    return ledger.without(table, lacking, "having fewer cells than the header", cure)


def _is_remarks(heading: str, cells: pd.Series) -> bool:
    if all(map(is_blank, cells)):
        return bool(REMARKS.search(fold(heading)))
    return not mostly(is_figure, cells)
