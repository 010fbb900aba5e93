"""What became of each line of a file."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from botwin.data.places import first_few
from botwin.errors import DataWarning

GARBLED = "longer than the header"  # a part of a ledger


@dataclass(eq=False)
class Ledger:
    """Accounts for the lines that are not rows of measurements.

    Attributes:
        word: What is counted: lines, or a sheet's rows.
        total: How many there are.
        parts: The labels of those that are left out, by what they are.
        units: By heading, as the file gives them.
        warnings: Of what the file could not decide.
        unfinished: Whether the end of a growing file was left for later.
    """

    word: str = "line"
    total: int = 0
    parts: dict[str, list[Any]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    warnings: list[DataWarning] = field(default_factory=list)
    unfinished: bool = False

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # pandas copies a table's attrs at every step

    def note(self, labels: Collection[Any], what: str, cure: str | None = None) -> None:
        """Record some lines that are left out. With a ``cure``, warn of them."""
        if len(labels):
            self.parts.setdefault(what, []).extend(labels)
            if cure is not None:
                self.doubt(labels, f"left out, as {what}. {cure}".strip())

    def without(
        self, table: pd.DataFrame, labels: Collection[Any], what: str, cure: str | None = None
    ) -> pd.DataFrame:
        """Do `note`, and drop those rows."""
        self.note(labels, what, cure)
        return table.drop(index=[*labels]) if len(labels) else table

    def doubt(self, labels: Collection[Any], text: str) -> None:
        """Warn that some lines are as a text says."""
        if count := len(labels):
            many = f"{count} {self.word}s ({first_few(labels)}) are"
            one = f"{self.word.capitalize()} {first_few(labels)} is"
            self.warnings.append(DataWarning(f"{many if count > 1 else one} {text}"))

    def add(self, other: "Ledger", name: str) -> None:
        """Take in that of one file among several."""
        for what, labels in other.parts.items():
            self.note([f"{name}:{each}" for each in labels], what)
        self.warnings += [DataWarning(f"{name}: {each}") for each in other.warnings]
        self.total, self.unfinished = self.total + other.total, other.unfinished
        self.units = other.units | self.units


@dataclass(frozen=True)
class Contents:
    """What was read from a file.

    Attributes:
        table: Its cells. The index is named for what it counts, such as lines.
        decimal: The mark to assume where the numbers do not show one, if there is a usual one.
        ledger: Its other lines.
        settled: Whether that mark is not just usual, but was shown by some of the numbers.
    """

    table: pd.DataFrame
    decimal: str | None = None
    ledger: Ledger = field(default_factory=Ledger)
    settled: bool = False
