"""Looking back for a small step, which the refined estimate took up too gently to be noticed."""

import numpy as np

from botwin.calibration.inference.estimate import RANGE_PRECISION, Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array

_SHORTEST, _LONGEST = 6, 40  # batches on either side of a split, and since it
_SHARED = 1.7  # how much more batches may scatter than independent readings would


def best_split(
    fit: Estimate, observed: ObservationModel, steps: Array
) -> tuple[float, int, Array] | None:
    """Test each recent split of a window, with the parameters free on both sides.

    It is the score test in the model linearised at ``fit``. Its log likelihood ratio pays for the
    search over splits and for each parameter, which puts it on the scale of the detector's.

    Returns:
        The evidence, the step that begins the later part, and the earlier part's parameters less
        the fit's. None if the window is too short, its batches stray too much for the test, or a
        steady drift explains more than any step.
    """
    starts = np.flatnonzero(np.diff(steps, prepend=steps[0] - 1))
    splits = starts[max(_SHORTEST, len(starts) - _LONGEST) : len(starts) - _SHORTEST + 1]
    if len(starts) < 2 * _SHORTEST:
        return None
    z, J = fit.residuals / fit.scale, fit.jacobian / fit.scale[..., None] * observed.seen[..., None]
    pull, p = observed.weights(z) * z, len(fit.theta)
    scores = np.einsum("nm,nmp->np", pull, J).cumsum(0)
    shapes = np.einsum("nmp,nmr->npr", J, J).cumsum(0)
    ridge = RANGE_PRECISION * np.eye(p)
    before = shapes[splits - 1] + ridge
    after = shapes[-1] - shapes[splits - 1] + ridge
    early = np.linalg.solve(before, scores[splits - 1, :, None])
    gap = np.linalg.solve(after, (scores[-1] - scores[splits - 1])[..., None]) - early
    squares = (gap * np.linalg.solve(np.linalg.inv(before) + np.linalg.inv(after), gap)).sum((1, 2))
    best = int(squares.argmax())
    # Where whole batches stray together, their own scatter about the two parts sets the scale.
    theirs = early[best] + gap[best] * (steps >= steps[splits[best]])[:, None, None]
    left = np.add.reduceat(np.einsum("nm,nmp->np", pull - (J @ theirs)[..., 0], J), starts)
    between = float(
        np.linalg.eigvals(np.linalg.solve(shapes[-1] + ridge, left.T @ left)).real.max()
    )
    within = max(float(np.mean(pull[observed.seen] ** 2)), 0.25)
    if between > _SHARED * within:
        return None
    variance = max(within * observed.inflation, between)
    if squares[best] < _trend(pull, J, steps - steps.mean()):
        return None
    evidence = float(squares[best]) / (2 * variance) - (1 + p)
    return evidence, int(steps[splits[best]]), early[best, :, 0]


def _trend(pull: Array, J: Array, times: Array) -> float:
    """Return the sum of squares that parameters which move linearly in time would explain."""
    both = np.concatenate([J, J * times[:, None, None]], axis=-1).reshape(pull.size, -1)
    score, shape = pull.ravel() @ both, both.T @ both + RANGE_PRECISION * np.eye(both.shape[1])
    return float(score @ np.linalg.solve(shape, score))
