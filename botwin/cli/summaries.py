"""Results and saved state, as values for JSON and as lines for a person."""

import contextlib
import math
import textwrap
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botwin.cli.fleet_summaries import summarise_fleet
from botwin.cli.output import Output, plain
from botwin.cli.project import Project
from botwin.cli.quantities import out_of_date, standing
from botwin.cli.saved import Saved, signature
from botwin.data.labels import Labels
from botwin.display import Readable, Summary, distinct, runs, summary_of
from botwin.errors import StateError
from botwin.problem.problem import Problem
from botwin.storage.store import Store
from botwin.twin.history import History
from botwin.twin.projection import AHEAD
from botwin.twin.status import latest_set_aside, status

if TYPE_CHECKING:
    from botwin.calibration import CalibrationResult


def summarise_saved(project: Project, folder: Path, output: Output) -> dict[str, Any]:
    """Describe whatever a folder holds. A calibration's posterior is drawn only if it must be."""
    saved = Saved(project.outline, folder)
    if saved.has_twins:
        return summarise_fleet(project, folder, output)[1]
    refused = saved.store.read("feed") and not saved.store.read("calibration")
    if saved.twin is not None or refused:
        return summarise_twin(saved, project.units, output) | say_quantities(project, saved, output)
    kept = saved.store.read("summary")
    if not kept or kept["of"] != signature(saved.problem, saved.store, "calibration"):
        result = (
            saved.store.read("calibration")
            and Saved(project.problem, folder, project.model).calibration()
        )
        kept = result and described(result, project.units)
    if kept:
        for warning in kept["warnings"]:
            output.warn(warning)
        output.say(kept["text"])
        return dict(kept["values"]) | say_quantities(project, saved, output)
    [(count,)] = saved.store.query(
        "SELECT count(*) FROM runs WHERE version = ?1 OR instr(version, ?1 || ' on ') = 1",
        [saved.problem.version],
    )
    output.say(f"No calibration of this simulator has finished. Saved so far: {runs(count)}.")
    return {"estimate": {}, "runs": count}


def say_quantities(project: Project, saved: Saved, output: Output) -> dict[str, Any]:
    """Print the last answer to each of the twin file's quantities, and return their values."""
    answers = standing(project, saved) if saved.calibrated else {}
    for text, _ in answers.values():
        output.say(textwrap.fill(text, 100))
    return (
        {"quantities": {name: values for name, (_, values) in answers.items()}} if answers else {}
    )


def renew_quantities(project: Project, folder: Path, output: Output, workers: Any) -> None:
    """Work out those that are out of date. Torch is imported only if there are any."""
    if project.file.quantities and out_of_date(project, Saved(project.outline, folder)):
        from botwin.cli.questions import Asker

        Asker(project, folder, output, {"workers": workers}).renew()


def described(result: "CalibrationResult", units: dict[str, str]) -> dict[str, Any]:
    """Return a calibration's ``text``, its ``values`` and its ``warnings``."""
    summary, table = _with_units(result, units), result.runs
    notes = [each for each in summary.notes if isinstance(each, str)]
    own = {name: getattr(result, name) for name in ("noise", "converged", "verified", "missing")}
    own |= {"modes": result.modes.to_dict("records"), "runs": len(table)}
    own["failed_runs"] = (table.iloc[:, -2] != "").sum()
    return {
        "text": str(replace(summary, notes=notes)),
        "values": plain({"estimate": result.estimate, "interval": result.interval(0.9), **own}),
        "warnings": [str(each) for each in result.warnings],
    }


def _with_units(result: Readable, units: dict[str, str]) -> Summary:
    summary = summary_of(result)
    return replace(summary, table=summary.table.rename(index=Labels(units)))


def keep(description: dict[str, Any], problem: Problem, folder: Path) -> None:
    """Save what `described` a folder's calibration, unless another writer has come between."""
    with contextlib.suppress(StateError), contextlib.closing(Store(folder, None)) as store:
        store.write("summary", description | {"of": signature(problem, store, "calibration")})


def summarise_twin(saved: Saved, units: dict[str, str], output: Output) -> dict[str, Any]:
    """Describe a twin over its whole history, reading only its alarms and its last step."""
    twin, counts = saved.twin, saved.counts()
    alarms, steps = (twin.steps.alarms(), len(twin.steps)) if twin else ({}, 0)
    history = twin.steps if twin else History(saved.problem, saved.store)
    unbegun = [status(history), *latest_set_aside(history)] if twin is None else []
    output.say(str(_with_units(twin, units)) if twin else "\n".join(unbegun))
    kept = f"; {runs(counts['runs'])}, {counts['failed_runs']} failed" if counts["runs"] else ""
    output.say(f"Batches: {steps}; alarms: {len(alarms)}{kept}.")
    times = [index if each["time"] is None else each["time"] for index, each in alarms.items()]
    summary: dict[str, Any] = {"estimate": {}, "interval": {}, "alarms": times, "steps": steps}
    summary |= {"state": history.state(), "not_fed": history.unfed() or None}
    summary["set_aside"] = [asdict(each) for each in history.set_aside()]
    if twin is None:
        return summary | counts
    last = twin.steps.step(steps - 1)
    summary |= {"estimate": twin.estimate, "interval": twin.interval}
    summary |= {"last_time": last["time"], "unexplained": last["unexplained"]}
    summary["drift"] = last.get("drift", {})
    summary["projection"] = ahead = twin.ahead(AHEAD)
    for name in (each for each in ahead if each in summary["drift"]):
        value, low, high = distinct(*ahead[name])
        output.say(f"In {AHEAD} batches, {name} is projected to be {value} ({low} to {high}).")
    if (limits := twin.limits()) is not None:
        known = limits.notna() & ~limits.isin([math.inf])
        table = limits.astype(object).where(known, None)
        summary["limits"] = table.assign(side=limits.attrs["side"]).to_dict("index")
    return summary | counts
