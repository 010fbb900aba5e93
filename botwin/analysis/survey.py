"""The look over all the decisions' ranges: constrained expected improvement, at fixed nodes.

The emulator is of the outputs, and the objective is a known function of those, as in Astudillo and
Frazier's composite optimisation (2019). At each node, the error of the objective and of the margin
is read from draws of the emulator's error. That takes many calls of the user's functions, so after
a run only the nodes that seem best are read again (Minoux's lazy evaluation).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.models.model import Model
from botorch.posteriors import TorchPosterior
from torch import Tensor

from botwin.errors import SimulatorError
from botwin.problem.ranges import Array
from botwin.sampling.points import sobol

TOLERANCE = 0.01  # of the gain over the centre: a smaller one is not looked for
_SMALL_GAIN = 0.05  # of the objective's range, which stands in for a smaller gain
_APART = 0.3  # of a range, beyond which a node is a second place to climb from
_NODES, _MOST_NODES = 24, 128  # for each decision, and in all


class _Summaries(Model):
    """The objective and the margin at a node, which is given by its number."""

    num_outputs = 2

    def __init__(self, means: Array, errors: Array) -> None:
        super().__init__()
        self._means, self._errors = torch.from_numpy(means), torch.from_numpy(errors)

    def posterior(self, X: Tensor, *_: Any, **__: Any) -> TorchPosterior:
        nodes = X[..., 0].long()
        return TorchPosterior(torch.distributions.Normal(self._means[nodes], self._errors[nodes]))


class Survey:
    """What the emulator says at nodes that fill the unit cube of ``k`` decisions.

    Args:
        dim: ``k``.
        snapped: Returns the decisions that stand for some.
        read: Returns the objective and the margin at a node, and then their errors: ``2 x 2``.
            They are NaN where the simulator is not to be run.

    Attributes:
        nodes: ``c x k``. The first is the centre, and the next are the ends of its axes.
        means: The ``c x 2`` risk measures of the objective and the margin.
        errors: The standard deviations of the emulator's error in those.
    """

    def __init__(
        self, dim: int, snapped: Callable[[Array], Array], read: Callable[[Array], Array]
    ) -> None:
        ends = 0.5 + np.vstack([np.zeros(dim), -np.eye(dim), np.eye(dim)]) / 2
        points = np.vstack([ends, sobol(min(_NODES * dim, _MOST_NODES), dim)])
        self.nodes = np.array([*dict.fromkeys(tuple(snapped(each)) for each in points)])
        self.means, self.errors = np.zeros((2, len(self.nodes), 2))
        self._read = read

    def refresh(self) -> None:
        """Read every node."""
        for index in range(len(self.nodes)):
            self.means[index], self.errors[index] = self._read(self.nodes[index])

    def refresh_leaders(self) -> None:
        """Read nodes until the best and the most promising have been."""
        fresh: set[int] = set()
        while stale := {self.order[0], int(self.improvements.argmax())} - fresh:
            for index in stale:
                self.means[index], self.errors[index] = self._read(self.nodes[index])
            fresh |= stale

    @property
    def spreads(self) -> Array:
        """The ranges of the objective and of the margin over the nodes, or else 1."""
        spreads = np.fmax.reduce(self.means) - np.fmin.reduce(self.means)
        return np.where(spreads > 0, spreads, 1.0)

    @property
    def order(self) -> list[int]:
        """The nodes: the feasible ones by their objective, and then the rest by their margin."""
        objective, margin = np.nan_to_num(self.means, nan=-np.inf).T
        return np.lexsort([-objective, -np.minimum(margin, 0)]).tolist()

    @property
    def starts(self) -> list[Array]:
        """The best node, and the best of any that are far from it."""
        nodes = self.nodes[[i for i in self.order if not np.isnan(self.means[i, 0])]]
        if not len(nodes):
            raise SimulatorError(
                "The simulator fails, or the problem's constraint is broken, all over the ranges "
                "of the decisions."
            )
        return [nodes[0], *nodes[abs(nodes - nodes[0]).max(1) > _APART][:1]]

    @property
    def safest(self) -> Array:
        """The node with the greatest margin."""
        return self.nodes[np.nanargmax(self.means[:, 1])]

    @property
    def gain(self) -> float:
        """The size of what there is to gain, by which errors in the objective are judged."""
        over_centre = abs(self.means[self.order[0], 0] - self.means[0, 0])
        return float(np.fmax(over_centre, _SMALL_GAIN * self.spreads[0]))

    @property
    def unexplored(self) -> float:
        """The greatest expected improvement that is left, over the `gain`."""
        return float(self.improvements.max()) / self.gain

    @property
    def doubts(self) -> Array:
        """How unsure the emulator is at each node, as a share of the ranges of what it predicts."""
        return np.nan_to_num((self.errors / self.spreads).max(1))

    @property
    def improvements(self) -> Array:
        """Each node's expected gain over the best, times the chance that it is feasible."""
        spreads, best = self.spreads, self.means[self.order[0]]
        means, errors = np.nan_to_num(self.means / spreads), np.nan_to_num(self.errors / spreads)
        to_beat = best[0] / spreads[0] if best[1] >= 0 else means[:, 0].min() - 1
        with torch.no_grad(), torch.device("cpu"):
            model = _Summaries(means, errors + 1e-6)
            criterion = LogConstrainedExpectedImprovement(model, to_beat, 0, {1: (0.0, None)})
            logs = criterion(torch.arange(len(means), dtype=torch.float64).view(-1, 1, 1))
        return np.where(np.isnan(self.means[:, 0]), 0.0, spreads[0] * logs.exp().numpy())
