"""Delimited or aligned text, as a table whose rows are labelled by their lines."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.files import aligned, lines, sections
from botwin.data.files.cells import is_figure, units_in
from botwin.data.files.encodings import as_bytes, without_nuls
from botwin.data.files.layout import Layout, cells, find_layout
from botwin.data.files.ledger import Contents, Ledger
from botwin.data.files.source import DataFile
from botwin.data.headings import Wanted
from botwin.data.numbers import MISSING, check_thousands, decimal_mark, shows_decimals
from botwin.errors import DataError, listing

_DATE = re.compile(r"\d[-/:]\d")  # which no number has
_GAPS = sorted({form(word) for word in MISSING for form in (str, str.upper, str.title)} | {"NaN"})
_PROBED = 10_000  # values, spread through a column, that show whether its text must be seen again
_WHOLE = 0.01  # of those that are whole numbers: ten times the share that three decimals would give
# Before pandas 3.1, the default parser could be off in the last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read_text(raw: bytes, file: DataFile, wanted: Wanted, *, growing: bool) -> Contents:
    """Read the table whose header has the most of the wanted names.

    In a ``growing`` file, a last line with no line end may be half written and is left out.
    """
    ledger, (raw, encodings) = Ledger(), as_bytes(raw, file.encoding)
    raw = without_nuls(raw, ledger)
    end = raw.rfind(b"\n") + 1
    ledger.unfinished = growing and bool(end > 1 and raw[end:].strip())
    raw = raw[:end] if ledger.unfinished else raw
    layout = find_layout(raw, encodings, wanted)
    try:
        whole = _section(
            raw, 0, layout, file, wanted, replace(ledger, parts={}, warnings=[*ledger.warnings])
        )
    except DataError:
        if not (cuts := sections.text_sections(raw, layout, every=True)):
            if not wanted.salvaging:
                raise
            raw = lines.without_long_lines(raw, layout, ledger)
            return _section(raw, 0, layout, file, wanted, ledger)
    else:
        is_plain = whole.ledger.total == len(whole.table) + layout.above + len(layout.below) + 1
        if is_plain and not sections.has_words(whole.table, wanted):
            return whole
        if not (cuts := sections.text_sections(raw, layout, every=False)):
            return whole

    parts = []
    for start, stop in pairwise([0, *cuts, len(raw)]):
        part, skipped = raw[start:stop], raw.count(b"\n", 0, start)
        layout = find_layout(part, [layout.encoding], wanted)
        parts.append(_section(part, skipped, layout, file, wanted, Ledger() if start else ledger))
    return sections.joined(parts, wanted)


def _section(
    raw: bytes, skipped: int, layout: Layout, file: DataFile, wanted: Wanted, ledger: Ledger
) -> Contents:
    """Read the rows under one header, in a part of a file that comes after so many lines."""
    header = skipped + layout.above + 1
    first = header + len(layout.below) + 1
    ledger.note(range(skipped + 1, header), "above the header")
    ledger.note(range(header, first), "the header")
    if layout.unnamed:
        ledger.doubt(
            [header], "a heading short, so the first cell of each row is taken as its name."
        )
    text = _Text(raw, skipped, first, layout, wanted, file.decimal, ledger)
    table = text.aligned() if layout.delimiter == " " else text.delimited()
    text.check_thousands(table)
    noted = [each for labels in ledger.parts.values() for each in labels if each >= first]
    table = table.drop(index=noted, errors="ignore") if noted else table
    # Numbers that were read fix the mark for the rest, so that one file cannot use both.
    heads = (table.iloc[:1000, i] for i in wanted.locate([*table.columns]).values())
    read = any(each.dtype.kind == "f" and (each % 1 > 0).any() for each in heads)
    return Contents(table, text.mark if read else text.usual, ledger, settled=read)


class _Text:
    """A file's rows from the line ``first`` on, as UTF-8 with a line end before them.

    The text that it is given begins after some lines that were ``skipped``.
    """

    def __init__(
        self,
        raw: bytes,
        skipped: int,
        first: int,
        layout: Layout,
        wanted: Wanted,
        decimal: str | None,
        ledger: Ledger,
    ) -> None:
        self._first, self._layout, self._wanted, self._ledger = first, layout, wanted, ledger
        self._decimal, self.usual = decimal, decimal or ("," if layout.delimiter == ";" else None)
        self.mark, start = ".", 0
        for _ in range(first - 1 - skipped):
            start = raw.find(b"\n", start) + 1 or len(raw)
        self._body: bytes | memoryview = memoryview(raw)[start - 1 :]  # which is not a copy
        self._quoted = raw.find(b'"', start) >= 0
        if start == len(raw):
            self._body = b"\n"
        elif not raw.isascii() and np.frombuffer(self._body, np.uint8).max() > 127:
            self._body = str(self._body, layout.encoding, "replace").encode()
        if raw.find(b"#", start) >= 0:
            numbers = [i for n, i in wanted.locate(layout.header).items() if n not in wanted.text]
            self._body = lines.without_comments(bytes(self._body), first, layout, numbers, ledger)

    def delimited(self) -> pd.DataFrame:
        """Read it quickly, and again if a quote may have joined cells or lines."""
        layout, first = self._layout, self._first
        self._ledger.units = units_in(layout.header, layout.below)
        if self._quoted:
            try:
                table = self._parsed()
                if len(table) == lines.count_rows(self._body) and self._short(table).empty:
                    return table
            except DataError:
                pass
            width = len(layout.header)
            self._body = lines.requoted(
                bytes(self._body), first, layout.delimiter, width, self._ledger
            )
        table = self._parsed()
        return lines.without_short(table, self._short(table), self._ledger)

    def aligned(self) -> pd.DataFrame:
        """Read plain rows of figures quickly, and any others by their places or their counts."""
        layout = self._layout
        plain = all(len(e) == len(layout.header) and all(map(is_figure, e)) for e in layout.sample)
        if (
            plain
            and "\t" not in layout.line
            and not (layout.below or aligned.splits_a_time(layout.header, layout.sample[:5]))
            and aligned.headings(layout.line)[1] == layout.header
        ):
            try:
                if not (table := self._parsed()).dropna(how="all").iloc[:, -1].hasnans:
                    return table
            except DataError:
                pass
        texts = str(self._body, "utf-8").removesuffix("\n").split("\n")[1:]
        header, rows = aligned.as_cells(layout.line, texts, self._wanted)
        below = [each for each in layout.below if len(each) == len(header)]
        self._layout = replace(
            layout, header=header, delimiter="\t", sample=rows[:100], below=below
        )
        joined = ("\t".join(each).replace('"', lines.DITTO) + "\n" for each in rows)
        self._body, self._quoted = ("\n" + "".join(joined)).encode(), False
        return self.delimited()

    def check_thousands(self, table: pd.DataFrame) -> None:
        """Refuse a column like ``1.250`` and ``980``, unless the file shows its decimal mark.

        The text is looked at again only if the numbers could have come from such cells.
        """
        delimiter, found = self._layout.delimiter, self._wanted.locate([*table.columns])
        if self._decimal or (delimiter == "," and self.mark == "."):
            return
        places = [found[name] for name in self._wanted.numbers if name in found]
        sample = [row[i] for row in self._layout.sample for i in places if i < len(row)]
        if shows_decimals(sample, self.mark):
            return
        if not any(_may_be_grouped(table.iloc[:, i]) for i in places):
            return
        rows = [cells(each, delimiter) for each in str(self._body, "utf-8").split("\n")]
        columns = {str(table.columns[i]): [e[i] for e in rows if i < len(e)] for i in places}
        check_thousands(columns, self.mark, foreign=delimiter == ";" and self.mark == ".")

    def _short(self, table: pd.DataFrame) -> pd.Series:
        return lines.short_rows(table, self._body, self._first, self._layout, quoted=self._quoted)

    def _parsed(self) -> pd.DataFrame:
        layout, text, first = self._layout, self._wanted.text, self._first
        found, width = self._wanted.locate(layout.header), len(layout.header)
        room = max([width, *map(len, layout.sample)]) + 1
        samples = {i: [row[i] for row in layout.sample if i < len(row)] for i in found.values()}
        written = [cell for name, i in found.items() if name not in text for cell in samples[i]]
        self.mark = self._decimal or decimal_mark(written, self.usual or ".")
        # Asking for text takes pandas ten times as long as letting it find that a column is.
        numeric = [i for n, i in found.items() if n in text and not _has_date(samples[i])]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                table = pd.read_csv(
                    _Headed(layout.delimiter.join("c" * room).encode(), self._body),
                    sep=layout.delimiter,
                    header=0,
                    names=range(room),
                    index_col=False,
                    dtype=dict.fromkeys(numeric, str) or None,
                    decimal="." if self.mark == layout.delimiter else self.mark,
                    na_values=_GAPS,
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=layout.delimiter != "\t",
                    **_EXACT,
                )
        except pd.errors.ParserError as error:
            reason = re.sub(
                r"(line|row) (\d+)",
                lambda m: f"line {int(m[2]) + first - 2 + (m[1] == 'row')}",
                str(error),
            )
            raise DataError(
                f"The rows do not match the header. {reason.split('error: ')[-1].strip()}."
            ) from None
        table.index = pd.RangeIndex(first, first + len(table), name="line")
        self._ledger.total = first - 1 + len(table)
        if extra := [
            table[i].first_valid_index() for i in table.columns[width:] if table[i].count()
        ]:
            raise DataError(
                f"Line {min(map(int, extra))} has more cells than the header, which is "
                f"{listing(layout.header)}. A number with a decimal comma needs quotes, or "
                "semicolons between the cells."
            )
        return table.iloc[:, :width].set_axis(layout.header, axis=1)


class _Headed(io.RawIOBase):
    """A made-up header and some rows, as one file that is never put together."""

    def __init__(self, header: bytes, body: bytes | memoryview) -> None:
        self._parts = [memoryview(header), memoryview(body)]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        k = int(not self._parts[0])
        part, self._parts[k] = self._parts[k][: len(buffer)], self._parts[k][len(buffer) :]
        buffer[: len(part)] = part
        return len(part)


def _has_date(sample: Sequence[str]) -> bool:
    return any(map(_DATE.search, sample))


def _may_be_grouped(column: pd.Series) -> bool:
    """Say whether a column has small whole numbers among others of at most three decimals."""
    if column.dtype.kind != "f":
        return column.dtype.kind == "O"
    values = abs(column.to_numpy()[:: len(column) // _PROBED + 1])
    values = values[values > 0].clip(max=1000)
    whole = values % 1 == 0
    grouped = (values >= 1) & (values.round(3) == values) & (values < 1000)
    return bool(grouped.all() and _WHOLE <= whole.mean() < 1) if len(values) else False
