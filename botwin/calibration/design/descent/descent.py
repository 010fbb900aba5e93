"""Trust-region steps on a local emulator, from one start to the optimum that it leads to."""

from collections.abc import Callable

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.inference.approximation import EmulatorError
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.optimiser import minimise
from botwin.calibration.inference.residuals import PatchResiduals, RunBasis
from botwin.problem.ranges import Array
from botwin.surrogate.local import Patch

_ITERATIONS = 12  # of the optimiser, for one step


class Descent:
    """One basin: its best run, the emulator around that, and how far it is to be trusted.

    Args:
        centre: The index of the run to start from.
        probes: The parameters to step in, one at a time, before the first fit.
        logs: Hyperparameters for that fit to start from.

    Attributes:
        afresh: Whether it began with probes, to escape a poor fit.
        radius: That of the trust region, in widths of the ranges.
        stumbles: How many steps in a row have gained far less than predicted.
        idle: How many runs have only improved the emulator since the fit last improved much.
        patch: The emulator, once there has been a `refit`.
        likelihood: The posterior by that emulator.
        held: The same, with the noise held where the best run puts it.
        target: Its best valid point within the radius.
        gain: The fall in χ² that is predicted there.
    """

    patch: Patch
    likelihood: Likelihood
    held: Likelihood
    target: Array

    def __init__(self, centre: int, probes: list[int], logs: Array | None = None) -> None:
        self.centre, self.probes, self.radius = centre, probes, settings.FIRST_RADIUS
        self.afresh, self.stumbles, self.idle = bool(probes), 0, 0
        self.gain = np.inf
        self.fitted, self._logs = False, logs

    def learn(self, runs: RunBasis, index: int, predicted: tuple[int, float] | None) -> None:
        """Take one of its runs. A step comes with the run that it left, and its predicted gain."""
        space = runs.space
        origin = self.centre if predicted is None else predicted[0]
        offset = space.difference(runs.theta[index], runs.theta[origin]) / space.widths
        length = float(np.linalg.norm(offset))
        better = runs.costs[self.centre] - runs.costs[index]
        if predicted is not None:
            both, misfit = [origin, index], runs.misfit.held_at(runs.vectors[origin])
            before, after = misfit.cost(runs.vectors[both]) + space.penalty(runs.theta[both])
            gain = 2 * (before - after) if np.isfinite(runs.costs[index]) else 0.0
            self._resize(gain / predicted[1], length, space.dim)
        elif better > 0 and not self.probes:
            self.radius = max(self.radius, length)
        if better > 0:
            self.centre = index
        if better >= 1:
            self.idle = 0

    def refit(self, runs: RunBasis, allowed: Callable[[Array], Array]) -> None:
        """Fit the emulator to the runs so far, and find the next step."""
        self.patch = runs.patch_around(self.centre, self._logs)
        self._logs = self.patch.model.logs
        self.likelihood = Likelihood.of(PatchResiduals(runs, [self.patch]), runs.space)
        self.held, self.fitted = self.likelihood.held_at(self.patch.centre), True
        self.target, self.gain = self._best_within(self.radius, allowed)

    def optimum(self, allowed: Callable[[Array], Array], draws: Array, inflation: float) -> Array:
        """Return the emulated optimum among some draws, or the best run if that is in doubt.

        Args:
            allowed: Says which of some values are valid.
            draws: Those of the posterior, whose extent is how far to look.
            inflation: The emulator's true variance over that which it states.
        """
        centre = self.patch.centre
        extent = float(np.linalg.norm(self.patch.offsets(draws), axis=1).mean())
        for radius in (max(self.radius, extent), self.radius, self.radius / 4):
            theta, gain = self._best_within(radius, allowed)
            doubt = EmulatorError(self.held, centre, theta[None], inflation).size
            doubt *= np.sqrt(2 * len(theta))  # in the log density
            if gain > 2 * doubt or doubt < settings.AIM:
                return theta
        return centre

    def _best_within(self, radius: float, allowed: Callable[[Array], Array]) -> tuple[Array, float]:
        """Return the best valid parameters near the best run, and their fall in χ²."""
        centre = self.patch.centre
        theta = minimise(self.held, centre, radius=radius, allowed=allowed, iterations=_ITERATIONS)
        here, there = self.held.cost(np.array([centre, theta]))
        return theta, 2 * (here - there)

    def _resize(self, share: float, length: float, p: int) -> None:
        self.stumbles = self.stumbles + 1 if share <= settings.POOR else 0
        if share > settings.GOOD:
            largest = settings.LARGEST_RADIUS * max(2, np.sqrt(p))
            self.radius = min(max(self.radius, 2 * length), largest)
        elif share > settings.POOR:
            self.radius = max(length, settings.SHRINKAGE * self.radius)
        else:
            self.radius = settings.SHRINKAGE * max(length, self.radius / 2)
