"""What the user says of a twin's readings, turned into what its detector and its fits take."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.observations.checks import contradicted, pile_up
from botwin.calibration.inference.observations.learning import NoiseLearner
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning, NoiseWarning, listing
from botwin.monitoring.history import ResidualHistory
from botwin.monitoring.noise import DOF
from botwin.noise import settings
from botwin.noise.ties import ties
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.window import Window

T_SCALE = 0.83  # of the detector's Student t, when it is fitted to standard Gaussian noise
_SURE = 3.3  # standard errors of the learned level: chance gives that once in 1,000


class StatedNoise:
    """Standard deviations that come with the readings. They hold until the residuals deny them.

    Attributes:
        understated: Whether they have, so that only their proportions are used.
    """

    def __init__(self) -> None:
        self._reference: Array | None = None  # the typical ones, to which the detector is scaled
        self.understated = False

    def meet(self, sd: Array | None) -> None:
        """Take the first ``n x m`` that come as typical."""
        if sd is not None:
            known = np.median(sd, axis=0) if self._reference is None else self._reference
            self._reference = np.where(np.isnan(known), np.median(sd, axis=0), known)

    def relative(self, sd: Array | None) -> Array:
        """Return their sizes over the typical ones, and 1 where there is none."""
        if sd is None or self._reference is None:
            return np.ones(1)
        return np.nan_to_num(sd / self._reference, nan=1.0)

    def model(
        self, window: Window, learned: ObservationModel | None, *, robust: bool, trusted: bool
    ) -> ObservationModel:
        """Return a window under the noise to fit it with.

        Args:
            window: The readings.
            learned: The same under the detector's noise, once it has any.
            robust: False for plain least squares.
            trusted: Whether the simulator can be expected to match them to within a stated noise.
        """
        sd, dof = window.sd, DOF if robust else math.inf
        observed = ObservationModel(window.X, window.Y, self.relative(sd), dof=dof)
        if learned is not None:
            observed = learned if robust else replace(observed, Y=learned.Y, anchor=learned.anchor)
        if window.side is not None and window.side.any():
            observed = replace(observed, side=window.side)
            if learned is not None:  # too few may have been measured to show their noise
                observed = replace(observed, shape=learned.shape, prior_sample_size=math.inf)
        if sd is None or np.isnan(sd[observed.seen]).any() or self.understated or not trusted:
            return observed
        shape = np.nan_to_num(sd, nan=1.0) * (T_SCALE if robust else 1.0)
        return replace(observed, shape=shape, prior_sample_size=math.inf)

    def check(self, history: ResidualHistory, names: Sequence[str]) -> Iterator[BotwinWarning]:
        """Compare them with the scatter that the detector has learned."""
        if self._reference is None:
            return
        learned = np.sqrt(np.mean(history.size(history.inputs[history.current]) ** 2, axis=0))
        ratios = learned / T_SCALE / self._reference
        errors = np.sqrt(history.summary("level_variance") * history.persistence)
        beyond = (ratios > settings.UNDERSTATED) | (ratios < 1 / settings.OVERSTATED)
        denied = beyond & (abs(np.log(ratios)) > _SURE * errors) & (ratios > settings.NOISELESS)
        self.understated = bool((denied & (ratios > 1)).any())
        for j in np.flatnonzero(denied).tolist():
            yield contradicted(names[j], float(ratios[j]), adopted=True)


def measured_first(
    problem: Problem, given: Observations, begun: Sequence[bool]
) -> tuple[Observations, list[BotwinWarning]]:
    """Drop the limits of each output that has had no reading, here or before, and say so."""
    blind = (
        given.side.any(0) & ~(np.isfinite(given.Y) & (given.side == 0)).any(0) & ~np.array(begun)
    )
    if not blind.any():
        return given, []
    names = listing(np.array(problem.outputs)[blind].tolist())
    warning = NoiseWarning(f"Every reading of {names} so far is beyond a limit, and none was used.")
    return replace(given, Y=np.where(blind, np.nan, given.Y), side=given.side * ~blind), [warning]


def with_stand_ins(
    surrogate: Surrogate, observed: ObservationModel, theta: Array | None
) -> ObservationModel:
    """Give any censored readings their stand-ins, if there is an estimate to work them out from."""
    if theta is None or not np.any(observed.side):
        return observed
    learner, space = NoiseLearner(observed, choosing=False), surrogate.problem.parameters
    learner.learn(surrogate, linearised(surrogate.slices(observed.X), observed, space, theta), 1.0)
    return learner.observed


def piles(problem: Problem, window: Window, fit: Estimate) -> Iterator[BotwinWarning]:
    """Warn of each output whose readings pile up at one value."""
    measured = np.isfinite(window.Y) & (True if window.side is None else window.side == 0)
    for j, (name, rows) in enumerate(zip(problem.outputs, measured.T, strict=True)):
        y, r, J = (each[rows, j] for each in (window.Y, fit.residuals, fit.jacobian))
        piled = ties(window.X[rows], y, r, J, 0.0).piled
        yield from pile_up(name, problem.unwarp(window.Y)[rows, j], np.flatnonzero(piled).tolist())


def imputed(residuals: Array, side: Array | None, scale: Array, seed: Sequence[int]) -> Array:
    """Replace the residuals of limits by draws from beyond them, which leaves the noise as it is.

    ``scale`` is that of the detector's Student t.
    """
    if side is None or not side.any():
        return residuals
    shares, sd = np.random.default_rng(seed).uniform(1e-9, 1, side.shape), scale / T_SCALE
    draws = -side * sd * ndtri_exp(np.log(shares) + log_ndtr(-side * residuals / sd))
    return np.where(side == 0, residuals, draws)
