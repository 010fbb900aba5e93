"""The digits to which some numbers were rounded when they were written."""

import numpy as np

from botwin.problem.ranges import Array

_MOST = 9  # significant digits, beyond which numbers are taken not to be rounded


def last_place(values: Array) -> float:
    """Return the worth of the last digit of the largest of some numbers, or 0 if they have many.

    They may have been written to a fixed count of decimals, or of significant digits.

    Examples:
        >>> last_place(np.array([20.5, 21.0, 0.3])), last_place(np.array([1.25e-3, 4.51e2]))
        (0.1, 1.0)
    """
    values = abs(values[np.isfinite(values) & (values != 0)])
    if not len(values):
        return 0.0
    powers = np.floor(np.log10(values))
    for digits in range(1, _MOST + 1):
        scaled = values / 10.0 ** (powers - digits + 1)
        if (abs(scaled - scaled.round()) < 1e-14 * scaled).all():
            return float(10.0 ** (powers.max() - digits + 1))
    return 0.0
