"""Sobol indices of an emulator, with the error that the emulator leaves in them.

They are estimated from two quasi-random samples and their crosses, by Saltelli's formula for the
first order and Jansen's for the total (Saltelli and others, 2010). The outputs of a curve are
pooled, each by its variance, as in Lamboni, Monod and Makowski (2011). The error is the scatter of
the indices of functions that are drawn from the emulator (Marrel and others, 2009).
"""

import numpy as np
import torch
from torch import Tensor

from botwin.models.gp.factorisation import Factorisation
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import sobol

_POINTS, _POINTS_FOR_ERRORS = 4096, 256  # in each sample
_FUNCTIONS = 32  # that are drawn
_INDUCING = 256  # points, at which they are drawn exactly
_CELLS = 2_000_000  # in the largest intermediate array


@torch.no_grad()
def indices(
    gp: Factorisation, space: Space, outputs: int, inflation: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the first-order and the total indices, ``2 x d x m``, and their standard errors.

    Args:
        gp: The emulator, with ``c`` outputs for each of the ``m``.
        space: Its ``d`` columns, which are drawn independently from their priors.
        outputs: ``m``.
        inflation: The ``m`` factors on its error that its cross-validation calls for.
        rng: Draws the functions.
    """
    both = sobol(_POINTS, 2 * space.dim)
    first, second = (space.from_prior(each) for each in np.split(both, 2, axis=1))
    crosses = np.where(np.eye(space.dim, dtype=bool)[:, None], second, first)
    points = gp.train.new_tensor(np.concatenate([first[None], second[None], crosses]))

    size = max(1, _CELLS // (len(gp.scale) * max(len(gp.train), _INDUCING) * space.dim))
    parts = [gp.mean(gp.transform(each)) for each in points.flatten(0, 1).split(size)]
    means = torch.cat(parts, 1).view(outputs, -1, *points.shape[:2]).cpu().numpy()
    found = _estimated(means)
    by_half = [_estimated(each) for each in np.split(means, 2, axis=-1)]

    few = means[..., :_POINTS_FOR_ERRORS]
    errors = _errors(gp, points[:, :_POINTS_FOR_ERRORS].flatten(0, 1), size, rng)
    drawn = few + inflation[:, None, None, None] * errors.reshape(-1, *few.shape)
    scatter = np.mean([(_estimated(each) - _estimated(few)) ** 2 for each in drawn], axis=0)
    return found.clip(0, 1), np.sqrt(scatter + ((by_half[0] - by_half[1]) / 2) ** 2)


def _estimated(values: Array) -> Array:
    """Return the ``2 x d x m`` indices of ``m x c x (2 + d) x n`` values. A constant has zeros."""
    size = abs(values).max((1, 2, 3))
    values = values - values[:, :, :2].mean((2, 3), keepdims=True)
    first, second, crosses = values[:, :, :1], values[:, :, 1:2], values[:, :, 2:]
    variance = (values[:, :, :2] ** 2).mean((2, 3)).sum(1)
    alone = (second * (crosses - first)).mean(3).sum(1)
    in_all = ((crosses - first) ** 2).mean(3).sum(1) / 2
    return np.array([alone.T, in_all.T]) / np.where(variance > (1e-9 * size) ** 2, variance, np.inf)


def _errors(gp: Factorisation, points: Tensor, size: int, rng: np.random.Generator) -> Array:
    """Return draws of the emulator's error at ``k x d`` points: ``draws x mc x k``.

    They are drawn at a few inducing points and interpolated, and then scaled up to its variance.
    """
    inducing = points[:_INDUCING]
    values, vectors = torch.linalg.eigh(gp.covariance(inducing, inducing))
    kept = values > 1e-8 * values[:, -1:]
    whitening = vectors * (kept * values.clamp_min(1e-300).rsqrt()).unsqueeze(1)
    normal = points.new_tensor(rng.standard_normal((len(values), len(inducing), _FUNCTIONS)))
    parts = []
    for part in points.split(size):
        features = gp.covariance(part, inducing) @ whitening
        scale = gp.predict(part)[1].T.sqrt() / features.norm(dim=-1).clamp_min(1e-300)
        parts.append(scale.unsqueeze(-1) * (features @ normal))
    return torch.cat(parts, 1).permute(2, 0, 1).cpu().numpy()
