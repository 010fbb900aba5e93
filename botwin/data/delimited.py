"""Delimited text, in whatever encoding and layout it was saved."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from botwin.data import headings as headings
from botwin.data.numbers import MISSING, decimal_mark
from botwin.errors import DataError, listing

HEADER_ROWS = 200  # how far down the header may be
_HEAD = 256 * 1024  # bytes that the layout is worked out from
_DATE = re.compile(r"\d[-/:]\d")  # which no number has
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "utf-8",
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "mac_roman",
    "cp850",
    "shift_jis",
    "gbk",
)
_GAPS = sorted({form(word) for word in MISSING for form in (str, str.upper, str.title)} | {"NaN"})
# Before pandas 3.1, the default parser could be off in the last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


@dataclass(frozen=True)
class _Layout:
    found: int
    encoding: str
    delimiter: str
    above: int
    header: list[str]
    sample: list[list[str]]


def as_bytes(raw: bytes, encoding: str | None) -> tuple[bytes, Sequence[str]]:
    """Return text with one byte to a line end, and the encodings that it may be in."""
    wide = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if wide is None and max(even, odd) > len(raw[:2000]) / 4 > 4 * min(even, odd):
        wide = "utf-16-be" if even > odd else "utf-16-le"
    if known := encoding or wide:
        try:
            # The decoder waits for the rest of a character that is still being written.
            raw = codecs.getincrementaldecoder(known)().decode(raw).encode()
        except (LookupError, UnicodeError) as error:
            raise DataError(f"The file is not in the encoding {known!r}: {error}.") from None
    if b"\0" in raw[:_HEAD]:
        raise DataError("The file is not CSV, TSV, .xlsx or Parquet. Save it as one of those.")
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\n" not in raw[:_HEAD] or b"\r\r\n" in raw[:_HEAD]:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r", b"\n")
    return raw, _CODE_PAGES[:1] if known else _CODE_PAGES


def read_delimited(
    raw: bytes,
    encodings: Sequence[str],
    names: Sequence[str],
    text: Sequence[str],
    decimal: str | None,
) -> tuple[pd.DataFrame, str | None]:
    """Read the table whose header has the most of ``names``, with rows labelled by their lines.

    Args:
        raw: The file, from `as_bytes`.
        encodings: Those to try. The one that spells the names is taken.
        names: The columns that are wanted.
        text: Those of them that are not numbers.
        decimal: The decimal mark, if the user gave it.

    Returns:
        The table, and the decimal mark to assume for its text cells if they do not show one.
    """
    layout = _layout(raw, encodings, names)
    header, width = layout.header, len(layout.header)
    found = headings.locate(header, names)
    usual = decimal or ("," if layout.delimiter == ";" else None)
    if decimal is None:
        cells = [
            row[i]
            for row in layout.sample
            for n, i in found.items()
            if n not in text and i < len(row)
        ]
        mark = decimal_mark(cells, usual or ".")
    else:
        mark = decimal
    start = 0
    for _ in range(layout.above + 1):
        start = raw.find(b"\n", start) + 1 or len(raw)
    room = max([width, *map(len, layout.sample)]) + 1
    body = _for_pandas(raw, start, layout, room)
    # Asking for text takes pandas ten times as long as letting it find that a column is.
    numeric = [
        i
        for name, i in found.items()
        if name in text and not any(_DATE.search(row[i]) for row in layout.sample if i < len(row))
    ]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            table = pd.read_csv(
                io.BytesIO(body),
                sep=layout.delimiter,
                header=0,
                names=range(room),
                index_col=False,
                dtype=dict.fromkeys(numeric, str) or None,
                decimal="." if mark == layout.delimiter else mark,
                na_values=_GAPS,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=layout.delimiter != "\t",
                **_EXACT,
            )
    except pd.errors.ParserError as error:
        reason = re.sub(
            r"(line|row) (\d+)",
            lambda m: f"line {int(m[2]) + layout.above + (m[1] == 'row')}",
            str(error),
        )
        raise DataError(
            f"The rows do not match the header. {reason.split('error: ')[-1].strip()}."
        ) from None
    table.index = pd.RangeIndex(layout.above + 2, layout.above + 2 + len(table), name="line")
    if (extra := table.iloc[:, width:].notna().any(axis=1)).any():
        raise DataError(
            f"Line {extra.idxmax()} has more cells than the header, which is {listing(header)}. "
            "A number with a decimal comma needs quotes, or semicolons between the cells."
        )
    # Numbers that were read fix the mark for the rest, so that one file cannot use both.
    read = any(
        table[i].dtype.kind == "f" and (table[i].iloc[:1000] % 1 > 0).any() for i in found.values()
    )
    return table.iloc[:, :width].set_axis(header, axis=1), mark if read else usual


def _for_pandas(raw: bytes, start: int, layout: _Layout, room: int) -> bytes:
    """Return the rows from ``start`` as UTF-8 with no comments, under a header of its own."""
    body = b"\n".join([layout.delimiter.join("c" * room).encode(), memoryview(raw)[start:]])
    if not body.isascii():
        body = body.decode(layout.encoding, "replace").encode()
    if b"#" in body:
        body = re.sub(rb"(?m)^#(?![A-Z/]+[!?/0A]).*$", b"", body)  # comments, but not #N/A or #REF!
    return body


def _layout(raw: bytes, encodings: Sequence[str], names: Sequence[str]) -> _Layout:
    head, best = raw[:_HEAD], None
    for encoding in encodings[: 1 if head.isascii() else None]:
        lines = head.decode(encoding, "replace").split("\n")[: -1 if len(raw) > _HEAD else None]
        for above, line in enumerate(lines[:HEADER_ROWS]):
            for delimiter in ",;\t| ":
                header = _cells(line.lstrip("#"), delimiter)
                while header and not header[-1]:
                    header.pop()
                found = headings.matches(header, names)
                if delimiter == " " and (line.startswith("#") or re.search(r"[,;\t|]", line)):
                    continue
                if header and (best is None or found >= best.found):
                    rows = (
                        _cells(each, delimiter) for each in lines[above + 1 :] if each[:1] != "#"
                    )
                    layout = _Layout(
                        found,
                        encoding,
                        delimiter,
                        above,
                        header,
                        [*islice(filter(any, rows), 100 if found else 1)],
                    )
                    best = layout if best is None or _merit(layout) > _merit(best) else best
            if best is not None and best.found == len(names) and _merit(best)[1] > 0:
                return best
    if best is None:
        raise DataError("The file is empty.")
    return best


def _merit(layout: _Layout) -> tuple[int, int, int]:
    """Prefer more of the names, then a header with numbers under it: a title has none."""
    first = layout.sample[0] if layout.sample else []
    numeric = any(re.match(r"([<>≤≥]=? ?)?[-+−]?[.,]?\d", cell) for cell in first) and len(
        first
    ) >= len(layout.header)
    return layout.found, int(numeric), len(layout.header)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        row = next(csv.reader([line.rstrip("\r")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]
