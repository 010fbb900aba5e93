"""The default procedure: it turns tables into batches for the `Loop`, and tells the outcome."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botwin.calibration.inference.checks import LocalFit, on_bounds
from botwin.data.forcing import Forcing
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning, BoundWarning, FailedRunWarning, warn
from botwin.filtering.batch import Batch
from botwin.filtering.model import Start, StateSpace
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.records import batch_from, batch_record, tracker_from, tracker_record
from botwin.filtering.tracker import Tracker
from botwin.models.threads import serial_blas
from botwin.monitoring import ConformalIntervals, Detection
from botwin.monitoring.conformal import intervals_record, resume_intervals
from botwin.problem.ranges import Array
from botwin.simulation.blanks import breakdowns
from botwin.storage.records import Record, pack, unpack
from botwin.twin import changes, intake
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.changes import Change
from botwin.twin.clock import Clock
from botwin.twin.forecaster import Forecaster
from botwin.twin.forward.base import TwinModel
from botwin.twin.forward.traced import Traced
from botwin.twin.history import listed
from botwin.twin.loop import Loop
from botwin.twin.monitor import Watch
from botwin.twin.procedure import Arrival, Outcome, Procedure
from botwin.twin.projection import Projection


class DefaultProcedure(Procedure):
    """Calibrates to its first readings, and then keeps one belief, from which all else is read.

    Args:
        context: The settings.
        forward: The forward model, which spends the runs.
        moving: The mask of the parameters that may change.
        watch: The user's monitor, if there is one.
        start: What its fleet says of it, if it has one.
    """

    TAKES_LIMITS = LOOKS_AHEAD = True
    _context: CalibratingContext

    def __init__(
        self,
        context: CalibratingContext,
        forward: TwinModel,
        moving: Array,
        watch: Watch | None,
        start: Start | None = None,
    ) -> None:
        super().__init__(context)
        assert context.false_alarm_rate is not None
        self._problem = context.surrogate.problem
        self._forward, self._moving, self._watch = forward, moving, watch
        self._from_fleet = start
        self._threshold = -math.log(context.false_alarm_rate)
        self._intervals = [ConformalIntervals(context.level) for _ in self._problem.outputs]
        self._loop: Loop | None = None
        self._waiting: list[Batch] = []  # for a calibration
        self._clock = Clock()
        self._maintenance: list[int] = []  # declared with a batch that had no reading
        self._said: list[str] = []  # the regime's warnings so far
        self._rows: Forcing | None = None  # this step's
        self._of_spin_up: list[BotwinWarning] = []  # likewise

    def record(self) -> Record:
        """Return the loop and all that goes with it."""
        loop = self._loop
        return pack(
            "filtering",
            step=self.step,
            unexplained=self.unexplained,
            posterior=loop and pack("posterior", loop.posterior),
            intervals=[intervals_record(each) for each in self._intervals],
            tracker=loop and tracker_record(loop.tracker),
            forecaster=loop and loop.forecaster.record(),
            waiting=[batch_record(each) for each in self._waiting],
            forward=self._forward.record(),
            clock=pack("clock", self._clock),
            change=loop and loop.change and pack("change", loop.change),
            maintenance=self._maintenance,
            said=self._said,
        )

    def resume(self, record: Record) -> None:
        """Take them up again."""
        values = unpack("filtering", record)
        self.step, self._said = values["step"], values["said"]
        self._maintenance = values["maintenance"]
        self._waiting = [batch_from(each) for each in values["waiting"]]
        self._clock = Clock(**unpack("clock", values["clock"]))
        self._forward.resume(values["forward"])
        resume_intervals(self._intervals, values["intervals"])
        if values["tracker"] is None:
            return
        context = self._context
        settings: dict[str, Any] = {
            "moving": self._moving,
            "robust": context.robust,
            "counted": context.counted,
            "start": self._from_fleet,
        }
        self._loop = Loop(
            tracker_from(values["tracker"], self._problem.parameters, self._forward, **settings),
            self._forward,
            Forecaster.resumed(values["forecaster"], self._intervals),
            MixturePosterior(**unpack("posterior", values["posterior"])),
            self._threshold,
            values["change"] and Change(**unpack("change", values["change"])),
            values["unexplained"],
        )
        self._publish(self._loop)

    def carry_over(self, record: Record) -> None:
        """Keep the latest readings since the last change, to calibrate another simulator to."""
        values = unpack("filtering", record)
        saved = values["tracker"]["window"] if values["tracker"] else values["waiting"]
        onset = values["change"]["onset"] if values["change"] else 0
        batches = [batch_from(each) for each in saved[-changes.OPEN :] if each["step"] >= onset]
        self.step, self._waiting = values["step"], [each.unfitted() for each in batches]

    @property
    def forcing(self) -> Forcing | None:
        """The rows that a dynamic twin keeps."""
        return self._forward.trajectories.forcing if isinstance(self._forward, Traced) else None

    @property
    def virtual(self) -> Array:
        """As for `Procedure`."""
        loop = self._loop
        return super().virtual if loop is None else loop.forecaster.virtual(loop.tracker)

    @property
    def filter(self) -> tuple[Tracker, TwinModel] | None:
        """Its filter and its forward model, once it is calibrated."""
        return None if self._loop is None else (self._loop.tracker, self._forward)

    def recall(self, forcing: Forcing) -> None:
        """Take up all the rows so far."""
        assert isinstance(self._forward, Traced)
        self._forward.trajectories.forcing = forcing

    def simulate(self, forcing: Forcing, *, logged: bool) -> None:
        """Take the trajectories through some rows, at the parameters expected of the next batch."""
        assert isinstance(self._forward, Traced)
        self._rows = forcing
        self._forward.extend(forcing, logged=logged)
        if self._loop is not None:
            self._forward.simulate(self._loop.tracker, self._expected(self._loop, 1.0))
        elif forcing.restarts[0]:  # the record that it calibrates to begins here
            self._waiting = []

    def unsettled(self, given: Observations) -> Array:
        """Return the mask of the rows that a dynamic simulator spins up through."""
        if self._loop is None or not isinstance(self._forward, Traced):
            return super().unsettled(given)
        errors = self._loop.forecaster.errors_in(np.where(given.side == 0, given.Y, np.nan))
        # Not over the forecast's deviation, which a parameter for the start would swell with them.
        tracker = self._loop.tracker
        noise = tracker.error_size(self._batch(given, np.nan))
        unsettled, self._of_spin_up = self._forward.unsettled(errors / noise)
        return unsettled

    def projection(self) -> Projection:
        """Return where the parameters are heading."""
        assert self._loop is not None
        space, duration = self._problem.parameters, self._clock.unit * self._tick
        return Projection(space, self._loop.posterior, self._clock.instant, duration)

    @serial_blas()
    def smoothed(self) -> list[dict[str, Any]]:
        """Return the ``step`` and the ``smoothed`` parameters of each batch in the window."""
        return listed(self._loop.tracker.smoothed_steps()) if self._loop else []

    @serial_blas()
    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None, instant: float = np.nan
    ) -> tuple[Array, Array, Array]:
        """Return the mean, and conformal bounds that follow the noise: a count's are counts."""
        mean, lower, upper = self._forecast(X, sd, instant)
        counted = self._context.counted
        return (
            np.where(counted, mean.clip(0), mean),
            np.where(counted, lower.clip(0).round(), lower),
            np.where(counted, upper.clip(0).round(), upper),
        )

    def _forecast(self, X: Array, sd: Array | None, instant: float) -> tuple[Array, Array, Array]:
        assert self._loop is not None
        blank, numbers = np.full((len(X), len(self._intervals)), np.nan), np.arange(len(X))
        rows = Observations(X, blank, np.zeros_like(blank), sd, pd.Index(numbers), numbers)
        bounds = self._loop.forecaster.forecast(self._loop.tracker, self._batch(rows, instant))
        if not isinstance(self._forward, Traced):
            return bounds
        absent = self._forward.trajectories.blank[-len(X) :]  # which the simulator does not give
        assert self.forcing is not None
        warn(*breakdowns(self._problem, self.forcing, absent))
        mean, lower, upper = np.where(absent, np.nan, bounds)
        widening = 1 + self._forward.doubt(len(X))
        if widening.max() == 1:
            return mean, lower, upper
        return mean, mean - widening * (mean - lower), mean + widening * (upper - mean)

    def take(self, given: Observations, arrival: Arrival) -> Outcome:
        """Take the rows that have a reading. A batch with none changes nothing."""
        given, warnings = intake.measured_first(self._problem, given, self._earlier)
        self._maintenance = sorted({*self._maintenance, *arrival.maintenance})
        outcome = Outcome()
        if len(given.usable()):
            self.step += 1
            if self._loop is None:
                outcome = self._begin(given, arrival.instant)
            else:
                outcome = self._update(self._loop, given, arrival.instant)
            self._maintenance = []
        news = self._news([*self._forward.warnings, *outcome.warnings])
        return replace(outcome, warnings=[*arrival.filled, *self._of_spin_up, *news, *warnings])

    @property
    def _earlier(self) -> list[Batch]:
        return self._loop.tracker.window if self._loop else self._waiting

    @property
    def _tick(self) -> float:
        return self._loop.tracker.model.tick if self._loop else 1.0

    def _expected(self, loop: Loop, ticks: float) -> Array:
        return loop.posterior.after(ticks).centred(self._problem.parameters).theta

    def _batch(self, rows: Observations, instant: float) -> Batch:
        """Return some rows as the next batch, linearised at the parameters that are expected."""
        ticks = self._clock.ticks(instant, self._tick) if self._earlier else 0.0
        batch = intake.batch_of(rows, self._rows, self.step, ticks * self._tick, self._earlier)
        if self._loop is None:
            return batch
        batch = self._forward.brought_up_to_date([*self._earlier[-1:], batch])[-1]
        return self._loop.tracker.linearised(batch, self._expected(self._loop, ticks))

    def _readings(self, given: Observations, instant: float) -> Batch:
        """Return a table's readings as the next batch, and move the clock on to it."""
        usable = given.usable()
        if self._rows is not None:  # whose last row is kept, since the next batch goes on from it
            batch = self._batch(given, instant).part(np.union1d(usable.places, [len(given) - 1]))
        else:
            batch = self._batch(usable.sorted() if self._problem.curve else usable, instant)
        self._clock = self._clock.moved_to(instant, self._tick) if self._loop else Clock(instant)
        return batch

    def _begin(self, given: Observations, instant: float) -> Outcome:
        """Make the first calibration, once there are enough readings for one."""
        problem, forward = self._problem, self._forward
        batches = [*self._waiting, self._readings(given, instant)]
        seen = np.vstack([each.seen for each in batches])
        if problem.dynamics and (seen.any(1).sum() < 2 or seen.sum() <= problem.parameters.dim):
            self._waiting = batches
            return Outcome()
        stated = np.isfinite(np.nan * given.Y if given.sd is None else given.sd).any(axis=0)
        known = bool((stated | ~seen.any(0)).all())
        optima, spread = forward.calibrate(batches, None, stated=known)
        model = replace(self._model(batches, spread), stated=np.asarray(stated))
        self._waiting = []
        return self._start(model, batches, optima)

    def _start(self, model: StateSpace, batches: list[Batch], optima: list[Array]) -> Outcome:
        """Start the filter on some batches, from the parameters that fit them."""
        forward, theta = self._forward, optima[0]
        tracker = Tracker(model, forward, with_discrepancy=self._context.options.discrepancy)
        with serial_blas():
            tracker.begin(forward.brought_up_to_date(batches), optima)
        forecaster = Forecaster.at(theta, self._intervals)
        loop = Loop(tracker, forward, forecaster, tracker.posterior(theta), self._threshold)
        self._loop = loop
        loop.follow()
        with serial_blas():
            forecaster.begin(tracker, loop.posterior.theta)
            return self._outcome(loop, None, [*self._noise_warnings(tracker)])

    def _model(self, batches: list[Batch], spread: Array) -> StateSpace:
        """Return the problem's state-space model, with nothing learned yet."""
        problem, X = self._problem, np.vstack([each.X for each in batches])
        model = replace(
            StateSpace.plain(problem.parameters, spread, inputs=X.shape[1]),
            moving=self._moving,
            simultaneous=problem.curve is not None,
            robust=self._context.robust,
            counted=self._context.counted,
            start=self._from_fleet,
        )
        if not problem.dynamics:
            return model
        # Forcing has no declared ranges. What the simulator gets wrong of it mostly passes through
        # the dynamics, and shows as lasting error, so a function of it is fitted only on request.
        margin = 0.1 * np.ptp(X, axis=0) + 1e-9 * (1 + abs(X).max(0))
        box = np.array([X.min(0) - margin, X.max(0) + margin])
        functions = model.functions if self._context.options.discrepancy else 0
        return replace(model, dynamic=True, box=box, functions=functions)

    def _update(self, loop: Loop, given: Observations, instant: float) -> Outcome:
        """Score the forecast of a batch, and give the batch to the loop."""
        tracker, change, learned_at = loop.tracker, loop.change, loop.tracker.learned_at
        with serial_blas():
            tracker.window = self._forward.brought_up_to_date(tracker.window)
            errors = self._score(loop, given)
            batch = self._readings(given, instant)
        batch = replace(batch, declared=tuple(self._maintenance))
        detection = loop.update(batch, self._verdict(errors))
        if loop.change is not None and (change is None or loop.change.noticed > change.noticed):
            self._said = []
        with serial_blas():
            past = listed(tracker.cut())
            learned = tracker.learned_at > learned_at
            warnings = [*self._noise_warnings(tracker)] if learned else []
            outcome = self._outcome(loop, detection, warnings)
        return replace(outcome, details=outcome.details | {"past": past}, errors=errors)

    def _score(self, loop: Loop, given: Observations) -> Array:
        """Learn from the forecast of a table, and return its errors over their predicted sizes."""
        if given.sd is not None:
            loop.tracker.restate(given.sd)
        return loop.forecaster.score(given, [self._context.options.seed, 11, self.step])

    def _verdict(self, errors: Array) -> Detection | None:
        """Return any verdict that takes the place of the filter's own."""
        return None if self._watch is None else self._watch.update(self.step, errors)

    def _symptom(self, loop: Loop) -> str:
        """Put in words what no parameter value explains, if anything."""
        outputs = self._problem.outputs
        return changes.symptom(loop.tracker, loop.change, outputs, known=loop.unexplained)

    def _forecast_errors(self, loop: Loop) -> dict[str, list[float]]:
        """Return by output the size of the twin's errors, and of the first calibration's."""
        problem = self._problem
        names = [f"log {each}" if each in problem.log_outputs else each for each in problem.outputs]
        return dict(zip(names, loop.forecaster.errors.T.tolist(), strict=True))

    def _noise_warnings(self, tracker: Tracker) -> Iterator[BotwinWarning]:
        return intake.noise_warnings(self._problem, tracker)

    def _outcome(
        self, loop: Loop, detection: Detection | None, warnings: list[BotwinWarning]
    ) -> Outcome:
        """Say what state the belief leaves the twin in."""
        problem, tracker, posterior, change = (
            self._problem,
            loop.tracker,
            loop.posterior,
            loop.change,
        )
        symptom = self._symptom(loop)
        settled = change is not None and changes.established(tracker, change.onset)
        faulty = bool(symptom) and (settled or loop.unexplained)
        if faulty and not loop.unexplained:
            warnings.append(changes.unexplained(symptom))
        if change is not None and settled and not faulty:
            loop.change = replace(change, usual=np.full_like(change.usual, np.nan))
        loop.unexplained = faulty
        self._publish(loop)

        drift = changes.drift(tracker, posterior)
        details: dict[str, Any] = {
            "drift": drift,
            "symptom": symptom if faulty else "",
            "duration": self._clock.unit * self._tick,
            "errors": self._forecast_errors(loop),
        }
        if change is None or self.step - change.noticed >= changes.OPEN:
            information = np.linalg.pinv(posterior.covariance)
            fit = LocalFit(posterior.theta, information, problem.parameters.prior_precision)
            warnings += on_bounds(problem.parameters, fit)
        elif change.onset > tracker.window[0].step:
            details["change"] = changes.described(tracker, change, symptom, [*drift])
        young = tracker.taken < changes.ESTABLISHED
        doubtful = young or bool(symptom) or tracker.suspected() is not None
        state = changes.state(
            details.get("change"), faulty=faulty, doubtful=doubtful, drifting=bool(drift)
        )
        return Outcome(detection, warnings, state=state, details=details)

    def _publish(self, loop: Loop) -> None:
        self.theta, self.uncertainty = loop.posterior.theta, loop.posterior
        self.unexplained = loop.unexplained

    def _news(self, warnings: list[BotwinWarning]) -> list[BotwinWarning]:
        """Drop the warnings that this regime has had, unless they are of new failures."""
        fresh = []
        for warning in warnings:
            key = str(warning) if isinstance(warning, BoundWarning) else type(warning).__name__
            if key not in self._said or isinstance(warning, FailedRunWarning):
                self._said = sorted({*self._said, key})
                fresh.append(warning)
        return fresh
