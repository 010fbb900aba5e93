"""A step of predictive calibration: fit the last data, then calibrate to a forecast of the next."""

from copy import copy
from dataclasses import replace

import numpy as np

from botwin.calibration.inference.checks import LocalFit, inseparable, on_bounds
from botwin.data.observations import Observations
from botwin.errors import (
    BotwinWarning,
    DataError,
    FailedRunWarning,
    SensorWarning,
    SimulatorError,
    listing,
)
from botwin.models.forecasting.regression import OutputRegression
from botwin.monitoring import ConformalIntervals
from botwin.monitoring.conformal import intervals_record, resume_intervals
from botwin.problem.ranges import RANGE_PRECISION, Array
from botwin.storage.records import Record, pack, unpack
from botwin.twin.predictive import scenarios
from botwin.twin.predictive.feasible import Search
from botwin.twin.predictive.options import PredictiveContext
from botwin.twin.predictive.recent import Recent
from botwin.twin.procedure import Arrival, Outcome, WindowedProcedure
from botwin.twin.uncertainty import Uncertainty
from botwin.twin.window import Window

_ROWS = 200  # of a large batch that are looked at, and of residuals that are remembered
_STEP = 0.01  # of a range, for slopes
_GROSS = 8.0  # typical residuals from all that the simulator can give, beyond which it is a fault


class PredictiveProcedure(WindowedProcedure):
    """Equations 4 to 8. Its window holds the latest rows that say something of the parameters.

    Attributes:
        fit: The regularised fit to the last observed data, on which each prediction is anchored.
    """

    LAYOUT = "predictive"
    _context: PredictiveContext

    def __init__(self, context: PredictiveContext) -> None:
        super().__init__(context)
        problem = context.surrogate.problem
        q, m, none = problem.inputs.dim, len(problem.outputs), self.window.X
        self.fit: Array | None = None
        self._said: list[str] = []  # warnings about the fit, each of which is given once
        self._recent, self._residuals = Recent(q, m), np.empty((0, m))
        Z = scenarios.features(problem.inputs, none, none, published=context.options.published)
        self._regression = OutputRegression(Z.shape[1], m)
        self._intervals = [ConformalIntervals(context.level, memory=_ROWS) for _ in range(m)]
        self._runs = 0
        self._errors: list[str] = []
        self._found: list[BotwinWarning] = []
        self._forecast: Array | None = None

    def record(self) -> Record:
        """Return the fit, the latest rows and the regression's sums."""
        return self._packed(
            intervals=[intervals_record(each) for each in self._intervals],
            said=self._said,
            residuals=self._residuals,
            recent=pack("recent", self._recent),
            origin=self._regression.origin,
            sums=self._regression.sums,
        )

    def resume(self, record: Record) -> None:
        """Take them up again. What is updated in place is copied."""
        super().resume(record)
        resume_intervals(self._intervals, record["intervals"])
        self.theta, self.fit = record["theta"], record["fit"]
        self._said, self._residuals = list(record["said"]), record["residuals"]
        for name, value in unpack("recent", record["recent"]).items():
            setattr(self._recent, name, copy(value))
        self._regression.origin, self._regression.sums = (
            record["origin"].copy(),
            record["sums"].copy(),
        )

    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None, instant: float = np.nan
    ) -> tuple[Array, Array, Array]:
        """Run the simulator at the predicted parameters, and add conformal bounds."""
        assert self.theta is not None
        mean = self._simulate(X, self.theta[None])[0]
        self._forecast = None if Y is None else Y - mean
        reach = np.array([intervals.radius for intervals in self._intervals])
        return mean, mean - reach, mean + reach

    def take(self, given: Observations, arrival: Arrival) -> Outcome:
        """Refit to the batch, and predict the parameters of the row after it."""
        problem, options = self.surrogate.problem, self._context.options
        q, was_stuck, times = problem.inputs.dim, self._recent.stuck, arrival.times
        self.step += bool(len(given.usable()))
        if (np.diff(times) < 0).any():
            raise DataError("The rows are not in time order. Sort them, oldest first.")
        rows = np.hstack([given.X, given.Y])
        X, Y = np.hsplit(self._recent.unstuck(rows) if options.screen else rows, [q])
        Y[np.isnan(X).any(1)] = np.nan
        first, informed = self.theta is None, self._refit(X, Y)
        previous = self._recent.extend(np.hstack([X, Y]), times)
        Z = scenarios.features(problem.inputs, X, previous[:, :q], published=options.published)
        self._regression.update(Z, previous[:, q:], Y)
        if informed:
            self._look_ahead()
        for j, intervals in enumerate(self._intervals):
            if first:
                intervals.reset(self._residuals[:, j])
            elif self._forecast is not None:
                intervals.update(self._forecast[:, j])
        return Outcome(None, self._warnings(was_stuck), self._runs)

    def _refit(self, X: Array, Y: Array) -> bool:
        """Fit the window and a batch, whose gross errors become NaN. Say if the batch had news."""
        options, old = self._context.options, self.window
        new = np.flatnonzero(~np.isnan(Y).all(1))[-max(_ROWS, options.memory) :]
        if not len(new):
            return False
        search = Search(self._context, self.fit, with_anchor=True)
        fresh = self._simulate(X[new], search.design)
        Y[new], varies = self._screened(Y[new], fresh)
        new, fresh = new[varies][-options.memory :], fresh[:, varies][:, -options.memory :]
        if not len(new):
            return False
        kept = slice(max(0, len(old) - options.memory + len(new)), None)
        means = np.concatenate([self._simulate(old.X[kept], search.design), fresh], axis=1)
        window = Window(old.X[kept], old.Y[kept], old.steps[kept]).extended(
            X[new], Y[new], self.step
        )
        seen, scale = ~np.isnan(window.Y), self._scale(window.Y)

        def loss(means: Array) -> Array:
            return (abs(window.Y - means) / scale)[:, seen].mean(1)

        slack = 0.0 if options.published else 1 / seen.sum()  # one nat of a Laplace likelihood
        fit = search.nearest_feasible(
            loss(means), lambda t: loss(self._simulate(window.X, t)), slack
        )
        if fit is None:
            return False
        self.fit, self.window = fit, window
        self._judge(fit)
        return True

    def _judge(self, theta: Array) -> None:
        """Give the fit an interval from the simulator's slopes there, and check it."""
        space, Y = self.surrogate.problem.parameters, self.window.Y
        steps = np.where(theta < 0.5, _STEP, -_STEP)
        means = self._simulate(self.window.X, np.vstack([theta, theta + np.diag(steps)]))
        seen, scale = ~np.isnan(Y + means.sum(0)), 1.5 * self._typical(Y)  # a deviation's worth
        slopes = ((means[1:] - means[0]) / scale)[:, seen] / steps[:, None]
        excess = max(1.0, float(np.sum(((Y - means[0]) / scale)[seen] ** 2)) / max(seen.sum(), 1))
        fit = LocalFit(theta, slopes @ slopes.T / excess, np.full(space.dim, RANGE_PRECISION))
        self.uncertainty = Uncertainty(
            theta, fit.covariance, max(3.0, float(seen.sum() - space.dim))
        )
        self._found = [*on_bounds(space, fit), *(inseparable(space, fit) if space.dim > 1 else ())]

    def _screened(self, Y: Array, means: Array) -> tuple[Array, Array]:
        """Return readings without their gross errors, and which rows respond to the parameters."""
        low, high = np.fmin.reduce(means), np.fmax.reduce(means)
        losses = np.nansum(abs(Y - means) / self._scale(Y), axis=(1, 2))
        best = np.where(np.isnan(means).all((1, 2)), np.inf, losses).argmin()
        self._residuals = np.vstack([self._residuals, abs(Y - means[best])])[-_ROWS:]
        if self._context.options.screen:
            gross = np.maximum(low - Y, Y - high) > _GROSS * self._typical(Y) + 0.1 * (high - low)
            Y = np.where(gross, np.nan, Y)
        return Y, ((high - low > 1e-9 * (abs(high) + abs(low))) & ~np.isnan(Y)).any(1)

    def _scale(self, Y: Array) -> Array:
        """Return the units in which outputs are compared. The paper's are their own."""
        return np.ones(Y.shape[1]) if self._context.options.published else self._typical(Y)

    def _typical(self, Y: Array) -> Array:
        """Return each output's median residual, or a guess while there are few."""
        size = np.nan_to_num(np.fmax.reduce(abs(np.vstack([self.window.Y, Y]))))
        ordered, count = np.sort(self._residuals, 0), (~np.isnan(self._residuals)).sum(0)
        typical = ordered[count // 2, np.arange(len(size))] if len(ordered) else size
        return np.where(count >= 5, np.maximum(typical, 1e-4 * size), 0.05 * size) + 1e-150

    def _look_ahead(self) -> None:
        """Move from the fit, by γ, towards the nearest value that suits the coming scenarios."""
        assert self.fit is not None
        assert self.uncertainty is not None
        options, space = self._context.options, self.surrogate.problem.parameters
        self.theta = self.fit
        if not options.gamma:
            return
        rng = np.random.default_rng([options.seed, 6, self.step])
        X, Y = scenarios.simulate(self._context, self._recent.rows, self._regression, rng)
        known, scale = ~np.isnan(Y).any((0, 1)), self._scale(self.window.Y)
        if np.isnan(X).any() or not known.any():
            return

        def discrepancy(thetas: Array) -> Array:
            means, outputs = self._simulate(X, thetas)[..., known], Y[..., known]
            if options.cvar is None:
                return ((outputs.mean(1) - means) / scale[known]).mean((1, 2))
            sizes = (abs(outputs - means[:, :, None]) / scale[known]).mean(-1)
            return cvar(sizes.reshape(len(thetas), -1), options.cvar)

        search = Search(self._context, self.fit, with_anchor=not options.published)
        ahead = search.nearest_feasible(discrepancy(search.design), discrepancy)
        if ahead is not None:
            self.theta = space.confine(self.fit + options.gamma * space.difference(ahead, self.fit))
            self.uncertainty = replace(self.uncertainty, theta=self.theta)

    def _simulate(self, X: Array, thetas: Array) -> Array:
        """Return the ``k x n x m`` outputs at every pair of inputs and parameters."""
        problem, (k, n) = self.surrogate.problem, (len(thetas), len(X))
        if not n:
            return np.empty((k, 0, len(problem.outputs)))
        if problem.takes_rng and k > 1:  # so that every value meets the same random numbers
            return self._checked(np.concatenate([self._simulate(X, t[None]) for t in thetas]))
        columns = problem.inputs.from_cube(np.tile(X, (k, 1)))
        columns |= problem.parameters.from_cube(thetas.repeat(n, 0))
        seed = self._context.options.seed + self.step + 1
        values, error = self._context.log.runner.evaluate(columns, problem.outputs, seed)
        self._runs += k * n
        self._errors += [error] if error else []
        with np.errstate(invalid="ignore", divide="ignore"):
            values = problem.warp(values)
        return self._checked(np.where(np.isinf(values), np.nan, values).reshape(k, n, -1))

    def _checked(self, values: Array) -> Array:
        if len(values) > 1 and np.isnan(values).all():
            reason = "".join(self._errors[-1:])
            raise SimulatorError(f"The simulator failed at every parameter value. {reason}")
        return values

    def _warnings(self, was_stuck: Array) -> list[BotwinWarning]:
        problem = self.surrogate.problem
        warnings: list[BotwinWarning] = [
            FailedRunWarning(f"Some simulator runs failed, and their parameters were left out: {e}")
            for e in self._errors[:1]
        ]
        names = np.array([*problem.inputs.free, *problem.outputs])[self._recent.stuck & ~was_stuck]
        if len(names):
            warnings.append(
                SensorWarning(
                    f"{listing(names.tolist())} has stopped varying, as a stuck sensor or a "
                    "stopped machine would, and is left out until it moves again."
                )
            )
        news = [each for each in self._found if str(each) not in self._said]
        self._said += map(str, news)
        return warnings + news


def cvar(losses: Array, level: float) -> Array:
    """Return the mean of the worst ``1 − level`` of each row."""
    tail = (1 - level) * losses.shape[1]
    weights = (tail - np.arange(losses.shape[1])).clip(0, 1) / tail
    return -np.sort(-losses, axis=1) @ weights
