"""Tables on disk: delimited text, Excel and Parquet, told apart by their content."""

import io
import os
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import pandas as pd

from botwin import limits
from botwin.data.delimited import HEADER_ROWS, as_bytes, read_delimited
from botwin.data.headings import matches
from botwin.errors import DataError, SettingError, listing, require


@dataclass(frozen=True)
class DataFile:
    """A file of measurements, with the settings that its content cannot always decide.

    Attributes:
        path: The file.
        decimal: ``"."`` or ``","``, for numbers such as ``1,234``.
        encoding: For text whose code page is not recognised.
        sheet: The sheet of a workbook, if several have the columns.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise SettingError(f'decimal must be "." or ",", not {self.decimal!r}.')


@dataclass(frozen=True)
class Contents:
    """What was read from a file.

    Attributes:
        table: Its cells. The index is named for what it counts, such as lines.
        decimal: The mark to assume where the numbers do not show one, if there is a usual one.
        unfinished: Whether a last line with no line end was left out.
    """

    table: pd.DataFrame
    decimal: str | None = None
    unfinished: bool = False


def read_file(
    file: DataFile, names: Sequence[str], text: Sequence[str] = (), *, growing: bool = False
) -> Contents:
    """Read the table that has the columns ``names``, of which ``text`` are not numbers.

    In a ``growing`` file, a last line with no line end may be half written and is left out.
    """
    path = Path(file.path).expanduser()
    try:
        limits.check_size(
            path.stat().st_size,
            limits.FILE_BYTES,
            f"bytes in {path}",
            "Split it, or drop the columns that are not used.",
        )
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if raw.startswith(b"PK\x03\x04"):
            return Contents(_workbook(raw, file.sheet, names), file.decimal)
        if raw.startswith(b"PAR1"):
            return Contents(_parquet(raw), file.decimal)
        raw, encodings = as_bytes(raw, file.encoding)
        end = raw.rfind(b"\n") + 1
        unfinished = growing and bool(end > 1 and raw[end:].strip())
        table, decimal = read_delimited(
            raw[:end] if unfinished else raw, encodings, names, text, file.decimal
        )
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    return Contents(table, decimal, unfinished)


def _workbook(raw: bytes, sheet: str | None, names: Sequence[str]) -> pd.DataFrame:
    openpyxl = require("openpyxl", extra="excel", purpose="Reading an Excel workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError) as error:
        raise DataError(f"It is not a whole .xlsx workbook: {error}.") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise DataError(f"There is no sheet {sheet!r}, only {listing(book.sheetnames)}.")
    headers = {}
    for each in book.worksheets if sheet is None else [book[sheet]]:
        each.reset_dimensions()  # some programs write them wrongly
        counts = [
            matches(row, names) for row in each.iter_rows(max_row=HEADER_ROWS, values_only=True)
        ]
        if counts:
            headers[each.title] = max(counts), counts.index(max(counts))
    if not headers:
        raise DataError("The workbook is empty.")
    most = max(count for count, _ in headers.values())
    chosen, *others = (title for title, (count, _) in headers.items() if count == most)
    if others and most:
        raise DataError(
            f"The sheets {listing([chosen, *others])} all have the columns. Choose one with the "
            "setting sheet."
        )
    above = headers[chosen][1]
    header, *rows = book[chosen].iter_rows(min_row=above + 1, values_only=True)
    index = pd.RangeIndex(above + 2, above + 2 + len(rows), name="row")
    table = pd.DataFrame(rows, index).reindex(columns=range(len(header)))
    return table.set_axis(["" if each is None else each for each in header], axis=1)


def _parquet(raw: bytes) -> pd.DataFrame:
    require("pyarrow", extra="parquet", purpose="Reading a Parquet file")
    try:
        table = pd.read_parquet(io.BytesIO(raw))
    except (ValueError, OSError) as error:
        raise DataError(f"It is not a whole Parquet file: {error}") from None
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(named) if named else table
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a place to write a file, which becomes ``path`` only if all goes well."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise SettingError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        partial.unlink(missing_ok=True)
