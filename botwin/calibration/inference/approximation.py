"""What the emulator's error does to a posterior, and how the posterior allows for it.

The method is the Bayesian approximation error (Kaipio and Somersalo, 2005). The error's covariance
is averaged over the posterior, and added to the noise's. So only those combinations of readings
that the emulator is unsure of count for less, and a ridge thickens without widening the parameters
that lie across it. An error that varied with the parameters would instead draw the posterior of a
simulator that cannot match the data to wherever there are no runs.

The error is split into the part that a change of the parameters could imitate, and the rest, and
the two are taken as independent. The estimate then stays that of least squares, and its covariance
gains just the sandwich ``H⁻¹JᵀSJH⁻¹``, however poorly the error's correlations are known.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Misfit
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import Residuals
from botwin.problem.ranges import Array
from botwin.sampling.points import matrix_root
from botwin.surrogate.slices import Slices

_NEGLIGIBLE = 1e-3  # of the noise's variance


class EmulatorError:
    """The emulator's error about one mode.

    Args:
        likelihood: The emulated posterior.
        theta: The ``p`` parameters of the mode.
        draws: ``g x p`` values that stand for the posterior.
        inflation: The factor on the emulator's stated variance that its tests call for.
    """

    def __init__(
        self, likelihood: Likelihood, theta: Array, draws: Array, inflation: float
    ) -> None:
        self._likelihood, self._theta, self._draws = likelihood, theta, draws
        residuals = likelihood.residuals
        self._weights = likelihood.weights(theta)
        self._scale = np.sqrt(inflation) * self._weights[:, None]
        self._white = residuals(theta[None])[0] * self._weights
        self._root = likelihood.root(theta)
        # What a step of one standard error does to the residuals, along each of p directions.
        self._steps = residuals.jacobians(theta[None])[0] * self._weights[:, None] @ self._root
        self._factor = residuals.error_factor(draws) * self._scale
        self._moves = self._steps.T @ self._factor

    @property
    def shift(self) -> Array:
        """The ``p x p`` covariance that the error gives the estimate."""
        moves = self._root @ self._moves
        return moves @ moves.T

    @cached_property
    def size(self) -> float:
        """The error in standard errors of the parameters.

        The error at the mode is shared by all the draws, and moves the whole posterior: that counts
        along its worst direction. The further error ``e`` of the draws changes their log density by
        about ``|e|`` and by ``e·r``, for whitened residuals ``r``. Those two are averaged, and
        shared among the parameters.
        """
        shared = self._likelihood.residuals.error_factor(self._theta[None]) * self._scale
        shift = np.linalg.norm(self._steps.T @ shared, 2) ** 2
        further = self._distortion(self._factor) - self._distortion(shared)
        return float(np.sqrt(shift + max(further, 0.0)))

    @cached_property
    def widened(self) -> Likelihood:
        """The likelihood with the error added to the noise."""
        imitable = self._steps @ matrix_root(self._moves @ self._moves.T)
        factor = np.hstack([imitable, self._factor - self._steps @ self._moves])
        directions, sizes, _ = np.linalg.svd(factor, full_matrices=False)
        kept = sizes**2 > _NEGLIGIBLE
        directions, shares = directions[:, kept], 1 - (1 + sizes[kept] ** 2) ** -0.5
        likelihood, weights = self._likelihood, self._weights[:, None]
        # Where the noise is learned, the mode's own residuals stay whole, since they tell its size.
        centre = self._white / self._weights * likelihood.residuals.misfit.learned
        shrunk = Shrunk(
            likelihood.residuals, centre, directions * weights, directions * shares / weights
        )
        return replace(likelihood, residuals=shrunk)

    def _distortion(self, factor: Array) -> float:
        squares = (factor**2).sum() + ((self._white @ factor) ** 2).sum()
        return float(squares) / (2 * len(self._theta))


def prediction_error(slices: Slices, observed: ObservationModel, fit: Estimate) -> float:
    """Return the emulator's stated error in predictions at the estimate, in the worst output.

    It is a root mean square over the inputs of ``slices``, in units of the noise and the estimate's
    own error together.
    """
    noise = np.mean(fit.scale**2, axis=0) * observed.excess(fit.residuals / fit.scale)
    # A poor emulator's error passes for noise, so the noise is believed only up to a point.
    yardstick = np.minimum(noise, slices.spread**2 / 2)
    yardstick += fit.variance_of(slices.linearise(fit.theta)[1]).mean(0)
    ratios = slices.variance(fit.theta[None])[0].mean(0) / yardstick
    return float(np.sqrt(ratios[observed.seen.any(0)].max()))


@dataclass(frozen=True)
class Shrunk:
    """`Residuals` that are shrunk along the directions in which the emulator errs.

    Attributes:
        whole: The residuals as the emulator gives them.
        centre: The ``k`` values towards which they are shrunk.
        onto: The ``k x l`` map to their components along those directions.
        back: The ``k x l`` map from those components to what is taken off.
    """

    whole: Residuals
    centre: Array
    onto: Array
    back: Array

    @property
    def misfit(self) -> Misfit:
        """As for `Residuals`."""
        return self.whole.misfit

    def __call__(self, theta: Array) -> Array:
        """As for `Residuals`."""
        residuals = self.whole(theta)
        return residuals - (residuals - self.centre) @ self.onto @ self.back.T

    def jacobians(self, theta: Array) -> Array:
        """As for `Residuals`."""
        jacobians = self.whole.jacobians(theta)
        return jacobians - self.back @ (self.onto.T @ jacobians)

    def squared_errors(self, theta: Array) -> Array:
        """Return those of the whole residuals."""
        return self.whole.squared_errors(theta)

    def variances(self, theta: Array) -> Array:
        """Return those of the whole residuals."""
        return self.whole.variances(theta)

    def error_factor(self, theta: Array) -> Array:
        """Return that of the whole residuals."""
        return self.whole.error_factor(theta)
