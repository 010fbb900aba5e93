"""The one optimiser of the parameters: Gauss-Newton steps in a trust region, within the bounds.

Each step minimises the cost's quadratic model in a ball (Moré and Sorensen, 1983), and is then
shortened if that does better. Unknown noise levels are re-estimated between steps, which makes it
iteratively reweighted least squares.
"""

from collections.abc import Callable

import numpy as np

from botwin.calibration.inference.edge import best_allowed
from botwin.calibration.inference.likelihood import Likelihood
from botwin.problem.ranges import Array

_FIRST_STEP = 0.2  # in widths of the ranges, so that a start keeps to its own basin
_SHARES = np.array([1, 0.5, 0.2, 0.05])  # of a step, that are tried
_TOLERANCE = 1e-3  # nats, or that share of all the gain so far if it is less


def minimise(
    likelihood: Likelihood,
    start: Array,
    *,
    radius: float = np.inf,
    allowed: Callable[[Array], Array] | None = None,
    held: int | None = None,
    iterations: int = 40,
) -> Array:
    """Return the least cost that a start leads down to.

    Args:
        likelihood: What to minimise.
        start: ``p`` parameters in the unit cube.
        radius: How far from the start it may go, in widths of the ranges.
        allowed: Says which of ``g x p`` values are valid. If the optimum is not, the answer is the
            best value on the edge of those that are.
        held: The index of a parameter that stays at its start.
        iterations: The most steps to take.
    """
    space = likelihood.space
    room = (np.array([[0.0], [1.0]]) - start) / space.widths
    low, high = np.where(space.periodic, [[-0.5], [0.5]], room)
    if held is not None:
        low[held] = high[held] = 0.0
    x, reach = np.zeros(space.dim), _FIRST_STEP
    first = least = likelihood.cost(start[None])[0]
    for _ in range(iterations):
        gradient, curvature = likelihood.quadratic(start + x * space.widths)
        gradient = gradient * space.widths
        curvature = curvature * np.outer(space.widths, space.widths)
        if radius < np.inf:  # the caller's ball, about the start
            step = _within_ball(curvature, gradient - curvature @ x, low, high, radius) - x
        else:  # or one of its own, which moves along
            step = _within_ball(curvature, gradient, low - x, high - x, reach)
        tries = x + np.outer(_SHARES, step)
        costs = likelihood.cost(start + tries * space.widths)
        best = int(costs.argmin())
        gain = least - costs[best]
        if gain > 0:
            x, least = tries[best], costs[best]
        if not gain > _TOLERANCE * np.clip(first - least, 1e-4, 1):
            break
        reach = 2 * _SHARES[best] * max(float(np.linalg.norm(step)), reach / 2)
    optimum = start + x * space.widths
    if allowed is None or allowed(optimum[None])[0]:
        return space.confine(optimum)

    def valid(theta: Array) -> Array:
        near = np.linalg.norm((theta - start) / space.widths, axis=1) <= radius
        return near & space.contains(theta) & allowed(theta)

    root = likelihood.root(start if radius < np.inf else optimum)
    return space.confine(best_allowed(likelihood.cost, valid, start, optimum, root))


def _within_ball(H: Array, g: Array, low: Array, high: Array, radius: float) -> Array:
    """Minimise ``g·x + xᵀHx/2`` in a ball, holding at its bound each coordinate that passes one."""
    x, free = np.zeros(len(g)), low < high
    while free.any():
        values, vectors = np.linalg.eigh(H[free][:, free])
        values = values.clip(0) + 1e-14 * values[-1] + 1e-100
        slopes = vectors.T @ (g[free] + H[free][:, ~free] @ x[~free])
        room = max(radius**2 - float(x[~free] @ x[~free]), 1e-30) ** 0.5
        damping = 0.0
        for _ in range(20):  # Newton's method on the secular equation
            step = slopes / (values + damping)
            size = np.linalg.norm(step)
            if size <= 1.01 * room:
                break
            damping += (size / room - 1) * size**2 / (step**2 / (values + damping)).sum()
        x[free] = -vectors @ step
        beyond = (x < low) | (x > high)
        if not beyond.any():
            break
        x, free = x.clip(low, high), free & ~beyond
    return x
