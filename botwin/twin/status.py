"""Where a twin stands, what has changed and what is to come, in plain words."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from botwin.display import Summary, at_time, estimates, held, label, values
from botwin.twin.changes import OPEN
from botwin.twin.history import History
from botwin.twin.labels import end_of
from botwin.twin.set_aside import SPINNING_UP
from botwin.twin.step import CHANGED, DRIFTING, STEADY, UNEXPLAINED, UNKNOWN

_NO_STEP = {
    UNKNOWN: "what it is is not yet known",
    STEADY: "it passed, and no parameter moved",
}
_LISTED = 3  # of the latest changes, and of the latest stretches that were set aside
_UNITS = {"a day": 86_400e9, "an hour": 3600e9, "a minute": 60e9, "a second": 1e9}


def summary(
    history: History,
    estimate: Mapping[str, float],
    interval: Mapping[str, tuple[float, float]],
    limits: pd.DataFrame | None,
) -> Summary:
    """Return what a twin prints."""
    notes = [
        *held(estimate, history.space.free),
        *changes(history)[-_LISTED:],
        *limits_ahead(limits),
    ]
    notes += gains(history) + latest_set_aside(history)
    return Summary(status(history), estimates(history.space.unknowns(estimate), interval), notes)


def status(history: History) -> str:
    """Say what state the twin is in."""
    unfed = history.unfed()
    if not len(history):
        return "The twin has had no batch yet" + (f": {unfed}." if unfed else ".")
    last = history.step(index := len(history) - 1)
    if unfed:
        return f"The twin is not being fed: {unfed}. What follows is as of {when(last, index)}."
    return f"As of {when(last, index)}, {standing(last)}."


def latest_set_aside(history: History) -> list[str]:
    """Say what was last set aside, and how much was before that."""
    spans = history.set_aside()
    lines = [str(each) for each in spans[-_LISTED:]]
    if len(spans) > _LISTED:
        lines.append(f"Those are the latest of {len(spans):,} stretches. The report has more.")
    return lines


def when(summary: Mapping[str, Any], index: int, *, end: bool = True) -> str:
    """Name a step's end or start, with the time of day if steps are less than a day apart."""
    clock, start = summary.get("duration", math.nan) < _UNITS["a day"] / 1.5, summary["time"]
    time = end_of(summary) if end else start
    if isinstance(start, pd.Timestamp) and start == start.normalize() and not clock:
        time = time.normalize()
    return label(time, index, clock=clock)


def standing(summary: Mapping[str, Any]) -> str:
    """Put a step's state in words."""
    state, moving = summary["state"], drift(summary)
    if not summary["estimate"]:
        return "the twin is waiting for a batch to calibrate to"
    if state == UNEXPLAINED:
        return "the twin has met a change that no parameter value explains" + _symptom(summary)
    spinning_up = any(each["reason"] == SPINNING_UP for each in summary.get("set_aside", ()))
    if state == UNKNOWN and spinning_up and not summary["rows"]:
        return "the twin is waiting for its simulator's state to settle, with its parameters kept"
    if state == UNKNOWN and math.isnan(summary["statistic"]):  # nothing was tested
        return "the twin is calibrated to its latest usable readings"
    if state == UNKNOWN:
        return "it is not yet known whether, or how, the system has changed"
    if state == CHANGED:
        found = f": {moves(summary['change'])}" if "change" in summary else ""
        return f"the twin has recalibrated after a change{found}" + f"; {moving}" * bool(moving)
    return f"the twin is in step, and {moving or 'steady'}"


def drift(summary: Mapping[str, Any]) -> str:
    """Say which parameters are drifting, and how fast."""
    span, unit, duration = 1.0, "a step", summary.get("duration", math.nan)
    if duration > 0 and not isinstance(summary["time"], int | float | str | None):
        unit = next((k for k, size in _UNITS.items() if size < 1.5 * duration), "a second")
        span = duration / _UNITS[unit]
    elif duration > 0:
        span, unit = duration, "for each unit of time"
    return " and ".join(
        f"{name} is drifting by {each['slope'] / span:+.2g} {unit}"
        for name, each in summary.get("drift", {}).items()
    )


def moves(change: Mapping[str, Any]) -> str:
    """Say what a change did."""
    verb, pairs = "drifted" if change["kind"] == DRIFTING else "went", change["moved"].items()
    moved = " and ".join(f"{name} {verb} from {a:.3g} to {b:.3g}" for name, (a, b) in pairs)
    if change["symptom"]:
        return f"{moved}, but " * bool(moved) + "no parameter value explained it" + _symptom(change)
    return _NO_STEP.get(change["kind"], moved)


class Event(NamedTuple):
    """A change in words: when it began, when it was found, and what it did then."""

    began: str
    noticed: str
    alarm: bool
    outcome: str

    def __str__(self) -> str:
        opening = f"A change began around {self.began} and was noticed by {self.noticed}"
        opening = opening if self.alarm else f"There was maintenance before {self.noticed}"
        return f"{opening}: {self.outcome}."


def changes(history: History) -> list[Event]:
    """Describe each alarm, and each piece of maintenance."""
    events, found = history.events(), []
    for (index, event), end in zip(events.items(), [*events, len(history)][1:], strict=True):
        later = map(history.step, range(min(end, index + OPEN) - 1, index - 1, -1))
        change = next((each["change"] for each in later if "change" in each), None)
        if change is not None:
            onset, outcome = min(change["step"], index), moves(change)
        elif (onset := event["onset"]) is None:
            continue  # maintenance, before there was anything to compare
        else:  # the step has no description of its change, as with the paper's procedure
            last = min(end, index + OPEN) - 1
            before, after = (values(history.estimate_at(k)) for k in (max(onset - 1, 0), last))
            outcome = f"from {before} to {after}"
            if history.step(last)["unexplained"]:
                outcome = "no parameter value explained it"
        began, noticed = when(history.step(onset), onset, end=False), when(event, index)
        found.append(Event(began, noticed, event["alarm"], outcome))
    return found


def limits_ahead(table: pd.DataFrame | None) -> list[str]:
    """Say when each parameter will reach its limit."""
    if table is None:
        return []
    sides, questions = table.attrs["side"], table.attrs["in doubt"]
    rows = table.iterrows()
    return [questions.get(name) or _limit(str(name), row, sides[name]) for name, row in rows]


def gains(history: History) -> list[str]:
    """Say what following the system has done for the forecasts of each output."""
    latest = map(history.step, range(len(history) - 1, max(len(history) - OPEN, 0) - 1, -1))
    errors: dict[str, list[float]] = next(
        (each["errors"] for each in latest if "errors" in each), {}
    )
    found = []
    for name, (own, first) in errors.items():
        if not first > 0:
            continue
        share = round(100 * (1 - own / first))
        outcome = f"cut the forecasts' error in {name} by {share}%"
        if share < 0:
            outcome = f"raised the forecasts' error in {name} by {-share}%"
        elif share == 0:
            outcome = f"gained nothing in the forecasts of {name}"
        figures = f"{own:.3g}, against {first:.3g} for the first calibration"
        found.append(f"Recalibrating has {outcome}: {figures}.")
    return found


def _limit(name: str, row: pd.Series, side: str) -> str:
    stamps = [each for each in row if isinstance(each, pd.Timestamp)]
    by_day = len(stamps) < 3 or max(stamps) - min(stamps) > pd.Timedelta(hours=12)

    def at(end: str) -> str:
        time, steps = row.get(f"time{end}"), row[f"steps{end}"]
        if not steps:
            return "now"
        if isinstance(time, pd.Timestamp):
            return label(time.floor("D" if by_day else "min"), 0)
        return (
            f"{math.ceil(steps):,} steps from now" if pd.isna(time) else at_time(row[f"time{end}"])
        )

    limit = f"its limit of {row['limit']:g}"
    if math.isinf(row["steps_lower"]):
        return f"{name} is not heading for {limit}."
    if math.isinf(row["steps"]):
        return f"{name} is not expected to reach {limit}. The earliest is {at('_lower')}."
    if not row["steps"]:
        crossed = "fallen below" if side == "lower" else "risen above"
        return f"{name} has {'probably ' if row['steps_upper'] else ''}{crossed} {limit}."
    latest = "never" if math.isinf(row["steps_upper"]) else at("_upper")
    span, way = f"between {at('_lower')} and {latest}", "falling" if side == "lower" else "rising"
    return f"{name} will reach {limit} around {at('')} ({span}), {way} through it."


def _symptom(found: Mapping[str, Any]) -> str:
    return f" ({found['symptom']})" if found.get("symptom") else ""
