"""Where each twin of a saved fleet stands, in the order in which they need attention.

Those with an alarm that still stands come first. Then the rest, by the time to their nearest limit.
Those that have fallen silent or been retired come last. It needs no torch.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin import display
from botwin.data.serials import some_of
from botwin.data.tables import beside
from botwin.display import Readable, Summary
from botwin.errors import StateError
from botwin.fleet.twins.roster import Roster, unit_folder
from botwin.problem.problem import Problem
from botwin.storage.store import Store
from botwin.twin.changes import OPEN
from botwin.twin.history import History
from botwin.twin.labels import as_number, end_of
from botwin.twin.saved import SavedTwin, described_as_saved
from botwin.twin.status import changes, limits_ahead, when
from botwin.twin.step import NOT_FED, UNEXPLAINED, UNKNOWN

SILENT = "silent"
RETIRED = "retired"
_MISSED = 5  # of its usual steps behind the rest of the fleet, after which a unit is silent
_IN_SIGHT = 10  # times a twin's age, beyond which the earliest time of a limit is not worth showing
_SHOWN = 15  # units, in a summary


@dataclass(frozen=True)
class Limit:
    """The limit that a unit will reach first.

    Attributes:
        parameter: Whose it is.
        words: When it will be reached, in a sentence.
        left: The expected time until then and the shortest, as numbers. Until the twin's steps
            have a length, each is 0 or infinite.
        row: Its row of `Twin.time_to_limit`.
    """

    parameter: str
    words: str
    left: tuple[float, float]
    row: dict[str, Any]

    @classmethod
    def nearest(cls, table: pd.DataFrame, duration: float) -> Self:
        """Choose among a twin's, whose steps usually take some ``duration``, or NaN."""
        first = int(np.lexsort([table["steps_lower"], table["steps"]])[0])
        row = table.iloc[first]
        step = duration if duration > 0 else math.inf
        expected, shortest = (row[each] and step * row[each] for each in ("steps", "steps_lower"))
        left = expected, shortest
        return cls(str(table.index[first]), limits_ahead(table)[first], left, row.to_dict())  # type: ignore[arg-type]


@dataclass
class UnitStanding:
    """One unit.

    Attributes:
        serial: Its name.
        state: That of its twin, or `SILENT` or `RETIRED`.
        alarm: What its latest alarm was, if that still stands.
        alarms: How many it has had.
        trouble: Why it is not being fed, if it is not.
        steps: How many batches it has taken.
        last: The time of its last row, if it has had one.
        as_of: That in words.
        duration: The usual time between its batches as a number, or NaN.
        estimate: Its parameters, if it has been calibrated.
        interval: Their 90% intervals.
        limit: The first that it will reach, if it has any.
        false_alarm_rate: That of its twin, or NaN.
    """

    serial: str
    state: str = UNKNOWN
    alarm: str = ""
    alarms: int = 0
    trouble: str = ""
    steps: int = 0
    last: Any = None
    as_of: str = ""
    duration: float = math.nan
    estimate: dict[str, float] = field(default_factory=dict)
    interval: dict[str, tuple[float, float]] = field(default_factory=dict)
    limit: Limit | None = None
    false_alarm_rate: float = math.nan

    @classmethod
    def of(cls, serial: str, problem: Problem, store: Store) -> Self:
        """Read it from its store."""
        history = History(problem, store)
        found = cls(serial, history.state(), trouble=history.unfed(), steps=len(history))
        if not found.steps:
            return found
        twin = SavedTwin(problem, store)
        last = history.step(found.steps - 1)
        found.last = end_of(last)
        found.as_of = when(last, found.steps - 1)
        found.duration = last.get("duration", math.nan)
        found.estimate = twin.estimate
        found.interval = twin.interval
        if not twin.estimate and not found.trouble:
            found.state = UNKNOWN
        found.false_alarm_rate = twin.false_alarm_rate

        alarms = history.alarms()
        found.alarms = len(alarms)
        if alarms and (max(alarms) >= found.steps - OPEN or last["state"] == UNEXPLAINED):
            found.alarm = str([each for each in changes(history) if each.alarm][-1])
        if (limits := twin.limits()) is not None:
            found.limit = Limit.nearest(limits, found.duration)
        return found

    @property
    def active(self) -> bool:
        """Whether it is still of the fleet."""
        return self.state not in (SILENT, RETIRED)

    def rank(self) -> tuple[Any, ...]:
        """Return what it is sorted by. A limit that may have been reached comes before any date."""
        left = self.limit.left if self.limit else (math.inf, math.inf)
        start = self.last.value if isinstance(self.last, pd.Timestamp) else 0
        times = [left[1] > 0, *(each and start + each for each in left)]
        return self.state == RETIRED, self.state == SILENT, not self.alarm, *times, not self.trouble


class FleetStanding(Readable):
    """All of a saved fleet's units.

    Args:
        problem: The fleet's. It need have no simulator.
        folder: Its saved state.
        unit: The column of serials.
        retired: The serials of the units that the user has taken out.
        known: The standings of any units that have just been read.

    Attributes:
        units: The most urgent first.
        runs: How many runs the units share.
    """

    def __init__(
        self,
        problem: Problem,
        folder: Path,
        unit: str,
        retired: Collection[str] = (),
        known: Sequence[UnitStanding] = (),
    ) -> None:
        self.problem = problem
        self._unit = unit
        described = described_as_saved(problem, folder)
        read = {e.serial: e for e in known}
        with closing(Store(folder, described, read_only=True)) as store:
            roster = Roster.saved_in(store)
            self.runs = store.count_runs(problem.version)[0]
        units = [read.get(e) or _read(e, problem, folder, described) for e in roster.units]
        for each in units:
            if trouble := roster.troubles.get(each.serial):
                each.state = NOT_FED
                each.trouble = trouble
        _mark_absent(units, retired)
        self.units = sorted(units, key=UnitStanding.rank)

    @property
    def alarmed(self) -> list[UnitStanding]:
        """The active units whose alarms still stand."""
        return [each for each in self.units if each.alarm and each.active]

    @property
    def unfed(self) -> list[UnitStanding]:
        """The units whose latest rows are not being taken."""
        return [each for each in self.units if each.state == NOT_FED]

    def false_alarm_rates(self) -> tuple[float, float]:
        """Return the most false alarms to expect of one unit's batch, and of a batch of each."""
        rates = [each.false_alarm_rate for each in self.units if each.active and each.steps]
        return max(rates, default=math.nan), sum(rates) if rates else math.nan

    def table(self) -> pd.DataFrame:
        """Return a row for each unit, in order."""
        space = self.problem.parameters
        rows = []
        for each in self.units:
            own: dict[str, Any] = {"state": each.state, "alarm": bool(each.alarm)}
            own |= {"alarms": each.alarms, "batches": each.steps, "last_time": each.last}
            for name, ends in each.interval.items():
                own |= dict(zip((f"{name}_lower", f"{name}_upper"), ends, strict=True))
            if each.limit is not None:
                own |= {"limit_of": each.limit.parameter, **each.limit.row}
            estimate = {name: each.estimate.get(name, math.nan) for name in space}
            rows.append(estimate | beside(own, space))
        return pd.DataFrame(rows, pd.Index([each.serial for each in self.units], name=self._unit))

    def in_words(self, most: int) -> pd.DataFrame:
        """Return the first so many rows, as a person reads them."""
        space = self.problem.parameters
        rows = {}
        for each in self.units[:most]:
            state = f"ALARM, {each.state}" if each.alarm and each.active else each.state
            row = beside({"state": state, "as of": each.as_of}, space)
            row |= {e: f"{each.estimate[e]:.4g}" if each.estimate else "" for e in space.free}
            if any(other.limit for other in self.units):
                row |= beside({"first limit": _briefly(each.limit, each.steps)}, space)
            rows[each.serial] = row
        return pd.DataFrame.from_dict(rows, "index")

    def notes(self, most: int) -> list[str]:
        """Describe at most so many alarms and troubles, and then the fleet as a whole."""
        notes = [f"{each.serial}: {each.alarm}" for each in self.alarmed[:most]]
        notes += [f"{each.serial} is not being fed: {each.trouble}." for each in self.unfed[:most]]
        if waiting := [e.serial for e in self.units if e.state == UNKNOWN and not e.estimate]:
            notes.append(f"There has been no batch to calibrate {some_of(waiting)} to yet.")
        if silent := [each.serial for each in self.units if each.state == SILENT]:
            notes.append(
                f"No row has come from {some_of(silent)} for some time. List a unit under retired "
                "if it has left the fleet."
            )
        of_one, of_all = self.false_alarm_rates()
        if of_all > 0:
            notes.append(
                f"False alarms: at most one in {1 / of_one:,.0f} batches for a unit, and so "
                f"{_how_often(of_all)} for the fleet."
            )
        return notes

    def headline(self) -> str:
        """Count the units that need attention, in a sentence."""
        states = [each.state for each in self.units]
        counts = {
            "with an alarm": len(self.alarmed),
            "past a limit": sum(
                e.active and bool(e.limit and not e.limit.left[0]) for e in self.units
            ),
            "not being fed": states.count(NOT_FED),
            SILENT: states.count(SILENT),
            RETIRED: states.count(RETIRED),
        }
        found = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
        headline = f"A fleet of {len(states):,} twins"
        if self.runs:
            headline += f", on {display.runs(self.runs)}"
        return f"{headline}: {found or 'none with an alarm'}."

    def _summary(self) -> Summary:
        headline = self.headline()
        if len(self.units) > _SHOWN:
            headline += f" These {_SHOWN} come first, and the report has them all."
        return Summary(headline, self.in_words(_SHOWN), self.notes(_SHOWN))


def damaged(error: StateError) -> str:
    """Say what is wrong with a unit's saved state, and what to do."""
    cause = str(error).removesuffix(".")
    return f"{cause[:1].lower()}{cause[1:]}. If that folder is deleted, the unit starts again"


def _read(serial: str, problem: Problem, state: Path, described: dict[str, Any]) -> UnitStanding:
    folder = unit_folder(state, serial)
    if not (folder / "state.sqlite").is_file():
        return UnitStanding(serial)
    try:
        with closing(Store(folder, described, read_only=True)) as store:
            return UnitStanding.of(serial, problem, store)
    except StateError as error:
        return UnitStanding(serial, NOT_FED, trouble=damaged(error))


def _mark_absent(units: Sequence[UnitStanding], retired: Collection[str]) -> None:
    """Find the units that have left. Only dates can be compared between units."""
    dated = [each for each in units if isinstance(each.last, pd.Timestamp)]
    durations = [each.duration for each in dated if each.duration > 0]
    if durations:
        now = np.quantile([as_number(each.last) for each in dated], 0.9)  # no one wrong clock's
        for each in (each for each in dated if not each.trouble):
            usual = each.duration if each.duration > 0 else np.median(durations)
            if now - as_number(each.last) > _MISSED * usual:
                each.state = SILENT
    for each in units:
        if each.serial in retired:
            each.state = RETIRED


def _briefly(limit: Limit | None, age: int) -> str:
    """Say when a limit will be reached, unless a twin of so many steps cannot see that far."""
    if limit is None or math.isinf(limit.left[1]):
        return ""
    if math.isinf(limit.left[0]) and limit.row["steps_lower"] > _IN_SIGHT * age:
        return ""
    ends = {"": "around", "_lower": "not before"}
    end = "_lower" if math.isinf(limit.row["steps"]) else ""
    steps = limit.row[f"steps{end}"]
    time = limit.row.get(f"time{end}")
    if not steps:
        return f"{limit.parameter}: {'perhaps ' if end else ''}reached"
    if isinstance(time, pd.Timestamp):
        return f"{limit.parameter}: {ends[end]} {display.label(time.floor(_grain(limit)), 0)}"
    return f"{limit.parameter}: {ends[end]} {display.at_time(limit.row[f'time{end}'])}"


def _grain(limit: Limit) -> str:
    return "D" if min(limit.left) > pd.Timedelta(days=1).value else "min"


def _how_often(rate: float) -> str:
    if rate > 0.5:
        return f"at most {rate:.2g} in each round of batches"
    return f"at most one in {1 / rate:,.0f} rounds of batches"
