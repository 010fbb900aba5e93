"""A header that comes again part of the way down, where logs were joined or a logger restarted.

It may have other columns, or other units. So the rows under it are read as a table of their own,
and the tables are joined by their headings.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import pandas as pd

from botwin.data.files.cells import is_blank, is_figure, units_in
from botwin.data.files.encodings import HEAD
from botwin.data.files.layout import Layout, cells
from botwin.data.files.ledger import Contents, Ledger
from botwin.data.headings import Wanted, bare, unit_of
from botwin.data.units import same_unit
from botwin.errors import DataError, listing

_AROUND = 4  # lines of titles that a header may have above it, or of units below
_LONG = 20_000  # bytes of a header and those lines, that are compared with the last


def has_words(table: pd.DataFrame, wanted: Wanted) -> bool:
    """Say whether a column of numbers is held as text, as it is if it has a header in it."""
    found = wanted.locate([*table.columns])
    places = [found[name] for name in wanted.numbers if name in found]
    places = places or [*(wanted.long_form([*table.columns]) or ())[1:]]
    return any(table.iloc[:, i].dtype.kind == "O" for i in places)


def text_sections(raw: bytes, layout: Layout, *, every: bool) -> list[int]:
    """Return the offsets at which later sections begin, with any titles above their headers.

    Args:
        raw: The file.
        layout: That of its first section.
        every: Whether to cut at a header that is the same as the one before it, units and all.
    """

    def split(line: bytes) -> list[str]:
        text = line.decode(layout.encoding, "replace")
        return cells(text.lstrip("#"), layout.delimiter)

    def is_wordy(line: bytes) -> bool:
        return not any(map(is_figure, split(line)))

    def with_units(start: int) -> list[list[str]]:
        line, *under = raw[start : start + _LONG].split(b"\n", 1 + _AROUND)[: 1 + _AROUND]
        return [split(line), *filter(any, map(split, takewhile(is_wordy, under)))]

    first = sum(map(len, raw[:HEAD].split(b"\n")[: layout.above])) + layout.above
    cuts, latest, headings = (
        [],
        with_units(first),
        split(layout.line.encode(layout.encoding, "replace")),
    )
    edge = re.escape(layout.delimiter).encode()
    wordy = re.compile(rb'\n(?![-+" ]*\d|.*%b[-+" ]*\d)(.+)' % edge)  # no cell begins with a digit
    for found in wordy.finditer(raw, first):
        if _is_header(split(found[1]), headings):
            if every or with_units(found.start(1)) != latest:
                cuts.append(_above_titles(raw, found.start(1), layout.delimiter))
            latest = with_units(found.start(1))
    return sorted(set(cuts))


def _above_titles(raw: bytes, start: int, delimiter: str) -> int:
    """Go up from a line's offset, past the lines that do not begin as rows do."""
    for _ in range(_AROUND):
        above = raw.rfind(b"\n", 0, start - 1) + 1
        row = cells(raw[above:start].decode(errors="replace").strip(), delimiter)
        if (
            not above
            or any(map(is_figure, row[:1]))
            or 2 * sum(map(is_figure, row)) >= len(row) > 0
        ):
            break
        start = above
    return start


def sheet_sections(sheet: Contents, wanted: Wanted) -> Contents:
    """Do the same for a sheet, whose cells have all been read."""
    table = sheet.table
    if not has_words(table, wanted):
        return sheet
    rows: Any = table.to_numpy(object)
    starts = [i for i, row in enumerate(rows) if _is_header(row, table.columns)]
    if not starts:
        return sheet
    parts = [replace(sheet, table=table.iloc[: starts[0]])]
    for start, stop in zip(starts, [*starts[1:], len(table)], strict=True):
        headings, *under = (["" if is_blank(e) else e for e in row] for row in rows[start:stop])
        below = [*takewhile(lambda row: not any(map(is_figure, row)), under[:_AROUND])]
        first = start + 1 + len(below)
        ledger = Ledger("row", sheet.ledger.total, units=units_in(headings, below))
        ledger.note([*table.index[start:first]], "the header")
        parts.append(Contents(table.iloc[first:stop].set_axis(headings, axis=1), None, ledger))
    return joined(parts, wanted)


def joined(parts: Sequence[Contents], wanted: Wanted) -> Contents:
    """Put a file's sections together, with the columns that they all have.

    Raises:
        DataError: If a later one lacks a column that is used, or has it in another unit.
    """
    first, *later = parts
    ledger, headings = first.ledger, [str(each).strip() for each in first.table.columns]
    tables = [first.table.set_axis(headings, axis=1)]
    for part in later:
        renamed = [str(each).strip() for each in part.table.columns]
        for i, heading in _matched(first, part, wanted):
            renamed[i] = heading
        tables.append(part.table.set_axis(renamed, axis=1))
        for what, labels in part.ledger.parts.items():
            ledger.note(labels, what)
        ledger.warnings += part.ledger.warnings
        ledger.total = part.ledger.total
    tables = [each.loc[:, ~each.columns.duplicated()] for each in tables]
    table = pd.concat([each for each in tables if len(each)] or tables, join="inner")
    return replace(first, table=table)


def _matched(first: Contents, later: Contents, wanted: Wanted) -> Iterator[tuple[int, str]]:
    """Yield the place in a later section of each column that is used, with its first heading."""
    old, new = ([str(each).strip() for each in e.table.columns] for e in (first, later))
    places = wanted.locate(new)
    where = f"The header at {later.ledger.word} {later.ledger.parts['the header'][0]}"
    for name, i in wanted.locate(old).items():
        if name not in places:
            raise DataError(
                f"{where} has no column {old[i]!r}, unlike the first. Its columns are "
                f"{listing(filter(None, new))}. Give it the same heading, or cut the file there."
            )
        heading = new[places[name]]
        was = unit_of(old[i]) or first.ledger.units.get(old[i])
        now = unit_of(heading) or later.ledger.units.get(heading)
        if was and now and not same_unit(was, now):
            raise DataError(
                f"{where} has {name!r} in {now}, and it was in {was} above. No unit is converted: "
                "give all the rows in one."
            )
        yield places[name], old[i]


def _is_header(row: Sequence[Any], headings: Any) -> bool:
    """Say whether a row has no figure, and shares at least half the shorter one's headings."""
    words = {bare(each) for each in row if not is_blank(each)}
    known = {bare(each) for each in headings if not is_blank(each)}
    shared = len(words & known)
    enough = shared and 2 * shared >= min(len(words), len(known))
    return bool(enough) and len(words) >= min(2, len(known)) and not any(map(is_figure, row))
