"""Fitting an emulator's hyperparameters by the marginal likelihood, with its gradient written out.

With ``K = s² (R + g I)`` the constant mean and ``s²`` have closed-form maximisers, which leaves the
lengthscales. Writing the gradient out is about ten times faster than GPyTorch's autograd at the
tens to hundreds of runs that a calibration has.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from botwin.models.cholesky import safe_cholesky
from botwin.models.gp.kernels import correlation, elasticity, lengthscale_prior
from botwin.problem.ranges import Array

LOG_BOUNDS = (math.log(5e-3), math.log(1e3))
_NUGGET_PRIOR = (math.log(0.01), 4.0)  # the mean and spread of its log, when it is learned
_LEAST_VARIANCE = 1e-14  # of a standardised output: what one that never varies is given


@dataclass(frozen=True)
class Hyperparameters:
    """The fit to one standardised output.

    Attributes:
        log_lengthscale: ``d`` values.
        mean: The constant mean.
        variance: The output scale ``s²``.
        nugget: The nugget ``g`` that the factorisation needed, relative to ``s²``.
        log_evidence: The log marginal likelihood plus the log prior, up to a constant.
        warp: For a `WarpedKernel`, its ``(d + 1) x d`` warp.
    """

    log_lengthscale: Array
    mean: float
    variance: float
    nugget: float
    log_evidence: float
    warp: Array | None = None


def evaluate(
    family: str, gaps: Tensor, y: Tensor, logs: Array, nugget: float
) -> tuple[Hyperparameters, Array]:
    """Return the best fit at given lengthscales, and the gradient of its log evidence.

    Args:
        family: The kernel's family.
        gaps: ``d x n x n`` distances between the runs in each column.
        y: ``n`` standardised outputs.
        logs: ``d`` log lengthscales, and then the log nugget if that is being learned.
        nugget: The least nugget.
    """
    d = len(gaps)
    r = gaps * y.new_tensor(np.exp(-logs[:d])).view(d, 1, 1)
    nugget = max([nugget, *np.exp(logs[d:]).tolist()])
    fit, W = profiled(correlation(family, r, dim=0), y, nugget)
    gradient = 0.5 * (elasticity(family, r).flatten(1) @ W.flatten()).cpu().numpy()
    if len(logs) > d:
        gradient = np.append(gradient, 0.5 * fit.nugget * float(W.trace()))

    centre, spread = _columns(lengthscale_prior(d), _NUGGET_PRIOR, d, len(logs))
    z = (logs - centre) / spread
    value = fit.log_evidence - 0.5 * float(z @ z)
    return replace(fit, log_lengthscale=logs[:d], log_evidence=value), gradient - z / spread


def profiled(R: Tensor, y: Tensor, nugget: float) -> tuple[Hyperparameters, Tensor]:
    """Return the best mean and scale under ``n x n`` correlations, with no prior counted.

    The matrix that comes with them is twice the log evidence's derivative by ``log R``.
    """
    n, (L, needed) = len(y), safe_cholesky(R, nugget)
    white = torch.linalg.solve_triangular(L, torch.stack([y, torch.ones_like(y)], 1), upper=False)
    white_y, white_one = white.unbind(1)
    mean = float(white_y @ white_one / (white_one @ white_one))
    residual = white_y - mean * white_one
    variance = max(float(residual @ residual) / n, _LEAST_VARIANCE)
    alpha = torch.linalg.solve_triangular(L.mT, residual.unsqueeze(1), upper=True)
    W = (alpha @ alpha.mT / variance - torch.cholesky_inverse(L)) * R
    value = -0.5 * n * math.log(variance) - float(L.diagonal().log().sum())
    return Hyperparameters(np.empty(0), mean, variance, float(needed), value), W


def maximise(
    family: str, gaps: Tensor, y: Tensor, starts: Sequence[Array], nugget: float
) -> Hyperparameters:
    """Climb the evidence from the best of ``starts``. The arguments are those of `evaluate`."""
    if not y.any():  # a constant says nothing about lengthscales
        return evaluate(family, gaps, y, starts[0][: len(gaps)], nugget)[0]
    size = len(starts[0])
    bounds = _columns(LOG_BOUNDS, (math.log(nugget), math.log(100)), len(gaps), size).T
    at = partial(evaluate, family, gaps, y, nugget=nugget)
    return climb(at, starts, bounds, len(y), 40 + 10 * size)


def climb(
    at: Callable[[Array], tuple[Hyperparameters, Array]],
    starts: Sequence[Array],
    bounds: Array,
    runs: int,
    steps: int,
) -> Hyperparameters:
    """Return the best fit that some steps uphill meet, given a function like `evaluate`."""
    seen: list[Hyperparameters] = []

    def loss(point: Array) -> tuple[float, Array]:
        fit, gradient = at(point.copy())
        seen.append(fit)
        # L-BFGS-B first steps by the whole gradient, which grows with the number of runs.
        return -fit.log_evidence / runs, -gradient / runs

    start = starts[0] if len(starts) == 1 else min(starts, key=lambda each: loss(each)[0])
    options = {"maxfun": steps, "maxls": 8, "ftol": 1e-6, "gtol": 0.02 / runs}
    minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return max(seen, key=lambda fit: fit.log_evidence)


def cold_starts(dim: int, noisy: bool = False) -> list[Array]:
    """Return points to start from: the prior's median, then shorter and longer lengthscales."""
    starts = [np.full(dim, lengthscale_prior(dim)[0] + shift) for shift in (0.0, -0.7, -1.4, 1.0)]
    return [np.append(s, math.log(g)) for s in starts for g in (1e-3, 0.1)] if noisy else starts


def _columns(
    for_lengthscale: tuple[float, float], for_nugget: tuple[float, float], dim: int, count: int
) -> Array:
    return np.array([for_lengthscale] * dim + [for_nugget] * (count - dim)).T
