"""What runs beside the simulator in a worker. It imports little, so that workers start quickly."""

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import psutil

from botwin.simulation.workers.processes import Tree

CAUTIONS = " cautions"  # a key beside the outputs, for doubts about them that the user must hear


class Fields(dict[str, Any]):
    """A named tuple, in a form that can leave the process whatever its class."""


@dataclass(frozen=True)
class Reply:
    """What came of a call: a value or a reason for failure, and anything that it logged.

    A ``fatal`` failure shows that the problem is described wrongly, so no other run would do.
    """

    value: Any = None
    error: str = ""
    log: str = ""
    fatal: bool = False


def call(simulator: Callable[..., Any], arguments: Mapping[str, Any]) -> Reply:
    """Call a simulator, and catch whatever it raises."""
    try:
        value = simulator(**arguments)
        return value if isinstance(value, Reply) else Reply(_portable(value))
    except (Exception, SystemExit) as error:
        return _failure(error)


def call_each(simulator: Any, calls: Any) -> Reply:
    """Make a chunk of calls. Its value is their replies and the seconds that they took.

    The simulator and the list of arguments may come pickled.
    """
    try:
        simulator = load(simulator) if isinstance(simulator, bytes) else simulator
        calls = pickle.loads(calls) if isinstance(calls, bytes) else calls
    except (Exception, SystemExit) as error:
        return _failure(error)
    start = time.perf_counter()
    return Reply(([call(simulator, each) for each in calls], time.perf_counter() - start))


def call_and_flush(simulator: bytes, calls: bytes) -> Reply:
    """Do `call_each`, and see that what was printed has reached the worker's log."""
    reply = call_each(simulator, calls)
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    return reply


@lru_cache(maxsize=1)
def load(pickled: bytes) -> Any:
    """Unpickle a simulator that the coordinating process sent, once for all its runs."""
    return pickle.loads(pickled)


def warm_up(pickled: bytes) -> tuple[int, str]:
    """Do a simulator's imports before a run's clock starts. Return the process and any error."""
    try:
        getattr(load(pickled), "__signature__", None)  # makes a function in a file import it
    except Exception:
        return os.getpid(), traceback.format_exc()
    return os.getpid(), ""


def become_worker(parent: int, log: str, tree: Tree) -> None:
    """Send output to a file, and arrange to die with all children when the parent does."""
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)
    if sys.platform == "win32":  # the parent decides what Ctrl-C stops
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()
    tree.plant(os.getpid())
    multiprocessing.set_start_method(None, force=True)  # a simulator's own children know no loky

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        tree.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _failure(error: BaseException) -> Reply:
    return Reply(error=f"{type(error).__name__}: {error}", log=traceback.format_exc())


def _portable(value: Any) -> Any:
    """Take tensors off their graphs and devices, so that they can leave the process."""
    if isinstance(value, float):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return Fields(_portable(value._asdict()))
    if isinstance(value, Mapping):
        return {name: _portable(each) for name, each in value.items()}
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        return [_portable(each) for each in value]
    return value.detach().cpu().double().numpy() if hasattr(value, "detach") else value
