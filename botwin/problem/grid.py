"""The points of a curve or field that a simulator returns whole, and readings between them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from botwin.errors import SettingError
from botwin.problem.ranges import Array, Space

_SAME = 1e-7  # of an axis: a reading this near a point is at it


class Curve:
    """Named coordinates of ``n`` points.

    Attributes:
        columns: The coordinates by name, in the user's units.
        space: Their extent.
        points: The ``n x q`` points in the unit cube.
    """

    def __init__(self, grid: Any) -> None:
        try:
            self.columns = {name: np.array(values, dtype=float) for name, values in grid.items()}
            [(size,)] = {values.shape for values in self.columns.values()}
            valid = size > 1 and np.isfinite(list(self.columns.values())).all()
        except (AttributeError, TypeError, ValueError):
            valid = False
        if not valid or not isinstance(grid, Mapping):
            raise SettingError(
                "grid must map each input's name to its value at every point of the curve, like "
                "{'day': range(100)}: finite numbers, at least two, and as many for each name."
            )
        self.space = Space({name: (v.min(), v.max()) for name, v in self.columns.items()})
        self.points = self.space.to_cube(self.columns, size)
        if not self.space.dim or len(np.unique(self.points, axis=0)) < size:
            raise SettingError("The grid has the same point twice. Each needs its own coordinates.")

    def __len__(self) -> int:
        return len(self.points)

    def match(self, X: Array) -> tuple[Array, Array]:
        """Interpolate linearly at ``k x q`` points of the cube.

        Returns:
            ``k x (q + 1)`` indices of the curve's points, and their weights. The weights are NaN
            for a point outside the field.
        """
        if self.space.dim == 1:
            order = self.points[:, 0].argsort()
            position = np.interp(X[:, 0], self.points[order, 0], np.arange(len(self)))
            left = np.minimum(position.astype(int), len(self) - 2)
            share = position - left
            return order[np.column_stack([left, left + 1])], np.column_stack([1 - share, share])
        distance, nearest = self._tree.query(X)
        indices = np.tile(nearest[:, None], self.space.dim + 1)
        weights = np.where(
            (between := distance > _SAME)[:, None], np.nan, np.eye(1, indices.shape[1])
        )
        if between.any() and (mesh := self._mesh) is not None:
            cells = mesh.find_simplex(X[between], tol=_SAME)
            maps = mesh.transform[cells]
            shares = np.einsum("kij,kj->ki", maps[:, :-1], X[between] - maps[:, -1])
            shares = np.column_stack([shares, 1 - shares.sum(1)])
            indices[between] = mesh.simplices[cells]
            weights[between] = np.where(cells[:, None] < 0, np.nan, shares)
        return indices, weights

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    @cached_property
    def _mesh(self) -> Any:
        from scipy.spatial import Delaunay, QhullError

        try:
            return Delaunay(self.points)
        except QhullError:  # the points lie on a line or a plane, so only they can be matched
            return None
