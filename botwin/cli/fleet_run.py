"""``botwin run`` for a fleet: give each unit's twin its own rows of one file.

The twins are opened one at a time, and only those that have a batch to take. Whatever goes wrong
with one unit is noted in the roster, and the next is taken.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from botwin.cli.fleet_keeper import FleetError, Keeper
from botwin.cli.fleet_summaries import summarise_fleet
from botwin.cli.narration import narrate
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.cli.source import Source
from botwin.data.serials import by_unit, serial_of, some_of, without_unit
from botwin.data.unusable import Reasons
from botwin.errors import DataError, SimulatorError, StateError, warn
from botwin.fleet.twins.roster import Roster, unit_folder
from botwin.fleet.twins.standing import UnitStanding, damaged
from botwin.simulation.progress import counter
from botwin.storage.store import Store
from botwin.twin.feed.feed import Feed
from botwin.twin.feed.plan import EDITED, LATE, Plan
from botwin.twin.set_aside import FeedRecord
from botwin.twin.step import UNEXPLAINED

_COUNTS = "new_units", "new_steps", "new_alarms", "late_rows", "edited_rows", "waiting_rows"


class FleetReader:
    """Brings a fleet of twins up to date with a file.

    It takes the arguments of a `Reader`.

    Attributes:
        counts: What it has added, and the rows that it last left out.
        unfed: Whether any unit's latest rows are not being taken.
    """

    def __init__(
        self, project: Project, folder: Path, data: Path, output: Output, given: dict[str, Any]
    ) -> None:
        self._project = project
        self._folder = folder
        self._output = output
        self._given = given
        self._source = Source(project, data)
        self.counts = Counter(dict.fromkeys(_COUNTS, 0))
        self.unfed = False
        self._unannounced: dict[str, int] = {}  # alarms, by unit

    def catch_up(self, workers: Any, *, final: bool, hold_last: bool) -> None:
        """Take every unit's new batches, and say where the fleet then stands."""
        with contextlib.closing(self._keeper(workers)) as keeper:
            self._summarise(keeper, self._take(keeper, final=final, hold_last=hold_last))

    def follow(self, workers: Any, interval: float, *, hold_last: bool) -> None:
        """Do so whenever the file changes, until interrupted."""
        with contextlib.closing(self._keeper(workers)) as keeper:
            with contextlib.suppress(KeyboardInterrupt):
                for fresh in self._source.changes(interval):
                    try:
                        self._take(keeper, final=False, hold_last=hold_last or fresh)
                    except DataError as error:
                        self._output.warn(f"{error} Waiting for the file to change.")
            self._summarise(keeper, [])

    def _keeper(self, workers: Any) -> Keeper:
        return Keeper(self._project, self._folder, workers, self._output, self._given)

    def _take(self, keeper: Keeper, *, final: bool, hold_last: bool) -> list[UnitStanding]:
        """Feed every unit that the file has, and return where they then stand."""
        tables, reasons = self._by_unit(keeper.roster.units, final=final)
        roster = keeper.roster
        standings = []
        joining = [each for each in tables if each not in roster.units]
        roster.units += joining
        roster.save(keeper.store)
        self.counts.update(new_units=len(joining))
        for name in ("late_rows", "edited_rows", "waiting_rows"):
            self.counts[name] = 0

        said: dict[str, list[str]] = {}
        with counter("Units", len(tables), show=self._output.progress) as count:
            for serial, table in tables.items():
                own = {label: reasons[label] for label in table.index.intersection([*reasons])}
                with self._output.collecting() as warnings, self._isolated(roster, serial):
                    standings.append(self._feed(keeper, serial, tables, own, final, hold_last))
                for text in warnings:
                    said.setdefault(text, []).append(serial)
                count(serial)
        roster.save(keeper.store)
        for text, serials in said.items():
            self._output.warn(f"In {some_of(serials)}: {text}")
        if waiting := self.counts["waiting_rows"]:
            self._output.note(
                f"{waiting:,} rows are waiting for their batches. --final takes them."
            )
        return standings

    def _by_unit(self, known: list[str], *, final: bool) -> tuple[dict[str, pd.DataFrame], Reasons]:
        """Return the rows of each unit that has not been retired, and why some have lost a cell."""
        whole, reasons = self._source.read(final=final)
        unit = self._project.unit
        assert unit is not None
        units, unowned = by_unit(whole[unit])
        warn(*without_unit(whole, unit, unowned))
        table = whole.copy(deep=False)
        table.attrs = {k: v for k, v in whole.attrs.items() if k != "ledger"}  # slow to copy
        tables = {serial_of(name): table.iloc[rows] for name, rows in units}
        if unknown := sorted(self._project.named_units.difference(tables, known)):
            self._output.warn(
                f"The twin file names {some_of(unknown)}, which the fleet has not met."
            )
        return {k: v for k, v in tables.items() if k not in self._project.retired}, reasons

    @contextlib.contextmanager
    def _isolated(self, roster: Roster, serial: str) -> Iterator[None]:
        """Note what stops one unit. Only what would stop them all is raised."""
        try:
            yield
        except FleetError as error:
            raise error.__cause__ from None  # type: ignore[misc]
        except StateError as error:
            roster.troubles[serial] = damaged(error)
        except (DataError, SimulatorError) as error:
            cause = str(error).splitlines()[0].removesuffix(".")
            roster.troubles[serial] = cause[:1].lower() + cause[1:]
        else:
            roster.troubles.pop(serial, None)

    def _feed(
        self,
        keeper: Keeper,
        serial: str,
        tables: dict[str, pd.DataFrame],
        reasons: Reasons,
        final: bool,
        hold_last: bool,
    ) -> UnitStanding:
        """Give one unit its rows. Its twin is opened only if there is a step to take."""
        project = self._project
        folder = unit_folder(self._folder, serial)
        with contextlib.closing(Store(folder, keeper.described)) as store:
            feed = project.feed(project.outline, store, serial)
            plan = feed.plan(tables[serial], reasons, final=final, hold_last=hold_last)
            begun = bool(store.query("SELECT 1 FROM steps LIMIT 1"))
            same_set_up = feed.record.set_up == keeper.set_up
            if feed.upcoming(plan) is None and (same_set_up or not begun):
                return self._concluded(serial, feed, plan, store)

        from botwin.twin.view import TwinView

        population = keeper.population(tables, joining=not begun)
        origin = population.origin(project.problem, keeper.roster.units.index(serial))
        with project.twin(folder, keeper.workers, fleet=origin, **self._given) as twin:
            view = TwinView(twin)
            assert view.store is not None
            feed = project.feed(twin.problem, view.store, serial)
            known = len(population.session.log)
            feed.record.set_up = keeper.set_up
            try:
                for step in feed.take(plan, view):
                    self.counts.update(new_steps=1)
                    if step.alarm or step.state == UNEXPLAINED:
                        self._say(serial, narrate(step, view.steps, float("inf")))
            except SimulatorError as error:
                if twin.estimate:  # so its control run has failed too
                    raise FleetError from error
                raise
            if len(population.session.log) > known:
                population.learn_from(view.store.read("twin"))
            return self._concluded(serial, feed, plan, view.store)

    def _concluded(self, serial: str, feed: Feed, plan: Plan, store: Store) -> UnitStanding:
        feed.conclude(plan)
        if alarms := len(feed.unannounced()):
            self._unannounced[serial] = alarms
        self.counts.update(
            late_rows=plan.count(LATE),
            edited_rows=plan.count(EDITED),
            waiting_rows=int(plan.waiting.sum()),
        )
        return UnitStanding.of(serial, self._project.outline, store)

    def _say(self, serial: str, lines: Iterator[str]) -> None:
        output = self._output
        for line in lines:
            (output.note if output.as_json else output.say)(f"{serial}  {line}")

    def _summarise(self, keeper: Keeper, known: list[UnitStanding]) -> None:
        """Print the result. Its alarms count as reported only then, so that a kill loses none."""
        standing, summary = summarise_fleet(self._project, self._folder, self._output, known)
        self.counts["new_alarms"] = sum(self._unannounced.values())
        self.unfed = bool(standing.unfed)
        self._output.result(summary | self.counts)
        steps = {each.serial: each.steps for each in standing.units}
        for serial in self._unannounced:
            with contextlib.closing(
                Store(unit_folder(self._folder, serial), keeper.described)
            ) as store:
                record = FeedRecord.saved_in(store, None)
                record.announced = steps[serial]
                record.save(store)
