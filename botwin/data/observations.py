"""Measurements, checked against a problem and mapped to its cube."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from botwin.data.tables import Table, place, read_table
from botwin.errors import DataError
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Range, Space

# Slack at a bound, relative to its size: a value that went through float32 is not outside.
_ROUNDING = 2e-7


@dataclass(frozen=True)
class Observations:
    """A table of measurements.

    Attributes:
        X: ``n x q`` inputs in the unit cube, with NaN where one is missing.
        Y: ``n x m`` outputs on the scale that they are modelled on, with NaN for a missing reading.
    """

    X: Array
    Y: Array

    @property
    def missing(self) -> int:
        """How many readings are of no use, for a gap in them or in their row's inputs."""
        return int(np.isnan(self.Y).sum())

    def usable(self) -> Self:
        """Return the rows that have a reading."""
        rows = ~np.isnan(self.Y).all(axis=1)
        return type(self)(self.X[rows], self.Y[rows])

    def __len__(self) -> int:
        return len(self.Y)


def problem_table(
    problem: Problem,
    data: Table,
    *,
    outputs: bool = True,
    time: str | None = None,
    growing: bool = False,
) -> pd.DataFrame:
    """Return a table's columns for a problem's inputs, its outputs, and a time as it stands."""
    fixed = [name for name, each in problem.inputs.items() if each.fixed]
    names = [*problem.inputs, *(problem.outputs if outputs else ())]
    text = [time] if time is not None and time not in names else []
    return read_table(data, names + text, optional=fixed, text=text, growing=growing)


def read_observations(problem: Problem, table: pd.DataFrame) -> Observations:
    """Check what `problem_table` read. A reading without all its inputs is missing."""
    X = read_inputs(problem, table)
    Y = np.column_stack([table[name].to_numpy() for name in problem.outputs])
    Y[np.isnan(X).any(axis=1)] = np.nan
    for name, shift in problem.log_outputs.items():
        if (bad := Y[:, problem.outputs.index(name)] + shift <= 0).any():
            raise DataError(
                f"{place(table, name, int(bad.argmax()))} is not above {0 - shift:g}, so it has no "
                "log. Drop the row, or add a constant with "
                f"log_outputs={{{name!r}: {shift + 1:g}}}."
            )
    return Observations(X, problem.warp(Y))


def read_inputs(problem: Problem, table: pd.DataFrame) -> Array:
    """Return a table's ``n x q`` inputs in the cube, checked against a field's extent too."""
    X = read_points(problem.inputs, table)
    if problem.curve is not None and len(rows := np.flatnonzero(~np.isnan(X).any(axis=1))):
        beyond = rows[np.isnan(problem.curve.match(X[rows])[1]).any(axis=1)]
        if len(beyond):
            where = place(table, problem.inputs.free[0], int(beyond[0]))
            raise DataError(
                f"{where} lies outside the points of the grid. Drop it, or extend them."
            )
    return X


def read_points(space: Space, table: pd.DataFrame) -> Array:
    """Map a table's rows to ``n x dim`` points of the cube, with NaN where a value is missing.

    Raises:
        DataError: If a value lies outside its range. The emulator knows nothing there.
    """
    columns = {name: table[name].to_numpy() for name in space if name in table.columns}
    for name, values in columns.items():
        if (bad := outside(space[name], values)).any():
            first, each = int(bad.argmax()), space[name]
            raise DataError(
                f"{place(table, name, first)} is {values[first]:.10g}, outside its range of "
                f"{each.low:g} to {each.high:g} ({bad.sum()} of {len(table)} rows are). "
                "Widen the range, or drop those rows."
            )
    return space.to_cube(columns, len(table))


def outside(each: Range, values: Array) -> Array:
    """Return the mask of the values that lie outside a range by more than rounding."""
    low, high = each.low - _ROUNDING * abs(each.low), each.high + _ROUNDING * abs(each.high)
    slack = 0.0 if each.log else 1e-12 * (high - low)
    return ((values < low - slack) | (values > high + slack)) & (each.fixed or not each.periodic)


def predict_rows(
    problem: Problem, inputs: Table | None, predict: Callable[[Array], Array]
) -> pd.DataFrame:
    """Lay out what ``predict`` gives for a table of inputs. Rows with a gap get NaN."""
    table = problem_table(
        problem, pd.DataFrame(index=[0]) if inputs is None else inputs, outputs=False
    )
    X = read_inputs(problem, table)
    complete = ~np.isnan(X).any(axis=1)
    bounds = np.full((3, len(X), len(problem.outputs)), np.nan)
    if complete.any():
        bounds[:, complete] = predict(X[complete])
    return prediction_table(problem, table.index, bounds)


def prediction_table(problem: Problem, index: pd.Index, bounds: Array) -> pd.DataFrame:
    """Lay out ``3 x n x m`` means and bounds as ``y``, ``y_lower``, ``y_upper``, and so on."""
    names = [name + suffix for name in problem.outputs for suffix in ("", "_lower", "_upper")]
    values = problem.unwarp(bounds).transpose(1, 2, 0).reshape(len(index), len(names))
    return pd.DataFrame(values, index, names)
