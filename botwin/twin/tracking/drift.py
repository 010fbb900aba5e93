"""Following slow drift: forgetting old batches as fast as would have forecast best."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from botwin.calibration.inference.estimate import RANGE_PRECISION, Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array
from botwin.surrogate.slices import Slices

_MEMORIES = (np.inf, 32.0, 12.0, 5.0, 2.0, 0.7)  # in batches
_SURE = 2.0  # standard errors by which a short memory has to beat the longest
_PROBATION = 8  # batches for which it has to have done so before the detector takes it up


@dataclass(frozen=True)
class Drift:
    """Corrections to the estimate from a whole window. Both are zero unless there is drift.

    Attributes:
        latest: The ``p`` corrections to forecast with.
        established: Those of drift that has gone on for a while. A detector that measures from here
            lets drift pass and still sees a step, which ``latest`` would soon absorb.
        covariance: That of the corrected estimate, if there is drift.
    """

    latest: Array
    established: Array
    covariance: Array | None = None


def follow(fit: Estimate, observed: ObservationModel, steps: Array) -> Drift:
    """Replay a window's batches with each memory, in the model linearised at ``fit``."""
    p = len(fit.theta)
    starts = np.flatnonzero(np.diff(steps, prepend=steps[0] - 1))
    if len(starts) < 10:
        return Drift(np.zeros(p), np.zeros(p))
    z, J = fit.residuals / fit.scale, fit.jacobian / fit.scale[..., None]
    scores = np.add.reduceat(np.einsum("nm,nmp->np", observed.weights(z) * z, J), starts)
    information = np.add.reduceat(np.einsum("nm,nmp,nmr->npr", observed.weights(z), J, J), starts)

    paths = np.empty((len(_MEMORIES), len(starts), p))
    precisions = []
    for path, memory in zip(paths, _MEMORIES, strict=True):
        decay = [1, -np.exp(-1 / memory)]
        H = lfilter([1], decay, information, axis=0) + RANGE_PRECISION * np.eye(p)
        precisions.append(H[-1] * observed.efficiency / observed.inflation)
        path[:] = np.linalg.solve(H, lfilter([1], decay, scores, axis=0)[..., None])[..., 0]
    used = paths[:, :-1]  # each batch is forecast from those before it
    losses = 0.5 * np.einsum("ktp,tpr,ktr->kt", used, information[1:], used)
    gains = (losses[0] - losses) + ((used - used[0]) * scores[1:]).sum(-1)
    winners = _winners(gains)
    latest, established = (paths[k, -1] if k else np.zeros(p) for k in winners)
    return Drift(latest, established, np.linalg.inv(precisions[winners[0]]) if winners[0] else None)


def outgrown(slices: Slices, fit: Estimate, theta: Array, gap: Array) -> bool:
    """Say whether ``theta``, ``gap`` from the fit, has left the range of the linear model."""
    means = slices.mean(np.array([fit.theta, theta]))
    return bool(np.mean(((means[1] - means[0] - fit.jacobian @ gap) / fit.scale) ** 2) > 0.1**2)


def _winners(gains: Array) -> tuple[int, int]:
    def best(g: Array) -> int:
        total, error = g.sum(1), np.sqrt(((g - g.mean(1, keepdims=True)) ** 2).sum(1))
        sure = (total > _SURE * error) & (total > 1.0)
        return int(np.where(sure, total, 0.0).argmax())

    latest = best(gains)
    return latest, latest if best(gains[:, :-_PROBATION]) else 0
