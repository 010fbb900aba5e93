"""What a calibrated twin does with a batch: filter it, plan runs, and look for a change."""

from dataclasses import dataclass, replace

import numpy as np

from botwin.filtering.batch import Batch
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.tracker import Tracker
from botwin.models.threads import serial_blas
from botwin.monitoring import Detection
from botwin.problem.ranges import Array
from botwin.twin import changes
from botwin.twin.changes import Change
from botwin.twin.forecaster import Forecaster
from botwin.twin.forward.base import TwinModel

_ROUNDS = 4  # of planning runs and filtering again, in one step


@dataclass
class Loop:
    """Keeps the belief, the forward model and the forecasts in step with each other.

    Attributes:
        tracker: The filter.
        forward: Its forward model, which spends the runs.
        forecaster: What makes the forecasts.
        posterior: What the belief says of the parameters.
        threshold: That of the alarm's statistic.
        change: The latest alarm or maintenance.
        unexplained: Whether a fault is established.
    """

    tracker: Tracker
    forward: TwinModel
    forecaster: Forecaster
    posterior: MixturePosterior
    threshold: float
    change: Change | None = None
    unexplained: bool = False

    def update(self, batch: Batch, verdict: Detection | None) -> Detection:
        """Take a linearised batch, and return the verdict on it.

        Args:
            batch: The batch.
            verdict: That of the user's monitor, which takes the place of the twin's own.
        """
        tracker, before = self.tracker, self.posterior.theta
        with serial_blas():
            tracker.add(batch)
            self._read_posterior()
        if batch.declared:
            self._open(batch.step, declared=True)
        own = self._own_verdict(before)
        if verdict is not None and verdict.onset is not None:
            self._recalibrate(verdict.onset, before)
            self._open(verdict.onset, declared=False)
        elif own.onset is not None:  # a fault is named even if the user's monitor is silent
            self._open(own.onset, declared=False)
        self._search_if_unexplained()
        if batch.step <= tracker.announced:
            self.forecaster.unstack()

        with serial_blas():
            if tracker.due:
                tracker.relearn()
                self._read_posterior()
            self.forecaster.plain.add(tracker, self.posterior.theta)
        return own if verdict is None else verdict

    def follow(self, since: int | None = None) -> None:
        """Make the runs that the belief needs, until filtering again leaves it where they are."""
        for _ in range(_ROUNDS):
            own = self.tracker.posterior(self.posterior.theta)  # without the forward model's error
            if not self.forward.follow(self.tracker, own, since):
                break
            self._refilter(since)
        self._read_posterior()

    def _own_verdict(self, before: Array) -> Detection:
        """Look for a change. One that seems to be there is put to the simulator and the noise."""
        tracker, change = self.tracker, self.change
        statistic, onset = tracker.evidence()
        if statistic <= self.threshold:
            young = change is not None and tracker.window[-1].step <= tracker.announced
            self.follow(change.onset if change and young else None)
            statistic, onset = tracker.evidence()
        if statistic > self.threshold:
            self._check(onset, before)
            with serial_blas():
                statistic, onset = tracker.confirm(self.threshold)
                self._read_posterior()
        alarm = statistic > self.threshold
        return Detection(alarm, max(statistic, 0.0), self.threshold, onset if alarm else None)

    def _recalibrate(self, onset: int, before: Array) -> None:
        """Allow for a jump that the user's monitor has found."""
        with serial_blas():
            onset = self.tracker.declare(onset)
            self._read_posterior()
        self._check(onset, before)

    def _check(self, onset: int, before: Array) -> None:
        """Run the simulator at the old parameters and the new, and then wherever it is needed."""
        self.forward.renew()
        if self.forward.learn(self.tracker.since(onset), np.array([before, self.posterior.theta])):
            self._refilter(onset)
        self.follow(onset)

    def _search_if_unexplained(self) -> None:
        """Search the whole range, once, if a change has left the errors much larger."""
        tracker, change = self.tracker, self.change
        if change is None or change.searched or not changes.enough_readings(tracker, change.onset):
            return
        if not changes.rises(tracker, change).any():
            return
        onset = max(change.onset, tracker.checkpoints[0].step, tracker.window[0].step + 1)
        optima, _ = self.forward.calibrate(tracker.since(onset), self.posterior.theta, stated=False)
        tracker.amend(onset, guesses=tuple(optima))
        self.change = replace(change, searched=True)
        self._refilter(onset)
        self.follow(onset)

    @serial_blas()
    def _refilter(self, since: int | None) -> None:
        tracker = self.tracker
        tracker.window = self.forward.brought_up_to_date(tracker.window)
        tracker.refilter(tracker.window[-1].step if since is None else since)
        self._read_posterior()

    def _read_posterior(self) -> None:
        self.posterior = self.tracker.posterior(self.posterior.theta, self.forward.shift)

    def _open(self, onset: int, *, declared: bool) -> None:
        """Begin a regime."""
        window, first = self.tracker.window, max(self.tracker.index(onset), 1)
        usual = changes.typical_error(window[:first][-changes.OPEN :], window[0].Y.shape[1])
        if self.unexplained and self.change is not None:
            usual = np.fmin(usual, self.change.usual)
        self.change = Change(onset, window[-1].step, declared, usual)
        self.forward.renew()
        self.forecaster.forget(window[first:])
