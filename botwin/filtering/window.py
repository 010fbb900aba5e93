"""The latest batches, kept within a bounded size."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.data.forcing import APART
from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.problem.ranges import Array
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


def likely_rows(batches: Sequence[Batch]) -> Batch:
    """Return the rows of some batches as one, weighted to stand for the inputs that come next.

    Inputs that creep will be much like the last batch's, and others like any batch's. So the last
    gets a share that is their correlation from batch to batch. The weights are in the sizes.
    """
    names = "X", "Y", "side", "size", "positions"
    columns = {name: np.concatenate([getattr(each, name) for each in batches]) for name in names}
    X, last = columns["X"], len(batches[-1])
    weights = np.ones(len(X))
    if len(batches) > 1:
        centres = np.array([each.X.mean(0) for each in batches])
        within = np.mean([each.X.var(0).sum() for each in batches])
        variogram = within + (np.diff(centres, axis=0) ** 2).sum(1).mean() / 2
        correlation = max(1 - variogram / (within + centres.var(0).sum() + 1e-300), 0.0)
        weights *= 1 - correlation + 1e-9
        weights[-last:] += correlation * len(X) / last
    columns["size"] = columns["size"] / np.sqrt(weights)[:, None]
    return replace(batches[-1].unfitted(), **columns)  # type: ignore[arg-type]


def batch_means(values: Array, batches: Sequence[Batch]) -> Array:
    """Replace each of the ``n x m`` values of some batches' rows by its own batch's mean."""
    counts = np.array([len(each) for each in batches])
    sums = np.add.reduceat(values, counts.cumsum() - counts)
    return np.repeat(sums / counts[:, None], counts, axis=0)


def usual_gaps(batches: Sequence[Batch]) -> tuple[float, float]:
    """Return the median time between batches, and the mean."""
    gaps = sorted(each.elapsed for each in batches if each.elapsed > 0) or [1.0]
    return gaps[(len(gaps) - 1) // 2], sum(gaps) / len(gaps)


def usual_span(batches: Sequence[Batch]) -> float:
    """Return the median rows that a batch spans. The first, which calibrated, is often longer."""
    spans = [each.positions[-1] % APART for each in batches[1:] or batches]
    return max(float(np.median(spans)), 1.0)


def latest(batches: Sequence[Batch], rows: int) -> Sequence[Batch]:
    """Return the fewest of the last batches that have so many rows, or else all."""
    counts = np.cumsum([len(each) for each in batches[::-1]])
    return batches[-1 - int(counts.searchsorted(rows)) :]
