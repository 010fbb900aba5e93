"""One step of the Gaussian-sum filter: branch, predict, update, and reduce.

Reference: Alspach and Sorenson, "Nonlinear Bayesian estimation using Gaussian sum approximations"
(1972).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from botwin.filtering import branching
from botwin.filtering.batch import Batch
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace
from botwin.filtering.resolution import Resolution
from botwin.filtering.update import updated
from botwin.interfaces import Prediction
from botwin.problem.ranges import Array


def filter_step(
    model: StateSpace,
    belief: Mixture | None,
    batch: Batch,
    forward: Callable[[Array], Prediction],
    resolution: Resolution,
) -> tuple[Mixture, Array]:
    """Return the belief after one more batch, and the simulator's ``n x m`` fitted outputs.

    Args:
        model: The model.
        belief: That after the batch before, or None before the first.
        batch: The batch.
        forward: Gives the forward model's prediction of it at ``h x p`` parameters.
        resolution: That of a usual batch.
    """
    layout = model.layout
    if belief is None:
        branches = branching.first_hypotheses(model, batch)
        expected = np.zeros(len(layout.motion))
    else:
        branches = branching.branched(model, belief, batch, resolution)
        expected = predicted(model, belief.collapsed(), batch).means[0, layout.motion]

    def predict(theta: Array, which: Array) -> Prediction:
        if batch.memory is None:
            return forward(theta)
        jumps = model.space.difference(theta, expected[layout.value])
        prediction = _delayed(batch, forward(theta), jumps, branches.delays[which])
        # A tangent's error is smooth, and is left to the transient's effect. As noise that grew
        # with the distance, it would favour the smallest jump.
        return replace(prediction, variance=np.zeros_like(prediction.variance))

    prior = predicted(model, branches.hypotheses, batch)
    if batch.memory is not None:
        shocks = _shocks(model, prior, branches.shocked, expected)
        covariances = prior.covariances.copy()
        covariances[:, layout.effect, layout.effect] += model.transient(shocks)
        prior = replace(prior, covariances=covariances)
    posterior, kept, simulated = updated(model, prior, batch, predict)

    # Where each hypothesis went, and how large its new event was, are kept for the smoother.
    shocks = _shocks(model, posterior, branches.shocked[kept], expected)
    paths = posterior.paths.copy()
    paths[:, 0] = posterior.means[:, layout.value]
    posterior = _on_one_turn(model, replace(posterior, shocks=shocks, paths=paths))
    distinguishing = np.concatenate([layout.level, layout.bias, layout.slope, layout.value])
    return posterior.reduced(distinguishing), simulated


def predicted(model: StateSpace, belief: Mixture, batch: Batch) -> Mixture:
    """Return a belief at the next batch, if no event comes between."""
    moves = np.arange(len(belief)) > 0
    means, covariances = model.advance(belief.means, belief.covariances, batch, moves)
    return replace(belief, means=means, covariances=covariances)


def _shocks(model: StateSpace, belief: Mixture, shocked: Array, expected: Array) -> Array:
    """Return a belief's ``shocks``, with those of its newest events.

    Args:
        model: The model.
        belief: ``h`` hypotheses.
        shocked: The ``h x 2p`` mask of the values and the slopes that those events have changed.
        expected: The ``2p`` values and slopes that were expected without them.
    """
    motion, shocks = model.layout.motion, belief.shocks.copy()
    squares = (belief.means[:, motion] - expected) ** 2
    shocks[:, 0] = shocked * (squares + belief.variances[:, motion])
    return shocks


def _delayed(batch: Batch, prediction: Prediction, jumps: Array, delays: Array) -> Prediction:
    """Take out of ``h`` predictions what their ``h x p`` jumps would have done before they came."""
    assert batch.memory is not None
    memory, rows = batch.memory, np.arange(len(batch))
    effects = batch.linear.jacobian - memory.retention[..., None] * memory.jacobian
    before = (delays * len(batch)).astype(int)[:, None]  # how many rows come before each jump
    last = np.minimum(rows, before - 1)
    # From the jump on, that fades by the modes, each as far as it had built up.
    shares = memory.shares * (1 - memory.decays[last]) + 1e-300
    decays = np.concatenate([np.ones_like(memory.decays[:1]), memory.decays])[rows - last]
    fading = (shares * decays).sum(-1) / shares.sum(-1)
    early = effects[last] * (fading * (before > 0)[..., None])[..., None]
    mean = prediction.mean - np.einsum("hnmp,hp->hnm", early, jumps)
    return Prediction(mean, prediction.jacobian - early, prediction.variance)


def _on_one_turn(model: StateSpace, belief: Mixture) -> Mixture:
    """Put each periodic value within half a turn of the likeliest, so that they can be averaged."""
    means, value = belief.means.copy(), model.layout.value
    likeliest = means[belief.log_weights.argmax(), value]
    means[:, value] = likeliest + model.space.difference(means[:, value], likeliest)
    turns = (means - belief.means)[:, None, value]
    return replace(belief, means=means, paths=belief.paths + turns)
