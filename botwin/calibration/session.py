"""What a calibration and a twin both need around their numerics: workers, runs and saved state."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from botwin.problem import limits
from botwin.problem.errors import SettingError, SimulatorError
from botwin.problem.problem import Problem
from botwin.problem.tables import Table
from botwin.simulation.imports import read_runs
from botwin.simulation.log import RunLog
from botwin.simulation.runner import Runner, Workers
from botwin.simulation.runs import runs_table
from botwin.simulation.store import Store


class Session:
    """The runner, the log of runs and the store, if there is one.

    Args:
        problem: The simulator.
        workers: As for `calibrate`.
        path: The folder of the saved state.
        runs: Runs to import.
        read_only: Only look at the state.
        document: A saved document to read at the same instant as the runs.

    Attributes:
        saved: That document, or None.
    """

    def __init__(
        self,
        problem: Problem,
        workers: Workers,
        path: str | os.PathLike[str] | None,
        runs: Table | None,
        *,
        read_only: bool = False,
        document: str = "",
    ) -> None:
        if not isinstance(problem, Problem):
            raise SettingError(f"The first argument must be a Problem, not {problem!r}.")
        imported = [] if runs is None else read_runs(problem, runs)
        self.problem = problem
        self.store = None if path is None else Store(path, problem, read_only=read_only)
        with self.closed_on_error():
            runner = Runner(problem, workers, self.store.folder / "runs" if self.store else None)
            with self.store.transaction(write=False) if self.store else nullcontext():
                self.log = RunLog(problem, runner, self.store)
                self.saved: Any = self.store.read(document) if self.store else None
            self.log.adopt(imported)
            limits.check_size(
                len(self.log.runs), limits.RUNS, "runs for one emulator", "Import fewer."
            )

    @property
    def writing(self) -> bool:
        """Whether there is a store, and this is its writer."""
        return self.store is not None and self.store.claimed

    @contextmanager
    def committing(self, document: str, content: Any) -> Iterator[None]:
        """Save a document together with whatever the block writes, or save neither."""
        with self.store.transaction() if self.store else nullcontext():
            yield
            if self.store is not None:
                self.store.write(document, content)

    def claim(self) -> None:
        """Become the state's writer."""
        if self.store is not None:
            self.store.claim()

    def close(self) -> None:
        """Stop the workers and release the state."""
        if hasattr(self, "log"):
            self.log.runner.close()
        if self.store is not None:
            self.store.close()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """Close if the block raises, since a traceback would keep the lock alive."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    @contextmanager
    def simulating(self) -> Iterator[None]:
        """Attach the runs to an error of the simulator's, and let its failures be tried again."""
        try:
            yield
        except SimulatorError as error:
            error.runs = runs_table(self.problem, self.log.runs)
            self.log.retire_failures()
            raise
