"""One mode of the emulated posterior, as a design sees it: its draws, and the emulator's error.

The two depend on each other. The draws are of the likelihood as widened for the error, and the
error is averaged over the draws. So they start out wide, and narrow as runs are made among them,
like the tempered stages of sequential Monte Carlo. That is how they reach the ends of a ridge.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.inference.approximation import EmulatorError
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array
from botwin.sampling.metropolis import crank_nicolson

_FIRST_SWEEPS, _SWEEPS = 80, 12  # the most that the draws get: when new, and after each run


class Mode:
    """Nothing is worked out until it is needed.

    Args:
        likelihood: The emulated posterior.
        theta: The ``p`` parameters of the mode.
        allowed: Says which of some values are valid.
        inflation: The factor on the emulator's stated variance that its tests call for.
        seed: Fixes the draws.
        earlier: ``g x p`` draws from before the latest runs, to carry on from.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        theta: Array,
        allowed: Callable[[Array], Array],
        inflation: float,
        seed: list[int],
        earlier: Array | None = None,
    ) -> None:
        self.likelihood, self.theta, self._space = likelihood, theta, likelihood.space
        self._allowed, self.inflation, self._earlier = allowed, inflation, earlier
        self._rng = np.random.default_rng(seed)

    @property
    def latest_draws(self) -> Array | None:
        """Its `draws` if they have been made, and otherwise any that it was to carry on from."""
        return self.draws if "draws" in vars(self) else self._earlier

    @cached_property
    def draws(self) -> Array:
        """``g x p`` valid draws, a little more spread than the posterior."""
        space, centre = self._space, self.theta

        def log_density(offsets: Array) -> Array:
            theta = centre + offsets
            valid = space.contains(theta) & (abs(offsets) < 0.5 + ~space.periodic).all(1)
            logs = np.full(len(theta), -np.inf)
            if valid.any():
                valid[valid] = self._allowed(theta[valid])
            if valid.any():
                logs[valid] = -self._widened.cost(theta[valid]) / settings.TEMPERATURE
            return logs

        kept = self._start[self.contains(self._start) & self._allowed(self._start)]
        offsets = space.difference(np.vstack([kept, centre]), centre)
        offsets = np.resize(offsets, (settings.DRAWS, space.dim))
        carried = self._earlier is not None and len(kept) > settings.DRAWS / 2
        root = np.sqrt(settings.TEMPERATURE) * self._root
        sweeps = _SWEEPS if carried else _FIRST_SWEEPS
        return space.confine(centre + crank_nicolson(log_density, offsets, root, sweeps, self._rng))

    @cached_property
    def error(self) -> EmulatorError:
        """The emulator's error over the `draws`."""
        return EmulatorError(self.likelihood, self.theta, self.draws, self.inflation)

    def standard_errors(self, resolution: float) -> float:
        """Return the size of that error, or 0 if the draws are within a ``resolution`` anyway."""
        spread = self._space.difference(self.draws, self.theta).std(0) / self._space.widths
        return 0.0 if spread.max() < resolution else self.error.size

    def noise_variances(self, observed: ObservationModel) -> Array:
        """Return the ``m`` typical variances of the noise in the measurements that it is of."""
        levels = self.likelihood.misfit.variances(self.likelihood.residuals(self.theta[None])[0])
        return levels * np.mean(np.broadcast_to(observed.shape, observed.Y.shape) ** 2, axis=0)

    def has_drawn(self, theta: Array) -> bool:
        """Say whether some ``p`` parameters are among its latest draws."""
        draws = self.latest_draws
        return draws is not None and bool(self.distances(draws, theta).min() < settings.NEAR)

    def is_near(self, theta: Array) -> Array:
        """Return the mask of the ``g x p`` values that lie among the draws."""
        gaps = self._space.difference(self.draws, self.theta)
        scatter = gaps.T @ gaps / len(gaps) + 1e-24 * np.eye(self._space.dim)
        offsets = self._space.difference(theta, self.theta).T
        squares = (np.linalg.solve(scatter, offsets) * offsets).sum(0)
        return squares < settings.within_posterior(self._space.dim)

    def contains(self, theta: Array) -> Array:
        """Return the mask of the ``g x p`` values that fit well enough to be draws."""
        best, *costs = self._widened.cost(np.vstack([self.theta, theta]))
        return np.array(costs) - best < settings.within_posterior(self._space.dim)

    def distances(self, theta: Array, origin: Array) -> Array:
        """Return how many standard errors ``g x p`` values are from another."""
        gaps = self._space.difference(theta, origin).T
        return np.linalg.norm(np.linalg.solve(self._root, gaps), axis=0)

    @cached_property
    def _start(self) -> Array:
        """The earlier draws, or else those of the Laplace approximation."""
        if self._earlier is not None:
            return self._earlier
        normal = self._rng.standard_normal((settings.DRAWS, self._space.dim))
        return self._space.confine(self.theta + normal @ self.likelihood.root(self.theta).T)

    @cached_property
    def _widened(self) -> Likelihood:
        return EmulatorError(self.likelihood, self.theta, self._start, self.inflation).widened

    @cached_property
    def _root(self) -> Array:
        return self._widened.root(self.theta)
