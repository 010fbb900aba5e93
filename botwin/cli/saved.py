"""Opening what a folder holds, without disturbing a writer. Only a model needs torch."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from botwin.data.labels import Labels
from botwin.errors import StateError
from botwin.fleet.twins.roster import NO_TWINS
from botwin.problem.problem import Problem
from botwin.simulation.log import saved_runs
from botwin.storage.store import Store, lender_of
from botwin.twin.saved import SavedTwin, described_as_saved

if TYPE_CHECKING:
    from botwin.calibration import CalibrationResult
    from botwin.twin.base import BaseTwin


class Saved:
    """A folder's twin and its last finished calibration. It may have either, both or neither.

    Args:
        problem: What they are of.
        folder: Where they are.
        fit: The user's ``model``, if they were made with one.
    """

    def __init__(self, problem: Problem, folder: Path, fit: Any = None) -> None:
        self.problem, self.folder, self._fit = problem, folder, fit
        self.store = Store(folder, described_as_saved(problem, folder), read_only=True)
        begun = self.store.query("SELECT 1 FROM steps LIMIT 1")
        self.twin = SavedTwin(problem, self.store) if begun else None

    @property
    def calibrated(self) -> bool:
        """Whether there is an estimate to ask questions of."""
        return bool(self.twin.estimate if self.twin else self.store.read("calibration"))

    @property
    def store_of_runs(self) -> Store:
        """Its own store, unless it is a unit that shares its fleet's runs."""
        lender = lender_of(self.store)
        return self.store if lender is None else Store(lender, None, read_only=True)

    @property
    def has_twins(self) -> bool:
        """Whether it is a fleet of twins."""
        return self.store.read("roster") is not None

    def counts(self) -> dict[str, int]:
        """Count the runs of this simulator that are in use, and those of them that failed."""
        found = self.store_of_runs.count_runs(self.problem.version)
        return dict(zip(("runs", "failed_runs"), found, strict=True))

    def calibration(self) -> "CalibrationResult | None":
        """Return the calibration."""
        if (record := self.store.read("calibration")) is None:
            return None
        from botwin.calibration.design.choice import fitter_for
        from botwin.calibration.dynamic import as_saved
        from botwin.calibration.record import restore_result
        from botwin.calibration.result import housed

        problem = as_saved(self.problem, record)
        if record["version"] != problem.version:
            return None
        runs = saved_runs(self.store, problem.version)
        used = [run for position, _, run in runs if position is not None][: record["runs"]]
        result = restore_result(problem, used, record, fitter=fitter_for(self._fit, None))
        return housed(result, Labels.saved_in(self.store), self.store)

    def model(self) -> "BaseTwin | CalibrationResult":
        """Return the whole twin, or else the calibration."""
        if self.twin is not None:
            from botwin.twin import PredictiveTwin, Twin

            if self.twin.predictive:
                return PredictiveTwin(self.problem, path=self.folder, read_only=True)
            fit = self._fit if self.store.read("twin")["engine"] == "model" else None
            return Twin(self.problem, path=self.folder, model=fit, read_only=True)
        if self.has_twins:
            raise StateError(f"The state in {self.folder} is of a fleet. Name a unit with --unit.")
        if "units" in (self.store.read("summary") or {}).get("values", ()):
            raise StateError(f"There is no fleet of twins in {self.folder}. {NO_TWINS}")
        if (result := self.calibration()) is None:
            raise StateError(
                f"No calibration of this simulator has finished in {self.folder}. Run calibrate or "
                "run first."
            )
        return result


def signature(problem: Problem, store: Store, *documents: str) -> list[str]:
    """Return the version, and the checksum with which each of some documents begins."""
    statement = "SELECT hex(substr(content, 1, 16)) FROM documents WHERE name = ?"
    return [problem.version, *(e for name in documents for (e,) in store.query(statement, [name]))]


def saved_shares(folder: Path) -> dict[str, Any]:
    """Return the shares that a finished study left in its folder."""
    if (saved := Store(folder, None, read_only=True).read("study")) is None:
        raise StateError(f"No study has finished in {folder}.")
    return dict(saved)
