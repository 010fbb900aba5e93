"""What a twin has not used, and why."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from botwin.data.forcing import Forcing
from botwin.display import label
from botwin.problem.ranges import Array
from botwin.storage.records import Record, pack, restoring, unpack
from botwin.storage.store import Store
from botwin.twin.labels import as_number, loaded_time, localised, saved_time

RESTARTED = "the simulator could not bridge it, and started again after it"
SPINNING_UP = "the simulator's state was not known, and had yet to fade"


@dataclass(frozen=True)
class Span:
    """Neighbouring rows that were set aside, in whole or in part, for one reason.

    Attributes:
        start: The time of the first, or None if they have none.
        end: That of the last.
        rows: How many there are. A gap has none, and runs between the rows on either side.
        reason: What follows the word "as".
    """

    start: Any
    end: Any
    rows: int
    reason: str

    def __str__(self) -> str:
        start, end = (label(each, 0, clock=True) for each in (self.start, self.end))
        when = "" if self.start is None else f" at {start}"
        if self.start != self.end:
            when = f" from {start} to {end}"
        what = f"{self.rows:,} row{'s' * (self.rows > 1)}" if self.rows else "a gap"
        return f"Set aside {what}{when}, as {self.reason.removesuffix('.')}."

    def record(self) -> Record:
        """Return it as plain values."""
        return pack("span", self, start=saved_time(self.start), end=saved_time(self.end))

    @classmethod
    def of(cls, record: Mapping[str, Any], zone: Any) -> Self:
        """Undo `record`. Dates that have no zone are taken to be in one, if it is given."""
        values = unpack("span", record)
        times = {name: localised(loaded_time(values[name]), zone) for name in ("start", "end")}
        return cls(**values | times)


@dataclass(frozen=True)
class Discard:
    """A span of a file's rows.

    Attributes:
        span: Their times and their reason.
        hashes: Those by which they are known.
        taken: Whether the rest of their cells went into a step.
        failed: Whether the simulator could not run them, so that they are not tried again.
    """

    span: Span
    hashes: Array
    taken: bool = False
    failed: bool = False


@dataclass
class FeedRecord:
    """What is saved of feeding a twin from a file, beside its steps.

    Attributes:
        discards: The rows that have been set aside.
        unfed: Why the file's latest rows are not being taken, or nothing if they are.
        steps: How many steps the twin had when that was found.
        announced: How many steps have had their alarms reported.
        set_up: A digest of the settings that have last been checked against the twin.
    """

    discards: list[Discard] = field(default_factory=list)
    unfed: str = ""
    steps: int = 0
    announced: int | None = None
    set_up: str = ""

    @classmethod
    @restoring()
    def saved_in(cls, store: Store | None, zone: Any) -> Self:
        """Return a store's, or an empty one. ``zone`` is as for `Span.of`."""
        if store is None or (saved := store.read("feed")) is None:
            return cls()
        values = unpack("feed", saved)
        discards = [unpack("discard", each) for each in values["discards"]]
        for each in discards:
            each["span"] = Span.of(each["span"], zone)
        values["discards"] = [Discard(**each) for each in discards]
        return cls(**values)

    def save(self, store: Store) -> None:
        """Write it, unless the store has it already."""
        discards = [pack("discard", each, span=each.span.record()) for each in self.discards]
        store.write_if_changed("feed", pack("feed", self, discards=discards))

    def hashes(self, *, failed: bool = False) -> Array:
        """Return those of all its rows, or only of those that the simulator could not run."""
        chosen = [each.hashes for each in self.discards if each.failed or not failed]
        return np.concatenate([np.empty(0, dtype=np.uint64), *chosen])


def spans_of(rows: Forcing, before: Forcing | None, unsettled: Array) -> list[Span]:
    """Return a dynamic twin's own, for a step.

    Args:
        rows: The step's.
        before: Those that it went on from.
        unsettled: The mask of the rows that were in a spin-up.
    """
    spans = []
    if before is not None and rows.restarts[0]:
        spans.append(Span(before[-1:].under(rows.calendar).label, rows[:1].label, 0, RESTARTED))
    if len(unused := rows[unsettled & rows.needed.any(1)]):
        spans.append(Span(unused[:1].label, unused.label, len(unused), SPINNING_UP))
    return spans


def in_order(spans: Iterable[Span]) -> list[Span]:
    """Sort spans by their times, after those that have none."""
    spans = list(spans)
    timed = sorted(
        (each for each in spans if each.start is not None), key=lambda e: as_number(e.start)
    )
    return [*(each for each in spans if each.start is None), *timed]


def joined(by_step: Mapping[int, list[Span]]) -> list[Span]:
    """Return the steps' own spans, with each spin-up as one."""
    found: list[Span] = []
    for step, spans in by_step.items():
        goes_on = step - 1 in by_step
        for span in spans:
            if goes_on and found[-1].reason == span.reason == SPINNING_UP:
                found[-1] = replace(found[-1], end=span.end, rows=found[-1].rows + span.rows)
            else:
                found.append(span)
    return found
