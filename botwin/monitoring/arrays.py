"""Checks on the arrays that a monitor is given."""

from typing import Any

import numpy as np

from botwin.data.tables import to_array
from botwin.errors import DataError
from botwin.problem.ranges import Array


def as_floats(name: str, values: Any) -> Array:
    """Return a float copy of any array type. NaN is let through, and infinity is not."""
    try:
        array = to_array(values).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}.") from None
    if np.isinf(array).any():
        raise DataError(f"{name} has an infinite value. Use NaN for a missing reading.")
    return array


def as_rows(name: str, values: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """Return a 2-D array of the expected size. A flat array is one column."""
    array = as_floats(name, values)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        expected = f"{'n' if rows is None else rows} x {'k' if columns is None else columns}"
        raise DataError(f"{name} must be {expected}, not {list(array.shape)}.")
    return array
