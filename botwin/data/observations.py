"""Measurements, checked against a problem and mapped to its cube."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin.data.counted import whole_counts
from botwin.data.dated import dated, with_dates, without_dates
from botwin.data.declared import Declared
from botwin.data.headings import bare, fold, locate
from botwin.data.tables import Table, read_table, side_column, unread_columns
from botwin.data.unusable import Reasons, blamed, salvaged
from botwin.errors import DataError, DataWarning, SettingError, listing, suggestion, warn
from botwin.problem.grid import ABSENT
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Range, Space

# Slack at a bound, relative to its size: a value that went through float32 is not outside.
_ROUNDING = 2e-7
_MISSPELT = 0.85  # the likeness of two headings that differ by a letter or so


@dataclass(frozen=True)
class Observations:
    """A table of measurements.

    Attributes:
        X: ``n x q`` inputs in the unit cube, with NaN where one is missing.
        Y: ``n x m`` outputs on the scale that they are modelled on, with NaN for a missing reading.
        side: ``n x m``: −1 where that is a limit which the reading is below, 1 above, or else 0.
        sd: Their ``n x m`` stated standard deviations, if there are any.
        labels: The rows' labels in the table.
        places: Their positions in it.
        realisations: The number of each one's realisation, or −1 for none, if the table says.
    """

    X: Array
    Y: Array
    side: Array
    sd: Array | None
    labels: pd.Index
    places: Array
    realisations: Array | None = None

    @property
    def unmeasured(self) -> Array:
        """The mask of the ``m`` outputs that have no reading."""
        return np.asarray(np.isnan(self.Y).all(0))

    @property
    def missing(self) -> int:
        """How many readings are of no use, for a gap in them or in their row's inputs."""
        return int(np.isnan(self.Y).sum())

    def missing_besides(self, virtual: Array) -> int:
        """Count those, apart from a mask of outputs that are not meant to have readings."""
        return int(np.isnan(self.Y[:, ~virtual]).sum())

    def usable(self) -> Self:
        """Return the rows that have a reading."""
        return self.rows(np.flatnonzero(~np.isnan(self.Y).all(axis=1)))

    def without(self, rows: Array) -> Self:
        """Return all the rows, with no reading in those of a mask."""
        blank = rows[:, None]
        return replace(self, Y=np.where(blank, np.nan, self.Y), side=np.where(blank, 0, self.side))

    def sorted(self) -> Self:
        """Return the rows in an order that does not depend on the table's."""
        order = np.lexsort([*self.Y.T, *self.X.T])
        # Replicates in order of size would look correlated.
        shuffle = np.random.default_rng(0).random(len(order))
        return self.rows(order[np.lexsort([shuffle, *self.X[order].T[::-1]])])

    def rows(self, index: Array) -> Self:
        """Return some of the rows."""
        columns: list[Any] = [None if each is None else each[index] for each in vars(self).values()]
        return type(self)(*columns)

    def __len__(self) -> int:
        return len(self.Y)


def problem_table(
    problem: Problem,
    data: Table,
    declared: Declared | None = None,
    *,
    outputs: bool = True,
    partly: bool = False,
    optional: Sequence[str] = (),
    time: str | None = None,
    unit: str | None = None,
    growing: bool = False,
    unusable: Reasons | None = None,
) -> pd.DataFrame:
    """Return a table's columns for a problem's inputs, its outputs, and a time and a unit as text.

    With ``declared``, its columns of standard deviations are read too, and so are limits. Those
    columns may be absent from a table that has no outputs. If it is read ``partly``, so may the
    outputs. An output that ``declared`` names may be absent too, if some other is not: it is a
    virtual sensor, and gets an empty column. The other arguments are as for `read_table`.
    """
    optional = [*optional, *(name for name, each in problem.inputs.items() if each.fixed)]
    if partly:
        optional += problem.outputs
    virtual = _may_be_absent(problem, declared) if outputs and not partly else []
    deviations = declared.columns if declared else []
    names = [*problem.recorded, *problem.inputs, *(problem.outputs if outputs else ()), *deviations]
    text = [time] if time is not None and time not in names else []
    labels = problem.dynamics.labels if problem.dynamics else []
    if labels and isinstance(data, pd.DataFrame):
        data = _with_time(data, labels[-1])
    realisation = [problem.realisation] if problem.realisation and outputs and not partly else []
    units = [unit] if unit is not None and unit not in names + realisation else []
    if units and isinstance(data, pd.DataFrame) and unit in data.index.names and unit not in data:
        data = data.reset_index(unit)
    table = read_table(
        data,
        names + text + realisation + units,
        optional=optional + virtual + deviations * (not outputs),
        text=text + dated(problem) + labels + realisation + units,
        times=text + dated(problem) + labels[-1:],
        limited=problem.outputs if declared else (),
        no_data=declared.no_data if declared else None,
        growing=growing,
        unusable=unusable,
    )
    if partly or not outputs:
        cure = "To simulate at values of your own, give them by name to problem.run."
        _warn_of_parameters(problem.parameters, table.attrs["unused"], cure)
    else:
        fixed = set(problem.parameters) - set(problem.parameters.free)
        cure = "If it differs between the readings, make it an input, or a forcing."
        _warn_of_parameters(fixed, table.attrs["unused"], cure)
    if absent := [name for name in virtual if name not in table]:
        _check_absent(problem, table, absent)
        table = table.assign(**dict.fromkeys(absent, np.nan))
    return salvaged(table, partial(without_dates, problem), unusable)


def as_given(problem: Problem, given: Table, read: pd.DataFrame) -> pd.DataFrame:
    """Return what `problem_table` has ``read``, with its dates and the columns that it left."""
    dates = with_dates(problem, {name: read[name] for name in dated(problem)})
    return read.assign(**unread_columns(given, read) | dates)


def _may_be_absent(problem: Problem, declared: Declared | None) -> list[str]:
    """Return the outputs that have been given a noise by name."""
    if declared is None or not declared.by_name or len(problem.outputs) == 1:
        return []
    return [name for name, each in declared.noise.items() if not isinstance(each, str)]


def _check_absent(problem: Problem, table: pd.DataFrame, absent: Sequence[str]) -> None:
    """Refuse a table that has no output at all, and warn of a heading that looks misspelt."""
    unused = table.attrs["unused"]
    if len(absent) == len(problem.outputs):
        raise DataError(
            f"The data has no column {absent[0]!r}, nor one for any other output. Its columns are "
            f"{listing([*table.columns, *unused]) or 'none'}.{suggestion(absent[0], unused)}"
        )
    for name in absent:
        if near := suggestion(name, unused, cutoff=_MISSPELT):
            warn(DataWarning(f"The data has no column {name!r}, so it has no readings.{near}"))


def _warn_of_parameters(parameters: Iterable[str], unused: Sequence[str], cure: str) -> None:
    """Warn of a column that seems to give other values of one of some parameters."""
    names = {fold(name) for name in parameters}
    if ignored := [each for each in unused if names & {fold(each), bare(each)}]:
        warn(
            DataWarning(f"The column {listing(ignored)} names a parameter, and is ignored. {cure}")
        )


def _with_time(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Let an index of times stand in for their column."""
    timed = table.index.name == name or table.index.dtype.kind in "mM"
    absent = not locate(list(table.columns), [name])
    return table.assign(**{name: table.index}) if timed and absent else table


def read_observations(
    problem: Problem, table: pd.DataFrame, declared: Declared | None = None
) -> Observations:
    """Check what `problem_table` read. A reading without all its inputs is missing."""
    X, declared = read_inputs(problem, table), declared or Declared()
    Y = np.column_stack([table[name].to_numpy() for name in problem.outputs])
    Y[np.isnan(X).any(axis=1)] = np.nan
    if problem.curve is not None and not problem.curve.shared:
        Y[~problem.curve.locates(X)] = np.nan
        _check_within(problem, table, ~np.isnan(Y) & ~problem.curve.covers(X))
    side = np.zeros_like(Y)
    for j, name in enumerate(problem.outputs):
        if side_column(name) in table:
            side[:, j] = table[side_column(name)].fillna(0)
        if name in declared.limits:
            for sign, limit in zip((-1, 1), declared.limits[name], strict=True):
                at = np.isin(Y[:, j], [limit, float(np.float32(np.clip(limit, -1e38, 1e38)))])
                beyond = (at | (sign * Y[:, j] > sign * limit)) & (side[:, j] != -sign)
                Y[beyond, j], side[beyond, j] = limit, sign
    side[np.isnan(Y)] = 0
    for name in problem.angles:
        if (bad := side[:, problem.outputs.index(name)] != 0).any():
            fault = "is a limit, which an angle cannot have"
            raise blamed(table, name, bad, f"{fault}. Leave the cell empty.", f"{name!r} {fault}")
    for name in declared.counted:
        j = problem.outputs.index(name)
        Y[:, j] = whole_counts(table, name, Y[:, j], side[:, j])
    for name, shift in problem.log_outputs.items():
        if (bad := Y[:, problem.outputs.index(name)] + shift <= 0).any():
            fault = f"is not above {0 - shift:g}, so it has no log"
            constant = 1 - np.floor(np.nanmin(table[name]))
            cure = f"Drop the row, or add a constant with log_outputs={{{name!r}: {constant:g}}}."
            reason = f"{name!r} {fault}. If that is a true reading, add a constant in log_outputs"
            raise blamed(table, name, bad, f"{fault}. {cure}", reason)
    sd = None
    if declared.noise:
        sd = stated_noise(problem, table, declared)
        for output, column in declared.noise.items():
            j = problem.outputs.index(output)
            if (bad := ~np.isnan(Y[:, j]) & (side[:, j] == 0) & np.isnan(sd[:, j])).any():
                error = blamed(
                    table,
                    str(column),
                    bad,
                    f"must be a standard deviation above 0, since the row has a reading of "
                    f"{output!r}.",
                    f"{output!r} has no standard deviation above 0 in {column!r}",
                )
                error.column = output  # which is the cell that cannot be used
                raise error
            known = ~np.isnan(sd[:, j])
            sd[~known, j] = np.median(sd[known, j]) if known.any() else np.nan
    numbers = None
    if problem.realisation is not None and problem.realisation in table:
        numbers = pd.factorize(table[problem.realisation])[0]
        if (blank := (numbers < 0) & ~np.isnan(Y).all(1)).any():
            fault = "is empty, though the row has a reading"
            cure = "Say which realisation it is of."
            name = problem.realisation
            raise blamed(table, name, blank, f"{fault}. {cure}", f"{name!r} {fault}")
    return Observations(X, problem.warp(Y), side, sd, table.index, np.arange(len(X)), numbers)


def stated_noise(problem: Problem, table: pd.DataFrame, declared: Declared) -> Array:
    """Return a table's ``n x m`` standard deviations, with NaN where there is no valid one."""
    sd = np.full((len(table), len(problem.outputs)), np.nan)
    for name, each in declared.noise.items():
        sd[:, problem.outputs.index(name)] = (
            table.get(each, np.nan) if isinstance(each, str) else each
        )
    return np.where(sd > 0, sd, np.nan)


def input_columns(problem: Problem, X: Array) -> dict[str, Any]:
    """Return the free inputs of ``n x q`` points in the user's units."""
    columns, pairs = problem.inputs.from_cube(X), zip(problem.inputs.free, X.T, strict=True)
    return with_dates(problem, {k: np.where(u == ABSENT, np.nan, columns[k]) for k, u in pairs})


def usual_inputs(problem: Problem, known: Sequence[str] = ()) -> pd.DataFrame:
    """Return the rows that no table stands for: a curve's grid, or else one with no columns.

    Args:
        problem: One with no time.
        known: The inputs that are given some other way.
    """
    if problem.curve is not None:
        grid = problem.inputs.to_cube(problem.curve.columns, sum(problem.curve.lengths))
        columns = {k: v for k, v in input_columns(problem, grid).items() if k not in known}
        if columns:
            return pd.DataFrame(columns).drop_duplicates(ignore_index=True)
    if absent := [name for name in problem.inputs.free if name not in known]:
        raise SettingError(f"Give a table with the inputs, {listing(absent)}.")
    return pd.DataFrame(index=[0])


def read_inputs(problem: Problem, table: pd.DataFrame) -> Array:
    """Return a table's ``n x q`` inputs in the cube, checked against a field's extent too."""
    X = read_points(problem.inputs, table)
    if problem.curve is None:
        return X
    located, covered = (np.c_[e(X).any(1)] for e in (problem.curve.locates, problem.curve.covers))
    _check_within(problem, table, located & ~covered)
    return np.where(located, np.nan_to_num(X, nan=ABSENT), X)


def _check_within(problem: Problem, table: pd.DataFrame, beyond: Array) -> None:
    """Refuse the first row of an ``n x grids`` mask."""
    if beyond.any():
        j = np.argwhere(beyond)[0, 1]
        whose = f" of {problem.outputs[j]!r}" * (beyond.shape[1] > 1)
        name, fault = problem.inputs.free[0], f"lies outside the points of the grid{whose}"
        cure = "Drop it, or extend them, with a new folder for any saved state."
        raise blamed(table, name, beyond[:, j], f"{fault}. {cure}", f"{name!r} {fault}")


def read_points(space: Space, table: pd.DataFrame) -> Array:
    """Map a table's rows to ``n x dim`` points of the cube, with NaN where a value is missing.

    Raises:
        DataError: If a value lies outside its range. The emulator knows nothing there.
    """
    columns = {name: table[name].to_numpy() for name in space if name in table.columns}
    for name, values in columns.items():
        if (bad := outside(space[name], values)).any():
            first, each = int(bad.argmax()), space[name]
            fault = f"outside its range of {each.low:g} to {each.high:g}"
            raise blamed(
                table,
                name,
                bad,
                f"is {values[first]:.10g}, {fault} ({bad.sum()} of {len(table)} rows are). "
                "Widen the range, or drop those rows.",
                f"{name!r} is {fault}. Widen the range if the values are true",
            )
    return space.to_cube(columns, len(table))


def outside(each: Range, values: Array) -> Array:
    """Return the mask of the values that lie outside a range by more than rounding."""
    low, high = each.low - _ROUNDING * abs(each.low), each.high + _ROUNDING * abs(each.high)
    slack = 0.0 if each.log else 1e-12 * (high - low)
    return ((values < low - slack) | (values > high + slack)) & (each.fixed or not each.periodic)


def predict_rows(
    problem: Problem,
    inputs: Table | None,
    predict: Callable[[Array, Array], Array],
    declared: Declared,
) -> pd.DataFrame:
    """Lay out what ``predict`` gives for inputs and their `stated_noise`. Gaps get NaN."""
    table = problem_table(
        problem, pd.DataFrame(index=[0]) if inputs is None else inputs, declared, outputs=False
    )
    X = read_inputs(problem, table)
    complete = ~np.isnan(X).any(axis=1)
    bounds = np.full((3, len(X), len(problem.outputs)), np.nan)
    if complete.any():
        bounds[:, complete] = predict(X[complete], stated_noise(problem, table, declared)[complete])
    warn(*problem.near_cuts(X, bounds[0]))
    return prediction_table(problem, table.index, within_grids(problem, X, bounds))


def within_grids(problem: Problem, X: Array, bounds: Array) -> Array:
    """Blank the ``3 x n x m`` predictions of an output where its own grid does not reach."""
    curve = problem.curve
    return bounds if curve is None or curve.shared else np.where(curve.covers(X), bounds, np.nan)


def prediction_table(problem: Problem, index: pd.Index, bounds: Array) -> pd.DataFrame:
    """Lay out ``3 x n x m`` means and bounds as ``y``, ``y_lower``, ``y_upper``, and so on."""
    names = [name + suffix for name in problem.outputs for suffix in ("", "_lower", "_upper")]
    values = problem.unwarp_bounds(bounds).transpose(1, 2, 0).reshape(len(index), len(names))
    return pd.DataFrame(values, index, names)
