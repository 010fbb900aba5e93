"""A question, as the target of the planner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from botwin.calibration.design import settings as design
from botwin.calibration.design.choosing import Focus
from botwin.calibration.design.planner import Errand
from botwin.calibration.design.references import COUNT
from botwin.calibration.design.verification import Trial, Verification
from botwin.calibration.inference.estimate import linearised
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.questions import settings
from botwin.calibration.questions.functional import Functional
from botwin.calibration.questions.needs import Need
from botwin.calibration.questions.paths import Chance, Paths
from botwin.calibration.questions.scenario import Scenario
from botwin.calibration.questions.source import Rows, Worlds
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, farthest_first, systematic, whitened
from botwin.simulation.blanks import blank_in
from botwin.simulation.runs import Run
from botwin.surrogate.choice import gives_every_reading
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.feasibility import Feasibility
from botwin.surrogate.local import LocalSurrogate


class QuestionTarget(ABC):
    """Has runs made at a question's own rows, and at draws of the parameters.

    Args:
        scenario: What is emulated.
        worlds: All the draws. A few stand for them while runs are chosen.
        seed: Fixes its own randomness.
        functions: Those of the user's that it is about.
        thorough: Whether the emulator must be tested in every direction, and not just a few times.

    Attributes:
        few: Those few.
        surrogate: The question's own.
        opening: How many of its first runs are made, whatever others there are.
        aim: The emulator's error at which runs stop.
    """

    def __init__(
        self,
        scenario: Scenario,
        worlds: Worlds,
        seed: int,
        functions: Sequence[Functional] = (),
        *,
        thorough: bool = True,
    ) -> None:
        self.scenario, self.worlds, self.seed = scenario, worlds, seed
        self._space, problem = scenario.source.problem.parameters, scenario.problem
        self.few = worlds.few(self._space, settings.FEW)
        local = gives_every_reading(problem) or not (problem.inputs.dim or problem.stochastic)
        self.surrogate = (LocalSurrogate if local else surrogate_for)(
            problem, device=scenario.source.device
        )
        self.surrogate.warped = self.surrogate.adaptable and not local
        self.surrogate.box[:, -problem.parameters.dim :] = problem.parameters.bulk
        trials = self.surrogate.fewest_trials if local else 2 * (self._space.dim + 1)
        runnable = scenario.source.problem.simulator is not None
        self.verification = Verification((trials if thorough else 1) if runnable else 0)
        self.opening = self._shown = 0
        self.aim = settings.RANDOM_AIM if scenario.source.random else settings.AIM
        self._functions = functions
        self._need: Need | None = None
        self._chance: Chance | None = None

    @abstractmethod
    def measure(self, rng: np.random.Generator) -> Need:
        """Return what the question most needs of the emulator as it is now."""

    @property
    def need(self) -> Need:
        """What was last measured."""
        assert self._need is not None
        return self._need

    def paths(self, rows: Rows, worlds: Worlds | None = None) -> Paths:
        """Return the outputs at some rows: by default, in the few worlds."""
        inflation = self.verification.inflation(self.surrogate.least_inflation())
        outdated = self._chance is None or self._chance.runs < len(self.surrogate.runs)
        if self.scenario.source.random and outdated:
            self._chance = Chance(self.surrogate, self.seed)
        worlds = self.few if worlds is None else worlds
        return Paths(self.surrogate, rows, worlds, inflation, self._chance)

    def nearest(self, runs: Sequence[Run]) -> list[Run]:
        """Return as many of some runs as an emulator should have: those nearest the draws."""
        theta = self._space.to_cube(
            {name: [run.point[name] for run in runs] for name in self._space.free}, len(runs)
        )
        order = self._distances(theta).argsort(kind="stable")
        return [runs[i] for i in sorted(order[: settings.MOST_RUNS])]

    @property
    def ready(self) -> bool:
        """As for `Target`."""
        return self._need is not None

    @property
    def lacking(self) -> int:
        """How many more runs it takes before there can be an emulator."""
        surrogate = self.surrogate
        fewest = surrogate.problem.space.dim + 1
        if not isinstance(surrogate, LocalSurrogate):
            fewest *= 2
        if self.scenario.source.random:
            fewest = max(fewest, settings.RANDOM_FEWEST)
        return max(fewest - len(surrogate.successes), 0)

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """Return the first runs, if there have been too few."""
        if self.ready and not (left and len(self._unmade(self.opening, self.surrogate.visited))):
            return None
        return Errand(self._first_runs, urgent=not self.ready)

    def error(self) -> float:
        """As for `Target`."""
        return self.need.error / self.aim

    @abstractmethod
    def reconsider(self) -> None:
        """As for `Target`."""

    def allowed(self, rows: Rows) -> bool:
        """Say whether the problem's constraint holds in the few worlds, for some rows."""
        return bool(self.surrogate.problem.parameters.allows(rows.parameters(self.few.theta)).all())

    def runnable(self, rows: Rows) -> bool:
        """Say whether the simulator should work at all of some rows, under the estimate."""
        theta = rows.parameters(np.tile(self.scenario.source.theta, (len(rows), 1)))
        points = self.surrogate.points(rows.X, theta)
        return self.allowed(rows) and bool(
            Feasibility(self.surrogate)(np.unique(points, axis=0)).all()
        )

    def focus(self, rng: np.random.Generator) -> Focus:
        """Return the rows in proportion to their weights, with the draws."""
        surrogate, rows = self.surrogate, self.need.paths.rows
        by_row, by_output = self.need.weights
        X = rows.X[rng.permutation(systematic(by_row, COUNT, rng))]
        theta = self.worlds.spread(rows)
        draws = rows.parameters(theta[rng.choice(len(theta), COUNT)])
        runnable = Feasibility(surrogate)(surrogate.points(X, draws))
        if runnable.any():
            X, draws = (np.resize(each[runnable], each.shape) for each in (X, draws))
        estimate = rows.parameters(self.scenario.source.theta[None])[0]
        slices = surrogate.slices(X)
        observed = ObservationModel(X, slices.mean(estimate[None])[0], 1 / by_output, known=True)
        fit = linearised(slices, observed, surrogate.problem.parameters, estimate)
        return Focus(observed, lambda: fit, draws, draws, lambda: estimate, paired=True)

    def wild(self, first: int) -> set[int]:
        """Return the runs that broke down, and so left blank what the first did not."""
        surrogate = self.surrogate
        indices = [i for i, run in enumerate(surrogate.runs) if run.outputs]
        blank = blank_in(surrogate.problem, [surrogate.runs[i] for i in indices])
        return {i for i, each in zip(indices, blank, strict=True) if (each & ~blank[0]).any()}

    def trial(self, index: int) -> Trial | None:
        """Test the emulator on a run that is among the draws, at a row that matters."""
        if self.ready and self.within_draws(index) and self.gap(index) <= settings.NEAR:
            return self.scored(index)
        return None

    def scored(self, index: int) -> Trial:
        """Compare a new run with its prediction.

        Each counts alike, or the first, whose errors are the largest, would speak for the rest.
        """
        found = Trial.of(self.surrogate, index, self.need.weights[1] ** -2)
        at_estimate = self._distance_of(index) < design.NEAR
        return Trial(found.error / (found.stated + 1e-300), 1.0, at_estimate)

    def within_draws(self, index: int) -> bool:
        """Say whether a run's parameters are no farther out than some of the draws."""
        reach = self._distances(self.worlds.spread(self.need.paths.rows)).max()
        return bool(self._distance_of(index) <= reach + 1e-6)

    def gap(self, index: int) -> float:
        """Return how far a run is from the decisions, and from any row that matters."""
        problem, rows = self.surrogate.problem, self.need.paths.rows
        x, theta = np.split(self.surrogate.visited[index], [-problem.parameters.dim])
        gap = abs(theta[self._space.dim :] - rows.decided).max(initial=0.0)
        if not len(x):
            return float(gap)
        apart = problem.inputs.difference(rows.X[self.need.weights[0] > 0], x)
        return float(max(gap, abs(apart).max(1).min()))

    def learn(self, first: int) -> None:
        """Fit the emulator to the runs, and measure it again."""
        if self.lacking:
            return
        if isinstance(surrogate := self.surrogate, LocalSurrogate):
            rows = self.need.paths.rows if self.ready else self.scenario.rows()
            modes = rows.parameters(self.scenario.source.modes[: design.MOST_MODES])
            X = rows.X[evenly(len(rows), settings.FITTED_ROWS)]
            if tested := self.ready:
                self._show_runs(tested=True)
            surrogate.centre_on(modes, X)
            if not tested:
                self._show_runs(tested=False)
            for function in self._functions:
                function.learn(modes)
        self.remeasure()

    def remeasure(self) -> Need:
        """Do `measure`, and keep what it finds."""
        self._need = self.measure(np.random.default_rng([self.seed, 13, len(self.surrogate.runs)]))
        return self._need

    def first_rows(self, count: int) -> list[Rows]:
        """Return the rows of each of the first runs."""
        return [self.scenario.rows()] * count

    def _show_runs(self, *, tested: bool) -> None:
        """Give the functions each new run, if a run decides all that they depend on."""
        surrogate, scenario = self.surrogate, self.scenario
        assert isinstance(surrogate, LocalSurrogate)
        if not set(scenario.decisions.space.free) <= set(surrogate.problem.parameters.free):
            return
        for index in (self._shown + np.flatnonzero(~surrogate.failed[self._shown :])).tolist():
            run = surrogate.runs[index]
            paths = self.paths(scenario.rows({**scenario.centre, **run.point}), self.few[:1])
            [outputs] = surrogate.at([index], surrogate.match(paths.rows.X))
            trial = tested and self.trial(index) is not None
            for function in self._functions:
                function.take(paths, run, outputs, tested=tested, trial=trial)
        self._shown = len(surrogate.runs)

    def _first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        taken = np.vstack([self.surrogate.visited, running])
        wanted = max(self.lacking - len(running), len(self._unmade(self.opening, taken)), 1)
        return self._unmade(len(taken) + count, taken)[: min(count, wanted)]

    def _unmade(self, count: int, taken: Array) -> Array:
        """Return those of its first runs that are not taken.

        They are at the estimate and then at draws, each far from those before it, and so are their
        rows.
        """
        estimate, space = self.scenario.source.theta, self.surrogate.problem.space
        theta = np.vstack([estimate, self.worlds.theta[: settings.FEWEST_DRAWS]])
        gaps = self._space.difference(theta, estimate)
        inner = np.flatnonzero(self._distances(theta) <= np.median(self._distances(theta)))
        order = inner[farthest_first(whitened(gaps[inner], gaps), count)[0]]
        points = np.empty((0, space.dim))
        for i, rows in enumerate(self.first_rows(count)):
            spread = farthest_first(rows.X, i + 1)[0]
            x, own = rows.X[[spread[i % len(spread)]]], theta[[order[i % len(order)]]]
            point = self.surrogate.points(x, rows.parameters(own))
            new = abs(space.difference(taken, point)).max(1).min(initial=1.0) > 1e-12
            if new and space.allows(point)[0]:
                points = np.vstack([points, point])
        return points

    def _distance_of(self, index: int) -> float:
        theta = self._space.to_cube(self.surrogate.runs[index].point, 1)
        return float(self._distances(theta)[0])

    def _distances(self, theta: Array) -> Array:
        """Return how many standard deviations ``k x p`` parameters are from the estimate."""
        estimate = self.scenario.source.theta
        own = self._space.difference(self.worlds.theta, estimate)
        return np.linalg.norm(whitened(self._space.difference(theta, estimate), own), axis=1)


class RowsTarget(QuestionTarget):
    """A question about one table, with no decisions.

    Args:
        measure: Returns the need, given the outputs at the table in a few worlds.
        arguments: As for `QuestionTarget`.
    """

    def __init__(
        self,
        measure: Callable[[Paths, np.random.Generator], Need],
        scenario: Scenario,
        worlds: Worlds,
        seed: int,
        functions: Sequence[Functional] = (),
        *,
        thorough: bool = True,
    ) -> None:
        super().__init__(scenario, worlds, seed, functions, thorough=thorough)
        self._measure = measure

    def measure(self, rng: np.random.Generator) -> Need:
        """As for `QuestionTarget`."""
        return self._measure(self.paths(self.scenario.rows()), rng)

    def reconsider(self) -> None:
        """Measure in more worlds from now on, since a few may have missed where the error is."""
        if len(self.few) < min(settings.MORE, len(self.worlds)):
            self.few = self.worlds[: settings.MORE]
            self.remeasure()
