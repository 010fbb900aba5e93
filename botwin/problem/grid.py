"""The points of the curves or fields that a simulator returns whole, and readings between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botwin.errors import SettingError, listing
from botwin.problem.mesh import Mesh
from botwin.problem.ranges import Array, Space

ABSENT = -1.0  # in the cube, for a coordinate that a row's outputs do without


@dataclass(frozen=True)
class Clock:
    """How a coordinate of dates or durations is counted: in its own unit, from 1970 or zero."""

    origin: Any
    unit: pd.Timedelta

    def numbers(self, times: Any) -> Array:
        """Count some dates or durations."""
        return np.asarray((times - self.origin) / self.unit, dtype=float)

    def times(self, numbers: Array) -> pd.Index:
        """Undo `numbers`, to the millisecond."""
        return self.origin + pd.to_timedelta(numbers * self.unit.total_seconds(), "s").round("ms")


class Curve:
    """Named coordinates of the points at which each output is returned.

    Args:
        grid: The coordinates by name, or such a grid for each output.
        outputs: The outputs' names.

    Attributes:
        grids: Each output's coordinates in the user's units, or one grid if they share it.
        columns: Those of all the grids, one after another, with NaN where one lacks a name.
        clocks: For each coordinate that is of dates or durations, how it is counted.
        space: Their extent.
    """

    def __init__(self, grid: Any, outputs: Sequence[str]) -> None:
        self.clocks: dict[str, Clock] = {}
        given = [grid]
        if isinstance(grid, Mapping) and any(isinstance(each, Mapping) for each in grid.values()):
            if set(grid) != set(outputs):
                raise SettingError(
                    f"A grid for each output needs one for each of {listing(outputs)}, not for "
                    f"{listing(grid)}."
                )
            given = [grid[name] for name in outputs]
        self.grids = [self._coordinates(each) for each in given]
        self.lengths = [len(next(iter(each.values()))) for each in self.grids]
        self.columns = {
            name: np.concatenate(
                [
                    e.get(name, np.full(n, np.nan))
                    for e, n in zip(self.grids, self.lengths, strict=True)
                ]
            )
            for each in self.grids
            for name in each
        }
        self.space = Space({name: (np.nanmin(v), np.nanmax(v)) for name, v in self.columns.items()})
        cube = self.space.to_cube(self.columns, sum(self.lengths))
        self._meshes = []
        for each, points in zip(self.grids, np.split(cube, np.cumsum(self.lengths)), strict=False):
            own = [i for i, name in enumerate(self.space.free) if name in each]
            if not own or len(np.unique(points[:, own], axis=0)) < len(points):
                raise SettingError(
                    "The grid has the same point twice. Each needs its own coordinates: number any "
                    "repeated experiments in one more."
                )
            self._meshes.append((own, Mesh(points[:, own])))

    def __len__(self) -> int:
        """Return the longest output's length. In a run, the others are padded to it."""
        return max(self.lengths)

    @property
    def shared(self) -> bool:
        """Whether there is one grid for all the outputs."""
        return len(self.grids) == 1

    def coordinate(self, output: int) -> Array:
        """Return the only input at each point of an output's grid."""
        [name] = self.space.free
        return self.grids[0 if self.shared else output][name]

    def match(self, X: Array) -> tuple[Array, Array]:
        """Interpolate linearly at ``n x q`` points of the cube.

        Returns:
            ``n x k x grids`` indices of the points, and their weights. Where a grid does not reach,
            its nearest point stands in: see `covers`.
        """
        indices, weights = self._matched(X)
        return indices, np.where(np.isnan(weights[:, :1]), np.eye(weights.shape[1], 1), weights)

    def covers(self, X: Array) -> Array:
        """Return the ``n x grids`` mask of the points that lie within each grid."""
        return ~np.isnan(self._matched(np.nan_to_num(X, nan=ABSENT))[1][:, 0])

    def locates(self, X: Array) -> Array:
        """Return the ``n x grids`` mask of the rows that have all of each grid's coordinates."""
        return np.column_stack([(X[:, own] >= 0).all(1) for own, _ in self._meshes])

    def _matched(self, X: Array) -> tuple[Array, Array]:
        shape = len(X), self.space.dim + 1, len(self._meshes)
        indices, weights = np.zeros(shape, dtype=int), np.zeros(shape)
        for j, (own, mesh) in enumerate(self._meshes):
            indices[:, : len(own) + 1, j], weights[:, : len(own) + 1, j] = mesh.match(X[:, own])
        return indices, weights

    def _coordinates(self, grid: Any) -> dict[str, Array]:
        try:
            columns = {name: self._numbers(name, values) for name, values in grid.items()}
            [(size,)] = {values.shape for values in columns.values()}
            valid = size > 1 and np.isfinite(list(columns.values())).all()
        except (AttributeError, TypeError, ValueError):
            valid = False
        if not valid or not isinstance(grid, Mapping):
            raise SettingError(
                "grid must map each input's name to its value at every point of the curve, like "
                "{'day': range(100)}: finite numbers or dates, at least two, and as many for each "
                "name."
            )
        return columns

    def _numbers(self, name: str, values: Any) -> Array:
        dtype: Any = getattr(values, "dtype", None)
        if getattr(dtype, "kind", "O") in "mM":
            times, unit = (
                pd.Index(values),
                getattr(dtype, "unit", None) or np.datetime_data(dtype)[0],
            )
        else:
            try:
                return np.array(values, dtype=float)
            except (TypeError, ValueError):  # stamps, dates, durations, or ISO text
                times, unit = pd.Index(values), "s"
                if times.dtype.kind not in "mM":
                    times = pd.to_datetime(times, format="ISO8601")
        origin = (
            pd.Timedelta(0) if times.dtype.kind == "m" else pd.Timestamp(0, unit="s", tz=times.tz)
        )
        step: Any = pd.Timedelta(np.ones(1, f"m8[{'D' if unit in 'YM' else unit}]")[0])
        return self.clocks.setdefault(name, Clock(origin, step)).numbers(times)


def interpolate(outputs: Array, matched: tuple[Array, Array]) -> Array:
    """Return the ``n x m`` values of a run's ``points x m`` outputs, where they were matched."""
    indices, weights = matched
    return (outputs[indices, np.arange(outputs.shape[1])] * weights).sum(1)
