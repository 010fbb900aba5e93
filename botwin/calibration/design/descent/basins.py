"""The optima that a curve's runs have led to, and which of them are the same."""

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.design.descent.descent import Descent
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.optimiser import minimise
from botwin.calibration.inference.residuals import PatchResiduals, RunBasis
from botwin.problem.ranges import Array
from botwin.surrogate.local import Patch

_ALONG = np.linspace(0, 1, 9)[1:-1, None]  # where the line between two runs is looked at
_BARRIER = 2.0  # nats above both ends, for a ridge on that line to part them
_SAG = 0.3  # of its length: how far that line may bend to follow a valley, and its longest link
_CATCHING_UP, _SMALL = 0.1, 0.01  # shares of a descent's lag, and of its χ², that a step must gain


class Basins:
    """A `Descent` for each distinct optimum, and an emulator of the whole range between them.

    Attributes:
        descents: The best first.
        returns: How many descents have ended in a known basin since the fit last improved much.
    """

    def __init__(self, runs: RunBasis) -> None:
        self.runs, self.descents = runs, list[Descent]()
        self.returns = 0
        self._whole: tuple[Array, Patch, Likelihood] | None = None

    @property
    def modes(self) -> list[Descent]:
        """Those that have a share of the posterior."""
        fitted = [each for each in self.descents if each.fitted]
        return [each for each in fitted if self.behind(each) < settings.SHARING]

    def behind(self, descent: Descent) -> float:
        """Return how many nats worse than the best run its own best is."""
        return float(self.runs.costs[descent.centre] - self.runs.costs.min())

    def least_gain(self, descent: Descent) -> float:
        """Return the fall in χ² that is worth a step. One that trails far must gain much."""
        trailing = min(_CATCHING_UP * self.behind(descent), _SMALL * self.runs.misfit.counts.sum())
        return max(settings.LEAST_GAIN * max(self.runs.space.dim, 3), trailing)

    def start(self, index: int, *, probing: bool) -> Descent:
        """Begin a descent from a run. If that fits well, its emulator starts from the leader's."""
        costs, fitted = self.runs.costs, [each for each in self.descents if each.fitted]
        alike = fitted and abs(costs[index] - costs[fitted[0].centre]) < settings.SHARING
        probes = list(range(self.runs.space.dim)) if probing else []
        self.descents.append(Descent(index, probes, fitted[0].patch.model.logs if alike else None))
        return self.descents[-1]

    def take(self, index: int) -> None:
        """Take a run that no descent asked for. One that fits well joins a basin or founds one."""
        costs = self.runs.costs
        if costs[index] > costs.min() + settings.SHARING:
            return
        for each in self.descents:
            if each.fitted and self._in_valley_of(each, index):
                each.learn(self.runs, index, None)
                return
        if len(self.modes) < settings.MOST_MODES or costs[index] == costs.min():
            self.start(index, probing=False).refit(self.runs, self.runs.space.allows)

    def merge(self) -> None:
        """Sort the descents, and drop any that has come within reach of a better one's basin."""
        costs, kept = self.runs.costs, list[Descent]()
        for each in sorted(self.descents, key=lambda each: costs[each.centre]):
            if not each.fitted or each.probes or not any(self._absorbs(b, each) for b in kept):
                kept.append(each)
        self.returns += len(self.descents) - len(kept)
        self.descents = kept

    def is_apart(self, index: int) -> bool:
        """Say whether a run fits better than most, with a ridge between it and every optimum."""
        far = self.runs.costs[self.outside() & np.isfinite(self.runs.costs)]
        if not len(far) or self.runs.costs[index] > np.median(far):
            return False
        return not any(self._joined(self.whole()[1], index, each.centre) for each in self.descents)

    def outside(self) -> Array:
        """Return the mask of the runs that fit too badly to be in the posterior."""
        excess = 2 * (self.runs.costs - self.runs.costs.min())
        return excess > 2 * settings.within_posterior(self.runs.space.dim)

    def explored(self) -> int:
        """Count the runs since the posterior was first reached that lay outside it, or far off."""
        runs, outside = self.runs, self.outside()
        gaps = runs.space.difference(runs.theta, runs.theta[runs.costs.argmin()])
        far = np.linalg.norm(gaps / runs.space.widths, axis=1) > settings.FIRST_RADIUS
        return int((outside | far)[outside.argmin() :].sum())

    def whole(self) -> tuple[Patch, Likelihood]:
        """Return an emulator of the whole range, which believes every run, and its posterior."""
        runs, old = self.runs, self._whole
        if old is None or old[0] is not runs.costs:
            logs = old and old[1].model.logs
            patch = runs.patch_around(self.descents[0].centre, logs, local=False)
            likelihood = Likelihood.of(PatchResiduals(runs, [patch]), runs.space)
            self._whole = old = runs.costs, patch, likelihood
        return old[1:]

    def _absorbs(self, better: Descent, other: Descent) -> bool:
        gap = other.patch.offsets(self.runs.theta[better.centre])
        settled = self.behind(other) < settings.SHARING and other.gain <= self.least_gain(other)
        near = settled or np.linalg.norm(gap) <= (settings.PROBE if other.afresh else other.radius)
        if near and self._joined(other.likelihood, other.centre, better.centre):
            return True
        sharing = self.behind(other) < settings.SHARING
        return sharing and better.fitted and self._on_a_floor(better, other.centre)

    def _in_valley_of(self, descent: Descent, index: int) -> bool:
        """Say whether a run that fits well is joined to a descent's best, in a line or a curve."""
        straight = self._joined(descent.likelihood, index, descent.centre)
        return straight or self._on_a_floor(descent, index)

    def _on_a_floor(self, descent: Descent, index: int) -> bool:
        """Let the line to a run sag into the valley, and say whether it is then whole and level."""
        space, likelihood, start = self.runs.space, descent.likelihood, descent.patch.centre
        gap = space.difference(self.runs.theta[index], start)
        length = float(np.linalg.norm(gap / space.widths))
        line = space.confine(start + _ALONG * gap)
        top = self.runs.costs[[index, descent.centre]].max() + _BARRIER
        chain = [start]
        for point in line:
            chain.append(minimise(descent.held, point, radius=_SAG * length, iterations=6))
            if likelihood.cost(chain[-1][None])[0] > top:
                return False
        links = space.difference(np.array([*chain[1:], start + gap]), np.array(chain))
        return bool(np.linalg.norm(links / space.widths, axis=1).max() <= _SAG * length)

    def _joined(self, emulated: Likelihood, a: int, b: int) -> bool:
        """Say whether no ridge lies on the line between two runs."""
        theta, costs = self.runs.theta, self.runs.costs
        gaps, top = self.runs.space.difference(theta, theta[a]), costs[[a, b]].max() + _BARRIER
        if emulated.cost(theta[a] + _ALONG * gaps[b]).max() > top:
            return False
        # A local emulator discounts runs that fit badly, so ask those that lie on the line too.
        z = np.linalg.solve(emulated.root(theta[a]), gaps.T).T
        nearest = (z @ z[b] / (z[b] @ z[b] + 1e-300)).clip(0, 1)[:, None] * z[b]
        on_line = (np.linalg.norm(z - nearest, axis=1) < settings.NEAR) & np.isfinite(costs)
        return bool(costs[on_line].max(initial=-np.inf) <= top + settings.SHARING)
