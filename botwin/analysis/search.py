"""A decision, as the target of the planner.

After a few runs across the ranges, each run goes where the expected improvement is greatest, until
that is small or only a reserve of the budget is left. The best decision on the emulator is then the
choice. The rest of the runs make the emulator accurate there, as for a quantity, and check it.

The runs that explore are predicted before they are made, and the errors across the ranges are
scaled by how that went, and doubled as in a calibration's search. The objective is averaged over
more worlds whenever those in use have been misleading, as when a rare loss matters. That is sample
average approximation with a growing sample.
"""

from dataclasses import replace

import numpy as np

from botwin.analysis.choice import Choice, Risks
from botwin.analysis.lattice import Lattice
from botwin.analysis.outcomes import Goal
from botwin.analysis.survey import TOLERANCE, Survey
from botwin.calibration.design import settings as design
from botwin.calibration.design.planner import Errand
from botwin.calibration.design.verification import Trial, Verification
from botwin.calibration.questions import settings
from botwin.calibration.questions.needs import Need, need_of_function
from botwin.calibration.questions.scenario import Scenario
from botwin.calibration.questions.source import Rows, Worlds
from botwin.calibration.questions.target import QuestionTarget
from botwin.errors import SettingError
from botwin.problem.ranges import Array
from botwin.sampling.points import farthest_first, systematic

_OPENING = 4  # runs across the ranges, for each decision and one more
_RESERVE = 0.2  # of the budget, which is kept for the choice: for each function
_SURVEYED = 8  # worlds at each node
_GROWTH = 8  # in the worlds behind the objective, when they have been misleading
_IN_TAIL = 8  # of those worlds, at the least, for a CVaR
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
        survey: The emulator's view of the whole ranges.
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
        self._left, self._reserve = budget, _RESERVE * len(goal.functions) * budget
        self._lattice = lattice = Lattice(scenario.decisions)
        self.survey = Survey(dim, lattice.snapped, self._read_node)
        self.choice = Choice(goal, self.survey, lattice, self._in_few, self.margins, self._runnable)
        self._afar = Verification(0)  # the record of the runs that explore
        self._averaged = self.few  # the worlds behind the objective
        if goal.cvar is not None:
            self._averaged = self._some(max(round(_IN_TAIL / (1 - goal.cvar)), len(self.few)))
        self._explored_at: int | None = None  # the count of runs, and so are the next two
        self._climbed_at = self._reconsidered_at = 0
        self._tested: Array | None = None  # the choice at the last trial that was exactly at it

    def rows_at(self, point: Array) -> Rows:
        """Return the rows under ``k`` decisions in the unit cube."""
        return self.scenario.rows(self.scenario.decisions.space.point(self._lattice.snapped(point)))

    def objectives(self, point: Array, stream: int = 0) -> Array:
        """Return the signed objective in all ``g`` worlds, with the emulator's error.

        Another ``stream`` gives independent draws of that error.
        """
        return self._in_all(replace(self._goal, margin=None), point, stream)

    def margins(self, point: Array) -> Array:
        """Return the margin likewise. The objective is not called, since that may be slow."""
        if (margin := self._goal.margin) is None:
            return np.ones(len(self.worlds))
        return self._in_all(replace(self._goal, objective=margin, sign=1.0, margin=None), point, 0)

    def first_rows(self, count: int) -> list[Rows]:
        """Return rows whose decisions are far apart."""
        nodes = self.survey.nodes[[self.allowed(self.rows_at(e)) for e in self.survey.nodes]]
        if not len(nodes):
            raise SettingError(
                "Every decision that was tried breaks the problem's constraint, for some of the "
                "plausible parameters. Change the ranges of the decisions."
            )
        return [self.rows_at(nodes[i]) for i in np.resize(farthest_first(nodes, count)[0], count)]

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """As for `Target`: the first runs, and then those that explore."""
        self._left = left
        if (first := super().errand(left)) is not None:
            return first
        if self._explored_at is None and not self._worth_exploring():
            self.survey.refresh()  # since most of its nodes are out of date
            if not self._worth_exploring():
                self._explored_at = self._climbed_at = len(self.surrogate.runs)
                self.choice.climb(self.survey.starts)
                self.remeasure()
        return Errand(self._explore) if self._explored_at is None else None

    def trial(self, index: int) -> Trial | None:
        """As for `Target`. Only a run near the choice is one."""
        if self.ready and self._explored_at is None and self.within_draws(index):
            self._afar.add(self.scored(index))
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
        if self._current is None or need.error > self.aim or self._left <= 2 * design.CHECKS:
            return need
        paths, least = self.paths(self.rows_at(self._current)), _LEAST_SPREAD * self.survey.gain
        today = need_of_function(paths, self._goal.objective, rng, least)
        return today if today.error > self.aim else need

    def reconsider(self) -> None:
        """Climb and correct on the latest emulator. A choice that has moved is checked again."""
        if self._reconsidered_at == len(self.surrogate.runs):
            return
        self._reconsidered_at = len(self.surrogate.runs)
        self.choice.climb([self.choice.point])
        self._average_over_enough()
        self.choice.correct(afresh=True)
        self.remeasure()
        if self._tested is not self.choice.point and self._left >= design.CHECKS:
            self.verification.add(None)

    def settle(self) -> None:
        """Make the choice final, after the last run."""
        self.errand(0)
        if self._reconsidered_at < len(self.surrogate.runs):
            self._average_over_enough()
            self.choice.correct(afresh=True)
        self.choice.point = self._lattice.snapped(self.choice.point)

    def _average_over_enough(self) -> None:
        """Climb in ever more worlds, until they agree with all on the gain over the centre."""
        while len(self._averaged) < len(self.worlds):
            compared = self.choice.point, self.survey.starts[0], self.survey.nodes[0]
            points = np.unique([each for each in compared if self._runnable(each)], axis=0)
            of_all = np.array([self._objective(each, self.worlds) for each in points])
            gaps = of_all - [self.choice.risks(each).objective for each in points]
            if not len(gaps) or np.ptp(gaps) < 2 * TOLERANCE * max(
                self.survey.gain, np.ptp(of_all)
            ):
                return
            self._averaged = self._some(_GROWTH * len(self._averaged))
            self.choice.forget()
            self.choice.climb([self.choice.point, points[of_all.argmax()]])

    def _some(self, count: int) -> Worlds:
        if 2 * count > len(self.worlds):
            return self.worlds
        return self.worlds.few(self.scenario.source.problem.parameters, count)

    def _objective(self, point: Array, worlds: Worlds) -> float:
        """Return the objective's risk measure in some worlds."""
        goal = replace(self._goal, margin=None)
        return goal.risk(goal.draws(self.paths(self.rows_at(point), worlds))[:, 0])

    def _worth_exploring(self) -> bool:
        untested = len(self._afar.trials) < design.CHECKS
        return self._left > self._reserve and (untested or self.survey.unexplored >= TOLERANCE)

    def _update_choice(self) -> None:
        """Take the best node while exploring. Later, climb at ever longer intervals."""
        runs = len(self.surrogate.runs)
        if self._explored_at is None:
            (self.survey.refresh_leaders if self.ready else self.survey.refresh)()
            self.choice.point = self.survey.starts[0]
        elif runs - self._explored_at >= 2 * (self._climbed_at - self._explored_at + 1):
            self._climbed_at = runs
            self.choice.climb([self.choice.point])
        else:
            self.choice.keep_to_edge(min(self.need.error, 1.0))

    def _need_at_choice(self, rng: np.random.Generator) -> Need:
        """Return the greater need of the two functions. A margin with room to spare has little."""
        goal, paths = self._goal, self.paths(self.rows_at(self.choice.point))
        needs = [need_of_function(paths, goal.objective, rng, _LEAST_SPREAD * self.survey.gain)]
        if goal.margin is not None:
            needs.append(need_of_function(paths, goal.margin, rng, abs(self.choice.risks().margin)))
        return max(needs, key=lambda each: each.error)

    def _in_all(self, goal: Goal, point: Array, stream: int) -> Array:
        paths = self.paths(self.rows_at(point), self.worlds)
        rng = np.random.default_rng([self.seed, 14, stream])
        draws = goal.draws(paths, 0.0)  # which refuses a function that fails in any world
        if self.scenario.source.random:
            return goal.realised(paths, rng)[:, 0]
        return goal.with_errors(paths, draws, rng)[:, 0]

    def _in_few(self, point: Array) -> Risks:
        goal = self._goal
        objectives, margins = goal.draws(self.paths(self.rows_at(point))).T
        few = self._averaged is self.few
        objective = goal.risk(objectives) if few else self._objective(point, self._averaged)
        return Risks(objective, goal.margin_at_risk(margins), float(margins.std()))

    def _runnable(self, point: Array) -> bool:
        return self.runnable(self.rows_at(point))

    def _read_node(self, node: Array) -> Array:
        """Return what a `Survey` asks for."""
        if not self._runnable(node):
            return np.full((2, 2), np.nan)
        paths = self.paths(self.rows_at(node), self.few[:_SURVEYED])
        exact = self._goal.draws(paths)
        moved = self._goal.with_errors(paths, exact, np.random.default_rng([self.seed, 15]))
        sizes = np.sqrt(np.mean((moved - exact) ** 2, axis=0))
        sizes = np.where(np.isnan(sizes), abs(exact[0]), sizes)
        sizes *= design.ERROR_BARS * np.sqrt(self._afar.inflation(1.0))
        return np.array(
            [[self._goal.risk(exact[:, 0]), self._goal.margin_at_risk(exact[:, 1])], sizes]
        )

    def _explore(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return a run at each of the most promising nodes: at a draw, and at an unsure row.

        If none is promising, they are those at which the emulator is least sure.
        """
        survey, points = self.survey, []
        scores = survey.improvements if survey.unexplored >= TOLERANCE else survey.doubts
        for node in survey.nodes[np.argsort(-scores)[:count]]:
            paths = self.paths(rows := self.rows_at(node))
            doubts = ((paths.deviation / paths.scales) ** 2).sum(1) + 1e-300
            theta = self.few.theta[rng.integers(len(self.few), size=1)]
            x = rows.X[systematic(doubts, 1, rng)]
            points.append(self.surrogate.points(x, rows.parameters(theta)))
        return np.vstack(points)
