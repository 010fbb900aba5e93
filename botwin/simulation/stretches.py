"""A twin's runs of a dynamic simulator: each over some rows, and from some state."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.forcing import Forcing
from botwin.data.tables import beside
from botwin.errors import SimulatorError
from botwin.problem.identity import digest, identity
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.blanks import filled
from botwin.simulation.log import RunLog
from botwin.simulation.programs.command import Layout
from botwin.simulation.replay import STRETCH, Replay
from botwin.simulation.runs import Point, Run, check_values, runs_table, with_errors
from botwin.simulation.task import Task, layout_of
from botwin.storage import encoding

_ROWS, _KEY = " rows", " key"  # in a point, beside the parameters


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some rows to simulate, and the state after the row before them if they go on from one."""

    forcing: Forcing
    state: bytes = b""

    @cached_property
    def key(self) -> int:
        """A number that tells it from any other."""
        rows = digest(self.forcing.instants, self.forcing.positions, self.forcing.values)
        return int(hashlib.sha256(rows.encode() + self.state).hexdigest()[:12], 16)


@dataclass(frozen=True)
class Trace:
    """What a run has left.

    Attributes:
        outputs: ``n x m``, on the scale on which they are modelled.
        blank: The mask of those that the simulator left as NaN, and that have been filled.
        state: Its last.
    """

    outputs: Array
    blank: Array
    state: bytes


class StretchTask(Task):
    """The runs of a twin of a dynamic problem. For good, each keeps only its last row's outputs."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(Replay.of(problem), list(problem.space), problem.timeout, problem.version)
        self.problem = problem
        self._stretches: dict[float, Stretch] = {}
        self._made: dict[tuple[float, ...], Run] = {}  # in this step, or by a forecast before it
        self._unlogged: set[tuple[float, ...]] = set()

    def arguments(self, point: Point) -> Mapping[str, Any]:
        """Return the parameters, with the rows and the state that the point stands for."""
        stretch = self._stretches[point[_KEY]]
        return {name: point[name] for name in self.names} | {
            STRETCH: (stretch.forcing, stretch.state)
        }

    def layout(self) -> Layout:
        """Return the problem's names."""
        return layout_of(self.problem)

    def record(self, point: Point, returned: Any, log: str) -> Run:
        """Check what `Replay` returned."""
        values = np.array([returned[name] for name in self.problem.outputs])
        try:
            check_values(self.problem, values, self._stretches[point[_KEY]].forcing)
        except ValueError as error:
            return Run(point, None, f"The simulator returned {error}.", log)
        trace = encoding.dumps([values.T, returned.get(STRETCH, b"")])
        return Run(point, tuple(values[:, -1].tolist()), log=log, trace=trace)

    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """Give each run's parameters, its last outputs, and how many rows it simulated."""
        columns = {str(k): v for k, v in runs_table(self.problem, runs).iloc[:, :-2].items()}
        return with_errors(
            columns | beside({"rows": [int(e.point[_ROWS]) for e in runs]}, columns), runs
        )

    def identity(self) -> dict[str, Any]:
        """Describe the names and ranges."""
        return identity(self.problem)

    def make(
        self,
        log: RunLog,
        kept: list[Run] | None,
        wanted: Sequence[tuple[Point, Stretch]],
        on_run: Callable[[Run], object] = id,
    ) -> list[Run]:
        """Return a run for each pair of parameters and rows, and make only those that are new.

        Args:
            log: What makes them.
            kept: The twin's runs, which are added to. None for a forecast, which logs nothing.
            wanted: The pairs.
            on_run: Is told of each new run.
        """
        self._stretches = {each.key: each for _, each in wanted}
        points = [{**point, _ROWS: len(each.forcing), _KEY: each.key} for point, each in wanted]
        keys, made = [tuple(each.values()) for each in points], self._made
        if kept is None:
            jobs = {i: each for i, each in enumerate(points) if keys[i] not in self._unlogged}
            fresh = dict(log.runner.run(jobs, 0)) if jobs else {}
            runs = [_unless_fatal(fresh.get(i) or made[key]) for i, key in enumerate(keys)]
            self._made = {key: run for key, run in zip(keys, runs, strict=True) if run.outputs}
            self._unlogged = set(self._made)
            return runs
        for key in (each for each in keys if each in self._unlogged):
            self._unlogged.remove(key)
            needed = self._stretches[key[-1]].forcing.needed
            lacks = (self.trace(made[key]).blank & needed).any()  # a forecast needed no outputs
            if lacks or log.cursor < len(log):  # or an interrupted attempt has it, at its own place
                del made[key]
            else:
                log.add(made[key])
                kept.append(made[key])
        while new := {key: each for key, each in zip(keys, points, strict=True) if key not in made}:
            for run in log.make([*new.values()], 0, on_run):
                kept.append(_unless_fatal(run))
                if run.trace or not run.outputs:  # a replayed one may have lost its trace
                    made[tuple(run.point.values())] = run
        return [made[key] for key in keys]

    def succeeds(self, log: RunLog, point: Point, stretch: Stretch) -> bool:
        """Make a run afresh, keep nothing of it, and say whether it succeeded."""
        self._stretches = {stretch.key: stretch}
        [(_, run)] = log.runner.run({0: {**point, _KEY: stretch.key}}, 0)
        return run.outputs is not None

    def trace(self, run: Run) -> Trace:
        """Return what a run that succeeded has left."""
        outputs, state = encoding.loads(run.trace)
        modelled = self.problem.turned(self.problem.warp(outputs))
        return Trace(filled(modelled), np.isnan(outputs), state)

    def as_given(self, run: Run) -> Array:
        """Return the ``n x m`` outputs of such a run, as the simulator gave them."""
        return np.asarray(encoding.loads(run.trace)[0])

    def begin(self) -> None:
        """Drop the runs of the last step. Those of the latest forecast may serve the next."""
        self._made = {key: self._made[key] for key in self._unlogged}


def _unless_fatal(run: Run) -> Run:
    if run.fatal:
        point = {name: value for name, value in run.point.items() if name not in (_ROWS, _KEY)}
        raise SimulatorError(f"At {point}: {run.error}")
    return run
