"""From a path to one table of measurements. The content decides the format, and not the name."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from botwin.data.files import tags
from botwin.data.files.archives import Unpacker
from botwin.data.files.delimited import read_text
from botwin.data.files.ledger import Contents, Ledger
from botwin.data.files.naming import named
from botwin.data.files.rows import Rows
from botwin.data.files.sections import sheet_sections
from botwin.data.files.sheets import read_parquet, read_workbook
from botwin.data.files.source import DataFile, paths_of
from botwin.data.headings import Wanted
from botwin.data.units import same_unit
from botwin.errors import DataError, DataWarning, listing


def read_file(file: DataFile, wanted: Wanted, *, growing: bool = False) -> Contents:
    """Read a file, an archive or a pattern, with the wanted columns under their own names.

    If it is ``growing``, whatever may be half written at its end is left out.
    """
    wanted = replace(wanted, columns=file.columns or {}, tags=file.tags)
    parts, taken, sources = {}, wanted, [*_sources(file)]
    sources = [each for each in sources if re.search(rb"[^\0\s]", each[1])] or sources[:1]
    for name, raw in sources:
        try:
            contents = _read(raw, file, wanted, growing=growing and name == sources[-1][0])
            taken = tags.long_form(wanted, contents.table) or wanted
            contents = named(contents, taken)
            rows = _rows(contents, taken)
            parts[name] = replace(contents, table=rows.tidied())
        except DataError as error:
            raise DataError(f"{name}: {error}") from None
    if not parts:
        raise DataError(f"There is no file in {file.path}.")
    contents = next(iter(parts.values()))
    if len(parts) > 1:
        rows = _rows(contents := _joined(parts, wanted), wanted)
    try:
        if tags.TAG not in contents.table:
            return replace(contents, table=rows.once_each())
        contents = tags.widened(contents, taken, wanted, file)
    except DataError as error:
        raise DataError(f"{file.path}: {error}") from None
    if growing and contents.table[-1:].isna().any(axis=None):
        contents.ledger.unfinished = True
        return replace(contents, table=contents.table[:-1])
    return contents


def _sources(file: DataFile) -> Iterator[tuple[str, bytes]]:
    unpacker = Unpacker()
    for path in paths_of(file.path):
        try:
            unpacker.count(path.stat().st_size, str(file.path))
            raw = path.read_bytes()
        except OSError as error:
            raise DataError(f"Cannot read {path}: {error.strerror}.") from None
        yield from unpacker.unpacked(str(path), raw)


def _read(raw: bytes, file: DataFile, wanted: Wanted, *, growing: bool) -> Contents:
    if raw.startswith(b"PK\x03\x04"):
        return sheet_sections(read_workbook(raw, file, wanted), wanted)
    if raw.startswith(b"PAR1"):
        return read_parquet(raw, file)
    return read_text(raw, file, wanted, growing=growing)


def _rows(contents: Contents, wanted: Wanted) -> Rows:
    decimal = contents.decimal or "."
    return Rows(contents.table, wanted.names, wanted.numbers, decimal, contents.ledger)


def _joined(parts: dict[str, Contents], wanted: Wanted) -> Contents:
    """Put several files one after another, with each row labelled by its file and its line."""
    names, ledger, tables = [*wanted.names, tags.VALUE], Ledger(), []
    folder = os.path.commonpath([os.path.dirname(each) for each in parts])
    present = {name for each in parts.values() for name in names if name in each.table}
    for path, each in parts.items():
        name, lacking = os.path.relpath(path, folder or "."), present - set(each.table)
        if lacking == present != set():
            ledger.warnings.append(DataWarning(f"{name} has none of the columns, and is not read."))
            continue
        if lacking and len(each.table):
            raise DataError(f"{path} has no column {listing(sorted(lacking))}, unlike the others.")
        for column, unit in each.ledger.units.items():
            if not same_unit(ledger.units.get(column, unit), unit):
                before = ledger.units[column]
                raise DataError(f"{column!r} is in {unit} in {path}, and was in {before} before.")
        ledger.add(each.ledger, name)
        tables.append(each.table.set_axis(f"{name}:" + each.table.index.astype(str)))
    marks = {each.decimal for each in parts.values()} - {None}
    table = pd.concat([each for each in tables if len(each)] or tables).rename_axis("line")
    settled = len(marks) == 1 and any(each.settled for each in parts.values())
    return Contents(table, marks.pop() if len(marks) == 1 else None, ledger, settled)
