"""The default design for a simulator that gives every reading in one run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from botwin import display
from botwin.acquisition import CalibrationIMSE
from botwin.calibration.design import settings, space_filling
from botwin.calibration.design.auto.basins import Basins
from botwin.calibration.design.auto.descent import Descent
from botwin.calibration.design.auto.planner import AutoPlanner, Need
from botwin.calibration.design.auto.verification import Trial
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.search import Screen
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.likelihood import reading_covariances
from botwin.calibration.inference.local import LocalPosterior
from botwin.calibration.inference.misfit import Misfit
from botwin.calibration.inference.noise import ObservationModel
from botwin.problem.ranges import Array
from botwin.sampling.points import made_valid
from botwin.simulation.loop import require_successes
from botwin.surrogate.discrepancies import Discrepancies
from botwin.surrogate.feasibility import far_from
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.maximise import maximise


@dataclass(frozen=True, eq=False)
class _Request:
    """A run that was proposed: for which descent, if any, and with what gain predicted."""

    theta: Array
    descent: Descent | None
    predicted: tuple[int, float] | None = None


class CurvePlanner(AutoPlanner):
    """Descends on local emulators of the residuals, and searches on one of the whole range."""

    surrogate: LocalSurrogate
    _least_ratio = 0.25  # each trial is a whole curve, so a few say much

    def __init__(
        self, surrogate: LocalSurrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        super().__init__(surrogate, observed, options)
        self._basins = Basins(Misfit(surrogate, observed))
        self._requests: list[_Request] = []
        self._untried: list[int] = []  # runs of the search that no descent has started from
        self._learned_at = 0  # the number of runs when the discrepancy was last learned
        self._discrepancy: Estimate | None = None
        self._cache: dict[str, Any] = {}
        surrogate.box = self._space.bulk

    @property
    def _misfit(self) -> Misfit:
        return self._basins.misfit

    def _ready(self) -> bool:
        self._misfit.update()
        runs, initial = self.surrogate.successes, self.options.space_filling or 0
        return (
            len(self.surrogate.runs) >= max(initial, self._space.dim + 1)
            and np.isfinite(self._misfit.costs).any()
            and any(run.outputs != runs[0].outputs for run in runs)
        )

    def _first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Run any space-filling design. Or else the start, and a step in each parameter."""
        surrogate, space, options = self.surrogate, self._space, self.options
        asked, taken = self._seen + len(running), np.vstack([surrogate.parameters, running])
        if asked < (options.space_filling or 0):
            return space_filling.initial_design(surrogate, options)[asked:]
        points, costs = [], self._misfit.costs
        if not asked:
            points.append(space_filling.first_guess(space, options, rng))
        if not options.space_filling and (np.isfinite(costs).any() or not self._seen):
            base = taken[costs.argmin()] if self._seen else np.vstack([taken, *points])[0]
            dimensions = range(max(asked, 1) - 1, space.dim)
            points += [self._probe(base, i, rng) for i in dimensions]
        if (spare := min(count, options.batch_size) - len(points)) > 0 or not points:
            points += [*far_from(surrogate, np.vstack([taken, *points]), max(spare, 1), rng)]
        return np.array(points)

    def _probe(self, base: Array, dimension: int, rng: np.random.Generator) -> Array:
        """Step in one parameter: towards the middle, or else wherever is valid."""
        space, p = self._space, self._space.dim
        inward = 1 if base[dimension] <= space.bulk[:, dimension].mean() else -1
        along = np.outer([1, -1, 0.3, -0.3], inward * np.eye(p)[dimension])
        aside = np.geomspace(1, 1e-3, 256)[:, None] * rng.standard_normal((256, p)) / np.sqrt(p)
        tries = base + settings.PROBE * space.widths * np.vstack([along, aside])
        return space.confine(tries[(space.contains(tries) & self._domain.allows(tries)).argmax()])

    def _trial(self, place: int) -> Trial | None:
        self._misfit.update()
        theta, p = self._misfit.theta[[place]], self._space.dim
        for each in self._cache["modes"]:
            local = each.local
            costs = local.cost(np.vstack([theta, each.target]))
            step = self._space.difference(theta[0], each.target)
            near = np.linalg.norm(np.linalg.solve(local.root(each.target), step)) < settings.NEAR
            if each is self._cache["modes"][self.surrogate.nearest(theta)[0]] and (
                costs[0] - costs[1] < settings.within_posterior(p)
            ):
                error, [stated] = local.error(self._misfit, place), local.stated_error(theta)
                asked = any(self._is(theta[0], t) for t in self._cache.get("estimates", ()))
                return Trial(error, stated, bool(near or asked))
        return None

    def _refit(self, first: int) -> None:
        basins, misfit = self._basins, self._misfit
        require_successes(self.surrogate.runs, 2)
        misfit.update()
        before = misfit.costs[:first].min(initial=np.inf)
        new = first + misfit.costs[first:].argsort(kind="stable")
        basins.descents = [e for e in basins.descents if np.isfinite(misfit.costs[e.centre])]
        searched = [place for place in new.tolist() if self._assign(place)]
        if not basins.descents or min(map(basins.behind, basins.descents)) > 0:
            basins.start(int(misfit.costs.argmin()), probing=False)
        if misfit.costs.min() < before - settings.SHARING:
            basins.restarts = 0
        self._fit_descents()
        self._untried += [place for place in searched if np.isfinite(misfit.costs[place])]
        if searched and not self._active(np.inf):
            self._follow_up(searched)
        if self.options.discrepancy and not self._active(np.inf):
            self._learn_discrepancy()

    def _assign(self, place: int) -> bool:
        """Hand a new run to the descent that it belongs to. Say whether it was of the search."""
        theta = self._misfit.theta[place]
        request = next((each for each in self._requests if self._is(theta, each.theta)), None)
        if request is not None:
            self._requests.remove(request)
        if request is not None and request.descent in self._basins.descents:
            request.descent.learn(self._misfit, place, request.predicted)
        elif np.isfinite(self._misfit.costs[place]):
            self._basins.take(place)
        return request is not None and request.descent is None

    def _fit_descents(self) -> None:
        basins = self._basins
        for each in basins.descents:
            live = basins.behind(each) < settings.SHARING
            if live or (not each.probes and self._unsettled(each)):
                each.refit(self._misfit, self._domain.allows)
        basins.merge()
        self._cache = {"modes": basins.modes}
        self.surrogate.adopt([each.local.patch for each in basins.modes])

    def _follow_up(self, searched: list[int]) -> None:
        """Start a descent from a run of the search, if one looks to be in a basin of its own."""
        basins, costs = self._basins, self._misfit.costs
        apart = [i for i in searched if i in self._untried and basins.is_apart(i)]
        if self._stuck() and len(self._untried) >= settings.RESTARTS:
            place, probing = min(self._untried, key=lambda i: costs[i]), True
            basins.restarts, self._untried = basins.restarts + 1, []
        elif apart and not self._stuck():
            place, probing = apart[0], False
        else:
            return
        new = basins.start(place, probing=probing)
        if not probing:
            new.refit(self._misfit, self._domain.allows)

    def _learn_discrepancy(self) -> None:
        """Weigh the residuals by the discrepancy, once there is a fit, and whenever it has moved."""
        old, theta = self._discrepancy, self._basins.descents[0].target
        if old is not None:
            gap = self._space.difference(theta, old.theta)
            if gap @ old.information @ gap < 1 or self._seen < 1.2 * self._learned_at:
                return
        fit = replace(self._with_discrepancy(theta), theta=theta)
        covariances = reading_covariances(self.surrogate, self.observed, fit)
        self._discrepancy, self._learned_at = fit, self._seen
        self._basins.misfit = Misfit(self.surrogate, self.observed, covariances)
        for each in self._basins.descents:
            each.radius = settings.FIRST_RADIUS
        if min(map(self._basins.behind, self._basins.descents)) > 0:
            self._basins.descents[0].centre = int(self._misfit.costs.argmin())
        self._fit_descents()

    def _with_discrepancy(self, theta: Array, like: Discrepancies | None = None) -> Estimate:
        surrogate, observed = self.surrogate, self.observed
        fit = linearised(surrogate.slices(observed.X), observed, self._space, theta)
        return with_discrepancy(surrogate, observed, fit, like=like, refit=False)

    def _unsettled(self, descent: Descent) -> bool:
        """Say whether a descent has more to do: a step worth making, or doubt that there is none."""
        if descent.probes or descent.gain > self._least_gain(descent):
            return True
        doubtful = self._basins.behind(descent) > settings.SHARING or self._stuck()
        return doubtful and descent.idle < max(2, self._space.dim // 2)

    def _least_gain(self, descent: Descent) -> float:
        """Return the fall in χ² that is worth a step. One that trails far must gain much."""
        trailing = min(0.1 * self._basins.behind(descent), 0.01 * self._misfit.counts.sum())
        return max(0.5, 0.15 * self._space.dim, trailing)

    def _active(self, left: float) -> Descent | None:
        """Return the descent that should go on. Trailing ones give way when runs are short."""
        _, most = settings.search_allowance(self._space.dim)
        for each in self._basins.descents:
            affordable = self._basins.behind(each) < settings.SHARING or (
                left > self._reserve and (self._stuck() or self._searches() < 1.5 * most)
            )
            if affordable and self._unsettled(each):
                return each
        return None

    @property
    def _reserve(self) -> int:
        """The runs that are kept for the posterior, unless it is known already."""
        known = self._error() <= settings.ACCEPTABLE
        return settings.CHECKS + 2 * (self._space.dim + 1) * (not known)

    @property
    def _fewest_trials(self) -> int:
        return min(self._space.dim + 2, settings.RECORD)

    def _search_first(self, left: int) -> bool:
        fewest, most = settings.search_allowance(p := self._space.dim)
        share = fewest if p > settings.COVERABLE else max(fewest, most // 2)
        return self._stuck() or left <= settings.CHECKS + share

    def _descending(self, left: int) -> bool:
        return self._active(left) is not None and (left > settings.CHECKS or self._unfinished())

    def _unfinished(self) -> bool:
        return self._basins.descents[0].gain > max(4, self._space.dim)

    def _stuck(self) -> bool:
        """Say whether the best fit is so poor that it may be a false optimum."""
        if "poor fit" not in self._cache:
            [outputs] = self.surrogate.at([self._misfit.costs.argmin()], self._misfit.matched)
            patterned = self._pattern.patterned(self.observed.residuals(outputs)).any()
            self._cache["poor fit"] = bool(patterned) and not self.options.discrepancy
        return bool(self._cache["poor fit"])

    def _stated_error(self) -> float:
        if "error" not in self._cache:
            errors = []
            for each in self._basins.modes:
                draws = self._draws_of(each)
                size = (
                    (self._space.difference(draws, each.target) / self._space.widths).std(0).max()
                )
                error = np.sqrt(each.local.stated_error(draws).mean())
                errors.append(error * min(1.0, size / settings.RESOLUTION))
            self._cache["error"], self._cache["worst"] = max(errors), int(np.argmax(errors))
        return float(self._cache["error"])

    def _searches(self) -> int:
        """Count the runs outside the posterior since it was first reached, and any first design."""
        outside = self._basins.outside()
        return int(outside[outside.argmin() :].sum()) + (self.options.space_filling or 0)

    def _searching(self, left: int) -> bool:
        if self._stuck():
            return self._basins.restarts < settings.RESTARTS and left > self._reserve
        fewest, most = settings.search_allowance(self._space.dim)
        if self._searches() >= most or left <= settings.CHECKS:
            return False
        return self._searches() < fewest or len(self._screen().plausible) > 0

    def _searched_enough(self) -> bool:
        return (
            self._searches() >= settings.search_allowance(self._space.dim)[0]
            or not self._basins.outside().any()
        )

    def _screen(self) -> Screen:
        if "screen" not in self._cache:
            rng = np.random.default_rng([self.options.seed, 9, self._seen])
            self._cache["screen"] = self._basins.screen(self._domain.allows, rng)
        return cast(Screen, self._cache["screen"])

    def _search_note(self) -> str:
        return (
            f"{display.runs(int(self._basins.outside().sum()))} lay outside the posterior, with "
            f"{self._basins.started} descent{'s' * (self._basins.started > 1)} among them. They "
            f"rule out another mode in {self._screen().ruled_out:.0%} of the range."
        )

    def _draws_of(self, descent: Descent) -> Array:
        return descent.draws(self._misfit, self._domain.allows, [self.options.seed, 10, self._seen])

    def _draws(self) -> Array:
        return np.vstack([self._draws_of(each) for each in self._basins.modes])

    def _optimum(self, descent: Descent, allowed: Callable[[Array], Array]) -> Array:
        """Return the emulated optimum in the posterior, or the best run if that is in doubt."""
        local = descent.local
        extent = np.linalg.norm(local.patch.offsets(self._draws_of(descent)), axis=1).mean()
        ratio = max(self._verification.variance_ratio or 1.0, self._least_ratio)
        for radius in (max(descent.radius, extent), descent.radius, descent.radius / 4):
            theta = local.minimise(radius, allowed)
            here, there = local.squares(np.array([local.patch.centre, theta]))
            error = ratio * local.stated_error(theta[None])[0] * 2 * self._space.dim
            if here - there > 2 * np.sqrt(error) or error < settings.AIM**2:
                return theta
        return local.patch.centre

    def _estimate_now(self) -> Array:
        best = self._optimum(self._basins.descents[0], self._domain.surely_allows)
        gaps = np.linalg.solve(
            self._basins.descents[0].local.root(best),
            self._space.difference(self._misfit.theta, best).T,
        )
        if np.linalg.norm(gaps, axis=0).min() < 0.02:  # no run is made twice
            best = best + 0.05 * self._space.difference(
                self._draws()[self._seen % settings.DRAWS], best
            )
        self._cache.setdefault("estimates", []).append(best := self._space.confine(best))
        return best

    def _unhindered(self) -> Array:
        leader = self._basins.descents[0]
        return leader.local.minimise(max(leader.radius, settings.PROBE), self._space.allows)

    def _final_estimate(self) -> Estimate:
        surrogate, observed = self.surrogate, self.observed
        optima = [self._optimum(each, self._domain.surely_allows) for each in self._basins.modes]
        optima.sort(
            key=lambda t: self._basins.modes[surrogate.nearest(t[None])[0]].local.cost(t[None])[0]
        )
        theta, others = optima[0], tuple(optima[1:])
        if self.options.discrepancy:
            like = self._discrepancy and self._discrepancy.discrepancy
            return replace(self._with_discrepancy(theta, like), others=others)
        return linearised(surrogate.slices(observed.X), observed, self._space, theta, others)

    def _runs_for(self, need: Need, count: int, running: Array, rng: np.random.Generator) -> Array:
        if need is Need.DESCEND:
            descent = self._active(self.limit - self._seen - len(running))
            assert descent is not None
            requests = self._steps(descent, count, running, rng)
        elif need is Need.SEARCH:
            requests = [_Request(each, None) for each in self._far_runs(count, running, rng)]
        elif need is Need.REFINE:
            self._stated_error()
            descent = self._basins.modes[self._cache["worst"]]
            draws = self._draws_of(descent)
            chosen = self._most_informative(descent.local, draws, count, running)
            requests = [_Request(each, descent) for each in chosen]
        else:
            theta, modes = self._chosen_parameters(need, count, running), self._basins.modes
            pairs = zip(theta, self.surrogate.nearest(theta), strict=True)
            requests = [_Request(each, modes[i]) for each, i in pairs]
        self._requests += requests
        return np.array([each.theta for each in requests])

    def _steps(
        self, descent: Descent, count: int, running: Array, rng: np.random.Generator
    ) -> list[_Request]:
        """Return the trust-region step, and then runs that improve the emulator around it."""
        space, centre = self._space, self._misfit.theta[descent.centre]
        if descent.probes:
            now, descent.probes = descent.probes[:count], descent.probes[count:]
            return [_Request(self._probe(centre, i, rng), descent) for i in now]
        if not hasattr(descent, "local"):  # its probes are still running
            return [_Request(each, None) for each in self._far_runs(count, running, rng)]
        requests, worthwhile = [], descent.gain > self._least_gain(descent)
        waiting = any(self._is(descent.target, each) for each in running)
        if worthwhile and descent.stumbles < settings.STUMBLES and not waiting:
            requests.append(_Request(descent.target, descent, (descent.centre, descent.gain)))
            running = np.vstack([running, descent.target])
        elif not waiting:
            descent.stumbles, descent.idle = 0, descent.idle + count * (not worthwhile)
        if len(requests) < count:
            around = descent.target if len(running) else centre
            nearest = np.linalg.norm(descent.local.patch.offsets(self._misfit.theta), axis=1)
            reach = np.clip(np.sort(nearest)[:4].max(), descent.radius / 4, descent.radius)
            steps = rng.standard_normal((max(settings.DRAWS, 2 * count), space.dim))
            steps *= reach * space.widths / np.linalg.norm(steps, axis=1, keepdims=True)
            points = made_valid(space, space.confine(around + steps), rng)
            chosen = self._most_informative(descent.local, points, count - len(requests), running)
            requests += [_Request(each, descent) for each in chosen]
        return requests

    def _most_informative(
        self, emulated: LocalPosterior, candidates: Array, count: int, running: Array
    ) -> Array:
        """Return the candidates that would most lower the emulator's variance at them all."""
        patch, tensor = emulated.patch, self.surrogate.tensor
        candidates = np.unique(candidates, axis=0)
        X = tensor(patch.offsets(candidates))
        offsets = maximise(
            CalibrationIMSE(patch.model, X, X[:, :0]),
            X,
            min(count, len(candidates)),
            tensor(patch.offsets(running)),
            lambda offsets: self._domain.allows(patch.parameters(offsets)),
            bonus=tensor(np.zeros(len(candidates))),
            polish=False,
        )
        return self._space.confine(patch.parameters(offsets))

    def _far_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return any lead, then what would rule most out, then values far from all the runs."""
        found = self._screen()
        plausible = found.plausible[: settings.SCREEN // 4]
        chosen = plausible[: int(found.has_lead and not len(running))]
        if (wanted := min(count - len(chosen), len(plausible) - len(chosen))) > 0:
            taken = np.vstack([running, chosen])
            more = self._most_informative(
                self._basins.whole, plausible[len(chosen) :], wanted, taken
            )
            chosen = np.vstack([chosen, more])
        if len(chosen) < count:
            taken = np.vstack([self._misfit.theta, running, chosen])
            chosen = np.vstack([chosen, far_from(self.surrogate, taken, count - len(chosen), rng)])
        return chosen

    def _is(self, a: Array, b: Array) -> bool:
        """Say whether two points are one, though a text file may have rounded it."""
        return bool(abs(self._space.difference(a, b) / self._space.widths).max() < 1e-5)
