"""The best decision on an emulator, kept up to date as that learns.

A few worlds stand for them all while the emulator is climbed. Their margin at the stated
probability is corrected by its gap from that of all the worlds, which is measured at the choice.
The choice is moved only when that gains something, so that runs at it can check it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from botwin.analysis.climbing import between, climbed, to_edge
from botwin.analysis.lattice import Lattice
from botwin.analysis.outcomes import Goal
from botwin.analysis.survey import TOLERANCE, Survey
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
        survey: The emulator's view of the whole ranges.
        lattice: The values to which any decisions are held.
        in_few: Returns the risks of some decisions, in a few worlds.
        in_all: Returns their margins in all the worlds, with the emulator's error.
        runnable: Says whether the simulator should work under some decisions.

    Attributes:
        point: The decisions.
    """

    def __init__(
        self,
        goal: Goal,
        survey: Survey,
        lattice: Lattice,
        in_few: Callable[[Array], Risks],
        in_all: Callable[[Array], Array],
        runnable: Callable[[Array], bool],
    ) -> None:
        self._goal, self._survey, self._lattice = goal, survey, lattice
        self._in_few, self._in_all, self._runnable = in_few, in_all, runnable
        self.point = survey.nodes[0]
        self._known: dict[bytes, Risks] = {}
        self._correction = 0.0
        self._corrected_at: Array | None = None

    def forget(self) -> None:
        """Drop what was worked out on an emulator that has since learned more."""
        self._known = {}

    def risks(self, point: Array | None = None) -> Risks:
        """Return the corrected risks of some decisions: by default, of the choice."""
        point = self._lattice.snapped(self.point if point is None else point)
        if (key := point.tobytes()) not in self._known:
            self._known[key] = self._in_few(point)
        objective, margin, spread = self._known[key]
        return Risks(objective, margin + self._correction, spread)

    def correct(self, *, afresh: bool = False) -> None:
        """Measure the margin's correction until the choice stands under it."""
        if afresh:
            self._corrected_at = None
        for _ in range(_CORRECTIONS):
            if self._goal.margin is None or self._corrected_at is self.point:
                return
            of_all = self._goal.margin_at_risk(self._in_all(self.point))
            self._correction += of_all - self.risks().margin
            self._corrected_at = self.point
            self.keep_to_edge()

    def back_off(self) -> None:
        """Move a choice that fails in all the worlds towards the safest, until it holds there.

        The corrections may end just beyond the edge, when the few worlds are a rough guide.
        """

        def in_all(point: Array) -> Array:
            return np.array([0.0, self._goal.margin_at_risk(self._in_all(point))])

        safest = self._survey.safest
        if in_all(safest)[1] < 0:
            return
        moved = self._lattice.snapped(between(in_all, safest, self.point))
        self.point = moved if self._runnable(moved) else safest

    def climb(self, starts: Sequence[Array]) -> None:
        """Climb from some starts, and take the best that is found if it is clearly better."""
        self.keep_to_edge()
        found = filter(self._runnable, (self._stepped(self._climbed(each)) for each in starts))
        best = max(found, key=self._merit, default=self.point)
        old, new = self.risks(), self.risks(best)
        if old.margin < 0:
            better = new.margin >= min(old.margin + _BINDING * old.spread, 0)
        else:
            gain = new.objective - old.objective
            better = new.margin >= 0 and gain > TOLERANCE * self._survey.gain / 2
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
        if self._lattice.levels and self.risks(moved).margin < 0:
            moved = self._stepped(moved)
        if self._runnable(moved) and (margin < 0 or self.risks(moved).objective > objective):
            self.point = moved

    def _stepped(self, point: Array) -> Array:
        """Go from tread to tread of the lattice while that is better, keeping to any edge."""
        point = self._lattice.snapped(point)
        while True:
            options = [*self._lattice.neighbours(point)]
            if self._goal.margin is not None and len(self._lattice.levels) < len(point):
                options += [to_edge(self._scaled, each) for each in options]
            best = max(filter(self._runnable, options), key=self._merit, default=point)
            if self._merit(best) <= self._merit(point):
                return point
            point = self._lattice.snapped(best)

    def _climbed(self, start: Array) -> Array:
        """Return the best near a start. If none is feasible, return that of the greatest margin."""
        if self._goal.margin is None:
            return climbed(self._scaled, start, constrained=False)
        if self._slack(start) < 0:
            start = to_edge(self._scaled, start)
        if self._slack(start) < 0:
            inside = max([start, self._survey.safest], key=self._slack)
            if self._slack(inside) < 0:
                inside = climbed(lambda each: self._scaled(each)[[1, 0]], inside, constrained=False)
            if self._slack(inside) < 0:
                return inside
            start = between(self._scaled, inside, start)
        return climbed(self._scaled, start, constrained=True)

    def _scaled(self, point: Array) -> Array:
        """Return the objective and the slack, over their ranges, to aim just inside the edge."""
        objective, margin, spread = self.risks(point)
        return np.array([objective, margin - _BINDING * spread / 2]) / self._survey.spreads

    def _slack(self, point: Array) -> float:
        return float(self._scaled(point)[1])

    def _merit(self, point: Array) -> tuple[float, float]:
        """Rank decisions by any shortfall in their margin, and then by their objective."""
        objective, margin, _ = self.risks(point)
        return min(margin, 0.0), objective
