"""Finding the header of a text file, and what stands between its cells."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from botwin.data.files import aligned
from botwin.data.files.cells import has_row_names, is_figure, subheadings
from botwin.data.files.encodings import HEAD
from botwin.data.headings import Wanted
from botwin.errors import DataError

HEADER_ROWS = 200  # how far down the header may be
_ROW_NAMES = "rownames"
_SAMPLE = 100  # rows


@dataclass(frozen=True)
class Layout:
    """One way to read a file.

    Attributes:
        found: How many of the wanted columns it has.
        encoding: The text's.
        delimiter: A space stands for aligned text.
        above: The lines above the header.
        line: The header's text, with a space in place of any mark of a comment.
        header: Its headings.
        below: The cells of the lines between it and the first figures.
        sample: Those of the first rows.
        unnamed: Whether those are taken to begin with a name that has no heading, and no quotes
            to show it.
    """

    found: int
    encoding: str
    delimiter: str
    above: int
    line: str
    header: list[str]
    below: list[list[str]]
    sample: list[list[str]]
    unnamed: bool = False

    @property
    def merit(self) -> tuple[int, bool, int, int]:
        """More of the names; then figures under every heading, which a title lacks; and soon."""
        fits = any(any(map(is_figure, e)) and len(e) >= len(self.header) for e in self.sample[:3])
        return self.found, fits, -len(self.below), len(self.header)


def find_layout(raw: bytes, encodings: Sequence[str], wanted: Wanted) -> Layout:
    """Return the best among the first lines, the delimiters and the encodings."""
    head, best = raw[:HEAD], None
    if not head.isascii() and head.decode(errors="ignore").isascii():  # nothing in it is UTF-8
        encodings = sorted(encodings, key=lambda each: each == "utf-8")
    for encoding in encodings[: 1 if head.isascii() else None]:
        lines = head.decode(encoding, "replace").split("\n")[: -1 if len(raw) > HEAD else None]
        for above, line in enumerate(lines[:HEADER_ROWS]):
            line = re.sub(r"^\s*(#+|%+ |//)", lambda found: " " * len(found[0]), line.rstrip("\r"))
            for delimiter in ",;\t| ":
                header = _headings(line, delimiter, wanted)
                found = wanted.score(header)
                if header and (best is None or found >= best.found):
                    under = _under(lines[above + 1 :], delimiter, wanted, _SAMPLE if found else 1)
                    layout = Layout(found, encoding, delimiter, above, line, header, *under)
                    layout = _with_row_names(layout, lines[above + 1 + len(layout.below) :])
                    best = layout if best is None or layout.merit > best.merit else best
            if best is not None and best.found == len(wanted.names) and best.merit[1]:
                return best
    if best is None:
        raise DataError("The file is empty.")
    return best


def cells(line: str, delimiter: str) -> list[str]:
    """Split one line."""
    if delimiter == " ":
        return aligned.words(line)
    try:
        row = next(csv.reader([line.rstrip("\r")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def _with_row_names(layout: Layout, lines: Sequence[str]) -> Layout:
    """Give a heading to a first column that has none, as R writes the rows' names."""
    quoted = next((each for each in lines[:5] if each.strip()), "").lstrip().startswith('"')
    if not has_row_names(len(layout.header), layout.sample):
        return layout
    if layout.delimiter == "," and not quoted:  # more likely, a number has a decimal comma
        return layout
    if layout.delimiter == " " and aligned.edges(layout.line, lines[:5]):  # which allows for them
        return layout
    header, line = [_ROW_NAMES, *layout.header], f"{_ROW_NAMES} {layout.line}"
    return replace(layout, header=header, line=line, unnamed=not quoted)


def _headings(line: str, delimiter: str, wanted: Wanted) -> list[str]:
    if delimiter == " ":
        options = [] if re.search(r"[,;|](?![^([]*[)\]])", line) else aligned.headings(line)
        return max(options, key=wanted.score, default=[])
    header = cells(line, delimiter)
    while header and not header[-1]:
        header.pop()
    return header


def _under(
    lines: Sequence[str], delimiter: str, wanted: Wanted, count: int
) -> tuple[list[list[str]], list[list[str]]]:
    """Return the rows of units and rules under a header, and a sample of those after them."""
    first = [cells(each, delimiter) for each in lines[:5]]
    below = [[] if e[:1] == "#" else row for e, row in zip(lines, first, strict=False)]
    below = below[: subheadings(first)]
    if any(wanted.score(each) == len(wanted.names) for each in below):  # this was a title
        below = []
    rows = (cells(each.lstrip("#"), delimiter) for each in lines[len(below) :])
    return below, [*islice(filter(any, rows), count)]
