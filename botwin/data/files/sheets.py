"""Excel workbooks and Parquet files."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection
from typing import Any

import pandas as pd

from botwin import limits
from botwin.data.files.cells import subheadings, units_in
from botwin.data.files.layout import HEADER_ROWS
from botwin.data.files.ledger import Contents, Ledger
from botwin.data.files.source import DataFile
from botwin.data.headings import Wanted
from botwin.errors import BotwinError, DataError, listing, require

# Those of a damaged sheet. An XML parser's is a SyntaxError.
_DAMAGE = zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, OSError, EOFError


def read_workbook(raw: bytes, file: DataFile, wanted: Wanted) -> Contents:
    """Read the sheet that has the wanted columns."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not read
            book = _book(raw, values=True)
            title, above = _header(book, file.sheet, wanted)
            header, *rows = book[title].iter_rows(min_row=above + 1, values_only=True)
            below = rows[: subheadings(rows)]
            first = above + len(below) + 2
            index = pd.RangeIndex(first, above + 2 + len(rows), name="row")
            table = pd.DataFrame(rows[len(below) :], index).reindex(columns=range(len(header)))
            table = table.set_axis(["" if each is None else each for each in header], axis=1)
            _check_formulas(raw, book[title], table, wanted.locate([*table.columns]).values())
    except BotwinError:
        raise
    except _DAMAGE as error:
        raise DataError(f"It is not a whole .xlsx workbook: {error}.") from None
    ledger = Ledger("row", above + 1 + len(rows), units=units_in(header, below))
    ledger.note(range(1, above + 1), "above the header")
    ledger.note(range(above + 1, first), "the header")
    return Contents(table, file.decimal, ledger)


def _book(raw: bytes, *, values: bool) -> Any:
    openpyxl = require("openpyxl", extra="excel", purpose="Reading an Excel workbook")
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
    for each in book.worksheets:
        each.reset_dimensions()  # some programs write them wrongly
    return book


def _header(book: Any, sheet: str | None, wanted: Wanted) -> tuple[str, int]:
    """Return the sheet, and the count of rows above its header."""
    if sheet is not None and sheet not in book.sheetnames:
        raise DataError(f"There is no sheet {sheet!r}, only {listing(book.sheetnames)}.")
    headers = {}
    for each in book.worksheets if sheet is None else [book[sheet]]:
        if counts := [*map(wanted.score, each.iter_rows(max_row=HEADER_ROWS, values_only=True))]:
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
    return chosen, headers[chosen][1]


def _check_formulas(raw: bytes, sheet: Any, table: pd.DataFrame, places: Collection[int]) -> None:
    """Refuse formulas that were never worked out. Some programs save 0 for each of those."""
    with zipfile.ZipFile(io.BytesIO(raw)) as file:
        asks = re.search(rb'fullCalcOnLoad="(1|true)"', file.read("xl/workbook.xml"))
    doubtful = table.iloc[:, [*places]].isin([0] * bool(asks)) | table.iloc[:, [*places]].isna()
    if not doubtful.any(axis=None):
        return
    sheets = sheet, _book(raw, values=False)[sheet.title]
    rows = zip(*(each.iter_rows(min_row=table.index[0]) for each in sheets), strict=False)
    formulas = [
        (written[i].coordinate, saved[i])
        for saved, written in rows
        for i in places
        if i < len(written) and written[i].data_type == "f"
    ]
    zeros = asks and all(each.value == 0 for _, each in formulas)
    if bad := [at for at, e in formulas if zeros or (e.value is None and e.data_type == "n")]:
        raise DataError(
            f"The cell {bad[0]} has a formula with no saved value ({len(bad)} cells do). Open the "
            "workbook in a spreadsheet program, let it calculate, and save it."
        )


def read_parquet(raw: bytes, file: DataFile) -> Contents:
    """Read a Parquet file, with any named index among its columns."""
    parquet = require("pyarrow.parquet", extra="parquet", purpose="Reading a Parquet file")
    try:
        facts = parquet.read_metadata(io.BytesIO(raw))
        size, cure = 8 * facts.num_rows * facts.num_columns, "Split it."
        limits.check_size(size, limits.FILE_BYTES, "bytes in the Parquet file, unpacked", cure)
        table = pd.read_parquet(io.BytesIO(raw))
    except BotwinError:
        raise
    except (ValueError, OSError) as error:
        raise DataError(f"It is not a whole Parquet file: {error}") from None
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(named) if named else table
    for i, dtype in enumerate(table.dtypes):
        if isinstance(dtype, pd.ArrowDtype):  # as pandas notes of a table that was held so
            table.isetitem(i, table.iloc[:, i].array.__arrow_array__().to_pandas().array)
    table = table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
    return Contents(table, file.decimal, Ledger("row", len(table)))
