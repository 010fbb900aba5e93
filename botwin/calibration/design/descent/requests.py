"""Runs that have been proposed, kept so that each result finds its way back to its purpose."""

from dataclasses import dataclass

from botwin.calibration.design.descent.descent import Descent
from botwin.problem.ranges import Array, Space

ROUNDING = 1e-5  # of a range, within which a run that is told is one that was asked for


@dataclass(frozen=True, eq=False)
class Request:
    """A run that was proposed: for which descent, if any, and with what gain predicted."""

    theta: Array
    descent: Descent | None
    predicted: tuple[int, float] | None = None
    afresh: bool = False  # whether a descent is to start from it


class Requests:
    """The requests that are `waiting` for their runs."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.waiting: list[Request] = []

    def answered_by(self, theta: Array) -> Request | None:
        """Remove and return the request for a run at these parameters, if there was one."""
        matches = [each for each in self.waiting if same(self._space, theta, each.theta)]
        request = min(matches, key=lambda each: abs(each.theta - theta).max(), default=None)
        if request is not None:
            self.waiting.remove(request)
        return request


def same(space: Space, a: Array, b: Array) -> bool:
    """Say whether two points are one, though a text file may have rounded it."""
    return bool(abs(space.difference(a, b) / space.widths).max() < ROUNDING)
