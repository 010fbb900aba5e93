"""A fleet's own folder, as ``botwin run`` holds it: its lock, its roster and its population."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.display import runs
from botwin.errors import DataError, SimulatorError, StateError, warn
from botwin.fleet.twins.roster import Roster
from botwin.problem.identity import identity
from botwin.simulation.session import Session
from botwin.simulation.stretches import StretchTask
from botwin.storage.store import Store
from botwin.twin.saved import described_as_saved

if TYPE_CHECKING:
    from botwin.fleet.twins.population import SavedPopulation


class FleetError(Exception):
    """Carries an error that is not one unit's alone."""


class Keeper:
    """Holds a fleet's folder for one writer, and learns its population when a twin needs it.

    Attributes:
        store: The folder's own, which has the roster and the runs.
        roster: Its units.
        described: The identity of the problem, as a twin's folder has it.
        set_up: The digest of the twin file and the command line.
        workers: What makes the runs.
    """

    def __init__(
        self, project: Project, folder: Path, workers: Any, output: Output, given: dict[str, Any]
    ) -> None:
        self._project = project
        self._folder = folder
        self._output = output
        self._given = given
        self.workers = workers
        self.set_up = project.digest(given)
        if (folder / "state.sqlite").is_file():
            self.described = described_as_saved(project.outline, folder)
        else:
            self.described = identity(project.problem)
        self.store = Store(folder, self.described)
        self._session: Session | None = None
        self._population: SavedPopulation | None = None
        if self.store.query("SELECT 1 FROM steps LIMIT 1"):
            self.store.close()
            raise StateError(f"The state in {folder} is of one twin, and not a fleet. Use another.")
        self.store.claim()
        self.roster = Roster.saved_in(self.store)

    def population(self, tables: dict[str, pd.DataFrame], *, joining: bool) -> "SavedPopulation":
        """Return what the twins start from. A unit that is ``joining`` may have it learned anew."""
        from botwin.fleet.twins.population import SavedPopulation

        try:
            problem = self._project.problem
            if self._population is None:
                own = [problem.parameters.free[each] for each in self._project.own_parameters]
                self._population = SavedPopulation.saved_in(self._reopened(), problem, own)
            if self._population is None or (joining and self._population.outgrown(problem, tables)):
                self._population = None
                self._population = self._learn(tables)
        except (DataError, SimulatorError, StateError) as error:
            raise FleetError from error
        return self._population

    def close(self) -> None:
        """Stop any local workers, and let another writer have the folder."""
        if self._session is not None:
            self._session.close()
        self.store.close()

    def _learn(self, tables: dict[str, pd.DataFrame]) -> "SavedPopulation":
        from botwin.fleet.twins.population import SavedPopulation, learn_population

        project = self._project
        output = self._output
        job, imported = project.fleet_job(self._folder, self.workers, **self._given)
        first_batches = project.file.data.first_batches
        self.close()  # since the job opens the folder itself
        try:
            record, units, warnings = learn_population(
                job, project.problem, tables, project.batching, first_batches, imported
            )
        finally:
            session = self._reopened()
        session.save("fleet", record)
        cost = f", on {runs(record['runs'])}" if record["runs"] else ""
        output.note(f"Learned the population from the first readings of {units:,} units{cost}.")
        with output.collecting(paused=True):
            warn(*warnings)
        return SavedPopulation(session, record)

    def _reopened(self) -> Session:
        """Open the folder with the user's simulator, in place of the store alone."""
        self.close()
        problem = self._project.problem
        task = StretchTask(problem) if problem.dynamics else problem
        self._session = Session(task, self.workers, self._folder, document="fleet")
        assert self._session.store is not None
        self.store = self._session.store
        self.store.claim()
        return self._session
