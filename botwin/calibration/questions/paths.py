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
from botwin.surrogate.scatter import Scatter
from botwin.surrogate.surrogate import Surrogate

_AVERAGED = 32  # parameter values over which the emulator's variance is averaged
_CELLS = 1_000_000  # rows of all the draws, that are laid out in one table


class Chance:
    """The scatter of a random system in each world, from a surrogate's runs as they are now.

    A world keeps its luck under any decisions, so that those are compared on common random numbers.

    Args:
        surrogate: The runs.
        seed: Fixes each world's luck.
    """

    def __init__(self, surrogate: Surrogate, seed: int) -> None:
        self.scatter, self.runs = Scatter(surrogate), len(surrogate.runs)
        self._seed, self._whole = seed, surrogate.problem.curve is not None

    def draws(self, rows: Rows, worlds: Worlds, mean: Array) -> Array:
        """Return what is added to the ``g x n x m`` means of some rows."""
        shape = worlds.which.max() + 1, 1 if self._whole else len(rows)
        shares = np.random.default_rng([self._seed, 18]).random(shape)[worlds.which]
        return self.scatter.draws(rows.X, rows.parameters(worlds.theta), mean, shares)


class Paths:
    """``g`` joint draws of ``m`` outputs at ``n`` rows, on the scale on which they are modelled.

    Args:
        surrogate: The question's emulator.
        rows: The rows.
        worlds: The draws of all else that is unknown.
        inflation: The factor on the emulator's variance that its tests call for.
        chance: The scatter of a random system.

    Attributes:
        simulated: The ``g x n x m`` means of the emulator.
        discrepancy: What the system adds to those: the simulator's error, or else its scatter.
        mean: Their sum.
        problem: What is emulated.
        device: Where.
        scales: The ``m`` sizes of the outputs' changes over the runs.
        whole: Whether one run gives every row.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        rows: Rows,
        worlds: Worlds,
        inflation: float,
        chance: Chance | None = None,
    ) -> None:
        self.rows, self.worlds, self._chance = rows, worlds, chance
        self._surrogate, self._inflation = surrogate, inflation
        self._slices = surrogate.slices(rows.X)
        self.simulated, self.discrepancy = worlds.outputs(rows, self._forward)
        if chance is not None:
            self.discrepancy = chance.draws(rows, worlds, self.simulated)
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

    @property
    def scatter(self) -> Array:
        """The ``n x m`` standard deviations of a random system about its mean, or else zeros."""
        if self._chance is None:
            return np.zeros(self.mean.shape[1:])
        return self._chance.scatter.deviations(self.rows.X, self._theta)

    def with_errors(self, rng: np.random.Generator) -> Array:
        """Return the ``g x n x m`` outputs under draws of the emulator's error."""
        factor = self._slices.error_factor(self._theta)
        scale = self.deviation / np.linalg.norm(factor, axis=-1).clip(1e-300)
        normal = rng.standard_normal((factor.shape[-1], len(self.worlds)))
        values = self.mean + np.moveaxis(factor @ normal, -1, 0) * scale
        return values if self._chance is None else values.clip(self._chance.scatter.floor)

    def realised(self, rng: np.random.Generator) -> Array:
        """Return those `with_errors` as an answer has them, in which a count is a whole number.

        Until then it is not rounded, since runs and decisions are chosen by slopes.
        """
        values = self.with_errors(rng)
        return values if self._chance is None else self._chance.scatter.realised(values)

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
