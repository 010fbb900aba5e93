"""The one search for other modes, by history matching (Craig and others, 1997).

A value is ruled out if it would take several of the emulator's errors to make it fit as well as the
best. Values over the whole range are tested so, and with them the optima of the emulator's mean.
An optimum that is not ruled out is a lead, and is run first. Then come the runs that would teach
most about the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.design.mode import Mode
from botwin.calibration.design.optima import Optima
from botwin.problem.ranges import Array
from botwin.sampling.points import made_valid, shifted_sobol

_WORST_OF_MANY = 1.25  # how many more error bars the worst single residual is allowed
_BENEFIT = 2.0  # and an optimum of the emulator's mean, which is far likelier to be a mode
_LEAD = 0.1  # of the typical excess in χ², under which such an optimum is a lead


@dataclass(frozen=True)
class Screen:
    """The values that cannot be ruled out, the likeliest first.

    Attributes:
        leads: The ``k x p`` optima of the emulator's mean among them.
        rest: The ``g x p`` others.
        least: The lowest `implausibility` of all.
    """

    leads: Array
    rest: Array
    least: float

    @classmethod
    def of(cls, optima: Optima, modes: Sequence[Mode], rng: np.random.Generator) -> Self:
        """Test an even spread of valid values and the emulator's optima, apart from the modes."""
        (likelihood, peaks), best = optima.overview(), modes[0].theta
        space, surrogate = likelihood.space, optima.surrogate
        spread = space.from_prior(shifted_sobol(settings.SCREEN, space.dim, rng))
        theta = np.vstack([best, made_valid(space, spread, rng), peaks])
        peak = np.arange(len(theta)) > settings.SCREEN

        weights, ratio = likelihood.weights(best) ** 2, surrogate.overconfidence
        inflation = min(ratio, settings.WORST_AFAR) if ratio < np.inf else 1.0
        misses = likelihood.residuals(theta) ** 2 * weights
        variances = inflation * likelihood.residuals.variances(theta) * weights
        excess = misses.sum(1) + 2 * space.penalty(theta)
        excess -= excess[0]
        errors = np.sqrt(variances.sum(1))
        # One residual that is surely too large rules a value out, however unsure the rest.
        alone = implausibility(misses - misses[0], np.sqrt(variances)).max(1) / _WORST_OF_MANY
        scores = np.maximum(implausibility(excess, errors), alone)
        scores[peak] /= _BENEFIT

        known = (errors < 1) | optima.known(theta) | ~optima.domain.allows(theta)
        for mode in modes:
            known |= mode.distances(theta, mode.theta) ** 2 < settings.within_posterior(space.dim)
        known |= peak & (excess > _LEAD * np.median(excess))
        scores[known], scores[0] = np.inf, np.inf
        order = scores.argsort(kind="stable")
        order = order[scores[order] < settings.ERROR_BARS]
        return cls(theta[order[peak[order]]], theta[order[~peak[order]]], float(scores.min()))

    def __len__(self) -> int:
        return len(self.leads) + len(self.rest)


def implausibility(excess: Array, error: Array) -> Array:
    """Return how many of the emulator's errors it would take to make some values fit as well.

    Args:
        excess: Their emulated χ², less that of the best fit.
        error: The expected length of the emulator's error there, over the noise.
    """
    return np.sqrt(np.maximum(excess, 0)) / (error + settings.SLACK / settings.ERROR_BARS)
