"""A twin's next steps, as the target of the planner: where its parameters are, and are heading."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botwin.calibration.design.choosing import Focus
from botwin.calibration.design.planner import Errand
from botwin.calibration.design.references import COUNT, likely_inputs
from botwin.calibration.design.verification import Trial, Verification
from botwin.calibration.design.wild import WildRuns
from botwin.calibration.inference.approximation import EmulatorError, prediction_error
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import ReadingResiduals
from botwin.filtering.batch import Batch
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import latest
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, made_valid, matrix_root, normal_sobol, systematic
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.forward import settings

_ROWS = 150  # of the latest, which stand for the readings to come
_REACH = 1.5  # standard errors around the parameters, within which the emulator matters


def latest_rows(batches: Sequence[Batch]) -> Array:
    """Return the indices of those among some batches' rows that stand for the ones to come."""
    rows = np.arange(sum(map(len, batches)))[-max(_ROWS, len(batches[-1])) :]
    return rows[evenly(len(rows), 2 * _ROWS)]


class Standing:
    """Where a twin stands, as an `Examinee`: every new run tests its emulator.

    Args:
        surrogate: The runs.
        batches: The latest readings.
        theta: The ``p`` parameters.
        scales: The ``m`` sizes by which the outputs' errors are weighed.
        verification: The emulator's record so far, which is added to.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        batches: Sequence[Batch],
        theta: Array,
        scales: Array,
        verification: Verification,
    ) -> None:
        self.surrogate, self.verification = surrogate, verification
        self._theta, self._scales = theta, scales
        rows = latest_rows(batches)
        self._X = np.vstack([each.X for each in batches])[rows]
        self._mean = np.vstack([each.linear.mean for each in batches])[rows]

    def wild(self, first: int) -> set[int]:
        """As for `Examinee`. Earlier runs were judged by the readings of their own time."""
        surrogate = self.surrogate
        found = WildRuns(surrogate.problem, self._X, self._mean).among(surrogate.runs)
        return {*surrogate.wild, *(index for index in found if index >= first)}

    def trial(self, index: int) -> Trial:
        """As for `Examinee`."""
        return Trial.of(self.surrogate, index, self._scales**2)

    @serial_blas()
    def learn(self, first: int) -> None:
        """Centre a local emulator on the parameters. Any other catches up by itself."""
        if isinstance(self.surrogate, LocalSurrogate):
            self.surrogate.focus(self._theta, self._X, self._scales)


@dataclass(frozen=True)
class Shortfall:
    """The size of the emulator's error in a twin's next step.

    Attributes:
        in_predictions: Over the noise and the estimate's own error together.
        in_estimate: The error that it passes to the estimate, over the posterior's own.
        shift: The ``p x p`` covariance of that error.
    """

    in_predictions: float
    in_estimate: float
    shift: Array


class NextSteps(Standing):
    """The `Target` of a twin: the path that its belief projects, at inputs like the latest.

    Args:
        surrogate: The runs.
        tracker: The latest readings, with their noise.
        posterior: Where the parameters are.
        verification: The emulator's record so far, which is added to.
    """

    ready = True

    def __init__(
        self,
        surrogate: Surrogate,
        tracker: Tracker,
        posterior: MixturePosterior,
        verification: Verification,
    ) -> None:
        self._space, self._posterior = surrogate.problem.parameters, posterior
        batches = latest(tracker.window, _ROWS)
        rows = latest_rows(batches)
        self._noise = np.vstack([tracker.noise(each) for each in batches])[rows]
        self._seen = np.vstack([each.seen for each in batches])[rows]
        theta = posterior.after(1).centred(self._space).theta
        super().__init__(surrogate, batches, theta, np.median(self._noise, axis=0), verification)
        self._measured: tuple[ObservationModel, Estimate, Shortfall] | None = None

    def learn(self, first: int) -> None:
        """As for `Standing`."""
        super().learn(first)
        self._measured = None

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """Return none, since the filter keeps track of the optima."""
        return None

    def reconsider(self) -> None:
        """Do nothing, since the filter learns the noise."""

    def shortfall(self) -> Shortfall:
        """Return the emulator's error, as its record shows it to be."""
        return self._measure()[2]

    def error(self) -> float:
        """As for `Target`. That in the estimate stops counting once the other is negligible."""
        found, (noise, standard_errors) = self.shortfall(), settings.AIM
        counts = min(
            found.in_estimate / standard_errors, found.in_predictions / settings.NEGLIGIBLE
        )
        return max(found.in_predictions / noise, counts)

    def focus(self, rng: np.random.Generator) -> Focus:
        """Return the parameters of the batches to come, the nearer ones more often."""
        space, posterior, p = self._space, self._posterior, self._space.dim
        which = rng.permutation(systematic(posterior.weights, COUNT, rng))
        ticks = 1 + settings.AHEAD * np.resize([0.0, 0.2, 0.5, 1.0], COUNT)[:, None]
        centres = posterior.means[which, :p] + ticks * posterior.means[which, p:]
        covariances = posterior.after(1).covariances[:, :p, :p] + np.diag(1e-4 * space.widths) ** 2
        roots = np.array([matrix_root(each) for each in covariances])[which]
        normal = _REACH * rng.permutation(normal_sobol(COUNT, p))
        path = made_valid(space, space.confine(centres + (roots @ normal[..., None])[..., 0]), rng)
        observed, fit, found = self._measure()
        return Focus(observed, lambda: fit, path, path, lambda: self._theta, shift=found.shift)

    @serial_blas()
    def _measure(self) -> tuple[ObservationModel, Estimate, Shortfall]:
        """Judge the emulator on the readings as they would be now, with no noise."""
        if self._measured is not None:
            return self._measured
        surrogate, space, theta, X = self.surrogate, self._space, self._theta, self._X
        slices, inflation = (
            surrogate.slices(X),
            self.verification.inflation(settings.LEAST_INFLATION),
        )
        Y = np.where(self._seen, slices.linearise(theta)[0], np.nan)
        observed = ObservationModel(X, Y, self._noise, known=True)
        fit = linearised(slices, observed, space, theta)
        root = _REACH * matrix_root(fit.covariance)
        around = space.confine(theta + np.vstack([0 * theta, root, -root]))
        likelihood = Likelihood.of(ReadingResiduals(slices, Whitener(observed)), space)
        shift = EmulatorError(likelihood, theta, around, inflation).shift
        own = self._posterior.after(1).covariance.diagonal() + (1e-5 * space.widths) ** 2
        ahead = slices if surrogate.problem.curve else surrogate.slices(likely_inputs(X))
        found = Shortfall(
            in_predictions=prediction_error(ahead, observed, fit) * inflation**0.5,
            in_estimate=float(np.sqrt((shift.diagonal() / own).max())),
            shift=shift,
        )
        self._measured = observed, fit, found
        return self._measured
