"""Space-filling points in the unit cube."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from botwin.problem.ranges import Array, Space


@lru_cache(maxsize=64)
def sobol(count: int, dim: int) -> Array:
    """Return ``count x dim`` evenly spread points: always the same ones, and read-only."""
    from scipy.stats import qmc  # which takes a second to import

    engine = qmc.Sobol(max(dim, 1), rng=0)
    points = engine.random_base2(max(count - 1, 1).bit_length())[:count, :dim]
    points.flags.writeable = False
    return points


def scrambled_sobol(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Return the first ``count`` points of a random Sobol sequence, whatever the count."""
    from scipy.stats import qmc

    return qmc.Sobol(dim, rng=rng).random_base2(max(count - 1, 1).bit_length())[:count]


def shifted_sobol(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Return `sobol` points under a random shift, which keeps them evenly spread."""
    return (sobol(count, dim) + rng.random(dim)) % 1.0


def normal_sobol(count: int, dim: int) -> Array:
    """Return evenly spread draws of a standard normal."""
    return ndtri(sobol(count, dim).clip(1e-6, 1 - 1e-6))


def latin_hypercube(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Return the most evenly spread of a few Latin hypercubes."""
    from scipy.stats import qmc

    engine = qmc.LatinHypercube(dim, rng=rng)
    return min((engine.random(count) for _ in range(20)), key=qmc.discrepancy)


def made_valid(space: Space, points: Array, rng: np.random.Generator) -> Array:
    """Replace the points that break a space's constraint by draws of its prior that do not."""
    points, invalid = np.array(points), ~space.allows(points)
    if invalid.any():
        points[invalid] = space.valid_draws(int(invalid.sum()), rng)
    return points


def redrawn(space: Space, draw: Callable[[int], Array], count: int, valid: Array) -> Array:
    """Return ``count`` points from ``draw``, with those that are not valid drawn again.

    One that is still not valid after many tries is brought within the bounds, or else is ``valid``.
    """
    points, pending = np.empty((count, space.dim)), np.ones(count, dtype=bool)
    for _ in range(20):
        points[pending] = draw(int(pending.sum()))
        pending = ~(space.contains(points) & space.allows(space.confine(points)))
    points = space.confine(points)
    return np.where(space.allows(points)[:, None], points, valid)


def evenly(total: int, count: int) -> Array:
    """Return at most ``count`` indices spread evenly over ``range(total)``."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(int)


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw ``count`` indices in proportion to ``weights``, with as little scatter as can be."""
    total = weights.cumsum()
    return total[:-1].searchsorted((np.arange(count) + rng.random()) / count * total[-1], "right")


def matrix_root(covariance: Array) -> Array:
    """Return the symmetric square root, which unlike others moves smoothly with the matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def representative(X: Array, count: int) -> Array:
    """Return the rows of ``n x d`` points that are distributed most like them all.

    They are support points (Mak and Joseph, 2018): each in turn most lowers the energy distance,
    after the points have been whitened.
    """
    from scipy.spatial.distance import cdist

    white = whitened(X, X)
    distances = cdist(white, white)
    attraction, repulsion = distances.mean(1), np.zeros(len(X))
    chosen: list[int] = []
    for taken in range(min(count, len(X))):
        energy = attraction - repulsion / (taken + 1)
        energy[chosen] = np.inf
        chosen.append(int(energy.argmin()))
        repulsion += distances[chosen[-1]]
    return np.array(chosen)


def whitened(X: Array, like: Array) -> Array:
    """Map ``k x d`` points linearly, so that ``n x d`` others would have a unit covariance."""
    scales = like.std(0) + 1e-12
    gaps = (like - like.mean(0)) / scales
    root = matrix_root(gaps.T @ gaps / len(like) + 1e-12 * np.eye(X.shape[1]))
    return np.linalg.solve(root, (X / scales).T).T


def farthest_first(X: Array, count: int) -> tuple[Array, Array]:
    """Cluster ``n x q`` points by Gonzalez's method, into at most ``count`` clusters.

    Returns:
        The rows of the centres, and the number of each row's nearest centre.
    """
    centres, cluster = [0], np.zeros(len(X), dtype=int)
    distance = ((X - X[0]) ** 2).sum(1)
    while len(centres) < count and distance.max() > 0:
        centres.append(int(distance.argmax()))
        new = ((X - X[centres[-1]]) ** 2).sum(1)
        cluster[new < distance] = len(centres) - 1
        distance = np.minimum(distance, new)
    return np.array(centres), cluster
