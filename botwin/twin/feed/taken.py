"""The rows that a twin has taken from a file, each known by its time and a hash of its values.

The file may therefore be sorted, saved in another format, or cut down to its latest rows.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin.data.times import in_zone, zone_name
from botwin.errors import DataError
from botwin.problem.ranges import Array
from botwin.storage.store import Store
from botwin.twin.history import History
from botwin.twin.labels import zone_of


@dataclass(frozen=True)
class Rows:
    """A file's ``n`` rows that have a time, in order of that.

    Attributes:
        table: Their cells.
        times: Their times.
        starts: Those at which their batches begin.
        instants: Their times as numbers.
        keys: Their starts as numbers.
        hashes: Those of their times and values.
        local_instants: The instants that they would have if their zone were not known.
        local_hashes: Likewise.
    """

    table: pd.DataFrame
    times: pd.Series
    starts: pd.Series
    instants: Array
    keys: Array
    hashes: Array
    local_instants: Array
    local_hashes: Array

    @classmethod
    def of(cls, table: pd.DataFrame, names: list[str], times: pd.Series, starts: pd.Series) -> Self:
        """Take the rows that some sorted times label. They are known by the named columns."""
        table, instants = table.loc[times.index], as_numbers(times)
        values = table[names].to_numpy(float)
        own = local = instants, hashes_of(instants, values)
        if zone_of_column(times) is not None:
            on_the_wall = as_numbers(times.dt.tz_localize(None))
            local = on_the_wall, hashes_of(on_the_wall, values)
        return cls(table, times, starts, instants, as_numbers(starts), own[1], *local)

    def __len__(self) -> int:
        return len(self.instants)

    def known_by(self, hashes: Array) -> Array:
        """Return the mask of those that have one of some hashes, with their zone or without."""
        return np.isin(self.hashes, hashes) | np.isin(self.local_hashes, hashes)

    def source(self, which: Array) -> dict[str, Any]:
        """Return what is remembered of some of them, which make a batch."""
        key = self.keys[which[-1]]
        return {"key": key, "times": self.instants[which], "hashes": self.hashes[which]}


class Taken:
    """Those of a saved twin.

    Attributes:
        sources: What each of its steps from a file has remembered of its rows.
    """

    def __init__(self, store: Store, history: History) -> None:
        blobs = store.query("SELECT step, source FROM steps ORDER BY step")
        by_step = {step: source for step, blob in blobs if (source := store.decode(blob))}
        self.sources = [*by_step.values()]

        def has_zone(step: int) -> bool:
            return zone_of(history.as_labelled(step)) is not None

        self._unzoned = bisect_left([*by_step], True, key=has_zone)  # which all come first
        self._zone: Any = None

    def check(self, rows: Rows) -> None:
        """Refuse times of another kind than the earlier ones. Dates may gain a zone."""
        if not (self.sources and len(rows)):
            return
        if self.sources[-1]["times"].dtype != rows.instants.dtype:
            raise DataError(
                "The times were dates and are now plain numbers, or the other way round."
            )
        self._zone = zone_of_column(rows.times)
        if self._zone is None and self._unzoned < len(self.sources):
            raise DataError("The dates had a time zone, and now have none. Give timezone again.")
        if self._zone is not None and self._unzoned and not zone_name(self._zone):
            raise DataError("The dates now have offsets. Give timezone, for the earlier ones.")

    def add(self, source: dict[str, Any]) -> None:
        """Remember one more step's rows."""
        self.sources.append(source)
        self._unzoned += self._zone is None and self._unzoned == len(self.sources) - 1

    def matched(self, rows: Rows) -> tuple[Array, Array]:
        """Return the masks of the rows that it has taken, and of those that have changed since."""
        same, edited = np.zeros((2, len(rows)), dtype=bool)
        eras = [
            (self.sources[: self._unzoned], rows.local_instants, rows.local_hashes),
            (self.sources[self._unzoned :], rows.instants, rows.hashes),
        ]
        for sources, instants, hashes in (each for each in eras if each[0]):
            old_times = np.concatenate([each["times"] for each in sources])
            old_hashes = np.concatenate([each["hashes"] for each in sources])
            same[~same] = _among(hashes[~same], old_hashes)
            gone = old_times[~_among(old_hashes, hashes)]
            edited[~same] |= _among(instants[~same], gone)
        return same, edited & ~same

    @property
    def last(self) -> tuple[Any, Any]:
        """The key of the last batch, and the instant of its last row, or else minus infinity."""
        if not self.sources:
            return -np.inf, -np.inf
        last = np.array([self.sources[-1]["key"], self.sources[-1]["times"][-1]])
        if self._zone is not None and self._unzoned == len(self.sources):
            last = as_numbers(pd.Series(in_zone(pd.DatetimeIndex(last), self._zone)))
        return last[0], last[1]


def zone_of_column(times: pd.Series) -> Any:
    """Return the time zone of some times, if they have one."""
    return getattr(times.dtype, "tz", None)


def as_numbers(times: pd.Series) -> Array:
    """Return times as floats, or as nanoseconds since 1970."""
    if times.dtype.kind == "M":
        return times.dt.as_unit("ns").astype("int64").to_numpy()
    return times.to_numpy(float)


def hashes_of(instants: Array, values: Array) -> Array:
    """Hash each row. Values count to seven digits, so that saving the file again changes none."""
    with np.errstate(over="ignore"):
        rounded = np.where(np.isnan(values), np.float32("nan"), (values + 0.0).astype(np.float32))
    hashes = np.zeros(len(instants), dtype=np.uint64)
    for column in [instants.view(np.uint64), *rounded.view(np.uint32).T]:
        hashes = (hashes ^ column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return hashes


def _among(values: Array, pool: Array) -> Array:
    """Say which values are in the pool, where each of its members stands for only one of them."""
    pool, order = np.sort(pool), values.argsort(kind="stable")
    ordered, found = values[order], np.empty(len(values), dtype=bool)
    rank = np.arange(len(values)) - ordered.searchsorted(ordered)
    found[order] = rank < pool.searchsorted(ordered, "right") - pool.searchsorted(ordered)
    return found
