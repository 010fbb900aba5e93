"""What makes a problem dynamic: a time, and the measured series that drive its simulator."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from botwin.errors import SettingError

Date: TypeAlias = str | datetime.date | np.datetime64
Span: TypeAlias = float | str | datetime.timedelta | np.timedelta64
STATE = "state"


@dataclass(frozen=True)
class Dynamics:
    """The checked arguments of `Problem` that have these names.

    Attributes:
        stateful: Whether the simulator takes and returns its state.
    """

    time: str
    forcing: tuple[str, ...]
    experiment: str | None
    warmup: float | pd.Timedelta | None
    max_gap: float | pd.Timedelta | None
    impulses: tuple[str, ...] = ()
    origin: pd.Timestamp | None = None
    stateful: bool = False

    @classmethod
    def of(
        cls,
        time: Any,
        forcing: Any,
        experiment: Any,
        warmup: Any,
        max_gap: Any,
        impulses: Any = (),
        origin: Any = None,
    ) -> Self | None:
        """Return None for a problem that has no time."""
        names, impulses = _names(forcing), _names(impulses)
        names += tuple(each for each in impulses if each not in names)
        if time is None:
            if names or any(each is not None for each in (experiment, warmup, max_gap, origin)):
                raise SettingError(
                    "forcing, impulses, experiment, origin, warmup and max_gap need a column of "
                    'times, like time="t".'
                )
            return None
        for each in (time, *names, *[experiment] * (experiment is not None)):
            if not isinstance(each, str) or not each:
                raise SettingError(f"time, forcing and experiment name columns, not {each!r:.80}.")
        spans = check_span("warmup", warmup), check_span("max_gap", max_gap)
        return cls(time, names, experiment, *spans, impulses, _origin(origin))

    @property
    def series(self) -> list[str]:
        """The simulator's arguments that are arrays."""
        return [self.time, *self.forcing]

    @property
    def labels(self) -> list[str]:
        """The columns that say where a row belongs."""
        return [*filter(None, [self.experiment]), self.time]

    def span(self, name: str, *, dated: bool) -> float | None:
        """Return ``warmup`` or ``max_gap`` in the simulator's unit of time."""
        value = getattr(self, name)
        if value and isinstance(value, pd.Timedelta) != dated:
            kind, form = ("dates or durations", '"30D"') if dated else ("plain numbers", "100")
            raise SettingError(f"The times are {kind}, so {name} must be like {form}, not {value}.")
        return value.total_seconds() if isinstance(value, pd.Timedelta) else value


class Adaptable(ABC):
    """A simulator that must know a problem's names before it can be called."""

    @abstractmethod
    def adapted(self, problem: Any) -> Callable[..., Any]:
        """Check those names, and return what to call."""


def _names(given: Any) -> tuple[Any, ...]:
    try:
        return (given,) if isinstance(given, str) else tuple(given)
    except TypeError:
        return (given,)


def _origin(value: Any) -> pd.Timestamp | None:
    if value is None:
        return None
    if isinstance(value, str | datetime.date | np.datetime64):
        stamp = pd.to_datetime(value, format="ISO8601", errors="coerce")
        if not pd.isna(stamp):
            return stamp
    raise SettingError(f'origin must be a date, like "2025-01-01", not {value!r:.80}.')


def check_span(name: str, value: Any) -> float | pd.Timedelta | None:
    """Return a setting that is a length of time, as a number or a duration."""
    if value is None:
        return None
    try:
        if isinstance(value, Real) and not isinstance(value, np.timedelta64):
            if float(value) >= 0:
                return float(value)
        elif not str(value).isdigit() and pd.Timedelta(value) >= pd.Timedelta(0):
            return pd.Timedelta(value)
    except (TypeError, ValueError):
        pass
    raise SettingError(
        f'{name} must be a length of time: a number, or like "30D" for dates, not {value!r:.80}.'
    )
