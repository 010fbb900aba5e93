"""The outputs at some rows in each of some worlds."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from botwin.calibration.questions.source import Rows, Worlds
from botwin.problem.grid import interpolate
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly
from botwin.simulation.blanks import blank_in
from botwin.surrogate.surrogate import Surrogate

_AVERAGED = 32  # parameter values over which the emulator's variance is averaged
_CELLS = 1_000_000  # rows of all the draws, that are laid out in one table


class Paths:
    """``g`` joint draws of ``m`` outputs at ``n`` rows, on the scale on which they are modelled.

    Args:
        surrogate: The question's emulator.
        rows: The rows.
        worlds: The draws of all else that is unknown.
        inflation: The factor on the emulator's variance that its tests call for.

    Attributes:
        simulated: The ``g x n x m`` means of the emulator.
        discrepancy: What the system adds to the simulator.
        mean: Their sum.
        problem: What is emulated.
        device: Where.
        scales: The ``m`` sizes of the outputs' changes over the runs.
        whole: Whether one run gives every row.
    """

    def __init__(self, surrogate: Surrogate, rows: Rows, worlds: Worlds, inflation: float) -> None:
        self.rows, self.worlds = rows, worlds
        self._surrogate, self._inflation = surrogate, inflation
        self._slices = surrogate.slices(rows.X)
        self.simulated, self.discrepancy = worlds.outputs(rows, self._forward)
        self.mean = self.simulated + self.discrepancy
        self.problem, self.scales = surrogate.problem, self._slices.spread
        self.device = surrogate.device
        self.whole = self.problem.space.dim == self.problem.parameters.dim

    @cached_property
    def deviation(self) -> Array:
        """The ``n x m`` standard deviations of the emulator's error."""
        return np.sqrt(self._inflation * self._slices.variance(self._theta).mean(0))

    @cached_property
    def reducible(self) -> float:
        """The share of that error which runs could lower. The rest is below its resolution."""
        squares = (self.deviation / self.scales) ** 2
        beyond = (squares - self._surrogate.resolution**2).clip(0)
        return float(np.sqrt(beyond.sum() / (squares.sum() + 1e-300)))

    def errors(self, rng: np.random.Generator) -> Array:
        """Return ``g x n x m`` draws of the emulator's error."""
        factor = self._slices.error_factor(self._theta)
        scale = self.deviation / np.linalg.norm(factor, axis=-1).clip(1e-300)
        normal = rng.standard_normal((factor.shape[-1], len(self.worlds)))
        return np.moveaxis(factor @ normal, -1, 0) * scale

    def runs_at(self, theta: Array) -> Array:
        """Return the emulator's ``k x n x m`` means, at ``k`` values of all its parameters."""
        return self._slices.mean(theta)

    def table(self, values: Array) -> pd.DataFrame:
        """Lay out ``k x n x m`` values in the user's units, one draw after another."""
        own = self.rows.table
        outputs = np.where(self.blank, np.nan, self.problem.unwarp(values))
        table = own.take(np.tile(np.arange(len(own)), len(values)))
        for j, name in enumerate(self.problem.outputs):
            table[name] = outputs[..., j].ravel()
        return table

    def tables(self, values: Array) -> Iterator[pd.DataFrame]:
        """Yield the `table` of each draw."""
        n = len(self.rows)
        for block in np.array_split(values, -(-len(values) * n // max(_CELLS, n))):
            table = self.table(block)
            yield from (table[start : start + n] for start in range(0, len(table), n))

    @cached_property
    def blank(self) -> Array:
        """The ``n x m`` mask of the outputs that the simulator does not give."""
        problem, X = self.problem, self.rows.X
        if problem.curve is None:
            return np.zeros((len(X), len(problem.outputs)), dtype=bool)
        beyond = False if problem.curve.shared else ~problem.curve.covers(X)
        blank = blank_in(problem, self._surrogate.successes[:1])[0].astype(float)
        return (interpolate(blank, problem.curve.match(X)) > 0.5) | beyond

    @cached_property
    def _theta(self) -> Array:
        theta = self.worlds.spread(self.rows)
        return self.rows.parameters(theta[evenly(len(theta), _AVERAGED)])

    def _forward(self, X: Array, theta: Array) -> Array:
        slices = self._slices if X is self.rows.X else self._surrogate.slices(X)
        return slices.mean(self.rows.parameters(theta))
