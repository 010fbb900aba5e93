"""A decision, as the target of the planner.

After a few runs across the ranges, each run goes where the expected improvement is greatest, until
that is small or only a reserve of the budget is left. The best decision on the emulator is then the
choice. The rest of the runs make the emulator accurate there, as for a quantity, and check it.
"""

import numpy as np

from botwin.analysis.choice import Choice
from botwin.analysis.outcomes import Goal
from botwin.analysis.screening import TOLERANCE, Screen
from botwin.calibration.design import settings as design
from botwin.calibration.design.planner import Errand
from botwin.calibration.design.verification import Trial
from botwin.calibration.questions import settings
from botwin.calibration.questions.needs import Need, need_of_function
from botwin.calibration.questions.scenario import Scenario
from botwin.calibration.questions.source import Rows, Worlds
from botwin.calibration.questions.target import QuestionTarget
from botwin.problem.ranges import Array
from botwin.sampling.points import farthest_first, systematic

_OPENING = 3  # runs across the ranges, for each decision and one more
_RESERVE = 0.4  # of the budget, which is kept for the choice
_SCREENED = 8  # worlds at each node
_LEAST_SPREAD = 0.05  # of the gain, against which the error in a surer objective is judged


class Search(QuestionTarget):
    """Finds the best decision, and has the emulator made accurate there.

    Args:
        goal: What is wanted.
        current: Today's ``k`` decisions in the unit cube, if the gain over them is wanted.
        budget: The most new runs.
        scenario: As for `QuestionTarget`, and so are the rest.
        worlds: All the draws.
        seed: Fixes its own randomness.

    Attributes:
        screen: The emulator's view of the whole ranges.
        choice: The best decisions so far.
    """

    def __init__(
        self,
        goal: Goal,
        current: Array | None,
        budget: int,
        scenario: Scenario,
        worlds: Worlds,
        seed: int,
    ) -> None:
        super().__init__(scenario, worlds, seed, goal.functions)
        self._goal, self._current, dim = goal, current, scenario.decisions.space.dim
        self.opening = min(_OPENING * (dim + 1), budget // 3)
        self._left, self._reserve = budget, _RESERVE * budget
        self.screen = Screen(dim, self._read_node)
        self.choice = Choice(goal, self.screen, self._in_few, self.in_all, self._runnable)
        self._explored_at: int | None = None  # the count of runs, and so are the next two
        self._climbed_at = self._reconsidered_at = 0
        self._tested: Array | None = None  # the choice at the last trial that was exactly at it

    def rows_at(self, point: Array) -> Rows:
        """Return the rows under ``k`` decisions in the unit cube."""
        return self.scenario.rows(self.scenario.decisions.space.point(point))

    def in_all(self, point: Array, stream: int = 0) -> Array:
        """Return all the worlds' ``g x 2`` outcomes, with the emulator's error.

        Another ``stream`` gives independent draws of that error.
        """
        paths = self.paths(self.rows_at(point), self.worlds)
        draws, rng = self._goal.draws(paths, 0.0), np.random.default_rng([self.seed, 14, stream])
        return self._goal.with_errors(paths, draws, rng)

    def first_rows(self, count: int) -> list[Rows]:
        """Return rows whose decisions are far apart."""
        nodes = self.screen.nodes
        return [self.rows_at(nodes[i]) for i in np.resize(farthest_first(nodes, count)[0], count)]

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """As for `Target`: the first runs, and then those that explore."""
        self._left = left
        if (first := super().errand(left)) is not None:
            return first
        if self._explored_at is None and not self._worth_exploring():
            self.screen.refresh()  # since most of its nodes are out of date
            if not self._worth_exploring():
                self._explored_at = self._climbed_at = len(self.surrogate.runs)
                self.choice.climb(self.screen.starts)
                self.remeasure()
        return Errand(self._explore) if self._explored_at is None else None

    def trial(self, index: int) -> Trial | None:
        """As for `Target`. Only a run near the choice is one."""
        if self._explored_at is None or self.need.paths.rows is not self.rows_at(self.choice.point):
            return None
        if self.gap(index) < 1e-9:
            self._tested = self.choice.point
        return super().trial(index)

    def learn(self, first: int) -> None:
        """As for `Target`."""
        self.choice.forget()
        super().learn(first)

    def measure(self, rng: np.random.Generator) -> Need:
        """Bring the choice up to date, and return its need. Once that is met, return today's."""
        self._update_choice()
        need, point = self._need_at_choice(rng), self.choice.point
        if self._explored_at is not None and need.error <= settings.ACCEPTABLE:
            self.choice.correct()
        if self.choice.point is not point:
            need = self._need_at_choice(rng)
        if self._current is None or need.error > settings.AIM or self._left <= 2 * design.CHECKS:
            return need
        paths, least = self.paths(self.rows_at(self._current)), _LEAST_SPREAD * self.screen.gain
        today = need_of_function(paths, self._goal.objective, rng, least)
        return today if today.error > settings.AIM else need

    def reconsider(self) -> None:
        """Climb and correct on the latest emulator. A choice that has moved is checked again."""
        if self._reconsidered_at == len(self.surrogate.runs):
            return
        self._reconsidered_at = len(self.surrogate.runs)
        self.choice.climb([self.choice.point])
        self.choice.correct(afresh=True)
        self.remeasure()
        if self._tested is not self.choice.point and self._left >= design.CHECKS:
            self.verification.add(None)

    def settle(self) -> None:
        """Make the choice final, after the last run."""
        self.errand(0)
        self.choice.correct(afresh=self._reconsidered_at < len(self.surrogate.runs))

    def _worth_exploring(self) -> bool:
        return self._left > self._reserve and self.screen.unexplored >= TOLERANCE

    def _update_choice(self) -> None:
        """Take the best node while exploring. Later, climb at ever longer intervals."""
        runs = len(self.surrogate.runs)
        if self._explored_at is None:
            (self.screen.refresh_leaders if self.ready else self.screen.refresh)()
            self.choice.point = self.screen.starts[0]
        elif runs - self._explored_at >= 2 * (self._climbed_at - self._explored_at + 1):
            self._climbed_at = runs
            self.choice.climb([self.choice.point])
        else:
            self.choice.keep_to_edge(min(self.need.error, 1.0))

    def _need_at_choice(self, rng: np.random.Generator) -> Need:
        """Return the greater need of the two functions. A margin with room to spare has little."""
        goal, paths = self._goal, self.paths(self.rows_at(self.choice.point))
        needs = [need_of_function(paths, goal.objective, rng, _LEAST_SPREAD * self.screen.gain)]
        if goal.margin is not None:
            needs.append(need_of_function(paths, goal.margin, rng, abs(self.choice.risks().margin)))
        return max(needs, key=lambda each: each.error)

    def _in_few(self, point: Array) -> Array:
        return self._goal.draws(self.paths(self.rows_at(point)))

    def _runnable(self, point: Array) -> bool:
        return self.runnable(self.rows_at(point))

    def _read_node(self, node: Array) -> Array:
        """Return what a `Screen` asks for."""
        if not self._runnable(node):
            return np.full((2, 2), np.nan)
        paths = self.paths(self.rows_at(node), self.few[:_SCREENED])
        exact = self._goal.draws(paths)
        moved = self._goal.with_errors(paths, exact, np.random.default_rng([self.seed, 15]))
        sizes = np.sqrt(np.mean((moved - exact) ** 2, axis=0))
        return np.array([self._goal.risks(exact), np.where(np.isnan(sizes), abs(exact[0]), sizes)])

    def _explore(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return a run at each of the most promising nodes: at a draw, and at an unsure row."""
        points = []
        for node in self.screen.nodes[np.argsort(-self.screen.improvements)[:count]]:
            paths = self.paths(rows := self.rows_at(node))
            doubts = ((paths.deviation / paths.scales) ** 2).sum(1) + 1e-300
            theta = self.few.theta[rng.integers(len(self.few), size=1)]
            x = rows.X[systematic(doubts, 1, rng)]
            points.append(self.surrogate.points(x, rows.parameters(theta)))
        return np.vstack(points)
