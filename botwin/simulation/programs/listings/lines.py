"""One line of a listing as cells: by their count, or by where they stand."""

import re
from collections.abc import Collection, Sequence

from botwin.data.files import aligned
from botwin.data.files.layout import cells
from botwin.simulation.programs.listings.figures import is_numeric

DELIMITERS = ";|\t, "
STAMPED = "stamped"  # as a delimiter: spaces, apart from that between a date and its clock
SPACES = " ", STAMPED
_RULE = re.compile(r"[\W_]*")
_BOX = str.maketrans("│┃║", "|||")
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.)")  # fixed-width fields, where a sign takes the space
_VECTOR = re.compile(r"(?<!\w)\((?=[-+.\d])|(?<=\d)\)(?!\w)")  # like (1 0 2.5)
_WHOLE_PART = re.compile(r"[-+]?\d*")


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line."""
    if delimiter == STAMPED:
        return aligned.stamped(line)
    if delimiter == " ":
        line = _VECTOR.sub(" ", line) if "(" in line else line
        line = _TOUCHING.sub(" ", line) if "-" in line else line
        return aligned.words(line) if '"' in line else line.replace("|", " ").split()
    if delimiter == "|":
        line = line.translate(_BOX).strip().strip("|")
    return cells(line, delimiter) if '"' in line else [e.strip() for e in line.split(delimiter)]


def by_place(
    line: str, edges: Sequence[tuple[int, int | None]], single: Collection[int]
) -> list[str] | None:
    """Cut a line at the edges of some columns, so that a cell may be blank.

    Returns:
        The cells, less any mark before them and any remark after. None if a word crosses an edge,
        or if there are two in a column that must have a ``single`` one.
    """
    line = line.expandtabs()
    if not edges or any(a and len(line[a - 1 : a + 1].strip()) == 2 for a, _ in edges):
        return None
    words = [line[a:b].split() for a, b in edges]
    words[0] = [each for each in words[0] if re.search(r"\w|\*\*", each)]
    if has_width(words[-1], 1):
        words[-1] = words[-1][:1]
    if any(len(words[k]) > 1 for k in (*single, -1)):
        return None
    return [" ".join(each) for each in words]


def filled(row: Sequence[str]) -> int:
    """Count a row's cells, less any empty ones at its end."""
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def has_width(row: Sequence[str], width: int) -> bool:
    """Say whether a line has so many cells, and after those only a remark that begins in words."""
    edge = row[width - 1 : width + 1]
    return len(edge) == 1 or (len(edge) == 2 and not all(map(is_numeric, edge)))


def is_rule(line: str) -> bool:
    """Say whether a line has nothing to read: it is blank, or a rule."""
    return _RULE.fullmatch(line) is not None


def is_comment(line: str) -> bool:
    """Say whether a line begins with one of the usual marks of a comment."""
    return line.lstrip().startswith(("#", "%", "!", "//", "@"))


def style(cell: str) -> str:
    """Return how a number is written after its whole part, like ``.99E+99``."""
    return re.sub(r"\d", "9", _WHOLE_PART.sub("", cell, count=1)).replace("-", "+")
