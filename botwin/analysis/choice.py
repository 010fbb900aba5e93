"""A decision, as the target of the planner.

After a few runs across the ranges, each run goes where the expected improvement is greatest, until
that is small or only a reserve of the budget is left. The best decision on the emulator is then the
choice. The rest of the runs make the emulator accurate there, as for a quantity, and check it.

A few worlds stand for them all while the emulator is climbed. Their margin at the stated
probability is corrected by its gap from that of all the worlds, which is measured at the choice.
"""

import numpy as np

from botwin.analysis.climbing import between, climbed, to_edge
from botwin.analysis.outcomes import Goal
from botwin.analysis.screening import Screen
from botwin.calibration.design.planner import Errand
from botwin.calibration.design.verification import Trial
from botwin.calibration.questions import settings
from botwin.calibration.questions.needs import Need, need_of_function
from botwin.calibration.questions.scenario import Scenario
from botwin.calibration.questions.source import Rows, Worlds
from botwin.calibration.questions.target import QuestionTarget
from botwin.errors import SimulatorError
from botwin.problem.ranges import Array
from botwin.sampling.points import farthest_first, systematic

_OPENING = 3  # runs across the ranges, for each decision and one more
_RESERVE = 0.4  # of the budget, which is kept for the choice
_SCREENED = 8  # worlds at each node
_TOLERANCE = 0.01  # of the gain over the centre: a smaller one is not looked for
_SMALL_GAIN = 0.05  # of the objective's range, which stands in for a smaller gain
_APART = 0.3  # of a range, beyond which a node is a second place to climb from
_SLACK = 0.08  # standard deviations of the margin, within which the constraint binds
_CORRECTIONS = 4  # of the margin, at the most, for one emulator


class ChoiceTarget(QuestionTarget):
    """Finds the best decision, and has the emulator made accurate there.

    Args:
        goal: What is wanted.
        current: Today's ``k`` decisions in the unit cube, if the gain over them is wanted.
        budget: The most new runs.
        scenario: As for `QuestionTarget`, and so are the rest.
        worlds: All the draws.
        seed: Fixes its own randomness.

    Attributes:
        choice: The best ``k`` decisions so far, in the unit cube.
        screen: The emulator's view of the whole ranges.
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
        super().__init__(scenario, worlds, seed)
        self._goal, self._current, dim = goal, current, scenario.decisions.space.dim
        self.opening, self._reserve = min(_OPENING * (dim + 1), budget // 3), _RESERVE * budget
        self.functions = goal.functions
        self.screen = Screen(dim, self._read_node)
        self.choice = self.screen.nodes[0]
        self._exploring, self._correction = True, 0.0
        self._risks: dict[bytes, Array] = {}  # on the present emulator
        self._corrected_at: Array | None = None
        self._climbed_at, self._next_climb = 0, 0  # counts of runs
        self._climbs = 0

    def rows_at(self, point: Array) -> Rows:
        """Return the rows under ``k`` decisions in the unit cube."""
        return self.scenario.rows(self.scenario.decisions.space.point(point))

    def draws_at(self, point: Array, stream: int = 0) -> Array:
        """Return all the worlds' ``g x 2`` outcomes, with the emulator's error.

        Another ``stream`` gives independent draws of that error.
        """
        paths = self.paths(self.rows_at(point), self.worlds)
        draws, rng = self._goal.draws(paths, 0.0), np.random.default_rng([self.seed, 14, stream])
        return self._goal.with_errors(paths, draws, rng)

    @property
    def gain(self) -> float:
        """The size of what there is to gain, by which errors in the objective are judged."""
        means = self.screen.means[:, 0]
        over_centre = abs(means[self.screen.order[0]] - means[0])
        return float(np.fmax(over_centre, _SMALL_GAIN * self.screen.spreads[0]))

    @property
    def unexplored(self) -> float:
        """The greatest expected improvement that is left, over the `gain`."""
        return float(self.screen.improvements.max()) / self.gain

    def first_rows(self, count: int) -> list[Rows]:
        """Return rows whose decisions are far apart."""
        nodes = self.screen.nodes
        return [self.rows_at(nodes[i]) for i in np.resize(farthest_first(nodes, count)[0], count)]

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """As for `Target`: the first runs, and then those that explore."""
        if (first := super().errand(left)) is not None:
            return first
        if self._exploring and (left <= self._reserve or self.unexplored < _TOLERANCE):
            self.screen.refresh()
            if left <= self._reserve or self.unexplored < _TOLERANCE:
                self._exploring = False
                self._climb(self._starts())
                self.remeasure()
        return Errand(self._explore) if self._exploring else None

    def trial(self, index: int) -> Trial | None:
        """As for `Target`. Only a run at the choice is one."""
        at_choice = self.ready and self.need.paths.rows is self.rows_at(self.choice)
        return super().trial(index) if at_choice and not self._exploring else None

    def learn(self, first: int) -> None:
        """As for `Target`."""
        self._risks = {}
        super().learn(first)

    def measure(self, rng: np.random.Generator) -> Need:
        """Bring the choice up to date, and return its need, or today's setting's if greater."""
        if not self.ready:
            self.screen.refresh()
        elif self._exploring:
            self.screen.refresh_leaders()
        if self._exploring:
            self.choice = self._starts()[0]
        elif len(self.surrogate.runs) >= self._next_climb:
            self._climb([self.choice])
        else:
            self._keep_to_edge(min(self.need.error, 1.0))
        need = self._need_at_choice(rng)
        if need.error <= settings.ACCEPTABLE and self._correct():
            need = self._need_at_choice(rng)
        if self._current is None:
            return need
        paths = self.paths(self.rows_at(self._current))
        today = need_of_function(paths, self._goal.objective, rng, _SMALL_GAIN * self.gain)
        return today if today.error > max(need.error, settings.AIM) else need

    def reconsider(self) -> None:
        """Climb again, if there have been runs since."""
        if len(self.surrogate.runs) > self._climbed_at:
            self._climb([self.choice])
            self.remeasure()

    def settle(self) -> None:
        """Make the choice final, after the last run."""
        self.errand(0)
        self._corrected_at = None
        self._correct()

    def risks(self, point: Array) -> Array:
        """Return the few worlds' objective, their corrected margin, and the margin's spread."""
        if (key := point.tobytes()) not in self._risks:
            paths = self.paths(self.rows_at(point))
            draws = self._goal.draws(paths)
            self._risks[key] = np.append(self._goal.risks(draws), draws[:, 1].std())
        return self._risks[key] + [0.0, self._correction, 0.0]

    def _need_at_choice(self, rng: np.random.Generator) -> Need:
        """Return the greater need of the two functions. A margin with room to spare has little."""
        goal, paths = self._goal, self.paths(self.rows_at(self.choice))
        needs = [need_of_function(paths, goal.objective, rng, _SMALL_GAIN * self.gain)]
        if goal.margin is not None:
            needs.append(need_of_function(paths, goal.margin, rng, abs(self.risks(self.choice)[1])))
        return max(needs, key=lambda each: each.error)

    def _correct(self) -> bool:
        """Measure the correction until the choice stands under it, and say whether that moved."""
        before = self.choice
        for _ in range(_CORRECTIONS * (self._goal.margin is not None and not self._exploring)):
            if self._corrected_at is self.choice:
                break
            of_all = self._goal.risks(self.draws_at(self.choice))[1]
            self._correction += of_all - self.risks(self.choice)[1]
            self._corrected_at = self.choice
            self._keep_to_edge(0.0)
        return self.choice is not before

    def _climb(self, starts: list[Array]) -> None:
        """Climb from some starts. The choice stands while it is as good, so that it can be checked.

        The next climb comes after twice as many more runs as the last did.
        """
        self._climbed_at = len(self.surrogate.runs)
        self._next_climb = self._climbed_at + 2 ** (self._climbs + 1)
        self._climbs += 1
        self._keep_to_edge(0.0)
        found = filter(self._runnable, map(self._climbed, starts))
        best = max(found, key=self._merit, default=self.choice)
        (objective, margin, _), (old, slack, spread) = map(self.risks, (best, self.choice))
        if slack < 0:
            stands = margin < min(slack + _SLACK * spread, 0)
        else:
            stands = margin < 0 or objective - old < _TOLERANCE * self.gain / 2
        self.choice = self.choice if stands else best

    def _keep_to_edge(self, doubt: float) -> None:
        """Follow the constraint's edge, if it has moved by over a ``doubt`` in standard deviations.

        A choice that has gained slack follows only if that is to its gain.
        """
        objective, slack, spread = self.risks(self.choice)
        if self._goal.margin is None or -doubt * spread <= slack <= (_SLACK + doubt) * spread:
            return
        moved = to_edge(self._scaled, self.choice)
        if self._runnable(moved) and (slack < 0 or self.risks(moved)[0] > objective):
            self.choice = moved

    def _climbed(self, start: Array) -> Array:
        """Return the best near a start. If none is feasible, return that of the greatest margin."""
        if self._goal.margin is None:
            return climbed(self._scaled, start, constrained=False)
        if self._scaled(start)[1] < 0:
            start = to_edge(self._scaled, start)
        if self._scaled(start)[1] < 0:
            safest = self.screen.nodes[np.nanargmax(self.screen.means[:, 1])]
            inside = max([start, self._starts()[0], safest], key=lambda e: self._merit(e, 0.0))
            if self._scaled(inside)[1] < 0:
                inside = climbed(lambda each: self._scaled(each)[[1, 0]], inside, constrained=False)
            if self._scaled(inside)[1] < 0:
                return inside
            start = between(self._scaled, inside, start)
        return climbed(self._scaled, start, constrained=True)

    def _scaled(self, point: Array) -> Array:
        """Return the objective and the slack, over their ranges, to aim just inside the edge."""
        objective, margin, spread = self.risks(point)
        return np.array([objective, margin - _SLACK * spread / 2]) / self.screen.spreads

    def _merit(self, point: Array, room: float = 1.0) -> tuple[float, float]:
        """Rank decisions by any shortfall in their margin, and then by their objective."""
        objective, margin, spread = self.risks(point)
        return min(margin - (1 - room) * _SLACK * spread / 2, 0.0), objective

    def _starts(self) -> list[Array]:
        """Return the best node, and the best of those that are far from it."""
        usable = [i for i in self.screen.order if not np.isnan(self.screen.means[i, 0])]
        if not usable:
            raise SimulatorError(
                "The simulator fails, or the problem's constraint is broken, all over the ranges "
                "of the decisions."
            )
        nodes = self.screen.nodes[usable]
        return [nodes[0], *nodes[abs(nodes - nodes[0]).max(1) > _APART][:1]]

    def _runnable(self, point: Array) -> bool:
        return bool(self.runnable(self.rows_at(point)).all())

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
