"""The runs' residuals in a few coordinates, so that the number of readings stops mattering."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from botwin.calibration.inference.estimate import penalty
from botwin.calibration.inference.observations.model import LEAST_NOISE, ObservationModel
from botwin.models.field.covariance import Covariance
from botwin.problem.ranges import Array
from botwin.surrogate.local import LocalSurrogate

_FLOORS = LEAST_NOISE, 1e-12  # of an output's spread and of its size: an exact fit ends somewhere


class Misfit:
    """Each run's residuals, in an orthonormal basis of those of all the runs.

    An emulator's prediction is a combination of runs, so its sum of squares is exact in these
    coordinates, of which each output has no more than there are runs. It is empty until `update`.

    Args:
        surrogate: The runs.
        observed: The measurements.
        covariances: Each output's covariance, by which its residuals are whitened. An unknown noise
            is then a factor on it.

    Attributes:
        theta: The ``n x p`` parameters of the runs.
        vectors: Their ``n x k`` coordinates, which are zero for a run that failed.
        membership: The ``k x m`` indicator of each coordinate's output.
        counts: The ``m`` numbers of readings.
        costs: Each run's negative log posterior density, or infinity if it is of no use.
    """

    def __init__(
        self,
        surrogate: LocalSurrogate,
        observed: ObservationModel,
        covariances: Sequence[Covariance] | None = None,
    ) -> None:
        self.surrogate, self.observed, self._covariances = surrogate, observed, covariances
        self.space, self.matched = surrogate.problem.parameters, surrogate.match(observed.X)
        self.counts = observed.seen.sum(0)
        m = len(self.counts)
        self._bases: list[list[Array]] = [[] for _ in range(m)]
        self.vectors, self.membership = np.empty((0, 0)), np.empty((0, m))
        white = self._white(observed.Y)
        sizes = np.array([[len(y) * y.var() if len(y) else 0.0, y @ y] for y in white])
        least = self.counts * (observed.least_noise if covariances is None else 0.0) ** 2
        self._least_squares, self._flat = sizes @ np.square(_FLOORS) + least, sizes[:, 0] == 0
        self.theta, self.costs = np.empty((0, self.space.dim)), np.empty(0)

    def update(self) -> Self:
        """Catch up with the surrogate's runs."""
        surrogate, failed = self.surrogate, self.surrogate.failed
        for place in range(len(self.vectors), len(surrogate.runs)):
            self.vectors = np.pad(self.vectors, ((0, 1), (0, 0)))
            if surrogate.runs[place].outputs:
                residuals = surrogate.at([place], self.matched)[0] - self.observed.Y
                for j, each in enumerate(self._white(residuals.clip(-1e100, 1e100))):
                    self._add(j, each)
        self.theta = surrogate.parameters
        # Readings that are all alike, as zeros are, have no spread. The first runs' stands in.
        first = self.vectors[~failed][: self.space.dim + 1] ** 2 @ self.membership
        typical = np.where(first > 0, first, first.max(0, initial=0)).min(0, initial=1e200)
        self._floor = self._least_squares + self._flat * LEAST_NOISE**2 * typical + 1e-200
        usable = ~failed & self.space.allows(self.theta)
        self.costs = np.where(usable, self.cost(self.vectors, self.theta), np.inf)
        return self

    def variances(self, vectors: Array) -> Array:
        """Return the ``... x m`` noise variances that ``... x k`` residuals suggest."""
        squares, belief = vectors**2 @ self.membership, self.observed.prior_sample_size
        if np.isinf(belief):
            return np.ones_like(squares)
        counts = self.counts + belief
        return np.where(counts > 0, (squares + self._floor + belief) / counts.clip(1e-100), 1.0)

    def weights(self, vector: Array) -> Array:
        """Return the ``k`` factors that put residuals in units of the noise that these suggest."""
        return self.membership @ self.variances(vector) ** -0.5

    def cost(self, vectors: Array, theta: Array) -> Array:
        """Return the negative log posterior density of ``g`` residuals, at their best noise."""
        belief = self.observed.prior_sample_size
        if np.isinf(belief):
            misfit = (vectors**2).sum(-1)
        else:
            misfit = np.log(self.variances(vectors)) @ (self.counts + belief)
        return misfit / 2 + penalty(self.space, theta)

    def squares(self, vectors: Array, theta: Array, weights: Array) -> Array:
        """Return χ² with the prior's for ``g`` residuals, under the noise of given `weights`."""
        return ((vectors * weights) ** 2).sum(1) + 2 * penalty(self.space, theta)

    def _white(self, values: Array) -> list[Array]:
        """Return each output's column of ``n x m`` values, whitened, without its gaps."""
        if self._covariances is None:
            values = self.observed.whiten(values / self.observed.shape)
        columns = [v[rows] for v, rows in zip(values.T, self.observed.seen.T, strict=True)]
        if self._covariances is None:
            return columns
        pairs = zip(self._covariances, map(self.surrogate.tensor, columns), strict=True)
        return [each.whiten(column[:, None])[:, 0].cpu().numpy() for each, column in pairs]

    def _add(self, output: int, residuals: Array) -> None:
        """Project the latest run's residuals, and extend the basis by what is left of them."""
        basis, size = self._bases[output], np.linalg.norm(residuals)
        coordinates = np.zeros(len(basis))
        for _ in range(2):  # the second pass restores the orthogonality that rounding spoils
            for i, direction in enumerate(basis):
                coordinates[i] += (share := direction @ residuals)
                residuals = residuals - share * direction
        self.vectors[-1, self.membership[:, output] > 0] = coordinates
        if (left := np.linalg.norm(residuals)) > 1e-14 * size and len(basis) < len(residuals):
            basis.append(residuals / left)
            self.vectors = np.pad(self.vectors, ((0, 0), (0, 1)))
            self.vectors[-1, -1] = left
            self.membership = np.vstack([self.membership, np.eye(len(self.counts))[output]])
