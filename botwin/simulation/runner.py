"""The one path by which a simulator is run: from points to calls, and from replies to runs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.tables import to_array
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.programs.folders import RunFolder
from botwin.simulation.runs import Point, Run, output_rows
from botwin.simulation.task import Task, as_task
from botwin.simulation.workers.child import Fields, Reply
from botwin.simulation.workers.dispatch import Dispatcher, Workers


class Runner:
    """Runs a simulator, and turns every way in which a run can fail into a failed run.

    Args:
        task: The simulator.
        workers: A number of local processes, a ``concurrent.futures`` executor or a Dask client.
        folder: Where an executable's runs keep their directories.

    Attributes:
        size: How many runs can go at once.
    """

    def __init__(
        self, task: Problem | Task, workers: Workers = 1, folder: RunFolder | None = None
    ) -> None:
        self._task = as_task(task)
        self._dispatcher = Dispatcher(self._task, workers, folder)
        self.size = self._dispatcher.size

    def run(self, jobs: Mapping[int, Point], seed: int) -> Iterator[tuple[int, Run]]:
        """Run numbered points, and yield each with its number as it finishes.

        A stochastic simulator's generator comes from ``seed`` and the run's number. When a
        vectorised call raises, all its rows fail: trying them one by one would repeat runs.
        """
        for chunk in self.chunks(jobs, seed):
            yield from chunk

    def chunks(self, jobs: Mapping[int, Point], seed: int) -> Iterator[list[tuple[int, Run]]]:
        """Do `run`, and yield together the runs that finished together."""
        groups = self._groups(list(jobs))
        calls = [self._arguments(group, jobs, seed) for group in groups]
        for replies in self._dispatcher.replies(calls):
            yield [each for i, reply in replies for each in self._runs(groups[i], jobs, reply)]

    def evaluate(
        self, columns: Mapping[str, Array], outputs: Sequence[str], seed: int
    ) -> tuple[Array, str]:
        """Run the rows of a table and keep no record, for runs that will not be wanted again.

        Returns:
            ``n x m`` outputs with NaN for a failure, and the reason for one of the failures.
        """
        count = len(next(iter(columns.values())))
        values, error = np.full((count, len(outputs)), np.nan), ""
        if not self._task.vectorized:
            rows = zip(*(each.tolist() for each in columns.values()), strict=True)
            jobs = {i: dict(zip(columns, row, strict=True)) for i, row in enumerate(rows)}
            for i, run in self.run(jobs, seed):
                values[i], error = run.outputs or np.nan, error or run.error
            return values, error
        groups = self._groups(list(range(count)))
        rng = {"rng": np.random.default_rng([seed, 2])} if self._task.takes_rng else {}
        calls = [{name: each[group] for name, each in columns.items()} | rng for group in groups]
        for replies in self._dispatcher.replies(calls):
            for i, reply in replies:
                try:
                    if not reply.error:
                        values[groups[i]] = _table(reply.value, outputs, len(groups[i]))
                except ValueError as failure:
                    error = f"The vectorised simulator returned {failure}."
                error = error or reply.error
        if not np.isfinite(values).all():
            values[np.isinf(values)], error = np.nan, error or "The simulator returned NaN or inf."
        return values, error

    def close(self) -> None:
        """Stop any local workers. An executor that the user gave is left alone."""
        self._dispatcher.close()

    def _groups(self, numbers: list[int]) -> list[list[int]]:
        if not self._task.vectorized or not numbers:
            return [[number] for number in numbers]
        # The draws of a stochastic call would depend on how the rows were shared out.
        parts = 1 if self._task.takes_rng else min(self.size, len(numbers))
        return [part.tolist() for part in np.array_split(numbers, parts)]

    def _arguments(self, group: list[int], jobs: Mapping[int, Point], seed: int) -> dict[str, Any]:
        task, first = self._task, group[0]
        if task.vectorized:
            arguments = {name: np.array([jobs[i][name] for i in group]) for name in task.names}
        else:
            arguments = dict(task.arguments(jobs[first]))
        if not task.takes_rng:
            return arguments
        return arguments | {
            "rng": np.random.default_rng([seed, 2, *task.stream(first, jobs[first])])
        }

    def _runs(
        self, group: Sequence[int], jobs: Mapping[int, Point], reply: Reply
    ) -> Iterator[tuple[int, Run]]:
        values, error = [reply.value], reply.error
        if self._task.vectorized and not error:
            try:
                values = _rows(reply.value, len(group))
            except (TypeError, ValueError) as failure:
                error = f"The vectorised simulator returned {failure}."
        for i, number in enumerate(group):
            if error:
                yield number, Run(jobs[number], None, error, reply.log, reply.fatal)
            else:
                yield number, self._task.record(jobs[number], values[i], reply.log)


def _rows(returned: Any, count: int) -> list[Any]:
    if isinstance(returned, Mapping | pd.DataFrame):
        columns = {name: np.atleast_1d(to_array(values)) for name, values in returned.items()}
        full = {name: values for name, values in columns.items() if len(values) == count}
        kind: Any = Fields if isinstance(returned, Fields) else dict
        return [kind({name: values[i] for name, values in full.items()}) for i in range(count)]
    rows = list(np.atleast_1d(to_array(returned)))
    if len(rows) != count:
        raise ValueError(f"{len(rows)} rows for {count} runs")
    return rows


def _table(returned: Any, outputs: Sequence[str], count: int) -> Array:
    """Return ``count x m`` floats. A square array has a row for each run, as in `_rows`."""
    values = output_rows(returned, outputs, count)
    square = count == len(outputs) and not isinstance(returned, Mapping | pd.DataFrame)
    return values.T if square else values
