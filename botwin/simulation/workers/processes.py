"""Starting a program, and killing a process with all that it started."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import psutil

_TAIL = 4000  # characters of a log that are kept with a run
_LINES = 40  # and of its lines


class Tree:
    """A process that is about to be started, and all its descendants.

    They are known by their parents, by their process group, and by a mark in their environment. So
    one that has left the group, or has been orphaned, is still found.

    Attributes:
        environment: What the first must be given.
        root: Its number, for as long as that cannot be another's.
    """

    def __init__(self) -> None:
        self._mark, self._older = f"BOTWIN_{uuid.uuid4().hex.upper()}", set(psutil.pids())
        self.environment = {self._mark: "1"}
        self.root: psutil.Process | None = None

    def plant(self, pid: int) -> None:
        """Take note of the first process."""
        with contextlib.suppress(psutil.Error):
            self.root = psutil.Process(pid)

    def kill(self) -> None:
        """Kill them all, and look again in case one was starting another. This one comes last."""
        killed = {os.getpid()}
        while found := [each for each in self._members() if each.pid not in killed]:
            for each in found:
                killed.add(each.pid)
                with contextlib.suppress(psutil.Error):
                    each.kill()
        if self.root is not None and sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.killpg(self.root.pid, signal.SIGKILL)

    def _members(self) -> list[psutil.Process]:
        found = [self.root] if self.root is not None and self.root.is_running() else []
        for pid in set(psutil.pids()) - self._older:
            with contextlib.suppress(psutil.Error, OSError):
                if self._mark in (process := psutil.Process(pid)).environ():
                    found.append(process)
        for each in found[:]:
            with contextlib.suppress(psutil.Error):
                found += each.children(recursive=True)
        return found


def run_process(
    argv: Sequence[str],
    folder: Path | None,
    out: IO[bytes],
    err: IO[bytes],
    timeout: float | None,
    given: IO[bytes],
) -> str:
    """Run a program with no shell, leave none of its processes behind, and say why it failed."""
    tree, expired = Tree(), threading.Event()
    try:
        process = subprocess.Popen(
            argv,
            cwd=folder,
            env=os.environ | tree.environment,
            stdin=given,
            stdout=out,
            stderr=err,
            # Either keeps the terminal's Ctrl-C from it, which would pass for a failed run.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    except OSError as error:
        return f"Could not start {argv[0]}: {error.strerror}."

    def expire() -> None:
        expired.set()
        tree.kill()

    timer = threading.Timer(
        min(timeout or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX / 2), expire
    )
    timer.daemon = True
    try:
        tree.plant(process.pid)
        timer.start()
        status = process.wait()
    finally:
        timer.cancel()
        tree.kill()
        process.wait()
    if expired.is_set():
        return timed_out(timeout)
    if status < 0:
        return f"The run was killed by signal {-status}."
    return f"The run exited with status {status}." if status else ""


def timed_out(timeout: float | None) -> str:
    """Give the reason for a run that was stopped."""
    return f"The run was stopped at its time limit of {timeout:g} s."


def tail(file: IO[bytes]) -> str:
    """Return the end of an open log."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL))
    return "".join(file.read().decode(errors="replace").splitlines(keepends=True)[-_LINES:])
