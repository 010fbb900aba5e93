"""Putting new rows to the checks that a twin would, and setting aside those that fail."""

from collections.abc import Iterable
from functools import partial

import pandas as pd

from botwin.data.declared import Declared
from botwin.data.forcing import Forcing
from botwin.data.forcing_tables import read_forcing
from botwin.data.observations import read_observations
from botwin.data.sentinels import check_sentinels, values_by_name
from botwin.data.unusable import GapError, Reasons, RowError, salvaged
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_CONTEXT = 1000  # earlier rows, which show what values a column has


def usable_cells(
    problem: Problem,
    declared: Declared,
    new: pd.DataFrame,
    earlier: pd.DataFrame,
    before: Forcing | None,
    reasons: Reasons,
) -> pd.DataFrame:
    """Return some rows with each cell that cannot be used made empty.

    Args:
        problem: The twin's.
        declared: What is known of the readings.
        new: The rows.
        earlier: Those before them in the file.
        before: The forcing that the twin has, if any.
        reasons: Gains the rows that lose a cell.
    """
    known = {name: earlier[name].to_numpy()[-_CONTEXT:] for name in problem.outputs}
    if problem.dynamics:
        known |= values_by_name(problem.dynamics, before)

    def checked(table: pd.DataFrame) -> pd.DataFrame:
        check_sentinels(table, known, declared.no_data)
        read_observations(problem, table, declared)
        return table

    return salvaged(new, checked, reasons)


def without_readings(problem: Problem, table: pd.DataFrame, labels: Iterable[object]) -> pd.Index:
    """Return the labels of those among some rows that have no reading with all its inputs."""
    among = table[table.index.isin([*labels])]
    read = among[list(problem.outputs)].notna().any(axis=1).to_numpy()
    return among.index[~(read & has_inputs(problem, among))]


def has_inputs(problem: Problem, table: pd.DataFrame) -> Array:
    """Return the mask of the rows with every input. A curve's outputs may each have their own."""
    needed = [] if problem.curve else list(problem.inputs.free)
    return table[needed].notna().all(axis=1).to_numpy(bool)


def next_stretch(
    problem: Problem, table: pd.DataFrame, before: Forcing | None, *, restart: bool
) -> tuple[pd.DataFrame, bool, Reasons]:
    """Find the first rows of a batch that a dynamic simulator can run through in one go.

    Args:
        problem: One with a time.
        table: The batch's rows.
        before: The forcing that the twin has, if any.
        restart: Whether the simulator must start again at them in any case.

    Returns:
        Those rows, which may be none, and whether the simulator must start again at them. And the
        reasons of the rows that were dropped on the way. All other rows come after a gap.
    """
    dropped: Reasons = {}
    check = partial(read_forcing, problem, before=before)
    while len(table):
        try:
            check(table, restart=restart)
        except GapError as error:
            gap = table.index.get_loc(error.labels[0])
            if gap == 0:
                restart = True
            else:
                table = table.iloc[:gap]
        except RowError as error:
            dropped |= dict.fromkeys(error.labels, error.reason)
            table = table.drop(index=error.labels)
        else:
            break
    return table, restart, dropped
