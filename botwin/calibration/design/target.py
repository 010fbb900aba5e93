"""A calibration's posterior, as the target of the planner."""

from functools import partial

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.design.choosing import Focus, most_informative
from botwin.calibration.design.failures import EdgeFinder
from botwin.calibration.design.mode import Mode
from botwin.calibration.design.optima import Optima
from botwin.calibration.design.planner import Errand
from botwin.calibration.design.search import Screen
from botwin.calibration.design.verification import Trial, Verification
from botwin.calibration.design.wild import WildRuns
from botwin.calibration.inference.approximation import prediction_error
from botwin.calibration.inference.observations.learning import ROUNDS, NoiseLearner
from botwin.problem.ranges import Array
from botwin.surrogate.domain import Domain
from botwin.surrogate.feasibility import far_from


class PosteriorTarget:
    """Finds the modes, looks for others, learns the noise, and measures the emulator's error.

    Args:
        optima: The part that keeps track of the best fits.

    Attributes:
        modes: One for each of those, the best first.
        noise: Keeps the noise model.
        verification: The emulator's record in the posterior.
        ready: Whether there have been enough runs to fit to.
        looked: How many runs its search has asked for.
        history: The number of runs and `standard_errors`, each time that it asked to be refined.
    """

    def __init__(self, optima: Optima) -> None:
        self.optima, self.surrogate, self.options = optima, optima.surrogate, optima.options
        self._space, observed = self.surrogate.problem.parameters, optima.observed
        self.noise = NoiseLearner(observed, choosing=self.options.choosing_noise)
        self.verification = Verification(self.surrogate.fewest_trials)
        self.modes: list[Mode] = []
        self.history: dict[int, float] = {}
        self.ready, self.looked = False, 0
        self._wild = WildRuns(self.surrogate.problem, observed.X, observed.Y)
        self._edges = EdgeFinder(self.surrogate)
        self._screen: Screen | None = None
        self._estimate: Array | None = None  # as it was last given to be checked
        self._variances = np.empty(0)  # of each output's noise
        self._left = self.options.budget
        self._tails = False  # whether the modes' draws follow them

    # Learning from runs.

    def wild(self, first: int) -> set[int]:
        """As for `Examinee`."""
        return self._wild.among(self.surrogate.runs)

    def trial(self, index: int) -> Trial | None:
        """Compare a run with its prediction, if it is in the posterior and at a measured input."""
        if not self.ready:
            return None
        [point] = self.surrogate.cube([self.surrogate.runs[index].point])
        x, theta = point[: -self._space.dim], point[None, -self._space.dim :]
        if len(x) and abs(self.optima.sample.X - x).max(1).min() > 1e-4:
            return None
        if not any(each.contains(theta[0]) for each in self.modes):
            return None
        mode = self.modes[0]
        estimate = mode.theta if self._estimate is None else self._estimate
        at_estimate = bool(mode.distances(theta, estimate)[0] < settings.NEAR)
        return Trial.of(self.surrogate, index, self._variances, at_estimate)

    def learn(self, first: int, *, anyway: bool = False) -> None:
        """Learn from the runs that begin at this index: if there are enough of them, or anyway."""
        optima, begun = self.optima, self.ready
        optima.domain = Domain(self.surrogate)
        self.ready = optima.ready()
        if not (self.ready or anyway):
            return
        optima.learn(first if begun else 0, self.modes)
        self._follow()
        if optima.revise(accurate=lambda: self.standard_errors() <= self.options.aim):
            self._follow()
        if self.ready and not optima.unfinished(nearly=True):
            self._learn_noise()

    def reconsider(self) -> None:
        """Choose the noise model for these runs, and from now on follow the posterior's tails."""
        self._learn_noise(now=True)
        if not self._tails:
            self._tails = True
            self._follow()

    def _follow(self) -> None:
        """Make a `Mode` of each optimum. A value belongs to the nearest of them."""
        optima, space, peaks = self.optima, self._space, self.optima.peaks()
        inflation = self.verification.inflation(self.surrogate.least_inflation())
        centres, domain = np.array([theta for theta, _ in peaks]), optima.domain

        def allowed(index: int, theta: Array) -> Array:
            gaps = space.difference(theta[:, None], centres) / space.widths
            return ((gaps**2).sum(-1).argmin(1) == index) & domain.allows(theta)

        seed = [self.options.seed, 10, len(self.surrogate.runs)]
        self.modes = [
            Mode(likelihood, theta, partial(allowed, index), inflation, seed, tails=self._tails)
            for index, (theta, likelihood) in enumerate(peaks)
        ]
        self._screen = self._estimate = None
        self._variances = self.modes[0].noise_variances(optima.sample)

    def _learn_noise(self, *, now: bool = False) -> None:
        """Read the residuals if that is due, and go on under any new noise model.

        While the search may yet find a better fit, the noise stays plain. A model of its own could
        explain a false optimum's residuals away.
        """
        noise, optima, surrogate = self.noise, self.optima, self.surrogate
        waited = noise.choosing and not noise.chosen and self._trusted()
        if not noise.due(surrogate, self.modes[0].theta, now=now or waited):
            return
        for _ in range(ROUNDS):
            old, ratio = optima.fit(whole=True), self.verification.variance_ratio or 1.0
            freely = now or noise.chosen or self._trusted()
            objection = (lambda: False) if now else optima.suspect
            if not noise.learn(
                surrogate, old, ratio, freely=freely, object_to_correlation=objection
            ):
                return
            self._wild = WildRuns(surrogate.problem, noise.observed.X, noise.observed.Y)
            optima.reweigh(noise.observed)
            new = optima.fit(whole=True)
            gap = self._space.difference(new.theta, old.theta)
            if gap @ new.information @ gap > settings.within_posterior(self._space.dim):
                self.verification.forget()
            self._follow()
            if not noise.stale(surrogate, new.theta):
                return
            if not now and optima.unfinished(nearly=True):
                return

    def _trusted(self) -> bool:
        """Say whether a pattern in the residuals is the noise's, and not the search's to mend."""
        restarting = self.optima.lost() and self._searching(self._left - 1)
        return not restarting and self.optima.legible(accurate=self._acceptable)

    # The emulator's error.

    def standard_errors(self, mode: Mode | None = None) -> float:
        """Return the error at a mode, or the worst at any, unless it is too fine to be lowered."""
        if mode is None:
            return max(map(self.standard_errors, self.modes))
        return mode.standard_errors(self.surrogate.resolution)

    def error(self) -> float:
        """As for `Target`. Once the parameters are safe, the predictions must be accurate too."""
        error, X_ref = self.standard_errors(), self.optima.X_ref
        if self.options.criterion.factory is None:  # a fixed design is run to its end
            return np.inf
        if 0 < error <= self.options.aim and X_ref is not None:
            fit = self.optima.fit(whole=False)
            error = prediction_error(self.surrogate.slices(X_ref), self.optima.sample, fit)
        return error / self.options.aim

    def focus(self, rng: np.random.Generator) -> Focus:
        """Return the mode at which the error is greatest."""
        worst = max(self.modes, key=self.standard_errors)
        if self.standard_errors(worst) <= self.options.aim:
            worst = self.modes[0]
        self.history[len(self.surrogate.runs)] = self.standard_errors()
        leading = worst is self.modes[0] or len(self.surrogate.runs) % 2 == 0
        return Focus(
            self.optima.sample,
            partial(self.optima.fit, whole=False),
            worst.draws,
            np.vstack([each.draws for each in self.modes]),
            self._surest,
            shift=self.modes[0].error.shift,
            # EIVAR gives a lesser mode little weight, so IMSE takes turns with it there.
            unsettled=leading and self.standard_errors() > self.options.aim,
        )

    def _acceptable(self) -> bool:
        return self.standard_errors() <= self.options.acceptable

    def _surest(self) -> Array:
        self._estimate = self.optima.surest(0, self.modes[0])
        return self._estimate

    # Runs of its own.

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """Return the first runs, a descent's, the search's, or those at the edge of failures."""
        self._left = left
        if not self.ready:
            return Errand(self.optima.first_runs, urgent=True)
        if self.options.criterion.factory is None:
            return None
        if spare:
            turn = self.options.criterion.name == "auto" and len(self.surrogate.runs) % 3 == 0
            return Errand(self._search) if turn else None
        if (steps := self.optima.errand(left, self._reserve)) is not None:
            return steps
        if self._search_is_due(left) and self._searching(left):
            return Errand(self._search)
        if len(self._edges.wanted(self.optima.domain, self.modes)):
            return Errand(self._at_the_edge)
        return None

    def searched_enough(self) -> bool:
        """Say whether the search has ended, or at least had a fair share of the budget."""
        searches, allowance = self.optima.searches, self.optima.allowance
        if searches >= allowance.most:
            return True
        if searches < allowance.fewest or len(self._screened().leads):
            return False
        return searches >= allowance.fair or self._screened().least >= 1

    def _reserve(self) -> int:
        """Return how many runs are kept for the posterior."""
        return settings.CHECKS + (0 if self._acceptable() else 2 * (self._space.dim + 1))

    def _search_is_due(self, left: int) -> bool:
        """A search is of more use on a fair emulator, but must not wait for a good one."""
        if self.optima.lost() or self._acceptable():
            return True
        if self.standard_errors() > settings.FAIR * self.options.acceptable:
            return False
        allowance = self.optima.allowance
        if left <= settings.CHECKS + max(allowance.fair, allowance.most // 2):
            return True
        return len(self.surrogate.runs) % 2 == 0 and len(self._screened().leads) > 0

    def _searching(self, left: int) -> bool:
        """Say whether the search wants another run."""
        if self.optima.lost():
            # A new noise model would move and widen the posterior, so runs are kept for that.
            waiting = self.noise.choosing and not self.noise.chosen
            return left > max(self._reserve(), self.options.budget // 3 if waiting else 0)
        searches, allowance = self.optima.searches, self.optima.allowance
        if searches >= allowance.most or left <= settings.CHECKS:
            return False
        return searches < allowance.fewest or len(self._screened()) > 0

    def _screened(self) -> Screen:
        if self._screen is None:
            rng = np.random.default_rng([self.options.seed, 9, len(self.surrogate.runs)])
            self._screen = Screen.of(self.optima, self.modes, rng)
        return self._screen

    def _search(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return any lead, then what would rule most out, then points far from all the runs."""
        screen, surrogate, first = self._screened(), self.surrogate, len(running)
        teach = partial(self.optima.most_informative, self.focus(rng))
        if len(screen.leads) and not first:
            running = teach(screen.leads[:1], 1, running)
        if len(screen.rest) and (wanted := first + count - len(running)):
            chosen = teach(screen.rest[: max(settings.SHORTLIST, wanted)], wanted, running)
            running = np.vstack([running, chosen])
        if wanted := first + count - len(running):
            taken = np.vstack([surrogate.visited, running])
            running = np.vstack([running, far_from(surrogate, taken, wanted, rng)])
        self.looked += len(running) - first
        self.optima.explore(running[first:, -self._space.dim :])
        return running[first:]

    def _at_the_edge(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        domain, focus, first = self.optima.domain, self.focus(rng), len(running)
        theta = self._edges.wanted(domain, self.modes)[first:][:count]
        self._edges.note(domain, theta)
        if not len(theta):  # they are all running
            return most_informative(self.surrogate, focus, focus.draws, count, running)
        for each in theta:
            point = most_informative(self.surrogate, focus, each[None], 1, running)
            running = np.vstack([running, point])
        return running[first:]
