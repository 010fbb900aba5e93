"""Cheap Metropolis moves for a population that follows a slowly changing density."""

from collections.abc import Callable

import numpy as np

from botwin.problem.ranges import Array


def crank_nicolson(
    log_density: Callable[[Array], Array],
    points: Array,
    root: Array,
    sweeps: int,
    rng: np.random.Generator,
) -> Array:
    """Move ``n x d`` points by proposals that leave ``N(0, root rootᵀ)`` as it is.

    Where the density is near that normal, long steps are accepted in any dimension (Cotter and
    others, 2013). Each step's length is random, so that short ones follow a bend or an edge.
    """
    z, logs = np.linalg.solve(root, points.T).T, log_density(points)
    for _ in range(sweeps):
        length = 10 ** rng.uniform(-1.3, 0, (len(z), 1))
        new = np.sqrt(1 - length**2) * z + length * rng.standard_normal(z.shape)
        new_logs = log_density(new @ root.T)
        handicap = 0.5 * (new**2 - z**2).sum(1) + rng.standard_exponential(len(z))
        accepted = new_logs + handicap > logs
        z[accepted], logs[accepted] = new[accepted], new_logs[accepted]
    return z @ root.T
