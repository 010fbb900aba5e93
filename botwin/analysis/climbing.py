"""The best decision on an emulator, from a start: BoTorch's optimiser, under the constraint."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import PosteriorMean
from botorch.exceptions import BotorchError, BotorchWarning
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from scipy.optimize import brentq
from torch import Tensor

from botwin.analysis.outcomes import Differenced
from botwin.problem.ranges import Array

_OPTIONS = {"maxiter": 12, "ftol": 1e-5, "batch_limit": 1}
_PRECISION = 1e-6  # of the way between two decisions, to which the constraint's edge is found

Risks = Callable[[Array], Array]  # from ``k`` decisions, to the objective and the margin's slack


def climbed(risks: Risks, start: Array, *, constrained: bool) -> Array:
    """Return the best decisions near a start, which has no less slack than 0.

    Args:
        risks: Scaled so that each changes by about 1 over the ranges.
        start: ``k`` decisions in the unit cube.
        constrained: Whether the slack must stay at 0 or more.
    """

    def objective(X: Tensor) -> Tensor:
        values = [Differenced.apply(each, risks)[:1] for each in X.reshape(-1, len(start))]
        return torch.stack(values).view(*X.shape[:-1], 1)

    seen = [start]  # so that an optimiser which ends just beyond the edge is not wasted

    def slack(point: Tensor) -> Tensor:
        seen.append(point.detach().numpy().clip(0, 1))
        return Differenced.apply(point, risks)[1]

    with warnings.catch_warnings(), torch.enable_grad(), torch.device("cpu"):
        warnings.simplefilter("ignore", BotorchWarning)  # of stopping early, which is meant
        try:
            found = optimize_acqf(
                PosteriorMean(GenericDeterministicModel(objective)),
                bounds=torch.from_numpy(np.outer([0.0, 1.0], np.ones(len(start)))),
                q=1,
                num_restarts=1,
                batch_initial_conditions=torch.from_numpy(start.copy()).view(1, 1, -1),
                nonlinear_inequality_constraints=[(slack, True)] if constrained else None,
                options=_OPTIONS,
                retry_on_optimization_warning=False,
            )[0].numpy()[0]
        except BotorchError:
            found = start
    ends = [found, on_edge(risks, start, seen[-1])] if constrained else [found]
    allowed = [each for each in ends if not constrained or risks(each)[1] >= 0]
    return max([start, *allowed], key=lambda each: risks(each)[0])


def on_edge(risks: Risks, inside: Array, beyond: Array) -> Array:
    """Return the decisions nearest ``beyond``, on the way from ``inside``, that have some slack."""
    if risks(beyond)[1] >= 0:
        return beyond
    allowed = [0.0]

    def slack(share: float) -> float:
        value = float(risks(inside + share * (beyond - inside))[1])
        if value >= 0:
            allowed.append(share)
        return value

    share = brentq(slack, 0.0, 1.0, xtol=_PRECISION, disp=False)
    slack(max(share - 2 * _PRECISION, 0.0))
    return inside + max(allowed) * (beyond - inside)
