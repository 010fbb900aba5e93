"""Matching the names that a problem uses with the headings that people type."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from botwin.errors import DataError, listing

UNIT = re.compile(r"(?<=\S)\s*(\[[^\]]*\]|\(.*\))$")
TIMES = (
    "timestamp",
    "datetime",
    "date/time",
    "date&time",
    "time",
    "date",
    "ts",
    "zeit",
    "zeitstempel",
)
_TAGS = "tag", "tagname", "variable", "signal", "channel", "point", "sensor", "parameter", "name"
_VALUES = "value", "val", "reading", "result", "wert", "valeur"


@lru_cache(maxsize=4096, typed=True)
def fold(heading: object) -> str:
    """Drop what does not tell names apart: letter case, spaces, underscores and stray quotes."""
    text = unicodedata.normalize("NFKC", str(heading)).casefold()
    return re.sub(r"[\s_\-\"'\ufeff\u200b]+", "", text)


def bare(heading: object) -> str:
    """Fold a heading, less any unit."""
    return fold(UNIT.sub("", str(heading).strip()))


def unit_of(heading: str) -> str | None:
    """Return the unit in brackets at a heading's end."""
    found = UNIT.search(heading)
    return found and found[1][1:-1].strip()


def locate(headings: Sequence[object], names: Sequence[str]) -> dict[str, int]:
    """Return the position of each name that is present. An exact heading beats a loose one."""
    exact, found = [str(each).strip() for each in headings], {}
    for name in names:
        places = [i for i, each in enumerate(exact) if each == name]
        for form in (fold, bare):
            places = places or [
                i for i, each in enumerate(exact) if form(each) == fold(name) and each not in names
            ]
        if len(places) > 1:
            raise DataError(
                f"The data has {len(places)} columns called {name!r} "
                f"({listing(exact[i] for i in places)}). Keep one, or for a file choose with the "
                "setting columns."
            )
        if places:
            found[name] = places[0]
    if len(set(found.values())) < len(found):
        raise DataError(f"The headings do not tell {listing(found)} apart. Spell them exactly.")
    return found


@dataclass(frozen=True)
class Wanted:
    """The columns to find in a file.

    Attributes:
        names: The problem's.
        text: Those of them that are not numbers.
        times: Those of these that are times. A single one may have any usual heading for a time.
        columns: As for `DataFile`.
        tags: As for `DataFile`.
        salvaging: Whether a few garbled lines are left out, and not refused.
    """

    names: Sequence[str]
    text: Sequence[str] = ()
    times: Sequence[str] = ()
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    tags: Sequence[str] | None = None
    salvaging: bool = False

    @property
    def numbers(self) -> list[str]:
        """The names that are not text."""
        return [name for name in self.names if name not in self.text]

    def headings_of(self, name: str) -> Sequence[str]:
        """Return the heading of a name, or those of its date and its clock."""
        given = self.columns.get(name, name)
        return [given] if isinstance(given, str) else given

    def locate(self, headings: Sequence[object]) -> dict[str, int]:
        """Return the position of each name that is present."""
        own = {name: self.headings_of(name)[0].strip() for name in self.names}
        places = locate(headings, [*dict.fromkeys(own.values())])
        found = {name: places[each] for name, each in own.items() if each in places}
        if len(self.times) == 1 and (time := self.times[0]) not in {*found, *self.columns}:
            free = [(i, bare(e)) for i, e in enumerate(headings) if i not in found.values()]
            for word in TIMES if bare(time) in TIMES else ():
                if len(alike := [i for i, each in free if each == word]) == 1:
                    return found | {time: alike[0]}
        return found

    def long_form(self, headings: Sequence[object]) -> tuple[int, int] | None:
        """Return the places of the tags and the values, in a table with a row for each value."""
        words = [*map(bare, headings)]
        if self.tags is None and any(self._has(words, headings, e) for e in self.numbers):
            return None
        options = [[bare(each)] for each in self.tags] if self.tags else [_TAGS, _VALUES]
        found = [next((words.index(e) for e in each if e in words), None) for each in options]
        return None if found[0] is None or found[1] is None else (found[0], found[1])

    def score(self, headings: Sequence[object]) -> int:
        """Count the names that a row could have, as a header."""
        if self.numbers and self.long_form(headings):
            return len(self.names)
        words = [*map(bare, headings)]
        timed = len(self.times) == 1 and bare(self.times[0]) in TIMES and set(words) & set(TIMES)
        return sum(
            self._has(words, headings, e) or bool(timed and e in self.times) for e in self.names
        )

    def _has(self, words: Sequence[str], headings: Sequence[object], name: str) -> bool:
        return fold(self.headings_of(name)[0]) in (*words, *map(fold, headings))
