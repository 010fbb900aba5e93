"""The file that ``botwin run`` reads, which may be growing."""

import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from botwin.cli.project import Project
from botwin.data.files.source import paths_of
from botwin.data.unusable import Reasons

_AT_REST = 60.0  # seconds after which a last line with no line end is taken to be whole


class Source:
    """Reads a file of measurements as a twin file says, and again only if it has changed."""

    def __init__(self, project: Project, data: Path) -> None:
        self._project = project
        self._data = data
        self._read: tuple[object, pd.DataFrame, Reasons] | None = None

    def read(self, *, final: bool) -> tuple[pd.DataFrame, Reasons]:
        """Return its table, and the reasons of the rows that lost a cell."""
        growing = not final and self._age() < _AT_REST
        version = self._stamp(), growing
        if self._read is None or self._read[0] != version:
            reasons: Reasons = {}
            table = self._project.table(self._data, timed=True, growing=growing, unusable=reasons)
            self._read = version, table, reasons
        return self._read[1:]

    def changes(self, interval: float) -> Iterator[bool]:
        """Look every ``interval`` seconds, for ever, and yield when it is worth reading again.

        Yields:
            Whether it was written to within that interval.
        """
        last = None
        while True:
            age = self._age()
            # A batch may become ready with no change to the file, as the clock moves on.
            now = self._stamp(), age < interval, time.time() // _AT_REST
            if now != last:
                yield age < interval
            last = now
            time.sleep(interval)

    def _stamp(self) -> tuple[float, int] | None:
        try:
            facts = [each.stat() for each in paths_of(self._data)]
            return max(each.st_mtime for each in facts), sum(each.st_size for each in facts)
        except (OSError, ValueError):
            return None

    def _age(self) -> float:
        stamp = self._stamp()
        return 0.0 if stamp is None else abs(time.time() - stamp[0])
