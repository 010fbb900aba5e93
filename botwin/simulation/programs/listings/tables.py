"""Finding the table that has the outputs, which may come in pages or in blocks of columns."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice, takewhile

from botwin.data.files import aligned
from botwin.data.files.cells import has_row_names
from botwin.data.files.lines import REMARKS
from botwin.data.headings import fold, locate
from botwin.data.numbers import decimal_mark
from botwin.errors import DataError, listing, suggestion
from botwin.simulation.programs.listings.blocks import Block
from botwin.simulation.programs.listings.figures import is_numeric
from botwin.simulation.programs.listings.lines import (
    DELIMITERS,
    SPACES,
    STAMPED,
    filled,
    has_width,
    is_rule,
    split,
)

_FORMS = " If the numbers are in no table, give the form of each one's lines, like 'Time = {}'"
_LEAD = re.compile(r"\s*(?:[#%!]+|//|(?i:variables)\s*=|\((?=\"))")  # before the first heading
_BRACKETS = re.compile(r"[\[(]")
_BETWEEN = 6  # lines of units, rules or settings that may stand between a heading and its rows
_SAMPLE = 100  # rows that show the decimal mark


def by_table(
    lines: Sequence[str],
    outputs: Sequence[str],
    axes: Sequence[str],
    columns: Mapping[str, str | int],
    used: set[int],
) -> dict[str, list[float]]:
    """Return the columns of the outputs and the axes. The arguments are those of `read_listing`."""
    finder = _Finder(lines, outputs, axes, columns)
    tables: dict[object, list[Block]] = {}
    for key, block in finder.blocks():
        tables.setdefault(key, []).append(block)

    found: dict[str, list[float]] = {}
    for name in outputs:
        if name in found:
            continue
        holding = [each for each in tables.values() if name in each[0].places]
        if not holding:
            raise finder.absent([each for each in outputs if each not in found])
        blocks = max(holding, key=_merit)
        own = _columns(blocks)
        _check_axes(blocks, axes, columns)
        for axis in axes if found else ():
            if found.get(axis) != own.get(axis):
                raise ValueError(f"has other values of {axis!r} beside {name!r} than before")
        found = own | found
        used.update(i + 1 for block in blocks for i in block.rows)
    return found


def _merit(blocks: Sequence[Block]) -> tuple[int, int]:
    """Prefer more of the names, and then more rows, to an echo of the input or a summary."""
    return len(blocks[0].places), sum(len(each.rows) for each in blocks)


def _columns(blocks: Sequence[Block]) -> dict[str, list[float]]:
    sample = [*blocks[0].rows.values()]
    sample = sample[:: len(sample) // _SAMPLE + 1]
    decimal = decimal_mark((cell for row in sample for cell in row), ",")
    return {
        name: [value for each in blocks for value in each.column(name, decimal)]
        for name in blocks[0].places
    }


def _check_axes(
    blocks: Sequence[Block], axes: Sequence[str], columns: Mapping[str, object]
) -> None:
    """Refuse a table that lacks an axis which was named, or has a column that may be the axis."""
    first = blocks[0]
    several = len(blocks) > 1 or len(first.rows) > 1
    unread = len(axes) == 1 and several and first.width > len(first.places)
    for name in axes:
        if name not in first.places and (name in columns or unread):
            raise ValueError(
                f"has no column {columns.get(name, name)!r}. Say which one is the solver's own "
                f"{name!r}, like columns={{{name!r}: 1}}.{_FORMS}"
            )


class _Finder:
    """Finds the blocks that hold any of the outputs: by their headings, or else by their width."""

    def __init__(
        self,
        lines: Sequence[str],
        outputs: Sequence[str],
        axes: Sequence[str],
        columns: Mapping[str, str | int],
    ) -> None:
        self._lines, self._axes = lines, axes
        self._places = {name: each - 1 for name, each in columns.items() if isinstance(each, int)}
        named = [name for name in (*outputs, *axes) if name not in self._places]
        self._headings = {name: str(columns.get(name, name)) for name in named}
        self._headed = [name for name in outputs if name in self._headings]
        self._folded = [fold(self._headings[name]) for name in self._headed]

    def blocks(self) -> Iterator[tuple[object, Block]]:
        """Yield each block, with a key that it shares with the other pages of its table."""
        width = 0 if self._headed else self._usual_width()
        i = 0
        while i < len(self._lines):
            start = self._under_heading(i) if self._headed else self._bare(i, width)
            if start is None:
                i += 1
                continue
            key, block, first = start
            i = block.read(first, partial(self._is_heading, key))
            yield key, block

    def absent(self, outputs: Sequence[str]) -> ValueError:
        """Return the error for outputs that no table has."""
        required = [self._headings[name] for name in outputs if name in self._headings]
        if not required:
            return ValueError(f"has no row of {max(self._places.values()) + 1} or more numbers")
        words = {e for line in self._lines[:200] for e in re.split(r'[\s,;|"]+', line)}
        near = suggestion(required[0], {each for each in words if not is_numeric(each)})
        if required[0] in words:
            near = " That name is there, but not over rows that have a cell for each heading."
        return ValueError(
            f"has no table headed {listing(required)}.{near} If the solver ran well, give its own "
            f"heading or place for each output in the setting columns.{_FORMS}"
        )

    def _is_heading(self, key: object, i: int) -> bool:
        if self._headed:
            return self._under_heading(i) is not None
        return bool(key) and self._words(self._lines[i]) == key

    def _under_heading(self, i: int) -> tuple[object, Block, int] | None:
        """Return the key, the block and the first row of a table, if this line heads one."""
        options = self._as_headings(i)
        for k in range(i + 1, min(i + 1 + _BETWEEN + self._continued(i), len(self._lines))):
            if not options or is_rule(self._lines[k]):
                continue
            for names, places in options:
                if block := self._begun(k, self._lines[i], len(names), places):
                    block.check_above(range(i + 1 + self._continued(i), k))
                    return tuple(sorted(map(fold, names))), block, k
            nearer = self._as_headings(k) if k > i + self._continued(i) else []
            if nearer and len(nearer[0][1]) >= len(options[0][1]):  # so this was a title
                return None
            apart = not self._lines[k - 1].strip() and not _BRACKETS.search(self._lines[k])
            if apart and len(self._lines[k].split()) == len(options[0][0]):  # another table's
                return None
            if re.match(r"(?i)\s*zone\b.*=\s*block", self._lines[k]):
                raise ValueError(f"has its numbers in blocks, by line {k + 1}. Have them by point")
        return None

    def _as_headings(self, i: int) -> list[tuple[list[str], dict[str, int]]]:
        """Return the ways to read a line as headings with an output, the most names first."""
        line = self._lines[i]
        if continued := self._continued(i):
            line = " ".join(self._lines[i : i + 1 + continued])
        folded = fold.__wrapped__(line)
        if not any(each in folded for each in self._folded):
            return []
        if lead := _LEAD.match(line):
            line = line[lead.end() :].strip()
            line = line.removesuffix(")") if "(" in lead[0] else line
        ways = [split(line, each) for each in DELIMITERS[:-1]]
        ways = [each[: filled(each)] for each in ways if len(each) > 1]
        ways += [*aligned.headings(line), aligned.words(line), re.findall(r'"([^"]*)"', line)]
        ways += [each[:-1] for each in ways if len(each) > 1 and REMARKS.search(fold(each[-1]))]
        options = []
        for names in ways:
            try:
                found = locate(names, [*self._headings.values()])
            except DataError:
                continue
            places = {name: found[each] for name, each in self._headings.items() if each in found}
            if any(name in places for name in self._headed):
                options.append((names, places | self._places))
        return sorted(options, key=lambda each: -len(each[1]))

    def _continued(self, i: int) -> int:
        """Count the lines over which Tecplot's list of variables goes on."""
        if self._lines[i].lstrip()[:9].casefold() != "variables":
            return 0
        below = islice(self._lines, i + 1, None)
        return len([*takewhile(lambda line: line.lstrip().startswith('"'), below)])

    def _begun(self, i: int, heading: str, width: int, places: Mapping[str, int]) -> Block | None:
        """Return a block whose first row is this line, if it can be one under such a heading."""
        line = self._lines[i]
        if max(places.values()) >= width or _LEAD.match(line):
            return None
        first_end = len(line) - len(line.lstrip()) + len(line.split()[0])
        may_be_named = heading and (line.lstrip()[0] == '"' or heading[:first_end].isspace())
        below = [each for each in self._lines[i : i + 3] if not is_rule(each)]
        for delimiter in (*DELIMITERS, STAMPED):
            rows = [split(each, delimiter) for each in below]
            shift = 1 if may_be_named and has_row_names(width, rows) else 0
            own = {name: k + shift for name, k in places.items()}
            if _can_begin(rows[0], width + shift, own, spaced=delimiter in SPACES):
                return self._block(heading, delimiter, width + shift, own)
        row = line.split()
        if 1 < len(row) < width and all(map(is_numeric, row)):  # a field may be blank
            extents = aligned.edges(heading.expandtabs(), [line.expandtabs()])
            return self._block(heading, " ", width, places) if len(extents) == width else None
        return None

    def _block(self, heading: str, delimiter: str, width: int, places: Mapping[str, int]) -> Block:
        axes = [places[each] for each in self._axes if each in places]
        axis = axes[0] if len(axes) == 1 else None
        return Block(self._lines, heading, delimiter, width, dict(places), axis)

    def _usual_width(self) -> int:
        """Return the commonest count of cells in the lines that could be rows with no heading."""
        step = len(self._lines) // (20 * _SAMPLE) + 1
        counts = Counter(self._width(line) for line in self._lines[::step])
        del counts[0]
        return max(sorted(counts), key=counts.__getitem__, default=0)

    def _width(self, line: str) -> int:
        """Count the cells of a line that is mostly numbers, less any flag. It is 0 for others."""
        for delimiter in DELIMITERS:
            row = split(line, delimiter)
            numeric = [is_numeric(each) for each in row]
            width = filled(row)
            if delimiter == " " and any(numeric):
                width = len(row) - numeric[::-1].index(True)
            is_cut = width > max(self._places.values()) and (delimiter == " " or width > 1)
            if is_cut and 2 * sum(numeric) >= width and _can_begin(row, width, self._places):
                return width
        return 0

    def _bare(self, i: int, width: int) -> tuple[object, Block, int] | None:
        """Do `_under_heading` where the outputs have places. The words above tell tables apart."""
        if not width or self._width(self._lines[i]) != width:
            return None
        if (block := self._begun(i, "", width, self._places)) is None:
            return None
        above = (self._lines[k] for k in range(i - 1, -1, -1) if not is_rule(self._lines[k]))
        line = _LEAD.sub("", next(above, ""), count=1)
        words = split(line, block.delimiter)
        if len(words) != width or any(map(is_numeric, words)):
            return (), block, i
        found = locate(words, [*self._headings.values()])
        block.places |= {name: found[e] for name, e in self._headings.items() if e in found}
        return self._words(line), block, i

    @staticmethod
    def _words(line: str) -> tuple[str, ...]:
        return tuple(_LEAD.sub("", line, count=1).split())


def _can_begin(
    row: Sequence[str], width: int, places: Mapping[str, int], *, spaced: bool = False
) -> bool:
    """Say whether some cells are a whole row. A flag may follow them, or stand in a last column."""
    if not has_width(row, width):
        return False
    wanted = [row[k] for k in places.values() if row[k].strip("*")]
    unsplit = any(re.search(r"\d[;|\t]|\d,? +[-+.\d]", each) for each in wanted)
    if spaced:
        unsplit = any(each.count(",") > 1 or each.endswith(",") or ";" in each for each in wanted)
    return bool(wanted) and all(map(is_numeric, wanted)) and not unsplit
