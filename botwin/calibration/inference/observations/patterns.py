"""Whether a fit's residuals have a pattern, which noise alone would not give."""

import numpy as np
from scipy.spatial import KDTree

from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array

_SIGNIFICANT = 3.3  # standard errors: about one false verdict in 2,000
_LEAST_CORRELATION = 0.3  # between neighbours: with many readings, a weaker one is harmless here
_LEAST_MISFIT = 1e-4  # of the readings' spread: what is left of exact data is the emulator's own


class PatternTest:
    """Tests whether residuals at neighbouring inputs are alike, or far above a known noise."""

    def __init__(self, observed: ObservationModel) -> None:
        self._observed, self._pairs = observed, []
        for seen in observed.seen.T:
            rows, X = np.flatnonzero(seen), _distinct(observed)[seen]
            if (count := min(len(rows), 3)) < 2:
                self._pairs.append(np.empty((2, 0), dtype=int))
                continue
            near = KDTree(X).query(X, k=list(range(1, count + 1)))[1]
            pairs = np.column_stack([near[:, :1].repeat(count - 1), near[:, 1:].ravel()])
            codes = np.unique(np.sort(pairs, axis=1) @ [len(rows), 1])
            self._pairs.append(rows[np.array(divmod(codes, len(rows)))])

    def alike(self, z: Array) -> Array:
        """Return the mask of the outputs whose ``n x m`` whitened residuals are alike in pairs."""
        verdicts = []
        for e, (a, b) in zip(z.T, self._pairs, strict=True):
            bar = max(_SIGNIFICANT / np.sqrt(len(a) + 6), _LEAST_CORRELATION)
            verdicts.append(e[a] @ e[b] > bar * (e[a] @ e[a] + e[b] @ e[b]) / 2)
        return np.array(verdicts)

    def patterned(self, residuals: Array, ordinary: Array) -> Array:
        """Return the mask of the outputs whose ``n x m`` residuals have a pattern.

        The ``m`` sizes of an `ordinary` run's outputs give a scale to readings that are all zero.
        """
        observed = self._observed
        z, counts = observed.whiten(residuals / observed.shape), observed.seen.sum(0).clip(1)
        alike, size = self.alike(z), (z**2).sum(0) / counts
        beyond = size > np.maximum(2.0, (1 + _SIGNIFICANT / np.sqrt(2 * counts)) ** 2)
        if_stated = beyond | (alike & (size > 0.25))
        Y = np.where(observed.seen.any(0), observed.Y, 0.0)
        scale = np.maximum(np.nanstd(Y, 0), 1e-3 * np.nanmax(abs(Y), 0))
        least = _LEAST_MISFIT * np.where(scale > 0, scale, ordinary)
        if_learned = alike & (np.sqrt((residuals**2).sum(0) / counts) > least)
        return np.where(observed.stated, if_stated, if_learned)


def _distinct(observed: ObservationModel) -> Array:
    """Add a trace of the time, which parts replicates and gives input-free data a column."""
    X, times = observed.X, observed.times
    ranks = np.arange(len(X)) if times is None else times.argsort(kind="stable").argsort()
    return np.column_stack([X, 1e-6 * ranks / len(X)])
