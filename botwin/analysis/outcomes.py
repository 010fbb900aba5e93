"""A decision's objective and margin in each world, and their risk measures, as BoTorch sees them.

The user's functions take a DataFrame, and so have no gradient. Theirs is found by differences on
the emulator, with the same worlds on both sides.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition.risk_measures import CVaR, Expectation, VaR
from torch import Tensor

from botwin.calibration.questions.needs import SOME
from botwin.calibration.questions.paths import Function, Paths
from botwin.errors import SettingError
from botwin.problem.ranges import Array

_STEP = 1e-3  # of a decision's range, for a derivative


@dataclass(frozen=True)
class Goal:
    """What a decision is for.

    Attributes:
        objective: The user's.
        sign: 1 to maximise it, and −1 to minimise it.
        cvar: The level beyond which its worst values are averaged, or None for the mean of all.
        margin: What must be at least 0, if anything.
        probability: That with which it must.
    """

    objective: Function
    sign: float
    cvar: float | None
    margin: Function | None
    probability: float

    def draws(self, paths: Paths, values: Array, tolerated: float = SOME) -> Array:
        """Return the ``k x 2`` signed objectives and margins of ``k x n x m`` outputs.

        A draw in which a function is ``tolerated`` to fail counts as the worst of the others.
        """
        found = np.ones((len(values), 2))
        found[:, 0] = self.sign * self.objective(paths, values, tolerated=tolerated)
        if self.margin is not None:
            found[:, 1] = self.margin(paths, values, tolerated=tolerated)
        if np.isinf(found).any():
            raise SettingError("The objective and the margin must be finite, and one was not.")
        return np.where(np.isnan(found), np.fmin.reduce(found), found)

    def risks(self, draws: Array) -> Array:
        """Return the objective's risk measure, and the margin's value at risk, of ``g x 2`` draws."""
        count = len(draws)
        of_objective = Expectation(count) if self.cvar is None else CVaR(self.cvar, count)
        measures = of_objective, VaR(self.probability, count)
        columns = torch.from_numpy(draws.T.copy())[:, None, :, None]
        return np.array([float(m(each)) for m, each in zip(measures, columns, strict=True)])


def slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """Return the ``k x c`` derivatives of ``c`` values at ``k`` decisions, by a step inwards."""
    steps = np.where(point > 0.5, -_STEP, _STEP)
    changes = np.array([function(point + each) for each in np.diag(steps)]) - function(point)
    return changes / steps[:, None]


class Differenced(torch.autograd.Function):
    """A function from ``k`` decisions in the unit cube to an array, with forward differences."""

    @staticmethod
    def forward(context: Any, point: Tensor, function: Callable[[Array], Array]) -> Tensor:
        """Return its values."""
        context.point, context.function = point.detach().cpu().numpy().clip(0, 1), function
        return point.new_tensor(function(context.point))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        """Return the gradient in the decisions."""
        return gradient.new_tensor(slopes(context.function, context.point)) @ gradient, None
