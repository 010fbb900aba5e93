"""``botwin run``: give a saved twin the rows of a file that it has not seen."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botwin.cli.narration import narrate
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.cli.quantities import out_of_date
from botwin.cli.saved import Saved
from botwin.cli.source import Source
from botwin.cli.summaries import renew_quantities, say_quantities, summarise_twin
from botwin.errors import DataError, StateError
from botwin.simulation.progress import counter
from botwin.storage.store import Store
from botwin.twin.feed.feed import Feed
from botwin.twin.feed.plan import EDITED, LATE, Plan
from botwin.twin.saved import described_as_saved

if TYPE_CHECKING:
    from botwin.twin.view import TwinView


class Reader:
    """Brings a twin up to date with a file, once or for as long as it grows.

    Args:
        project: The twin file.
        folder: That of the saved state.
        data: The file.
        output: Where it reports.
        given: The command line's settings for the twin.

    Attributes:
        counts: The steps and alarms that it has added, and the rows that it last left out.
        unfed: Whether the file's latest rows are not being taken.
    """

    def __init__(
        self, project: Project, folder: Path, data: Path, output: Output, given: dict[str, Any]
    ) -> None:
        self._project = project
        self._folder = folder
        self._output = output
        self._given, self._set_up = given, project.digest(given)
        self._source = Source(project, data)
        self.counts, self.unfed = {"new_steps": 0, "new_alarms": 0}, False

    def finds_nothing(self, *, final: bool, hold_last: bool) -> bool:
        """Finish the call without torch or the user's code, if the twin need not be opened.

        It must be if there is a step to take, a quantity to work out again, or if its settings have
        changed and need checking.
        """
        if not (self._folder / "state.sqlite").is_file():
            return False
        with contextlib.closing(Store(self._folder, None, read_only=True)) as store:
            if (store.read("feed") or {}).get("set_up") != self._set_up:
                return False
        problem = self._project.outline
        if self._project.file.quantities and out_of_date(
            self._project, Saved(problem, self._folder)
        ):
            return False
        with contextlib.closing(
            Store(self._folder, described_as_saved(problem, self._folder))
        ) as store:
            feed = self._project.feed(problem, store)
            plan = self._plan(feed, final=final, hold_last=hold_last)
            if feed.upcoming(plan) is not None:
                return False
            self._conclude(feed, plan)
            self._summarise(feed, store)
        return True

    def catch_up(self, workers: Any, *, final: bool, hold_last: bool) -> None:
        """Take every new batch that is ready."""
        with self._opened(workers) as (feed, twin):
            self._take(feed, twin, final=final, hold_last=hold_last)
            renew_quantities(self._project, self._folder, self._output, workers)

    def follow(self, workers: Any, interval: float, *, hold_last: bool) -> None:
        """Look at the file every ``interval`` seconds until interrupted.

        A file that cannot be read just now is tried again when it changes.
        """
        with self._opened(workers) as (feed, twin), contextlib.suppress(KeyboardInterrupt):
            for fresh in self._source.changes(interval):
                try:
                    self._take(feed, twin, final=False, hold_last=hold_last or fresh)
                except DataError as error:
                    self._output.warn(f"{error} Waiting for the file to change.")
                renew_quantities(self._project, self._folder, self._output, workers)

    @contextlib.contextmanager
    def _opened(self, workers: Any) -> Iterator[tuple[Feed, "TwinView"]]:
        """Open the twin for a block, and then say where it stands."""
        from botwin.twin.view import TwinView

        with self._project.twin(self._folder, workers, **self._given) as twin:
            view = TwinView(twin)
            assert view.store is not None
            if view.store.read("roster") is not None:
                raise StateError(
                    f"The state in {self._folder} is of a fleet. Put unit back under [data], or "
                    "use another folder."
                )
            feed = self._project.feed(twin.problem, view.store)
            feed.record.set_up = self._set_up
            yield feed, view
            self._summarise(feed, view.store)

    def _plan(self, feed: Feed, *, final: bool, hold_last: bool) -> Plan:
        return feed.plan(*self._source.read(final=final), final=final, hold_last=hold_last)

    def _take(self, feed: Feed, twin: "TwinView", *, final: bool, hold_last: bool) -> None:
        output, problem = self._output, self._project.problem
        routine = problem.parameters.dim + 1 if problem.dynamics else 0
        plan = self._plan(feed, final=final, hold_last=hold_last)
        with counter("Batches", len(plan.batches), show=output.progress) as count:
            for step in feed.take(plan, twin):
                count(step)
                self.counts["new_steps"] += 1
                if self._project.file.predictive is not None and step.forecast is not None:
                    continue  # it recalibrates at every step, which is no news
                for line in narrate(step, twin.steps, routine):
                    (output.note if output.as_json else output.say)(line)
        self._conclude(feed, plan)

    def _conclude(self, feed: Feed, plan: Plan) -> None:
        """Save and count what was left out, and say what is waiting."""
        feed.conclude(plan)
        if feed.record.unfed:
            self._output.warn(f"The twin is not being fed: {feed.record.unfed}.")
        unfinished = bool(plan.rows.table.attrs.get("unfinished"))
        waiting = int(plan.waiting.sum()) + unfinished
        if waiting and waiting != self.counts.get("waiting_rows"):
            why = "the last line has no line end" if unfinished else "their batch looks unfinished"
            self._output.note(f"{waiting} rows are waiting, as {why}. --final takes them now.")
        self.unfed = bool(feed.record.unfed)
        self.counts |= {
            "late_rows": plan.count(LATE),
            "edited_rows": plan.count(EDITED),
            "undated_rows": len(plan.undated),
            "waiting_rows": waiting,
        }

    def _summarise(self, feed: Feed, store: Store) -> None:
        """Print the result. Its alarms count as reported only then, so that a kill loses none."""
        self.counts["new_alarms"] = len(feed.unannounced())
        saved = Saved(self._project.outline, self._folder)
        summary = summarise_twin(saved, self._project.units, self._output)
        summary |= say_quantities(self._project, saved, self._output)
        self._output.result(summary | self.counts)
        feed.record.announced = summary["steps"]
        feed.record.save(store)
