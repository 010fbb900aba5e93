"""Draws that span a posterior of any shape, by randomised maximum likelihood (Oliver, 1996).

Each draw is the best fit to readings with fresh noise added, under a weak pull towards a random
point of the ranges. So the draws lie all along a ridge, however thin and curved, and all over a
plateau, where a Markov chain would need thousands of steps. Their density is only roughly the
posterior's, which is enough to choose runs by.

Where the emulator is unsure, a misfit that no change of the parameters could mend counts for less.
The draws therefore reach as far as the posterior could, and not only as far as the emulator's mean
says that it does.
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
_LEAST_TRUST = 0.2  # a floor on the tempering, or draws would fit wherever there are no runs
_HALVINGS = 8  # of the way back to the mode, for a draw that ends in a poor fit


class PerturbedFits:
    """Fits about one mode, many at a time.

    Their steps are not checked, as `minimise` checks its own. A step along a curved ridge leaves
    it, and the next one returns.

    Args:
        likelihood: The emulated posterior.
        mode: Its ``p`` best parameters, from which every fit starts.
        inflation: The factor on the emulator's stated variance that its tests call for.
    """

    def __init__(self, likelihood: Likelihood, mode: Array, inflation: float) -> None:
        self._likelihood, self._mode, self._inflation = likelihood, mode, inflation
        self._space, self._held = likelihood.space, likelihood.held_at(mode)
        self._weights = self._held.weights(mode)
        self._centre = self._white(mode[None])[0]
        [self._shared] = self._held.squared_errors(mode[None])
        [jacobian] = likelihood.residuals.jacobians(mode[None])
        self._span = jacobian * self._weights[:, None] @ self._held.root(mode)
        self._prior = self._space.penalty_quadratic(mode)[1]  # taken as normal about the mode
        self._ranges = np.diag(RANGE_PRECISION / self._space.widths**2)

    def draws(self, allowed: Callable[[Array], Array], rng: np.random.Generator) -> Array:
        """Return ``g x p`` valid draws, a little more spread than the posterior, and the mode."""
        space, mode, spread = self._space, self._mode, np.sqrt(settings.TEMPERATURE)
        shape = settings.DRAWS, space.dim
        noise = spread * rng.standard_normal((len(self._weights), settings.DRAWS)).T
        anchors = space.difference(space.bulk[0] + space.widths * rng.random(shape), mode)
        forces = anchors @ self._ranges
        forces += spread * rng.standard_normal(shape) @ matrix_root(self._prior)
        offsets = self._fitted(noise, forces)
        poor = np.ones(settings.DRAWS, dtype=bool)
        for _ in range(_HALVINGS):
            poor[poor] = ~(
                self._excess(mode + offsets[poor]) < settings.within_posterior(space.dim)
            )
            if not poor.any():
                break
            offsets[poor] /= 2
        draws = space.confine(mode + offsets[~poor])
        return np.vstack([draws[allowed(draws)], mode])

    def towards(self, anchor: Array) -> Array:
        """Return the fit to the readings as they are, under the weak pull towards one point."""
        force = self._space.difference(anchor, self._mode) @ self._ranges
        [offset] = self._fitted(np.zeros((1, len(self._weights))), force[None])
        return self._space.confine(self._mode + offset)

    def _fitted(self, noise: Array, forces: Array) -> Array:
        """Return the ``g x p`` offsets of the fits to ``g x k`` noises, under ``g x p`` pulls."""
        space, mode, prior, ranges = self._space, self._mode, self._prior, self._ranges
        # If a bound keeps the mode from its best, the readings are moved until it is the best.
        targets = self._span @ (self._span.T @ self._centre) + noise
        low, high = np.where(space.periodic, [[-0.5], [0.5]], np.array([[0.0], [1.0]]) - mode)
        offsets, moving = np.zeros_like(forces), np.arange(len(forces))
        for iteration in range(_ITERATIONS):
            x = offsets[moving]
            theta = mode + (x if iteration else x[:1])  # they all begin alike
            trust = self._trust(theta)
            J = self._likelihood.residuals.jacobians(theta) * self._weights[:, None]
            J = self._tempered(J, trust)
            errors = self._tempered((self._white(theta) - targets[moving])[..., None], trust)
            gradient = (errors.swapaxes(1, 2) @ J)[:, 0] + x @ (prior + ranges) - forces[moving]
            free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
            curvature = (J.swapaxes(1, 2) @ J + prior) * (free[:, None] & free[..., None]) + ranges
            steps = -np.linalg.solve(curvature, (gradient * free)[..., None])[..., 0]
            lengths = abs(steps / space.widths).max(1, keepdims=True)
            offsets[moving] = (x + steps / np.maximum(lengths / _LONGEST, 1)).clip(low, high)
            unfinished = -(steps * gradient).sum(1) > _CONVERGED
            moving = moving[unfinished | (iteration == 0)]
            if not len(moving):
                break
        return offsets

    def _excess(self, theta: Array) -> Array:
        """Return the tempered χ² of ``g x p`` values, less the mode's."""
        likelihood = self._likelihood
        changes = self._tempered((self._white(theta) - self._centre)[..., None], self._trust(theta))
        costs = likelihood.misfit.cost((self._centre + changes[..., 0]) / self._weights)
        return 2 * (costs + self._space.penalty(theta) - likelihood.cost(self._mode[None]))

    def _white(self, theta: Array) -> Array:
        return self._likelihood.residuals(theta) * self._weights

    def _trust(self, theta: Array) -> Array:
        """Return ``g`` factors, which fall from 1 as the emulator's error passes the mode's."""
        further = (self._held.squared_errors(theta) - self._shared).clip(0)
        return np.maximum((1 + _DOUBT * self._inflation * further) ** -0.5, _LEAST_TRUST)

    def _tempered(self, columns: Array, trust: Array) -> Array:
        """Scale the part of ``g x k x c`` residuals that the parameters cannot imitate."""
        imitable = self._span @ (self._span.T @ columns)
        return imitable + trust[:, None, None] * (columns - imitable)
