"""The runs that a dynamic twin keeps going: one at its estimate, and one for each parameter."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from botwin.data.forcing import Forcing
from botwin.errors import BotwinWarning
from botwin.problem.ranges import Array
from botwin.simulation.log import RunLog
from botwin.simulation.loop import require_successes
from botwin.simulation.runs import Point, Run, cautions, failures
from botwin.simulation.schedules import Schedule
from botwin.simulation.stretches import Stretch, StretchTask
from botwin.storage.records import Record, forcing_from, pack, unpack
from botwin.surrogate.tangent import Tangent, above_rounding, valid_steps
from botwin.twin.forward import settings

_KEPT = 200  # rows, at least, which show the usual step


@dataclass(frozen=True)
class Bundle(Tangent):
    """A tangent over the rows from some row to the latest.

    Attributes:
        positions: Those of the rows.
    """

    positions: Array

    def terms_at(self, positions: Array) -> Array:
        """Return the terms at some of its rows."""
        return self.terms[self.positions.searchsorted(positions - 1e-6)]


@dataclass(frozen=True)
class Checkpoint:
    """The central trajectory's outputs and state at the end of a batch."""

    position: float
    outputs: Array | None
    state: bytes


@dataclass(frozen=True)
class Front:
    """Where the trajectories have got to: their last row's tangent, and their ``1 + p`` states."""

    position: float
    at: Array
    terms: Array
    steps: Array
    states: list[bytes]


@dataclass(frozen=True)
class Start:
    """Where a run begins: its rows, how many of those only warm it up, and any row before them."""

    stretch: Stretch
    warming: int
    before: Checkpoint | None

    @property
    def positions(self) -> Array:
        """Those of the rows that it answers for."""
        own = self.stretch.forcing.positions[self.warming :]
        return np.append(self.before.position, own) if self.before else own

    def answers(self, outputs: Array) -> Array:
        """Return a run's outputs at those."""
        own = outputs[self.warming :]
        return np.vstack([self.before.outputs, own]) if self.before else own  # type: ignore[list-item]


class Trajectories:
    """Makes bundles, and keeps what the next needs.

    Attributes:
        forcing: The rows that a run may still need.
        front: The latest bundle's end.
        blank: The ``n x m`` mask of the outputs that its runs left as NaN, in their last rows.
        logged: Whether the runs are the twin's, and not only a forecast's.
        warnings: Those of this step's runs.
    """

    def __init__(self, task: StretchTask, log: RunLog, runs: list[Run]) -> None:
        assert task.problem.dynamics is not None
        self.task, self._log, self._runs = task, log, runs
        self._space, self._dynamics = task.problem.parameters, task.problem.dynamics
        self.forcing: Forcing | None = None
        self.front: Front | None = None
        self._checkpoints = [Checkpoint(-np.inf, None, b"")]
        self.blank = np.zeros((0, len(task.problem.outputs)), bool)
        self.logged = True
        self.warnings: list[BotwinWarning] = []

    def record(self) -> Record:
        """Return what is saved, without the rows that no run will need."""
        checkpoints, forcing = self._checkpoints[-settings.CHECKPOINTS :], self.forcing
        if forcing is not None:
            row = int(forcing.positions.searchsorted(checkpoints[0].position))
            row = row if self._dynamics.stateful else forcing.first_needed(self._dynamics, row) - 1
            forcing = forcing[max(min(row, len(forcing) - _KEPT), 0) :]
        return pack(
            "trajectories",
            self,
            forcing=forcing and pack("forcing", forcing),
            front=self.front and pack("front", self.front),
            checkpoints=[pack("checkpoint", each) for each in checkpoints],
        )

    def resume(self, record: Record) -> None:
        """Take up a `record`."""
        values = unpack("trajectories", record)
        outputs = len(self.task.problem.outputs)
        self.forcing = values["forcing"] and forcing_from(values["forcing"], outputs)
        self.front = values["front"] and Front(**unpack("front", values["front"]))
        self._checkpoints = [Checkpoint(**unpack("checkpoint", e)) for e in values["checkpoints"]]

    @property
    def stateful(self) -> bool:
        """Whether runs go on from a state."""
        return self._dynamics.stateful

    @property
    def reach(self) -> float:
        """The earliest position that a run can start after."""
        return self._checkpoints[0].position

    def start(self, edge: float) -> Start:
        """Return the shortest run that is right from the row at a position on."""
        forcing, dynamics, edge = self.forcing, self._dynamics, max(edge, self.reach)
        assert forcing is not None
        if dynamics.stateful:
            mark = [each for each in self._checkpoints if each.position <= edge][-1]
            return Start(
                self._after(mark.position, mark.state), 0, None if mark.outputs is None else mark
            )
        row = int(forcing.positions.searchsorted(edge))
        row += row + 1 in forcing.starts[1:]  # the experiment that ends there is not needed
        first = forcing.first_needed(dynamics, row)
        return Start(Stretch(forcing[first:]), (row - first) * (first not in forcing.starts), None)

    def schedule(self, new: Forcing, edge: float) -> Schedule:
        """Return what a run must simulate from a position, to give some rows that are to come."""
        assert self.forcing is not None
        onward = copy(self)
        onward.forcing = Forcing.joined(self.forcing, new)
        stretch = onward.start(edge).stretch
        rows = len(stretch.forcing)
        taken = np.arange(rows - len(new) - 1, rows).clip(0)
        positions, past = (
            new.positions - self.forcing.positions[-1],
            np.arange(rows) < rows - len(new),
        )
        return Schedule(stretch, taken, positions, past)

    def run(
        self, wanted: Sequence[tuple[Point, Stretch]], on_run: Callable[[Run], Any] = id
    ) -> list[Run]:
        """Make runs, unless this step has made them."""
        return self.task.make(self._log, self._runs if self.logged else None, wanted, on_run)

    def bundle(self, theta: Array, edge: float | None) -> Bundle | None:
        """Run to the latest row: from a position, or else from the front. None if a run fails."""
        space, front = self._space, self.front
        if (
            edge is None
            and front
            and front.states
            and np.array_equal(valid_steps(space, theta, front.steps), front.steps)
        ):
            stretches = [self._after(front.position, each) for each in front.states]
            return self._made(theta, front.steps, stretches, front)
        return self._afresh(theta, self._steps(theta, settings.STEP), edge)

    def bundle_near(self, theta: Array, edge: float | None) -> Bundle:
        """Do `bundle`. If a run fails, step the other way, and then go back to the last one."""
        if found := self.bundle(theta, edge):
            return found
        tries = [(theta, self._steps(theta, -settings.STEP))]
        tries += [(self.front.at, self.front.steps)] if self.front else []
        for at, steps in tries:
            if found := self._afresh(at, steps, edge):
                return found
        require_successes(self._latest, len(self._latest))
        raise AssertionError

    def mark(self, outputs: Array, state: bytes) -> None:
        """Keep a checkpoint at the latest row, unless there is one."""
        assert self.forcing is not None
        if (position := float(self.forcing.positions[-1])) > self._checkpoints[-1].position:
            self._checkpoints = [*self._checkpoints, Checkpoint(position, outputs, state)]

    def _steps(self, theta: Array, size: float) -> Array:
        """Return a valid step along each parameter: inwards, if its ``size`` is positive.

        One that has had to be longer, to rise above the simulator's rounding, stays so.
        """
        lengths = abs(size) * self._space.widths
        if self.front:
            lengths = np.maximum(lengths, abs(self.front.steps.diagonal()))
        steps = np.diag(np.sign(size) * np.where(theta > 0.5, -lengths, lengths))
        return valid_steps(self._space, theta, steps)

    def _afresh(self, theta: Array, steps: Array, edge: float | None) -> Bundle | None:
        """Make all a bundle's runs from one start: at a position, or else at the front's.

        A twin's first bundle is made again with longer steps, if its own are lost in rounding.
        """
        if edge is None:
            edge = self.front.position if self.front else -np.inf
        start, first = self.start(edge), self.front is None
        stretches = [start.stretch] * (1 + self._space.dim)
        bundle = self._made(theta, steps, stretches, start)
        if bundle is None or not first:
            return bundle
        outputs = np.array([self.task.as_given(each) for each in self._latest])
        if (longer := above_rounding(self._space, theta, steps, outputs)) is None:
            return bundle
        return self._made(theta, longer, stretches, start) or bundle

    def _after(self, position: float, state: bytes) -> Stretch:
        assert self.forcing is not None
        row = int(self.forcing.positions.searchsorted(position, "right"))
        return Stretch(self.forcing[row:], b"" if row in self.forcing.starts else state)

    def _made(
        self, theta: Array, steps: Array, stretches: Sequence[Stretch], since: Start | Front
    ) -> Bundle | None:
        points = map(self._space.point, np.vstack([theta, theta + steps]))
        self._latest = self.run([*zip(points, stretches, strict=True)])
        if failed := failures(self._latest):
            self.warnings += failed
            return None
        self.warnings += cautions(self._latest)
        traces = [self.task.trace(each) for each in self._latest]
        self.blank = np.any([each.blank for each in traces], axis=0)
        if isinstance(since, Start):
            outputs, positions = [since.answers(each.outputs) for each in traces], since.positions
            terms = Tangent.of(theta, steps, np.array(outputs)).terms
        else:
            terms = Tangent.of(theta, steps, np.array([each.outputs for each in traces])).terms
            terms = np.concatenate([since.terms[None], terms])
            positions = np.append(since.position, stretches[0].forcing.positions)
        states = [each.state for each in traces if self._dynamics.stateful]
        self.front = Front(float(positions[-1]), theta, terms[-1], steps, states)
        self.mark(terms[-1, :, 0], traces[0].state)
        return Bundle(theta, terms, positions)
