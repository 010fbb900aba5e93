"""A decision's objective and margin in each world, and their risk measures, as BoTorch sees them.

The user's functions take a DataFrame, and so have no gradient. Theirs is found by differences on
the emulator, with the same worlds on both sides.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition.risk_measures import CVaR, Expectation, RiskMeasureMCObjective, VaR
from torch import Tensor

from botwin.calibration.questions.functional import SOME, Functional
from botwin.calibration.questions.paths import Paths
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

    objective: Functional
    sign: float
    cvar: float | None
    margin: Functional | None
    probability: float

    @property
    def functions(self) -> list[Functional]:
        """The objective, and any margin."""
        return [self.objective] if self.margin is None else [self.objective, self.margin]

    def draws(self, paths: Paths, tolerated: float = SOME) -> Array:
        """Return each world's signed objective and its margin: ``g x 2``.

        A world in which a function is ``tolerated`` to fail counts as the worst of the others.
        """
        return self._signed([each.values(paths, tolerated) for each in self.functions])

    def with_errors(self, paths: Paths, draws: Array, rng: np.random.Generator) -> Array:
        """Return those ``draws`` under the emulator's error."""
        pairs = zip(self.functions, (draws * [self.sign, 1]).T, strict=False)
        return self._signed([each.with_errors(paths, values, rng) for each, values in pairs])

    def realised(self, paths: Paths, rng: np.random.Generator) -> Array:
        """Return them in each realisation of a random system, with that error."""
        return self._signed([each.realised(paths, rng) for each in self.functions])

    def _signed(self, columns: list[Array]) -> Array:
        found = np.column_stack([*columns, np.ones(len(columns[0]))])[:, :2] * [self.sign, 1]
        if np.isinf(found).any():
            raise SettingError("The objective and the margin must be finite, and one was not.")
        return np.where(np.isnan(found), np.fmin.reduce(found), found)

    def risk(self, objectives: Array) -> float:
        """Return the risk measure of some signed objectives."""
        count = len(objectives)
        return _measured(
            Expectation(count) if self.cvar is None else CVaR(self.cvar, count), objectives
        )

    def margin_at_risk(self, margins: Array) -> float:
        """Return the value that some margins reach with the stated probability."""
        return _measured(VaR(self.probability, len(margins)), margins)


def _measured(measure: RiskMeasureMCObjective, values: Array) -> float:
    return float(measure(torch.from_numpy(values.copy()).view(1, -1, 1)))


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
