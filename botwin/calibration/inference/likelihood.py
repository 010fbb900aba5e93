"""The emulated posterior density of the parameters, which every part of a calibration works on.

The optimiser descends it, the search tests the range with it, the planner draws from it, and the
result samples it. They differ only in whose `Residuals` they give it, and in whether the noise is
held, at its likeliest, or sampled.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from botwin.calibration.inference.misfit import Misfit
from botwin.calibration.inference.residuals import Residuals
from botwin.problem.ranges import Array, Space


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of ``p`` parameters in the unit cube, times their prior.

    Attributes:
        residuals: The forward model, less the readings.
        space: The parameters' ranges and their prior.
        misfit: What scores the residuals.
    """

    residuals: Residuals
    space: Space
    misfit: Misfit

    @classmethod
    def of(cls, residuals: Residuals, space: Space) -> Self:
        """Return that under the measurements' own noise: known, or else at its likeliest."""
        return cls(residuals, space, residuals.misfit)

    def held_at(self, theta: Array) -> Self:
        """Return it with the noise held where the fit at ``p`` parameters puts it."""
        return replace(self, misfit=self.misfit.held_at(self.residuals(theta[None])[0]))

    def cost(self, theta: Array) -> Array:
        """Return the negative log posterior density at ``g x p`` values, up to a constant."""
        return self.misfit.cost(self.residuals(theta)) + self.space.penalty(theta)

    def weights(self, theta: Array) -> Array:
        """Return the ``k`` factors that put the residuals in units of the noise at ``theta``."""
        return self.misfit.weights(self.residuals(theta[None])[0])

    def quadratic(self, theta: Array) -> tuple[Array, Array]:
        """Return the cost's gradient at ``p`` values, and its ``p x p`` Gauss-Newton curvature."""
        [residuals] = self.residuals(theta[None])
        weights = self.misfit.weights(residuals)
        J = self.residuals.jacobians(theta[None])[0] * weights[:, None]
        gradient, curvature = self.space.penalty_quadratic(theta)
        return gradient + J.T @ (residuals * weights), curvature + J.T @ J

    def root(self, theta: Array) -> Array:
        """Return a square root of the covariance of the Laplace approximation at ``p`` values."""
        J = self.residuals.jacobians(theta[None])[0] * self.weights(theta)[:, None]
        unit = self.space.prior_root
        values, vectors = np.linalg.eigh((J @ unit).T @ (J @ unit))
        return unit @ (vectors / np.sqrt(values.clip(0) + 1)) @ vectors.T

    def squared_errors(self, theta: Array) -> Array:
        """Return the expected squared lengths of the emulator's error, over the noise as held."""
        assert not self.misfit.learned.any()
        return self.residuals.squared_errors(theta) @ (1 / self.misfit.held)
