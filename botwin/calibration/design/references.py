"""The inputs and parameter values over which a criterion is averaged."""

import numpy as np

from botwin.acquisition.moments import likelihood_moments
from botwin.calibration.inference.covariances import field_likelihood
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.modes import local_modes
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array
from botwin.sampling.mixture import Mixture
from botwin.sampling.points import evenly, sobol, systematic
from botwin.surrogate.surrogate import Surrogate

COUNT = 96  # reference points of a criterion
_REPRESENTATIVE = 32  # distinct inputs that are taken to stand for those to come
_POOL, _CHOSEN = 160, 32  # parameter values that are drawn near the posterior, and kept


def field_inputs(X: Array, count: int = COUNT) -> Array:
    """Return ``count`` rows spread evenly over ``X``, with repeats if it is short."""
    return X[np.linspace(0, len(X) - 1, count).round().astype(int)]


def range_inputs(X: Array) -> Array:
    """Return inputs spread over the whole range."""
    return sobol(COUNT, X.shape[1])


def likely_inputs(X: Array) -> Array:
    """Return inputs like ``X``, mixed with the rest of the range if ``X`` shows too few of them."""
    distinct = len(np.unique(X[evenly(len(X), 10 * COUNT)], axis=0))
    uniform = round(COUNT / 2 * max(0.0, 1 - distinct / _REPRESENTATIVE))
    return np.vstack([field_inputs(X, COUNT - uniform), range_inputs(X)[:uniform]])


def influential_inputs(
    observed: ObservationModel, fit: Estimate, count: int, rng: np.random.Generator
) -> Array:
    """Draw the field's inputs in proportion to their leverage on the estimate."""
    leverage = (fit.precision * fit.variance_of(fit.jacobian)).sum(1) + 1e-12
    return observed.X[systematic(leverage, count, rng)]


def uncertain_parameters(
    surrogate: Surrogate,
    observed: ObservationModel,
    fit: Estimate,
    shift: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Draw parameters in proportion to the variance of the posterior there.

    A pool is drawn around the modes, widened by ``shift`` (the covariance that the emulator's error
    gives the estimate), and over the whole range. It is then resampled.

    Returns:
        ``r x p`` values, and the ``r`` log weights that make their average an integral.
    """
    space = surrogate.problem.parameters
    modes = local_modes(surrogate, observed, fit)
    covariances = np.array([mode.covariance for mode in modes])
    turn = np.where(space.periodic, fit.theta - 0.5, 0.0)
    means = space.confine([mode.theta for mode in modes] - turn)
    proposal = Mixture.of(
        np.vstack([means, means]),
        np.vstack([1.5 * covariances, 2 * (covariances + shift)]),
        np.full(2 * len(means), 0.4 / len(means)),
    )
    pool = proposal.sample(_POOL, rng)
    pool = pool[((pool >= 0) & (pool <= 1)).all(1)]
    log_proposal, pool = proposal.log_density(pool), space.confine(pool + turn)
    moments = likelihood_moments(field_likelihood(surrogate, observed, fit), surrogate.tensor(pool))
    log_variance = moments[1].cpu().numpy() + 2 * space.log_prior(pool)
    # The root keeps some variety: the variance is ruled by a few values while the emulator is poor.
    log_chance = 0.5 * (log_variance - log_proposal)
    chosen = systematic(np.exp(log_chance - log_chance.max()), _CHOSEN, rng)
    return pool[chosen], -(log_chance + log_proposal)[chosen]
