"""A fleet's calibration and its saved twins, as values for JSON and as lines for a person."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from botwin.cli.output import Output, plain
from botwin.cli.project import Project
from botwin.data.labels import Labels
from botwin.display import summary_of
from botwin.errors import StateError
from botwin.fleet.twins.standing import FleetStanding, UnitStanding

if TYPE_CHECKING:
    from botwin.fleet.result import Fleet


def standing_of(
    project: Project, folder: Path, known: Sequence[UnitStanding] = ()
) -> FleetStanding:
    """Read where the twins in a folder stand, apart from any that are ``known``."""
    if project.unit is None:
        raise StateError(f"The state in {folder} is of a fleet. Put unit back under [data].")
    return FleetStanding(project.outline, folder, project.unit, project.retired, known)


def summarise_fleet(
    project: Project, folder: Path, output: Output, known: Sequence[UnitStanding] = ()
) -> tuple[FleetStanding, dict[str, Any]]:
    """Print the ranking of a folder's twins, and return that with its values."""
    standing = standing_of(project, folder, known)
    summary = summary_of(standing)
    output.say(str(replace(summary, table=summary.table.rename(columns=Labels(project.units)))))
    of_one, of_all = standing.false_alarm_rates()
    return standing, {
        "units": [_values(each) for each in standing.units],
        "false_alarm_rate": {"unit": of_one, "fleet": of_all},
        "runs": standing.runs,
    }


def described_fleet(fleet: "Fleet", units: dict[str, str]) -> dict[str, Any]:
    """Return a fleet's ``text``, its ``values`` and its ``warnings``, as for a calibration."""
    summary = summary_of(fleet)
    table = fleet.units
    notes = [each for each in summary.notes if isinstance(each, str)]
    summary = replace(summary, table=summary.table.rename(index=Labels(units)), notes=notes)
    values = {
        "population": fleet.population.to_dict("index"),
        "units": table.to_dict("index"),
        "outliers": fleet.outliers,
        "noise": fleet.noise,
        "runs": len(fleet.runs),
    }
    listed = table[[*fleet.problem.parameters.free]].to_string(float_format="{:.4g}".format)
    return {
        "text": f"{summary}\n{listed}",
        "values": plain(values),
        "warnings": [str(each) for each in fleet.warnings],
    }


def _values(unit: UnitStanding) -> dict[str, Any]:
    limit = None
    if unit.limit is not None:
        row = {name: None if pd.isna(each) else each for name, each in unit.limit.row.items()}
        limit = {"parameter": unit.limit.parameter, **row}
    return {
        "unit": unit.serial,
        "state": unit.state,
        "alarm": bool(unit.alarm) and unit.active,
        "alarms": unit.alarms,
        "not_fed": unit.trouble or None,
        "steps": unit.steps,
        "last_time": unit.last,
        "estimate": unit.estimate,
        "interval": unit.interval,
        "limit": limit,
    }
