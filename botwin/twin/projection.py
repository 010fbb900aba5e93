"""Looking ahead: the parameters at later steps, and the time until one reaches a limit."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from botwin.data.tables import beside
from botwin.errors import SettingError, listing, suggestion
from botwin.filtering.posterior import MixturePosterior
from botwin.interfaces import Posterior
from botwin.problem.ranges import Array, Space

ParameterLimits: TypeAlias = Mapping[str, float | Sequence[float | None]]
HORIZON = 10_000  # steps, beyond which a limit counts as never reached
_TICKS = np.append(0.0, np.geomspace(0.05, HORIZON, 400))
AHEAD = 20  # steps that the report and the status look ahead


@dataclass(frozen=True)
class Projection:
    """Where a twin's parameters are heading, if nothing changes abruptly.

    Attributes:
        space: Their ranges.
        posterior: Their values and slopes.
        instant: The time of the latest readings as a number, with a date in nanoseconds, or NaN.
        duration: The usual time between batches, or NaN.
    """

    space: Space
    posterior: MixturePosterior
    instant: float
    duration: float

    def table(self, steps: int, level: float, last: int, like: Any) -> pd.DataFrame:
        """Return a row for each step after the ``last``, whose time was ``like``."""
        ahead = np.arange(1, steps + 1)
        later = [self.posterior.after(ticks).centred(self.space) for ticks in ahead.tolist()]
        table = beliefs_table(self.space, later, level, self._times(ahead, like))
        return table.set_axis(pd.Index(last + ahead, name="step"))

    def until(
        self, limits: Mapping[str, Sequence[float | None]], level: float, like: Any
    ) -> pd.DataFrame:
        """Return when each parameter, and each end of its interval, first reaches a limit."""
        space, posterior, rows = self.space, self.posterior, {}
        means, deviations = posterior.paths(_TICKS)
        for name, sides in limits.items():
            i, options = space.free.index(name), []
            for sign, limit in zip((-1, 1), sides, strict=True):
                if limit is None:
                    continue
                cube = space.to_cube(space.point(posterior.theta) | {name: limit}, 1)[0]
                median = posterior.median[: space.dim]
                edge = (median + space.difference(cube, median))[i]
                beyond = (
                    ndtr(sign * (means[..., i] - edge) / deviations[..., i]) @ posterior.weights
                )
                scores = ndtri(beyond.clip(1e-15, 1 - 1e-15))
                shares = 0.5, (1 - level) / 2, (1 + level) / 2
                options.append([*(_first(scores - ndtri(each)) for each in shares), limit, sign])
            *_, nearest, side = min(options)
            rows[name] = [nearest, *np.min(options, axis=0)[:3], "upper" if side > 0 else "lower"]
        ends = "", "_lower", "_upper"
        columns = ["limit", *(f"steps{end}" for end in ends), "side"]
        table = pd.DataFrame.from_dict(rows, "index", columns=columns)
        table.attrs["side"] = table.pop("side").to_dict()
        for end in ends:
            if (times := self._times(table[f"steps{end}"].to_numpy(), like)) is not None:
                table[f"time{end}"] = times
        return table.rename_axis("parameter")

    def _times(self, ticks: Array, like: Any) -> Any:
        """Return the user's times so many steps ahead, if batches have had times."""
        if math.isnan(self.instant + self.duration):
            return None
        instants = self.instant + self.duration * ticks
        if not isinstance(like, datetime.date | np.datetime64):
            return instants if isinstance(like, Real) else None
        instants = np.where(instants < pd.Timestamp.max.value / 1.001, instants, np.nan)
        unit = "s" if self.duration > 1e11 else "us"
        stamps = pd.to_datetime(instants, utc=True).round(unit)
        return stamps.tz_convert(pd.Timestamp(like).tz)


def beliefs_table(
    space: Space, beliefs: Sequence[Posterior], level: float, times: Any = None
) -> pd.DataFrame:
    """Lay out estimates and intervals as the history does."""
    estimates = space.from_cube(np.array([each.theta for each in beliefs]))
    intervals, own = (
        [each.intervals(space, level) for each in beliefs],
        {} if times is None else {"time": times},
    )
    for name in space.free:
        own[f"{name}_lower"], own[f"{name}_upper"] = np.array([each[name] for each in intervals]).T
    return pd.DataFrame(estimates | beside(own, space))


def last_beliefs(space: Space, table: pd.DataFrame) -> dict[str, list[float]]:
    """Return each parameter's estimate and interval in the last row of a `beliefs_table`."""
    found = {}
    for name in space.free:
        ends = beside(dict.fromkeys([f"{name}_lower", f"{name}_upper"]), space)
        found[name] = [float(table[each].iloc[-1]) for each in (name, *ends)]
    return found


def check_limits(space: Space, given: ParameterLimits | None) -> dict[str, Any]:
    """Return limits as plain values: a number, or a list of the least and the greatest."""
    limits: dict[str, Any] = {}
    try:
        for name, each in ({} if given is None else given).items():
            if name not in space.free:
                raise SettingError(
                    f"limits names {name!r}, which is not among {listing(space.free)}."
                    + suggestion(str(name), space.free)
                )
            low, high = (each, None) if isinstance(each, Real) else each  # type: ignore[misc]
            ends = [None if end is None or math.isinf(end) else float(end) for end in (low, high)]
            if not (values := [end for end in ends if end is not None]) or sorted(values) != values:
                raise ValueError
            if not all(space[name].low <= value <= space[name].high for value in values):
                raise SettingError(
                    f"The limit {each!r} of {name!r} is outside its range, {space[name].low:g} to "
                    f"{space[name].high:g}. Widen the range, so that the twin can follow it there."
                )
            limits[name] = values[0] if isinstance(each, Real) else ends
    except SettingError:
        raise
    except (AttributeError, TypeError, ValueError):
        raise SettingError(
            "limits must map parameters to a value, or to their least and greatest, like "
            f"{{{space.free[0]!r}: (0.2, None)}}, not {given!r:.80}."
        ) from None
    return limits


def sided(limits: Mapping[str, Any], first: Mapping[str, float]) -> dict[str, list[float | None]]:
    """Make each single value a least or a greatest, by its side of the ``first`` estimate."""
    return {
        name: each if isinstance(each, list) else [each, None][:: 1 if each < first[name] else -1]
        for name, each in limits.items()
    }


def in_doubt(limits: Mapping[str, Any], first: Mapping[str, Sequence[float]]) -> dict[str, str]:
    """Ask for the side of each single value that lies within the ``first`` estimate's interval."""
    return {
        name: f"The limit {each:g} of {name} is too near its first estimate to tell which side is "
        f"meant. Give ({each:g}, None) for a least value, or (None, {each:g}) for a greatest. In a "
        "twin file, write inf or -inf for None."
        for name, each in limits.items()
        if not isinstance(each, list) and first[name][0] <= each <= first[name][1]
    }


def _first(excess: Array) -> float:
    """Return the tick at which a path first reaches zero."""
    if not (excess >= 0).any():
        return math.inf
    k = int((excess >= 0).argmax())
    return float(np.interp(0, excess[k - 1 : k + 1], _TICKS[k - 1 : k + 1])) if k else 0.0
