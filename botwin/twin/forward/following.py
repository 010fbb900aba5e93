"""Runs that test the emulator, and keep it good where the parameters are and are heading."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.calibration.design import stopping
from botwin.calibration.design.auto import moves
from botwin.calibration.design.auto.verification import Trial, variance_ratio
from botwin.calibration.design.auto.wild import WildRuns
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Assessment, CalibrationPlanner
from botwin.calibration.design.references import COUNT, likely_inputs
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.filtering.batch import Batch
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import latest
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, made_valid, matrix_root, normal_sobol, systematic
from botwin.simulation.runs import Point
from botwin.surrogate.domain import Domain
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.forward import settings

_ROWS = 150  # of the latest, which stand for the readings to come
_INFLATION = 0.5, 1e4  # the ends of the factor that trials may put on the emulator's variance


def variance_inflation(trials: Sequence[Trial]) -> float:
    """Return the factor on the emulator's variance that some trials call for."""
    return float(np.clip(variance_ratio(trials) or 1.0, *_INFLATION))


def latest_rows(batches: Sequence[Batch]) -> Array:
    """Return the indices of those among some batches' rows that stand for the ones to come."""
    rows = np.arange(sum(map(len, batches)))[-max(_ROWS, len(batches[-1])) :]
    return rows[evenly(len(rows), 2 * _ROWS)]


class Examiner:
    """Scores the emulator on each new run before it learns from that, and sets wild runs aside.

    Args:
        surrogate: The runs.
        batches: The latest readings.
        trials: The emulator's record so far, which is added to.
    """

    def __init__(self, surrogate: Surrogate, batches: Sequence[Batch], trials: list[Trial]) -> None:
        self._surrogate, self._trials, self._seen = surrogate, trials, len(surrogate.runs)
        rows = latest_rows(batches)
        self._X = np.vstack([each.X for each in batches])[rows]
        self._mean = np.vstack([each.linear.mean for each in batches])[rows]

    def examine(self, theta: Array, scales: Array) -> bool:
        """Take any new runs, made for these parameters and ``m`` noises. Say if there were any."""
        surrogate, seen = self._surrogate, self._seen
        if len(surrogate.runs) == seen:
            return False
        found = WildRuns(surrogate.problem, self._X, self._mean).among(surrogate.runs)
        wild = surrogate.wild | {index for index in found if index >= seen}
        for index in range(seen, len(surrogate.runs)):
            if surrogate.runs[index].outputs and index not in wild:
                error, stated = (each / scales**2 for each in surrogate.errors_of(index))
                self._trials.append(Trial(float(error.sum()), float(stated.sum())))
        surrogate.set_aside(wild)
        self._seen = len(surrogate.runs)
        self.focus(theta, scales)
        return True

    def focus(self, theta: Array, scales: Array) -> None:
        """Centre a local emulator on some parameters."""
        if isinstance(self._surrogate, LocalSurrogate):
            self._surrogate.focus(theta, self._X, scales)


class Checker:
    """A planner of given points, apart from those that have been run and those that may not be."""

    def __init__(
        self, surrogate: Surrogate, batches: Sequence[Batch], points: Array, trials: list[Trial]
    ) -> None:
        space = surrogate.problem.space
        self._space, self._examiner = space, Examiner(surrogate, batches, trials)
        self._theta = points[-1, -surrogate.problem.parameters.dim :]
        self._scales = surrogate.slices(batches[-1].X).spread
        self._points: list[Array] = []
        for point in points[space.allows(points)]:
            taken = np.vstack([surrogate.visited, *self._points])
            if abs(space.difference(taken, point)).max(1).min() > 1e-6:
                self._points.append(point)

    def satisfied(self) -> bool:
        """Say whether all have been proposed."""
        return not self._points

    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Return the next ``count``."""
        points, self._points = self._points[:count], self._points[count:]
        return [self._space.point(each) for each in points]

    @serial_blas()
    def finish(self) -> None:
        """Score the emulator on them."""
        self._examiner.examine(self._theta, self._scales)


class Follower(CalibrationPlanner):
    """Chooses runs by the twin's criterion, along the path that its belief projects.

    Each run is predicted before it is made, and the emulator is believed as far as that bears out.

    Args:
        surrogate: The runs.
        options: How to choose.
        tracker: The latest readings, with their noise.
        posterior: Where the parameters are.
        trials: The emulator's record so far, which is added to.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        options: DesignOptions,
        tracker: Tracker,
        posterior: MixturePosterior,
        trials: list[Trial],
    ) -> None:
        self._space, self._posterior = surrogate.problem.parameters, posterior
        batches = latest(tracker.window, _ROWS)
        rows = latest_rows(batches)
        X = np.vstack([each.X for each in batches])[rows]
        scales = np.vstack([tracker.noise(each) for each in batches])[rows]
        self._seen = np.vstack([each.seen for each in batches])[rows]
        self._theta = posterior.after(1).centred(self._space).theta
        self._scales = np.median(scales, axis=0)
        observed = ObservationModel(X, np.where(self._seen, 0.0, np.nan), scales, np.inf)
        super().__init__(surrogate, observed, options)
        self._trials, self._examiner = trials, Examiner(surrogate, batches, trials)
        self._measured: tuple[Estimate, stopping.EmulatorError] | None = None

    @serial_blas()
    def error(self) -> stopping.EmulatorError:
        """Return the emulator's error, with that in the estimate over the posterior's own."""
        error, factor = self._measure()[1], variance_inflation(self._trials)
        own = self._posterior.after(1).covariance.diagonal() + (1e-5 * self._space.widths) ** 2
        in_estimate = float(np.sqrt(factor * (error.shift.diagonal() / own).max()))
        return stopping.EmulatorError(
            error.in_predictions * factor**0.5, in_estimate, factor * error.shift
        )

    def excess(self) -> float:
        """Return that error over the aim: at most 1 when no run is needed."""
        error, (noise, standard_errors) = self.error(), settings.AIM
        counts = min(
            error.in_estimate / standard_errors, error.in_predictions / settings.NEGLIGIBLE
        )
        return max(error.in_predictions / noise, counts)

    def satisfied(self) -> bool:
        """Say whether the error is within the aim."""
        return self.excess() <= 1

    @serial_blas()
    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose up to ``count`` points by the criterion."""
        (fit, error), surrogate = self._measure(), self.surrogate
        rng = np.random.default_rng([self.options.seed, 1, len(surrogate.runs) + len(pending)])
        running, domain = surrogate.cube(pending), Domain(surrogate)
        if isinstance(surrogate, LocalSurrogate):
            points = moves.most_informative(
                surrogate.patches[0], domain, self._path(rng), count, running
            )
        elif self.options.criterion.factory is None:
            return super().propose(count, pending)
        else:
            now = Assessment(fit, replace(error, in_estimate=0.0))
            points = self.by_criterion(now, count, running, rng, domain)
        return [surrogate.problem.space.point(row) for row in points]

    @serial_blas()
    def focus(self) -> None:
        """Centre a local emulator on the parameters."""
        if isinstance(self.surrogate, LocalSurrogate):
            self._examiner.focus(self._theta, self._scales)
            self._measured = None

    def _measure(self) -> tuple[Estimate, stopping.EmulatorError]:
        """Judge the emulator on the readings as they would be now, with no noise."""
        if self._examiner.examine(self._theta, self._scales) or self._measured is None:
            surrogate, X = self.surrogate, self.observed.X
            slices = surrogate.slices(X)
            Y = np.where(self._seen, slices.linearise(self._theta)[0], np.nan)
            self.observed = replace(self.observed, Y=Y)
            fit = linearised(slices, self.observed, self._space, self._theta)
            X_ref = X if surrogate.problem.curve else likely_inputs(X)
            self._measured = fit, stopping.emulator_error(surrogate, self.observed, fit, X_ref)
        return self._measured

    def _parameters(
        self, where: str, now: Assessment, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        if where != "estimate":
            return super()._parameters(where, now, rng)
        return self._path(rng), np.zeros(COUNT)

    def _path(self, rng: np.random.Generator) -> Array:
        """Draw the parameters of the batches to come, the nearer ones more often."""
        space, posterior, p = self._space, self._posterior, self._space.dim
        which = rng.permutation(systematic(posterior.weights, COUNT, rng))
        ticks = 1 + settings.AHEAD * np.resize([0.0, 0.2, 0.5, 1.0], COUNT)[:, None]
        centres = posterior.means[which, :p] + ticks * posterior.means[which, p:]
        covariances = posterior.after(1).covariances[:, :p, :p] + np.diag(1e-4 * space.widths) ** 2
        roots = np.array([matrix_root(each) for each in covariances])[which]
        draws = self._reach * rng.permutation(normal_sobol(COUNT, p))
        return made_valid(space, space.confine(centres + (roots @ draws[..., None])[..., 0]), rng)
