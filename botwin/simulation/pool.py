"""Local worker processes that can be killed one at a time."""

import contextlib
import os
import queue
import signal
import tempfile
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

from botwin.simulation import child
from botwin.simulation.child import Reply

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Slot:
    """One loky executor with one process, so that a crash or a hang costs only its own run."""

    def __init__(self, threads: int) -> None:
        self._environment = {name: os.environ.get(name, str(threads)) for name in _THREAD_SETTINGS}
        self._executor: Any = None
        self._pid: int | None = None
        self._lock, self._closed = threading.Lock(), False
        self._log = tempfile.NamedTemporaryFile(prefix="botwin-", delete=False)  # noqa: SIM115

    def run(self, simulator: bytes, calls: bytes, timeout: float | None) -> Reply:
        try:
            if self._executor is None and (failure := self._start(simulator)):
                self._stop()
                return Reply(error="The simulator could not be loaded in a worker.", log=failure)
            self._log.truncate(0)
            reply = self._executor.submit(child.call_and_flush, simulator, calls).result(timeout)
            return Reply(reply.value, reply.error, child.tail(self._log) + reply.log)
        except TimeoutError:
            error = child.timed_out(timeout)
        except BrokenExecutor:
            error = "The run crashed or exited its process."
        except Exception as failure:  # its value could not be sent back
            error = f"{type(failure).__name__}: {failure}"
        self._stop()
        return Reply(error=error, log=child.tail(self._log))

    def close(self) -> None:
        self._closed = True
        self._stop()
        with contextlib.suppress(OSError):
            os.unlink(self._log.name)

    def _start(self, simulator: bytes) -> str:
        from loky import ProcessPoolExecutor

        with self._lock:
            if self._closed:
                raise BrokenExecutor
            arguments = os.getpid(), self._log.name
            self._executor = ProcessPoolExecutor(
                1, initializer=child.become_worker, initargs=arguments, env=self._environment
            )
            started = self._executor.submit(child.warm_up, simulator)
        self._pid, failure = started.result()
        return str(failure)

    def _stop(self) -> None:
        with self._lock:
            executor, pid, self._executor, self._pid = self._executor, self._pid, None, None
            if pid is not None:
                with contextlib.suppress(OSError):
                    os.kill(pid, signal.SIGTERM)  # on which it kills the programs that it started
                    for _ in range(50):
                        time.sleep(0.004)
                        os.kill(pid, 0)
                child.kill_group(pid)
            if executor is not None:
                executor.shutdown(kill_workers=True)


class Pool:
    """``size`` workers, each started when it is first needed and again after it dies."""

    def __init__(self, size: int) -> None:
        self._slots = [_Slot(max(1, (os.cpu_count() or 1) // size)) for _ in range(size)]
        self._idle: queue.LifoQueue[_Slot] = queue.LifoQueue()
        for slot in self._slots:
            self._idle.put(slot)
        self._threads = ThreadPoolExecutor(size, thread_name_prefix="botwin")

    def submit(self, simulator: bytes, calls: bytes, timeout: float | None) -> Future[Reply]:
        """Start a run. Its clock starts when a worker takes it up."""

        def run() -> Reply:
            slot = self._idle.get()
            try:
                return slot.run(simulator, calls, timeout)
            finally:
                self._idle.put(slot)

        return self._threads.submit(run)

    def close(self) -> None:
        """Kill the workers, with whatever they are running."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for slot in self._slots:
            slot.close()
        self._threads.shutdown()
