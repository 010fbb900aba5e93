"""The best decision on an emulator, from a start: BoTorch's optimiser, under the constraint."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import torch
from botorch.acquisition import PosteriorMean
from botorch.exceptions import BotorchError, BotorchWarning
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from scipy.optimize import brentq
from torch import Tensor

from botwin.analysis.outcomes import Differenced, slopes
from botwin.problem.ranges import Array

_OPTIONS = {"method": "SLSQP", "ftol": 1e-4, "batch_limit": 1}
_VISITS = 12  # for each decision: each takes many calls of the user's functions
_STRIDES = 1.2 * 3.0 ** np.arange(4)  # times the step that a straight line would take to the edge
_PRECISION = 1e-3  # of the way between two decisions, to which the edge is found

# From ``k`` decisions in the unit cube, to the objective and the constraint's slack. Each changes
# by about 1 over the ranges, and a decision is feasible if its slack is at least 0.
Risks: TypeAlias = Callable[[Array], Array]


class _VisitsSpentError(Exception):
    """Stops the optimiser, which counts only its iterations."""


def climbed(risks: Risks, start: Array, *, constrained: bool) -> Array:
    """Return the best decisions near a start. If it is ``constrained``, both are feasible."""
    visited: list[Array] = []

    def objective(X: Tensor) -> Tensor:
        if len(visited) >= _VISITS * len(start):
            raise _VisitsSpentError
        visited.append(X.detach().numpy().ravel().clip(0, 1))
        return Differenced.apply(X.flatten(), risks)[0].view(*X.shape[:-1], 1)

    def slack(point: Tensor) -> Tensor:
        return Differenced.apply(point, risks)[1]

    with (
        warnings.catch_warnings(action="ignore", category=BotorchWarning),
        suppress(_VisitsSpentError, BotorchError),
        torch.enable_grad(),
        torch.device("cpu"),
    ):
        optimize_acqf(
            PosteriorMean(GenericDeterministicModel(objective)),
            bounds=torch.from_numpy(np.outer([0.0, 1.0], np.ones(len(start)))),
            q=1,
            num_restarts=1,
            batch_initial_conditions=torch.from_numpy(start.copy()).view(1, 1, -1),
            nonlinear_inequality_constraints=[(slack, True)] if constrained else None,
            options=dict(_OPTIONS),
            retry_on_optimization_warning=False,
        )
    if constrained and visited:  # it closes in on the edge from either side
        last = to_edge(risks, visited[-1])
        visited = [each for each in (*visited, last) if risks(each)[1] >= 0]
    return max([start, *visited], key=lambda each: risks(each)[0])


def to_edge(risks: Risks, point: Array) -> Array:
    """Return the feasible decisions on the constraint's edge, straight from a point.

    If none is found, return the point.
    """
    slack, slope = risks(point)[1], slopes(risks, point)[:, 1]
    held = (abs(point - 0.5) > 0.5 - 1e-9) & (slack * slope * (point - 0.5) < 0)  # by a bound
    slope = np.where(held, 0.0, slope)
    if not slope.any():
        return point
    for stride in _STRIDES:
        other = (point - stride * slack * slope / (slope @ slope)).clip(0, 1)
        if (risks(other)[1] >= 0) != (slack >= 0):
            return between(risks, *((point, other) if slack >= 0 else (other, point)))
    return point


def between(risks: Risks, inside: Array, beyond: Array) -> Array:
    """Return the last feasible decisions on the way from some that are to some that are not."""
    feasible = [0.0]

    def slack(share: float) -> float:
        value = float(risks((1 - share) * inside + share * beyond)[1])
        if value >= 0:
            feasible.append(share)
        return value

    brentq(slack, 0.0, 1.0, xtol=_PRECISION, disp=False)
    return (1 - max(feasible)) * inside + max(feasible) * beyond
