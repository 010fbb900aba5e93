"""The simulator at the user's own values, row by row beside a table: what `Problem.run` does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.observations import (
    input_columns,
    problem_table,
    read_inputs,
    usual_inputs,
    within_grids,
)
from botwin.data.tables import Table
from botwin.display import values as spelled
from botwin.errors import SettingError, SimulatorError, listing, suggestion, warn
from botwin.problem.angles import Bearing, start_of_turn
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count, check_number
from botwin.simulation.replay import record_in
from botwin.simulation.runner import Runner
from botwin.simulation.runs import Point, Run, cautions
from botwin.simulation.workers.dispatch import Workers

_SCREEN = 15  # lines of a log, after which the cause would have scrolled away


@dataclass(frozen=True)
class Preview:
    """A table's inputs with the simulator's outputs beside them, and the runs that gave those."""

    table: pd.DataFrame
    runs: list[Run]


def run_beside(problem: Problem, data: Table | None, given: Mapping[str, Any]) -> pd.DataFrame:
    """Do `Problem.run`."""
    values = dict(given)
    if data is None and "table" not in problem.parameters:
        data = values.pop("table", None)
    seed = 0 if "seed" in problem.parameters else check_count("seed", values.pop("seed", 0), 0)
    if data is None and problem.dynamics:
        raise SettingError("Give a table of the times to simulate, with their forcing.")
    table = problem_table(problem, usual_inputs(problem) if data is None else data, partly=True)
    return preview(problem, table, _parameters(problem, values), seed=seed).table


def preview(
    problem: Problem, table: pd.DataFrame, parameters: Point, *, seed: int = 0, workers: Workers = 1
) -> Preview:
    """Simulate a table that `problem_table` has read. A row that gets no run has NaN.

    Args:
        problem: Any problem with a simulator.
        table: Its rows.
        parameters: A value for each parameter.
        seed: For a stochastic simulator.
        workers: What makes the runs.
    """
    outputs = np.full((len(table), len(problem.outputs)), np.nan)
    if problem.dynamics:
        record = record_in(problem, table)
        warn(*record.warnings)
        runs = checked_runs(record.curves, [parameters], seed, workers)
        outputs[record.rows] = _by_point(problem, runs[0])[record.points]
        columns = {name: table[name].array for name in problem.recorded}
    else:
        X = read_inputs(problem, table)
        complete = ~np.isnan(X).any(axis=1)
        simulate = _on_curves if problem.curve else _at_inputs
        outputs[complete], runs = simulate(
            problem, table.iloc[np.flatnonzero(complete)], parameters, seed, workers
        )
        outputs = within_grids(problem, X, outputs)
        columns = {name: table[name].array for name in problem.inputs.free}
        if problem.curve and problem.curve.clocks:
            columns = input_columns(problem, X)
    columns |= dict(zip(problem.outputs, outputs.T, strict=True))
    return Preview(pd.DataFrame(columns, table.index), runs)


def checked_runs(problem: Problem, points: list[Point], seed: int, workers: Workers) -> list[Run]:
    """Make some runs that are not kept. Raise an error that shows any failure."""
    if problem.simulator is None:
        raise SettingError("The problem has no simulator to run.")
    runner = Runner(problem, workers)
    try:
        finished = dict(runner.run(dict(enumerate(points)), seed)) if points else {}
    finally:
        runner.close()
    runs = [finished[i] for i in range(len(points))]
    for run in (each for each in runs if each.outputs is None):
        failure = f"The trial run at {spelled(run.point)} failed. {run.error}"
        lines = [failure, run.log.rstrip()]
        if run.log.count("\n") > _SCREEN:
            lines.append(failure)
        raise SimulatorError("\n".join(lines).rstrip())
    warn(*cautions(runs))
    return runs


def _on_curves(
    problem: Problem, table: pd.DataFrame, parameters: Point, seed: int, workers: Workers
) -> tuple[Array, list[Run]]:
    """Make one run, and interpolate it as a calibration does: on the scale of its model."""
    assert problem.curve is not None
    runs = checked_runs(problem, [parameters], seed, workers)
    curves = problem.warp(_by_point(problem, runs[0]))
    indices, weights = problem.curve.match(read_inputs(problem, table))
    corners = curves[indices, np.arange(len(problem.outputs))]
    corners = problem.turned_to(corners, corners[:, :1])
    bearings = {
        name: Bearing.towards(0.0, start_of_turn(curves[:, problem.outputs.index(name)], period))
        for name, period in problem.angles.items()
    }
    return problem.facing(bearings).unwarp((corners * weights).sum(1)), runs


def _at_inputs(
    problem: Problem, table: pd.DataFrame, parameters: Point, seed: int, workers: Workers
) -> tuple[Array, list[Run]]:
    """Make a run for each distinct row of inputs, or for every row if the simulator is random."""
    fixed = {name: each.low for name, each in problem.inputs.items()}
    rows = table[[*problem.inputs.free]].to_numpy().tolist()
    keys = range(len(rows)) if problem.stochastic else [*map(tuple, rows)]
    inputs = {
        key: fixed | dict(zip(problem.inputs.free, row, strict=True))
        for key, row in zip(keys, rows, strict=True)
    }
    runs = checked_runs(problem, [{**e, **parameters} for e in inputs.values()], seed, workers)
    made = dict(zip(inputs, runs, strict=True))
    outputs = [made[key].outputs or () for key in keys]
    return np.reshape(outputs, (len(rows), len(problem.outputs))), runs


def _by_point(problem: Problem, run: Run) -> Array:
    return np.reshape(run.outputs or (), (len(problem.outputs), -1)).T


def _parameters(problem: Problem, given: Mapping[str, Any]) -> Point:
    """Check the user's values. A parameter that is fixed may be left out."""
    space = problem.parameters
    for name in given:
        if name not in space:
            raise SettingError(
                f"{name!r} is not among the parameters, {listing(space)}.{suggestion(name, space)}"
            )
    if absent := [name for name in space.free if name not in given]:
        raise SettingError(f"Give a value for {listing(absent)} too, by name.")
    return {name: check_number(name, given.get(name, each.low)) for name, each in space.items()}
