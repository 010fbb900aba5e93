"""The best decision on an emulator, kept up to date as that learns.

A few worlds stand for them all while the emulator is climbed. Their risk measures are corrected by
their gap from those of all the worlds, which is measured at the choice. The choice is moved only
when that gains something, so that runs at it can check it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from botwin.analysis.climbing import between, climbed, to_edge
from botwin.analysis.outcomes import Goal
from botwin.analysis.screening import TOLERANCE, Screen
from botwin.problem.ranges import Array

_BINDING = 0.08  # standard deviations of the margin, within which the constraint binds
_CORRECTIONS = 4  # at the most, for one emulator


class Risks(NamedTuple):
    """What a decision leads to.

    Attributes:
        objective: The signed objective's risk measure.
        margin: The margin at the stated probability.
        spread: The margin's standard deviation.
    """

    objective: float
    margin: float
    spread: float


class Choice:
    """The best ``k`` decisions so far, in the unit cube.

    Args:
        goal: What is wanted.
        screen: The emulator's view of the whole ranges.
        in_few: Returns the ``g x 2`` outcomes of some decisions, in a few worlds.
        in_all: Returns those in all the worlds, with the emulator's error.
        runnable: Says whether the simulator should work under some decisions.

    Attributes:
        point: The decisions.
    """

    def __init__(
        self,
        goal: Goal,
        screen: Screen,
        in_few: Callable[[Array], Array],
        in_all: Callable[[Array], Array],
        runnable: Callable[[Array], bool],
    ) -> None:
        self._goal, self._screen = goal, screen
        self._in_few, self._in_all, self._runnable = in_few, in_all, runnable
        self.point = screen.nodes[0]
        self._known: dict[bytes, tuple[Array, Array]] = {}  # risk measures, and deviations
        self._tail = 0.0  # the objective's correction, in its standard deviations
        self._offset = 0.0  # the margin's
        self._corrected_at: Array | None = None

    def forget(self) -> None:
        """Drop what was worked out on an emulator that has since learned more."""
        self._known = {}

    def risks(self, point: Array | None = None) -> Risks:
        """Return the corrected risks of some decisions: by default, of the choice."""
        (objective, margin), deviations = self._uncorrected(self.point if point is None else point)
        return Risks(objective + self._tail * deviations[0], margin + self._offset, deviations[1])

    def correct(self, *, afresh: bool = False) -> None:
        """Measure the corrections until the choice stands under them."""
        if self._goal.margin is None and self._goal.cvar is None:  # a few worlds show a mean well
            return
        for attempt in range(_CORRECTIONS):
            if self._corrected_at is self.point and not (afresh and attempt == 0):
                return
            of_few, deviations = self._uncorrected(self.point)
            gaps = self._goal.risks(self._in_all(self.point)) - of_few
            self._tail = float(np.clip(gaps[0] / (deviations[0] + 1e-150), -1, 1))
            self._offset, self._corrected_at = float(gaps[1]), self.point
            self.keep_to_edge()

    def climb(self, starts: Sequence[Array]) -> None:
        """Climb from some starts, and take the best that is found if it is clearly better."""
        self.keep_to_edge()
        found = filter(self._runnable, map(self._climbed, starts))
        best = max(found, key=self._merit, default=self.point)
        old, new = self.risks(), self.risks(best)
        if old.margin < 0:
            better = new.margin >= min(old.margin + _BINDING * old.spread, 0)
        else:
            gain = new.objective - old.objective
            better = new.margin >= 0 and gain > TOLERANCE * self._screen.gain / 2
        if better and not np.array_equal(best, self.point):
            self.point = best

    def keep_to_edge(self, doubt: float = 0.0) -> None:
        """Follow the constraint's edge, if it has moved by over a ``doubt`` in standard deviations.

        A choice that has gained slack follows only if that is to its gain.
        """
        objective, margin, spread = self.risks()
        if self._goal.margin is None or -doubt * spread <= margin <= (_BINDING + doubt) * spread:
            return
        moved = to_edge(self._scaled, self.point)
        if self._runnable(moved) and (margin < 0 or self.risks(moved).objective > objective):
            self.point = moved

    def _uncorrected(self, point: Array) -> tuple[Array, Array]:
        if (key := point.tobytes()) not in self._known:
            draws = self._in_few(point)
            self._known[key] = self._goal.risks(draws), draws.std(0)
        return self._known[key]

    def _climbed(self, start: Array) -> Array:
        """Return the best near a start. If none is feasible, return that of the greatest margin."""
        if self._goal.margin is None:
            return climbed(self._scaled, start, constrained=False)
        if self._slack(start) < 0:
            start = to_edge(self._scaled, start)
        if self._slack(start) < 0:
            inside = max([start, self._screen.safest], key=self._slack)
            if self._slack(inside) < 0:
                inside = climbed(lambda each: self._scaled(each)[[1, 0]], inside, constrained=False)
            if self._slack(inside) < 0:
                return inside
            start = between(self._scaled, inside, start)
        return climbed(self._scaled, start, constrained=True)

    def _scaled(self, point: Array) -> Array:
        """Return the objective and the slack, over their ranges, to aim just inside the edge."""
        objective, margin, spread = self.risks(point)
        return np.array([objective, margin - _BINDING * spread / 2]) / self._screen.spreads

    def _slack(self, point: Array) -> float:
        return float(self._scaled(point)[1])

    def _merit(self, point: Array) -> tuple[float, float]:
        """Rank decisions by any shortfall in their margin, and then by their objective."""
        objective, margin, _ = self.risks(point)
        return min(margin, 0.0), objective
