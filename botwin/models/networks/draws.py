"""Single networks as plain functions of NumPy arrays, for use as a simulation's submodel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from botwin.problem.ranges import Array


@dataclass(frozen=True, eq=False)
class _Draw:
    """One fixed network in NumPy, with the scaling of its inputs and outputs folded in."""

    first: Array
    bias: Array
    second: Array
    offset: Array

    def _outputs(self, x: Any) -> Array:
        return np.asarray(
            np.dot(np.tanh(np.dot(x, self.first) + self.bias), self.second) + self.offset
        )


@dataclass(frozen=True, eq=False)
class RegressionDraw(_Draw):
    """``draw(x)`` is the mean at a point or at rows of them. ``draw(x, rng)`` adds the noise."""

    least: float

    def __call__(self, x: Any, rng: np.random.Generator | None = None) -> Any:
        """Evaluate it."""
        mean, log_noise = self._outputs(x if np.ndim(x) else [x]).T
        if rng is None:
            return mean
        return mean + (np.exp(log_noise) + self.least) * rng.standard_normal(mean.shape or None)


@dataclass(frozen=True, eq=False)
class ClassificationDraw(_Draw):
    """``draw(x)`` is the classes' probabilities. ``draw(x, rng)`` is a class drawn by them."""

    classes: Array

    def __call__(self, x: Any, rng: np.random.Generator | None = None) -> Any:
        """Evaluate it."""
        logits = self._outputs(x if np.ndim(x) else [x])
        if rng is not None:
            return self.classes[(logits + rng.gumbel(size=logits.shape)).argmax(-1)]
        odds = np.exp(logits - logits.max(-1, keepdims=True))
        return odds / odds.sum(-1, keepdims=True)
