"""A question's runs of a dynamic simulator: over forcing that may depend on some decisions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from botwin.problem.identity import digest, digest_text
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.programs.command import Layout
from botwin.simulation.replay import STRETCH, Replay
from botwin.simulation.runs import Point, Run, check_values, runs_table
from botwin.simulation.stretches import Stretch
from botwin.simulation.task import Task, layout_of
from botwin.simulation.workers.child import Reply
from botwin.storage.store import QUESTIONS

KEY = " key"  # in a point, beside the parameters and the decisions
_BEFORE = " before"  # among the arguments


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a run simulates, to give the outputs at ``n`` rows.

    Attributes:
        stretch: The forcing, with any earlier rows that it needs, and the state before that.
        taken: The ``1 + n`` rows of the stretch that are wanted: that just before the others if
            there is one, and then theirs.
        positions: Those of the ``n`` rows, in usual steps from the last row that was read.
        past: The mask of the stretch's rows that come before them.
    """

    stretch: Stretch
    taken: Array
    positions: Array
    past: Array

    @cached_property
    def key(self) -> int:
        """A number that tells it from any other."""
        rest = digest(
            self.stretch.forcing.origins, self.taken.astype(float), self.past.astype(float)
        )
        return int(digest_text(str(self.stretch.key), rest)[:12], 16)


class Switching(Replay):
    """A replay whose past rows may have had other values of some parameters, under `_BEFORE`."""

    def __call__(self, /, **values: Any) -> Reply:
        """Run each block of past or later rows in turn, from the state that the last one left."""
        if _BEFORE not in values:
            return super().__call__(**values)
        (past, old), (forcing, state) = values.pop(_BEFORE), values.pop(STRETCH)
        replies = []
        for rows in np.split(np.arange(len(past)), np.flatnonzero(np.diff(past)) + 1):
            stretch = forcing[rows], b"" if rows[0] in forcing.starts[1:] else state
            reply = super().__call__(**values | (old if past[rows[0]] else {}) | {STRETCH: stretch})
            if reply.error:
                return reply
            state = reply.value[STRETCH]
            replies.append(reply)
        joined = {name: np.concatenate([e.value[name] for e in replies]) for name in self.outputs}
        return Reply(joined, log="".join(each.log for each in replies))


class ScheduleTask(Task):
    """Runs whose outputs are curves over the rows of a schedule.

    Args:
        problem: The dynamic problem.
        curves: That of the curves, whose parameters include the decisions.
        schedule: Gives the schedule of a point.
        version: Tells these runs from those of other questions.
    """

    def __init__(
        self,
        problem: Problem,
        curves: Problem,
        schedule: Callable[[Point], Schedule],
        version: str,
    ) -> None:
        super().__init__(Switching.of(problem), list(problem.space), problem.timeout, version)
        self._problem, self._curves, self._schedule = problem, curves, schedule

    def arguments(self, point: Point) -> Mapping[str, Any]:
        """Return the parameters, with the rows and the state that the point stands for."""
        schedule, problem = self._schedule(point), self._problem
        stretch = schedule.stretch
        parameters = {name: point[name] for name in self.names}
        arguments: dict[str, Any] = parameters | {STRETCH: (stretch.forcing, stretch.state)}
        old = {k: e.low for k, e in problem.parameters.items() if e.fixed and e.low != point[k]}
        if old and schedule.past.any() and problem.dynamics and problem.dynamics.stateful:
            arguments[_BEFORE] = schedule.past, old
        return arguments

    def layout(self) -> Layout:
        """Return the problem's names."""
        return layout_of(self._problem)

    def record(self, point: Point, returned: Any, log: str) -> Run:
        """Check what `Replay` returned, and keep the rows that are wanted."""
        schedule = self._schedule(point)
        point = {**point, KEY: schedule.key}
        values = np.array([returned[name] for name in self._problem.outputs])
        forcing = schedule.stretch.forcing
        try:
            check_values(self._problem, values, replace(forcing, needed=forcing.needed & False))
        except ValueError as error:
            return Run(point, None, f"The simulator returned {error}.", log)
        values = values[:, schedule.taken]
        if np.isnan(values[:, 1:]).all():
            return Run(point, None, "The simulator returned NaN for every row.", log)
        return Run(point, tuple(values.ravel().tolist()), log=log)

    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """Give each run's parameters and decisions, and an array of each output at the rows."""
        table = runs_table(self._curves, runs)
        for name in self._problem.outputs:
            table[name] = [each[1:] for each in table[name]]
        return table

    def identity(self) -> dict[str, Any]:
        """Return that of any question."""
        return QUESTIONS
