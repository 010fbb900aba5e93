"""A twin's worlds: paths of its state-space model, and the outputs along them.

An emulator gives the outputs of a run whose parameters never change. A dynamic simulator's answer
a change only gradually, so each stretch of the rows goes on from the last as a batch does in the
filter: its gap from the run at its own parameters fades by the simulator's modes.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from botwin.calibration.questions.source import Forward, Rows, Worlds
from botwin.data.forcing import APART
from botwin.filtering.batch import Memory
from botwin.filtering.futures import Futures
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import usual_span
from botwin.problem.ranges import Array
from botwin.twin.forecaster import pooled, ticks_ahead
from botwin.twin.forward.traced import Traced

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
        steps = np.diag(np.where(last.linear.at > 0.5, -_STEP, _STEP) * model.space.widths)
        centre, *stepped = forward(rows.X, last.linear.at + np.vstack([0 * steps[0], steps]))
        jacobian = (np.array(stepped) - centre) / steps.diagonal()[:, None, None]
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
        for stretch, theta in self._stretches(rows):
            run = forward(rows.X, theta)
            edge = run[:, stretch.start - 1] if stretch.start else forward(_EDGE, theta)[:, 0]
            before = positions[stretch.start - 1] if stretch.start else 0.0
            decays, shares = self.traced.fading(positions[stretch] - before)
            retention = Memory(theta, edge, edge, decays, shares).retention
            gap = output - edge
            faded = retention * gap[:, None] + (decays[..., 0] - retention) * slow[:, None]
            simulated[:, stretch] = run[:, stretch] + faded
            output = simulated[:, stretch.stop - 1]
            slow = decays[-1, :, 0] * (shares[:, 0] * gap + shares[:, 1] * slow)
        errors = self._lasting(rows) + self._discrepancy(rows, forward)
        return simulated, errors * ~self.virtual

    def parameters_over(self, rows: Rows) -> Array:
        """As for `Worlds`."""
        space, theta = self.tracker.model.space, self.theta
        moves = [(e.stop - e.start) * space.difference(t, theta) for e, t in self._stretches(rows)]
        return theta + sum(moves) / len(rows)

    def spread(self, rows: Rows) -> Array:
        """As for `Worlds`. Each world gives those of another of the rows' stretches."""
        paths = np.array([theta for _, theta in self._stretches(rows)])
        return paths[self.which % len(paths), np.arange(len(self))]

    def _stretches(self, rows: Rows) -> list[tuple[slice, Array]]:
        """Return the rows of each pooled horizon in turn, with their ``g x p`` mean parameters."""
        space, ticks = self.tracker.model.space, ticks_ahead(self.tracker, _positions(rows))
        paths = self.futures.until(int(ticks.max()))[0]
        starts = np.flatnonzero(np.diff(pooled(ticks), prepend=0))
        found = []
        for start, stop in pairwise([*starts, len(rows)]):
            theta = np.array([paths[int(k) - 1][self.which] for k in np.unique(ticks[start:stop])])
            mean = space.confine(theta[0] + space.difference(theta, theta[0]).mean(0))
            found.append((slice(start, stop), mean))
        return found

    def _lasting(self, rows: Rows) -> Array:
        """Return the ``g x n x m`` lasting errors, which are straight between the batches' ends."""
        times = _positions(rows) % APART / usual_span(self.tracker.window)
        ends = self.futures.until(int(times.max()) + 1)[1]
        before = self._states[:, self.tracker.model.layout.lasting_before]
        path = np.stack([before, *(each[self.which] for each in ends)], axis=1)
        batches, shares = times.astype(int), (times % 1)[:, None]
        return (1 - shares) * path[:, batches] + shares * path[:, batches + 1]


def _positions(rows: Rows) -> Array:
    assert rows.schedule is not None
    return rows.schedule.positions
