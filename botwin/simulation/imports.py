"""Runs that a user already has, from a table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from botwin import limits
from botwin.data.observations import read_inputs, read_points
from botwin.data.tables import Table, place, read_table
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
    table = read_table(
        data, names, optional=[n for n, each in {**space, **problem.inputs}.items() if each.fixed]
    )
    for name in (*space.free, *problem.inputs.free):
        if (gaps := table[name].isna().to_numpy()).any():
            raise DataError(
                f"{place(table, name, int(gaps.argmax()))} of the imported runs is empty."
            )
    read_points(space, table)
    size = len(curve or [0])
    limits.check_size(
        len(table) // size, limits.RUNS, "runs to import", "Import those nearest the measurements."
    )
    runs = []
    for start in range(0, len(table), size):
        rows = table.iloc[start : start + size]
        point = {
            n: float(rows[n].iloc[0]) if n in space.free else each.low for n, each in space.items()
        }
        outputs = rows[list(problem.outputs)].to_numpy()[_order(problem, rows)]
        run = record(problem, point, dict(zip(problem.outputs, outputs.T, strict=True)))
        runs.append(run if run.outputs else replace(run, error=f"Imported. {run.error}"))
    return runs


def _order(problem: Problem, rows: pd.DataFrame) -> Array:
    """Return the row of each point of the curve."""
    if problem.curve is None:
        return np.zeros(1, dtype=int)
    indices, weights = problem.curve.match(read_inputs(problem, rows))
    points = indices[np.arange(len(rows)), weights.argmax(1)]
    one_run = (rows[list(problem.space.free)].nunique() == 1).all()
    if not one_run or weights.max(1).min() < 0.999 or len(set(points)) != len(problem.curve):
        raise DataError(
            f"{place(rows, problem.inputs.free[0], 0)} starts a run whose curve does not have the "
            f"grid's {len(problem.curve)} points. A curve's length must not change."
        )
    return points.argsort()
