"""The closed-form test problems of Sürer's paper on EIVAR, each with its field experiment."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botwin.errors import SettingError
from botwin.examples import sine
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array


@dataclass(frozen=True)
class Experiment:
    """A problem with a known truth, and the design at which it is measured.

    Attributes:
        problem: The simulator and its ranges.
        truth: The true parameters.
        design: The inputs of the measurements, replicates included.
        noise: The standard deviation of their noise.
        bias: The discrepancy as a function of the inputs, where the paper has one.
    """

    problem: Problem
    truth: Mapping[str, float]
    design: pd.DataFrame
    noise: float
    bias: Callable[..., Any] | None = None

    def mean(self, inputs: pd.DataFrame, *, discrepancy: bool = False) -> Array:
        """Return the real system's mean at some inputs."""
        assert self.problem.simulator is not None
        columns = {name: inputs[name].to_numpy() for name in self.problem.inputs}
        mean = np.vectorize(self.problem.simulator)(**columns, **self.truth)
        if not discrepancy:
            return np.asarray(mean)
        if self.bias is None:
            raise SettingError("This experiment has no discrepancy.")
        return np.asarray(mean + self.bias(**columns))

    def measure(self, *, discrepancy: bool = False, seed: int | None = None) -> pd.DataFrame:
        """Return noisy measurements at the design."""
        errors = self.noise * np.random.default_rng(seed).standard_normal(len(self.design))
        return self.design.assign(y=self.mean(self.design, discrepancy=discrepancy) + errors)


def sine_wave() -> Experiment:
    """Return ``sin(10x − 5θ)`` at θ = π/5, measured twice at each of five inputs."""
    design = pd.DataFrame({"x": np.repeat([0.1, 0.3, 0.5, 0.7, 0.9], 2)})
    return Experiment(sine.problem(), {"theta": math.pi / 5}, design, 0.2, _sine_bias)


def three_dimensional() -> Experiment:
    """Return a function of two inputs and a parameter, measured twice on a 3 x 3 grid."""
    problem = Problem(_ranjan, inputs={"x1": (0, 1), "x2": (0, 1)}, parameters={"theta": (0, 1)})
    points = [(a, b) for a in (0.1, 0.5, 0.9) for b in (0.1, 0.5, 0.9)] * 2
    return Experiment(
        problem, {"theta": 0.5}, pd.DataFrame(points, columns=["x1", "x2"]), 0.5, _ranjan_bias
    )


def twelve_dimensional(inputs: int) -> Experiment:
    """Return ``√(Σ x) (Σ θ)²`` with 2, 6 or 10 inputs, and parameters to make twelve."""
    variances = {2: 25, 6: 5, 10: 1}
    if inputs not in variances:
        raise SettingError(f"inputs must be 2, 6 or 10, not {inputs!r}.")
    xs, thetas = [f"x{i + 1}" for i in range(inputs)], [f"theta{i + 1}" for i in range(12 - inputs)]
    problem = Problem(
        _sums, inputs=dict.fromkeys(xs, (0, 1)), parameters=dict.fromkeys(thetas, (-5, 5))
    )
    design = pd.DataFrame(0.5, index=range(4), columns=xs)
    return Experiment(problem, dict.fromkeys(thetas, 0.0), design, math.sqrt(variances[inputs]))


def _sine_bias(x: Array) -> Array:
    return 1 - x / 3 - 2 * x**2 / 3


def _ranjan(x1: float, x2: float, theta: float) -> float:
    return (30 + 5 * x1 * math.sin(5 * x1)) * (6 * theta + 1 + math.exp(-5 * x2))


def _ranjan_bias(x1: Array, x2: Array) -> Array:
    return -50 * np.exp(-0.2 * x1 - 0.1 * x2)


def _sums(**values: float) -> float:
    x = sum(value for name, value in values.items() if name.startswith("x"))
    return math.sqrt(x) * sum(value for name, value in values.items() if name.startswith("t")) ** 2
