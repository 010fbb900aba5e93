"""The default design for a simulator that gives every reading in one run."""

from dataclasses import dataclass, field, replace

import numpy as np

from botwin import display
from botwin.calibration.design import settings, space_filling
from botwin.calibration.design.auto import moves
from botwin.calibration.design.auto.basins import Basins
from botwin.calibration.design.auto.descent import Descent
from botwin.calibration.design.auto.planner import AutoPlanner, Need
from botwin.calibration.design.auto.requests import ROUNDING, Request, Requests, same
from botwin.calibration.design.auto.verification import Trial
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.search import Screen
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.likelihood import reading_covariances
from botwin.calibration.inference.misfit import Misfit
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.patterns import PatternTest
from botwin.errors import SettingError
from botwin.models.field.covariance import Covariance
from botwin.problem.ranges import Array
from botwin.simulation.loop import require_successes
from botwin.surrogate.feasibility import far_from
from botwin.surrogate.local import LocalSurrogate

_STARTS = 3  # runs of the search, from the best of which a poor fit starts again
_OVERRUN = 1.5  # times the search's allowance, at which a descent that trails is given up


@dataclass
class _Findings:
    """What has been worked out from the present runs. All but the modes are filled in at need."""

    modes: list[Descent]
    errors: list[float] = field(default_factory=list)
    stuck: bool | None = None
    screen: Screen | None = None
    estimate: Array | None = None


class CurvePlanner(AutoPlanner):
    """Descends on local emulators of the residuals, and searches on one of the whole range."""

    surrogate: LocalSurrogate
    _least_ratio = 0.25  # each trial is a whole curve, so a few say much

    def __init__(
        self, surrogate: LocalSurrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        super().__init__(surrogate, observed, options)
        self._basins = Basins(Misfit(surrogate, observed))
        self._requests = Requests(self._space)
        self._untried: list[int] = []  # runs of the search that no descent has started from
        self._start = space_filling.starts(self._space, options)  # until it has been proposed
        self._learned_at = 0  # the number of runs when the discrepancy was last learned
        self._discrepancy: Estimate | None = None
        self._now, self._pattern = _Findings([]), PatternTest(observed)
        surrogate.box = self._space.bulk

    @property
    def _misfit(self) -> Misfit:
        return self._basins.misfit

    def _ready(self) -> bool:
        self._misfit.update()
        runs, initial = self.surrogate.successes, self.options.space_filling or 0
        return (
            len(self.surrogate.runs) >= max(initial, self._space.dim + 1)
            and bool(np.isfinite(self._misfit.costs).any())
            and any(run.outputs != runs[0].outputs for run in runs)
        )

    def _first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        start = self._start[0] if self._start else None
        return moves.first_runs(
            self._misfit, self._domain, self.options, start, count, running, rng
        )

    def _trial(self, place: int) -> Trial | None:
        self._misfit.update()
        theta = self._misfit.theta[[place]]
        mode = self._now.modes[self.surrogate.nearest(theta)[0]]
        here, best = mode.local.cost(np.vstack([theta, mode.target]))
        if here - best > settings.within_posterior(self._space.dim):
            return None
        estimate = mode.target if self._now.estimate is None else self._now.estimate
        near = self._standard_errors(mode, theta, estimate)[0] < settings.NEAR
        error, [stated] = mode.local.error(self._misfit, place), mode.local.stated_error(theta)
        return Trial(error, stated, bool(near))

    def _standard_errors(self, mode: Descent, theta: Array, origin: Array) -> Array:
        """Return how far ``g x p`` values are from another, in the posterior's own measure."""
        gaps = self._space.difference(theta, origin).T
        return np.linalg.norm(np.linalg.solve(mode.local.root(origin), gaps), axis=0)

    def _refit(self, first: int) -> None:
        basins, misfit = self._basins, self._misfit
        require_successes(self.surrogate.runs, 2)
        if np.isinf(misfit.costs).all():
            raise SettingError("Every run so far breaks the constraint. Allow some new runs.")
        before = misfit.costs[:first].min(initial=np.inf)
        new = first + misfit.costs[first:].argsort(kind="stable")
        basins.descents = [e for e in basins.descents if np.isfinite(misfit.costs[e.centre])]
        searched = [place for place in new.tolist() if self._assign(place)]
        if not basins.descents or min(map(basins.behind, basins.descents)) > 0:
            basins.start(int(misfit.costs.argmin()), probing=False)
        if misfit.costs.min() < before - settings.SHARING:
            basins.returns = 0
        self._fit_descents()
        self._untried += [place for place in searched if np.isfinite(misfit.costs[place])]
        if searched and not self._active(np.inf):
            self._follow_up(searched)
        if self.options.discrepancy and not self._active(np.inf):
            self._learn_discrepancy()

    def _assign(self, place: int) -> bool:
        """Hand a new run to the descent that it belongs to. Say whether it was of the search."""
        request = self._requests.answered_by(self._misfit.theta[place])
        if request is not None and request.descent in self._basins.descents:
            request.descent.learn(self._misfit, place, request.predicted)
        elif np.isfinite(self._misfit.costs[place]):
            if request is not None and request.afresh:
                self._basins.start(place, probing=True)
            else:
                self._basins.take(place)
        return request is not None and request.descent is None

    def _fit_descents(self) -> None:
        basins, domain = self._basins, self._domain
        allowed = domain.surely_allows if self._failing(settings.STUMBLES) else domain.allows
        for each in basins.descents:
            live = basins.behind(each) < settings.SHARING or self._unsettled(each)
            if live and (not each.probes or not basins.behind(each)):
                each.refit(self._misfit, allowed)
                place = self._run_at(each.target)
                if place is not None and place != each.centre and each.gain > 0:
                    each.learn(self._misfit, place, (each.centre, each.gain))  # a step for free
                    each.refit(self._misfit, allowed)
        basins.merge()
        self._now = _Findings(basins.modes)
        self.surrogate.adopt([each.local.patch for each in basins.modes])

    def _run_at(self, theta: Array, tolerance: float = 1e-12) -> int | None:
        """Return the place of a run at these parameters, or None."""
        gaps = abs(self._space.difference(self._misfit.theta, theta) / self._space.widths).max(1)
        return int(gaps.argmin()) if gaps.min() < tolerance else None

    def _follow_up(self, searched: list[int]) -> None:
        """Start a descent from a run of the search, if one looks to be in a basin of its own."""
        basins, costs = self._basins, self._misfit.costs
        apart = [i for i in searched if i in self._untried and basins.is_apart(i)]
        if self._stuck() and len(self._untried) >= _STARTS:
            place, probing = min(self._untried, key=lambda i: costs[i]), True
            self._untried = []
        elif apart and not self._stuck():
            place, probing = apart[0], False
        else:
            return
        new = basins.start(place, probing=probing)
        if not probing:
            new.refit(self._misfit, self._domain.allows)

    def _learn_discrepancy(self) -> None:
        """Weigh the residuals by the discrepancy, once there is a fit and when it has moved."""
        old, theta = self._discrepancy, self._basins.descents[0].target
        if old is not None:
            gap = self._space.difference(theta, old.theta)
            if gap @ old.information @ gap < 1 or self._seen < settings.GROWTH * self._learned_at:
                return
        fit = self._fit_at(theta, anew=True)
        covariances = reading_covariances(self.surrogate, self.observed, fit)
        self._discrepancy, self._learned_at = fit, self._seen
        self._reweigh(covariances)

    def _observe(self) -> None:
        self._pattern, self._discrepancy = PatternTest(self.observed), None
        self._reweigh(None)
        if self.options.discrepancy:
            self._learn_discrepancy()

    def _reweigh(self, covariances: list[Covariance] | None) -> None:
        self._basins.misfit = Misfit(self.surrogate, self.observed, covariances).update()
        for each in self._basins.descents:
            each.radius = settings.FIRST_RADIUS
        if min(map(self._basins.behind, self._basins.descents)) > 0:
            self._basins.descents[0].centre = int(self._misfit.costs.argmin())
        self._fit_descents()

    def _fit_at(self, theta: Array, *, anew: bool = False) -> Estimate:
        """Describe a fit, with any discrepancy's hyperparameters as last learned, or ``anew``."""
        surrogate, observed, last = self.surrogate, self.observed, self._discrepancy
        fit = linearised(surrogate.slices(observed.X), observed, self._space, theta)
        if not self.options.discrepancy:
            return fit
        like = None if anew or last is None else last.discrepancy
        return with_discrepancy(surrogate, observed, fit, like=like, refit=False)

    def _leader(self) -> Array:
        return self._basins.descents[0].target

    def _whole_fit(self) -> Estimate:
        return self._fit_at(self._leader())

    def _near_an_optimum(self) -> bool:
        leader = self._basins.descents[0]
        return not leader.probes and leader.gain <= self._space.dim

    def _trusted(self) -> bool:
        return not (self._stuck() and self._searching(self.limit - self._seen))

    def _unsettled(self, descent: Descent) -> bool:
        """Say whether a descent has a step worth making, or cannot be sure that it has none."""
        if descent.probes or descent.gain > self._basins.least_gain(descent):
            return True
        doubtful = self._basins.behind(descent) > settings.SHARING or self._stuck()
        return doubtful and descent.idle < max(2, self._space.dim // 2)

    def _active(self, left: float) -> Descent | None:
        """Return the descent that should go on. Trailing ones give way when runs are short."""
        _, most = settings.search_allowance(self._space.dim)
        for each in self._basins.descents:
            affordable = self._basins.behind(each) < settings.SHARING or (
                left > self._reserve and (self._stuck() or self._searches() < _OVERRUN * most)
            )
            if affordable and self._unsettled(each):
                return each
        return None

    @property
    def _reserve(self) -> int:
        """The runs that are kept for the posterior, unless it is known already."""
        known = self._error() <= self.options.acceptable
        return settings.CHECKS + 2 * (self._space.dim + 1) * (not known)

    @property
    def _fewest_trials(self) -> int:
        return min(self._space.dim + 2, settings.RECORD)

    def _search_first(self, left: int) -> bool:
        fewest, most = settings.search_allowance(p := self._space.dim)
        share = fewest if p > settings.COVERABLE else max(fewest, most // 2)
        return self._stuck() or left <= settings.CHECKS + share

    def _descending(self, left: int) -> bool:
        self._start = [each for each in self._start if self._run_at(each, ROUNDING) is None]
        if self._start:  # runs that were there already took the place of the first
            return True
        return self._active(left) is not None and (left > settings.CHECKS or self._unfinished())

    def _unfinished(self) -> bool:
        return self._basins.descents[0].gain > max(4, self._space.dim)

    def _stuck(self) -> bool:
        """Say whether the best fit is so poor that it may be a false optimum."""
        if self._now.stuck is None:
            [outputs] = self.surrogate.at([int(self._misfit.costs.argmin())], self._misfit.matched)
            first = [run.outputs or () for run in self.surrogate.successes[: self._space.dim + 1]]
            curves = np.reshape(first, (len(first), outputs.shape[1], -1))
            sizes = abs(np.nan_to_num(curves)).mean((0, 2))
            patterned = self._pattern.patterned(self.observed.residuals(outputs), sizes)
            self._now.stuck = bool(patterned.any()) and not self.options.discrepancy
        return self._now.stuck

    def _stated_error(self) -> float:
        return max(self._mode_errors())

    def _mode_errors(self) -> list[float]:
        for each in self._now.modes[len(self._now.errors) :]:
            draws = self._draws_of(each)
            size = each.local.patch.offsets(draws).std(0).max() / settings.RESOLUTION
            error = np.sqrt(each.local.stated_error(draws).mean())
            self._now.errors.append(float(error * min(1.0, size)))
        return self._now.errors

    def _searches(self) -> int:
        """Count the runs outside the posterior since it was first reached, and any first design."""
        outside = self._basins.outside()
        return int(outside[outside.argmin() :].sum()) + (self.options.space_filling or 0)

    def _searching(self, left: int) -> bool:
        if self._stuck():
            # A new noise model would move and widen the posterior, so runs are kept for that.
            waiting = self.noise.choosing and not self.noise.chosen
            reserve = max(self._reserve, waiting * self.options.budget // 3)
            return self._basins.returns < settings.RETURNS and left > reserve
        fewest, most = settings.search_allowance(self._space.dim)
        if self._searches() >= most or left <= settings.CHECKS:
            return False
        return self._searches() < fewest or len(self._screen().plausible) > 0

    def _searched_enough(self) -> bool:
        fewest, _ = settings.search_allowance(self._space.dim)
        return self._searches() >= fewest or not self._basins.outside().any()

    def _screen(self) -> Screen:
        if self._now.screen is None:
            rng = np.random.default_rng([self.options.seed, 9, self._seen])
            self._now.screen = self._basins.screen(self._domain.allows, rng)
        return self._now.screen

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

    def _optimum(self, descent: Descent) -> Array:
        ratio = max(self.verification.variance_ratio or 1.0, self._least_ratio)
        return descent.optimum(self._domain.surely_allows, self._draws_of(descent), ratio)

    def _estimate_now(self) -> Array:
        self._now.estimate = self._optimum(self._basins.descents[0])
        return self._now.estimate

    def _unhindered(self) -> Array:
        leader = self._basins.descents[0]
        return leader.local.minimise(max(leader.radius, settings.PROBE), self._space.allows)

    def _final_estimate(self) -> Estimate:
        optima = np.array([self._optimum(each) for each in self._now.modes])
        costs = [each.local.cost(optima[[i]])[0] for i, each in enumerate(self._now.modes)]
        theta, *rest = optima[np.argsort(costs, kind="stable")]
        others = (*rest, *self._basins.landmarks(self._draws(), self._domain.allows))
        return replace(self._fit_at(theta), others=others)

    def _runs_for(self, need: Need, count: int, running: Array, rng: np.random.Generator) -> Array:
        if need is Need.DESCEND and self._start:
            requests, self._start = [Request(self._start[0], None, afresh=self._stuck())], []
        elif need is Need.DESCEND:
            descent = self._active(self.limit - self._seen - len(running))
            assert descent is not None
            requests = self._steps(descent, count, running, rng)
        elif need is Need.SEARCH:
            requests = [Request(each, None) for each in self._far_runs(count, running, rng)]
        elif need is Need.REFINE:
            descent = self._now.modes[int(np.argmax(self._mode_errors()))]
            draws = self._draws_of(descent)
            chosen = moves.most_informative(
                descent.local.patch, self._domain, draws, count, running
            )
            requests = [Request(each, descent) for each in chosen]
        else:
            theta, modes = self._chosen_parameters(need, count, running), self._now.modes
            pairs = zip(theta, self.surrogate.nearest(theta), strict=True)
            requests = [Request(each, modes[i]) for each, i in pairs]
        self._requests.waiting += requests
        return np.array([each.theta for each in requests])

    def _steps(
        self, descent: Descent, count: int, running: Array, rng: np.random.Generator
    ) -> list[Request]:
        """Return the trust-region step, and then runs that improve the emulator around it."""
        space, centre = self._space, self._misfit.theta[descent.centre]
        if descent.probes:
            now, descent.probes = descent.probes[:count], descent.probes[count:]
            return [Request(moves.probe(space, self._domain, centre, i, rng), descent) for i in now]
        if not descent.fitted:  # its probes are still running
            return [Request(each, None) for each in self._far_runs(count, running, rng)]
        requests, worthwhile = [], descent.gain > self._basins.least_gain(descent)
        waiting = any(same(space, descent.target, each) for each in running)
        if worthwhile and descent.stumbles < settings.STUMBLES and not waiting:
            requests.append(Request(descent.target, descent, (descent.centre, descent.gain)))
            running = np.vstack([running, descent.target])
        elif not waiting:
            descent.stumbles, descent.idle = 0, descent.idle + count * (not worthwhile)
        if len(requests) < count:
            around = descent.target if len(running) else centre
            nearest = np.linalg.norm(descent.local.patch.offsets(self._misfit.theta), axis=1)
            reach = np.clip(np.sort(nearest)[:4].max(), descent.radius / 4, descent.radius)
            if descent.idle > 1 and np.sort(nearest)[1] > descent.radius / 4:
                reach = descent.radius / 8  # what looks flat from afar may slope close by
            wanted, patch = count - len(requests), descent.local.patch
            points = moves.on_a_sphere(space, around, reach, wanted, rng)
            chosen = moves.most_informative(patch, self._domain, points, wanted, running)
            requests += [Request(each, descent) for each in chosen]
        return requests

    def _far_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return any lead, then what would rule most out, then values far from all the runs."""
        found = self._screen()
        plausible = found.plausible[: settings.SCREEN // 4]
        chosen = plausible[: int(found.has_lead and not len(running))]
        if (wanted := min(count - len(chosen), len(plausible) - len(chosen))) > 0:
            taken = np.vstack([running, chosen])
            patch, rest = self._basins.whole.patch, plausible[len(chosen) :]
            more = moves.most_informative(patch, self._domain, rest, wanted, taken)
            chosen = np.vstack([chosen, more])
        if len(chosen) < count:
            taken = np.vstack([self._misfit.theta, running, chosen])
            chosen = np.vstack([chosen, far_from(self.surrogate, taken, count - len(chosen), rng)])
        return chosen
