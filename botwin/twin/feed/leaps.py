"""Time stamps that leap ahead of a record. One that was taken would make every later row late.

A leap may also be an outage, so it is doubted only with a reason. The rows are judged afresh at
each call, and so are taken as soon as later ones bear them out.
"""

import numpy as np
import pandas as pd

from botwin.problem.ranges import Array
from botwin.twin.feed.taken import Rows

_LEAP = 10, 2  # usual steps between rows, and between batches, both of which a leap exceeds
_FAR = 100  # batches: a leap after which a few rows are not believed on their own
_SLACK = pd.Timedelta(days=1)  # beyond the clock, which may be in another zone than the logger
_IN_ORDER = 0.9  # the share of a file's steps that must go forward, for its order to count


def ahead(rows: Rows, places: Array, last_source: dict[str, Array] | None) -> Array:
    """Return the mask of the rows whose times are not believed.

    They come after a leap, and one of these holds:

    - The leap is from the past into the future.
    - They are one batch, and the file, which is in order, goes back after them.
    - The leap is very long, and they are only a few.

    Args:
        rows: The file's.
        places: Where each stands in it.
        last_source: What the twin remembers of its last batch, if it has had one.
    """
    instants, keys, passed = rows.instants, rows.keys, -np.inf
    if last_source is not None:
        instants = np.append(last_source["times"], instants)
        keys, passed = np.append(last_source["key"], keys), last_source["times"][-1]
    times, (batches, sizes) = np.unique(instants), np.unique(keys, return_counts=True)
    doubted = np.zeros(len(rows), dtype=bool)
    if len(times) < 3:
        return doubted
    step = _usual(np.diff(times))
    period = _usual(np.diff(batches)) if len(batches) > 2 else step
    leaps = np.flatnonzero(np.diff(times) > max(_LEAP[0] * step, _LEAP[1] * period))
    leaps = leaps[times[leaps + 1] > passed]

    if rows.times.dtype.kind == "M":
        horizon = (pd.Timestamp.now("UTC") + _SLACK).value
        if ((times[leaps] <= horizon) & (times[leaps + 1] > horizon)).any():
            doubted = rows.instants > horizon
    in_order = np.mean(np.diff(places) > 0) >= _IN_ORDER if len(rows) > 1 else False
    for before, after in zip(times[leaps][::-1], times[leaps + 1][::-1], strict=True):
        group = (rows.instants >= after) & ~doubted
        if not group.any():
            continue
        if np.ptp(rows.keys[group]):
            break
        followed = (places[rows.instants == before] > places[group].max()).any()
        few = not np.ptp(rows.instants[group]) or group.sum() < np.median(sizes) / 2
        if not ((in_order and followed) or (few and after - before > _FAR * period)):
            break
        doubted = doubted | group
    return doubted


def _usual(steps: Array) -> float:
    """Return the median, or the lesser of the two in the middle."""
    return float(np.quantile(steps, 0.5, method="lower"))
