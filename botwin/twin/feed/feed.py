"""Giving a saved twin the rows of a file that it has not seen.

There is one policy for whatever cannot be used: a cell, a row, a gap in the forcing, or a batch
that the simulator cannot run. It is set aside with its reason, and everything else is taken. A
dynamic simulator starts again after any stretch that it cannot bridge. A row is judged afresh at
each call until the twin has passed it, so mending the file or the twin file is enough to have it
taken.
"""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from botwin.data.batches import Batching
from botwin.data.declared import Declared
from botwin.data.forcing import Forcing
from botwin.data.places import first_few
from botwin.data.unusable import Reasons, salvaged
from botwin.errors import DataError, SettingError, SimulatorError, warn
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.storage.records import forcing_from, restoring
from botwin.storage.store import Store
from botwin.twin.feed import leaps, screening
from botwin.twin.feed.discards import discards_of, warning_of
from botwin.twin.feed.plan import AHEAD, EDITED, LATE, UNDATED, Plan, batches_of, unfinished
from botwin.twin.feed.starvation import restarts_in_vain, silence, why_unfed
from botwin.twin.feed.taken import Rows, Taken, as_numbers
from botwin.twin.history import History
from botwin.twin.labels import as_label, as_number, end_of
from botwin.twin.set_aside import Discard, FeedRecord
from botwin.twin.step import Step

if TYPE_CHECKING:
    from botwin.twin.view import TwinView


class Feed:
    """Plans what to take from a file, has a twin take it, and keeps the record of the rest.

    Args:
        problem: The twin's. It need have no simulator.
        declared: What is known of its readings.
        store: Its saved state.
        batching: How rows make batches.
        first: How many batches are joined for the first calibration.
        maintenance: The times at which the system was worked on.
        max_silence: The longest time for which the twin may go without a row.

    Attributes:
        record: What is saved of the feed.
    """

    def __init__(
        self,
        problem: Problem,
        declared: Declared,
        store: Store,
        batching: Batching,
        first: int = 1,
        maintenance: pd.Series | None = None,
        max_silence: pd.Timedelta | None = None,
    ) -> None:
        self._problem, self._declared, self._store = problem, declared, store
        self._batching, self._first, self._max_silence = batching, first, max_silence
        self._maintenance = np.empty(0) if maintenance is None else as_numbers(maintenance)
        self._history = History(problem, store)
        self._taken = Taken(store, self._history)
        self.record = FeedRecord.saved_in(store, None)
        if self.record.announced is None:
            self.record.announced = len(self._history)
        self._told = set(self.record.hashes().tolist())

    def plan(
        self,
        table: pd.DataFrame,
        unreadable: Reasons | None = None,
        *,
        final: bool = False,
        hold_last: bool = False,
    ) -> Plan:
        """Sort out a table that `problem_table` read.

        Args:
            table: The whole file.
            unreadable: The reasons of the rows that lost a cell when it was read.
            final: Take the last batch even if it looks unfinished.
            hold_last: Leave it even if it does not.

        Raises:
            DataError: If most of a new twin's rows cannot be used, which is no accident.
        """
        reasons, problem = dict(unreadable or {}), self._problem
        rows = self._rows(table, reasons)
        places = table.index.get_indexer(rows.table.index)
        undated = table.index.difference(rows.table.index, sort=False).tolist()
        undated += [each for each in reasons if each not in table.index]

        same, edited = self._taken.matched(rows)
        failed = rows.known_by(self.record.hashes(failed=True)) & ~same
        new = ~(same | edited | failed)
        late = new & self._passed(rows.keys, rows.instants)
        sources = self._taken.sources
        ahead = new & leaps.ahead(rows, places, sources[-1] if sources else None)
        new &= ~late & ~ahead

        waiting = np.zeros_like(new)
        held = hold_last or table.attrs.get("unfinished")
        if new.any() and not final and (held or unfinished(self._batching, rows, ~ahead)):
            waiting = new & (rows.keys == rows.keys[~ahead][-1])
        new &= ~waiting
        cells = screening.usable_cells(
            problem, self._declared, rows.table[new], rows.table[same], self._forcing(), reasons
        )
        if not problem.dynamics:  # which has no use for a row with no reading
            new &= ~rows.table.index.isin(screening.without_readings(problem, cells, reasons))

        plan = Plan(rows, places, cells, batches_of(rows, new), same | edited, waiting, {}, failed)
        plan.undated = {each: reasons.get(each, UNDATED) for each in undated}
        judged = rows.table.index[~(same | waiting)]
        plan.set_aside({label: each for label, each in reasons.items() if label in judged})
        for mask, reason in ((late, LATE), (edited, EDITED), (ahead, AHEAD)):
            plan.reasons |= dict.fromkeys(np.flatnonzero(mask).tolist(), reason)
        for discard in (each for each in self.record.discards if each.failed):
            known = np.flatnonzero(rows.known_by(discard.hashes) & failed)
            plan.reasons |= dict.fromkeys(known.tolist(), discard.span.reason)
        if not sources:
            _check_set_up(plan)
            self._join_first(plan, final=final)
        return plan

    def upcoming(self, plan: Plan) -> tuple[Array, bool] | None:
        """Return the places of the next step's rows, and whether the simulator restarts at them.

        Rows whose forcing cannot be used are set aside on the way. None if no step is left.
        """
        while plan.batches:
            batch = plan.batches[0]
            if not self._problem.dynamics:
                return batch, False
            labels = plan.rows.table.index
            stretch, restart, dropped = screening.next_stretch(
                self._problem,
                plan.cells.loc[labels[batch]],
                self._forcing(),
                restart=self._after_a_failure(plan.rows.instants[batch[0]]),
            )
            plan.set_aside(dropped)
            _advance(plan, labels.get_indexer(pd.Index([*dropped])))
            if len(stretch):
                return labels.get_indexer(stretch.index), restart
        return None

    def take(self, plan: Plan, twin: "TwinView") -> Iterator[Step]:
        """Update the twin. Each step is committed together with the record of its rows.

        Raises:
            SimulatorError: If the simulator fails on rows that it has run before, too.
        """
        while (upcoming := self.upcoming(plan)) is not None:
            (batch, restart), rows = upcoming, plan.rows
            source, table = rows.source(batch), plan.cells.loc[rows.table.index[batch]]
            plan.taken[batch] = True
            self._note(plan)  # first, since the reasons are not found again once the rows are taken
            try:
                label, worked_on = as_label(rows.starts.iloc[batch[-1]]), self._worked_on(source)
                step = twin.update(table, label, source, worked_on, restart=restart)
            except SimulatorError as error:
                if not twin.simulator_works():
                    raise
                plan.taken[batch], plan.failed[batch] = False, True
                plan.reasons |= dict.fromkeys(batch.tolist(), _unrunnable(error))
                _advance(plan, batch)
                self._note(plan)
                continue
            self._taken.add(source)
            _advance(plan, batch)
            yield step

    def conclude(self, plan: Plan) -> None:
        """Save what a plan has set aside, and whether the twin is being fed."""
        sources, steps = self._taken.sources, len(self._history)
        unfed = why_unfed(self._problem, plan, sources[0]["times"][0] if sources else np.inf)
        if plan.waiting.all() and not plan.undated:  # a file just rotated, which shows nothing
            unfed = self._history.unfed()
        unfed = unfed or restarts_in_vain(self._history)
        if not unfed and steps and self._max_silence is not None:
            unfed = silence(end_of(self._history.step(steps - 1)), self._max_silence)
        self.record.unfed, self.record.steps = unfed, steps
        self._note(plan)

    def unannounced(self) -> list[int]:
        """Return the steps whose alarms no finished call has reported."""
        return [each for each in self._history.alarms() if each >= (self.record.announced or 0)]

    def _rows(self, table: pd.DataFrame, reasons: Reasons) -> Rows:
        """Return the rows that have a time, if that is of the kind that it should be."""
        problem, batching = self._problem, self._batching
        times = salvaged(table, batching.times, reasons).dropna().sort_values(kind="stable")
        names = [*problem.conditions, *problem.outputs]
        rows = Rows.of(table, names, times, batching.starts(times))
        self._taken.check(rows)
        if len(self._maintenance) and len(rows) and self._maintenance.dtype != rows.instants.dtype:
            raise DataError(
                "The times of maintenance and of the data must both be dates, or both numbers."
            )
        if self._max_silence is not None and len(rows) and times.dtype.kind != "M":
            raise SettingError("max_silence is for times that are dates. Leave it out.")
        return rows

    def _passed(self, keys: Array, instants: Array) -> Array:
        """Say which times are too early to be taken. With no memory, the last batch is open."""
        key, instant = self._taken.last
        return instants <= instant if self._problem.dynamics else keys < key

    def _join_first(self, plan: Plan, *, final: bool) -> None:
        """Make one batch of those for the first calibration, or have them wait for the rest."""
        if len(plan.batches) < self._first and not final:
            for batch in plan.batches:
                plan.waiting[batch] = True
            plan.batches = []
        elif plan.batches:
            plan.batches[: self._first] = [np.concatenate(plan.batches[: self._first])]

    @restoring()
    def _forcing(self) -> Forcing | None:
        """Return the rows that a dynamic twin goes on from."""
        if not self._problem.dynamics or (twin := self._store.read("twin")) is None:
            return None
        if twin["version"] != self._problem.version:
            return self._history.forcing(twin["steps"])
        saved = twin["procedure"]["forward"]["trajectories"]["forcing"]
        return saved and forcing_from(saved, len(self._problem.outputs))

    def _after_a_failure(self, instant: float) -> bool:
        """Say whether the simulator has failed on rows between the last that it ran and a time."""
        ends = [each.span.end for each in self.record.discards if each.failed]
        return any(self._taken.last[1] < as_number(each) < instant for each in ends)

    def _worked_on(self, source: dict[str, Any]) -> bool:
        """Say whether there was maintenance between the last batch's end and this one's."""
        since = (self._taken.last[1] < self._maintenance) & bool(self._taken.sources)
        return bool((since & (self._maintenance <= source["times"][-1])).any())

    def _note(self, plan: Plan) -> None:
        """Save the rows that are set aside, and warn of those that are new.

        Those that the twin has passed stay as they were first found, even if the file loses them.
        """
        record = self.record
        record.discards = [each for each in record.discards if self._stands(each)]
        found = discards_of(plan, record.hashes())
        record.discards += found
        record.save(self._store)
        for discard in found:
            if not self._told.issuperset(hashes := discard.hashes.tolist()):
                self._told.update(hashes)
                warn(warning_of(plan, discard))

    def _stands(self, discard: Discard) -> bool:
        """Say whether some rows are beyond being judged again."""
        if discard.span.end is None:
            return False
        end = np.array(as_number(discard.span.end))
        return (
            discard.failed
            or bool(self._passed(end, end))
            or (discard.taken and bool(end <= self._taken.last[1]))
        )


def _advance(plan: Plan, done: Array) -> None:
    """Take some rows out of the first batch, and drop that if it has no others."""
    rest = plan.batches[0][~np.isin(plan.batches[0], done)]
    plan.batches[:1] = [rest] if len(rest) else []


def _check_set_up(plan: Plan) -> None:
    """Refuse a first file in which most rows have a fault."""
    faults = {plan.rows.table.index[k]: v for k, v in plan.reasons.items()} | plan.undated
    total = int((~plan.waiting).sum()) + len(plan.undated)
    if 2 * len(faults) > total:
        [(reason, _)] = Counter(faults.values()).most_common(1)
        lines = [label for label, each in faults.items() if each == reason]
        raise DataError(
            f"{len(lines):,} of the {total:,} rows cannot be used (at {first_few(lines)}), as "
            f"{reason}."
        )


def _unrunnable(error: SimulatorError) -> str:
    errors = [] if error.runs is None else [each for each in error.runs.iloc[:, -2] if each]
    cause = (errors[-1] if errors else str(error)).splitlines()[0].removesuffix(".")
    return (
        f"the simulator fails there, though not on earlier rows ({cause}). To try again, rewind "
        "the twin to that time"
    )
