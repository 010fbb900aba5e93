"""``botwin report``: one HTML file about a saved twin, calibration or fleet of twins."""

from pathlib import Path
from typing import Any

from botwin.cli.fleet_summaries import standing_of
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.cli.questions import Asker
from botwin.cli.saved import Saved, saved_shares
from botwin.errors import StateError
from botwin.fleet.twins.roster import NO_TWINS
from botwin.report import write_report
from botwin.report.sections import SavedShares


def report(
    project: Project, folder: Path, unit: str | None, study: Path | None, out: Path, output: Output
) -> dict[str, Any]:
    """Write the report of a folder, which may be one ``unit``'s, with any study's shares."""
    shares = [] if study is None else [SavedShares(**saved_shares(study))]
    title = f"botwin report: {project.folder.name}"
    if project.unit is not None and unit is None:
        saved = Saved(project.outline, folder)
        if saved.has_twins:
            standing = standing_of(project, folder)
            write_report(out, standing, *shares, title=title, units=project.units)
            return {"units": [each.serial for each in standing.units]}
        if saved.twin is None:
            raise StateError(f"There is no fleet of twins in {folder}. {NO_TWINS}")
    asker = Asker(project, folder, output, {})
    title = title if unit is None else f"{title}, unit {unit}"
    write_report(out, asker.source, *asker.sections(), *shares, title=title, units=project.units)
    return {"estimate": asker.source.estimate}
