"""Numbers among the other lines of a program's listing: a table, or lines of a given form.

Encodings, cells, headings and numbers are read as in a data file. What differs is that a listing
has other tables and messages around its results, and that no row may be left out with a warning:
the outputs would be interpolated across it.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from botwin.data.files.encodings import as_bytes
from botwin.errors import DataError
from botwin.simulation.programs.listings.forms import by_form, is_form
from botwin.simulation.programs.listings.tables import by_table

__all__ = ["is_form", "read_listing"]
_CONTROLS = re.compile(r"[\0\f]|\x1b\[[\d;]*[A-Za-z]")  # and a terminal's colours


def read_listing(
    raw: bytes,
    outputs: Sequence[str],
    axes: Sequence[str],
    columns: Mapping[str, str | int],
    used: set[int] | None = None,
) -> dict[str, list[float]]:
    """Return the outputs' columns, and those of the axes that are there.

    Args:
        raw: The text.
        outputs: The names that must be found.
        axes: Those of the time or the position.
        columns: For some of the names, the solver's own heading, a place counted from 1, or the
            form of the lines that hold it.
        used: Is given the numbers of the lines that were read, counted from 1.

    Raises:
        ValueError: With the cause, worded to follow the file's name.
    """
    lines, used = _lines(raw), set() if used is None else used
    if any(is_form(columns.get(name)) for name in outputs):
        forms = {name: str(columns[name]) for name in (*outputs, *axes) if name in columns}
        return by_form(lines, forms, axes, used)
    return by_table(lines, outputs, axes, columns, used)


def _lines(raw: bytes) -> list[str]:
    with suppress(DataError):  # for stray bytes, which a solver's messages may have
        raw, _ = as_bytes(raw, None)
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    # A line that is written over, as a count of progress is, ends up as its last part.
    lines = _CONTROLS.sub("", text).split("\n")
    return [line.rstrip("\r").rpartition("\r")[2] for line in lines]
