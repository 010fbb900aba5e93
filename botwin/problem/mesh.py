"""Linear interpolation between the points of a curve or a field."""

from functools import cached_property
from typing import Any

import numpy as np

from botwin.problem.ranges import Array

SAME = 1e-7  # of an axis: a reading this near a point is at it


class Mesh:
    """Interpolates between distinct points, within the smallest slice of them that holds a reading.

    A slice is the points that share one value of a coordinate, such as an experiment's number. A
    triangulation of all the points would join neighbouring experiments.

    Args:
        points: ``n x q`` points in the unit cube.
    """

    def __init__(self, points: Array) -> None:
        self.points = points
        self._slices: dict[tuple[int, int], tuple[Array, Mesh]] = {}

    def match(self, X: Array) -> tuple[Array, Array]:
        """Return ``k x (q + 1)`` indices and weights for ``k x q`` points.

        One outside the mesh has NaN weights, and the nearest point's index.
        """
        if (q := X.shape[1]) == 1:
            return self._along_a_line(X[:, 0])
        distance, nearest = self._tree.query(X)
        indices, left = np.tile(nearest[:, None], q + 1), distance > SAME
        weights = np.where(left[:, None], np.nan, np.eye(1, q + 1))
        for rank, (column, levels, counts) in enumerate(self._levels if left.any() else ()):
            level = levels.searchsorted(X[:, column] - SAME).clip(max=len(levels) - 1)
            within = left & (abs(levels[level] - X[:, column]) <= SAME) & (counts[level] > 1)
            for i in np.unique(level[within]).tolist():
                rows, (members, mesh) = within & (level == i), self._slice(column, i, levels[i])
                found, shares = mesh.match(np.delete(X[rows], column, axis=1))
                indices[rows, :q], weights[rows] = members[found], np.pad(shares, ((0, 0), (0, 1)))
            # Beyond the end of an experiment, its neighbours must not stand in for it.
            label = not rank and counts.min() > 1
            left &= ~within | (np.isnan(weights[:, 0]) & (not label))
        if left.any() and (mesh := self._triangles) is not None:
            cells = mesh.find_simplex(X[left], tol=SAME)
            maps, inside = mesh.transform[cells], cells[:, None] >= 0
            shares = np.einsum("kij,kj->ki", maps[:, :-1], X[left] - maps[:, -1])
            indices[left] = np.where(inside, mesh.simplices[cells], indices[left])
            weights[left] = np.where(inside, np.column_stack([shares, 1 - shares.sum(1)]), np.nan)
        return indices, weights

    def _along_a_line(self, x: Array) -> tuple[Array, Array]:
        order = self.points[:, 0].argsort()
        known = self.points[order, 0]
        position = np.interp(x, known, np.arange(len(known)))
        left = np.minimum(position.astype(int), len(known) - 2)
        share = np.where((known[0] - SAME <= x) & (x <= known[-1] + SAME), position - left, np.nan)
        return order[np.column_stack([left, left + 1])], np.column_stack([1 - share, share])

    def _slice(self, column: int, number: int, level: float) -> tuple[Array, "Mesh"]:
        if (column, number) not in self._slices:
            members = np.flatnonzero(self.points[:, column] == level)
            rest = np.delete(self.points[members], column, axis=1)
            self._slices[column, number] = members, Mesh(rest)
        return self._slices[column, number]

    @cached_property
    def _levels(self) -> list[tuple[int, Array, Array]]:
        """Each coordinate's values and their counts. The one that changes least often leads.

        Experiments are listed one after another, so that is the likeliest to be their label.
        """
        found = [(i, *np.unique(each, return_counts=True)) for i, each in enumerate(self.points.T)]
        changes = np.count_nonzero(np.diff(self.points, axis=0), axis=0)
        return sorted(found, key=lambda each: (each[2].min() < 2, changes[each[0]]))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    @cached_property
    def _triangles(self) -> Any:
        from scipy.spatial import Delaunay, QhullError

        try:
            return Delaunay(self.points)
        except QhullError:  # the points lie on a line or a plane, so only they can be matched
            return None
