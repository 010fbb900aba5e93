"""How a result reads in a terminal and in a notebook."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd


@dataclass(frozen=True, eq=False)
class Summary:
    """The answer in a sentence, a small table, and what else the reader should know."""

    headline: str
    table: pd.DataFrame
    notes: Sequence[object] = ()

    def __str__(self) -> str:
        table = [] if self.table.empty else [written(self.table).to_string()]
        headline, *notes = (textwrap.fill(str(each), 100) for each in (self.headline, *self.notes))
        return "\n".join([headline, *table, *notes])


class Readable(ABC):
    """A result that prints as its summary."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __str__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        summary = self._summary()
        table = "" if summary.table.empty else written(summary.table).to_html(border=0)
        notes = "".join(f"<p>{escape(str(note))}</p>" for note in summary.notes)
        return f"<p><strong>{escape(summary.headline)}</strong></p>{table}{notes}"


def summary_of(result: Readable) -> Summary:
    """Return what a result prints. It is no method, since a result's names are kept for good."""
    return result._summary()


def values(estimate: Mapping[str, object], digits: int = 3) -> str:
    """Spell out an estimate, to some significant digits.

    Examples:
        >>> values({"power": 1502.0, "gain": 0.12345})
        'power 1500, gain 0.123'
    """

    def rounded(value: object) -> str:
        return f"{float(f'{value:.{digits}g}'):g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name} {rounded(value)}" for name, value in estimate.items())


def held(estimate: Mapping[str, float], free: Sequence[str]) -> list[str]:
    """Return a note of the values that were not estimated, if there are any."""
    fixed = ", ".join(f"{name} {value:g}" for name, value in estimate.items() if name not in free)
    return [f"Held fixed: {fixed}."] * bool(fixed)


def label(time: object, index: int, *, clock: bool = False) -> str:
    """Name a step by its date or time, or else by its number. Midnight shows with ``clock``."""
    if isinstance(time, pd.Timestamp):
        return str(time.date()) if time == time.normalize() and not clock else time.isoformat(" ")
    return f"step {index}" if time is None else f"time {time}"


def at_time(time: float) -> str:
    """Name a time that is a number, to four digits or to the nearest whole."""
    return f"time {time:.4g}" if abs(time) < 1e4 else f"time {time:.0f}"


def runs(count: int) -> str:
    """Count simulator runs."""
    return f"{count:,} simulator run{'' if count == 1 else 's'}"


def distinct(value: float, low: float, high: float) -> list[str]:
    """Write a value and its interval, with the digits that tell the ends apart."""
    digits = next((n for n in range(4, 16) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}"), 6)
    return [f"{each:.{digits}g}" for each in (value, low, high)]


def estimates(
    estimate: Mapping[str, float], ends: Mapping[str, tuple[float, float]], what: str = "90%"
) -> pd.DataFrame:
    """Lay out an estimate beside its intervals."""
    rows = {}
    for name, value in estimate.items():
        low, high = ends.get(name, (value, value))
        rows[name] = distinct(value, low, high)[: 3 if ends else 1]
    columns = ["estimate", f"{what} from", "to"][: 3 if ends else 1]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def written(table: pd.DataFrame) -> pd.DataFrame:
    """Round a table's numbers for reading."""
    return table.map(lambda cell: f"{cell:.3g}" if isinstance(cell, float) else cell)
