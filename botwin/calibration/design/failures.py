"""Finding where, within the posterior, runs begin to fail."""

from dataclasses import replace

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.design.mode import Mode
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.optimiser import minimise
from botwin.problem.ranges import Array
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate


class EdgeFinder:
    """Bisects between the runs that failed and those that did not, among the posterior's draws."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._space = surrogate, surrogate.problem.parameters
        self._runs = 0
        self._beyond_tried = False  # whether a run has gone past the edge that holds the estimate

    def wanted(self, domain: Domain, modes: list[Mode]) -> Array:
        """Return ``g x p`` parameters to try, if it is unclear where the posterior is valid."""
        none = np.empty((0, self._space.dim))
        if not domain.has_region or self._surrogate.failing(2 * settings.STUMBLES):
            return none
        if not self._beyond_tried:  # failures that were accidents can seem to be a region
            best, allowed = modes[0], self._space.allows
            beyond = minimise(best.likelihood, best.theta, radius=settings.PROBE, allowed=allowed)
            if not domain.allows(beyond[None])[0]:
                return beyond[None]
        draws = np.vstack([each.draws for each in modes])
        safety = domain.safety(draws)
        spent = self._runs >= settings.EDGE_RUNS * (self._space.dim + 1)
        if spent or safety.min() > 1 + safety.std() / 2:
            return none
        doubtful = domain.could_fail(draws)
        order = safety[doubtful].argsort()
        order = np.roll(order, -(len(order) // 2))  # the middle one halves the doubt either way
        return draws[doubtful][order] if doubtful.mean() > settings.DOUBTFUL_DRAWS else none

    def note(self, domain: Domain, theta: Array) -> None:
        """Count ``g x p`` of those parameters as tried."""
        self._beyond_tried |= not domain.allows(theta).all()
        self._runs += len(theta)


def known_to_run(surrogate: Surrogate, domain: Domain, fit: Estimate) -> Estimate:
    """Move an estimate that might yet fail to a run that did not, if one is as good as it."""
    if not domain.could_fail(fit.theta[None])[0]:
        return fit
    theta = surrogate.parameters[~surrogate.failed]
    gaps = surrogate.problem.parameters.difference(theta, fit.theta).T
    distances = (np.linalg.solve(fit.covariance, gaps) * gaps).sum(0)
    near = distances.min() < settings.NEAR**2
    return replace(fit, theta=theta[distances.argmin()]) if near else fit
