"""Draws that span a posterior of any shape, by randomised maximum likelihood (Oliver, 1996).

Each draw is the best fit to readings with fresh noise added, under a weak pull towards a random
point of the ranges. So the draws lie all along a ridge, however thin and curved, and all over a
plateau, where a Markov chain would need thousands of steps. Their density is only roughly the
posterior's, which is enough to choose runs by.

Where the emulator is unsure, the readings count for less. The draws therefore reach as far as the
posterior could, and not only as far as the emulator's mean says that it does.
"""

from collections.abc import Callable

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.inference.likelihood import Likelihood
from botwin.problem.ranges import RANGE_PRECISION, Array
from botwin.sampling.points import matrix_root

_ITERATIONS = 16  # Gauss-Newton steps
_LONGEST = 0.15  # of one step, in widths of the ranges
_CONVERGED = 0.1  # the χ² that a step is expected to gain
_DOUBT = 4.0  # on the variance of the emulator's error: two of its standard deviations
_HALVINGS = 8  # of the way back to the mode, for a draw that ends in a poor fit


def perturbed_optima(
    likelihood: Likelihood,
    mode: Array,
    allowed: Callable[[Array], Array],
    inflation: float,
    rng: np.random.Generator,
) -> Array:
    """Return ``g x p`` draws, a little more spread than the posterior. The last is the mode.

    Args:
        likelihood: The emulated posterior.
        mode: Its ``p`` best parameters, from which every draw starts.
        allowed: Says which of some values are valid. The others are dropped.
        inflation: The factor on the emulator's stated variance that its tests call for.
        rng: The source of randomness.
    """
    space, residuals, held = likelihood.space, likelihood.residuals, likelihood.held_at(mode)
    shape, spread = (settings.DRAWS, space.dim), np.sqrt(settings.TEMPERATURE)
    weights, [shared] = held.weights(mode), held.squared_errors(mode[None])

    # The prior is taken as normal about the mode. So is the fit, if a bound keeps it from its best.
    prior, ranges = space.penalty_quadratic(mode)[1], np.diag(RANGE_PRECISION / space.widths**2)
    span = residuals.jacobians(mode[None])[0] * weights[:, None] @ held.root(mode)
    centre = residuals(mode[None])[0] * weights

    def trust(theta: Array) -> Array:
        return (1 + _DOUBT * inflation * (held.squared_errors(theta) - shared).clip(0)) ** -0.5

    def tempered(columns: Array, trust: Array) -> Array:
        imitable = span @ (span.T @ columns)
        return imitable + trust[:, None, None] * (columns - imitable)

    targets = span @ (span.T @ centre) + spread * rng.standard_normal((len(weights), shape[0])).T
    anchors = space.difference(space.bulk[0] + space.widths * rng.random(shape), mode)
    forces = anchors @ ranges + spread * rng.standard_normal(shape) @ matrix_root(prior)
    low, high = np.where(space.periodic, [[-0.5], [0.5]], np.array([[0.0], [1.0]]) - mode)

    offsets, moving = np.zeros(shape), np.arange(shape[0])
    for iteration in range(_ITERATIONS):
        x = offsets[moving]
        theta = mode + (x if iteration else x[:1])
        scales = trust(theta)
        J = tempered(residuals.jacobians(theta) * weights[:, None], scales)
        errors = tempered((residuals(theta) * weights - targets[moving])[..., None], scales)
        gradient = (errors.swapaxes(1, 2) @ J)[:, 0] + x @ (prior + ranges) - forces[moving]
        free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
        curvature = (J.swapaxes(1, 2) @ J + prior) * (free[:, None] & free[..., None]) + ranges
        steps = -np.linalg.solve(curvature, (gradient * free)[..., None])[..., 0]
        lengths = abs(steps / space.widths).max(1, keepdims=True)
        offsets[moving] = (x + steps / np.maximum(lengths / _LONGEST, 1)).clip(low, high)
        moving = moving[-(steps * gradient).sum(1) > _CONVERGED]
        if not len(moving):
            break

    [least] = likelihood.cost(mode[None])
    poor = np.ones(shape[0], dtype=bool)
    for _ in range(_HALVINGS):
        theta = mode + offsets[poor]
        changes = tempered((residuals(theta) * weights - centre)[..., None], trust(theta))[..., 0]
        excess = 2 * (
            likelihood.misfit.cost((centre + changes) / weights) + space.penalty(theta) - least
        )
        poor[poor] = ~(excess < settings.within_posterior(space.dim))
        if not poor.any():
            break
        offsets[poor] /= 2
    draws = space.confine(mode + offsets[~poor])
    return np.vstack([draws[allowed(draws)], mode])
