"""Sorting a file's rows into the batches to take, the rows that wait, and those set aside."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from botwin.data.batches import Batching
from botwin.data.unusable import Reasons
from botwin.problem.ranges import Array
from botwin.twin.feed.taken import Rows

UNDATED = "there is no time"
AHEAD = "the time is far ahead of the other rows'. Later rows may yet bear it out"
LATE = "the twin had passed that time. To use late rows, rewind it to before them"
EDITED = (
    "the values have changed since the twin took them, or are now read differently. To use the "
    "new ones, rewind it to before them"
)


@dataclass
class Plan:
    """What to do with a file. Its masks and places are among the ``rows``.

    Attributes:
        rows: The file's rows that have a time.
        places: Where each stands in the file.
        cells: Those of the new rows, with any that cannot be used made empty.
        batches: The places of the rows of each batch that is still to be taken, in order.
        taken: The mask of the rows that are in a step, or were in the form that they had.
        waiting: That of the rows of a last batch that looks unfinished.
        reasons: By place, why a row or one of its cells is set aside.
        failed: The mask of the rows that the simulator could not run.
        undated: The reasons of the lines that have no time, by their labels.
    """

    rows: Rows
    places: Array
    cells: pd.DataFrame
    batches: list[Array]
    taken: Array
    waiting: Array
    reasons: dict[int, str]
    failed: Array
    undated: Reasons = field(default_factory=dict)

    def set_aside(self, reasons: Reasons) -> None:
        """Add some reasons, which are by label. A row keeps its first."""
        places = self.rows.table.index.get_indexer(pd.Index([*reasons]))
        self.reasons = dict(zip(places.tolist(), reasons.values(), strict=True)) | self.reasons

    def count(self, reason: str) -> int:
        """Return how many rows have a reason."""
        return sum(each == reason for each in self.reasons.values())


def batches_of(rows: Rows, chosen: Array) -> list[Array]:
    """Return the places of the rows of a mask, cut into batches."""
    places = np.flatnonzero(chosen)
    return np.split(places, np.flatnonzero(np.diff(rows.keys[places])) + 1) if len(places) else []


def unfinished(batching: Batching, rows: Rows, believed: Array) -> bool:
    """Say whether the last batch's period is not over, or it is shorter than a fixed size."""
    if not believed.any():
        return False
    sizes = np.unique(rows.keys[believed], return_counts=True)[1]
    *before, last = sizes[-4:]
    if batching.time is None:
        return bool(last < float(batching.batch or 0))
    even = len(before) >= 2 and len(set(before[-2:] if len(sizes) <= 4 else before)) == 1
    return bool((even and last < before[-1]) or batching.is_open(rows.starts[believed].iloc[-1]))
