"""Which of a program's files hold its outputs, and reading them."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from botwin.errors import SettingError, listing, suggestion
from botwin.simulation.programs.listings import is_form, read_listing
from botwin.simulation.workers.child import Reply
from botwin.simulation.workers.processes import tail

STDOUT = "stdout.txt"
LINES_USED = "The outputs were read from "  # begins a line of a run's log
_SPANS = 6  # of lines, that are named


@dataclass(frozen=True)
class Results:
    """Where a program's outputs are found.

    Attributes:
        files: The file that has them all, or one for each output.
        columns: How the program marks some of the outputs and axes.
        outputs: Their names.
        axes: The coordinates that a table of them may have.
        listed: Whether the files are listings, unless their names end in .json.
    """

    files: str | Mapping[str, str]
    columns: Mapping[str, str | int]
    outputs: Sequence[str]
    axes: Sequence[str]
    listed: bool

    def check(self) -> None:
        """Refuse a name that stands for nothing, and two names for the same numbers."""
        known, columns = [*self.outputs, *self.axes], self.columns
        if not isinstance(self.files, str) and set(self.files) != set(self.outputs):
            raise SettingError(
                f"results must name one file, or one for each of {listing(self.outputs)}, not for "
                f"{listing(self.files)}."
            )
        for name, column in columns.items():
            if name not in known:
                raise SettingError(
                    f"columns names {name!r}, which is not among your names, {listing(known)}. It "
                    f"maps each of those to the solver's heading.{suggestion(name, known)}"
                )
            if not (isinstance(column, str) or (isinstance(column, int) and column > 0)):
                raise SettingError(f"The column of {name!r} is a heading, or a place from 1.")
        for outputs in self._by_file().values():
            names = [*outputs, *(each for each in self.axes if each in columns)]
            marks = [columns.get(name, name) for name in names]
            if any(map(is_form, marks)) and any(str(each).count("{}") != 1 for each in marks):
                raise SettingError(
                    f"Give each of {listing(names)} the form of a line with one {{}}, or none."
                )
            if same := [n for n, mark in zip(names, marks, strict=True) if marks.count(mark) > 1]:
                raise SettingError(f"columns gives the same numbers for {listing(same)}.")

    def read(self, directory: Path, log: str) -> Reply:
        """Return what a run left in its directory, or why that cannot be used."""
        found: dict[str, Any] = {}
        account = ""
        for name, outputs in self._by_file().items():
            if not (directory / name).is_file():
                where = name if self.listed else "{output}"
                return Reply(error=f"The run wrote no file at {where}.", log=log)
            raw, used = (directory / name).read_bytes(), set[int]()
            try:
                part = self._parsed(name, raw, outputs, used)
                if used:
                    account += f"{LINES_USED}{name}, {_spans(used)}.\n"
                if isinstance(self.files, str):
                    return Reply(part, log=account + log)
                found |= self._beside(found, part, outputs)
            except ValueError as error:
                if name != STDOUT:  # whose end is shown for any failure
                    with (directory / name).open("rb") as file:
                        log = f"{name} ended:\n{tail(file)}\n{log}"
                return Reply(error=f"The run's {name} {error}.", log=log)
        return Reply(found, log=account + log)

    def _by_file(self) -> dict[str, list[str]]:
        if isinstance(self.files, str):
            return {self.files: [*self.outputs]}
        pairs = self.files.items()
        return {file: [name for name, own in pairs if own == file] for file in self.files.values()}

    def _parsed(self, name: str, raw: bytes, outputs: Sequence[str], used: set[int]) -> Any:
        if self.listed and not name.endswith(".json"):
            return read_listing(raw, outputs, self.axes, self.columns, used)
        try:
            return _with_gaps(json.loads(raw))
        except ValueError as failure:
            try:  # it may chatter first
                return _with_gaps(json.loads(raw.strip().rpartition(b"\n")[2]))
            except ValueError:
                raise ValueError(f"is not JSON: {failure}") from None

    def _beside(self, found: Mapping[str, Any], part: Any, outputs: Sequence[str]) -> Any:
        """Return one file's outputs and axes, if its axes are those of the files before."""
        if not isinstance(part, dict):
            raise ValueError(f"is not an object with {listing(outputs)}")
        for name in self.axes if found else ():
            if found.get(name) != part.get(name):
                raise ValueError(f"has other values of {name!r} than the file before it")
        return {name: part[name] for name in (*outputs, *self.axes) if name in part}


def _spans(lines: Collection[int]) -> str:
    """Spell out some lines' numbers, like ``5 lines: 3 to 6, 9``."""
    firsts = sorted(each for each in lines if each - 1 not in lines)
    lasts = sorted(each for each in lines if each + 1 not in lines)
    spans = [f"{a} to {b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True)]
    if len(spans) > _SPANS:
        spans[_SPANS - 1 : -1] = ["..."]
    return f"{len(lines)} lines: {', '.join(spans)}" if len(lines) > 1 else f"line {spans[0]}"


def _with_gaps(value: Any) -> Any:
    """Read JSON's null as NaN, which marks a failed run."""
    if isinstance(value, dict):
        return {name: _with_gaps(each) for name, each in value.items()}
    return math.nan if value is None else value
