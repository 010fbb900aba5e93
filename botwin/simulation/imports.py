"""Runs that a user already has, from a table."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from botwin import limits
from botwin.data.dated import dated, without_dates
from botwin.data.observations import read_inputs, read_points
from botwin.data.places import place
from botwin.data.tables import Table, read_table
from botwin.errors import DataError
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.runs import Run, long_form, record


def read_runs(problem: Problem, data: Table) -> list[Run]:
    """Read a row for each run: its inputs, parameters and outputs. One with a gap is a failure.

    A curve has a row for each of its points, or an array in each output's cell.
    """
    space, curve = problem.space, problem.curve
    if curve is not None and isinstance(data, pd.DataFrame) and not set(curve.columns) & set(data):
        data = long_form(problem, data)
    names = list(dict.fromkeys([*space, *problem.inputs, *problem.outputs]))
    optional = [name for name, each in {**space, **problem.inputs}.items() if each.fixed]
    table = without_dates(problem, read_table(data, names, optional=optional, text=dated(problem)))
    for name in (*space.free, *(problem.inputs.free if curve is None or curve.shared else ())):
        if (gaps := table[name].isna().to_numpy()).any():
            raise DataError(
                f"{place(table, name, int(gaps.argmax()))} of the imported runs is empty."
            )
    read_points(space, table)
    starts = np.arange(0, len(table), len(curve or [0]))
    if curve is not None and not curve.shared:
        starts = _starts(problem, table)
    most = limits.REPLICATED if problem.stochastic else limits.RUNS
    limits.check_size(len(starts), most, "runs to import", "Import those nearest the measurements.")
    runs = []
    for start, stop in pairwise([*starts, len(table)]):
        rows = table.iloc[start:stop]
        point = {
            n: float(rows[n].iloc[0]) if n in space.free else each.low for n, each in space.items()
        }
        run = record(problem, point, _outputs(problem, rows))
        runs.append(run if run.outputs else replace(run, error=f"Imported. {run.error}"))
    return runs


def _starts(problem: Problem, table: pd.DataFrame) -> Array:
    """Return the first row of each run, where a row may hold one output or several.

    A run starts where the parameters change, and a replicate where a point is given again.
    """
    block = table[list(problem.space.free)].diff().ne(0).any(axis=1).cumsum()
    coordinates = [table[name] for name in problem.inputs.free]
    given = table[list(problem.outputs)].notna()
    times = given.groupby([block, *coordinates], dropna=False).cumsum().max(axis=1)
    replicate = times.clip(lower=1).groupby(block).cummax()
    return np.flatnonzero(block.diff().ne(0) | replicate.diff().ne(0))


def _outputs(problem: Problem, rows: pd.DataFrame) -> dict[str, Array]:
    """Return one run's outputs, each in the order of its grid."""
    curve, outputs = problem.curve, {name: rows[name].to_numpy() for name in problem.outputs}
    if curve is None:
        return outputs
    indices, weights = curve.match(read_inputs(problem, rows))
    one_run = (rows[list(problem.space.free)].nunique() == 1).all()
    for j, (name, values) in enumerate(outputs.items()):
        grid, own = (
            (0, np.arange(len(rows))) if curve.shared else (j, np.flatnonzero(~np.isnan(values)))
        )
        shares, length = weights[own, :, grid], curve.lengths[grid]
        points = indices[own, shares.argmax(1), grid]
        if not len(own):
            outputs[name] = np.full(1, np.nan)
        elif one_run and shares.max(1).min() > 0.999 and len(set(points)) == len(own) == length:
            outputs[name] = values[own[points.argsort()]]
        else:
            raise DataError(
                f"{place(rows, problem.inputs.free[0], 0)} starts a run whose curve does not have "
                f"the grid's {length} points. A curve's length must not change."
            )
    return outputs
