"""The best fit among the valid values, when all that is known of a value is whether it is one."""

from collections.abc import Callable

import numpy as np

from botwin.problem.ranges import Array

_ROUNDS, _SHRINKAGE = 48, 0.85  # which end with steps of 1/2000 of the first


def best_allowed(
    cost: Callable[[Array], Array],
    allowed: Callable[[Array], Array],
    start: Array,
    goal: Array,
    root: Array,
) -> Array:
    """Slide along the edge of what is allowed, by an evolution strategy with shrinking steps.

    Args:
        cost: Maps ``g x p`` values to their costs.
        allowed: Maps them to a mask.
        start: ``p`` values to start from, which are returned if none is allowed.
        goal: The best fit, which is not allowed.
        root: A square root of the covariance about it. The steps have its shape.
    """
    rng, p = np.random.default_rng(0), len(start)
    size = max(float(np.linalg.norm(np.linalg.solve(root, goal - start))), 1.0) / np.sqrt(p)
    centre, best, least = start, start, np.inf
    for turn in range(_ROUNDS):
        steps = size * _SHRINKAGE**turn * rng.standard_normal((32 + 16 * p, p)) @ root.T
        points = np.vstack([centre, centre + steps])
        if len(points := points[allowed(points)]):
            costs = cost(points)
            if costs.min() < least:
                best, least = points[costs.argmin()], costs.min()
            centre = points[costs.argsort()[: max(1, len(points) // 6)]].mean(0)
        else:
            centre = best
    return best
