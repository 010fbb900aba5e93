"""Saved state as tables that a spreadsheet opens safely."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from botwin.cli.fleet_summaries import standing_of
from botwin.cli.project import Project
from botwin.cli.saved import Saved
from botwin.data.files.writing import replacing
from botwin.errors import SettingError, require
from botwin.simulation.log import saved_runs
from botwin.simulation.runs import Run, long_form, runs_table
from botwin.simulation.stretches import StretchTask

FORMATS = ("csv", "xlsx", "parquet")
_EXCEL_ROWS = 1_048_575


def saved_tables(project: Project, folder: Path) -> dict[str, Callable[[], pd.DataFrame]]:
    """Return a function for each table that the state can give."""
    saved = Saved(problem := project.outline, folder)
    twin = saved.twin
    runs = [run for _, _, run in saved_runs(saved.store_of_runs, problem.version)]
    if project.unit is not None and twin is None:
        return _of_fleet(project, saved, runs)
    result = (
        saved.store.read("calibration")
        and Saved(project.problem, folder, project.model).calibration()
    )
    if not problem.dynamics:
        table = long_form(problem, runs_table(problem, runs))
    elif twin is not None:
        table = StretchTask(problem).table(runs)
    else:  # its runs mean nothing without their record
        result = result or saved.model()
        table = long_form(result.problem, result.runs)
    tables = {"runs": lambda: _numbered(table)}
    if twin is not None:
        tables["history"] = lambda: _numbered(twin.steps.table())
        tables["forecasts"] = twin.steps.forecasts
        tables |= {"smoothed": lambda: _numbered(twin.smoothed())} if twin.looks_ahead else {}
        if spans := twin.steps.set_aside():
            tables["set_aside"] = lambda: pd.DataFrame(spans)
    return tables | ({"posterior": result.sample} if result else {})


def _of_fleet(
    project: Project, saved: Saved, runs: list[Run]
) -> dict[str, Callable[[], pd.DataFrame]]:
    """Return the tables of a whole fleet: any runs that it shares, and its units."""
    problem = project.outline
    tables = dict[str, Callable[[], pd.DataFrame]]()
    if not problem.dynamics:
        tables["runs"] = lambda: _numbered(long_form(problem, runs_table(problem, runs)))
    if saved.has_twins:
        tables["units"] = lambda: _numbered(standing_of(project, saved.folder).table())
    elif "units" in (values := (saved.store.read("summary") or {}).get("values", {})):
        table = pd.DataFrame.from_dict(values["units"], "index").rename_axis(project.unit)
        tables["units"] = lambda: _numbered(table)
    return tables


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table in the format that its name ends in: whole, or not at all."""
    kind = path.suffix[1:].lower()
    if kind not in FORMATS:
        raise SettingError(f"Cannot write {path}: end its name in .csv, .xlsx or .parquet.")
    with replacing(path) as partial:
        if kind == "parquet":
            require("pyarrow", extra="parquet", purpose="Writing a Parquet file")
            table.to_parquet(partial, index=False)
        elif kind == "xlsx":
            require("openpyxl", extra="excel", purpose="Writing an Excel workbook")
            if len(table) > _EXCEL_ROWS:
                raise SettingError(f"{len(table):,} rows do not fit in a workbook. Use CSV.")
            inert(table).to_excel(partial, index=False, engine="openpyxl")
        else:
            inert(table).to_csv(partial, index=False)


def inert(table: pd.DataFrame) -> pd.DataFrame:
    """Make every text cell and heading one that a spreadsheet cannot take for a formula."""
    columns = {
        _inert(name): each if each.dtype.kind in "fiub" else each.map(_inert, na_action="ignore")
        for name, each in table.items()
    }
    return pd.DataFrame(columns)


def _inert(cell: Any) -> Any:
    if isinstance(cell, pd.Timestamp):
        return cell.isoformat()
    if not isinstance(cell, str):
        return cell
    # Some locales split a line at semicolons, and tabs or line ends may start a cell too.
    cell = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", cell)
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", cell)


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    name = str(table.index.name)
    return table.rename_axis(name + "_" * (name in table.columns)).reset_index()
