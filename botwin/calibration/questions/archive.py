"""The runs that questions have made, kept apart from those of the calibration or the twin.

So a question never changes what its source does next. In a saved state they have a folder and a
lock of their own, which lets a twin be asked while another process is feeding it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from botwin.errors import BotwinWarning, SimulatorError, StateError, warn
from botwin.simulation.runs import Run
from botwin.simulation.session import Session
from botwin.simulation.task import Task
from botwin.simulation.workers.dispatch import Workers
from botwin.storage.store import QUESTIONS_FOLDER, Store

_MOST_VERSIONS = 64  # a dynamic twin moves on, and the runs from its old states are of no use
_MOST_RUNS = 1000  # of one version


class Archive:
    """Runs by their task's version, in memory or else in a folder.

    Args:
        state: The source's saved state, if it has one.
    """

    def __init__(self, state: Store | None = None) -> None:
        self._folder = None if state is None else state.folder / QUESTIONS_FOLDER
        self._runs: dict[str, list[Run]] = {}

    @contextmanager
    def opened(self, task: Task, workers: Workers) -> Iterator[tuple[Session, list[Run]]]:
        """Yield a session that keeps each run as it finishes, and the task's earlier runs.

        Failed ones are kept too, unless the simulator has done nothing but fail.
        """
        session = self._session(task, workers)
        in_memory = self._runs.pop(task.version, [])
        try:
            saved = session.log.drain()
            yield session, [*saved, *in_memory]
            if session.store is not None:
                _prune(session.store, task.version)
        except SimulatorError:
            session.log.retire_failures()
            raise
        finally:
            if session.store is None:
                in_memory = in_memory + session.log.runs
            self._runs[task.version] = in_memory[-_MOST_RUNS:]
            self._runs = dict([*self._runs.items()][-_MOST_VERSIONS:])
            session.tidy()
            session.close()

    def _session(self, task: Task, workers: Workers) -> Session:
        """Open the folder. An answer is worth having even if its runs cannot be saved."""
        try:
            return Session(task, workers, self._folder)
        except StateError as error:
            warn(BotwinWarning(f"The runs of this question will not be saved. {error}"))
            return Session(task, workers, None)


def _prune(store: Store, version: str) -> None:
    """Delete the versions that have gone longest without a run, and the oldest runs of one."""
    store.claim()
    store.query(
        """DELETE FROM runs WHERE version NOT IN (
        SELECT version FROM runs GROUP BY version ORDER BY max(id) DESC LIMIT ?)""",
        [_MOST_VERSIONS],
    )
    store.query(
        """DELETE FROM runs WHERE version = ?1 AND id NOT IN (
        SELECT id FROM runs WHERE version = ?1 ORDER BY id DESC LIMIT ?2)""",
        [version, _MOST_RUNS],
    )
