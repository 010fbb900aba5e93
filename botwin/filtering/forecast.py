"""From a belief to the readings to expect, and to the parameters that fit best."""

from collections.abc import Callable

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.interfaces import Prediction
from botwin.problem.ranges import Array


def imitation(model: StateSpace, batch: Batch) -> Array:
    """Return the ``p x mf`` moves of the parameters that best imitate each basis function.

    Added to the values, they give those of least squares over this linearised batch's inputs, which
    forecast best if the discrepancy is left out. That is the L₂ calibration of Tuo and Wu (2015).
    """
    jacobian = batch.linear.jacobian
    weighted = jacobian * (batch.seen / (batch.size * model.variances.noise) ** 2)[..., None]
    precision = np.tensordot(weighted, jacobian, ((0, 1), (0, 1)))
    overlap = (weighted.T @ model.basis(batch)).reshape(model.space.dim, -1)
    return np.linalg.solve(precision + np.diag(model.space.prior_peak[1]), overlap)


def forecast(
    model: StateSpace,
    weights: Array,
    state: Array,
    covariance: Array,
    batch: Batch,
    forward: Callable[[Array], Prediction],
    best_fit: Array | None = None,
) -> tuple[Array, Array]:
    """Return the ``n x m`` means and standard deviations of a batch's readings.

    Args:
        model: The model.
        weights: Those of ``h`` hypotheses.
        state: Their ``h x d`` means, predicted to the batch.
        covariance: Their ``h x d x d`` covariances.
        batch: Its rows.
        forward: Gives the forward model's prediction of them at ``h x p`` parameters.
        best_fit: A ``d x d`` map that adds the `imitation` to the values. With it, the discrepancy
            is left out of the means, and only adds to the deviations.
    """
    layout, known, outputs = model.layout, model.variances, np.arange(len(model.spread))
    mapping = np.eye(layout.size) if best_fit is None else best_fit
    state, covariance = state @ mapping.T, mapping @ covariance @ mapping.T
    state[:, layout.value] = model.space.confine(state[:, layout.value])
    prediction = forward(state[:, layout.value])
    mean, design = model.simulated(batch, state, prediction)

    shape = model.noise_shape(batch)
    fading = np.exp(-batch.positions[:, None] / known.length) * model.dynamic
    errors = model.error_design(batch)
    errors[:, outputs, layout.serial] = fading * batch.size
    level = state[:, layout.level] + state[:, layout.level_effect]
    noise = (known.noise * np.exp(level))[:, None] * shape
    variance = prediction.variance + noise**2 * (1 - known.correlated * fading**2)

    if best_fit is not None:
        shape_of = layout.discrepancy.ravel()
        imitated = design[..., layout.value] @ best_fit[layout.value[:, None], shape_of]
        variance += (
            np.einsum("hnmf,hf->hnm", errors[..., shape_of] - imitated, state[:, shape_of]) ** 2
        )
        errors[..., shape_of] = 0.0
    mean = mean + np.einsum("nmd,hd->hnm", errors, state)
    design = design + errors
    variance += ((design @ covariance[:, None]) * design).sum(-1).clip(0)

    overall = np.tensordot(weights, mean, 1)
    return overall, np.sqrt(np.tensordot(weights, variance + (mean - overall) ** 2, 1))
