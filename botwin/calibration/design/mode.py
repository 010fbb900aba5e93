"""One mode of the emulated posterior, as a design sees it: its draws, and the emulator's error."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.design.perturbed import PerturbedFits
from botwin.calibration.design.profiles import beyond_the_draws
from botwin.calibration.inference.approximation import EmulatorError
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array


class Mode:
    """Nothing is worked out until it is needed.

    Args:
        likelihood: The emulated posterior.
        theta: The ``p`` parameters of the mode.
        allowed: Says which of some values are valid, and of this mode and no other.
        inflation: The factor on the emulator's stated variance that its tests call for.
        seed: Fixes the draws.
        tails: Whether they also follow the profile likelihoods outwards, which takes longer.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        theta: Array,
        allowed: Callable[[Array], Array],
        inflation: float,
        seed: list[int],
        *,
        tails: bool,
    ) -> None:
        self.likelihood, self.theta, self.inflation = likelihood, theta, inflation
        self._space, self._allowed, self._seed = likelihood.space, allowed, seed
        self._tails = tails

    @cached_property
    def draws(self) -> Array:
        """``g x p`` valid values that span all that the posterior could be."""
        fits = PerturbedFits(self.likelihood, self.theta, self.inflation)
        draws = fits.draws(self._allowed, np.random.default_rng(self._seed))
        if not self._tails:
            return draws
        further = beyond_the_draws(self.likelihood, self.theta, draws, self._allowed)
        return np.vstack([draws, further])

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
        """Say whether draws have been made, and some ``p`` parameters are beside one of them."""
        return "draws" in vars(self) and self.distances(self.draws, theta).min() < settings.NEAR

    def contains(self, theta: Array) -> bool:
        """Say whether ``p`` parameters fit well enough to be in the posterior, or are a draw."""
        best, cost = self.likelihood.cost(np.array([self.theta, theta]))
        return bool(cost - best < settings.within_posterior(len(theta))) or self.has_drawn(theta)

    def distances(self, theta: Array, origin: Array) -> Array:
        """Return how many standard errors ``g x p`` values are from another.

        They are those of the Laplace approximation, and of any draws that have been made.
        """
        columns = self._root
        if "draws" in vars(self):
            gaps = self._space.difference(self.draws, self.theta).T
            columns = np.hstack([columns, gaps / np.sqrt(len(self.draws))]) / np.sqrt(2)
        root = np.linalg.qr(columns.T).R.T
        return np.linalg.norm(
            np.linalg.solve(root, self._space.difference(theta, origin).T), axis=0
        )

    @cached_property
    def _root(self) -> Array:
        return self.likelihood.root(self.theta)
