"""Outputs that are angles, and the turn on which each value is modelled.

An emulator needs a continuous function, and least squares needs true differences. So runs and
readings alike are moved by whole turns, to lie near a bearing that is taken from the readings. The
cut is then half a turn from those, where no fit is. Along a curve's only input the values are
unwrapped instead, so it may wind through any number of turns.

Reference: Itoh, "Analysis of the phase unwrapping algorithm" (1982).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from botwin.errors import SettingError, listing, suggestion
from botwin.problem.ranges import Array
from botwin.problem.settings import check_number


@dataclass(frozen=True)
class Bearing:
    """Where an angle's readings point.

    Attributes:
        along: The input that it follows, or None if it is the same everywhere.
        knots: ``k`` rising values of that, in the user's units.
        values: The ``k`` angles there, unwrapped. NaN leaves it to the first run, point by point.
        low: The start of the turn in which the readings were written.
        anchor: For a curve that is unwrapped, the index of the point of its grid that is put near
            the bearing. It is at the one knot.
    """

    along: str | None
    knots: Array
    values: Array
    low: float = 0.0
    anchor: int | None = None

    @classmethod
    def towards(cls, value: float, low: float = 0.0) -> "Bearing":
        """Return one that is the same at all inputs."""
        return cls(None, np.zeros(1), np.array([value]), low)

    def at(self, inputs: Mapping[str, Array]) -> Array:
        """Return it at some inputs, by name. Beyond the knots it is held."""
        if self.along is None or self.along not in inputs:
            return np.asarray(self.values[0])
        return np.interp(inputs[self.along], self.knots, self.values)


def nearest_turn(angles: Array, near: Array | float, period: float) -> Array:
    """Move angles by whole turns, to within half a turn of others. NaN in those moves nothing."""
    return angles - period * np.nan_to_num(np.round((angles - near) / period))


def start_of_turn(angles: Array, period: float) -> float:
    """Return where the turn that some angles are written in begins: at 0, or half a turn before."""
    return -period / 2 if (angles < 0).any() else 0.0


def check_angles(
    given: Any, outputs: tuple[str, ...], logged: Mapping[str, float]
) -> dict[str, float]:
    """Check the setting ``angles``, and return the periods in the order of the outputs."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise SettingError(
            f"angles must map outputs to their periods, like {{{outputs[0]!r}: 360}}, not "
            f"{given!r:.80}."
        )
    for name, period in given.items():
        if name not in outputs:
            raise SettingError(
                f"angles names {name!r}, which is not among the outputs, {listing(outputs)}."
                + suggestion(str(name), outputs)
            )
        if check_number(f"The period of {name!r}", period) <= 0:
            raise SettingError(f"The period of {name!r} must be above 0, like 360, not {period!r}.")
        if name in logged:
            raise SettingError(f"{name!r} is an angle, and has no log. Take it out of log_outputs.")
    return {name: float(given[name]) for name in outputs if name in given}
