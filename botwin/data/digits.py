"""The step to which some numbers were rounded."""

import numpy as np

from botwin.problem.ranges import Array

_MOST = 9  # significant digits, beyond which numbers are taken not to be rounded
_NEIGHBOURS = 5, 20  # the fewest gaps between values that show a lattice, and their most steps
_OFF = 0.01  # of a step: how far from the lattice single precision may have moved a value


def rounding_step(values: Array) -> float:
    """Return the step between the values that some numbers could have had, or 0 if there is none.

    They may have been written to a count of decimals or of significant digits, when it is that of
    the largest. Or they may lie on any even lattice, as after a change of unit.

    Examples:
        >>> rounding_step(np.array([20.5, 21.0, 0.3])), rounding_step(np.array([1.25e-3, 4.51e2]))
        (0.1, 1.0)
    """
    values = np.unique(values[np.isfinite(values)])
    return max(_last_digit(abs(values[values != 0])), _lattice(values))


def _last_digit(sizes: Array) -> float:
    if not len(sizes):
        return 0.0
    powers = np.floor(np.log10(sizes.clip(1e-290)))
    for digits in range(1, _MOST + 1):
        scaled = sizes / 10.0 ** (powers - digits + 1)
        if (abs(scaled - scaled.round()) < 1e-14 * scaled).all():
            return float(10.0 ** (powers.max() - digits + 1))
    return 0.0


def _lattice(distinct: Array) -> float:
    gaps, (fewest, most) = np.diff(distinct), _NEIGHBOURS
    if len(gaps) < fewest:
        return 0.0
    steps = gaps[gaps < most * gaps.min()] / gaps.min()
    is_even = 2 * len(steps) > len(gaps) and (abs(steps - steps.round()) < _OFF).all()
    return float(gaps.min()) if is_even and len(steps) >= fewest else 0.0
