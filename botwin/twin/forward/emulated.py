"""The forward model of a twin with no memory: an emulator that follows the parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.calibration.design import settings as design
from botwin.calibration.design.planner import Planner
from botwin.calibration.design.verification import Trial, Verification, examine
from botwin.calibration.inference import checks
from botwin.filtering.batch import Batch
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.tracker import Tracker
from botwin.interfaces import Prediction
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly
from botwin.simulation.loop import PATIENCE, require_successes
from botwin.simulation.runs import Run, failures
from botwin.storage.records import Record, pack, unpack
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.forward import settings
from botwin.twin.forward.base import TwinModel, calibration_planner
from botwin.twin.forward.following import NextSteps, Standing

_RECHECK = 1.25  # shrinkage of the estimate's variance, before the emulator's error is measured


class Emulated(TwinModel):
    """Keeps the emulator good enough as data accumulates, parameters move and inputs move on.

    All the runs of a regime share one budget. It is renewed by an alarm, or when the twin has
    moved to where the emulator is much worse than it was left.
    """

    def __init__(self, context: CalibratingContext) -> None:
        super().__init__(context)
        self._surrogate = context.surrogate
        self._first_run: int | None = None
        self._error_left, self._renewed = np.inf, False
        self._verification = Verification(0)
        self._tested: Array | None = None  # the parameters and their variances, at the last run
        self._looked: Array | None = None  # and when the error was last measured

    def record(self) -> Record:
        """Return its budget, and the emulator's record."""
        return pack(
            "refinement",
            shift=self.shift,
            first_run=self._first_run,
            error_left=self._error_left,
            trials=[[e.error, e.stated] for e in self._verification.trials[-design.RECORD :]],
            tested=self._tested,
            looked=self._looked,
        )

    def resume(self, record: Record) -> None:
        """Take up a `record`."""
        values = unpack("refinement", record)
        self._first_run, self._error_left = values["first_run"], values["error_left"]
        self._verification = Verification(0, [Trial(*each) for each in values["trials"]])
        self.shift = values["shift"]
        self._tested, self._looked = values["tested"], values["looked"]

    @property
    def allowance(self) -> int:
        """What is left of the budget. Imported runs cost nothing."""
        runs = len(self._surrogate.runs)
        self._first_run = runs if self._first_run is None else self._first_run
        return max(0, self._first_run + self._context.options.budget - runs)

    def renew(self) -> None:
        """Start a new budget, unless this step already has."""
        if not self._renewed:
            self._first_run, self._renewed = len(self._surrogate.runs), True

    def predict(self, rows: Batch, theta: Array) -> Prediction:
        """Return the emulator's prediction, with the variance that its record calls for."""
        found = self._surrogate.predict(rows.X, theta)
        inflation = self._verification.inflation(settings.LEAST_INFLATION)
        return replace(found, variance=inflation * found.variance)

    def learn(self, rows: Sequence[Batch], theta: Array) -> bool:
        """Run each of some parameters at the last batch's input that is least well known."""
        surrogate, batch, first = self._surrogate, rows[-1], len(self._surrogate.runs)
        unsure = (self.predict(batch, theta[-1:]).variance[0] / batch.size**2).max(1).argmax()
        points = surrogate.points(batch.X[[unsure] * len(theta)], theta)
        made = self._checked(rows, points)
        if len(made) > 1 and not any(each.outputs for each in made):
            self._require_runnable(rows, theta[0], made)
        self.warnings += failures(surrogate.runs[first:])
        return len(surrogate.runs) > first

    def calibrate(
        self, batches: Sequence[Batch], start: Array | None, *, stated: bool
    ) -> tuple[list[Array], Array]:
        """Calibrate as `calibrate` would, but less finely."""
        options = replace(self._context.options, budget=self.allowance, aim=settings.FIRST_AIM)
        context, X = replace(self._context, options=options), np.vstack([e.X for e in batches])
        planner = calibration_planner(context, batches, X, start, stated=stated)
        fit, warnings = context.calibrate(planner, options.budget)
        if trials := planner.target.verification.trials:
            self._verification = Verification(0, trials)
        self._tested = self._looked = None
        self.warnings += warnings
        return [fit.theta, *fit.others], self._surrogate.slices(X).spread

    def follow(self, tracker: Tracker, posterior: MixturePosterior, since: int | None) -> bool:
        """Test the emulator if the estimate has moved on, and then run until its error is small."""
        surrogate, first = self._surrogate, len(self._surrogate.runs)
        now = np.array([posterior.theta, posterior.covariance.diagonal() + 1e-10])
        if since is None and self._as_before(tracker, now):
            return False
        self._tested = now if self._tested is None else self._tested
        if since is None and self._is_untested(now):
            self.learn(tracker.window[-1:], now[:1])

        tested = len(surrogate.runs)
        target = NextSteps(surrogate, tracker, posterior, self._verification)
        if target.error() > settings.SLACK:
            target.learn(tested)  # a local emulator may only need to be centred again
        bar = max(2 * self._error_left, settings.SLACK * settings.AIM[0])
        if target.shortfall().in_predictions > bar:
            self.renew()
        if needed := target.error() > settings.SLACK:
            planner = Planner(surrogate, target, self._context.options, seen=tested)
            self._context.drive(planner, surrogate.runs, self.allowance)
            planner.catch_up()
        left = target.shortfall()
        self.warnings += failures(surrogate.runs[tested:])
        if needed or tested > first or since is not None:
            self._tested, self._error_left = now, left.in_predictions
        if not self.allowance and target.error() > 4 and left.in_estimate > 1:
            self.warnings.append(checks.unsettled(left.in_estimate))
        self.shift, self._looked = left.shift, now
        return len(surrogate.runs) > first

    def _is_untested(self, now: Array) -> bool:
        """Say whether the estimate has moved on, or grown much surer, since the last test."""
        assert self._tested is not None
        move = self._space.difference(now[0], self._tested[0]) / self._space.widths
        sharper = np.log(self._tested[1] / now[1]).mean() > np.log(settings.SHARPER)
        return bool(abs(move).max() > settings.FARTHER or sharper)

    def _checked(self, rows: Sequence[Batch], points: Array) -> list[Run]:
        """Run the points that are valid and new, test the emulator on them, and return those."""
        surrogate, first = self._surrogate, len(self._surrogate.runs)
        space, scales = surrogate.problem.space, surrogate.slices(rows[-1].X).spread
        new: list[Array] = []
        for point in points[space.allows(points)]:
            taken = np.vstack([surrogate.visited, *new])
            if abs(space.difference(taken, point)).max(1).min() > 1e-6:
                new.append(point)
        self._context.run([space.point(each) for each in new[: self.allowance]])
        if len(surrogate.runs) > first:
            theta = points[-1, -self._space.dim :]
            with serial_blas():
                examine(
                    surrogate, Standing(surrogate, rows, theta, scales, self._verification), first
                )
        return surrogate.runs[first:]

    def _require_runnable(self, rows: Sequence[Batch], theta: Array, failed: list[Run]) -> None:
        """Refuse the last batch unless the simulator runs at one of its inputs.

        Otherwise its alarm would rest on the emulator's guess alone.

        Args:
            rows: The batches.
            theta: Parameters at which the simulator has run for earlier ones.
            failed: The runs that have failed for it so far.
        """
        problem, X = self._surrogate.problem, np.unique(rows[-1].X, axis=0)
        if problem.curve or not problem.inputs.dim:  # whose runs do not depend on the batch
            return
        for x in X[evenly(len(X), PATIENCE - len(failed))]:
            failed = failed + self._checked(rows, self._surrogate.points(x[None], theta[None]))
            if failed[-1].outputs:
                return
        require_successes(failed, 1)

    def _as_before(self, tracker: Tracker, now: Array) -> bool:
        """Say whether too little has changed for the emulator's error to be worth measuring."""
        if self._looked is None:
            return False
        batch = tracker.window[-1]
        doubt = (batch.linear.variance / tracker.noise(batch) ** 2).mean(0).max()
        bar = settings.SLACK * max(settings.AIM[0], self._error_left)
        near = ((now[0] - self._looked[0]) ** 2 < now[1]).all()
        return bool(near and (self._looked[1] / now[1]).max() < _RECHECK and doubt < bar**2)
