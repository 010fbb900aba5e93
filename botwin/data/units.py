"""Whether two spellings name the same unit. Nothing is ever converted."""

import re
import unicodedata
from collections.abc import Iterator, Mapping

from botwin.errors import DataWarning

_SPELLINGS = {
    "C": "celsius centigrade c",
    "F": "fahrenheit f",
    "K": "kelvin",
    "deg": "degree degrees",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "W": "watt watts",
    "Ohm": "ohm ohms ω",
    "%": "percent pct",
    "1": "-",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}


def same_unit(first: str, second: str) -> bool:
    """Say whether two units differ only in spelling, as ``°C`` and ``degC`` do."""
    return _plain(first) == _plain(second)


def unit_warnings(given: Mapping[str, str], own: Mapping[str, str | None]) -> Iterator[DataWarning]:
    """Warn of each name whose ``given`` unit is not the simulator's ``own``."""
    for name, unit in given.items():
        if unit and (other := own.get(name)) and not same_unit(unit, other):
            yield DataWarning(
                f"{name!r} is given in {unit}, but the simulator has it in {other}. No unit is "
                f"converted: give it in {other}, or correct its label."
            )


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).strip()
    text = re.sub(r"(?i)(°|deg(?:rees?)?)[ _]?(?=[CFK])", "", text).replace("°", "deg")
    text = re.sub(r"[^\W\d_]+|^-$", lambda word: _SYMBOLS.get(word[0].casefold(), word[0]), text)
    return re.sub(r"[\s.*·⋅^]", "", text).replace("μ", "u")
