"""The plain Kalman filter and smoother of the model, along the batches' linearisations.

They take the noise to be Gaussian, and the events as the mixture has already judged them. That is
enough to learn the variances and to look back, and far cheaper than the mixture.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.filtering.observation import Observation, gross_errors
from botwin.problem.ranges import Array


@dataclass(frozen=True)
class Filtered:
    """The outcome of one update, under each of ``g`` sets of variances.

    Attributes:
        mean: The ``g x d`` states.
        covariance: Their ``g x d x d`` covariances.
        evidence: The ``g`` log likelihoods of the batch, up to a constant.
        score: The ``g x d`` gradients of those in the predicted state.
        information: Their ``g x d x d`` curvatures.
        sensitivity: The ``g x d x d`` derivatives of the states in the predicted ones.
    """

    mean: Array
    covariance: Array
    evidence: Array
    score: Array
    information: Array
    sensitivity: Array


def gaussian(model: StateSpace, batch: Batch) -> Batch:
    """Return a batch as Gaussian noise can take it: with no limit, gross error or bias."""
    Y = np.where(batch.measured & ~gross_errors(model, batch), batch.Y, np.nan)
    return replace(batch, Y=Y if batch.hindsight is None else Y - batch.hindsight.bias)


def kalman_update(model: StateSpace, mean: Array, covariance: Array, batch: Batch) -> Filtered:
    """Condition ``g`` Gaussians on a `gaussian` batch, in information form."""
    layout, identity = model.layout, np.eye(model.layout.size)
    observation = Observation(model, batch, np.zeros(batch.Y.shape, dtype=bool))
    found = observation.linearised(mean, batch.linear.predict(model.space, mean[:, layout.value]))
    noise = model.variances.noise * np.exp(0 if batch.hindsight is None else batch.hindsight.level)
    own = noise[:, observation.outputs] ** 2 + found.doubt
    variances = own / observation.powers

    weighted = (found.design / variances[..., None]).mT
    precision = weighted @ found.design
    gradient = weighted @ found.residuals[..., None]
    stiffness = identity + covariance @ precision
    kept = np.linalg.inv(stiffness)
    covariance = kept @ covariance
    step = covariance @ gradient

    score = (kept.mT @ gradient)[..., 0]
    left = found.residuals - (found.design @ step)[..., 0]
    squares = (left**2 / variances).sum(1) + (score * step[..., 0]).sum(1)
    volume = np.log(own) @ observation.powers + np.linalg.slogdet(stiffness)[1]
    evidence = -(squares + volume) / 2 - observation.log_determinant

    found = replace(found, carried=found.carried + (found.carried_design @ step)[..., 0])
    covariance = (covariance + covariance.mT) / 2
    mean, covariance, mapping = observation.carry(mean + step[..., 0], covariance, found, noise)
    return Filtered(mean, covariance, evidence, score, precision @ kept, mapping @ kept)


def kalman_filter(
    model: StateSpace, batches: Sequence[Batch], shocks: Sequence[Array]
) -> Iterator[Filtered]:
    """Filter some `gaussian` batches from the prior.

    Args:
        model: The model.
        batches: The batches.
        shocks: For each, the ``2p`` variances that events add to the values and the slopes.
    """
    layout, space = model.layout, model.space
    mean, covariance = model.prior(batches[0], batches[0].linear.at)
    mean = np.tile(mean, (len(covariance), 1))
    slopes = model.moving * settings.FIRST_SLOPE / model.tick
    covariance[:, layout.slope, layout.slope] = slopes**2 * model.diffuse
    for batch, shock in zip(batches, shocks, strict=True):
        covariance = covariance.copy()
        covariance[:, layout.motion, layout.motion] += shock
        if batch.memory is not None:
            transient = settings.TRANSIENT**2 * batch.memory.jacobian**2 @ shock[: space.dim]
            covariance[:, layout.output, layout.output] += transient
        found = kalman_update(model, *model.advance(mean, covariance, batch.elapsed), batch)
        mean, covariance = found.mean, found.covariance
        yield found


def smoothed(model: StateSpace, batches: Sequence[Batch]) -> tuple[Array, Array]:
    """Return the ``T x d`` states and their ``T x d x d`` covariances, given all the batches.

    Each event enters as a Gaussian shock of its expected size. The backward pass is Bryson and
    Frazier's, which inverts no covariance, since many are singular.
    """
    none = np.zeros(2 * model.space.dim)
    shocks = [none if each.hindsight is None else each.hindsight.shocks for each in batches]
    forward = [*kalman_filter(model, [gaussian(model, each) for each in batches], shocks)]
    score, information = np.zeros(model.layout.size), np.zeros((model.layout.size,) * 2)
    means, covariances = [], []
    for batch, found in zip(batches[::-1], forward[::-1], strict=True):
        covariance, sensitivity = found.covariance[0], found.sensitivity[0]
        means.append(found.mean[0] + covariance @ score)
        covariances.append(covariance - covariance @ information @ covariance)
        F = model.transition(batch.elapsed)[0][0]
        score = F.T @ (found.score[0] + sensitivity.T @ score)
        information = F.T @ (found.information[0] + sensitivity.T @ information @ sensitivity) @ F
    return np.array(means[::-1]), np.array(covariances[::-1])
