"""The local optima of an emulated posterior, from given starts and from a screen of the range."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.optimiser import minimise
from botwin.problem.ranges import Array
from botwin.sampling.points import made_valid, sobol

_SCREENED_CELLS = 2_000_000  # parameter values x residuals, at once
_TIE = 1e-3  # nats, within which the earlier start wins


def local_optima(
    likelihood: Likelihood,
    starts: Sequence[Array],
    searches: int,
    allowed: Callable[[Array], Array] | None = None,
    *,
    cautious: bool = False,
) -> Array:
    """Return the ``k x p`` optima that some starts lead to, the best first.

    Args:
        likelihood: What to minimise.
        starts: Points to search from, such as the last estimate.
        searches: How many well-separated points of a global screen to search from as well.
        allowed: Says which of some values are valid. By default, the constraint.
        cautious: Choose the best by the misfit to be expected of the simulator, which counts the
            emulator's variance against a value where it has few runs.
    """
    space, residuals = likelihood.space, likelihood.residuals
    allowed = allowed or space.allows
    starts = [*starts, *promising(likelihood, searches, starts, allowed)]
    optima = np.array([minimise(likelihood, each, allowed=allowed) for each in starts])
    if (valid := allowed(optima)).any():
        optima = optima[valid]
    if len(optima) == 1:
        return optima
    expected = np.sqrt(residuals(optima) ** 2 + (residuals.variances(optima) if cautious else 0))
    costs = likelihood.misfit.cost(expected) + space.penalty(optima)
    best = int(np.argmax(costs <= costs.min() + _TIE))
    return np.vstack([optima[best], np.delete(optima, best, axis=0)])


def promising(
    likelihood: Likelihood, count: int, known: Sequence[Array], allowed: Callable[[Array], Array]
) -> list[Array]:
    """Screen the cube, and return its best ``count`` points that are not neighbours of each other.

    One that lies beside a ``known`` point is left out, since it would lead to the same optimum.
    """
    if not count:
        return []
    space, width = likelihood.space, len(likelihood.misfit.outputs)
    size = int(np.clip(_SCREENED_CELLS // width, 64, 64 * 2 ** min(space.dim, 5)))
    grid = made_valid(space, space.from_prior(sobol(size, space.dim)), np.random.default_rng(0))
    parts = np.array_split(grid, math.ceil(size * width / _SCREENED_CELLS))
    costs = np.concatenate([likelihood.cost(each) for each in parts])
    if (valid := allowed(grid)).any():
        costs[~valid] = np.inf

    def gaps(points: Array, point: Array) -> Array:
        return abs(space.difference(points, point) / space.widths).max(-1)

    reach = min(0.3, 2 * size ** (-1 / space.dim))
    chosen: list[Array] = []
    while len(chosen) < count and np.isfinite(costs.min()):
        chosen.append(grid[costs.argmin()])
        costs[gaps(grid, chosen[-1]) < max(reach, 0.1)] = np.inf
    return [each for each in chosen if all(gaps(each, point) > reach / 2 for point in known)]
