"""Outputs that a dynamic simulator leaves as NaN on rows with no reading, as between two bills.

A run keeps its blanks. An emulator needs whole curves, so it is given them filled in. No reading
is compared with a value that was filled, and no prediction is made of one.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from botwin.data.forcing import Forcing
from botwin.errors import BotwinWarning, DataError, ForcingWarning
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.runs import Run


def by_point(problem: Problem, outputs: Sequence[float]) -> Array:
    """Return a run's outputs as whole ``points x m`` curves, on the scale of their model."""
    curves = problem.turned(problem.warp(np.reshape(outputs, (len(problem.outputs), -1)).T))
    for name in problem.angles:
        if problem.bearing(name).anchor is not None:
            _unwrap(problem, name, curves[:, problem.outputs.index(name)])
    return filled(curves)


def _unwrap(problem: Problem, name: str, curve: Array) -> None:
    """Make an angle continuous along the only input, in place. Its anchor keeps its turn."""
    assert problem.curve is not None
    x = problem.curve.coordinate(problem.outputs.index(name))
    x = np.pad(x, (0, len(curve) - len(x)), "edge")
    order = x.argsort(kind="stable")
    order = order[~np.isnan(curve[order])]
    if len(order):
        unwrapped = np.unwrap(curve[order], period=problem.angles[name])
        anchor = abs(x[order] - x[problem.bearing(name).anchor]).argmin()
        curve[order] = unwrapped + curve[order[anchor]] - unwrapped[anchor]


def filled(outputs: Array) -> Array:
    """Return ``n x m`` outputs with each blank interpolated, or 0 where all of one's are blank."""
    blank = np.isnan(outputs)
    if not blank.any():
        return outputs
    outputs, rows = np.nan_to_num(outputs), np.arange(len(outputs))
    for column, gaps in zip(outputs.T, blank.T, strict=True):
        if not gaps.all():
            column[gaps] = np.interp(rows[gaps], rows[~gaps], column[~gaps])
    return outputs


def blank_in(problem: Problem, runs: Sequence[Run]) -> Array:
    """Return the ``runs x points x m`` mask of the blanks of some runs that succeeded."""
    shape = len(runs), len(problem.outputs), len(problem.curve or [0])
    return np.isnan(np.reshape([run.outputs or () for run in runs], shape)).swapaxes(1, 2)


def breakdowns(problem: Problem, record: Forcing, blank: Array) -> Iterator[BotwinWarning]:
    """Warn of an output that ends in NaN for much longer than it has ever gone unmeasured.

    Args:
        problem: The dynamic problem.
        record: The rows that have had readings, and maybe others.
        blank: The ``n x m`` mask of a forecast's blanks.
    """
    for name, measured, gaps in zip(problem.outputs, record.needed.T, blank.T, strict=True):
        last = int(np.append(~gaps[::-1], True).argmax())  # how many rows end it so
        between = np.diff(np.flatnonzero(measured)) - 1
        if len(between) and last > 2 * between.max():
            yield ForcingWarning(
                f"The simulator gave NaN for {name!r} in the last {last} rows, so they have no "
                "forecast. It may have broken down under this forcing."
            )


def check_blanks(problem: Problem, runs: Sequence[Run]) -> None:
    """Refuse runs that are blank where a reading has come since they were made."""
    if problem.forcing is None:
        return
    lacking = blank_in(problem, [run for run in runs if run.outputs]) & problem.forcing.needed
    if lacking.any():
        _, row, output = np.argwhere(lacking)[0]
        raise DataError(
            f"An earlier run gave NaN for {problem.outputs[output]!r} at the time "
            f"{problem.forcing.times()[row]}, which now has a reading. Have the simulator give a "
            "value there, and change the problem's version."
        )
