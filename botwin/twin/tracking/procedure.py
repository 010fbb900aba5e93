"""The default procedure: keep every run, refine between alarms, and spend only where it helps."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Self

import numpy as np

from botwin.calibration.design.planner import CalibrationPlanner
from botwin.calibration.design.stopping import PROVISIONAL
from botwin.calibration.inference.checks import on_bounds
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, estimate, linearised
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning, BoundWarning, FailedRunWarning
from botwin.models.threads import serial_blas
from botwin.monitoring import ConformalIntervals, Detection
from botwin.monitoring.detector import WARM_UP, ModelDetector
from botwin.monitoring.noise import DOF
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly
from botwin.surrogate.discrepancies import Discrepancies
from botwin.twin.calibrating import CalibratingContext, CalibratingProcedure
from botwin.twin.procedure import Outcome
from botwin.twin.tracking.drift import Drift, follow, outgrown
from botwin.twin.tracking.explanation import Change
from botwin.twin.tracking.extra_runs import Upkeep
from botwin.twin.tracking.probes import probes
from botwin.twin.tracking.split_test import best_split
from botwin.twin.tracking.stated import (
    T_SCALE,
    StatedNoise,
    imputed,
    measured_first,
    piles,
    with_stand_ins,
)
from botwin.twin.uncertainty import Uncertainty, degrees_of_freedom, rivals, serial_excess

_WINDOW = {"batches": 200, "rows": 2000}  # what the estimate is fitted to, at most
_TRUST = 4.0  # readings' worth of belief that a change has left the noise as it was
_YOUNG = 10  # batches of a regime in which its estimate and its verdict may still be overturned
_VERIFY = 2  # runs that test the emulator's error bars, after an alarm or a long quiet


class TrackingProcedure(CalibratingProcedure):
    """Forecast, test, and then either recalibrate or refine on the emulator."""

    TAKES_LIMITS = True

    def __init__(self, context: CalibratingContext) -> None:
        super().__init__(context)
        self._detector = ModelDetector()
        self._intervals = [
            ConformalIntervals(context.level) for _ in context.surrogate.problem.outputs
        ]
        self._fit: Estimate | None = None
        self._bias: Discrepancies | None = (
            None  # the discrepancy, from the last regime that had the data
        )
        self._fit_floor: Array | None = None  # the estimate's covariance in that regime
        self._baseline: Array = np.empty(0)  # the parameters that the detector measures from
        self._change: Change | None = None  # the latest one, while its verdict is open
        self._anchor: Array | None = None  # the parameters before the latest change
        self._split: tuple[float, int, Array] | None = None  # the likeliest overlooked step
        self._settled = False  # whether the regime has enough rows to be tested against
        self._drifting = False
        self._upkeep, self._stated = Upkeep(), StatedNoise()
        self._said: list[str] = []  # the regime's warnings so far

    def attach(self, context: CalibratingContext) -> Self:
        """Put back what is not saved, and take up the settings that may change."""
        assert context.false_alarm_rate is not None
        self._upkeep.budget = context.options.budget
        self._detector.threshold = -math.log(context.false_alarm_rate)
        return super().attach(context)

    @serial_blas()
    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the mean, and conformal bounds that follow the noise."""
        mean, spread = self._predict(X, sd)
        reach = spread * [intervals.radius for intervals in self._intervals]
        reach[np.isnan(reach)] = np.inf  # an output that has never been measured
        return mean, mean - reach, mean + reach

    def take(self, given: Observations, times: Array) -> Outcome:
        """Leave out limits until their output has had a reading, since they show no noise."""
        models = self._detector.history.models if self._detector.begun else [None]
        given, warnings = measured_first(self.surrogate.problem, given, [*map(bool, models)])
        outcome = super().take(given, times)
        return replace(outcome, warnings=[*outcome.warnings, *warnings])

    def update(self, batch: Observations) -> Outcome:
        """Take a batch."""
        self.step += 1
        X, side = batch.X, batch.side if batch.side.any() else None
        self._stated.meet(batch.sd)
        self.window = self.window.extended(X, batch.Y, self.step, side, batch.sd).latest(**_WINDOW)
        detection = None if self.theta is None else self._test(batch)
        onset = None if detection is None else detection.onset
        if onset is not None:
            self._begin_regime(onset)
        warnings = self._refine(X) if self._settled else self._settle(onset is not None)
        return Outcome(detection, self._news([*warnings, *self._check_noise()]))

    def _check_noise(self) -> Iterator[BotwinWarning]:
        """Test a stated noise, and now and then look for a pile-up, in a regime that is at rest."""
        problem = self.surrogate.problem
        if self._fit is not None and self._settled and self._change is None:
            yield from self._stated.check(self._detector.history, problem.outputs)
            if self.step % _YOUNG == 0:
                yield from piles(problem, self.window, self._fit)

    @property
    def _relative(self) -> Array:
        return self._stated.relative(self.window.sd)

    def _predict(self, X: Array, sd: Array | None) -> tuple[Array, Array]:
        """Return the ``n x m`` means, and the scales of their errors."""
        assert self.theta is not None
        assert self._fit is not None
        slices, history = self.surrogate.slices(X), self._detector.history
        mean, jacobian = slices.linearise(self.theta)
        noise = (self._noise(X, mean) * self._stated.relative(sd)) ** 2 * np.exp(
            history.summary("level_variance")
        )
        model = slices.variance(self.theta[None])[0]
        if (
            self._fit.discrepancy is None
        ):  # or else the discrepancy makes up for the estimate's error
            model = model + self._fit.variance_of(jacobian)
        if self._bias is not None:
            mean, model = mean + self._bias.mean(X), model + self._bias.variance(X)
        return mean, np.sqrt(noise + model)

    def _noise(self, X: Array, mean: Array) -> Array:
        """Return the scale of the readings about the forecast. A discrepancy takes the centre."""
        centre, scale = self._detector.history.at(np.hstack([X, mean]))
        return scale if self._bias is not None and not self.unexplained else np.hypot(centre, scale)

    @property
    def _borrowing(self) -> bool:
        """Whether the regime is too young to learn the discrepancy, and uses the last one's."""
        return self._bias is not None and self._change is not None

    @serial_blas()
    def _test(self, batch: Observations) -> Detection:
        """Score the batch's forecast, and look for a change."""
        assert self._fit is not None
        if len(batch) > _WINDOW["rows"]:
            batch = batch.rows(evenly(len(batch), _WINDOW["rows"]))
        X, relative = batch.X, self._stated.relative(batch.sd)
        mean, spread = self._predict(X, batch.sd)
        Y = batch.Y
        if batch.side.any():
            Y = mean + imputed(Y - mean, batch.side, spread, [self.options.seed, 11, self.step])
        for intervals, scores in zip(self._intervals, ((Y - mean) / spread).T, strict=True):
            intervals.update(scores)
        slices, space = self.surrogate.slices(X), self.surrogate.problem.parameters
        mean, jacobian = slices.linearise(self._baseline)
        variance = slices.variance(self._baseline[None])[0] + self._fit.variance_of(jacobian)
        shifts = slices.mean(probes(space, self._fit, self._baseline)) - mean
        shifts[batch.side * shifts > 0] = (
            0  # a censored reading is no evidence against going further
        )
        detection = self._detector.update(
            (Y - mean) / relative,
            inputs=np.hstack([X, mean]),
            shifts=shifts / relative,
            variance=variance / relative**2,
        )
        split, self._split = self._split, None
        if detection.alarm or split is None or split[0] <= detection.threshold:
            return detection
        self._baseline = space.confine(self._fit.theta + split[2])
        return self._detector.declare(*split[:2])

    def _begin_regime(self, onset: int) -> None:
        self.window = self.window.since(onset)
        for intervals, readings in zip(self._intervals, self.window.Y.T, strict=True):
            intervals.discard(int(np.isfinite(readings).sum()))
        self._anchor = self._baseline
        self._change = Change(self._baseline, deepcopy(self._detector.history))
        self._upkeep.renew(len(self.surrogate.runs))
        self.unexplained, self._settled, self._said = False, False, []

    def _observed(self) -> ObservationModel:
        """Return the window under its noise, with stand-ins for any censored readings."""
        window, robust = self.window, self._context.robust
        learned = (
            self._as_learned()
            if self.theta is not None and (self._settled or self._change)
            else None
        )
        observed = self._stated.model(window, learned, robust=robust, trusted=not self.unexplained)
        return with_stand_ins(self.surrogate, observed, self.theta)

    def _as_learned(self) -> ObservationModel:
        """Return the window, weighted by what the detector has learned of the noise."""
        assert self.theta is not None
        X, Y = self.window.X, self.window.Y
        slices = self.surrogate.slices(X)
        size = self._noise(X, slices.linearise(self.theta)[0]) * self._relative
        # Averaged over readings: a large batch is both less informative and more of the data.
        readings = np.bincount(self.window.steps - self.window.steps[0], np.isfinite(Y).sum(1))
        inflation = self._detector.inflation(readings @ readings / readings.sum())
        shape = np.where(np.isnan(size), slices.spread, size)
        if self._borrowing and self._bias is not None:
            Y = Y - self._bias.mean(X)
        return ObservationModel(
            X,
            Y,
            shape=shape,
            prior_sample_size=_TRUST,
            dof=DOF,
            inflation=inflation,
            anchor=self._anchor,
        )

    def _spend(
        self, observed: ObservationModel, budget: int, least: int = 0
    ) -> tuple[ObservationModel, Estimate, list[BotwinWarning]]:
        """Calibrate to the window, aiming at inputs like those of the recent past."""
        X = observed.X
        if self.theta is not None:
            X = np.vstack([self._detector.history.inputs[:, : X.shape[1]], X])
        options = replace(self.options, discrepancy=False) if self._borrowing else self.options
        planner = CalibrationPlanner(
            self.surrogate,
            observed.measured,
            options,
            X_ref=X,
            start=self.theta,
            tolerance=PROVISIONAL,
            least=least,
        )
        fit, warnings = self._calibrate(planner, budget)
        self._upkeep.served(fit, planner.assess().error)
        return planner.observed, fit, warnings

    def _settle(self, alarm: bool) -> list[BotwinWarning]:
        """Calibrate afresh, as each batch of a new regime may overturn the last."""
        observed, change, surrogate = self._observed(), self._change, self.surrogate
        allowance = 0 if self.unexplained else self._upkeep.allowance(len(surrogate.runs))
        # A few runs show whether the change is a plain offset, which no more of them will help.
        probe = allowance if change is None else min(allowance, 2 * surrogate.problem.space.dim)
        observed, fit, warnings = self._spend(observed, probe, least=_VERIFY if alarm else 0)
        if (
            change
            and probe < allowance
            and not change.judge(surrogate, observed, fit.theta, self._relative).offset
        ):
            failures = [each for each in warnings if isinstance(each, FailedRunWarning)]
            observed, fit, warnings = self._spend(
                observed, self._upkeep.allowance(len(surrogate.runs))
            )
            warnings += failures
        self._settled = len(self.window) >= max(WARM_UP, 3 * len(fit.theta))
        if change is not None:  # the next few batches will clear up most doubts
            warnings = [each for each in warnings if isinstance(each, FailedRunWarning)]
        warnings += self._adopt(observed, fit)
        residuals = self._reseed(observed)
        if change is None:
            if self._bias is not None:
                residuals = residuals - self._bias.mean(observed.X)
            scores = residuals / self._predict(observed.X, self.window.sd)[1]
            for intervals, column in zip(self._intervals, scores.T, strict=True):
                intervals.reset(column)
        return warnings

    def _refine(self, X: Array) -> list[BotwinWarning]:
        """Refit on the emulator, and add runs only if it has become the weak link."""
        assert self._fit is not None
        space, surrogate, before = self.surrogate.problem.parameters, self.surrogate, self._baseline
        warnings: list[BotwinWarning] = []
        with serial_blas():
            observed = self._observed()
            searches = int(self._young or self.step % _YOUNG == 0)
            slices = surrogate.slices(observed.X)
            fit = estimate(slices, observed, space, starts=[self._fit.theta], searches=searches)
            if self._bias is not None and not self._borrowing:
                like = None if searches or self._fit.discrepancy is None else self._bias
                fit = with_discrepancy(surrogate, observed, fit, like=like)
            budget = self._upkeep.needed(surrogate, observed, fit, X, frugal=self.unexplained)
        if budget:
            observed, fit, warnings = self._spend(
                observed, budget, _VERIFY * self._upkeep.overdue(fit)
            )
        warnings += self._adopt(observed, fit)
        jump = space.difference(self._baseline, before)
        if not self._drifting and np.mean((fit.jacobian @ jump / fit.scale) ** 2) > 1:
            self._reseed(observed)  # the detector's residuals are of another fit altogether
        return warnings

    @property
    def _young(self) -> bool:
        return bool(
            self.window.steps[-1] - self.window.steps[0] < _YOUNG
            and len(self.window) < _WINDOW["rows"]
        )

    def _independent(self, observed: ObservationModel) -> bool:
        """Say whether the residuals show too little dependence to spoil a plain test."""
        if not (self._settled and self._detector.begun) or self._change or observed.inflation > 1.5:
            return False
        return bool(self._detector.history.summary("correlation").max() < 0.35)

    def _adopt(self, observed: ObservationModel, fit: Estimate) -> list[BotwinWarning]:
        """Take up a fit with its drift, unless it is no explanation of the latest change."""
        space, change = self.surrogate.problem.parameters, self._change
        warnings: list[BotwinWarning] = []
        self._fit, self._bias = fit, fit.discrepancy or self._bias
        if change is not None:
            verdict = change.judge(self.surrogate, observed, fit.theta, self._relative)
            self.unexplained = bool(verdict.symptom)
            if self.unexplained:
                warnings.append(verdict.warning())
            elif self._settled and not self._young:
                self._change = None
            if not verdict.moved:
                self.theta = self._baseline = change.theta
                return warnings
        drift = follow(fit, observed, self.window.steps)
        self.theta = space.confine(fit.theta + drift.latest)
        if not space.allows(self.theta[None])[0]:
            self.theta = fit.theta
        self._drifting = bool(drift.latest.any())
        self.uncertainty = self._uncertainty(observed, fit, drift)
        if not (self._settled and self._detector.suspicious) or drift.established.any():
            self._baseline = space.confine(fit.theta + drift.established)
        if self._independent(observed) and fit.discrepancy is None:
            self._split = best_split(fit, observed, self.window.steps)
        gap = space.difference(self.theta, fit.theta)
        if self._drifting and outgrown(self.surrogate.slices(observed.X), fit, self.theta, gap):
            steps = self.window.steps
            self.window = self.window.since(
                min((3 * steps[0] + steps[-1]) // 4, steps[-1] - 2 * _YOUNG)
            )
        return [*warnings, *(() if self._young else on_bounds(space, fit))]

    def _uncertainty(self, observed: ObservationModel, fit: Estimate, drift: Drift) -> Uncertainty:
        assert self.theta is not None
        covariance = (
            fit.covariance if drift.covariance is None else drift.covariance
        ) + self._upkeep.shift
        if self._fit_floor is not None and self._borrowing:
            covariance = covariance + self._fit_floor
        elif fit.discrepancy is not None:
            self._fit_floor = fit.covariance
        if self._detector.begun and self._context.robust:
            covariance = covariance + serial_excess(
                fit, self._detector.history.summary("correlation")
            )
        local = Uncertainty(self.theta, covariance, degrees_of_freedom(observed, len(fit.theta)))
        if self._young and fit.discrepancy is None:
            return replace(
                local,
                rivals=rivals(
                    self.surrogate.slices(observed.X),
                    observed,
                    self.surrogate.problem.parameters,
                    fit,
                ),
            )
        return local

    def _reseed(self, observed: ObservationModel) -> Array:
        """Restart the detector on the field's residuals, and return them."""
        slices = self.surrogate.slices(observed.X)
        fit = linearised(slices, observed, self.surrogate.problem.parameters, self._baseline)
        # A fit's own residuals understate the noise, by their leverage.
        leverage = (fit.precision * fit.variance_of(fit.jacobian)).clip(0, 0.9)
        residuals = np.where(observed.seen, fit.residuals / np.sqrt(1 - leverage), np.nan)
        residuals[-len(self.window) :] += (
            self.window.Y - observed.Y[-len(self.window) :]
        )  # any borrowed discrepancy
        seed = [self.options.seed, 12, self.step]
        residuals = imputed(residuals, self.window.side, T_SCALE * fit.scale, seed)
        inputs, rows = np.hstack([observed.X, slices.linearise(fit.theta)[0]]), len(self.window)
        self._detector.begin(
            self.window.steps,
            inputs[-rows:],
            residuals[-rows:] / self._relative,
            1e-7 * slices.spread,
        )
        return residuals

    def _news(self, warnings: list[BotwinWarning]) -> list[BotwinWarning]:
        """Drop the warnings that this regime has had, unless they are of new failures."""
        fresh = []
        for warning in warnings:
            key = str(warning) if isinstance(warning, BoundWarning) else type(warning).__name__
            if key not in self._said or isinstance(warning, FailedRunWarning):
                self._said = sorted({*self._said, key})
                fresh.append(warning)
        return fresh
