"""What to do about a dynamic simulator's errors that run on for many rows.

Whitening them would leave only the differences between neighbours. Those test a simulator's fastest
response, which is what it is likeliest to get wrong, and the estimate would then fit neither the
readings nor the next batch. So they are fitted as if they were independent, and the likelihood is
raised to the power of one over their integrated autocorrelation time. That is the magnitude
adjustment of a composite likelihood. Their correlation still carries errors into the forecasts.

Reference: Ribatet, Cooley and Davison, "Bayesian inference from composite likelihoods" (2012).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.filtering.window import usual_span
from botwin.problem.ranges import Array

_ALIKE = 0.6  # the correlation of neighbours, beyond which the errors run on
_FEWEST = 20  # readings that can show that
_WORTH = 8  # independent readings that a window counts for, at least
_CLIPPED = 3.0  # median sizes, beyond which an error counts for no more
_LENGTHS = np.geomspace(1, 1000, 60)


def tempered(model: StateSpace, batches: Sequence[Batch]) -> StateSpace:
    """Return a model with the inflation and the correlation that some batches' errors show."""
    if not (model.dynamic and model.robust):
        return model
    known, inflation = model.variances, np.ones(len(model.spread))
    correlated, length = known.correlated.copy(), known.length.copy()
    errors = np.vstack([_errors(each) for each in batches])
    steps = np.concatenate([np.diff(each.positions, prepend=0) for each in batches])
    positions = steps.clip(0, _LENGTHS[-1]).cumsum().round().astype(int)
    horizon = usual_span(batches)
    for j in range(len(inflation)):
        rows = np.isfinite(errors[:, j])
        if rows.sum() < _FEWEST:
            continue
        lags, correlations = _correlogram(positions[rows], errors[rows, j])
        if not len(lags) or correlations[0] < _ALIKE:
            continue
        spacing = np.median(np.diff(positions[rows]).clip(1))
        integrated = 2 * np.trapezoid([1, *correlations], [0, *lags]) / spacing
        inflation[j] = max(min(integrated, rows.sum() / _WORTH), 2)
        near = max(np.sum(lags <= horizon), 2)
        correlated[j], length[j] = _exponential(lags[:near], correlations[:near])
    variances = replace(known, correlated=correlated, length=length)
    return replace(model, inflation=inflation, variances=variances)


def _errors(batch: Batch) -> Array:
    """Return a batch's ``n x m`` errors. Those of a change say nothing of the usual ones."""
    if batch.fit is None:
        return batch.residuals / batch.size
    if batch.alarmed or batch.declared:
        return np.full(batch.Y.shape, np.nan)
    return batch.fit.errors / np.exp(batch.fit.level)


def _correlogram(positions: Array, errors: Array) -> tuple[Array, Array]:
    """Return the lags that are common, and the correlations at them for as long as those last."""
    limit = _CLIPPED * np.median(abs(errors))
    values, present = np.zeros((2, np.ptp(positions) + 1))
    values[positions - positions[0]] = errors.clip(-limit, limit)
    present[positions - positions[0]] = 1.0

    def sums(later: Array, earlier: Array) -> Array:
        """Return the sums of products at each lag from 1, by the Wiener-Khinchin theorem."""
        spectra = np.fft.rfft([later, earlier], 2 * len(values))
        return np.fft.irfft(spectra[0] * spectra[1].conj())[1 : len(values)]

    lags = np.flatnonzero(sums(present, present) > len(errors) / 2)
    sizes = (sums(values**2, present) * sums(present, values**2)).clip(1e-300)
    correlations = (sums(values, values) / np.sqrt(sizes))[lags]
    count = np.append(correlations > 0.05, False).argmin()
    return lags[:count] + 1, correlations[:count]


def _exponential(lags: Array, correlations: Array) -> tuple[float, float]:
    """Return the share and the length of the exponential that is nearest some correlations."""
    curves = correlations[0] * np.exp((lags[0] - lags) / _LENGTHS[:, None])
    length = _LENGTHS[((curves - correlations) ** 2).sum(1).argmin()]
    return float(min(correlations[0] * np.exp(lags[0] / length), 0.9999)), float(length)
