"""The step to which some numbers were rounded."""

import numpy as np

from botwin.problem.ranges import Array

_MOST = 9  # significant digits, beyond which numbers are taken not to be rounded
_ZEROS = 3  # final zeros that are no accident, at one chance in a thousand
_NEIGHBOURS = 5, 20  # the fewest gaps between values that show a lattice, and their most steps
_OFF = 0.01  # of a step: how far from the lattice single precision may have moved a value


def rounding_step(values: Array) -> float:
    """Return the step between the values that some numbers could have had, or 0 if there is none.

    They may have been written to a count of decimals or of significant digits, when it is that of
    the largest. Or they may lie on any even lattice, as after a change of unit.

    Examples:
        >>> rounding_step(np.array([20.5, 21.0, 0.3])), rounding_step(np.array([1.25e-3, 4.51e2]))
        (0.1, 1.0)
        >>> rounding_step(np.array([100.0, 90.5, 81.9]))
        0.1
    """
    values = np.unique(values[np.isfinite(values)])
    return max(_last_digit(abs(values[values != 0])), _lattice(values))


def rounding_steps(outputs: Array) -> Array:
    """Return the `rounding_step` of each of ``... x m`` outputs."""
    return np.array([rounding_step(each) for each in outputs.T])


def _last_digit(sizes: Array) -> float:
    powers = np.floor(np.log10(sizes.clip(1e-290)))
    needed = np.full(len(sizes), np.inf)
    for digits in range(_MOST, 0, -1):
        scaled = sizes / 10.0 ** (powers - digits + 1)
        needed[abs(scaled - scaled.round()) < 1e-14 * scaled] = digits
    if not len(sizes) or np.isinf(needed).any():
        return 0.0
    by_decimals = (powers - needed + 1).min()
    by_digits = powers - needed.max() + 1
    zeros = (by_digits - by_decimals).clip(0).sum()  # which fixed decimals would owe to chance
    return float(10.0 ** (by_digits.max() if zeros >= _ZEROS else by_decimals))


def _lattice(distinct: Array) -> float:
    gaps, (fewest, most) = np.diff(distinct), _NEIGHBOURS
    if len(gaps) < fewest:
        return 0.0
    steps = gaps[gaps < most * gaps.min()] / gaps.min()
    is_even = 2 * len(steps) > len(gaps) and (abs(steps - steps.round()) < _OFF).all()
    return float(gaps.min()) if is_even and len(steps) >= fewest else 0.0
