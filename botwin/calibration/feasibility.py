"""Where the simulator is likely to fail, judged by where it has."""

import numpy as np

from botwin.calibration.surrogate import Surrogate
from botwin.problem.ranges import Array


class Feasibility:
    """Refuses the points that are nearer to a failed run than to any successful one.

    Distance is weighted towards the columns that best tell failures from successes, so that a
    failure at one value of a parameter speaks for every input.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._space = surrogate.problem.space
        self._failed = np.array([run.outputs is None for run in surrogate.runs])
        if not self._failed.any():
            return
        self._points = surrogate.cube([run.point for run in surrogate.runs])
        d = self._space.dim
        metrics = np.vstack([np.ones(d), np.eye(d) + 0.003])
        self._metric = min(metrics, key=self._mistakes)

    def __call__(self, points: Array) -> Array:
        """Return a mask of the ``k x d`` points that are worth running."""
        if not self._failed.any():
            return np.ones(len(points), dtype=bool)
        # Half the distance: a margin, or proposals would keep probing the failing region's edge.
        distances = self._gaps(points) @ self._metric * np.where(self._failed, 0.25, 1.0)
        return ~self._failed[distances.argmin(1)]

    def _gaps(self, points: Array) -> Array:
        return self._space.difference(points[:, None], self._points) ** 2

    def _mistakes(self, metric: Array) -> int:
        """Count the runs whose nearest neighbour fared otherwise."""
        distances = self._gaps(self._points) @ metric
        np.fill_diagonal(distances, np.inf)
        return int((self._failed[distances.argmin(1)] != self._failed).sum())
