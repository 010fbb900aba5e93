"""The two interfaces through which inference meets a simulator, and a user meets inference.

A forward model says what the simulator would give, and how unsure of that it is. A posterior says
what is known of the parameters. Both work on arrays in the unit cube.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from botwin.problem.ranges import Array, Space

Rows = TypeVar("Rows", contravariant=True)


@dataclass(frozen=True)
class Prediction:
    """A simulator's ``m`` outputs at ``n`` rows, for each of ``g`` values of ``p`` parameters.

    Attributes:
        mean: The ``g x n x m`` outputs.
        jacobian: Their ``g x n x m x p`` derivatives.
        variance: The ``g x n x m`` variances of the forward model's own error.
    """

    mean: Array
    jacobian: Array
    variance: Array


class ForwardModel(Protocol[Rows]):
    """What stands in for the simulator."""

    def predict(self, rows: Rows, theta: Array) -> Prediction:
        """Return the outputs at some rows, for ``g x p`` parameters."""

    def learn(self, rows: Sequence[Rows], theta: Array) -> bool:
        """Run the simulator for these rows at ``g x p`` parameters, and learn from the runs.

        Returns:
            Whether its predictions have changed.
        """


class Posterior(Protocol):
    """What is known of ``p`` parameters."""

    @property
    def theta(self) -> Array:
        """The estimate."""

    @property
    def modes(self) -> Array:
        """The ``k x p`` values that are each the likeliest around them, the likeliest first."""

    def intervals(self, space: Space, level: float) -> dict[str, tuple[float, float]]:
        """Return each parameter's interval, in the user's units."""

    def sample(self, space: Space, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x p`` draws, all of them valid."""

    def log_density(self, space: Space, theta: Array) -> Array:
        """Return the log density at ``g x p`` values, up to a constant."""
