"""The ranges, the priors and the grids of ``twin.toml``, as a problem takes them."""

from typing import Any

import numpy as np
import pandas as pd

from botwin.cli.schema import Axis, Variables
from botwin.data.times import read_times
from botwin.errors import SettingError, suggestion
from botwin.problem.ranges import Range


def axis_values(name: str, axis: Axis, timezone: str | None) -> Any:
    """Return a coordinate of a grid. Its dates are in the data's time zone, unless they say."""
    given: list[Any] = [axis.low, axis.high] if axis.values is None else axis.values
    if all(isinstance(each, int | float) for each in given):
        return np.linspace(given[0], given[1], axis.points) if axis.values is None else given
    if len({(isinstance(e, int | float), getattr(e, "tzinfo", None) is None) for e in given}) > 1:
        raise SettingError(f"The grid's {name!r} mixes numbers, dates, or dates with an offset.")
    times = pd.to_datetime(given, utc=getattr(given[0], "tzinfo", None) is not None)
    if axis.values is None:
        times = pd.date_range(times[0], times[1], periods=axis.points)
    return read_times(pd.Series(times, name=name), timezone=timezone)


def ranges_of(variables: Variables, *, priors: bool) -> dict[str, Range]:
    """Return the range of each variable. Without ``priors``, SciPy is not imported."""
    return {
        name: Range(
            each.low,
            each.high,
            log=each.log,
            periodic=each.periodic,
            prior=_prior(name, each.prior) if each.prior and priors else None,
        )
        for name, each in variables.items()
    }


def _prior(name: str, table: dict[str, Any]) -> Any:
    from scipy import stats

    known = {
        key: value for key, value in vars(stats).items() if isinstance(value, stats.rv_continuous)
    }
    arguments = dict(table)
    kind = str(arguments.pop("distribution", ""))
    if kind not in known:
        raise SettingError(
            f"The prior of {name!r} must name one of SciPy's distributions, like "
            f'{{ distribution = "norm", loc = 0, scale = 1 }}.' + suggestion(kind, known)
        )
    try:
        return known[kind](**arguments)
    except TypeError:
        shapes = ", ".join(filter(None, [known[kind].shapes, "loc and scale"]))
        raise SettingError(f"The prior of {name!r}, {kind}, takes {shapes}.") from None
