"""Giving a file's columns the problem's names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from botwin.data.files.cells import CLOCK, DATE, is_blank, mostly, mostly_numbers
from botwin.data.files.ledger import Contents
from botwin.data.headings import Wanted, bare, unit_of
from botwin.errors import DataError, listing, suggestion

_DAYS = "date", "day", "datum", "fecha", "data", "jour"


def named(contents: Contents, wanted: Wanted) -> Contents:
    """Rename the wanted columns and their units, and join a time's clock to its date."""
    table, ledger = contents.table, contents.ledger
    headings = [str(each).strip() for each in table.columns]
    found = wanted.locate(headings)
    for name in wanted.names:
        for heading in wanted.headings_of(name):
            if name in wanted.columns and not Wanted([heading]).locate(headings):
                raise DataError(
                    f"columns gives {heading!r} for {name!r}, but the headings are "
                    f"{listing(headings)}.{suggestion(heading, headings)}"
                )
    units = {n: unit_of(headings[i]) or ledger.units.get(headings[i]) for n, i in found.items()}
    ledger.units = {
        name: unit
        for name, unit in units.items()
        if unit and (name not in wanted.text or mostly_numbers(table.iloc[:, found[name]]))
    }
    names = _distinct(headings, {i: name for name, i in found.items()})
    table = table.set_axis(names, axis=1)
    for name in (each for each in wanted.times if each in found):
        if len(parts := wanted.headings_of(name)) == 2:
            [clock] = Wanted(parts[1:]).locate(headings).values()
            table[name] = _joined(table[name], table[names[clock]])
        elif mostly(_is_clock, table[name][:50]) and (day := _day(table)):
            table[name] = _joined(table[day], table[name])
    return replace(contents, table=table)


def _distinct(headings: Sequence[str], own: dict[int, str]) -> list[str]:
    names: list[str] = []
    for i, heading in enumerate(headings):
        while i not in own and (heading in names or heading in own.values()):
            heading += "*"
        names.append(own.get(i, heading))
    return names


def _is_clock(cell: Any) -> bool:
    return bool(CLOCK.fullmatch(str(cell).strip()))


def _day(table: pd.DataFrame) -> str | None:
    """Return the column that has the dates for a column of clocks, if that is plain."""
    days = [name for name in table if bare(name) in _DAYS]
    days = days or [e for e in table if mostly(lambda cell: DATE.search(str(cell)), table[e][:50])]
    return str(days[0]) if len(days) == 1 else None


def _joined(days: pd.Series, clocks: pd.Series) -> pd.Series:
    """Return their text, or a gap. A word such as Total stays as it is, to be found later."""

    def text(cell: Any) -> str | None:
        if isinstance(cell, float) and cell % 1 == 0:
            cell = int(cell)
        return None if is_blank(cell) else str(cell).strip().removesuffix(" 00:00:00")

    day, clock = (
        each.map({cell: text(cell) for cell in each.dropna().unique()}).astype(object)
        for each in (days, clocks)
    )
    both = day.notna() & clock.notna()
    words = day.where(day.str.isalpha().eq(True)) if day.count() else day
    return words.mask(both, day[both] + " " + clock[both])
