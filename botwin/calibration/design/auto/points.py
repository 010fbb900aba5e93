"""The default design for a simulator that gives one reading a run, or is stochastic."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin import display
from botwin.calibration.design import space_filling, stopping
from botwin.calibration.design.auto import settings
from botwin.calibration.design.auto.planner import AutoPlanner, Need, implausibility
from botwin.calibration.design.auto.verification import Trial
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Assessment, CalibrationPlanner
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, estimate, penalty
from botwin.calibration.inference.modes import local_modes
from botwin.calibration.inference.noise import ObservationModel
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, made_valid, matrix_root, shifted_sobol
from botwin.surrogate.feasibility import far_from
from botwin.surrogate.surrogate import Surrogate

_ROWS = 48  # readings on which values over the whole range are screened
_SPANNING = 32  # distinct inputs that are taken to span those at which predictions matter


class PointPlanner(AutoPlanner):
    """Runs at the measured inputs, by EIVAR until the estimate is safe and then by IMSE."""

    def __init__(
        self, surrogate: Surrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        super().__init__(surrogate, observed, options)
        tolerance = stopping.Tolerance(settings.AIM, settings.AIM, 0.0)
        self._criteria = CalibrationPlanner(surrogate, observed, options, tolerance=tolerance)
        self._modes: list[tuple[Estimate, stopping.EmulatorError]] = []
        self._screened: tuple[Array, Array] | None = None
        self._searches = 0
        q, X = surrogate.problem.space.dim - self._space.dim, observed.X
        surrogate.box[:, q:] = self._space.bulk
        if q and len(np.unique(X[evenly(len(X), 10 * _SPANNING)], axis=0)) >= _SPANNING:
            extent = np.array([X.min(0), X.max(0)])
            narrow = (np.ptp(extent, axis=0) > 0) & (np.ptp(extent, axis=0) < 0.7)
            surrogate.box[:, :q] = np.where(narrow, extent, surrogate.box[:, :q])

    def _ready(self) -> bool:
        return self._criteria.ready()

    def _first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        surrogate, asked = self.surrogate, self._seen + len(running)
        if asked < self.options.initial:
            X = None if self.options.space_filling else self.observed.X
            return space_filling.initial_design(surrogate, self.options, X)[asked:]
        taken = np.vstack([surrogate.cube([run.point for run in surrogate.runs]), running])
        return far_from(surrogate, taken, count, rng)

    def _trial(self, place: int) -> Trial | None:
        surrogate, p = self.surrogate, self._space.dim
        x, theta = np.split(surrogate.cube([surrogate.runs[place].point])[0], [-p])
        if len(x) and abs(self.observed.X - x).max(1).min() > 1e-4:
            return None
        distances = []
        for fit, error in self._modes:
            gap = self._space.difference(theta, fit.theta)
            distances.append(gap @ np.linalg.solve(self._covariance(fit, error), gap))
        if min(distances) > settings.within_posterior(p):
            return None
        noise = np.mean(self._modes[0][0].scale ** 2, axis=0)
        error, stated = (np.sum(each / noise) for each in surrogate.errors_of(place))
        return Trial(error, stated, bool(min(distances) < settings.NEAR**2))

    def _covariance(self, fit: Estimate, error: stopping.EmulatorError) -> Array:
        """Return that of the posterior near a mode, with the emulator's error."""
        return (
            fit.covariance + error.shift + np.diag((settings.RESOLUTION * self._space.widths) ** 2)
        )

    def _refit(self, first: int) -> None:
        self._screened = None
        self._adopt(self._estimate(1 if self._modes else 3))

    def _estimate(self, searches: int, more: Sequence[Array] = ()) -> Estimate:
        surrogate, observed, allowed = self.surrogate, self.observed, self._domain.surely_allows
        starts = [fit.theta for fit, _ in self._modes] or space_filling.starts(
            self._space, self.options
        )
        fit = estimate(
            surrogate.slices(observed.X),
            observed,
            self._space,
            starts=[*starts, *more],
            searches=searches,
            cautious=True,
            allowed=allowed,
        )
        if self.options.discrepancy:
            fit = with_discrepancy(surrogate, observed, fit, allowed=allowed)
        return fit

    def _adopt(self, fit: Estimate) -> None:
        surrogate, observed, X_ref = self.surrogate, self.observed, self._criteria.X_ref
        modes = local_modes(surrogate, observed, fit, settings.SHARING)[: settings.MOST_MODES]
        self._modes = [(e, stopping.emulator_error(surrogate, observed, e, X_ref)) for e in modes]

    def _errors(self, fit: Estimate, error: stopping.EmulatorError) -> tuple[float, float]:
        """Return the errors in the parameters and in the predictions, less what cannot matter."""
        size = (np.sqrt(fit.covariance.diagonal()) / self._space.widths).max()
        shift = (np.sqrt(error.shift.diagonal()) / self._space.widths).max()
        if max(size, shift) < settings.RESOLUTION * 10:
            return 0.0, 0.0
        return error.in_estimate, error.in_predictions

    def _stated_error(self) -> float:
        return max(self._errors(*each)[0] for each in self._modes)

    def _need(self, asked: int) -> Need | None:
        need = super()._need(asked)
        if need in (None, Need.VERIFY) and self._errors(*self._modes[0])[1] > settings.AIM:
            return Need.REFINE
        return need

    def _screen(self) -> tuple[Array, Array]:
        """Return values over the range, and their `implausibility`, the most plausible first."""
        if self._screened is None:
            space, observed = self._space, self.observed
            self._adopt(fit := self._estimate(2 + space.dim))
            rng = np.random.default_rng([self.options.seed, 9, self._seen])
            theta = space.from_prior(shifted_sobol(settings.SCREEN, space.dim, rng))
            theta = np.vstack([fit.theta, *fit.others, made_valid(space, theta, rng)])
            rows = evenly(len(observed.X), _ROWS)
            slices, noise = self.surrogate.slices(observed.X[rows]), stopping.misfit(observed, fit)
            if fit.discrepancy is not None:
                noise = np.sqrt(noise**2 + [e.kernel.variance for e in fit.discrepancy.parts])
            weights = observed.seen[rows] / noise[rows] ** 2
            squares = (np.nan_to_num(observed.Y[rows] - slices.mean(theta)) ** 2 * weights).sum(
                (1, 2)
            )
            squares += 2 * penalty(observed, space, theta)
            error = np.sqrt((slices.variance(theta) * weights).sum((1, 2)))
            scores = implausibility(squares - squares[0], error)
            scores[~self._domain.allows(theta)] = np.inf
            for mode, its_error in self._modes:  # which are for refinement
                gaps = space.difference(theta, mode.theta).T
                distances = (np.linalg.solve(self._covariance(mode, its_error), gaps) * gaps).sum(0)
                scores[distances < settings.within_posterior(space.dim)] = np.inf
            self._screened = theta[order := scores.argsort(kind="stable")], scores[order]
        return self._screened

    def _searching(self, left: int) -> bool:
        if self._searches >= self.options.budget // 3 or left <= settings.CHECKS:
            return False
        return bool(self._screen()[1][0] < settings.ERROR_BARS)

    def _searched_enough(self) -> bool:
        return self._searches >= self.options.budget // 6 or self._screen()[1][0] >= 1

    def _search_note(self) -> str:
        open_share = np.mean(self._screen()[1] < settings.ERROR_BARS)
        return (
            f"{display.runs(self.options.initial + self._searches)} were spread over the range. "
            f"They rule out another mode in {1 - open_share:.0%} of it."
        )

    def _draws(self) -> Array:
        space, rng = self._space, np.random.default_rng([self.options.seed, 10, self._seen])
        parts = []
        for fit, error in self._modes:
            root = matrix_root(self._covariance(fit, error))
            theta = fit.theta + rng.standard_normal((4 * settings.DRAWS, space.dim)) @ root
            theta = space.confine(theta[space.contains(theta)])
            parts += [fit.theta, theta[self._domain.allows(theta)][: settings.DRAWS]]
        return np.vstack(parts)

    def _estimate_now(self) -> Array:
        return self._modes[0][0].theta

    def _unhindered(self) -> Array:
        slices, starts = self.surrogate.slices(self.observed.X), [self._estimate_now()]
        return estimate(slices, self.observed, self._space, starts=starts, searches=0).theta

    def _final_estimate(self) -> Estimate:
        self._screen()
        return self._modes[0][0]

    def _runs_for(self, need: Need, count: int, running: Array, rng: np.random.Generator) -> Array:
        (fit, error), criteria = self._modes[0], self._criteria
        if need is Need.REFINE:
            worst = max(self._modes, key=lambda each: self._errors(*each)[0])
            lagging = worst[0] is not fit and self._errors(*worst)[0] > settings.AIM
            error = replace(
                error, in_estimate=max(error.in_estimate, self._error() * (not lagging))
            )
            now = Assessment(fit, error, worst[0].theta if lagging and self._seen % 2 else None)
            return criteria.by_criterion(now, count, running, rng)
        if need is Need.SEARCH:
            theta, scores = self._screen()
            theta = (
                theta[np.isfinite(scores)][len(running) :: 4]
                if count > 1
                else theta[len(running) :]
            )
            theta = np.vstack([theta, self._draws()])[:count]
            self._searches += count
        else:
            theta = self._chosen_parameters(need, count, running)
        for each in theta:
            running = np.vstack([running, criteria.at_measured_input(fit, each, running)])
        return running[-len(theta) :]
