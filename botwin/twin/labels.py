"""The times that label a twin's steps: as they are saved, and as they compare."""

import datetime
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.times import in_zone, zone_name


def saved_time(time: Any) -> Any:
    """Return a label as a plain value."""
    if isinstance(time, datetime.date | np.datetime64):
        stamp = pd.Timestamp(time)
        return {"stamp": stamp.isoformat(), "zone": zone_name(stamp.tzinfo)}
    if isinstance(time, Real):
        return int(time) if isinstance(time, Integral) else float(time)
    return None if time is None else str(time)


def loaded_time(saved: Any) -> Any:
    """Undo `saved_time`."""
    if not isinstance(saved, dict):
        return saved
    stamp: Any = pd.Timestamp(saved["stamp"])
    return stamp.tz_convert(saved["zone"]) if saved["zone"] else stamp


def as_label(time: Any) -> Any:
    """Return a row's time as a date, a whole number or a float."""
    if isinstance(time, pd.Timestamp):
        return time
    return int(time) if time % 1 == 0 else float(time)


def as_number(time: Any) -> Any:
    """Return a label that is a date as nanoseconds since 1970, and any other as it is."""
    return time.value if isinstance(time, pd.Timestamp) else time


def zone_of(time: Any) -> Any:
    """Return a label's time zone, if it has one."""
    return getattr(time, "tzinfo", None)


def localised(time: Any, zone: Any) -> Any:
    """Take a date with no zone as a local time in one, if one is given."""
    if zone is None or not isinstance(time, pd.Timestamp) or time.tz is not None:
        return time
    return in_zone(pd.DatetimeIndex([time]), zone)[0]


def last_row_time(time: Any, source: Mapping[str, Any]) -> Any:
    """Return the time of the last row of a batch from a file, which is labelled by its start."""
    if not source:
        return None
    last = source["times"][-1]
    if isinstance(time, pd.Timestamp):
        return time + pd.Timedelta(int(last - source["key"]), "ns")
    return as_label(last)


def end_of(summary: Mapping[str, Any]) -> Any:
    """Return the time up to which a step has seen readings, as far as that is known."""
    end, time = summary.get("end"), summary["time"]
    return time if end is None else localised(loaded_time(end), zone_of(time))
