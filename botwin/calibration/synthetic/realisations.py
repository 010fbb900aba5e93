"""The measurements as realisations of a random system, and runs that are measured alike.

A realisation is what one run gives: a whole curve, or else one row. Whatever was done to the
system's realisations is done to the simulator's too. They are read at the same points, with the
same gaps, limits and sensor noise, so that none of those needs a model of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from botwin import limits
from botwin.data.observations import Observations
from botwin.errors import DataError, listing
from botwin.problem.grid import interpolate
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.blanks import by_point
from botwin.simulation.runs import Run

_MOST_COUNT = 1e18  # that NumPy can draw


@dataclass(frozen=True)
class Realisations:
    """``r`` realisations of ``m`` outputs, each at ``k`` points.

    Attributes:
        X: Their ``r x q`` inputs. A curve has none.
        points: The ``k`` points of a curve that have a reading, in order. A row has one, of no
            coordinates.
        values: The ``r x k x m`` readings, with NaN for a gap.
        noise: The ``r x k x m`` standard deviations of the sensors.
        limits: The ``2 x m`` least and greatest values that can be read.
        counted: The mask of the outputs whose readings are Poisson counts of them.
    """

    X: Array
    points: Array
    values: Array
    noise: Array
    limits: Array
    counted: Array

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def of(cls, problem: Problem, rows: Observations, counted: Array) -> Self:
        """Sort some rows, in their table's order, into realisations.

        Args:
            problem: The simulator.
            rows: The rows. Those with no reading only help to tell the realisations apart.
            counted: As for the attribute.
        """
        limits.check_size(rows.Y.size, limits.READINGS, "readings", "Average or thin them.")
        if rows.unmeasured.all():
            names = listing(problem.outputs)
            raise DataError(f"The data has no reading of {names} with all its inputs.")
        lowest = np.where(rows.side < 0, rows.Y, -np.inf).max(0)
        highest = np.where(rows.side > 0, rows.Y, np.inf).min(0)
        ends, Y = np.array([lowest, highest]), rows.Y.clip(lowest, highest)
        sd = np.zeros_like(Y) if rows.sd is None else np.nan_to_num(rows.sd)
        if problem.curve is None:
            used = np.flatnonzero(~np.isnan(Y).all(1))
            used = used[np.lexsort([*Y[used].T, *rows.X[used].T])]  # whatever the table's order
            nowhere = np.empty((1, 0))
            return cls(rows.X[used], nowhere, Y[used, None], sd[used, None], ends, counted)

        located = ~np.isnan(rows.X).any(1)
        points, point = np.unique(rows.X[located], axis=0, return_inverse=True)
        point = point.ravel()
        number = pd.factorize(numbered(rows.rows(np.flatnonzero(located))))[0]
        values = _averaged(number, point, Y[located])
        repeats = _averaged(number, point, np.isfinite(Y[located]), total=True)
        noise = np.sqrt(_averaged(number, point, sd[located] ** 2) / repeats.clip(1))
        seen = ~np.isnan(values)
        kept = np.ix_(seen.any((1, 2)), seen.any((0, 2)))
        X = np.empty((len(kept[0]), 0))
        points, noise = points[seen.any((0, 2))], np.nan_to_num(noise[kept])
        return cls(X, points, values[kept], noise, ends, counted)

    @property
    def measured(self) -> Array:
        """The mask of the ``m`` outputs that have a reading."""
        return np.asarray(~np.isnan(self.values).all((0, 1)))

    def at_points(self, problem: Problem, runs: Sequence[Run], X: Array) -> Array:
        """Return the ``n x k x m`` outputs of some runs that succeeded, at ``n x q`` inputs."""
        if problem.curve is None:
            return problem.turned(problem.warp(np.array([e.outputs for e in runs])), X)[:, None]
        matched = problem.curve.match(self.points)
        return np.array([interpolate(by_point(problem, e.outputs or ()), matched) for e in runs])

    def alike(
        self, outputs: Array, X: Array, numbers: Array, seed: int, excess: Array | float
    ) -> Array:
        """Measure some runs, each as one of the realisations at its inputs was, in turn.

        Args:
            outputs: The runs' ``n x k x m`` outputs.
            X: Their ``n x q`` inputs.
            numbers: Their ``n`` numbers, which fix their turns and their noise.
            seed: Fixes that too.
            excess: The ``m`` standard deviations of any noise besides the sensors' stated one.
        """
        turns = self._turns(X, numbers)
        readings, noise = outputs.copy(), np.hypot(self.noise[turns], excess)
        if noise.any() or self.counted.any():
            for number, own, deviations in zip(numbers, readings, noise, strict=True):
                rng = np.random.default_rng([seed, 17, number])
                own[:, self.counted] = rng.poisson(own[:, self.counted].clip(0, _MOST_COUNT))
                own += rng.normal(0, deviations)
        readings = readings.clip(*self.limits)
        if self.X.shape[1]:  # the rows are not alike, and each one's gaps are its own affair
            return readings
        return np.where(np.isnan(self.values[turns]), np.nan, readings)

    def _turns(self, X: Array, numbers: Array) -> Array:
        """Return for each run one of the realisations that are nearest its inputs."""
        if not X.shape[1]:
            return numbers % len(self)
        sites, site, counts = np.unique(self.X, axis=0, return_inverse=True, return_counts=True)
        nearest = KDTree(sites).query(X)[1]
        firsts = counts.cumsum() - counts
        return site.ravel().argsort(kind="stable")[firsts[nearest] + numbers % counts[nearest]]


def numbered(rows: Observations) -> Array:
    """Return the realisation of each row of a curve.

    Unless the table says, they either follow one another, or take turns at each point. The first
    is believed unless the second makes fewer of them.
    """
    if rows.realisations is not None:
        return rows.realisations
    point = np.unique(rows.X, axis=0, return_inverse=True)[1].ravel()
    in_turn = pd.Series(point).groupby(point).cumcount().to_numpy()
    in_sequence, number, taken = np.empty_like(point), 0, set[int]()
    for row, each in enumerate(point.tolist()):
        if each in taken:
            number, taken = number + 1, set()
        taken.add(each)
        in_sequence[row] = number
    return in_turn if in_turn.max() < number else in_sequence


def _averaged(number: Array, point: Array, values: Array, *, total: bool = False) -> Array:
    """Return the ``r x k x m`` means or totals of ``n x m`` values, or NaN where there are none."""
    shape = number.max() + 1, point.max() + 1, values.shape[1]
    sums, counts = np.zeros(shape), np.zeros(shape)
    np.add.at(sums, (number, point), np.nan_to_num(values))
    np.add.at(counts, (number, point), ~np.isnan(values))
    return sums if total else sums / np.where(counts > 0, counts, np.nan)
