"""What a twin's history says about going back: how far, and what is to be taken again."""

import datetime
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.declared import Declared
from botwin.data.observations import Observations, stated_noise
from botwin.data.times import instants, unaided_times
from botwin.errors import DataError, DataWarning, SettingError, warn
from botwin.problem.problem import Problem
from botwin.storage.records import forcing_from
from botwin.storage.store import Store
from botwin.twin.history import History
from botwin.twin.labels import as_number, end_of, localised, zone_of
from botwin.twin.procedure import Arrival
from botwin.twin.set_aside import FeedRecord

COPIES = "before-rewind"  # in the state's folder


@dataclass(frozen=True)
class PastStep:
    """A step as it was given.

    Attributes:
        given: Its readings.
        arrival: What else was known of it.
        runs: How many runs the twin had after it, if that is known and they serve any step.
    """

    given: Observations
    arrival: Arrival
    runs: int | None


def steps_kept(history: History, time: Any, steps: Any) -> int:
    """Return how many steps come before the first that reaches a time, or check a given count."""
    if (time is None) == (steps is None):
        raise SettingError("Give either the time to go back to, or the number of steps to keep.")
    if steps is not None:
        whole = isinstance(steps, Integral) and not isinstance(steps, bool)
        if not whole or not 0 <= steps <= len(history):
            raise SettingError(f"steps must be from 0 to {len(history)}, not {steps!r:.80}.")
        return int(steps)
    ends = {index: _plain(end_of(summary)) for index, summary in history.summaries()}
    ends = {index: end for index, end in ends.items() if isinstance(end, Real | pd.Timestamp)}
    if not ends:
        raise SettingError("The twin's steps have no times. Give the number of steps to keep.")
    limit = _like(time, ends[max(ends)])
    try:
        reached = (index for index, end in ends.items() if localised(end, zone_of(limit)) >= limit)
        return next(reached, len(history))
    except TypeError:
        raise SettingError(
            "The twin's times are not all of one kind. Give the number of steps to keep."
        ) from None


def past_steps(
    problem: Problem, history: History, declared: Declared, moving: tuple[int, ...], steps: range
) -> Iterator[PastStep]:
    """Yield some steps as they were given.

    Args:
        problem: The twin's.
        history: Its record.
        declared: What is known of its readings.
        moving: The dimensions that maintenance may move.
        steps: Their numbers.
    """
    for index in steps:
        saved = history.readings(index)
        X, Y = saved["inputs"], saved["outputs"]
        own = saved.get("given") or _inferred(problem, declared, moving, history.step(index), Y)
        side = np.zeros_like(Y) if own["side"] is None else own["side"]
        given = Observations(X, Y, side, own["sd"], pd.RangeIndex(len(Y)), np.arange(len(Y)))
        forcing = forcing_from(saved["forcing"], Y.shape[1]) if "forcing" in saved else None
        arrival = Arrival(own["times"], own["instant"], tuple(own["maintenance"]), forcing)
        reusable = own["version"] == problem.version and not problem.dynamics
        yield PastStep(given, arrival, own["runs"] if reusable else None)


def step_of(job: str) -> int:
    """Return the number of the step that a job in the log of runs is, or −1 if it is none."""
    found = re.match(r"step (\d+) ", job)
    return int(found[1]) if found else -1


def copy_path(folder: Path) -> Path:
    """Return a new place for the copy of a state, in a folder that opens like any other."""
    places = (folder / COPIES / str(number) / "state.sqlite" for number in itertools.count(1))
    return next(each for each in places if not each.exists())


def rewind_feed(store: Store, history: History) -> None:
    """Forget the rows that were set aside after the last step, so that they are tried again."""
    record, steps = FeedRecord.saved_in(store, history.zone), len(history)
    if record == FeedRecord():
        return
    end = end_of(history.step(steps - 1)) if steps else None
    dated = [each for each in record.discards if each.span.end is not None and end is not None]
    record.discards = [each for each in dated if as_number(each.span.end) <= as_number(end)]
    record.unfed, record.announced = "", min(record.announced or 0, steps)
    record.save(store)


def _inferred(
    problem: Problem,
    declared: Declared,
    moving: tuple[int, ...],
    summary: Mapping[str, Any],
    Y: np.ndarray,
) -> dict[str, Any]:
    """Work out how a step was given, if a format older than 3 saved only its values."""
    if declared.columns:
        warn(DataWarning("The oldest steps have not kept their readings' standard deviations."))
    ends = np.array([declared.limits.get(name, [np.nan] * 2) for name in problem.outputs])
    with np.errstate(invalid="ignore", divide="ignore"):
        low, high = problem.warp(ends.T)
    blank = pd.DataFrame(index=range(len(Y)))
    times = instants(None, summary["time"])
    return {
        "side": 1.0 * (high <= Y) - (low >= Y),
        "sd": stated_noise(problem, blank, declared) if declared.noise else None,
        "times": instants(None, end_of(summary)),
        "instant": float(times[0]) if len(times) else np.nan,
        "maintenance": moving if summary.get("maintenance") else (),
        "version": None,
        "runs": None,
    }


def _plain(time: Any) -> Any:
    return pd.Timestamp(time) if isinstance(time, datetime.date | np.datetime64) else time


def _like(time: Any, last: Any) -> Any:
    """Return a time as a step has it. A date with no zone is in that of the step."""
    try:
        found = unaided_times(pd.Series([time], name="time")).iloc[0]
    except DataError:
        found = None
    dated = isinstance(last, pd.Timestamp)
    if pd.isna(found) or not isinstance(found, pd.Timestamp if dated else Real):
        kind = "a date, like 2026-03-14 or 2026-03-14T06:00" if dated else "a number"
        raise SettingError(f"The time to go back to must be {kind}, not {time!r:.80}.")
    if zone_of(found) and not zone_of(last):
        raise SettingError(f"The twin's dates have no time zone, so {time!s:.80} must have none.")
    return localised(found, zone_of(last))
