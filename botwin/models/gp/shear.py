"""Axes of a kernel that need not be the parameters' own: geometric anisotropy.

A simulator often bends along only a few combinations of its parameters, such as those that set the
phase of an oscillation. With one lengthscale for each parameter, all of them must then be short.
A shear ``z ↦ z exp(S)`` lets one combination be short and leaves the others long. ``S`` is
symmetric with a zero diagonal, so the shear keeps volumes, whatever the parameters' order.
"""

import numpy as np
from scipy.linalg import expm, expm_frechet

from botwin.problem.ranges import Array


class Shear:
    """The map ``exp(S)`` of ``p`` scaled offsets.

    Args:
        entries: The ``p(p − 1)/2`` values above the diagonal of ``S``. With none there is no shear.
        p: The number of parameters.

    Attributes:
        matrix: ``exp(S)``, which is symmetric.
    """

    def __init__(self, entries: Array, p: int) -> None:
        rows, columns = np.triu_indices(p, 1)
        self._places = rows[: len(entries)], columns[: len(entries)]
        upper = np.zeros((p, p))
        upper[self._places] = entries
        self._logarithm = upper + upper.T
        self.matrix: Array = expm(self._logarithm)

    def by_entries(self, by_matrix: Array) -> Array:
        """Turn a ``p x p`` gradient with respect to `matrix` into one for the entries."""
        if not len(self._places[0]):
            return np.empty(0)
        by_logarithm = expm_frechet(self._logarithm, by_matrix, compute_expm=False)
        return np.asarray((by_logarithm + by_logarithm.T)[self._places])
