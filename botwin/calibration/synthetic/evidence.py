"""The measured realisations and the runs, side by side as statistics."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from botwin.calibration.synthetic.features import statistics
from botwin.calibration.synthetic.realisations import Realisations
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate


class Evidence:
    """Keeps up with a list of runs.

    Args:
        surrogate: Holds the runs. Its own emulator is never fitted.
        data: The measurements.
        seed: Fixes the sensors' noise in the runs.

    Attributes:
        measured: The ``r x f`` statistics of the data.
        numbers: The places among all the runs of the ``n`` that succeeded.
        points: Their ``n x (q + p)`` points in the unit cube.
        outputs: Their ``n x k x m`` outputs, where the data has readings.
    """

    def __init__(self, surrogate: Surrogate, data: Realisations, seed: int) -> None:
        self.surrogate, self.problem, self.data = surrogate, surrogate.problem, data
        self.measured = statistics(self.problem, data, data.values, data.X)
        self.numbers = np.empty(0, dtype=int)
        self.points = np.empty((0, self.problem.space.dim))
        self.outputs = data.values[:0]
        self._statistics, self._seed, self._seen = self.measured[:0], seed, 0

    @property
    def inputs(self) -> int:
        """How many of a point's columns are inputs."""
        return self.data.X.shape[1]

    @property
    def theta(self) -> Array:
        """The runs' ``n x p`` parameters."""
        return self.points[:, self.inputs :]

    def update(self) -> None:
        """Take in any new runs."""
        runs = self.surrogate.runs
        numbers = [i for i in range(self._seen, len(runs)) if runs[i].outputs]
        if numbers:
            self._add(numbers)
        self._seen = len(runs)

    def up_to(self, runs: int) -> Self:
        """Return it as it stood after so many runs."""
        earlier, kept = copy(self), self.numbers < runs
        earlier.numbers, earlier.points = self.numbers[kept], self.points[kept]
        return earlier

    def statistics(self, rows: Array, excess: Array) -> Array:
        """Return those of some of the runs, with ``m`` standard deviations of noise added."""
        if not excess.any():
            return self._statistics[rows]
        return self._measure(self.outputs[rows], self.points[rows], self.numbers[rows], excess)

    def _add(self, numbers: Sequence[int]) -> None:
        runs = [self.surrogate.runs[i] for i in numbers]
        points = self.surrogate.cube([run.point for run in runs])
        outputs = self.data.at_points(self.problem, runs, points[:, : self.inputs])
        found = self._measure(outputs, points, np.array(numbers), 0.0)
        self._statistics = np.vstack([self._statistics, found])
        self.numbers = np.append(self.numbers, numbers)
        self.points = np.vstack([self.points, points])
        self.outputs = np.vstack([self.outputs, outputs])

    def _measure(
        self, outputs: Array, points: Array, numbers: Array, excess: Array | float
    ) -> Array:
        X = points[:, : self.inputs]
        readings = self.data.alike(outputs, X, numbers, self._seed, excess)
        return statistics(self.problem, self.data, readings, X, self._statistics.shape[1])
