"""Trust-region steps on a local emulator, from one start to the optimum that it leads to."""

from collections.abc import Callable

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.inference.local import LocalPosterior
from botwin.calibration.inference.misfit import Misfit
from botwin.problem.ranges import Array
from botwin.sampling.metropolis import crank_nicolson

_FIRST_SWEEPS, _SWEEPS = 80, 12  # of the draws: from the optimum, and after each run


class Descent:
    """One basin: its best run, the emulator around that, and how far it is to be trusted.

    Args:
        centre: The place of the run to start from.
        probes: The parameters to step in, one at a time, before the first fit.

    Attributes:
        afresh: Whether it began with probes, to escape a poor fit.
        radius: That of the trust region, in widths of the ranges.
        stumbles: How many steps in a row have gained far less than predicted.
        idle: How many runs have only improved the emulator since the fit last improved much.
        local: The emulated posterior, once there has been a `refit`.
        target: Its best valid point within the radius.
        gain: The fall in χ² that is predicted there.
    """

    local: LocalPosterior
    target: Array

    def __init__(self, centre: int, probes: list[int]) -> None:
        self.centre, self.probes, self.radius = centre, probes, settings.FIRST_RADIUS
        self.afresh, self.stumbles, self.idle = bool(probes), 0, 0
        self.gain = np.inf
        self._logs: Array | None = None
        self._population: Array | None = None
        self._moved = False

    @property
    def fitted(self) -> bool:
        """Whether there has been a `refit`."""
        return self._logs is not None

    def learn(self, misfit: Misfit, place: int, predicted: tuple[int, float] | None) -> None:
        """Take one of its runs. A step comes with the run that it left, and its predicted gain."""
        space = misfit.space
        origin = self.centre if predicted is None else predicted[0]
        offset = space.difference(misfit.theta[place], misfit.theta[origin]) / space.widths
        length, better = (
            float(np.linalg.norm(offset)),
            misfit.costs[self.centre] - misfit.costs[place],
        )
        if predicted is not None:
            both, weights = [origin, place], misfit.weights(misfit.vectors[origin])
            before, after = misfit.squares(misfit.vectors[both], misfit.theta[both], weights)
            share = (before - after) / predicted[1] if np.isfinite(misfit.costs[place]) else 0.0
            self._resize(share, length, space.dim)
        elif better > 0 and not self.probes:
            self.radius = max(self.radius, length)
        if better > 0:
            self.centre, self.idle = place, self.idle * (better < 1)

    def refit(self, misfit: Misfit, allowed: Callable[[Array], Array]) -> None:
        """Fit the emulator to the runs so far, and find the next step."""
        self.local = local = LocalPosterior.around(misfit, self.centre, self._logs)
        self._logs, self.target = local.patch.model.logs, local.minimise(self.radius, allowed)
        here, there = local.squares(np.array([local.patch.centre, self.target]))
        self.gain, self._moved = here - there, False

    def draws(self, misfit: Misfit, allowed: Callable[[Array], Array], seed: list[int]) -> Array:
        """Return draws of the emulated posterior, a little spread. They carry on from the last."""
        if self._moved and self._population is not None:
            return self._population
        space, local, centre = misfit.space, self.local, self.target

        def log_density(offsets: Array) -> Array:
            theta = centre + offsets
            valid = space.contains(theta) & (abs(offsets) < 0.5 + ~space.periodic).all(1)
            logs = np.full(len(theta), -np.inf)
            if valid.any():
                valid[valid] = allowed(theta[valid])
                logs[valid] = -local.cost(theta[valid]) / settings.TEMPERATURE
            return logs

        offsets, sweeps = np.zeros((settings.DRAWS, space.dim)), _FIRST_SWEEPS
        if self._population is not None:
            earlier = space.difference(self._population, centre)
            lowest = log_density(offsets[:1]) - settings.within_posterior(space.dim)
            if (kept := log_density(earlier) > lowest).mean() > 0.5:
                offsets, sweeps = np.resize(earlier[kept], offsets.shape), _SWEEPS
        root = np.sqrt(settings.TEMPERATURE) * local.root(centre)
        offsets = crank_nicolson(log_density, offsets, root, sweeps, np.random.default_rng(seed))
        self._population, self._moved = space.confine(centre + offsets), True
        return self._population

    def optimum(self, allowed: Callable[[Array], Array], draws: Array, ratio: float) -> Array:
        """Return the emulated optimum among some draws, or the best run if that is in doubt.

        Args:
            allowed: Says which of some values are valid.
            draws: Those of the posterior, whose extent is how far to look.
            ratio: The emulator's true variance over that which it states.
        """
        local, centre = self.local, self.local.patch.centre
        extent = float(np.linalg.norm(local.patch.offsets(draws), axis=1).mean())
        for radius in (max(self.radius, extent), self.radius, self.radius / 4):
            theta = local.minimise(radius, allowed)
            here, there = local.squares(np.array([centre, theta]))
            error = np.sqrt(ratio * local.stated_error(theta[None])[0] * 2 * len(theta))
            if here - there > 2 * error or error < settings.AIM:
                return theta
        return centre

    def _resize(self, share: float, length: float, p: int) -> None:
        self.stumbles = self.stumbles + 1 if share <= settings.POOR else 0
        if share > settings.GOOD:
            largest = settings.LARGEST_RADIUS * max(2, np.sqrt(p))
            self.radius = min(max(self.radius, 2 * length), largest)
        elif share > settings.POOR:
            self.radius = max(length, settings.SHRINKAGE * self.radius)
        else:
            self.radius = settings.SHRINKAGE * max(length, self.radius / 2)
