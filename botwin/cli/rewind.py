"""``botwin rewind``: return a saved twin to an earlier time."""

from pathlib import Path
from typing import Any

from botwin.cli.fleet_summaries import standing_of, summarise_fleet
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.cli.saved import Saved
from botwin.cli.summaries import summarise_twin
from botwin.data.serials import some_of
from botwin.errors import StateError
from botwin.fleet.twins.roster import unit_folder
from botwin.twin.rewinding import copy_path

_NEXT_RUN = "The next run takes the rows from here on, with any that were set aside."


def rewind(
    project: Project,
    folder: Path,
    workers: Any,
    time: str | None,
    steps: int | None,
    output: Output,
) -> None:
    """Rewind the twin in a folder to a time or to so many steps, and say where it then stands."""
    saved = Saved(project.outline, folder)
    if saved.has_twins:
        _rewind_fleet(project, folder, workers, time, steps, output)
        return
    if saved.twin is None:
        raise StateError(f"The twin in {folder} has had no batch, so there is none to drop.")
    before = len(saved.twin.steps)
    copy = copy_path(folder).parent
    with project.twin(folder, workers) as twin:
        twin.rewind(time, steps=steps)
        dropped = before - len(twin.history)
    if dropped:
        output.say(
            f"Dropped the last {dropped:,} of {before:,} batches, and kept every run. The twin as "
            f"it was is in {copy}, which --state opens."
        )
    else:
        output.say("No batch reaches that time, so none was dropped.")
    output.say(_NEXT_RUN)
    summary = summarise_twin(Saved(project.outline, folder), project.units, output)
    output.result(summary | {"dropped_steps": dropped, "copy": str(copy) if dropped else None})


def _rewind_fleet(
    project: Project,
    folder: Path,
    workers: Any,
    time: str | None,
    steps: int | None,
    output: Output,
) -> None:
    """Rewind every unit's twin. One that has fewer than so many ``steps`` keeps them all."""
    dropped = 0
    standing = standing_of(project, folder)
    if skipped := [each.serial for each in standing.unfed if not each.steps]:
        output.warn(f"There is nothing that can be rewound of {some_of(skipped)}.")
    for unit in (each for each in standing.units if each.steps):
        with project.twin(unit_folder(folder, unit.serial), workers) as twin:
            twin.rewind(time, steps=None if steps is None else min(steps, unit.steps))
            dropped += unit.steps - len(twin.history)
    output.say(f"Dropped {dropped:,} batches in all, and kept every run.")
    output.say(_NEXT_RUN)
    output.result(summarise_fleet(project, folder, output)[1] | {"dropped_steps": dropped})
