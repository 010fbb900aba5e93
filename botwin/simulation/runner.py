"""The one path by which a simulator is run: here, on local workers, or on any executor."""

import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    as_completed,
)
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd

from botwin.problem.errors import SettingError, SimulatorError
from botwin.problem.problem import Problem
from botwin.problem.settings import check_count
from botwin.problem.tables import to_array
from botwin.simulation import child
from botwin.simulation.child import Reply
from botwin.simulation.command import Command, Launch
from botwin.simulation.pool import Pool
from botwin.simulation.runs import Run, record

Point: TypeAlias = Mapping[str, float]
Workers: TypeAlias = int | Executor | Any  # or a Dask client


class Runner:
    """Runs a problem's simulator, and turns every way in which a run can fail into a failed run.

    A plain function with one worker and no time limit is called in this process. Otherwise it runs
    in worker processes, which last until `close` or until the runner is collected.

    Args:
        problem: The simulator.
        workers: A number of local processes, a ``concurrent.futures`` executor or a Dask client.
        folder: Where an executable's runs keep their directories.

    Attributes:
        size: How many runs can go at once.
    """

    def __init__(self, problem: Problem, workers: Any = 1, folder: Path | None = None) -> None:
        self._problem = problem
        self._executor: Any = None
        self._pool: Pool | None = None
        self._simulator: Callable[..., Any] | None = problem.simulator
        self._timeout = None if problem.timeout == math.inf else problem.timeout
        self._pickled: bytes | None = None
        self._apart = problem.timeout is not None
        if isinstance(problem.simulator, Command):
            problem.simulator.check_names(list(problem.space))
            self._simulator, self._apart = Launch(problem.simulator, self._timeout, folder), True
            self._timeout = None
        if isinstance(workers, Integral):
            self.size = check_count("workers", workers)
        elif hasattr(workers, "get_executor"):
            self._executor, self.size = (
                workers.get_executor(pure=False),
                max(1, sum(workers.nthreads().values())),
            )
        elif hasattr(workers, "submit"):
            self._executor, self.size = workers, getattr(workers, "_max_workers", 1)
        else:
            raise SettingError(
                f"workers must be a number, an executor or a Dask client, not {workers!r}."
            )

    def run(self, jobs: Mapping[int, Point], seed: int) -> Iterator[tuple[int, Run]]:
        """Run numbered points, and yield each with its number as it finishes.

        A stochastic simulator's generator comes from ``seed`` and the run's number. When a
        vectorised call raises, all its rows fail: trying them one by one would repeat runs.
        """
        simulator = simulator_of(self._simulator)
        calls = [
            (group, self._arguments([jobs[i] for i in group], [seed, 2, group[0]]))
            for group in self._groups(list(jobs))
        ]
        if self._executor is None and self.size == 1 and not self._apart:
            for group, arguments in calls:
                yield from self._runs(group, jobs, child.call(simulator, arguments))
            return
        futures: dict[Future[Reply], list[int]] = {}
        broken: BaseException | None = None
        try:
            for group, arguments in calls:
                futures[self._submit(simulator, arguments)] = group
            for future in as_completed(list(futures)):
                group = futures.pop(future)
                try:
                    reply = future.result()
                except (BrokenExecutor, CancelledError, OSError) as error:
                    broken = error  # no fault of this run's, which is left to be made again
                    continue
                except Exception as error:  # such as a run that Dask saw kill several workers
                    reply = Reply(error=f"{type(error).__name__}: {error}")
                yield from self._runs(group, jobs, reply)
        except (BrokenExecutor, RuntimeError) as error:
            if futures or isinstance(error, SimulatorError):
                raise
            broken = error
        finally:
            if futures:
                for future in futures:
                    future.cancel()
                self.close()
        if broken is not None:
            raise SimulatorError(
                f"The executor stopped working ({type(broken).__name__}: {broken}). The finished "
                "runs are kept. With a time limit on the problem, each run is given a process of "
                "its own, so that a crash cannot break the executor."
            )

    def close(self) -> None:
        """Stop any local workers. An executor that the user gave is left alone."""
        if self._pool is not None:
            self._pool = None
            self._stop()

    def _groups(self, numbers: list[int]) -> list[list[int]]:
        if not self._problem.vectorized or not numbers:
            return [[number] for number in numbers]
        # The draws of a stochastic call would depend on how the rows were shared out.
        parts = 1 if self._problem.takes_rng else min(self.size, len(numbers))
        return [part.tolist() for part in np.array_split(numbers, parts)]

    def _arguments(self, points: Sequence[Point], seed: Sequence[int]) -> dict[str, Any]:
        problem = self._problem
        extra = {"rng": np.random.default_rng(seed)} if problem.takes_rng else {}
        if problem.vectorized:
            return {
                name: np.array([each[name] for each in points]) for name in problem.space
            } | extra
        return {**points[0], **extra}

    def _submit(self, simulator: Callable[..., Any], arguments: Mapping[str, Any]) -> Future[Reply]:
        isolate = self._apart and not isinstance(simulator, Launch)
        if isinstance(self._executor, ThreadPoolExecutor) and not isolate:
            return self._executor.submit(child.call, simulator, arguments)
        if self._pickled is None:
            try:
                self._pickled = cloudpickle.dumps(simulator)
            except Exception as error:
                raise SettingError(
                    f"The simulator cannot be sent to another process: {error}. Open its files and "
                    "connections inside the function, or use a ThreadPoolExecutor and no time "
                    "limit."
                ) from None
        if self._executor is not None and isolate:
            return self._executor.submit(child.call_apart, self._pickled, arguments, self._timeout)
        if self._executor is not None:
            return self._executor.submit(child.call, self._pickled, arguments)
        if self._pool is None:
            self._pool = Pool(self.size)
            self._stop = weakref.finalize(self, self._pool.close)
        return self._pool.submit(self._pickled, arguments, self._timeout)

    def _runs(
        self, group: Sequence[int], jobs: Mapping[int, Point], reply: Reply
    ) -> Iterator[tuple[int, Run]]:
        values, error = [reply.value], reply.error
        if self._problem.vectorized and not error:
            try:
                values = _rows(reply.value, len(group))
            except (TypeError, ValueError) as failure:
                error = f"The vectorised simulator returned {failure}."
        for i, number in enumerate(group):
            point = jobs[number]
            yield (
                number,
                Run(point, None, error, reply.log)
                if error
                else record(self._problem, point, values[i], reply.log),
            )


def simulator_of(simulator: Callable[..., Any] | None) -> Callable[..., Any]:
    """Return a problem's simulator, or explain that it has none."""
    if simulator is None:
        raise SettingError(
            "This problem has no simulator. Give it one, or make the runs yourself with "
            "Calibration's ask and tell."
        )
    return simulator


def _rows(returned: Any, count: int) -> list[Any]:
    if isinstance(returned, Mapping | pd.DataFrame):
        columns = {name: np.atleast_1d(to_array(values)) for name, values in returned.items()}
        full = {name: values for name, values in columns.items() if len(values) == count}
        return [{name: values[i] for name, values in full.items()} for i in range(count)]
    rows = list(np.atleast_1d(to_array(returned)))
    if len(rows) != count:
        raise ValueError(f"{len(rows)} rows for {count} runs")
    return rows
