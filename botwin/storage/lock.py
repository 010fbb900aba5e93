"""A lock on a folder that the operating system lifts when its holder dies."""

import gc
import os
import sqlite3
import weakref
from pathlib import Path

from botwin.errors import StateError

_held: "weakref.WeakValueDictionary[Path, WriteLock]" = weakref.WeakValueDictionary()


class WriteLock:
    """An exclusive transaction on an empty database, which works wherever SQLite does."""

    def __init__(self, folder: Path) -> None:
        self._path = (folder / "writer.lock").resolve()
        self._connection: sqlite3.Connection | None = None

    @property
    def held(self) -> bool:
        """Whether this object has the lock."""
        return self._connection is not None

    @property
    def held_nearby(self) -> bool:
        """Whether another object in this process has it."""
        return _held.get(self._path, self) is not self

    def acquire(self) -> None:
        """Take the lock, or say that another writer has it."""
        if self.held_nearby:
            gc.collect()  # it may be garbage
        if self.held:
            return
        connection = sqlite3.connect(
            self._path, timeout=0.2, isolation_level=None, check_same_thread=False
        )
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            connection.close()
            if "locked" not in str(error):
                raise
            who = (
                f"object in this process ({os.getpid()}). Close it"
                if self.held_nearby
                else "process. Wait for it to end"
            )
            raise StateError(
                f"The state in {self._path.parent} is in use by another writer: another {who}, or "
                "use another folder."
            ) from None
        self._connection, _held[self._path] = connection, self
        self._close = weakref.finalize(self, connection.close)

    def release(self) -> None:
        """Give the lock up, if it is held."""
        if self.held:
            self._close()
            self._connection = None
            del _held[self._path]
