"""A twin's record of its steps."""

from typing import Any

import numpy as np
import pandas as pd

from botwin.monitoring import Detection
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.problem.tables import beside
from botwin.twin.step import Step

_COLUMNS = {
    "time": None,
    "rows": int,
    "missing": int,
    "alarm": bool,
    "onset": "Int64",
    "unexplained": bool,
    "statistic": float,
    "threshold": float,
    "runs": int,
    "coverage": float,
}


class History:
    """One small row for each step, so that a long life costs little memory.

    Attributes:
        runs: The simulator runs that the steps account for.
    """

    def __init__(self, problem: Problem, level: float) -> None:
        self._problem, self._level = problem, level
        self._rows: list[list[Any]] = []
        self._with_readings: list[int] = []
        self.runs = 0

    def __len__(self) -> int:
        return len(self._rows)

    def index_of(self, count: int) -> int:
        """Return the step of a batch numbered among those with readings, the next one included."""
        return self._with_readings[count] if count < len(self._with_readings) else len(self)

    def add(
        self, step: Step, rows: int, detection: Detection | None, Y: Array, bounds: Array | None
    ) -> None:
        """Record a step, given its ``n x m`` readings and its ``3 x n x m`` mean and bounds."""
        coverage, rmse = np.nan, np.full(Y.shape[1], np.nan)
        if bounds is not None and rows:
            errors = self._problem.unwarp(Y) - self._problem.unwarp(bounds[0])
            seen = ~np.isnan(errors)
            coverage = float(((bounds[1] <= Y) & (bounds[2] >= Y))[seen].mean())
            np.divide(np.nansum(errors**2, 0), seen.sum(0), out=rmse, where=seen.any(0))
        if rows:
            self._with_readings.append(step.index)
        self.runs += step.runs
        evidence = (
            (np.nan,) * 2 if detection is None else (detection.statistic, detection.threshold)
        )
        intervals, blank = step.interval(self._level), (np.nan, np.nan)
        self._rows.append(
            [
                *(step.estimate.get(name, np.nan) for name in self._problem.parameters),
                *(
                    end
                    for name in self._problem.parameters.free
                    for end in intervals.get(name, blank)
                ),
                *(step.time, rows, step.missing, step.alarm, step.onset, step.unexplained),
                *(*evidence, step.runs, coverage, *np.sqrt(rmse).tolist()),
            ]
        )

    def table(self) -> pd.DataFrame:
        """Return the rows as a DataFrame."""
        names = list(self._problem.parameters)
        errors = {f"{name}_rmse": float for name in self._problem.outputs}
        ends = {
            f"{name}_{end}": float
            for name in self._problem.parameters.free
            for end in ("lower", "upper")
        }
        types = dict.fromkeys(names, float) | beside(ends | _COLUMNS | errors, names)
        table = pd.DataFrame(self._rows, columns=list(types)).rename_axis("step")
        return table.astype({name: kind for name, kind in types.items() if kind})
