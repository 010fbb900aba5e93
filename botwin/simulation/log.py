"""Every finished run, in memory and in the store, so that none is lost or made twice."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from botwin.problem.identity import digest
from botwin.problem.ranges import Array
from botwin.simulation.runner import Runner
from botwin.simulation.runs import Point, Run
from botwin.storage.store import Store

_BITS = 2.0**36
_REWOUND = "before a rewind"  # the job of the runs of steps that were dropped


class RunLog:
    """Runs by position: the order in which they were proposed, whatever order they finished in.

    A loop reads the log from a cursor. A position past the cursor may already hold a run, which an
    interrupted attempt at the same job made. The loop's proposals are deterministic, so handing it
    that run in place of a new one replays the attempt, and it goes on to the same result.

    Args:
        version: The simulator's. Saved runs of any other are not used.
        runner: Makes new runs.
        store: Where each is committed as it finishes.

    Attributes:
        cursor: How many runs have been handed out.
    """

    def __init__(self, version: str, runner: Runner, store: Store | None = None) -> None:
        self.runner, self._store, self._version = runner, store, version
        self._entries: dict[int, tuple[Run, str]] = {}
        # These spare a twin of any age from looking through all its runs at each step.
        self._positions: dict[str, set[int]] = defaultdict(set)
        self._handed: list[Run] = []
        self._traced: set[int] = set()
        self.cursor, self._end, self._job = 0, 0, ""
        self._horizon: int | None = None
        for position, job, run in saved_runs(store, version) if store else ():
            if position is not None:
                self._put(position, run, job)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def runs(self) -> list[Run]:
        """All the runs in use, in order."""
        return [self._entries[position][0] for position in sorted(self._entries)]

    def job(self, name: str, *readings: Array) -> str:
        """Name a job by its readings, less the last bits, where processors' logarithms differ."""
        exact = f"{name} {digest(*readings)}"
        if self._positions.get(exact):  # as format 1 named it
            return exact
        parts = (np.frexp(each) for each in readings)
        return f"{name} {digest(*(np.ldexp(np.round(a * _BITS) / _BITS, e) for a, e in parts))}"

    def count_of(self, job: str) -> int:
        """Count the runs in use that were made for a job."""
        return len(self._positions.get(job, ()))

    def spent(self, job: str) -> int:
        """Count a job's runs that have been handed out."""
        return sum(position < self.cursor for position in self._positions.get(job, ()))

    def seek(self, cursor: int) -> list[Run]:
        """Move the cursor back to where a saved state had it, and return the runs before it."""
        self.cursor = cursor
        self._handed += [self._entries[i][0] for i in range(len(self._handed), cursor)]
        return self._handed[:cursor]

    def begin(self, job: str) -> list[Run]:
        """Start or resume a job, and hand out the runs past the cursor that it will not replay."""
        self._job = job
        last = self._last_of_others(self._visible)
        if all(position in self._entries for position in range(self.cursor, last)):
            return self._advance(max(last + 1, self.cursor))
        return self.drain()

    @contextmanager
    def as_it_was(self, runs: int | None) -> Iterator[None]:
        """Hand out no run beyond so many unasked, so that a past job goes as it did."""
        self._horizon = runs
        try:
            yield
        finally:
            self._horizon = None

    def disown(self, ended: Callable[[str], bool]) -> None:
        """Take the runs out of the jobs whose names pass a test, so that those can begin anew."""
        for job in [each for each in self._positions if ended(each)]:
            if self._store is not None:
                self._store.query("UPDATE runs SET job = ? WHERE job = ?", [_REWOUND, job])
            for position in self._positions.pop(job):
                self._put(position, self._entries[position][0], _REWOUND)

    def drain(self) -> list[Run]:
        """Hand out every run past the cursor, closing the gaps that unfinished ones left."""
        ahead = [i for i in range(self.cursor, self._visible) if i in self._entries]
        self._move({old: new for new, old in enumerate(ahead, self.cursor) if old != new})
        return self._advance(self.cursor + len(ahead))

    def make(
        self, points: Sequence[Point], seed: int, on_run: Callable[[Run], object]
    ) -> Iterator[Run]:
        """Yield a run for each point in order, once all are finished, making those not yet made."""
        positions = range(self.cursor, self.cursor + len(points))
        wanted = {
            i: point for i, point in zip(positions, points, strict=True) if i not in self._entries
        }
        for position in positions:
            if position not in wanted:
                on_run(self._entries[position][0])
        for chunk in self.runner.chunks(wanted, seed) if wanted else ():
            self._keep(chunk, self._job)
            for _, run in chunk:
                on_run(run)
                if run.fatal:
                    yield run
        yield from self._advance(positions.stop)

    def add(self, run: Run) -> None:
        """Keep a run that was made elsewhere, at the cursor. Call `drain` first."""
        self._keep([(self.cursor, run)], self._job)
        self.cursor += 1

    def adopt(self, runs: Sequence[Run]) -> None:
        """Keep the runs that a user already had, after all others, unless they are here already."""
        known = {_key(run) for run in self.runs} if runs else set()
        for run in runs:
            if _key(run) not in known:
                known.add(_key(run))
                self._keep([(self._end, run)], "imported")

    def retire_failures(self) -> None:
        """Set the job's failed runs aside, to be made again once their cause has been put right."""
        last = self._last_of_others(self._end)  # what a later job has built on must stay
        failed = [i for i, (run, _) in self._entries.items() if i > last and run.outputs is None]
        self._move(dict.fromkeys(failed))
        if self._store is not None and failed:  # or each call would add more, while it is down
            self._store.query(
                """DELETE FROM runs WHERE position IS NULL AND id NOT IN (
                SELECT max(id) FROM runs WHERE position IS NULL GROUP BY version, job, point)"""
            )

    def forget_traces(self) -> None:
        """Drop the traces of the runs that have been handed out, which a saved step has used."""
        if self._store is not None and self._traced:
            self._store.query("DELETE FROM documents WHERE name LIKE 'trace %'")
        for position in self._traced & self._entries.keys():
            run, job = self._entries[position]
            self._entries[position] = replace(run, trace=b""), job
        del self._handed[min(self._traced, default=self._end) :]
        self._traced = set()

    @property
    def _visible(self) -> int:
        return self._end if self._horizon is None else min(self._horizon, self._end)

    def _last_of_others(self, end: int) -> int:
        own = self._positions.get(self._job, ())
        return next((i for i in reversed(range(end)) if i in self._entries and i not in own), -1)

    def _put(self, position: int, run: Run, job: str) -> None:
        self._entries[position], self._end = (run, job), max(self._end, position + 1)
        self._positions[job].add(position)
        if run.trace:
            self._traced.add(position)

    def _advance(self, stop: int) -> list[Run]:
        start, self.cursor = self.cursor, stop
        return [self._entries[position][0] for position in range(start, stop)]

    def _keep(self, chunk: Sequence[tuple[int, Run]], job: str) -> None:
        if self._store is not None:
            self._store.claim()
            with self._store.transaction():
                for position, run in chunk:
                    outputs = run.outputs and json.dumps(run.outputs)
                    texts = (
                        text.encode(errors="replace").decode() for text in (run.error, run.log)
                    )
                    row = [
                        self._version,
                        position,
                        job,
                        json.dumps(dict(run.point)),
                        outputs,
                        *texts,
                    ]
                    self._store.query("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
                    if run.trace:
                        name = "'trace ' || last_insert_rowid()"
                        self._store.query(f"INSERT INTO documents VALUES ({name}, ?)", [run.trace])
        for position, run in chunk:
            self._put(position, run, job)

    def _move(self, moves: Mapping[int, int | None]) -> None:
        if self._store is not None and moves:
            self._store.claim()
            with self._store.transaction():
                for old, new in moves.items():
                    statement = "UPDATE runs SET position = ? WHERE position = ? AND version = ?"
                    self._store.query(statement, [new, old, self._version])
        for old, new in moves.items():
            run, job = self._entries.pop(old)
            self._positions[job].remove(old)
            del self._handed[old if new is None else new :]
            if new is not None:
                self._put(new, run, job)
        if moves:
            self._end = max(self._entries, default=-1) + 1


def saved_runs(store: Store, version: str) -> Iterator[tuple[int | None, str, Run]]:
    """Yield a version's runs with their positions and jobs. A retired one has no position."""
    statement = """SELECT position, job, point, outputs, error, log, content FROM runs
        LEFT JOIN documents ON name = 'trace ' || id WHERE version = ?
        ORDER BY position IS NULL, position, id"""
    for position, job, point, outputs, error, log, trace in store.query(statement, [version]):
        yield (
            position,
            job,
            Run(
                json.loads(point),
                outputs and tuple(json.loads(outputs)),
                error,
                log,
                trace=trace or b"",
            ),
        )


def _key(run: Run) -> tuple[str, ...]:
    return tuple(f"{value:.12g}" for value in (*run.point.values(), *(run.outputs or ())))
