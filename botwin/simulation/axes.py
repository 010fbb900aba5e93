"""Outputs that come with the solver's own times or positions, moved onto those wanted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.tables import to_array
from botwin.problem.mesh import Mesh
from botwin.problem.ranges import Array
from botwin.simulation.workers.child import CAUTIONS

_OTHER_UNITS = 5.0  # the ratio beyond which the same count of points is the grid in other units
_ROUNDING = 1e-3  # of an output's span, by which two rows for one point may differ
_CELL = 0.75  # of an end step: how far a wall may be from the centre of its cell, but no report
_PRINTED = 0.05, 1e-5  # of an end step, and of the span: how far a printed time may fall short
_MIXED = "two sets were mixed. Have each output written to a column or a file of its own"


def aligned(
    returned: Any,
    wanted: Mapping[str, Any],
    names: Sequence[str],
    *,
    time: bool = False,
    measured: Array | None = None,
) -> Any:
    """Interpolate linearly, if the outputs have a column for each coordinate that is wanted.

    At an event a solver writes one point twice running. The first row ends the step before it, and
    the second is the value from that point on.

    Args:
        returned: Whatever the simulator returned.
        wanted: The ``n`` points, by coordinate.
        names: The outputs.
        time: Whether the one coordinate is the time of a dynamic problem.
        measured: The mask of its times that have readings. One of those that has to be
            extrapolated to gets a caution, as any row does if there are none.

    Raises:
        ValueError: If the solver's points do not reach those wanted, if it has several sets of
            results for them, or if its ``time`` goes back.
    """
    if not isinstance(returned, Mapping | pd.DataFrame) or not wanted:
        return returned
    try:
        own = np.column_stack([_column(returned[name]) for name in wanted])
        values = np.column_stack([_column(returned[name]) for name in names])
    except (KeyError, TypeError, ValueError):
        return returned
    axis, *_ = wanted
    points = np.column_stack([*wanted.values()]).astype(float)
    if len(own) != len(values) or len(own) < 2 or _same_points(own, points):
        return returned
    if not np.isfinite(own).all():
        raise ValueError(f"a gap among its own values of {axis!r}")
    if time and (back := np.flatnonzero(np.diff(own[:, 0]) < 0)).size:
        before, after = own[back[0] : back[0] + 2, 0]
        raise ValueError(
            f"results in which {axis!r} goes back from {before:g} to {after:g}, as if {_MIXED}"
        )

    distinct, first, last = _once_each(own, values, axis)
    if len(wanted) == 1:
        x, line = points[:, 0], distinct[:, 0]
        found, beyond = _along_a_line(line, values[first], values[last], x), _beyond(line, x, time)
    else:
        found, beyond = _on_a_mesh(distinct, values[last], points)
    start, end = distinct[:, 0].min(), distinct[:, 0].max()
    if beyond.any():
        raise ValueError(
            f"results for {axis!r} from {start:g} to {end:g}, which do not reach "
            f"{points[beyond][0, 0]:g}"
        )
    result: dict[str, Any] = dict(zip(names, found.T, strict=True))
    early = points[:, 0] < start - _PRINTED[0] * (distinct[1, 0] - start)
    if measured is not None and (early & (measured | ~measured.any())).any():
        result[CAUTIONS] = [
            f"The simulator's results begin at {start:g}, and were extrapolated back to "
            f"{points.min():g}. Have it report its initial state, or leave out the first readings."
        ]
    return result


def _along_a_line(line: Array, before: Array, after: Array, x: Array) -> Array:
    """Interpolate between ``k`` rising points, whose ``k x m`` values may jump at each."""
    if len(line) < 2:
        return after[[0] * len(x)]
    near = 4 * np.spacing(abs(line).max())
    left = (line.searchsorted(x + near, "right") - 1).clip(0, len(line) - 2)
    share = ((x - line[left]) / np.diff(line)[left])[:, None]
    with np.errstate(invalid="ignore"):
        found = after[left] + share * (before[left + 1] - after[left])
    found = np.where(abs(x - line[left])[:, None] <= near, after[left], found)
    at_end = (x >= line[-1] - near)[:, None]
    return np.where(at_end & (before[-1] != after[-1]), after[-1], found)


def _beyond(line: Array, x: Array, time: bool) -> Array:
    """Return the mask of the points that lie too far outside a line to be extrapolated.

    Many solvers first report at the end of their first step, so a time may lie that far before.
    """
    if len(line) < 2 or (time and x.max() < line[0] - _PRINTED[0] * np.diff(line)[0]):
        return np.ones(len(x), bool)
    shares = (1 + _PRINTED[0], _PRINTED[0]) if time else (_CELL, _CELL)
    early, late = shares * np.diff(line)[[0, -1]] + _PRINTED[1] * np.ptp(line)
    return np.asarray((x < line[0] - early) | (x > line[-1] + late))


def _on_a_mesh(own: Array, values: Array, points: Array) -> tuple[Array, Array]:
    """Return the values at some points, and the mask of those that lie outside the mesh."""
    low, extent = own.min(0), np.where(np.ptp(own, axis=0) > 0, np.ptp(own, axis=0), 1.0)
    indices, weights = Mesh((own - low) / extent).match((points - low) / extent)
    beyond = np.isnan(weights[:, 0]) | (len(own) < 2)
    return np.einsum("nk,nkm->nm", weights, values[indices]), beyond


def _once_each(own: Array, values: Array, axis: str) -> tuple[Array, Array, Array]:
    """Return the distinct points in order, and the first and the last row of each."""
    points, first, group = np.unique(own, axis=0, return_index=True, return_inverse=True)
    last = len(own) - 1 - np.unique(own[::-1], axis=0, return_index=True)[1]
    kept = last[group.ravel()]
    slack = _ROUNDING * (np.fmax.reduce(values) - np.fmin.reduce(values))
    lost = np.flatnonzero((abs(values - values[kept]) > slack).any(1))
    if apart := [row for row in lost if (own[row : kept[row]] != own[row]).any()]:
        raise ValueError(f"several results where {axis!r} is {own[apart[0], 0]:g}, as if {_MIXED}")
    # Two sets would both begin at the first point, where a solver has no event.
    paired = first[0] != last[0] and len({*kept[lost]}) > max(len(points) / 2, 1)
    if paired or _runs_through(values, lost, slack):
        raise ValueError(
            f"several results where {axis!r} is {own[lost[0], 0]:g}, which make no event. Either "
            f"{axis!r} is printed with too few digits, so print more; or {_MIXED}"
        )
    return points, first, last


def _runs_through(values: Array, repeats: Array, slack: Array) -> bool:
    """Say whether the outputs change from most of some rows to the next as in the steps beside.

    Time has then gone on between the two, though both have one label. At an event they would jump.
    """
    repeats = repeats[(repeats > 0) & (repeats < len(values) - 2)]
    changes = np.diff(values, axis=0)
    usual = (changes[repeats - 1] + changes[repeats + 1]) / 2
    smooth = (abs(changes[repeats] - usual) <= abs(usual) / 2 + slack / 2).all(1)
    return bool(smooth.sum() > max(len(repeats) / 2, 1))


def _column(values: Any) -> Array:
    if (array := to_array(values)).dtype.kind not in "fiub" or array.ndim != 1:
        raise TypeError
    return array.astype(float)


def _same_points(own: Array, points: Array) -> bool:
    """Say whether a solver's points are those wanted: as they stand, or in quite other units."""
    if own.shape != points.shape:
        return False
    if np.array_equal(own, points):
        return True
    spans = np.ptp(own, axis=0), np.ptp(points, axis=0)
    if not np.all(spans):
        return False
    ratios = spans[0] / spans[1]
    proportional = (abs(own - points * ratios) < 1e-4 * spans[0]).all()
    return bool(proportional and abs(np.log(ratios)).max() > np.log(_OTHER_UNITS))
