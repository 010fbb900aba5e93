"""Cheap Metropolis moves for a population that follows a slowly changing density."""

from collections.abc import Callable

import numpy as np

from botwin.problem.ranges import Array

_FORGOTTEN = 0.2


def crank_nicolson(
    log_density: Callable[[Array], Array],
    points: Array,
    root: Array,
    sweeps: int,
    rng: np.random.Generator,
) -> Array:
    """Move ``n x d`` points by proposals that leave ``N(0, root rootᵀ)`` as it is.

    Where the density is near that normal, long steps are accepted in any dimension (Cotter and
    others, 2013). So the first proposals are independent draws. Each later step's length is random,
    so that short ones follow a bend or an edge. It stops before so many ``sweeps`` once most points
    have forgotten where they began.
    """
    z, logs = np.linalg.solve(root, points.T).T, log_density(points)
    memory = np.ones(len(z))  # the correlation of each point with its start
    for sweep in range(sweeps):
        length = 10 ** rng.uniform(-1.3, 0, len(z)) if sweep else np.ones(len(z))
        kept = np.sqrt(1 - length**2)
        new = kept[:, None] * z + length[:, None] * rng.standard_normal(z.shape)
        new_logs = log_density(new @ root.T)
        handicap = 0.5 * (new**2 - z**2).sum(1) + rng.standard_exponential(len(z))
        accepted = new_logs + handicap > logs
        z[accepted], logs[accepted] = new[accepted], new_logs[accepted]
        memory[accepted] *= kept[accepted]
        if memory.mean() < _FORGOTTEN:
            break
    return z @ root.T
