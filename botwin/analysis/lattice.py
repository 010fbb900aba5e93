"""Decisions that act only in steps, as a time of switching does on a table of hourly rows.

No emulator could follow the staircase. But the middles of its treads lie on a smooth curve, and
stand for all the values that give the same table. So such a decision is held to those.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from botwin.calibration.questions.decisions import Decisions
from botwin.problem.ranges import Array

_SCAN = np.linspace(0, 1, 1025)  # values of a decision, at which the tables are compared
_PROBES = 100, 500, 900  # of those, which tell at once of a decision that has no steps
_NARROW = 0.1  # the share of the treads that may be no wider than the scan's own steps


class Lattice:
    """The values to which each of ``k`` decisions is held, in the unit cube.

    Attributes:
        levels: By the index of each decision that acts in steps, the middles of its treads.
    """

    def __init__(self, decisions: Decisions) -> None:
        self.levels: dict[int, Array] = {}
        self._edges: dict[int, Array] = {}
        space, others = decisions.space, [*decisions.columns, *decisions.parameters]
        for i, name in enumerate(space.free):
            if name not in decisions.arguments or name in others:
                continue

            def table(share: float, i: int = i) -> pd.DataFrame:
                point = self.snapped(np.full(space.dim, 0.5))
                point[i] = share
                return pd.DataFrame(decisions.table(space.point(point)))  # type: ignore[arg-type]

            if (edges := _edges(table)) is not None:
                ends = np.concatenate([[0.0], edges, [1.0]])
                self._edges[i], self.levels[i] = edges, (ends[:-1] + ends[1:]) / 2

    def snapped(self, point: Array) -> Array:
        """Return the decisions that stand for some."""
        point = np.array(point)
        for i, levels in self.levels.items():
            point[i] = levels[self._edges[i].searchsorted(point[i])]
        return point

    def neighbours(self, point: Array) -> Iterator[Array]:
        """Yield the decisions that are one tread from some."""
        for i, levels in self.levels.items():
            tread = int(self._edges[i].searchsorted(point[i]))
            for other in {max(tread - 1, 0), min(tread + 1, len(levels) - 1)} - {tread}:
                yield np.where(np.arange(len(point)) == i, levels[other], point)


def _edges(table: Callable[[float], pd.DataFrame]) -> Array | None:
    """Return the values at which a table changes, or None unless it is constant between them."""
    if not any(table(_SCAN[i]).equals(table(_SCAN[i + 1])) for i in _PROBES):
        return None
    changes, last = [], table(0.0)
    for i, share in enumerate(_SCAN[1:]):
        if not (now := table(share)).equals(last):
            changes.append(i)
        last = now
    if not changes or (np.diff(changes, prepend=-2) == 1).mean() > _NARROW:
        return None
    return np.asarray(_SCAN[changes] + _SCAN[1] / 2)
