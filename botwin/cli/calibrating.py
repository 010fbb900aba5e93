"""``botwin calibrate``: estimate the parameters of one system, or of each unit of a fleet."""

from pathlib import Path
from typing import Any

import pandas as pd

import botwin as bt
from botwin.cli.fleet_summaries import described_fleet
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.cli.saved import Saved
from botwin.cli.summaries import described, keep, renew_quantities, say_quantities
from botwin.errors import SettingError, listing

_NOT_OF_A_FLEET = {"initial", "criterion", "discrepancy", "method", "kernel", "model"}


def calibrate(
    project: Project,
    table: pd.DataFrame,
    path: Path | None,
    workers: Any,
    output: Output,
    given: dict[str, Any],
) -> dict[str, Any]:
    """Calibrate to a table, print the result, and return its values.

    Args:
        project: The twin file.
        table: The measurements.
        path: The folder in which to save it, if any.
        workers: What makes the runs.
        output: Where to print.
        given: The command line's settings.
    """
    settings = project.settings(**given)
    where = {"workers": workers, "path": path, "progress": output.progress}
    if project.unit is None:
        found = described(bt.calibrate(project.problem, table, **where, **settings), project.units)
    elif unused := sorted(_NOT_OF_A_FLEET.intersection(settings)):
        raise SettingError(f"A fleet's calibration takes no {listing(unused)}.")
    else:
        settings |= {"unit": project.unit, "shared": project.file.calibration.shared or ()}
        fleet = bt.calibrate_fleet(project.problem, table, **where, **settings)
        found = described_fleet(fleet, project.units)
    output.say(found["text"])

    values: dict[str, Any] = found["values"] | {"saved": path is not None}
    if path is None:
        output.note("Nothing was saved. With --state DIR, the runs and the result are kept.")
        return values
    keep(found, project.problem, path)
    if project.unit is not None:
        return values
    renew_quantities(project, path, output, workers)
    return values | say_quantities(project, Saved(project.outline, path), output)
