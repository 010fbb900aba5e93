"""A simulator near one value of its parameters, from one more run for each of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.data.digits import rounding_steps
from botwin.problem.ranges import Array, Space

_HALVINGS = 30
_CLEAR = 5.0  # units of the outputs' last digit, by which a step should move one of them
_LONGEST = 0.1  # of a range, for a step that has to rise above rounding


@dataclass(frozen=True)
class Tangent:
    """``n x m`` outputs as a linear function of ``p`` parameters in the cube.

    Attributes:
        at: The parameters of the central run.
        terms: ``n x m x (1 + p)``: its outputs, and then their derivatives.
    """

    at: Array
    terms: Array

    @classmethod
    def of(cls, at: Array, steps: Array, outputs: Array) -> Self:
        """Take the ``(1 + p) x n x m`` outputs at some parameters and ``p x p`` steps from them."""
        slopes = np.tensordot(np.linalg.inv(steps), outputs[1:] - outputs[0], 1)
        return cls(at, np.moveaxis(np.concatenate([outputs[:1], slopes]), 0, -1))


def valid_steps(space: Space, theta: Array, steps: Array) -> Array:
    """Turn round, and then shorten, each of ``p x p`` steps that leads to no valid value."""
    sizes = np.outer(0.5 ** np.arange(_HALVINGS), [1, -1]).ravel()
    tries = (theta + sizes[:, None, None] * steps).reshape(-1, space.dim)
    valid = space.contains(tries) & space.allows(space.confine(tries))
    return steps * sizes[valid.reshape(len(sizes), -1).argmax(0), None]


def above_rounding(space: Space, theta: Array, steps: Array, outputs: Array) -> Array | None:
    """Lengthen the steps whose effect is lost in a simulator's rounding.

    Args:
        space: The parameters' ranges.
        theta: The ``p`` parameters of the central run.
        steps: ``p x p``.
        outputs: The ``(1 + p) x n x m`` outputs as the simulator gave them.

    Returns:
        The new steps, or None if none would be twice as long.
    """
    changes = abs(outputs[1:] - outputs[0])
    units = rounding_steps(outputs)
    if not np.nan_to_num(changes).any():  # whatever the digits, it shows nothing of the steps
        effects = np.zeros(len(steps))
    elif units.all():
        effects = np.nan_to_num(changes / units).max(axis=(1, 2))
    else:
        return None
    room = _LONGEST / abs(steps / space.widths).max(1)
    factors = np.minimum(2 * _CLEAR / np.maximum(effects, 0.5), room)
    factors = np.where((effects < _CLEAR) & (factors >= 2), factors, 1.0)
    longer = valid_steps(space, theta, factors[:, None] * steps)
    return longer if (abs(longer).max(1) >= 2 * abs(steps).max(1)).any() else None
