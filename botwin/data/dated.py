"""A grid's coordinates that are dates or durations, between a table and the numbers used inside."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.times import unaided_times
from botwin.data.unusable import blamed
from botwin.errors import DataError
from botwin.problem.grid import Clock
from botwin.problem.problem import Problem


def dated(problem: Problem) -> list[str]:
    """Return the names of those coordinates."""
    return list(problem.curve.clocks) if problem.curve else []


def with_dates(problem: Problem, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Turn their numbers back into dates or durations."""
    clocks = problem.curve.clocks if problem.curve else {}
    return {k: clocks[k].times(v).array if k in clocks else v for k, v in columns.items()}


def without_dates(problem: Problem, table: pd.DataFrame) -> pd.DataFrame:
    """Count the cells of those columns, which were read as they stand, by the grid's clocks."""
    for name, clock in (problem.curve.clocks if problem.curve else {}).items():
        if name in table:
            each, numbers = problem.inputs[name], _counted(table[name], clock)
            slack = 1e-9 * (each.high - each.low)
            if (bad := (numbers < each.low - slack) | (numbers > each.high + slack)).any():
                first, (low, high) = int(bad.argmax()), clock.times(np.array([each.low, each.high]))
                raise blamed(
                    table,
                    name,
                    bad,
                    f"is {table[name].iloc[first]}, outside the grid's times of {low} to {high}. "
                    "Drop those rows, or extend the grid, with a new folder for any saved state.",
                    f"{name!r} is outside the grid's times",
                )
            table = table.assign(**{name: numbers})
    return table


def _counted(column: pd.Series, clock: Clock) -> np.ndarray:
    name, zone = column.name, getattr(clock.origin, "tz", None)
    if column.dtype.kind == "f":  # counted already
        return column.to_numpy()
    try:
        if isinstance(clock.origin, pd.Timedelta):
            plain = column.dtype.kind in "iu"
            return column.to_numpy(float) if plain else clock.numbers(pd.to_timedelta(column))
        times = unaided_times(column)
        if times.dtype.kind != "M":
            return times.to_numpy(float)
        if (times.dt.tz is None) != (zone is None):
            has, lacks = ("the grid", "the data") if zone else ("the data", "the grid")
            raise DataError(
                f"The dates of {name!r} have a time zone in {has}, and none in {lacks}."
            )
        return clock.numbers(times)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{error} Write the times of {name!r} as the grid has them.") from None
