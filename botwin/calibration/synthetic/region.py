"""The part of the ranges that an emulator is fitted to, as in a wave of history matching."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from botwin.problem.ranges import Array, Space
from botwin.sampling.points import matrix_root

_THINNEST = 1e-7  # of a range


@dataclass(frozen=True)
class Region:
    """An ellipsoid of ``p`` parameters in the unit cube.

    Attributes:
        space: Their ranges.
        centre: Its centre.
        root: The ``p x p`` symmetric map from whitened offsets to real ones.
        radius: Its size in those.
    """

    space: Space
    centre: Array
    root: Array
    radius: float

    @classmethod
    def whole(cls, space: Space) -> Self:
        """Return all of the ranges, scaled as the prior is."""
        return cls(space, space.bulk.mean(0), np.diag(space.prior_precision**-0.5), np.inf)

    @classmethod
    def around(cls, space: Space, theta: Array) -> Self:
        """Return the least ellipsoid that holds ``g x p`` values, and is shaped as they are."""
        angles = np.angle(np.exp(2j * np.pi * theta).mean(0))
        centre = np.where(space.periodic, angles / (2 * np.pi) % 1, theta.mean(0))
        gaps = space.difference(theta, centre)
        covariance = gaps.T @ gaps / len(gaps) + np.diag((_THINNEST * space.widths) ** 2)
        region = cls(space, centre, matrix_root(covariance), np.inf)
        return replace(region, radius=float(region.distances(theta).max()))

    def offsets(self, theta: Array) -> Array:
        """Return ``g x p`` values in its own coordinates, in which it is a ball about zero."""
        return np.linalg.solve(self.root, self.space.difference(theta, self.centre).T).T

    def distances(self, theta: Array) -> Array:
        """Return the lengths of their `offsets`."""
        return np.asarray(np.linalg.norm(self.offsets(theta), axis=1))

    def contains(self, theta: Array) -> Array:
        """Return the mask of the ``g x p`` values that are inside."""
        return self.distances(theta) <= self.radius * (1 + 1e-9)

    def holding(self, theta: Array, count: int) -> Self:
        """Return it grown, if need be, until it contains so many of ``g x p`` values."""
        farthest = np.sort(self.distances(theta))[:count][-1]
        return replace(self, radius=max(self.radius, float(farthest)))

    def change_to(self, other: Self) -> float:
        """Return the most times that another is narrower or wider, or one more than it is off."""
        sizes = np.linalg.svd(np.linalg.solve(self.root, other.root), compute_uv=False)
        shift = self.distances(other.centre[None])[0] / np.sqrt(len(sizes))
        return float(max(sizes[0], 1 / sizes[-1], 1 + shift))
