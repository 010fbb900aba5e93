"""From a belief to the readings to expect."""

from collections.abc import Callable

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace
from botwin.interfaces import Prediction
from botwin.problem.ranges import Array


def forecast(
    model: StateSpace,
    prior: Mixture,
    batch: Batch,
    forward: Callable[[Array], Prediction],
    virtual: Array | bool = False,
) -> tuple[Array, Array]:
    """Return the ``n x m`` means and standard deviations of a batch's readings.

    Args:
        model: The model.
        prior: The belief, predicted to the batch.
        batch: Its rows. If it has a projection, the discrepancy only adds to the deviations.
        forward: Gives the forward model's prediction of them at ``h x p`` parameters.
        virtual: The mask of the outputs that have never been read. Nothing is known of their
            errors, so they have none, apart from any stated noise.
    """
    layout, known, outputs = model.layout, model.variances, np.arange(len(model.spread))
    state = prior.means.copy()
    state[:, layout.value] = model.space.confine(state[:, layout.value])
    prediction = forward(state[:, layout.value])
    mean, design = model.simulated(batch, state, prediction)
    if layout.slope_effect.size:  # as on average, so that the order of the rows does not count
        design[..., layout.slope_effect] = prediction.jacobian

    fading = np.exp(-batch.positions[:, None] / known.length) * model.dynamic
    errors = model.orthogonal(batch, model.error_design(batch), prediction.jacobian)
    errors[..., outputs, layout.serial] = fading * batch.size
    level = state[:, layout.level] + state[:, layout.level_effect]
    noise = (known.noise * np.exp(level))[:, None] * model.noise_shape(batch)
    noise = np.where(virtual, batch.size * model.stated, noise)
    errors[..., np.flatnonzero(virtual), :] = 0.0
    variance = prediction.variance + noise**2 * (
        1 - known.correlated * fading**2 * np.logical_not(virtual)
    )

    terms = errors * state[:, None, None]
    if batch.projection is not None:
        discrepancy = layout.discrepancy.ravel()
        variance += terms[..., discrepancy].sum(-1) ** 2
        terms[..., discrepancy] = 0.0
    mean = mean + terms.sum(-1)
    design = design + errors
    variance += ((design @ prior.covariances[:, None]) * design).sum(-1).clip(0)

    overall = np.tensordot(prior.weights, mean, 1)
    return overall, np.sqrt(np.tensordot(prior.weights, variance + (mean - overall) ** 2, 1))
