"""An interval for a twin's estimate that is cheap enough to give at every step."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import stdtrit

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import matrix_root, sobol
from botwin.surrogate.slices import Slices

_NO_RIVALS = np.empty((0, 0)), np.empty(0)


@dataclass(frozen=True)
class Uncertainty:
    """A Student t around the estimate, stretched to take in other values that fit as well.

    Attributes:
        theta: The ``p`` parameters in the unit cube.
        covariance: Their ``p x p`` covariance.
        dof: The degrees of freedom.
        rivals: ``g x p`` other values, and how many nats worse each fits.
    """

    theta: Array
    covariance: Array
    dof: float
    rivals: tuple[Array, Array] = _NO_RIVALS

    def intervals(self, space: Space, level: float) -> dict[str, tuple[float, float]]:
        """Return each parameter's interval in the user's units."""
        reach = stdtrit(self.dof, 0.5 + level / 2)
        (others, deficits), spread = self.rivals, np.sqrt(self.covariance.diagonal().clip(0))
        gaps = space.difference(others[deficits < reach**2 / 2].reshape(-1, space.dim), self.theta)
        gaps = np.vstack([gaps, reach * spread, -reach * spread]).clip(
            *np.where(space.periodic, [[-0.5], [0.5]], [[-1], [1]])
        )
        return space.intervals(self.theta + np.array([gaps.min(0), gaps.max(0)]))

    def sample(self, space: Space, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x p`` draws of the Student t, those that are not valid drawn again."""
        root, draws = matrix_root(self.covariance), np.full((count, space.dim), np.inf)
        for _ in range(20):
            outside = ((abs(draws - 0.5) > 0.5) & ~space.periodic | np.isinf(draws)).any(1)
            outside[~outside] = ~space.allows(draws[~outside])
            stretch = np.sqrt(self.dof / rng.chisquare(self.dof, (outside.sum(), 1)))
            draws[outside] = self.theta + stretch * rng.standard_normal(draws[outside].shape) @ root
        draws = space.confine(draws)
        return np.where(space.allows(draws)[:, None], draws, self.theta)


def degrees_of_freedom(observed: ObservationModel, parameters: int) -> float:
    """Return how many independent readings there are to spare for the noise."""
    return max(
        1.0,
        float(
            observed.seen.sum() / observed.inflation
            - parameters
            + min(observed.prior_sample_size, 1e6)
        ),
    )


def serial_excess(fit: Estimate, correlation: Array) -> Array:
    """Return the ``p x p`` covariance that AR(1) noise adds to that of the estimate."""
    p = len(fit.theta)
    excess = np.zeros((p, p))
    if fit.discrepancy is None:  # a discrepancy has taken up what neighbouring readings share
        for j, rho in enumerate(correlation):
            if rho > 0.01:
                pull = np.sqrt(fit.precision[:, j, None]) * fit.jacobian[:, j]
                cross = pull.T @ lfilter([0, rho], [1, -rho], pull, axis=0)
                excess += cross + cross.T
    return fit.covariance @ excess @ fit.covariance


def rivals(
    slices: Slices, observed: ObservationModel, space: Space, fit: Estimate
) -> tuple[Array, Array]:
    """Return the values over the whole range that fit nearly as well, and by how much less."""
    thetas = np.vstack([fit.theta, *fit.others, sobol(128, len(fit.theta))])
    costs = (
        observed.cost(observed.residuals(slices.mean(thetas)), slices.spread) / observed.inflation
    )
    near = (costs < costs[0] + 10) & space.allows(thetas)
    return thetas[near], (costs - costs[0])[near]
