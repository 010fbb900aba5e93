"""The distinct optima that may share the posterior."""

from collections.abc import Sequence

import numpy as np

from botwin.calibration.inference.checks import LocalFit
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import ReadingResiduals
from botwin.problem.ranges import Array, Space
from botwin.surrogate.surrogate import Surrogate

_PLAUSIBLE = 30.0  # nats behind the best within which a local optimum may hold some mass
_LEAST_SHARE = 0.01  # of the draws, for a mode to be listed
_VALLEY = 0.1  # draws between two modes, over those about the lesser, if they are separate


def local_modes(
    surrogate: Surrogate, observed: ObservationModel, fit: Estimate, within: float = _PLAUSIBLE
) -> list[Estimate]:
    """Return the distinct optima that fit ``within`` some nats of the best, the estimate first."""
    space, slices = surrogate.problem.parameters, surrogate.slices(observed.X)
    thetas = np.array([fit.theta, *fit.others])
    costs = Likelihood.of(ReadingResiduals(slices, Whitener(observed)), space).cost(thetas)
    modes = [fit]
    for theta, cost in zip(thetas[1:], costs[1:], strict=True):
        gaps = [(space.difference(theta, mode.theta), mode.information) for mode in modes]
        if cost < costs[0] + within and all(gap @ H @ gap > 4 for gap, H in gaps):
            modes.append(linearised(slices, observed, space, theta))
    return modes


def weighed_modes(
    space: Space, optima: Sequence[Estimate | LocalFit], draws: Array
) -> list[tuple[Array, float]]:
    """Keep the optima that a valley in the ``n x p`` draws parts from the earlier ones.

    Optima along one ridge are one mode. Each that is kept comes with its share of the draws.
    """

    def parted(a: Estimate | LocalFit, b: Estimate | LocalFit) -> bool:
        step = space.difference(b.theta, a.theta)
        direction = np.linalg.solve(a.covariance + b.covariance, step)
        along = space.difference(draws, a.theta + step / 2) @ direction / (step @ direction)
        before, _, between, _, after = np.histogram(along, np.array([-6, -2, -1, 1, 2, 6]) / 8)[0]
        return bool(between <= _VALLEY * min(before, after) and after >= _LEAST_SHARE * len(draws))

    kept = [optima[0]]
    for each in optima[1:]:
        if all(parted(earlier, each) for earlier in kept):
            kept.append(each)
    gaps = [(space.difference(draws, each.theta), each.covariance) for each in kept]
    nearest = np.argmin([(np.linalg.solve(C, gap.T) * gap.T).sum(0) for gap, C in gaps], axis=0)
    return [(each.theta, float(np.mean(nearest == i))) for i, each in enumerate(kept)]
