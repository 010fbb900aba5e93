"""Matching the names that a problem uses with the headings that people type."""

import re
import unicodedata
from collections.abc import Sequence

from botwin.errors import DataError, listing


def fold(heading: object) -> str:
    """Drop what does not tell names apart: letter case, spaces, underscores and stray quotes."""
    text = unicodedata.normalize("NFKC", str(heading)).casefold()
    return re.sub(r"[\s_\-\"'\ufeff\u200b]+", "", text)


def locate(headings: Sequence[object], names: Sequence[str]) -> dict[str, int]:
    """Return the position of each name that is present. An exact heading beats a loose one."""
    exact, found = [str(each).strip() for each in headings], {}
    for name in names:
        places = [i for i, each in enumerate(exact) if each == name] or [
            i for i, each in enumerate(exact) if fold(each) == fold(name) and each not in names
        ]
        if len(places) > 1:
            raise DataError(
                f"The data has {len(places)} columns called {name!r} "
                f"({listing(exact[i] for i in places)}). Keep one."
            )
        if places:
            found[name] = places[0]
    if len(set(found.values())) < len(found):
        raise DataError(f"The headings do not tell {listing(found)} apart. Spell them exactly.")
    return found


def matches(headings: Sequence[object], names: Sequence[str]) -> int:
    """Count the names that some heading could stand for."""
    return len({fold(name) for name in names} & {fold(each) for each in headings})
