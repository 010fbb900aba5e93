"""``botwin check``: find the mistakes before any budget is spent."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botwin import limits
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.cli.quantities import all_named
from botwin.data.labels import Labels
from botwin.data.observations import read_inputs, read_observations
from botwin.data.places import first_few
from botwin.data.serials import by_unit, without_unit
from botwin.display import values
from botwin.errors import BotwinWarning, DataError, listing, warn
from botwin.problem.problem import Problem
from botwin.sampling.points import made_valid
from botwin.simulation.preview import checked_runs, preview
from botwin.simulation.programs.results import LINES_USED
from botwin.simulation.runs import Run

_PLOT = "check.png"


def check(
    project: Project, data: Path | None, workers: Any, output: Output, plot: Path | None
) -> None:
    """Check the settings and the data, and try one run: at the start, or mid-range.

    With data, that run is drawn over the measurements: at ``plot``, or else beside the twin file.
    """
    problem = project.problem
    with project.twin(None, 1) as twin:  # which checks the settings, and reads any runs to import
        known = len(twin.runs)
    output.say(
        f"The file is valid. Unknown: {listing(problem.parameters.free)}. Measured: "
        f"{listing(problem.outputs)}."
    )
    for named in all_named(project):
        named.check()
    summary: dict[str, Any] = {"imported_runs": known}
    table = None
    if data is not None:
        table = project.table(data, timed=True)
        summary |= check_data(project, table, data, output)
        if project.unit is not None:
            summary["fleet"], table = _of_fleet(project, table, output)
    elif problem.dynamics:
        output.say("Name a data file too, and a run is tried over its forcing.")
        output.result(summary)
        return

    start = time.perf_counter()
    run, simulated = _trial(project, table, workers)
    seconds = time.perf_counter() - start
    summary["trial"] = _describe(problem, run, seconds, output)
    if table is not None and simulated is not None:
        if problem.curve or problem.dynamics:
            measured = {name: summary["columns"][name]["mean"] for name in problem.outputs}
            measured = {name: each for name, each in measured.items() if not np.isnan(each)}
            output.say(f"The readings have the means {values(measured)}.")
        path = plot or project.folder / _PLOT
        if _draw(project, table, simulated, run, path):
            output.say(f"The run is drawn over the measurements in {path}.")
            summary["trial"]["plot"] = str(path)
    output.result(summary)


def _of_fleet(
    project: Project, table: pd.DataFrame, output: Output
) -> tuple[dict[str, int], pd.DataFrame]:
    """Count a fleet's units, and return that with the rows of the one that has most."""
    assert project.unit is not None
    own = len(project.own_parameters)
    units, unowned = by_unit(table[project.unit])
    warn(*without_unit(table, project.unit, unowned))
    if not units:
        raise DataError(f"No row has a {project.unit!r}.")
    sizes = [len(rows) for _, rows in units]
    name, rows = units[int(np.argmax(sizes))]
    span = " to ".join(f"{each:,}" for each in sorted({min(sizes), max(sizes)}))
    output.say(
        f"They are of {len(units):,} units, with {span} rows each and "
        f"{own} parameters of their own. The trial is of {name!r}."
    )
    return {"units": len(units), "rows_without_unit": len(unowned)}, table.iloc[rows]


def _trial(
    project: Project, table: pd.DataFrame | None, workers: Any
) -> tuple[Run, pd.DataFrame | None]:
    """Make one run. Return it, and its outputs at the rows of the table that it answers for."""
    problem = project.problem
    middle = np.full((1, problem.space.dim), 0.5)
    point = problem.space.point(made_valid(problem.space, middle, np.random.default_rng(0))[0])
    point |= project.file.calibration.start or {}
    if table is not None and not (problem.curve or problem.dynamics):
        # A run answers only for its own inputs, so it is made at those of the most central row.
        X = read_inputs(problem, table)
        distances = np.nan_to_num(np.linalg.norm(X - 0.5, axis=1), nan=np.inf)
        table = table.iloc[[distances.argmin()]] if np.isfinite(distances).any() else None
    if table is None:
        [run] = checked_runs(problem, [point], 0, workers)
        return run, None
    parameters = {name: point[name] for name in problem.parameters}
    found = preview(problem, table, parameters, workers=workers)
    return found.runs[0], found.table


def _describe(problem: Problem, run: Run, seconds: float, output: Output) -> dict[str, Any]:
    """Say what a run gave, and from which lines of any listing."""
    curves = pd.DataFrame(np.reshape(run.outputs or (), (len(problem.outputs), -1)).T)
    outputs = dict(zip(problem.outputs, curves.mean().tolist(), strict=True))
    gave = "curves with the means" if problem.curve or problem.dynamics else "the outputs"
    output.say(
        f"A trial run at {values(run.point)} took {seconds:.2g} s, and gave {gave} "
        f"{values(outputs)}."
    )
    lines = [each for each in run.log.splitlines() if each.startswith(LINES_USED)]
    for each in lines:
        output.say(each)
    return {"point": dict(run.point), "outputs": outputs, "seconds": seconds, "listings": lines}


def _draw(
    project: Project, table: pd.DataFrame, simulated: pd.DataFrame, run: Run, path: Path
) -> bool:
    """Save the figure, and say whether that could be done."""
    from botwin.report.overview import with_units
    from botwin.report.trial import trial

    figure = trial(project.problem, table, simulated)
    at = values({name: run.point[name] for name in project.problem.parameters.free})
    figure.suptitle(f"Before calibration, at {at}", parse_math=False, wrap=True)
    labels = Labels(project.units).updated(table.attrs)
    try:
        with_units(figure, labels).savefig(path, dpi=110)
    except (OSError, ValueError) as error:  # the folder may be read-only, and all else is well
        warn(BotwinWarning(f"Cannot write the figure {path}: {error}. Name another with --plot."))
        return False
    return True


def check_data(project: Project, table: pd.DataFrame, data: Path, output: Output) -> dict[str, Any]:
    """Describe a table that has been read, and refuse what `calibrate` would."""
    problem, batching = project.problem, project.batching
    given = read_observations(problem, table, project.declared)
    if not len(given.usable()):
        raise DataError(f"{data} has no reading with all its inputs.")
    missing = given.missing_besides(given.unmeasured)
    summary: dict[str, Any] = {"rows": len(table), "missing": missing, "columns": {}}
    output.say(f"{data} has {len(table)} rows, with {missing} missing readings.")
    summary["lines"], units = _account(table, output), table.attrs["units"]
    for name in (*problem.conditions, *problem.outputs):
        summary["columns"][name] = facts = table[name].agg(["min", "mean", "max"]).to_dict()
        if table[name].isna().all():
            output.say(f"  {name}: no readings")
            continue
        output.say(
            f"  {name}: from {facts['min']:.6g} to {facts['max']:.6g}, mean {facts['mean']:.6g}"
            + f" {units.get(name, '')}".rstrip()
        )
    readings = pd.Series(np.isfinite(given.Y).sum(1), table.index)
    most, what = readings.sum(), "readings"
    if batching.time is not None or batching.batch is not None:
        times = batching.times(table)
        output.rows_left_out(times.index[times.isna()].tolist(), "they have no time")
        summary |= {
            "batches": batching.starts(times.dropna()).nunique(),
            "first_time": times.min(),
            "last_time": times.max(),
        }
        output.say(f"They make {summary['batches']} batches, from {times.min()} to {times.max()}.")
        readings = readings.groupby(batching.starts(times.dropna())).sum()
        first = project.file.data.first_batches
        most, what = max([readings[:first].sum(), *readings]), "readings in one batch"
    cure = "Average them over longer times, or make the batches shorter."
    limits.check_size(int(most), limits.READINGS, what, cure)
    return summary | {"units": units}


def _account(table: pd.DataFrame, output: Output) -> dict[str, int]:
    """Say what became of every line."""
    ledger = table.attrs["ledger"]
    output.say(f"Its {ledger.total} {ledger.word}s:\n{len(table):>8} measurements")
    for what, labels in ledger.parts.items():
        output.say(f"{len(labels):>8} {what} (at {first_few(labels)})")
    output.say("Its columns:")
    parts = {what: len(labels) for what, labels in ledger.parts.items()}
    return {"all": ledger.total, "measurements": len(table), **parts}
