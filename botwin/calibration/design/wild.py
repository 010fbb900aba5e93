"""Runs that returned a flag value or blew up, and would spoil the emulator of the rest."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from botwin.calibration.design import settings
from botwin.problem.grid import interpolate
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.blanks import by_point
from botwin.simulation.runs import Run

_ORDINARY = 12  # first runs, whose lower quartile says how far from the data an ordinary one is


class WildRuns:
    """Judges runs by how far they are from the ``n x m`` readings, where those were made."""

    def __init__(self, problem: Problem, X: Array, Y: Array) -> None:
        Y = np.where(np.isnan(Y).all(0), 0.0, Y)  # an output with no reading yet
        self._problem, self._centre = problem, np.nanmedian(Y, axis=0)
        self._seen, self._matched = ~np.isnan(Y), problem.curve and problem.curve.match(X)
        size = np.nanmax(abs(Y), axis=0)
        self._size = np.where(size > 0, size, np.inf)  # readings of zero give no scale
        self._distances: dict[int, float] = {}
        self._outputs: dict[int, int] = {}

    def among(self, runs: Sequence[Run]) -> set[int]:
        """Return the places of the wild ones. A simulator cannot have only those."""
        for place, run in enumerate(runs):
            if run.outputs and place not in self._distances:
                self._distances[place] = self._distance(run.outputs)
                self._outputs[place] = hash(run.outputs)
        distances = {i: each for i, each in self._distances.items() if i < len(runs)}
        distinct = {(self._outputs[i], *runs[i].point.values()) for i in distances}
        repeats = Counter(outputs for outputs, *_ in distinct)
        wild = {
            i for i, d in distances.items() if d > settings.FLAG and repeats[self._outputs[i]] > 1
        }
        if not (rest := [d for i, d in distances.items() if i not in wild]):
            return set()
        wild = {i for i in wild if distances[i] > min(rest)}
        ordinary = max(1.0, float(np.quantile(rest[:_ORDINARY], 0.25, method="lower")))
        return wild | {i for i, d in distances.items() if d > settings.WILD * ordinary}

    def _distance(self, outputs: Sequence[float]) -> float:
        Y = by_point(self._problem, outputs)
        if self._matched:
            Y = np.where(self._seen, interpolate(Y, self._matched), np.nan)
        return float((np.nanmean(abs(Y - self._centre), axis=0) / self._size).max())
