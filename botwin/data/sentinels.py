"""Sentinel values: the numbers that loggers write in place of a reading, like −9999."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from botwin.data.forcing import RECENT, Forcing
from botwin.data.unusable import blamed
from botwin.problem.dynamics import Dynamics
from botwin.problem.ranges import Array

_NINES = [10.0**digits - last for digits in range(3, 9) for last in (1, 0.1, 0.01)]
_WORD_ENDS = [2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31, 2.0**32 - 1]
_LARGEST = 1e30  # from which any number stands for the largest float


def sentinels(values: Array) -> Array:
    """Return the mask of the values that look like a code, and lie well apart from the others.

    Well apart is further from the others than they span, or below zero when none of them is. A
    positive code counts only if the others vary, since a heater may well be at either 0 or 999.
    """
    sizes = abs(values)
    coded = sizes >= _LARGEST
    for code in _NINES + _WORD_ENDS:
        coded |= abs(sizes - code) <= 1e-7 * code  # it may have been through float32
    others = values[~coded & ~np.isnan(values)]
    if not len(others):
        return coded & (values < 0)
    low, high, span = others.min(), others.max(), np.ptp(others)
    below = (values < 0) & ((values < low - span) | (low >= 0))
    above = (values > high + span) & (span > 0)
    return coded & (below | above)


def values_by_name(dynamics: Dynamics, forcing: Forcing | None) -> dict[str, Array]:
    """Return the latest values of each series in a record, which may not have begun."""
    values = np.empty((0, len(dynamics.forcing))) if forcing is None else forcing.values[-RECENT:]
    return dict(zip(dynamics.forcing, values.T, strict=True))


def check_sentinels(
    table: pd.DataFrame,
    earlier: Mapping[str, Array],
    no_data: Mapping[str, Sequence[float | str]],
) -> None:
    """Refuse a code for no data that has not been declared.

    Args:
        table: Some rows.
        earlier: For each column to check, any values that it had before them.
        no_data: The declared codes. A column with an empty list is known to have none.
    """
    for name, before in earlier.items():
        if name in no_data and not no_data[name]:
            continue
        values = table[name].to_numpy(float)
        coded = sentinels(np.append(before, values))[len(before) :]
        if coded.any():
            code = values[coded][0]
            cure = f"List it in no_data. If it is a true value, give {name!r} an empty list there."
            raise blamed(
                table,
                name,
                values == code,
                f"is {code:.10g}, which looks like a code for no data. {cure}",
                f"{name!r} is {code:.10g}, which looks like a code for no data",
            )
