"""The record of a simulator run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botwin.data.dated import with_dates
from botwin.data.forcing import Forcing
from botwin.data.tables import beside, to_array
from botwin.errors import BotwinWarning, FailedRunWarning, ForcingWarning, listing
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.axes import aligned
from botwin.simulation.workers.child import Fields

Point: TypeAlias = Mapping[str, float]
CAUTION = "botwin warns: "  # begins a line of a run's log that the user must hear


@dataclass(frozen=True)
class Run:
    """One call of the simulator.

    Attributes:
        point: The inputs and parameters by name, in the user's units.
        outputs: The outputs in the problem's order, each curve in turn, or None if it failed. A
            dynamic simulator's may be NaN where there is no reading.
        error: Why the run failed, in one line.
        log: Its traceback, or the end of its standard error.
        fatal: Whether the failure shows that the problem is described wrongly.
        trace: A twin's run through time, with its final state, until the twin's step is saved.
    """

    point: Point
    outputs: tuple[float, ...] | None
    error: str = ""
    log: str = ""
    fatal: bool = False
    trace: bytes = b""


class WrongLengthError(ValueError):
    """A simulator returned more or fewer values than were wanted."""


def record(problem: Problem, point: Mapping[str, float], returned: Any, log: str = "") -> Run:
    """Make a run from whatever the simulator returned: a failed one if that is unusable."""
    try:
        return Run(point, _outputs(problem, _aligned(problem, point, returned)), log=log)
    except ValueError as error:
        fatal = problem.curve is not None and isinstance(error, WrongLengthError)
        advice = (
            " A curve's length must not change: return it at every point of the grid, or return "
            "NaN to mark a run as failed."
        )
        return Run(point, None, f"The simulator returned {error}.{advice * fatal}", log, fatal)


def runs_table(problem: Problem, runs: Sequence[Run]) -> pd.DataFrame:
    """Lay out runs with a column for each name, then ``error`` (why it failed) and ``log``.

    For a curve, each cell of an output holds an array.
    """
    shape = len(problem.outputs), len(problem.curve or [0])
    outputs = np.array([run.outputs or np.full(shape, np.nan).ravel() for run in runs])
    columns: dict[str, Any] = {
        name: np.array([run.point[name] for run in runs]) for name in problem.space
    }
    for j, (name, length) in enumerate(zip(problem.outputs, _lengths(problem), strict=True)):
        values = outputs.reshape(-1, *shape)[:, j, :length]
        columns[name] = list(values) if problem.curve else values[:, 0]
    return with_errors(columns, runs)


def with_errors(columns: Mapping[str, Any], runs: Sequence[Run]) -> pd.DataFrame:
    """Make a table of runs from some columns, followed by ``error`` and ``log``."""
    own = {"error": [run.error for run in runs], "log": [run.log for run in runs]}
    return pd.DataFrame({**columns, **beside(own, columns)}).rename_axis("run")


def failures(runs: Sequence[Run]) -> list[BotwinWarning]:
    """Return a warning that counts the failed runs, if there are any."""
    failed = [run for run in runs if run.outputs is None]
    return [
        FailedRunWarning(
            f"{len(failed)} of {len(runs)} simulator runs failed and were left out; the runs table "
            f"gives each reason. The first: {first.error}"
        )
        for first in failed[:1]
    ]


def cautions(runs: Sequence[Run]) -> list[BotwinWarning]:
    """Return a warning for each doubt in the log of the last run that has any."""
    doubted = [run for run in runs if run.outputs and CAUTION in run.log]
    lines = doubted[-1].log.splitlines() if doubted else []
    return [ForcingWarning(e.removeprefix(CAUTION)) for e in lines if e.startswith(CAUTION)]


def long_form(problem: Problem, table: pd.DataFrame) -> pd.DataFrame:
    """Spread a `runs_table` of curves over a row for each point. Other tables are left alone."""
    if problem.curve is None:
        return table
    curve = problem.curve
    ends, size = np.cumsum([0, *curve.lengths]), sum(curve.lengths)
    grid = {name: np.tile(values, len(table)) for name, values in curve.columns.items()}
    columns = with_dates(problem, grid)
    for j, name in enumerate(problem.outputs):
        own, values = 0 if curve.shared else j, np.full((len(table), size), np.nan)
        values[:, ends[own] : ends[own + 1]] = np.reshape(
            list(table[name]), (-1, curve.lengths[own])
        )
        columns[name] = values.ravel()
    return table.iloc[np.repeat(np.arange(len(table)), size)].assign(**columns)


def sole_value(returned: Any) -> Any:
    """Unwrap a mapping of one key, which is how a program returns a single value."""
    if isinstance(returned, Mapping) and len(returned) == 1:
        [returned] = returned.values()
    return returned


def by_place(returned: Any, names: Sequence[str]) -> Any:
    """Return a named tuple as a plain one, unless its fields have the outputs' names."""
    unnamed = isinstance(returned, Fields) and not returned.keys() >= set(names)
    return tuple(returned.values()) if unnamed else returned


def output_rows(returned: Any, names: Sequence[str], length: int) -> Array:
    """Return ``length x m`` floats, or raise a ValueError that describes what came instead."""
    returned = by_place(returned, names)
    if isinstance(returned, Mapping | pd.DataFrame) or (
        isinstance(returned, pd.Series) and length == 1
    ):
        if absent := [name for name in names if name not in returned]:
            raise ValueError(f"no {listing(absent)}, only {listing(returned.keys())}")
        return np.concatenate([_floats(returned[name], [name], length) for name in names]).T
    return _floats(returned, names, length).T


def _outputs(problem: Problem, returned: Any) -> tuple[float, ...]:
    names, returned = problem.outputs, by_place(returned, problem.outputs)
    if problem.curve is None or problem.curve.shared:
        values = output_rows(returned, names, len(problem.curve or [0])).T
    else:
        values = _padded(returned, names, problem.curve.lengths)
    check_values(problem, values, problem.forcing)
    return tuple(values.ravel().tolist())


def _aligned(problem: Problem, point: Point, returned: Any) -> Any:
    """Move the outputs from the solver's own points onto the grid, or onto a run's inputs."""
    curve, names = problem.curve, problem.outputs
    if not isinstance(returned, Mapping | pd.DataFrame) or (curve and curve.clocks):
        return returned
    if curve is None or curve.shared:
        inputs = {
            name: [point[name]] for name in problem.inputs.free if name in returned and not curve
        }
        return aligned(returned, curve.columns if curve else inputs, names)
    pairs = zip(names, curve.grids, strict=True)
    each = {name: aligned(returned, grid, [name]) for name, grid in pairs}
    return {name: found[name] for name, found in each.items() if name in found}


def check_values(problem: Problem, values: Array, forcing: Forcing | None = None) -> None:
    """Raise a ValueError that describes any of ``m x n`` outputs that cannot be used.

    Over some ``forcing``, those that have no reading may be NaN.
    """
    given = np.ones(values.shape, bool) if forcing is None else forcing.needed.T | ~np.isnan(values)
    for name, every, mask in zip(problem.outputs, values, given, strict=True):
        row = every[mask]
        if (bad := mask & ~np.isfinite(every)).any():
            when = f" at the time {forcing.times()[bad.argmax()]}" if forcing else ""
            raise ValueError(f"{every[bad][0]} for {name!r}{when}")
        if name in problem.log_outputs and (row + problem.log_outputs[name] <= 0).any():
            raise ValueError(f"{row.min():g} for {name!r}, which has no log")


def _lengths(problem: Problem) -> list[int]:
    return np.broadcast_to(
        problem.curve.lengths if problem.curve else 1, len(problem.outputs)
    ).tolist()


def _padded(returned: Any, names: Sequence[str], lengths: Sequence[int]) -> Array:
    """Return a row for each output that has a grid of its own, filled out with its last value."""
    if isinstance(returned, list | tuple) and len(returned) == len(names):
        returned = dict(zip(names, returned, strict=True))
    if not isinstance(returned, Mapping):
        raise ValueError(f"{returned!r:.80} instead of a dict of curves for {listing(names)}")
    rows = [output_rows(returned, [name], n)[:, 0] for name, n in zip(names, lengths, strict=True)]
    return np.array([np.pad(row, (0, max(lengths) - len(row)), "edge") for row in rows])


def _floats(value: Any, names: Sequence[str], length: int) -> Array:
    """Return a row of ``length`` values for each name."""
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(array := to_array(value)):
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{value!r:.80} instead of a number for {listing(names)}") from None
    shape = len(names), length
    if array.size == 1 and np.isnan(array).all():
        return np.full(shape, np.nan)
    if array.size != shape[0] * length:
        raise WrongLengthError(
            f"{array.size} values instead of {shape[0] * length}, for {listing(names)}"
        )
    return array.T if array.shape == shape[::-1] != shape else array.reshape(shape)
