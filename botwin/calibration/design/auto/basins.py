"""The optima that a curve's runs have led to, and the search for others."""

from collections.abc import Callable

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.design.auto.descent import Descent
from botwin.calibration.design.search import Screen, implausibility, spread_over
from botwin.calibration.inference.local import LocalPosterior
from botwin.calibration.inference.misfit import Misfit
from botwin.problem.ranges import Array
from botwin.sampling.points import sobol

_ALONG = np.linspace(0, 1, 9)[1:-1, None]  # where the line between two runs is looked at
_BARRIER = 2.0  # nats above both ends, for a ridge on that line to part them
_CATCHING_UP, _SMALL = 0.1, 0.01  # shares of a descent's lag, and of its χ², that a step must gain
_LANDMARKS = 12
_LEAD = 0.1  # of the typical excess in χ², under which an optimum of the emulator is a lead
_POLISHED = 2  # of the screened values, which are followed downhill on the emulator


class Basins:
    """A `Descent` for each distinct optimum, and an emulator of the whole range between them.

    Attributes:
        descents: The best first.
        returns: How many descents have ended in a known basin since the fit last improved much.
        started: How many have begun in all.
    """

    def __init__(self, misfit: Misfit) -> None:
        self.misfit, self.descents = misfit, list[Descent]()
        self.returns = self.started = 0
        self._whole: tuple[int, LocalPosterior] | None = None

    @property
    def modes(self) -> list[Descent]:
        """Those that have a share of the posterior."""
        fitted = [each for each in self.descents if each.fitted]
        return [each for each in fitted if self.behind(each) < settings.SHARING]

    def behind(self, descent: Descent) -> float:
        """Return how many nats worse than the best run its own best is."""
        return float(self.misfit.costs[descent.centre] - self.misfit.costs.min())

    def least_gain(self, descent: Descent) -> float:
        """Return the fall in χ² that is worth a step. One that trails far must gain much."""
        trailing = min(_CATCHING_UP * self.behind(descent), _SMALL * self.misfit.counts.sum())
        return max(settings.LEAST_GAIN * max(self.misfit.space.dim, 3), trailing)

    def start(self, place: int, *, probing: bool) -> Descent:
        """Begin a descent from a run."""
        self.descents.append(new := Descent(place, [*range(self.misfit.space.dim * probing)]))
        self.started += 1
        return new

    def take(self, place: int) -> None:
        """Take a run that no descent asked for. One that fits well joins a basin or founds one."""
        costs = self.misfit.costs
        if costs[place] > costs.min() + settings.SHARING:
            return
        for each in self.descents:
            if each.fitted and self._joined(each.local, place, each.centre):
                each.learn(self.misfit, place, None)
                return
        if len(self.modes) < settings.MOST_MODES or costs[place] == costs.min():
            self.start(place, probing=False).refit(self.misfit, self.misfit.space.allows)

    def merge(self) -> None:
        """Sort the descents, and drop any that has come within reach of a better one's basin."""
        costs, kept = self.misfit.costs, list[Descent]()
        for each in sorted(self.descents, key=lambda each: costs[each.centre]):
            if not each.fitted or each.probes or not any(self._absorbs(b, each) for b in kept):
                kept.append(each)
        self.returns += len(self.descents) - len(kept)
        self.descents = kept

    def is_apart(self, place: int) -> bool:
        """Say whether a run fits better than most, with a ridge between it and every optimum."""
        far = self.misfit.costs[self.outside() & np.isfinite(self.misfit.costs)]
        if not len(far) or self.misfit.costs[place] > np.median(far):
            return False
        return not any(self._joined(self.whole, place, each.centre) for each in self.descents)

    def outside(self) -> Array:
        """Return the mask of the runs that fit too badly to be in the posterior."""
        excess = 2 * (self.misfit.costs - self.misfit.costs.min())
        return excess > 2 * settings.within_posterior(self.misfit.space.dim)

    @property
    def whole(self) -> LocalPosterior:
        """An emulator of the whole range, which believes every run."""
        if self._whole is None or self._whole[0] != len(self.misfit.costs):
            logs = self._whole and self._whole[1].patch.model.logs
            fitted = LocalPosterior.around(self.misfit, self.descents[0].centre, logs, local=False)
            self._whole = len(self.misfit.costs), fitted
        return self._whole[1]

    def screen(self, allowed: Callable[[Array], Array], rng: np.random.Generator) -> Screen:
        """Test values over the range, and the optima that the likeliest of them lead to."""
        whole, theta = self.whole, spread_over(self.misfit.space, rng)
        [best], squares = whole.squares(whole.patch.centre[None]), whole.squares(theta)

        def scores(theta: Array) -> Array:
            return implausibility(whole.squares(theta) - best, whole.spread(theta))

        # A narrow basin lies between the screened values.
        starts = theta[scores(theta).argsort(kind="stable")[:_POLISHED]]
        theta = np.vstack([theta, *(whole.minimise(np.inf, start=e, iterations=4) for e in starts)])
        theta = theta.clip(*self.misfit.space.bulk)
        known = ~allowed(theta)
        for each in self.descents:  # what a descent has been over is known better than this
            if each.fitted:
                local = each.local
                excess = local.squares(theta) - local.squares(local.patch.centre[None])
                known |= local.spread(theta) < 0.1 * np.sqrt(excess.clip(0)) + 1
        for i in range(settings.SCREEN, len(theta)):
            known[i] |= whole.squares(theta[[i]])[0] - best > _LEAD * np.median(squares - best)
        return Screen(theta, scores(theta)).excluding(known)

    def landmarks(self, draws: Array, allowed: Callable[[Array], Array]) -> list[Array]:
        """Return points of the posterior that are far from the modes and from each other.

        On a curved ridge there are many, and a sampler that is not told of them loses its ends.
        They come from the draws, and from descending the emulator from all over the range.
        """
        space, local = self.misfit.space, self.descents[0].local
        starts = space.from_prior(sobol(_LANDMARKS, space.dim))
        theta = np.vstack([draws, *(local.minimise(np.inf, start=each) for each in starts)])
        bound = settings.within_posterior(space.dim)
        fits = local.cost(theta) < local.cost(local.patch.centre[None]) + bound
        theta = theta[fits & allowed(theta) & (local.stated_error(theta) < 1)]

        def distances(origin: Array) -> Array:
            gaps = space.difference(theta, origin).T
            return (np.linalg.solve(local.root(origin), gaps) ** 2).sum(0)

        nearest = np.min([distances(each.target) for each in self.modes], 0)
        found: list[Array] = []
        while len(found) < _LANDMARKS and nearest.max(initial=0) > 2 * bound:
            found.append(theta[nearest.argmax()])
            nearest = np.minimum(nearest, distances(found[-1]))
        return found

    def _absorbs(self, better: Descent, other: Descent) -> bool:
        gap = other.local.patch.offsets(self.misfit.theta[better.centre])
        settled = self.behind(other) < settings.SHARING and other.gain <= self.least_gain(other)
        near = settled or np.linalg.norm(gap) <= (settings.PROBE if other.afresh else other.radius)
        return bool(near) and self._joined(other.local, other.centre, better.centre)

    def _joined(self, emulated: LocalPosterior, a: int, b: int) -> bool:
        """Say whether no ridge lies on the line between two runs."""
        theta, costs = self.misfit.theta, self.misfit.costs
        gaps, top = self.misfit.space.difference(theta, theta[a]), costs[[a, b]].max() + _BARRIER
        if emulated.cost(theta[a] + _ALONG * gaps[b]).max() > top:
            return False
        # A local emulator discounts runs that fit badly, so ask those that lie on the line too.
        z = np.linalg.solve(emulated.root(theta[a]), gaps.T).T
        nearest = (z @ z[b] / (z[b] @ z[b] + 1e-300)).clip(0, 1)[:, None] * z[b]
        on_line = (np.linalg.norm(z - nearest, axis=1) < settings.NEAR) & np.isfinite(costs)
        return bool(costs[on_line].max(initial=-np.inf) <= top + settings.SHARING)
