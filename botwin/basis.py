"""The basis of the discrepancy: the part of a simulator's error that depends on the inputs."""

from functools import lru_cache

import numpy as np

from botwin.problem.ranges import Array

_IN_ALL, _EACH = 64, 14  # functions: for all the outputs, and for one
_MARGIN = 0.1  # beyond the cube, where the cosines' flat ends do no harm


def basis_size(inputs: int, outputs: int) -> int:
    """Return how many functions each output has."""
    return max(1, min(_EACH, _IN_ALL // outputs)) if inputs else 0


def features(X: Array, count: int) -> Array:
    """Return ``n x count`` products of cosines, at ``n x q`` inputs in the unit cube.

    With standard normal coefficients they make a smooth Gaussian process of about unit variance,
    as in Solin and Särkkä, "Hilbert space methods for reduced-rank Gaussian process regression".
    """
    if not count:
        return np.empty((len(X), 0))
    waves, sizes = _frequencies(X.shape[1], count)
    angles = np.pi * (X + _MARGIN) / (1 + 2 * _MARGIN)
    return sizes * np.cos(angles[:, None, :] * waves).prod(-1)


@lru_cache
def _frequencies(inputs: int, count: int) -> tuple[Array, Array]:
    """Return the slowest ``count x q`` numbers of half-waves, and the size of each product."""
    waves: list[tuple[int, ...]] = [()]
    for _ in range(inputs):
        longer = [(*each, k) for each in waves for k in range(count)]
        waves = sorted(longer, key=lambda each: (sum(each), np.count_nonzero(each)))[:count]
    table = np.array(waves[:count], dtype=int).reshape(count, inputs)
    sizes = 1 / (1 + table.sum(1) ** 2 / 9) ** 0.75  # a Matérn 1 spectrum
    return table, sizes / np.linalg.norm(sizes) * 2 ** ((table > 0).sum(1) / 2)
