"""Combining the filter's forecast with the plain ones, by stacked regression.

The weights are those, of all that are positive and add up to 1, which would have given the least
error so far. Each batch counts by its root mean square error, so that no wild one decides them. A
ridge draws them towards the filter, which has all the weight at first.

The weights say nothing of a row on which the forecasts disagree far more than they ever have, as
they do after a jump. So each row also joins the regression, as if the filter were right about it.

References: Breiman, "Stacked regressions" (1996). Azoury and Warmuth, "Relative loss bounds for
on-line density estimation with the exponential family of distributions" (2001).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import nnls

from botwin.filtering import settings
from botwin.problem.ranges import Array


@dataclass(frozen=True)
class Stack:
    """The record of ``k`` forecasts of ``m`` outputs, the filter's first. Each sum fades.

    Attributes:
        products: The ``m x k x k`` weighted sums of the products of their errors.
        batches: The ``m`` numbers of batches in those.
        masses: The ``m`` sums of the batches' weights.
        log_losses: The ``m`` sums of the logs of the batches' losses.
    """

    products: Array
    batches: Array
    masses: Array
    log_losses: Array

    @classmethod
    def empty(cls, forecasts: int, outputs: int) -> Self:
        """Return one that has had no batch."""
        return cls(np.zeros((outputs, forecasts, forecasts)), *np.zeros((3, outputs)))

    @cached_property
    def weights(self) -> Array:
        """The ``m x k`` weights."""
        outputs, count, _ = self.products.shape
        weights = np.eye(1, count).repeat(outputs, axis=0)
        for j in np.flatnonzero(self.batches):
            batch_loss = np.exp(self.log_losses[j] / self.batches[j])
            ridge = settings.RIDGE * batch_loss * (np.arange(count) > 0)
            rounding = 1e-12 * self.products[j].diagonal()
            root = np.linalg.cholesky(self.products[j] + np.diag(ridge + rounding + 1e-300))
            root /= root[0, 0]
            # Of the positive weights with any one sum, these have the least quadratic form.
            best = nnls(root.T, np.linalg.solve(root, np.ones(count)), maxiter=100 * count)[0]
            weights[j] = best / best.sum()
        return weights

    def combined(self, forecasts: Array, size: Array) -> Array:
        """Return the combination of ``k x n x m`` forecasts, of readings with these sizes."""
        moves = self.weights - np.eye(1, len(forecasts))
        gaps = np.einsum("mk,knm->nm", moves, forecasts - forecasts[0])
        squares = np.einsum("mk,mkl,ml->m", moves, self.products, moves).clip(0)
        usual = squares * self.batches / np.maximum(self.masses, 1e-300)
        return forecasts[0] + gaps * usual / (usual + (gaps / size) ** 2 + 1e-300)

    def scored(self, readings: Array, forecasts: Array, size: Array) -> Self:
        """Return it after ``n x m`` readings, or NaN, of which those were the forecasts."""
        errors = (readings - self.combined(forecasts, size)) / size
        seen = np.isfinite(errors)
        typical = np.sqrt((errors**2).sum(0, where=seen) / seen.sum(0).clip(1))
        masses = (typical > 0) / np.maximum(typical, 1e-300)
        losses = np.where(typical > 0, seen.sum(0) * typical, 1.0)
        each = np.where(seen, (readings - forecasts) / size, 0.0).transpose(2, 0, 1)
        return type(self)(
            settings.STACK_MEMORY * self.products + masses[:, None, None] * each @ each.mT,
            settings.STACK_MEMORY * self.batches + (typical > 0),
            settings.STACK_MEMORY * self.masses + masses,
            settings.STACK_MEMORY * self.log_losses + np.log(losses),
        )
