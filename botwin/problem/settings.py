"""Checks on the arguments that several entry points share."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from botwin.problem.errors import SettingError, listing, suggestion


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SettingError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_probability(name: str, value: Any) -> float:
    """Return ``value`` as a float if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SettingError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise SettingError(
            f"{name} must be one of {listing(choices)}, not {value!r}."
            + suggestion(str(value), choices)
        )
    return value
