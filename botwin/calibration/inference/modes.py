"""The distinct optima that may share the posterior."""

import numpy as np

from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.noise import ObservationModel
from botwin.surrogate.surrogate import Surrogate

_PLAUSIBLE = 30.0  # nats behind the best within which a local optimum may hold some mass


def local_modes(
    surrogate: Surrogate, observed: ObservationModel, fit: Estimate, within: float = _PLAUSIBLE
) -> list[Estimate]:
    """Return the distinct optima that fit ``within`` some nats of the best, the estimate first."""
    space, slices = surrogate.problem.parameters, surrogate.slices(observed.X)
    thetas = np.array([fit.theta, *fit.others])
    costs = (
        observed.cost(observed.residuals(slices.mean(thetas)), slices.spread) / observed.inflation
    )
    modes = [fit]
    for theta, cost in zip(thetas[1:], costs[1:], strict=True):
        gaps = [(space.difference(theta, mode.theta), mode.information) for mode in modes]
        if cost < costs[0] + within and all(gap @ H @ gap > 4 for gap, H in gaps):
            modes.append(linearised(slices, observed, space, theta))
    return modes
