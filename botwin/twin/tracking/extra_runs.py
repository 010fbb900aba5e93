"""When to add simulator runs between alarms, and how many."""

import numpy as np

from botwin.calibration.design.references import likely_inputs
from botwin.calibration.design.stopping import PROVISIONAL, EmulatorError, emulator_error
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate

_SLACK = 2.0  # how far past its tolerance the emulator may fall before runs are added
_REVERIFY = 4.0  # shrinkage of the estimate's variance before the emulator is put to the test
_RECHECK = 1.25  # shrinkage of the estimate's variance between checks of the emulator


class Upkeep:
    """Keeps the emulator good enough as data accumulates, the estimate drifts and inputs move on.

    All the runs of a regime share one budget. It is renewed by an alarm, or when the estimate or
    the inputs have moved to where the emulator is much worse than it was left.

    Attributes:
        budget: The most runs for one regime.
        shift: The covariance that the emulator's error gave the estimate, when last checked.
    """

    def __init__(self) -> None:
        self.budget = 0
        self._first_run: int | None = None
        self._error_left = np.inf
        self.shift: Array | float = 0.0
        self._theta: Array = np.empty(0)
        self._volume = self._volume_served = np.inf

    def renew(self, runs: int) -> None:
        """Start a new budget, when ``runs`` have been made."""
        self._first_run = runs

    def allowance(self, runs: int) -> int:
        """Return what is left of the budget."""
        if self._first_run is None:  # imported runs cost nothing
            self._first_run = runs
        return max(0, self._first_run + self.budget - runs)

    def served(self, fit: Estimate, error: EmulatorError | None) -> None:
        """Note how a calibration left the emulator."""
        self._error_left = np.inf if error is None else error.in_predictions
        self.shift = 0.0 if error is None else error.shift
        self._checked(fit)
        self._volume_served = self._volume

    def needed(
        self,
        surrogate: Surrogate,
        observed: ObservationModel,
        fit: Estimate,
        X: Array,
        *,
        frugal: bool,
    ) -> int:
        """Return the most runs to add now: none, as a rule.

        Args:
            surrogate: The runs and their emulator.
            observed: The regime's measurements.
            fit: The estimate from them.
            X: The latest batch's inputs, which are the field's last rows.
            frugal: Add runs only if the twin has moved away from those that it has.
        """
        gap = surrogate.problem.parameters.difference(fit.theta, self._theta)
        variance = surrogate.slices(X).variance(fit.theta[None])[0] / fit.scale[-len(X) :] ** 2
        if (
            gap @ fit.information @ gap < 1
            and _log_volume(fit) > self._volume - np.log(_RECHECK)
            and variance.mean(0).max() < (_SLACK * max(PROVISIONAL.noise, self._error_left)) ** 2
        ):
            return 0
        self._checked(fit)
        error = emulator_error(surrogate, observed, fit, likely_inputs(observed.X))
        self.shift = error.shift
        if error.in_predictions > max(2 * self._error_left, _SLACK * PROVISIONAL.noise):
            self.renew(len(surrogate.runs))
        elif frugal or not (self.overdue(fit) or error.over(PROVISIONAL) > _SLACK):
            return 0
        return self.allowance(len(surrogate.runs))

    def overdue(self, fit: Estimate) -> bool:
        """Say whether the estimate has sharpened so much that only runs can vouch for it."""
        return _log_volume(fit) < self._volume_served - np.log(_REVERIFY)

    def _checked(self, fit: Estimate) -> None:
        self._theta, self._volume = fit.theta, _log_volume(fit)


def _log_volume(fit: Estimate) -> float:
    return float(np.linalg.slogdet(fit.covariance)[1]) / len(fit.theta)
