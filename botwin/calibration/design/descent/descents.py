"""The optima of a simulator that gives every reading in one run, found by descending on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from botwin.calibration.design import settings, space_filling
from botwin.calibration.design.choosing import Focus, most_informative_for
from botwin.calibration.design.descent import moves
from botwin.calibration.design.descent.basins import Basins
from botwin.calibration.design.descent.descent import Descent
from botwin.calibration.design.descent.requests import ROUNDING, Request, Requests, same
from botwin.calibration.design.mode import Mode
from botwin.calibration.design.optima import Allowance, Optima
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Errand
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.multistart import local_optima
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.patterns import PatternTest
from botwin.calibration.inference.residuals import RunBasis
from botwin.errors import SettingError
from botwin.problem.ranges import Array
from botwin.simulation.loop import require_successes
from botwin.surrogate.discrepancies import Discrepancies
from botwin.surrogate.feasibility import far_from
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate

_STARTS = 3  # runs of the search, from the best of which a poor fit starts again
_LEADS = 3  # starts of the search for the optima of the emulator of the whole range
_OVERRUN = 1.5  # times the search's allowance, at which a descent that trails is given up


class Descents(Optima):
    """Starts as a least-squares solver does, and begins a new descent wherever the search hints."""

    surrogate: LocalSurrogate

    def __init__(
        self, surrogate: Surrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        super().__init__(surrogate, observed, options)
        fewest, most = settings.search_allowance(self._space.dim)
        self.allowance = Allowance(fewest, fewest, most)
        self._basins = Basins(RunBasis(self.surrogate, Whitener(observed)))
        self._modes: list[Descent] = []
        self._requests = Requests(self._space)
        self._untried: list[int] = []  # runs of the search that no descent has started from
        self._start = space_filling.starts(self._space, options)  # until it has been proposed
        self._learned_at = 0  # the number of runs when the discrepancy was last learned
        self._discrepancy: Estimate | None = None
        self._pattern, self._patterned = PatternTest(observed), False
        self._suspected = False  # whether the noise's tests have found what that test has not
        surrogate.box = self._space.bulk

    def ready(self) -> bool:
        """As for `Optima`."""
        self._runs.update()
        runs, initial = self.surrogate.successes, self.options.space_filling or 0
        return (
            len(self.surrogate.runs) >= max(initial, self._space.dim + 1)
            and bool(np.isfinite(self._runs.costs).any())
            and any(run.outputs != runs[0].outputs for run in runs)
        )

    def first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return the start, and a step in each parameter."""
        start = self._start[0] if self._start else None
        return moves.first_runs(self._runs, self.domain, self.options, start, count, running, rng)

    def learn(self, first: int, modes: Sequence[Mode]) -> None:
        """Hand each run to its descent, and fit their emulators again."""
        basins, runs = self._basins, self._runs
        require_successes(self.surrogate.runs, 2)
        if np.isinf(runs.costs).all():
            raise SettingError("Every run so far breaks the constraint. Allow some new runs.")
        before = runs.costs[:first].min(initial=np.inf)
        new = first + runs.costs[first:].argsort(kind="stable")
        basins.descents = [e for e in basins.descents if np.isfinite(runs.costs[e.centre])]
        searched = [index for index in new.tolist() if self._assign(index, modes)]
        if not basins.descents or min(map(basins.behind, basins.descents)) > 0:
            basins.start(int(runs.costs.argmin()), probing=False)
        if runs.costs.min() < before - settings.SHARING:
            basins.returns, self._suspected = 0, False
        self._fit_descents()
        self._untried += [index for index in searched if np.isfinite(runs.costs[index])]
        self.searches = basins.explored() + (self.options.space_filling or 0)
        if searched and not self._active():
            self._follow_up(searched)
        if self.options.discrepancy and not self._active():
            self._learn_discrepancy()

    def reweigh(self, observed: ObservationModel) -> None:
        """As for `Optima`."""
        self.observed = self.sample = observed
        self._pattern, self._discrepancy = PatternTest(observed), None
        self._suspected = False
        self._whiten(None)
        if self.options.discrepancy:
            self._learn_discrepancy()

    def peaks(self) -> list[tuple[Array, Likelihood]]:
        """As for `Optima`."""
        return [(each.target, each.likelihood) for each in self._modes]

    def fit(self, *, whole: bool) -> Estimate:
        """As for `Optima`."""
        return self._fit_at(self._leader.target)

    def surest(self, index: int, mode: Mode) -> Array:
        """As for `Optima`."""
        return self._modes[index].optimum(self.domain.surely_allows, mode.draws, mode.inflation)

    def final(self, modes: Sequence[Mode]) -> Estimate:
        """As for `Optima`."""
        optima = [self.surest(i, each) for i, each in enumerate(modes)]
        costs = [mode.likelihood.cost(e[None])[0] for mode, e in zip(modes, optima, strict=True)]
        best, *others = np.array(optima)[np.argsort(costs, kind="stable")]
        return replace(self._fit_at(best), others=tuple(others))

    def overview(self) -> tuple[Likelihood, Array]:
        """Judge the range by one emulator of all the runs."""
        patch, likelihood = self._basins.whole()
        held = likelihood.held_at(patch.centre)
        return held, local_optima(held, [], _LEADS).clip(*self._space.bulk)

    def most_informative(self, focus: Focus, theta: Array, count: int, running: Array) -> Array:
        """As for `Optima`."""
        return most_informative_for(self._basins.whole()[0], self.domain, theta, count, running)

    def known(self, theta: Array) -> Array:
        """Return the mask of the values that a descent has been over."""
        known = super().known(theta)
        for each in self._basins.descents:
            if each.fitted:
                held, centre = each.held, each.patch.centre
                excess = 2 * (held.cost(theta) - held.cost(centre[None])).clip(0)
                known |= held.squared_errors(theta) ** 0.5 < 0.1 * excess**0.5 + 1
        return known

    def errand(self, left: int, reserve: Callable[[], int]) -> Errand | None:
        """Return the start if that has not been run, or else the steps of the active descent."""
        self._start = [each for each in self._start if self._run_at(each, ROUNDING) is None]
        if self._start:  # runs that were there already took the place of the first
            return Errand(self._from_the_start, urgent=True)
        descent = self._active(lambda: left > reserve())
        if descent is None or (left <= settings.CHECKS and not self.unfinished()):
            return None
        return Errand(partial(self._steps, descent), urgent=True)

    def explore(self, theta: Array) -> None:
        """As for `Optima`."""
        self._requests.waiting += [Request(each, None) for each in theta]

    def suspect(self) -> bool:
        """As for `Optima`."""
        news = not self._patterned and not self.options.discrepancy
        self._suspected = self._patterned = self._patterned or news
        return news

    def lost(self) -> bool:
        """Say whether the residuals have a pattern, and too few descents have led back to it."""
        return self._patterned and self._basins.returns < settings.RETURNS

    def unfinished(self, *, nearly: bool = False) -> bool:
        """As for `Optima`."""
        if nearly:
            return bool(self._leader.probes) or self._leader.gain > self._space.dim
        return self._leader.gain > max(4, self._space.dim)

    @property
    def _runs(self) -> RunBasis:
        return self._basins.runs

    @property
    def _leader(self) -> Descent:
        return self._basins.descents[0]

    def _assign(self, index: int, modes: Sequence[Mode]) -> bool:
        """Hand a new run to the descent that it belongs to. Say whether it was of the search."""
        runs, basins = self._runs, self._basins
        request = self._requests.answered_by(runs.theta[index])
        descent = request and request.descent
        if request is None:  # one that the planner chose among a mode's draws, or the user's own
            pairs = zip(self._modes, modes, strict=False)
            descent = next((e for e, mode in pairs if mode.has_drawn(runs.theta[index])), None)
        if descent in basins.descents:
            descent.learn(runs, index, request.predicted if request else None)
        elif np.isfinite(runs.costs[index]):
            if request is not None and request.afresh:
                basins.start(index, probing=True)
            else:
                basins.take(index)
        return request is not None and request.descent is None

    def _fit_descents(self) -> None:
        basins, domain, runs = self._basins, self.domain, self._runs
        failing = self.surrogate.failing(settings.STUMBLES)
        allowed = domain.surely_allows if failing else domain.allows
        for each in basins.descents:
            live = basins.behind(each) < settings.SHARING or self._unsettled(each)
            if live and (not each.probes or not basins.behind(each)):
                each.refit(runs, allowed)
                index = self._run_at(each.target)
                if index is not None and index != each.centre and each.gain > 0:
                    each.learn(runs, index, (each.centre, each.gain))  # a step for free
                    each.refit(runs, allowed)
        basins.merge()
        self._modes, self._patterned = basins.modes, self._suspected or self._has_pattern()
        self.surrogate.adopt([each.patch for each in self._modes])

    def _has_pattern(self) -> bool:
        """Say whether the best fit is so poor that it may be a false optimum."""
        if self.options.discrepancy:
            return False
        [outputs] = self.surrogate.at([int(self._runs.costs.argmin())], self._runs.matched)
        first = [run.outputs or () for run in self.surrogate.successes[: self._space.dim + 1]]
        curves = np.reshape(first, (len(first), outputs.shape[1], -1))
        sizes = abs(np.nan_to_num(curves)).mean((0, 2))
        return bool(self._pattern.patterned(self.observed.residuals(outputs), sizes).any())

    def _run_at(self, theta: Array, tolerance: float = 1e-12) -> int | None:
        """Return the index of a run at these parameters, or None."""
        gaps = abs(self._space.difference(self._runs.theta, theta) / self._space.widths).max(1)
        return int(gaps.argmin()) if gaps.min() < tolerance else None

    def _follow_up(self, searched: list[int]) -> None:
        """Start a descent from a run of the search, if one looks to be in a basin of its own."""
        basins, costs = self._basins, self._runs.costs
        if self._patterned:
            if len(self._untried) >= _STARTS:
                basins.start(min(self._untried, key=lambda i: costs[i]), probing=True)
                self._untried = []
        elif apart := [i for i in searched if i in self._untried and basins.is_apart(i)]:
            basins.start(apart[0], probing=False).refit(self._runs, self.domain.allows)

    def _learn_discrepancy(self) -> None:
        """Weigh the residuals by the discrepancy, once there is a fit and when it has moved."""
        old, theta, runs = self._discrepancy, self._leader.target, len(self.surrogate.runs)
        if old is not None:
            gap = self._space.difference(theta, old.theta)
            if gap @ old.information @ gap < 1 or runs < settings.GROWTH * self._learned_at:
                return
        self._discrepancy, self._learned_at = self._fit_at(theta, anew=True), runs
        self._whiten(self._discrepancy.discrepancy)

    def _whiten(self, discrepancy: Discrepancies | None) -> None:
        """Score all the runs again, under the present noise model and any discrepancy."""
        basins = self._basins
        basins.runs = RunBasis(self.surrogate, Whitener(self.observed, discrepancy)).update()
        for each in basins.descents:
            each.radius = settings.FIRST_RADIUS
        if min(map(basins.behind, basins.descents)) > 0:
            self._leader.centre = int(self._runs.costs.argmin())
        self._fit_descents()

    def _fit_at(self, theta: Array, *, anew: bool = False) -> Estimate:
        """Describe a fit, with any discrepancy's hyperparameters as last learned, or ``anew``."""
        surrogate, observed, last = self.surrogate, self.observed, self._discrepancy
        fit = linearised(surrogate.slices(observed.X), observed, self._space, theta)
        if not self.options.discrepancy:
            return fit
        like = None if anew or last is None else last.discrepancy
        return with_discrepancy(surrogate, observed, fit, like=like, refit=False)

    def _unsettled(self, descent: Descent) -> bool:
        """Say whether a descent has a step worth making, or cannot be sure that it has none."""
        if descent.probes or descent.gain > self._basins.least_gain(descent):
            return True
        doubtful = self._basins.behind(descent) > settings.SHARING or self._patterned
        return doubtful and descent.idle < max(2, self._space.dim // 2)

    def _active(self, spare: Callable[[], bool] = lambda: True) -> Descent | None:
        """Return the descent that should go on. One that trails needs there to be runs to spare."""
        allowed = self._patterned or self.searches < _OVERRUN * self.allowance.most
        for each in filter(self._unsettled, self._basins.descents):
            if self._basins.behind(each) < settings.SHARING or (allowed and spare()):
                return each
        return None

    def _from_the_start(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        start, self._start = self._start[0], []
        self._requests.waiting.append(Request(start, None, afresh=self._patterned))
        return start[None]

    def _steps(
        self, descent: Descent, count: int, running: Array, rng: np.random.Generator
    ) -> Array:
        """Return a descent's probes, or else its step and runs that improve the emulator there."""
        space, centre = self._space, self._runs.theta[descent.centre]
        if descent.probes:
            now, descent.probes = descent.probes[:count], descent.probes[count:]
            probes = [moves.probe(space, self.domain, centre, i, rng) for i in now]
            requests = [Request(each, descent) for each in probes]
        elif descent.fitted:
            requests = self._step_and_surroundings(descent, count, running, rng)
        else:  # its probes are still running
            taken = np.vstack([self._runs.theta, running])
            requests = [Request(each, None) for each in far_from(self.surrogate, taken, count, rng)]
        self._requests.waiting += requests
        return np.array([each.theta for each in requests])

    def _step_and_surroundings(
        self, descent: Descent, count: int, running: Array, rng: np.random.Generator
    ) -> list[Request]:
        requests, worthwhile = [], descent.gain > self._basins.least_gain(descent)
        waiting = any(same(self._space, descent.target, each) for each in running)
        if worthwhile and descent.stumbles < settings.STUMBLES and not waiting:
            requests.append(Request(descent.target, descent, (descent.centre, descent.gain)))
            running = np.vstack([running, descent.target])
        elif not waiting:
            descent.stumbles = 0
            descent.idle += 0 if worthwhile else count
        if wanted := count - len(requests):
            around = descent.target if len(running) else self._runs.theta[descent.centre]
            nearest = np.sort(np.linalg.norm(descent.patch.offsets(self._runs.theta), axis=1))
            reach = np.clip(nearest[:4].max(), descent.radius / 4, descent.radius)
            if descent.idle > 1 and nearest[1] > descent.radius / 4:
                reach = descent.radius / 8  # what looks flat from afar may slope close by
            points = moves.on_a_sphere(self._space, around, reach, wanted, rng)
            chosen = most_informative_for(descent.patch, self.domain, points, wanted, running)
            requests += [Request(each, descent) for each in chosen]
        return requests
