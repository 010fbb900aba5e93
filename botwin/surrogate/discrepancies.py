"""The discrepancies of all the outputs, with NumPy arrays in and out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botwin.models.field.discrepancy import Discrepancy, DiscrepancyKernel
from botwin.problem.ranges import Array


@dataclass(frozen=True)
class Discrepancies:
    """A `Discrepancy` for each of ``m`` outputs, over a field's ``n`` rows.

    Attributes:
        parts: The discrepancies.
        hyperparameters: For each, its kernel and the factor that it put on the noise's variance.
        seen: The ``n x m`` mask of the readings.
        weights: What each has been conditioned on.
    """

    parts: Sequence[Discrepancy]
    hyperparameters: Sequence[tuple[DiscrepancyKernel, float]]
    seen: Array
    weights: Sequence[Tensor] = ()

    def given(self, residuals: Array) -> Self:
        """Condition on ``n x m`` residuals, or on ``n x m x g`` sets of them."""
        pairs = enumerate(zip(self.parts, self.seen.T, strict=True))
        weights = [part.weights(self._tensor(residuals[rows, j])) for j, (part, rows) in pairs]
        return replace(self, weights=weights)

    def mean(self, X: Array) -> Array:
        """Return the ``k x m`` (``x g``) means at ``k x q`` inputs."""
        pairs = zip(self.parts, self.weights, strict=True)
        return (
            torch.stack([part.features(self._tensor(X)) @ w for part, w in pairs], 1).cpu().numpy()
        )

    def variance(self, X: Array) -> Array:
        """Return the ``k x m`` variances at ``k x q`` inputs."""
        return torch.stack([part.variance(self._tensor(X)) for part in self.parts], 1).cpu().numpy()

    def draws(
        self, residuals: Iterable[Array], factors: Array, rng: np.random.Generator
    ) -> Callable[[Array, Array], Array]:
        """Draw a whole function for each of ``g`` sets of residuals.

        Args:
            residuals: The sets, in blocks of ``k x n x m``.
            factors: The ``g x m`` factors on the variances.
            rng: Their randomness.

        Returns:
            A map from ``k x q`` inputs and the indices of ``h`` draws to ``h x k x m`` values.
        """
        blocks = [self.given(each.transpose(1, 2, 0)).weights for each in residuals]
        weights = [torch.cat(each, dim=1) for each in zip(*blocks, strict=True)]
        deviations = [part.deviations(len(factors), rng) for part in self.parts]

        def values(X: Array, which: Array) -> Array:
            inputs, columns = self._tensor(X), which.tolist()
            means = replace(self, weights=[each[:, columns] for each in weights]).mean(X)
            about = torch.stack([each(inputs, columns) for each in deviations], 1).cpu().numpy()
            return (means + about * np.sqrt(factors[which].T)).transpose(2, 0, 1)

        return values

    def total_variances(self) -> Array:
        """Return the ``n x m`` variances of the noise and the discrepancy together."""
        variances = np.ones(self.seen.shape)
        for j, part in enumerate(self.parts):
            variances[self.seen[:, j], j] = part.covariance.diagonal.cpu().numpy()
        return variances

    def precisions(self) -> Array:
        """Return the ``n x m`` precisions of each reading given all the others."""
        precisions = np.ones(self.seen.shape)
        for j, part in enumerate(self.parts):
            precisions[self.seen[:, j], j] = part.covariance.precisions().cpu().numpy()
        return precisions

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the ``m x a x b`` prior covariances."""
        return torch.stack([part.kernel(a, b) for part in self.parts])

    def whiten(self, A: Array) -> Array:
        """Whiten ``n x m x k`` columns by the noise and discrepancy together."""
        return self._each(A, [part.covariance.whiten for part in self.parts])

    def solve(self, A: Array) -> Array:
        """Multiply ``n x m x k`` columns by the inverse of that covariance."""
        return self._each(A, [part.covariance.solve for part in self.parts])

    def _each(self, A: Array, functions: Sequence[Callable[[Tensor], Tensor]]) -> Array:
        result = np.zeros(A.shape)
        for j, (function, rows) in enumerate(zip(functions, self.seen.T, strict=True)):
            result[rows, j] = function(self._tensor(A[rows, j])).cpu().numpy()
        return result

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.array(array, dtype=float)).to(
            self.parts[0].covariance.diagonal.device
        )
