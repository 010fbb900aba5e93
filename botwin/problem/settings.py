"""Checks on the arguments that several entry points share."""

import math
import secrets
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from botwin.errors import SettingError, listing, suggestion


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


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a float if it is a finite number from ``low`` to ``high``."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (math.isfinite(number) and low <= number <= high):
        limits = f" from {low:g} to {high:g}" if math.isfinite(low) else ""
        raise SettingError(f"{name} must be a finite number{limits}, not {value!r:.80}.")
    return number


def check_timeout(value: Any) -> float | None:
    """Return a time limit if it is None or a positive number of seconds."""
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise SettingError(f"timeout must be a positive number of seconds, not {value!r}.")
    return None if value is None else float(value)


def resolve_seed(seed: int | None) -> int:
    """Return the user's seed, or a fresh one."""
    return secrets.randbits(62) if seed is None else check_count("seed", seed, 0)


def check_method(value: Any) -> bool:
    """Say whether ``method`` asks for the published one."""
    return check_choice("method", value, ["default", "paper"]) == "paper"
