"""Where a table in a listing ends, and which of the lines down to there are its rows.

A block is the rows under one heading, and it ends at the heading of another table. Within it a line
is a row, or a message, or else an error: a line of numbers is never passed over between two rows.
After a message, the table goes on if the numbers are written as before.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise

from botwin.data.files import aligned
from botwin.simulation.programs.listings.figures import figure, figures, is_numeric
from botwin.simulation.programs.listings.lines import (
    SPACES,
    by_place,
    filled,
    has_width,
    is_comment,
    is_rule,
    split,
    style,
)

_UNITS = re.compile(r"(\s*[\[(][^\])]*[\])])+\s*")
_LAST_ZERO = re.compile(r"\.\d*0(?!\d)")
_WIDE_GAP = re.compile(r"\S(  |\t)\s*\S")
_SAMPLE = 50  # rows, that show how the table's numbers are written and where they stand
_STEPS = 3.0  # times the longest of their steps, by which the axis may go on from them


@dataclass
class Block:
    """The rows under one heading.

    Attributes:
        lines: The whole listing.
        heading: The heading's line, or "" if there is none.
        delimiter: What stands between the cells of the rows.
        width: How many cells a row has.
        places: The column of each name that it holds.
        axis: The place of the time or the position, if it has just one.
        rows: The cells of each, by the line's index.
    """

    lines: Sequence[str]
    heading: str
    delimiter: str
    width: int
    places: dict[str, int]
    axis: int | None
    rows: dict[int, list[str]] = field(default_factory=dict)

    def read(self, first: int, is_heading: Callable[[int], bool]) -> int:
        """Take rows from a line's index on, and return the index at which the table ends.

        Args:
            first: That of its first row.
            is_heading: Says whether a line is this table's heading again, or has wanted names.
        """
        self.rows[first] = self._cells(first)
        kinds = [is_numeric(each) for each in self.rows[first]]  # which columns hold numbers
        strays: list[int] = []  # lines of other numbers, which are allowed after the last row
        i = first
        while (i := i + 1) < len(self.lines):
            row, unbroken = self._cells(i), i - 1 in self.rows
            if unbroken and [*map(is_numeric, row)] == kinds and not is_comment(self.lines[i]):
                self.rows[i] = row
                continue
            if is_rule(self.lines[i]):
                continue
            if is_heading(i):
                break
            if self._heads_another(i, row):
                if (resumed := self._after_another(i, is_heading)) is None:
                    break
                i, self.rows[resumed] = resumed, self._cells(resumed)
                continue
            if is_comment(self.lines[i]):
                continue
            if row and not is_numeric(row[0]) and self._goes_on(row[1:]):  # a flag stands first
                row = row[1:]
            if self._is_message(row, kinds):
                continue
            if not unbroken and not self._is_written_alike(i, row):
                strays.append(i)
            elif strays:
                raise self._misfit(strays[0])
            else:
                self.rows[i] = row
        self._place_irregular(kinds)
        return i

    def check_above(self, between: range) -> None:
        """Refuse a line between the heading and the first whole row that is mostly numbers."""
        for i in between:
            row = self._cells(i)
            numbers = sum(is_numeric(cell) and "*" not in cell for cell in row)
            if numbers and 2 * numbers >= filled(row) and not is_comment(self.lines[i]):
                raise self._misfit(i)

    def column(self, name: str, decimal: str) -> list[float]:
        """Return the numbers of one of its names."""
        k = self.places[name]
        if decimal == ".":
            with suppress(ValueError):  # the usual case, which is many times as fast
                return [float(row[k]) for row in self.rows.values()]
        return figures({i + 1: row[k] for i, row in self.rows.items()}, decimal)

    def _cells(self, i: int) -> list[str]:
        return split(self.lines[i], self.delimiter)

    def _is_message(self, row: Sequence[str], kinds: Sequence[bool]) -> bool:
        """Tell a message from a row, whole or not. It has words where a row has numbers."""
        if row and re.fullmatch(r"[^\w.]+", row[0]):  # a mark, or the stars of a banner
            return not all(map(is_numeric, row[1:])) or len(row) < 2
        pairs = [(is_numeric(cell), kind) for cell, kind in zip(row, kinds, strict=False) if cell]
        if not pairs or (pairs[0] == (False, True) and row[0]):
            return True
        numbers = [found for found, kind in pairs if kind]
        if self.delimiter not in SPACES and len(row) == self.width:
            return not any(numbers)
        if numbers[:2] in ([True], [True, True]):
            return False
        begins_alike = style(row[0]) in {style(each[0]) for each in self._latest()}
        return not begins_alike or 2 * sum(map(is_numeric, row)) <= len(row)

    def _heads_another(self, i: int, row: Sequence[str]) -> bool:
        """Say whether a line is words over columns of numbers, and not a message among the rows."""
        if any(map(is_numeric, row)):
            return False
        later = range(i + 1, len(self.lines))
        below = next((k for k in later if not self._is_subheading(k)), None)
        if below is None or not any(map(is_numeric, under := self._cells(below))):
            return False
        line = self.lines[i].lstrip("#%! ")
        delimited = self.delimiter in ";|,"
        counts = [filled(row)] if delimited else [*map(len, aligned.headings(line))]
        if filled(under) < 2 or filled(under) not in counts:
            return False
        if delimited or len(aligned.edges(self.lines[i], [self.lines[below]])) == filled(under):
            return True
        if self._goes_on(under):
            return False
        if _WIDE_GAP.search(line):
            return True
        return not self._is_written_alike(below, under) or self._step_to(under) < 0

    def _after_another(self, heading: int, is_heading: Callable[[int], bool]) -> int | None:
        """Return the line at which the rows go on after another table, with no heading."""
        foreign = None  # the styles of that table's numbers
        for i in range(heading + 1, len(self.lines)):
            row = self._cells(i)
            if not any(map(is_numeric, row)):
                if is_heading(i):
                    return None
                continue
            styles = [*map(style, row)]
            foreign = foreign or styles
            if styles != foreign and self._goes_on(row):
                return i
        return None

    def _is_subheading(self, i: int) -> bool:
        return is_rule(self.lines[i]) or _UNITS.fullmatch(self.lines[i]) is not None

    def _is_written_alike(self, i: int, row: Sequence[str]) -> bool:
        """Say whether a line could be a row: by its places, or by most of its numbers' styles."""
        if not has_width(row, self.width):
            placed = by_place(self.lines[i], self._edges(), self.places.values())
            return filled(row) > 1 and placed is not None
        alike = [style(row[k]) == own for k, own in self._fixed_styles().items()]
        return 2 * sum(alike) >= len(alike)

    def _goes_on(self, row: Sequence[str]) -> bool:
        """Say whether some cells are plainly the next row: in a fixed format, and a step on."""
        styles = self._fixed_styles()
        if not has_width(row, self.width) or not any(styles.values()):
            return False
        if any(style(row[k]) != own for k, own in styles.items()):
            return False
        steps = [self._on_axis(a) - self._on_axis(b) for a, b in pairwise(self._latest())]
        return 0 < self._step_to(row) <= _STEPS * max(steps, default=float("inf"))

    def _latest(self) -> list[list[str]]:
        """Return the last rows, from the last up."""
        return [*islice(reversed(self.rows.values()), _SAMPLE)]

    def _fixed_styles(self) -> dict[int, str]:
        """Return the style of each column that writes all its numbers in one.

        A single row shows that only by a last zero, which a free format would leave off.
        """
        whole = [row for row in self._latest() if len(row) >= self.width]
        fixed = {}
        for k in range(self.width):
            numbers = [row[k] for row in whole if is_numeric(row[k])]
            shown = len(numbers) > 1 or any(map(_LAST_ZERO.search, numbers))
            if shown and len(styles := {style(each) for each in numbers}) == 1:
                fixed[k] = styles.pop()
        return fixed

    def _step_to(self, row: Sequence[str]) -> float:
        return self._on_axis(row) - self._on_axis(self._latest()[0])

    def _on_axis(self, row: Sequence[str]) -> float:
        """Return a row's time or position, or NaN."""
        if self.axis is not None:
            with suppress(ValueError, IndexError):
                return figure(row[self.axis], 0)
        return float("nan")

    def _place_irregular(self, kinds: Sequence[bool]) -> None:
        """Find by their places the cells of the rows whose count does not show their columns."""
        numeric = [k for k, kind in enumerate(kinds[: self.width]) if kind]
        edges = self._edges()
        for i, row in self.rows.items():
            spaced = self.delimiter in SPACES
            if has_width(row, self.width) and not (spaced and _has_word(row, numeric)):
                continue
            placed = by_place(self.lines[i], edges, self.places.values())
            if placed is None or (i + 1 == len(self.lines) and not placed[-1]):  # or it was cut off
                raise self._misfit(i)
            self.rows[i] = placed

    def _edges(self) -> list[tuple[int, int | None]]:
        """Return the columns' extents, by the whole rows or else the heading. Empty if ragged."""
        if self.delimiter not in SPACES:
            return []
        whole = (i for i in reversed(self.rows) if len(self._cells(i)) == self.width)
        texts = [self.lines[i].expandtabs().rstrip() for i in islice(whole, _SAMPLE)]
        guide = texts[0] if texts else self.heading.expandtabs()
        texts = texts or [self.lines[i].expandtabs().rstrip() for i in islice(self.rows, _SAMPLE)]
        edges = aligned.edges(guide, texts)
        return edges if len(edges) == self.width else []

    def _misfit(self, i: int) -> ValueError:
        for cell in filter(is_numeric, self._cells(i)):
            figure(cell, i + 1, "," if "," in cell else ".")  # which may be what is wrong with it
        return ValueError(
            f"has {self.lines[i].strip()[:60]!r} in line {i + 1}, which is among the rows and does "
            f"not fit their {self.width} columns"
        )


def _has_word(row: Sequence[str], places: Sequence[int]) -> bool:
    return not all(is_numeric(row[k]) for k in places)
