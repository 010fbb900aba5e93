"""The small regressions from which summaries and regimes are made."""

import numpy as np

from botwin.problem.ranges import Array

_SWEEPS = 12  # of the fixed-point iteration for the penalties
_SHARING = 0.3  # how many coefficients' worth of belief there is that all are of one size
_PENALTIES = 1e-10, 1e6
_INTERACTING = 4  # the most columns whose products are all in a quadratic


def quadratic(Z: Array) -> Array:
    """Return a basis of the quadratics in ``n x d`` standardised points, the constant first."""
    d = Z.shape[1]
    i, j = np.triu_indices(d) if d <= _INTERACTING else np.diag_indices(d)
    return np.column_stack([np.ones(len(Z)), Z, (Z[:, i] * Z[:, j] - (i == j)) / 3])


def residuals(basis: Array, values: Array) -> Array:
    """Return what least squares on an ``n x b`` basis leaves of ``n x f`` values."""
    return np.asarray(values - basis @ np.linalg.lstsq(basis, values)[0])


def cross_fitted(features: Array, targets: Array, folds: Array) -> tuple[Array, Array]:
    """Regress ``n x p`` targets on ``n x f`` standardised features, leaving out a fold at a time.

    Returns:
        The ``n x p`` fits, each from the other folds, and the folds' mean ``f x p`` coefficients.
    """
    fits, coefficients = np.empty_like(targets), []
    for fold in np.unique(folds):
        held = folds == fold
        coefficients.append(_relevance_regression(features[~held], targets[~held]))
        fits[held] = features[held] @ coefficients[-1]
    return fits, np.mean(coefficients, axis=0)


def _relevance_regression(features: Array, targets: Array) -> Array:
    """Return the ``f x p`` coefficients of ridge regression, with a penalty for each.

    The penalties maximise the evidence, by MacKay's (1992) updates, under a prior that draws them
    together. So a few telling features stand out among many, and many weak ones are all kept.
    """
    features, targets = features - features.mean(0), targets - targets.mean(0)
    (n, f), p = features.shape, targets.shape[1]
    gram, cross = features.T @ features, targets.T @ features
    penalties = np.ones((p, f))
    for _ in range(_SWEEPS):
        inverse = np.linalg.inv(gram + penalties[:, None] * np.eye(f))
        coefficients = (inverse @ cross[..., None])[..., 0]
        determined = (1 - penalties * inverse.diagonal(axis1=1, axis2=2)).clip(1e-12, 1)
        squares = ((targets - features @ coefficients.T) ** 2).sum(0)
        noise = squares / np.maximum(n - determined.sum(1), 1)
        usual = (coefficients**2).sum(1, keepdims=True) / determined.sum(1, keepdims=True)
        precisions = (determined + _SHARING) / (coefficients**2 + _SHARING * usual + 1e-300)
        penalties = (noise[:, None] * precisions).clip(*_PENALTIES)
    return np.asarray(coefficients.T)
