"""The SQLite file that all saved state goes through. ``docs/state.md`` describes its format."""

import json
import os
import sqlite3
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from botwin.errors import BotwinWarning, StateError, warn
from botwin.problem.identity import difference
from botwin.storage import encoding
from botwin.storage.amending import Amendment
from botwin.storage.lock import WriteLock
from botwin.storage.migrations import FORMAT, MIGRATIONS
from botwin.storage.records import restoring

QUESTIONS_FOLDER, QUESTIONS = "questions", {"kind": "questions"}  # and its identity
UNITS_FOLDER = "units"  # within a fleet's, with one for each of its twins
_APPLICATION = 0x62747731  # "btw1"
_SCHEMA = (
    "CREATE TABLE documents (name TEXT PRIMARY KEY, content BLOB NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY, version TEXT NOT NULL, position INTEGER, job TEXT NOT NULL,
        point TEXT NOT NULL, outputs TEXT, error TEXT NOT NULL, log TEXT NOT NULL)""",
    """CREATE TABLE steps (
        step INTEGER PRIMARY KEY, alarm INTEGER NOT NULL, summary TEXT NOT NULL,
        readings BLOB NOT NULL, source BLOB NOT NULL)""",
    "CREATE INDEX alarms ON steps (step) WHERE alarm",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


class Store:
    """A folder of saved state for one problem. Any number may read it, and one may write.

    Args:
        path: The folder, which is created unless ``read_only``.
        identity: A description of what the state must be about. None, only to read, takes any.
        read_only: Never take the lock, so that a writer is not disturbed. An older format is then
            migrated in memory, and the folder is left as it was.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: Mapping[str, Any] | None,
        *,
        read_only: bool = False,
    ) -> None:
        self.folder, self._read_only = Path(path).expanduser().absolute(), read_only
        self._file = file = self.folder / "state.sqlite"
        self._closed = self._in_memory = False
        if read_only and not file.is_file():
            raise StateError(f"There is no saved state in {self.folder}.")
        with self._explained():
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = WriteLock(self.folder)
            # A notebook cell that is run again makes its new twin while the old one still lives.
            if not read_only and not self._lock.held_nearby:
                self._lock.acquire()
            existed, self._connection = file.exists(), self._connect(file)
        try:
            self._open(identity, existed=existed)
            self._changes_seen = None if self.claimed or read_only else self._changes()
        except BaseException:
            self._lock.release()
            self._connection.close()
            raise

    @property
    def claimed(self) -> bool:
        """Whether this is the writer."""
        return self._lock.held

    def claim(self) -> None:
        """Become the writer, unless there is one or the state has moved on since it was read."""
        if self._lock.held:
            return
        if self._read_only:
            raise StateError(f"The state in {self.folder} was opened only to be read.")
        with self._explained():
            self._lock.acquire()
        if self._changes() != self._changes_seen:
            self._lock.release()
            raise StateError(
                f"Another writer has changed the state in {self.folder}. Open it again."
            )
        if self._closed:
            self._connection, self._closed = self._connect(self._file), False

    def close(self) -> None:
        """Close the file, and let another writer have it. Each later read opens it for itself."""
        with suppress(StateError):
            self._changes_seen = self._changes() if self.claimed else self._changes_seen
        self._lock.release()
        if not (self._closed or self._in_memory):
            self._closed = True
            self._connection.close()

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[None]:
        """Make what is done inside the block all or nothing, and what is read consistent."""
        self.query("BEGIN IMMEDIATE" if write else "BEGIN")
        try:
            yield
            self.query("COMMIT")
        except BaseException:
            self._connection.rollback()
            raise

    def query(self, statement: str, values: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        """Run one statement. Outside a transaction it is committed at once."""
        with self._explained():
            if not self._closed:
                return self._connection.execute(statement, values).fetchall()
            address = f"{self._file.as_uri()}?mode=rw"  # which creates no file
            with closing(sqlite3.connect(address, 60, isolation_level=None, uri=True)) as brief:
                return brief.execute(statement, values).fetchall()

    def read(self, name: str) -> Any:
        """Return a document, or None."""
        rows = self.query("SELECT content FROM documents WHERE name = ?", [name])
        return self.decode(rows[0][0]) if rows else None

    def write(self, name: str, tree: Any) -> None:
        """Replace a document."""
        self.query("REPLACE INTO documents VALUES (?, ?)", [name, encoding.dumps(tree)])

    def write_if_changed(self, name: str, tree: Any) -> None:
        """Replace a document, but spare the disk if it is the same."""
        content = encoding.dumps(tree)
        if self.query("SELECT content FROM documents WHERE name = ?", [name]) != [(content,)]:
            self.query("REPLACE INTO documents VALUES (?, ?)", [name, content])

    def count_runs(self, version: str) -> tuple[int, int]:
        """Count the runs in use of a simulator's version, and those of them that failed."""
        statement = """SELECT count(*), count(nullif(error, '')) FROM runs
            WHERE version = ? AND position IS NOT NULL"""
        [(runs, failed)] = self.query(statement, [version])
        return runs, failed

    def archive(self, name: str, copy: str) -> None:
        """Keep a compressed copy of a document under another name."""
        [(content,)] = self.query("SELECT content FROM documents WHERE name = ?", [name])
        self.query("REPLACE INTO documents VALUES (?, ?)", [copy, encoding.compressed(content)])

    def copy_to(self, file: Path) -> None:
        """Write a copy of the state, whole or not at all."""
        with self._explained():
            partial = self.folder / "backup.partial"
            partial.unlink(missing_ok=True)
            with closing(sqlite3.connect(partial)) as copy:
                self._connection.backup(copy)
            file.parent.mkdir(parents=True, exist_ok=True)
            partial.replace(file)

    def decode(self, content: bytes) -> Any:
        """Decode a blob that was read from this store."""
        with self._explained():
            return encoding.loads(content)

    def _connect(self, file: Path | str) -> sqlite3.Connection:
        connection = sqlite3.connect(
            file, timeout=60, isolation_level=None, check_same_thread=False
        )
        weakref.finalize(self, connection.close)
        return connection

    def _changes(self) -> Any:
        """Return what any write would change. A document begins with its checksum."""
        return self.query(
            """SELECT max(id), total(position) FROM runs UNION ALL SELECT max(step), 0 FROM steps
            UNION ALL SELECT name, substr(content, 1, 16) FROM documents"""
        )

    def _check_loss(self) -> None:
        """Say that a file which is empty may once have held the state."""
        empty, kept = f"{self._file} is empty", [*self.folder.glob("state.format-*.sqlite")]
        if kept := kept + [*self.folder.glob("runs/*")][:1]:
            raise StateError(
                f"{empty}, but {kept[0]} shows that there was a state. Restore a copy of the file, "
                "or delete it to start afresh."
            )
        warn(BotwinWarning(f"{empty}. If it held a state, that is lost. A new one is begun."))

    def _open(self, described: Mapping[str, Any] | None, *, existed: bool) -> None:
        self.query("PRAGMA journal_mode = TRUNCATE")  # a write-ahead log fails on network drives
        if not self.query("SELECT 1 FROM sqlite_master LIMIT 1"):
            if self._read_only:
                raise StateError(f"There is no saved state in {self.folder}: its file is empty.")
            if existed:
                self._check_loss()
            with self.transaction():
                for statement in _SCHEMA:
                    self.query(statement)
        if self.query("PRAGMA application_id")[0][0] != _APPLICATION:
            raise StateError(f"{self._file} is not botwin's. Use another folder.")
        if (found := self.query("PRAGMA user_version")[0][0]) > FORMAT:
            raise StateError(
                f"The state in {self.folder} has the newer format {found}, and this botwin reads "
                f"up to format {FORMAT}. Upgrade botwin."
            )
        if found < FORMAT:
            self._migrate(found, described)
        elif described is not None:
            self._check_identity(described)

    def _migrate(self, found: int, described: Mapping[str, Any] | None) -> None:
        """Bring the state to the present format, whole or not at all, after copying it aside."""
        if found not in MIGRATIONS:
            raise StateError(f"The state in {self.folder} has the unknown format {found}.")
        self._own_copy()
        if not self._read_only:
            self.copy_to(self.folder / f"state.format-{found}.sqlite")
        with self.transaction(), restoring():
            for older in range(found, FORMAT):
                MIGRATIONS[older](self)
            self.query(f"PRAGMA user_version = {FORMAT}")
            if described is not None:  # so that a folder named by mistake stays as it is
                self._check_identity(described)

    def _check_identity(self, described: Mapping[str, Any]) -> None:
        """Take up the problem, if the state is of it, is unused, or can be amended to it."""
        saved, described = self.read("problem"), json.loads(json.dumps(described))
        used = self.query("SELECT 1 FROM runs UNION ALL SELECT 1 FROM steps LIMIT 1")
        if saved == described or (self._read_only and not used):
            return
        amendment = Amendment.between(saved, described) if saved and used else None
        if saved and used and amendment is None:
            raise StateError(
                f"The state in {self.folder} is of another problem: "
                f"{difference(saved, described)}. Undo that, or use another folder."
                + " With the problem as it was, its runs can be exported, and then imported there."
                * ("kind" not in saved and "series" not in saved)
            )
        if amendment or self._read_only:
            self._own_copy()
        with nullcontext() if self._connection.in_transaction else self.transaction(), restoring():
            if amendment:
                amendment.apply(self)
            self.write("problem", described)

    def _own_copy(self) -> None:
        """Get ready to rewrite the state: under the lock, or for a reader in memory."""
        with self._explained():
            if not self._read_only:
                self._lock.acquire()
            elif not self._in_memory:
                self._connection.backup(copy := self._connect(":memory:"))
                self._connection.close()
                self._connection, self._in_memory = copy, True

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError) as error:
            if isinstance(error, StateError):
                raise
            raise StateError(f"The state in {self.folder} cannot be used: {error}.") from None


def questions_store(state: Path, *, read_only: bool = False) -> Store:
    """Open the store, within a folder of saved state, of the runs and answers of its questions."""
    return Store(state / QUESTIONS_FOLDER, QUESTIONS, read_only=read_only)


def lender_of(store: Store) -> Path | None:
    """Return the folder of the fleet whose runs some saved state shares, if it does."""
    if store.read("borrowed") is None:
        return None
    for folder in store.folder.parents:
        if folder.name == UNITS_FOLDER and (folder.parent / "state.sqlite").is_file():
            return folder.parent
    raise StateError(
        f"The twin in {store.folder} is a unit of a fleet, whose folder has its runs. Move it back "
        f"into the {UNITS_FOLDER} of that folder."
    )
