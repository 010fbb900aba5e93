"""The one planner of simulator runs, and its one rule for stopping.

**Run until the emulator's error is small beside the target's own uncertainty, and the last runs
have borne that out.** The target is whatever the emulator is for: a calibration's posterior, or a
twin's next steps. Each run meets the first of these needs that is open.

1. An errand of the target's, such as a step of a descent or a look for another mode.
2. Refinement by the criterion, while the error is above the aim.
3. A check, at the estimate and at draws of the target.

Every run within the target is predicted before it is made, and the emulator's stated error is
scaled by how those predictions did. So a bad check sends the planner back to refining.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeAlias, TypeVar

import numpy as np

from botwin.calibration.design import settings
from botwin.calibration.design.choosing import Focus, by_criterion, most_informative
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.verification import Examinee, Verification, examine
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.points import made_valid
from botwin.simulation.runs import Point
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate

# From a count, the ``k x d`` points that are still running and a generator, to new points.
Proposer: TypeAlias = Callable[[int, Array, np.random.Generator], Array]


@dataclass(frozen=True)
class Errand:
    """Runs that a target chooses itself.

    Attributes:
        propose: Returns them, as points of the unit cube.
        urgent: Whether they may take even the last runs of a budget, which go to the check.
    """

    propose: Proposer
    urgent: bool = False


class Target(Examinee, Protocol):
    """What a planner makes the emulator accurate for."""

    @property
    def ready(self) -> bool:
        """Whether there are enough runs to measure the error. Until then it has an `errand`."""

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """Return any runs that it wants first, given how many are ``left``, or are to ``spare``."""

    def error(self) -> float:
        """Return the emulator's error as its tests show it to be, over the error that will do."""

    def focus(self, rng: np.random.Generator) -> Focus:
        """Return where the emulator is most in need of a run."""

    def reconsider(self) -> None:
        """Do what has been put off until the runs seem to be enough."""


T = TypeVar("T", bound=Target)


class Planner(Generic[T]):
    """Chooses the runs that a target needs. It learns from others' runs as from its own.

    Args:
        surrogate: The runs so far, and their emulator.
        target: What that is for.
        options: The criterion, the budget and the seed.
        seen: How many of the runs the target has learned from.

    Attributes:
        limit: The number of runs at which the budget ends.
    """

    def __init__(
        self, surrogate: Surrogate, target: T, options: DesignOptions, seen: int = 0
    ) -> None:
        self.surrogate, self.target, self.options = surrogate, target, options
        self.limit = len(surrogate.runs) + options.budget
        self._space, self._seen = surrogate.problem.parameters, seen

    @serial_blas()
    def satisfied(self) -> bool:
        """Say whether to stop before the budget is spent."""
        self.catch_up()
        if not (self.options.stop_early and self.target.ready) or self._need(self._seen):
            return False
        self.target.reconsider()
        return self._need(self._seen) is None

    @serial_blas()
    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose up to ``count`` points, given those that are still running."""
        self.catch_up()
        running, asked = self.surrogate.cube(pending), self._seen + len(pending)
        left, rng = self.limit - asked, np.random.default_rng([self.options.seed, 1, asked])
        need = self._need(asked) or self.target.errand(left, spare=True) or Errand(self._refine)
        if self.target.ready and not need.urgent and self._verification.is_due(left, count):
            need = Errand(self._check)
        points = need.propose(count, running, rng)[:count]
        if self.target.ready:
            points = self._unrepeated(points, running, rng)
        return [self.surrogate.problem.space.point(row) for row in points]

    @serial_blas()
    def catch_up(self) -> None:
        """Test the emulator on any new runs, and then let the target learn from them."""
        runs = self.surrogate.runs
        many = len(runs) - self._seen > self.options.batch_size + settings.RECORD
        if many and not (self.target.ready or self.surrogate.begun):
            # The last of many runs at once are held back, to be predicted from the rest.
            runs[:], held = runs[: -settings.RECORD], runs[-settings.RECORD :]
            try:
                self._take_in()
            finally:
                runs += held
        if len(runs) > self._seen:
            self._take_in()

    @property
    def _verification(self) -> Verification:
        return self.target.verification

    def _take_in(self) -> None:
        first, self._seen = self._seen, len(self.surrogate.runs)
        examine(self.surrogate, self.target, first)

    def _need(self, asked: int) -> Errand | None:
        """Return the most pressing need, or None if the rule for stopping is met."""
        if (errand := self.target.errand(self.limit - asked)) is not None:
            return errand
        if self.target.error() > 1:
            return Errand(self._refine)
        return Errand(self._check) if self._verification.lacking else None

    def _refine(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        focus = self.target.focus(rng)
        return by_criterion(self.surrogate, self.options, focus, count, running, rng)

    def _check(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return runs at the outer half of the draws, which test more, and last at the estimate."""
        verification, focus = self._verification, self.target.focus(rng)
        draws, estimate = rng.permutation(focus.all_draws), focus.estimate()
        gaps = self._space.difference(draws, estimate)
        distances = (gaps @ np.linalg.pinv(gaps.T @ gaps) * gaps).sum(1)
        draws = draws[distances >= np.median(distances)]
        lacking = verification.lacking - len(running)
        last = self.limit - self._seen - len(running) <= count
        if self.options.stop_early and not last:
            count = min(count, max(lacking, 1))
        theta = np.resize(draws, (count, self._space.dim))
        if last or (not verification.at_estimate and 0 < lacking <= count):
            theta[-1] = estimate
        for each in theta:
            point = most_informative(self.surrogate, focus, each[None], 1, running)
            running = np.vstack([running, point])
        return running[-count:]

    def _unrepeated(self, points: Array, running: Array, rng: np.random.Generator) -> Array:
        """Nudge the parameters of any point that has been run, as one on a bound may have."""
        surrogate, space, p = self.surrogate, self._space, self._space.dim
        if surrogate.problem.stochastic:
            return points
        cube = surrogate.problem.space
        taken = np.vstack([surrogate.visited, running])
        for point in points:
            if abs(cube.difference(taken, point) / cube.widths).max(1).min() < 1e-12:
                gaps = space.difference(self.target.focus(rng).draws, point[-p:])
                steps = 0.01 * np.resize(rng.permutation(gaps), (256, p))
                steps += np.geomspace(1e-9, 0.1, 256)[:, None] * rng.standard_normal((256, p))
                tries = point[-p:] + steps
                valid = space.contains(tries) & Domain(surrogate).allows(tries)
                theta = made_valid(space, space.confine(tries[[valid.argmax()]]), rng)
                point = np.append(point[:-p], theta)
            taken = np.vstack([taken, point])
        return taken[-len(points) :]
