"""Getting calls of a simulator made: here, on local workers, or on any executor."""

import contextlib
import math
import queue
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
)
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import cloudpickle

from botwin.errors import BotwinWarning, SettingError, SimulatorError, warn
from botwin.problem.settings import check_count
from botwin.simulation.programs.command import Command, Launch
from botwin.simulation.programs.folders import RunFolder
from botwin.simulation.replay import Replay
from botwin.simulation.task import Task
from botwin.simulation.workers import child, guest
from botwin.simulation.workers.child import Reply
from botwin.simulation.workers.pool import Pool

Workers: TypeAlias = int | Executor | Any  # or a Dask client
Replies: TypeAlias = list[tuple[int, Reply]]

_CHUNK_SECONDS = 0.1  # cheap calls travel and are saved together, about this long's worth at a time
_LEAST_CHUNKS = 8  # for each worker, so that a design loop's small batches are never chunked


class Dispatcher:
    """Makes calls, and turns every way in which one can fail into a reply that says why.

    A plain function with one worker and no time limit is called in this process. Otherwise it runs
    in worker processes, which last until `close` or until the dispatcher is collected.

    Attributes:
        size: How many calls can go at once.
    """

    def __init__(self, task: Task, workers: Any, folder: RunFolder | None) -> None:
        self._executor: Any = None
        self._pool: Pool | None = None
        self._simulator: Callable[..., Any] | None = task.simulator
        self._timeout = None if task.timeout == math.inf else task.timeout
        self._pickled: bytes | None = None
        self._visit: guest.Visit | None = None
        self._apart = task.timeout is not None
        self._pace = math.inf  # the seconds that a call took of late
        outer = task.simulator
        inner = outer.simulator if isinstance(outer, Replay) else outer
        self._program = isinstance(inner, Command)
        if isinstance(inner, Command):
            (launch := Launch(inner, task.layout(), self._timeout, folder)).check()
            self._simulator = (
                replace(outer, simulator=launch) if isinstance(outer, Replay) else launch
            )
            self._apart, self._timeout = True, None
        if isinstance(workers, Integral):
            self.size = check_count("workers", workers)
        elif hasattr(workers, "submit"):
            is_client = hasattr(workers, "get_executor")
            self._executor = workers.get_executor() if is_client else workers
            client = getattr(self._executor, "_client", None)  # behind an executor of Dask's
            threads = sum(client.nthreads().values()) if hasattr(client, "nthreads") else 0  # type: ignore[union-attr]
            self.size = threads or getattr(workers, "_max_workers", 1)
        else:
            raise SettingError(
                f"workers must be a number, an executor or a Dask client, not {workers!r}."
            )

    def replies(self, calls: Sequence[Mapping[str, Any]]) -> Iterator[Replies]:
        """Yield replies with their places in ``calls``, a chunk at a time as they finish."""
        simulator = simulator_of(self._simulator)
        most = max(1, len(calls) // (_LEAST_CHUNKS * self.size))
        if self._executor is None and self.size == 1 and not self._apart:
            yield from _here(simulator, calls, most)
            return
        timed = self._timeout is not None or self._program
        size = 1 if timed else max(1, int(min(most, _CHUNK_SECONDS / self._pace)))
        places = range(len(calls))
        yield from self._away(simulator, calls, [places[i : i + size] for i in places[::size]])

    def close(self) -> None:
        """Stop any local workers. An executor that the user gave is left alone."""
        if self._pool is not None:
            self._pool = None
            self._stop()
        if self._visit is not None:
            guest.dismiss(self._visit.key)

    def _away(
        self,
        simulator: Callable[..., Any],
        calls: Sequence[Mapping[str, Any]],
        chunks: Sequence[Sequence[int]],
    ) -> Iterator[Replies]:
        futures: dict[Future[Reply], Sequence[int]] = {}
        broken: BaseException | None = None
        suspects: list[int] = []  # of a chunk that crashed, to be tried one by one
        try:
            for chunk in chunks:
                futures[self._submit(simulator, [calls[i] for i in chunk])] = chunk
            for future in _finishing(list(futures)):
                chunk = futures.pop(future)
                try:
                    reply = future.result()
                except (BrokenExecutor, CancelledError, OSError) as error:
                    broken = error  # no fault of this run's, which is left to be made again
                    continue
                except Exception as error:  # such as a run that Dask saw kill several workers
                    reply = Reply(error=f"{type(error).__name__}: {error}")
                if reply.error and len(chunk) > 1:
                    suspects += chunk
                else:
                    yield self._unpacked(chunk, reply)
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
        if suspects:
            yield from self._away(simulator, calls, [[i] for i in suspects])

    def _unpacked(self, chunk: Sequence[int], reply: Reply) -> Replies:
        if reply.error:
            return [(chunk[0], reply)]
        (first, *rest), seconds = reply.value
        self._pace = max(seconds / len(chunk), 1e-6)
        first = replace(first, log=reply.log + first.log)  # what the worker printed
        return list(zip(chunk, [first, *rest], strict=True))

    def _submit(
        self, simulator: Callable[..., Any], calls: list[Mapping[str, Any]]
    ) -> Future[Reply]:
        if self._executor is not None:
            visit = self._visit = self._visit or self._visiting(simulator)
            stays = visit.pickled is None
            sent = calls if stays else _pickled(calls, "An argument of the simulator")
            return self._executor.submit(guest.call, visit, sent, uuid.uuid4().hex)
        if self._pickled is None:
            self._pickled = _pickled(simulator, "The simulator")
        if self._pool is None:
            self._pool = Pool(self.size)
            self._stop = weakref.finalize(self, self._pool.close)
        sent = _pickled(calls, "An argument of the simulator")
        return self._pool.submit(self._pickled, sent, self._timeout)

    def _visiting(self, simulator: Callable[..., Any]) -> guest.Visit:
        here = isinstance(self._executor, ThreadPoolExecutor) and not self._apart
        pickled = None if here else _pickled(simulator, "The simulator")
        if here and self.size > 1:
            try:
                pickled = cloudpickle.dumps(simulator)
            except Exception as error:
                cause = _unsendable("The simulator", error)
                warn(BotwinWarning(f"{cause} So its runs take turns, lest they share its state."))
        own = simulator if here else None
        return guest.Visit(uuid.uuid4().hex, pickled, own, self._apart, self._timeout, self.size)


def simulator_of(simulator: Callable[..., Any] | None) -> Callable[..., Any]:
    """Return a problem's simulator, or explain that it has none."""
    if simulator is None:
        raise SettingError(
            "This problem has no simulator. Give it one, or make the runs yourself with "
            "Calibration's ask and tell."
        )
    return simulator


def _finishing(futures: Sequence[Future[Reply]]) -> Iterator[Future[Reply]]:
    """Do ``as_completed``. On Windows, Ctrl-C cannot end a wait that has no time limit."""
    done: queue.SimpleQueue[Future[Reply]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left = len(futures)
    while left:
        with contextlib.suppress(queue.Empty):
            future, left = done.get(timeout=0.5), left - 1
            yield future


def _here(
    simulator: Callable[..., Any], calls: Sequence[Mapping[str, Any]], most: int
) -> Iterator[Replies]:
    places = iter(range(len(calls)))
    while True:
        chunk: Replies = []
        deadline = time.monotonic() + _CHUNK_SECONDS
        try:
            for i in places:
                chunk.append((i, child.call(simulator, calls[i])))
                if len(chunk) == most or time.monotonic() > deadline:
                    break
        except KeyboardInterrupt:
            yield chunk
            raise
        if not chunk:
            return
        yield chunk


def _pickled(value: Any, what: str) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise SettingError(
            f"{_unsendable(what, error)} Open its files and connections inside the function, or "
            "use a ThreadPoolExecutor and no time limit."
        ) from None


def _unsendable(what: str, error: Exception) -> str:
    return f"{what} cannot be sent to another process: {error}."
