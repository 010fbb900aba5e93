"""The far ends of a posterior, by the profile likelihood (Raue and others, 2009).

One parameter is moved outwards in steps, and the others are fitted again after each. That follows
a thin ridge or a low plateau to its end. Such a tail may hold a fifth of the posterior, though a
hundred draws about the mode miss it. The emulator would then go untested there, and a sampler is
slow to find it unaided.
"""

from collections.abc import Callable, Iterator

import numpy as np

from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.optimiser import minimise
from botwin.problem.ranges import Array

_DEPTH = 8.0  # nats below the mode, at which a profile ends
_STEPS = 8  # the most in each direction


def beyond_the_draws(
    likelihood: Likelihood, mode: Array, draws: Array, allowed: Callable[[Array], Array]
) -> Array:
    """Return ``k x p`` values that lie outside some draws, and still fit well.

    A posterior that is nearly normal has none.

    Args:
        likelihood: What each step minimises.
        mode: The ``p`` best parameters, in the unit cube.
        draws: ``g x p`` values about it. Each profile starts from the outermost.
        allowed: Says which of some values a profile may reach.
    """
    space = likelihood.space
    ceiling = likelihood.cost(mode[None])[0] + _DEPTH
    found = []
    for column in np.flatnonzero(~space.periodic).tolist():
        values = draws[:, column]
        half_span = np.ptp(values) / 2
        for start, step in ((values.argmin(), -half_span), (values.argmax(), half_span)):
            for theta in _profile(likelihood, draws[start], column, step):
                if not (likelihood.cost(theta[None])[0] < ceiling and allowed(theta[None])[0]):
                    break
                found.append(theta)
    return np.reshape(found, (-1, space.dim))


def _profile(likelihood: Likelihood, theta: Array, column: int, step: float) -> Iterator[Array]:
    """Yield the best fits as one parameter steps towards its bound.

    Each is predicted along the Laplace approximation's regression line, and then corrected.
    """
    for _ in range(_STEPS):
        move = np.clip(theta[column] + step, 0, 1) - theta[column]
        if not abs(move) > abs(step) / 10:
            return
        root = likelihood.root(theta)
        covariances = root @ root[column]
        predicted = likelihood.space.confine(theta + move * covariances / covariances[column])
        theta = minimise(likelihood, predicted, held=column)
        yield theta
