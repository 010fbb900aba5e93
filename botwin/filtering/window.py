"""The latest batches, kept within a bounded size."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.sampling.points import evenly

_FEWEST_ROWS = 10  # that thinning leaves of a batch


def thinned(batch: Batch, readings: int) -> Batch:
    """Return a batch with about so many readings at most, spread evenly from first to last."""
    rows = max(readings // batch.Y.shape[1], _FEWEST_ROWS)
    return batch if len(batch) <= rows else batch.part(evenly(len(batch), rows))


def within_size(batches: Sequence[Batch]) -> list[Batch]:
    """Halve the largest batches, apart from the last, until few enough readings are left."""
    window = list(batches)
    while sum(each.Y.size for each in window) > settings.READINGS and len(window) > 1:
        largest = int(np.argmax([len(each) for each in window[:-1]]))
        if len(window[largest]) <= _FEWEST_ROWS:
            break
        window[largest] = thinned(window[largest], window[largest].Y.size // 2)
    return window


def pooled(batches: Sequence[Batch]) -> Batch:
    """Return the readings of some batches as one, with no order and nothing fitted."""
    names = "X", "Y", "side", "size", "positions"
    columns = {name: np.concatenate([getattr(each, name) for each in batches]) for name in names}
    return replace(batches[-1].unfitted(), **columns)  # type: ignore[arg-type]


def usual_gap(batches: Sequence[Batch]) -> float:
    """Return the median time between batches."""
    gaps = sorted(each.elapsed for each in batches if each.elapsed > 0)
    return gaps[(len(gaps) - 1) // 2] if gaps else 1.0
