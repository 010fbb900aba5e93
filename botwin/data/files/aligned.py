"""Text whose columns stand between spaces, where a heading or a date may have spaces of its own."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from botwin.data.files.cells import CLOCK, DATE, ROW_COUNT, is_figure
from botwin.data.headings import Wanted
from botwin.errors import DataError, listing

_WORD = re.compile(r'"[^"]*"|\S+')
_HEADING = re.compile(r'"[^"]*"|(?:[^\s(\[]|\s*\([^)]*\)|\s*\[[^\]]*\]|[(\[])+')
_STAMPED = re.compile(r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ \d\d?:[\d:.,]+\S*(?: [AaPp][Mm]\b)?|\S+')
_PHRASE = re.compile(r"\S+(?: \S+)*")
_CLOCKS = re.compile("time|hour|clock|utc|zeit|heure|hora|hh", re.IGNORECASE)
_SAMPLE = 2000  # lines, spread through the file, that show how it is split


def words(line: str) -> list[str]:
    """Split a line at every space outside quotes."""
    return _split(_WORD, line)


def stamped(line: str) -> list[str]:
    """Do `words`, but keep a date and its clock together."""
    return _split(_STAMPED, line)


def headings(line: str) -> list[list[str]]:
    """Return the ways to split a header: at wide gaps, or at each space but one before a unit."""
    return [_split(_PHRASE, line), _split(_HEADING, line)]


def as_cells(
    header: str, lines: Sequence[str], wanted: Wanted
) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and the cells of each line.

    Where the columns line up, a cell is known by its place, so that it may be blank. Otherwise it
    is known by its count, and the rows must have as many as the header.
    """
    header, lines = header.expandtabs(), [each.expandtabs().rstrip() for each in lines]
    rows = [each for each in lines if each]
    sample = rows[:: len(rows) // _SAMPLE + 1]
    best = max(map(wanted.score, headings(header)))
    if extents := edges(header, [each for each in sample if _is_row(each)]):
        names = [header[a:b].strip() for a, b in extents]
        if wanted.score(names) >= best:
            return names, [_whole(each, _cut(each, extents), names) for each in lines]
    for names in (each for each in headings(header) if wanted.score(each) == best):
        for pattern in (_WORD, _STAMPED, _PHRASE)[splits_a_time(names, map(words, sample[:5])) :]:
            counts = Counter(len(pattern.findall(each)) for each in sample)
            if not sample or counts.most_common(1)[0][0] == len(names):
                return names, [_whole(each, _split(pattern, each), names) for each in lines]
    raise DataError(
        f"The headings {listing(words(header))} do not line up with the cells of the rows, such as "
        f"{listing(words(sample[0]))}. Put commas or tabs between the columns."
    )


def splits_a_time(names: Sequence[str], rows: Iterable[Sequence[str]]) -> bool:
    """Say whether, word by word, a date's clock would come under another kind of heading."""
    return any(
        DATE.search(day) and CLOCK.fullmatch(clock) and not _CLOCKS.search(name)
        for row in rows
        for day, clock, name in zip(row, row[1:], names[1:], strict=False)
    )


def _split(pattern: re.Pattern[str], line: str) -> list[str]:
    return [each.strip().strip('"') for each in pattern.findall(line)]


def _whole(line: str, cells: list[str], names: Sequence[str]) -> list[str]:
    """Return a line's cells, or just one if it is a sentence with more words than columns."""
    is_long = len(cells) > len(names) and not _is_row(line)
    return [line.strip()] if is_long or ROW_COUNT.match(line) else cells


def _is_row(line: str) -> bool:
    """Tell it from a rule or a sentence at the foot, which may run across the columns."""
    cells = line.split()
    return 3 * sum(map(is_figure, cells)) >= len(cells) and not ROW_COUNT.match(line)


def edges(header: str, rows: Sequence[str]) -> list[tuple[int, int | None]]:
    """Return where each column begins and ends, or nothing if they do not line up."""
    if not rows or not any("  " in each for each in (header.strip(), *rows)):
        return []
    width = max(map(len, (header, *rows))) + 1
    ink = np.array([header, *rows], f"U{width}").view(np.uint32).reshape(-1, width) > ord(" ")
    blocks: list[list[int]] = []
    for a, b in np.flatnonzero(np.diff(ink.any(0), prepend=False)).reshape(-1, 2).tolist():
        # What has only a heading or only cells is part of a neighbour that is one space away.
        whole = all(ink[0, i:j].any() and ink[1:, i:j].any() for i, j in ([a, b], *blocks[-1:]))
        after_index = len(blocks) == 1 and _is_index(header, rows, a)
        if blocks and a - blocks[-1][1] == 1 and not whole and not after_index:
            blocks[-1][1] = b
        else:
            blocks.append([a, b])
    unheaded = [i for i, (a, b) in enumerate(blocks) if not ink[0, a:b].any()]
    empty = any(not ink[1:, a:b].any() for a, b in blocks)
    joined = any(re.search(r"\S  +[^\s(\[]", header[a:b]) for a, b in blocks)
    if joined or unheaded not in ([], [0]) or (unheaded and empty):  # the first may be an index
        return []
    if empty and {len(each.split()) for each in rows} == {len(blocks)}:
        return []
    cuts = [(left[1] + right[0]) // 2 for left, right in pairwise(blocks)]
    return [*zip([0, *cuts], [*cuts, None], strict=True)]


def _is_index(header: str, rows: Sequence[str], end: int) -> bool:
    """Say whether the rows are numbered, with no heading, before a column at ``end``."""
    numbers = [each[:end].strip() for each in rows[:5]]
    if header[:end].strip() or not all(map(str.isdecimal, numbers)):
        return False
    following = "".join(rows[0][end:].split()[:1])
    is_thousands = re.fullmatch(r"\d{3}([.,]\d*)?", following) and rows[0][end] != " "
    rising = all(int(a) < int(b) for a, b in pairwise(numbers))
    return rising and is_figure(following) and not is_thousands


def _cut(line: str, edges: Sequence[tuple[int, int | None]]) -> list[str]:
    """Cut a line at the columns' edges. One that has a word across an edge is split by count."""
    if any(a and len(line[a - 1 : a + 1].strip()) == 2 for a, _ in edges):
        return stamped(line)
    # Two numbers in one cell must not pass for one with a space between its thousands.
    return [re.sub(r"(?<=\d) +(?=\d{3}\b(?![-/:]))", "  ", line[a:b].strip()) for a, b in edges]
