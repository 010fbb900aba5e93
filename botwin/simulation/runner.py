"""The one path by which a simulator is run."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botwin.problem.errors import SettingError
from botwin.problem.problem import Problem
from botwin.problem.tables import to_array
from botwin.simulation.runs import Run, record

Point = Mapping[str, float]


def simulate(
    problem: Problem, points: Sequence[Point], seed: int = 0, first: int = 0
) -> Iterator[Run]:
    """Run the simulator at each point, and yield the runs in order as they finish.

    A run that raises, exits or returns something unusable is yielded as failed. When a vectorised
    call raises, all its rows fail: trying them again one by one would repeat runs.

    A stochastic simulator's generator comes from ``seed`` and the run's number, counted from
    ``first``.
    """
    simulator = simulator_of(problem)
    groups = [points] if problem.vectorized else [[point] for point in points]
    for number, group in enumerate(groups, first):
        extra = {"rng": np.random.default_rng([seed, 2, number])} if problem.takes_rng else {}
        try:
            if problem.vectorized:
                arrays = {name: np.array([each[name] for each in group]) for name in problem.space}
                returned = _rows(simulator(**arrays, **extra), len(group))
            else:
                returned = [simulator(**group[0], **extra)]
        except (Exception, SystemExit) as error:
            reason, trace = f"{type(error).__name__}: {error}", traceback.format_exc()
            yield from (Run(point, None, reason, trace) for point in group)
        else:
            yield from (record(problem, *pair) for pair in zip(group, returned, strict=True))


def simulator_of(problem: Problem) -> Callable[..., Any]:
    """Return the problem's simulator, or explain that it has none."""
    if problem.simulator is None:
        raise SettingError(
            "This problem has no simulator. Give it one, or make the runs yourself with "
            "Calibration's ask and tell."
        )
    return problem.simulator


def _rows(returned: Any, count: int) -> list[Any]:
    if isinstance(returned, Mapping | pd.DataFrame):
        columns = {name: np.atleast_1d(to_array(values)) for name, values in returned.items()}
        full = {name: values for name, values in columns.items() if len(values) == count}
        return [{name: values[i] for name, values in full.items()} for i in range(count)]
    rows = list(np.atleast_1d(to_array(returned)))
    if len(rows) != count:
        raise ValueError(f"the vectorised simulator returned {len(rows)} rows for {count} runs")
    return rows
