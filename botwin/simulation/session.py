"""What every method needs around its numerics: workers, runs and saved state."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from typing import Any, Self

import pandas as pd

from botwin import limits
from botwin.data.labels import Labels
from botwin.data.tables import Table
from botwin.errors import BotwinWarning, SettingError, SimulatorError, warn
from botwin.problem.problem import Problem
from botwin.problem.settings import check_count, resolve_seed
from botwin.simulation.imports import read_runs
from botwin.simulation.log import RunLog
from botwin.simulation.loop import PATIENCE, DesignLoop, Planner, require_successes
from botwin.simulation.programs.folders import RunFolder
from botwin.simulation.runner import Runner
from botwin.simulation.runs import Run
from botwin.simulation.task import Task, as_task
from botwin.simulation.workers.dispatch import Workers
from botwin.storage.store import Store, lender_of


def fingerprint_of(simulator: Any) -> str:
    """Return a digest of a simulator's files, or nothing if it has none that botwin knows of."""
    return str(getattr(simulator, "_fingerprint", ""))


class Session:
    """The runner, the log of runs and the store, if there is one.

    Args:
        problem: The simulator. Only a `Problem` can import runs.
        workers: As for `calibrate`.
        path: The folder of the saved state.
        runs: Runs to import.
        read_only: Only look at the state.
        document: A saved document to read at the same instant as the runs.
        limit: The most runs that the job can hold, if that is not the task's usual.
        lender: The open session of a fleet, whose runs it shares. The folder is then within the
            fleet's, which it opens by itself whenever that is not given.

    Attributes:
        saved: That document, or None.
        labels: What the data has said of itself.
    """

    def __init__(
        self,
        problem: Problem | Task,
        workers: Workers,
        path: str | os.PathLike[str] | None,
        runs: Table | None = None,
        *,
        read_only: bool = False,
        document: str = "",
        limit: int | None = None,
        lender: "Session | None" = None,
    ) -> None:
        self.task = task = as_task(problem)
        imported = (
            read_runs(problem, runs) if isinstance(problem, Problem) and runs is not None else []
        )
        self.store = None if path is None else Store(path, task.identity(), read_only=read_only)
        self._lender = lender
        self._borrowed = lender is not None
        with self.closed_on_error():
            prefix = "twin-" if document in ("twin", "fleet") else "run-"
            self._folder = RunFolder(self.store.folder / "runs", prefix) if self.store else None
            with self.store.transaction(write=False) if self.store else nullcontext():
                self.saved: Any = self.store.read(document) if self.store else None
                self.labels = Labels.saved_in(self.store)
                if lender is None and (folder := self.store and lender_of(self.store)):
                    self._lender = Session(task, workers, folder, read_only=read_only)
                if self._lender is None:
                    self.log = RunLog(task.version, Runner(task, workers, self._folder), self.store)
            if self._lender is not None:
                self.log = self._lender.log
                self._folder = self._lender._folder
                if self.store is not None and self.store.read("borrowed") is None:
                    self.save("borrowed", {})
            self.log.adopt(imported)
            self.limit_to(limit or task.limit)
            if self.store and not (read_only or self._lender) and isinstance(problem, Problem):
                self._check_files((problem.source or problem).simulator)

    def limit_to(self, runs: int) -> int:
        """Set the most runs that the job can hold, and return that. Refuse more than that."""
        limits.check_size(len(self.log), runs, "runs saved and imported", "Import fewer.")
        self.task.limit = runs
        return runs

    def _check_files(self, simulator: Any) -> None:
        """Warn, once for each edit, if the simulator's files are not those of the saved runs."""
        if self.store is None or not (now := fingerprint_of(simulator)):
            return
        saved, version = self.store.read("files") or {}, self.task.version
        if saved.get(version, now) != now and any(run.outputs for run in self.log.runs):
            warn(
                BotwinWarning(
                    "The simulator's files have been edited since the saved runs were made, and "
                    "those are still in use. If its results may differ now, change its version."
                )
            )
        if saved.get(version) != now:
            self.save("files", saved | {version: now})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def seed(self, given: int | None) -> int:
        """Return the user's seed, or else the saved one, or else a fresh one. Save it."""
        saved = (self.store and self.store.read("seed")) or {}
        seed = resolve_seed(saved.get("seed") if given is None else given)
        if saved.get("seed") != seed:
            self.save("seed", {"seed": seed})
        return seed

    def note_labels(self, table: pd.DataFrame) -> None:
        """Keep the units and the name of a table that has been read."""
        if (labels := self.labels.updated(table.attrs)) != self.labels:
            self.labels = labels
            self.save("labels", asdict(labels))

    def first(self, document: str, content: Any) -> Any:
        """Return a saved document, or else save this content as it and return that."""
        if self.store is not None and (saved := self.store.read(document)) is not None:
            return saved
        self.save(document, content)
        return content

    def save(self, document: str, content: Any) -> None:
        """Replace a document, if there is a store."""
        if self.store is not None:
            self.store.claim()
            self.store.write(document, content)

    def drive(
        self,
        job: str,
        planner: Planner,
        runs: list[Run],
        *,
        budget: int,
        batch_size: int | None,
        seed: int,
        progress: bool,
        patience: int = PATIENCE,
    ) -> None:
        """Take a job through the whole design loop, adding to the planner's ``runs``."""
        self.claim()
        size = self.log.runner.size if batch_size is None else check_count("batch_size", batch_size)
        loop = self.begin(job, planner, runs, budget, patience)
        with self.driven(loop, size, seed, progress=progress):
            require_successes(runs, 1)
            runs += self.log.drain()

    def begin(
        self, job: str, planner: Planner, runs: list[Run], budget: int, patience: int = PATIENCE
    ) -> DesignLoop:
        """Start or resume a job, and return its loop. ``runs`` gains those of earlier jobs."""
        runs += self.log.begin(job)
        budget -= self.log.spent(job)
        return DesignLoop(self.task, planner, runs, budget, patience=patience)

    @contextmanager
    def driven(
        self, loop: DesignLoop, batch_size: int, seed: int, *, progress: bool
    ) -> Iterator[None]:
        """Make a loop's remaining runs, and then enter the block that draws on them."""
        self.claim()
        with self.simulating():
            loop.drive(self.log, batch_size, seed, progress=progress)
            yield
        if loop.hopeless:  # so that the same call, once the cause is mended, gets further
            self.log.retire_failures()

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
        if self._lender is not None:
            self._lender.claim()
        if self.store is not None:
            self.store.claim()

    def tidy(self) -> None:
        """Delete all but the latest directories of this kind of job, which may never end."""
        if self._folder is not None:
            self._folder.prune()

    def close(self) -> None:
        """Stop the workers and release the state."""
        if self._lender is not None and not self._borrowed:
            self._lender.close()
        elif hasattr(self, "log") and not self._borrowed:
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
        """Attach the runs to an error, and let the simulator's failures be tried again."""
        try:
            yield
        except SimulatorError as error:
            error.runs = self.task.table(self.log.runs)
            self.log.retire_failures()
            raise
        except SettingError as error:  # such as a failure of the user's model
            error.runs = self.task.table(self.log.runs)
            raise
