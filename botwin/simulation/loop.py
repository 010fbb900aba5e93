"""The one sequential-design loop: propose, run and learn until the answer or the budget is met."""

from collections.abc import Sequence
from typing import Protocol

from botwin.errors import SettingError, SimulatorError
from botwin.simulation.log import RunLog
from botwin.simulation.progress import counter
from botwin.simulation.runs import Point, Run
from botwin.simulation.task import Task

PATIENCE = 10  # failures in a row, after which a simulator is taken to be down


class Planner(Protocol):
    """What a method supplies to the loop. It reads finished runs from the list that they share."""

    def satisfied(self) -> bool:
        """Say whether more runs could no longer change the answer."""

    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose up to ``count`` points, given those that are still running."""


class DesignLoop:
    """Ask and tell around a `Planner`, within a budget.

    Args:
        task: The simulator.
        planner: Chooses the points.
        runs: The finished runs, to which the loop appends. Those already there cost nothing.
        budget: The most new runs to make, failed ones included.
        patience: The failures in a row after which it gives up.

    Attributes:
        first: How many runs were there when it began.
        limit: How many there will be when its budget is spent.
    """

    def __init__(
        self,
        task: Task,
        planner: Planner,
        runs: list[Run],
        budget: int,
        *,
        patience: int = PATIENCE,
    ) -> None:
        self._task, self.planner, self.runs, self._patience = task, planner, runs, patience
        self.pending: list[Point] = []
        self.first, self.limit = len(runs), min(len(runs) + budget, task.limit)

    @property
    def hopeless(self) -> bool:
        """Whether the simulator has come to do nothing but fail."""
        latest = self.runs[max(self.first, len(self.runs) - self._patience) :]
        return sum(run.outputs is None for run in latest) == self._patience

    @property
    def left(self) -> int:
        """How many more runs the budget allows."""
        return 0 if self.hopeless else max(0, self.limit - len(self.runs) - len(self.pending))

    @property
    def done(self) -> bool:
        """Whether nothing is running and nothing more will be proposed."""
        return not self.pending and (not self.left or self.planner.satisfied())

    def ask(self, count: int) -> list[dict[str, float]]:
        """Propose up to ``count`` points, and hold them as pending until they are told."""
        if not self.left or self.planner.satisfied():
            return []
        points = self.planner.propose(min(count, self.left), self.pending)
        self.pending += [dict(point) for point in points]
        return points

    def tell(self, run: Run) -> None:
        """Record a run, whether or not it was asked for."""
        unless_fatal(run)
        # An exact match goes first, since several points may be near enough to pass for it.
        for point in [run.point] if run.point in self.pending else self.pending:
            if self._task.same(point, run.point):
                self.pending.remove(point)
                break
        self.runs.append(run)

    def drive(self, log: RunLog, batch_size: int, seed: int, *, progress: bool) -> None:
        """Have the log make the runs, a batch at a time, starting with any pending points."""
        with counter("Simulator runs", self.left, show=progress and not self.done) as count:
            while points := list(self.pending) or self.ask(batch_size):
                for run in log.make(points, seed, count):
                    self.tell(run)
                self.pending.clear()  # a replayed run may lie elsewhere, under other settings


def unless_fatal(run: Run) -> Run:
    """Return a run, or raise its error if no other run could do better."""
    if run.fatal:
        raise SimulatorError(f"At {dict(run.point)}: {run.error}")
    return run


def require_successes(runs: Sequence[Run], least: int) -> None:
    """Raise an error that shows the first failure, unless enough runs have succeeded."""
    failed = [run for run in runs if run.outputs is None]
    if len(runs) - len(failed) >= least:
        return
    if not failed:
        raise SettingError(
            f"An estimate needs at least {least} runs, and {len(runs)} are finished."
        )
    point = {k: v for k, v in failed[0].point.items() if not k.startswith(" ")}  # not botwin's own
    raise SimulatorError(
        f"{len(failed)} of {len(runs)} simulator runs failed. The first was at "
        f"{point}: {failed[0].error}\n{failed[0].log}".rstrip()
    )
