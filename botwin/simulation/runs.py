"""The record of a simulator run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botwin.problem.errors import listing
from botwin.problem.problem import Problem
from botwin.problem.tables import beside, to_array


@dataclass(frozen=True)
class Run:
    """One call of the simulator.

    Attributes:
        point: The inputs and parameters by name, in the user's units.
        outputs: The outputs in the problem's order, or None if the run failed.
        error: Why the run failed, in one line.
        traceback: The traceback, if the simulator raised.
    """

    point: Mapping[str, float]
    outputs: tuple[float, ...] | None
    error: str = ""
    traceback: str = ""


def record(problem: Problem, point: Mapping[str, float], returned: Any) -> Run:
    """Make a run from whatever the simulator returned: a failed one if that is unusable."""
    try:
        return Run(point, _outputs(problem.outputs, returned))
    except ValueError as error:
        return Run(point, None, f"The simulator returned {error}.")


def runs_table(problem: Problem, runs: Sequence[Run]) -> pd.DataFrame:
    """Lay out runs with a column for each name, and ``error``: why a run failed, else empty."""
    blank = (np.nan,) * len(problem.outputs)
    names = [*problem.space, *problem.outputs]
    rows = [[*(run.point[name] for name in problem.space), *(run.outputs or blank)] for run in runs]
    table = pd.DataFrame(rows, columns=names, dtype=float).rename_axis("run")
    return table.assign(**beside({"error": [run.error for run in runs]}, names))


def _outputs(names: Sequence[str], returned: Any) -> tuple[float, ...]:
    if isinstance(returned, Mapping | pd.Series):
        if absent := [name for name in names if name not in returned]:
            raise ValueError(f"no {listing(absent)}, only {listing(returned.keys())}")
        values = [x for name in names for x in _floats(returned[name], [name])]
    else:
        values = _floats(returned, names)
    for name, value in zip(names, values, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"{value} for {name!r}")
    return tuple(values)


def _floats(value: Any, names: Sequence[str]) -> list[float]:
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(array := to_array(value)):
            raise TypeError
        flat = array.astype(float).ravel()
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{value!r:.80} instead of a number for {listing(names)}") from None
    if len(flat) != len(names):
        raise ValueError(f"{len(flat)} values instead of {len(names)}, for {listing(names)}")
    return flat.tolist()
