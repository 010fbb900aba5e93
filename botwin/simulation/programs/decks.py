"""Placeholders in a program's arguments and input decks, and the table of its forcing."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from botwin.errors import SettingError, listing, suggestion
from botwin.simulation.programs.formats import TooWideError, read_back, written

_WORD = re.compile(r"\{([^{}\s\"':,]+)\}")
_PHRASE = re.compile(r"(?<!\$)\{(\w[\w .\[\]:/-]*)\}")
_COARSEST = 0.005  # of a range: the rounding beyond which a format would hide a parameter
_SHARES = np.array([0, 0.0131, 0.1307, 0.4142, 0.7549, 1])  # of a range, where that is tried


class Template:
    """Text with ``{name}`` or ``{name:format}`` for some names. Other braces stay as they are.

    Args:
        text: An argument, or a whole deck.
        names: Those that may stand in it, with any characters in them.
        where: What to call the text in an error.
        series: Names that stand for columns. A line that has one is repeated for each row.
    """

    def __init__(
        self, text: str, names: Collection[str], where: str, series: Collection[str] = ()
    ) -> None:
        self._text, self._names, self._where, self._series = text, [*names, *series], where, series
        either = "|".join(map(re.escape, sorted(self._names, key=len, reverse=True)))
        self._field = re.compile(rf"\{{({either})(?::([^{{}}\n]*))?\}}")

    @property
    def fields(self) -> list[tuple[str, str]]:
        """The name and the format of each placeholder."""
        return self._field.findall(self._text)

    def check(
        self,
        ranges: Mapping[str, tuple[float, float]],
        used: Collection[str] = (),
        logs: Collection[str] = (),
        *,
        strict: bool,
    ) -> None:
        """Refuse a misspelt name, and a format that cannot hold a range.

        If it is ``strict``, any single word in braces must be a name. Otherwise one that is like
        a name already ``used`` is the solver's own. The ranges of the ``logs`` are on a log scale.
        """
        rest = self._field.sub("", self._text)
        words = _WORD.findall(rest) if strict else []
        for name in [*words, *_PHRASE.findall(rest)]:
            known = self._names if name in words else [e for e in ranges if e not in used]
            near = suggestion(name, known) or suggestion(name.rpartition(":")[0], known)
            if name in words or near:
                raise SettingError(
                    f"{self._where} has {{{name}}}, which is none of {listing(self._names)}.{near}"
                )
        for name, form in self.fields:
            low, high = ranges.get(name, (0, 0))
            if name in logs:
                self._check_digits(name, form, [*low * (high / low) ** _SHARES], log=True)
            else:
                self._check_digits(name, form, [*low + (high - low) * _SHARES])

    def filled(self, values: Mapping[str, Any]) -> str:
        """Return the text with the values in it."""
        return re.sub(r".*\{.*\n?", lambda line: self._line(line[0], values), self._text)

    def _line(self, line: str, values: Mapping[str, Any]) -> str:
        fields = [each for each in self._field.findall(line) if each[0] in self._series]
        if not fields:
            return self._substituted(line, values)
        for name, form in fields:
            self._check_digits(name, form, [*values[name]])
        line = line if line.endswith("\n") else f"{line}\n"
        return "".join(
            self._substituted(line, {**values, **{name: values[name][i] for name, _ in fields}})
            for i in range(len(values[fields[0][0]]))
        )

    def _substituted(self, text: str, values: Mapping[str, Any]) -> str:
        return self._field.sub(lambda m: self._written(m[1], m[2], values[m[1]]), text)

    def _check_digits(
        self, name: str, form: str, values: Sequence[float], *, log: bool = False
    ) -> None:
        if not form:
            return
        low, high = min(values), max(values)
        read = np.array([read_back(self._written(name, form, each), form) for each in values])
        if log and low < high:
            errors, span = np.log(read.clip(1e-300) / values), np.log(high / low)
        else:
            errors, span = read - values, (high - low) or abs(high)
        if abs(errors).max() > _COARSEST * span:
            cure = "Give it an exponent, as in E12.5." if log else "Give it more digits."
            raise SettingError(
                f"{self._where} has {{{name}:{form}}}, which is too coarse for values from "
                f"{low:g} to {high:g}. {cure}"
            )

    def _written(self, name: str, form: str | None, value: Any) -> str:
        if not form:
            return str(value)
        field = f"{self._where} has {{{name}:{form}}}"
        try:
            return written(value, form)
        except TooWideError as error:
            raise SettingError(f"{field}, but {error}.") from None
        except (TypeError, ValueError):
            raise SettingError(
                f"{field}, which is no format for a number. Write it like 10.4f, F10.4 or I5."
            ) from None


def write_forcing(path: Path, columns: Mapping[str, Any]) -> None:
    """Write a table: with a heading if it is .csv or .tsv, and otherwise as bare numbers."""
    delimiter = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower())
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter or " ", lineterminator="\n")
        writer.writerows([list(columns)] * bool(delimiter))
        writer.writerows(zip(*(map(float, each) for each in columns.values()), strict=True))
