"""The pair of runs of opposite sign that most tightly encloses a root."""

from dataclasses import dataclass

import numpy as np

from botwin.problem.ranges import Array, Space

_THINNEST = 0.2  # of its longest side: a box with no width would win, and leave nowhere to search


@dataclass(frozen=True)
class Bracket:
    """Two points of the unit cube, with a root on the line between them.

    Attributes:
        start: The point below the target.
        step: From there to the point above it, the short way round in periodic columns.
        rise: The difference of their values.
    """

    start: Array
    step: Array
    rise: float

    @property
    def length(self) -> float:
        """The longest side of the box."""
        return float(abs(self.step).max())

    def along(self, shares: Array) -> Array:
        """Return points on the line, from 0 at the start to 1 at the other end."""
        return self.start + shares[:, None] * self.step

    def inside(self, cube: Array) -> Array:
        """Map points of the unit cube into the box."""
        return self.start + self.step / 2 + (cube - 0.5) * _sides(self.step)


def tightest(space: Space, X: Array, gaps: Array, margin: Array | float = 0.0) -> Bracket | None:
    """Return the pair with the least volume × rise, of those with sure signs and none between.

    Args:
        space: The parameters.
        X: ``n x d`` points.
        gaps: Their values less the target.
        margin: How far from zero each must be for its sign to be sure.
    """
    below, above = np.flatnonzero(gaps < -margin), np.flatnonzero(gaps > margin)
    steps = space.difference(X[above], X[below, None])
    rises = gaps[above] - gaps[below, None]
    costs = np.where(steps.any(-1), _sides(steps).prod(-1) * rises, np.inf)
    sure = X[np.concatenate([below, above])]
    for place in costs.argsort(axis=None)[: np.isfinite(costs).sum()]:
        i, j = np.unravel_index(place, costs.shape)
        # Around a pole the values rise as the box shrinks, so a box with a run inside could win.
        offsets = abs(space.difference(sure, X[below[i]] + steps[i, j] / 2))
        if not (offsets < abs(steps[i, j]) / 2 * (1 - 1e-6)).all(1).any():
            return Bracket(X[below[i]], steps[i, j], float(rises[i, j]))
    return None


def _sides(steps: Array) -> Array:
    return np.maximum(abs(steps), _THINNEST * abs(steps).max(-1, keepdims=True))
