"""A twin's worlds: paths of its state-space model, and the outputs along them.

An emulator gives the outputs of a run whose parameters never change. A dynamic simulator's answer
a change only gradually, so each batch of the rows goes on from the last as it does in the
filter: its gap from the run at its own parameters fades by the simulator's modes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Self

import numpy as np

from botwin.calibration.questions.source import Forward, Rows, Worlds
from botwin.data.forcing import APART
from botwin.filtering.futures import Futures
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import usual_span
from botwin.problem.ranges import Array, Space
from botwin.twin.forecaster import pooled, ticks_ahead
from botwin.twin.forward.traced import Traced

_SLOW = 0.5  # the correlation of neighbouring rows, from which noise is taken to be the system's
_STEP = 1e-4  # of a range, for a derivative
_EDGE = np.zeros((1, 1))  # the emulator's input at the last row that the twin has had


@dataclass(frozen=True, eq=False)
class NextBatch(Worlds):
    """The worlds of a twin with no memory, at its next batch.

    Attributes:
        tracker: The filter.
        futures: Paths of its state.
        which: The ``g`` numbers of the paths that are these worlds.
        sizes: For every path, a standard normal size for a discrepancy that is not forecast.
        virtual: The mask of the outputs that have never been read, and so have no known error.
    """

    tracker: Tracker
    futures: Futures
    which: Array
    sizes: Array
    virtual: Array

    @property
    def theta(self) -> Array:  # type: ignore[override]
        """The ``g x p`` parameters at the next batch."""
        return self.futures.until(1)[0][0][self.which]

    def __getitem__(self, which: Array | slice) -> Self:
        return replace(self, which=self.which[which])

    def outputs(self, rows: Rows, forward: Forward) -> tuple[Array, Array]:
        """As for `Worlds`. A sensor's bias is no part of the system."""
        lasting = self._states[:, None, self.tracker.model.layout.lasting]
        errors = lasting + self._discrepancy(rows, forward)
        return forward(rows.X, self.theta), errors * ~self.virtual

    @property
    def _states(self) -> Array:
        return self.futures.first[self.which]

    def _discrepancy(self, rows: Rows, forward: Forward) -> Array:
        """Return its ``g x n x m`` values. As in a forecast, its mean may only add spread."""
        model, last = self.tracker.model, self.tracker.window[-1]
        indices = model.layout.discrepancy
        if not model.functions:
            return np.zeros((len(self), len(rows), len(indices)))
        basis, coefficients = model.basis(replace(last, X=rows.inputs)), self._states[:, indices]
        if last.projection is None:
            return np.einsum("nf,gmf->gnm", basis, coefficients)
        mean = self.futures.first[:, indices].mean(0)
        coefficients = coefficients + (self.sizes[self.which, None, None] - 1) * mean
        jacobian = _jacobian(model.space, forward, rows, last.linear.at)
        mimicked = np.tensordot(
            coefficients.reshape(len(self), -1) @ last.projection.T, jacobian, 1
        )
        return np.einsum("nf,gmf->gnm", basis, coefficients) - mimicked


@dataclass(frozen=True, eq=False)
class RowsToCome(NextBatch):
    """The worlds of a twin with a memory, through the rows that follow its last.

    Attributes:
        traced: Its forward model.
    """

    traced: Traced

    def outputs(self, rows: Rows, forward: Forward) -> tuple[Array, Array]:
        """As for `Worlds`."""
        layout, positions = self.tracker.model.layout, _positions(rows)
        simulated = np.empty((len(self), len(rows), len(layout.output)))
        output, slow = self._states[:, layout.output], self._states[:, layout.slow]
        for batch, run in self._runs(rows, forward):
            before = positions[batch.start - 1] if batch.start else 0.0
            decays, shares = self.traced.fading(positions[batch] - before)
            retention, gap = (decays * shares).sum(-1), output - run[:, 0]
            faded = retention * gap[:, None] + (decays[..., 0] - retention) * slow[:, None]
            simulated[:, batch] = run[:, 1:] + faded
            output = simulated[:, batch.stop - 1]
            slow = decays[-1, :, 0] * (shares[:, 0] * gap + shares[:, 1] * slow)
        errors = self._lasting(rows) + self._serial(rows) + self._discrepancy(rows, forward)
        return simulated, errors * ~self.virtual

    def parameters_over(self, rows: Rows) -> Array:
        """As for `Worlds`."""
        space, theta = self.tracker.model.space, self.theta
        moves = [(e.stop - e.start) * space.difference(t, theta) for e, t, _ in self._batches(rows)]
        return theta + sum(moves) / len(rows)

    def spread(self, rows: Rows) -> Array:
        """As for `Worlds`. Each world gives those of another of the batches."""
        paths = np.array([theta for _, theta, _ in self._batches(rows)])
        return paths[self.which % len(paths), np.arange(len(self))]

    def _batches(self, rows: Rows) -> list[tuple[slice, Array, float]]:
        """Return each batch's rows in turn, its ``g x p`` parameters and its pooled horizon."""
        ticks = ticks_ahead(self.tracker, _positions(rows))
        paths, horizons = self.futures.until(int(ticks.max()))[0], pooled(ticks)
        starts = np.flatnonzero(np.diff(ticks, prepend=0))
        return [
            (slice(start, stop), paths[int(ticks[start]) - 1][self.which], horizons[start])
            for start, stop in pairwise([*starts, len(rows)])
        ]

    def _runs(self, rows: Rows, forward: Forward) -> Iterator[tuple[slice, Array]]:
        """Yield each batch's rows, with the outputs if its parameters had always held.

        Those are ``g x (1 + k) x m``, from the row before its ``k``. The batches of one pooled
        horizon share a prediction at their middle one's parameters, and its tangent.
        """
        space = self.tracker.model.space

        def with_edge(_: Array, theta: Array) -> Array:
            return np.concatenate([forward(_EDGE, theta), forward(rows.X, theta)], axis=1)

        for _, group in groupby(self._batches(rows), key=lambda each: each[2]):
            batches = list(group)
            middle = batches[len(batches) // 2][1]
            shared = with_edge(rows.X, middle)
            jacobian = _jacobian(space, with_edge, rows, middle[0]) if len(batches) > 1 else None
            for batch, theta, _ in batches:
                own = slice(batch.start, batch.stop + 1)
                if jacobian is None:
                    yield batch, shared[:, own]
                else:
                    moves = space.difference(theta, middle)
                    yield batch, shared[:, own] + np.tensordot(moves, jacobian[:, own], 1)

    def _serial(self, rows: Rows) -> Array:
        """Return the ``g x n x m`` part of the noise that is taken to be the system's."""
        slow = slow_noise(self.tracker)
        if not slow.any():
            return np.zeros((1, 1, 1))
        return self.futures.serial(_positions(rows))[self.which] * slow

    def _lasting(self, rows: Rows) -> Array:
        """Return the ``g x n x m`` lasting errors, which are straight between the batches' ends."""
        times = _positions(rows) % APART / usual_span(self.tracker.window)
        ends = self.futures.until(int(times.max()) + 1)[1]
        before = self._states[:, self.tracker.model.layout.lasting_before]
        path = np.stack([before, *(each[self.which] for each in ends)], axis=1)
        batches, shares = times.astype(int), (times % 1)[:, None]
        return (1 - shares) * path[:, batches] + shares * path[:, batches + 1]


def slow_noise(tracker: Tracker) -> Array:
    """Return the mask of a dynamic twin's outputs whose correlated noise is taken as the system's.

    No reading can tell a sensor's noise that changes so slowly from something that the simulator
    leaves out, and only the second would make an answer wrong. A stated noise is the sensor's.
    """
    model, known = tracker.model, tracker.model.variances
    between_neighbours = known.correlated * np.exp(-1 / known.length)
    return np.asarray(model.dynamic & ~model.stated & (between_neighbours > _SLOW))


def _jacobian(space: Space, forward: Forward, rows: Rows, theta: Array) -> Array:
    """Return the ``p x n x m`` derivative of some rows' outputs, at ``p`` parameters."""
    steps = np.where(theta > 0.5, -_STEP, _STEP) * space.widths
    centre, *stepped = forward(rows.X, theta + np.vstack([0 * steps, np.diag(steps)]))
    return (np.array(stepped) - centre) / steps[:, None, None]


def _positions(rows: Rows) -> Array:
    assert rows.schedule is not None
    return rows.schedule.positions
