"""Cutting a table of measurements into batches by its times."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.times import read_times
from botwin.errors import SettingError

_UNITS = {
    "s": "s",
    "min": "min",
    "h": "h",
    "H": "h",
    "d": "D",
    "D": "D",
    "w": "W",
    "W": "W",
    "M": "M",
    "MS": "M",
}


@dataclass(frozen=True)
class Batching:
    """How rows make batches.

    Attributes:
        time: The column of times. Without it, rows are numbered from 0.
        batch: A period such as ``"1D"``, or a width for times that are numbers. Without it, the
            rows that have the same time are a batch.
        dayfirst: As for `read_times`.
        timezone: As for `read_times`. A day or longer begins at midnight there.
    """

    time: str | None = None
    batch: str | float | None = None
    dayfirst: bool | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.batch, str):
            self._period()
        elif self.batch is not None and not self.batch > 0:
            raise SettingError(f"batch must be above 0, not {self.batch}.")

    def times(self, table: pd.DataFrame) -> pd.Series:
        """Return each row's time."""
        if self.time is not None:
            settings: dict[str, Any] = {"dayfirst": self.dayfirst, "timezone": self.timezone}
            times = read_times(table[self.time], **settings, dates=isinstance(self.batch, str))
            return times.dt.total_seconds() if times.dtype.kind == "m" else times
        if self.batch is None or isinstance(self.batch, str):
            raise SettingError(
                'To follow a file, name its column of times with time = "..." under [data], or '
                "give a number of rows with batch = 10."
            )
        return pd.Series(np.arange(len(table), dtype=float), table.index)

    def starts(self, times: pd.Series) -> pd.Series:
        """Return the time at which each row's batch begins."""
        if self.batch is None or times.empty:
            return times
        if (times.dtype.kind == "M") != isinstance(self.batch, str):
            kind, form = ("dates", '"1D"') if times.dtype.kind == "M" else ("plain numbers", "10")
            raise SettingError(
                f"The column {self.time!r} holds {kind}, so batch must be like {form}, not "
                f"{self.batch!r}." + " If they stand for dates, give date_format." * (form == "10")
            )
        if not isinstance(self.batch, str):
            return (times / self.batch + 1e-9) // 1 * self.batch
        (count, unit), wall = self._period(), times.dt.tz_localize(None)
        if unit == "M":
            months = wall.to_numpy().astype("datetime64[M]").astype(int) // count * count
            floor = pd.Series(months.astype("datetime64[M]").astype("datetime64[ns]"), times.index)
        else:
            monday = pd.Timedelta(days=4 * (unit == "W"))  # from Thursday, 1 January 1970
            floor = (wall - monday).dt.floor(
                f"{7 * count}D" if unit == "W" else f"{count}{unit}"
            ) + monday
        if unit in ("s", "min", "h"):
            return times - (wall - floor)
        return floor.dt.tz_localize(
            times.dt.tz, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward"
        )

    def is_open(self, start: pd.Timestamp | float) -> bool:
        """Say whether the clock is still inside the period that began at ``start``."""
        if not isinstance(start, pd.Timestamp) or self.batch is None:
            return False
        return bool(self.starts(pd.Series([pd.Timestamp.now(start.tz)])).iloc[0] == start)

    def _period(self) -> tuple[int, str]:
        found = re.fullmatch(r"\s*([1-9]\d*)?\s*([A-Za-z]+)\s*", str(self.batch))
        if not found or found[2] not in _UNITS:
            raise SettingError(
                'batch must be a period like "30s", "10min", "1h", "1D", "1W" or "1M", or a '
                f"number, not {self.batch!r}."
            )
        return int(found[1] or 1), _UNITS[found[2]]
