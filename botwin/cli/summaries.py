"""Results and saved state, as values for JSON and as lines for a person."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from botwin.calibration import CalibrationResult
from botwin.calibration.conclusion import restore_result
from botwin.cli.output import Output
from botwin.problem.display import label, runs
from botwin.problem.errors import StateError
from botwin.problem.problem import Problem
from botwin.simulation.log import saved_runs
from botwin.simulation.store import Store
from botwin.twin import Twin


def open_saved(problem: Problem, folder: Path) -> Twin | CalibrationResult | None:
    """Return the saved twin, or else the last finished calibration, without disturbing a writer."""
    store = Store(folder, problem, read_only=True)
    if store.query("SELECT 1 FROM steps LIMIT 1"):
        return Twin(problem, path=folder, read_only=True)
    saved = store.read("calibration")
    if saved is None or saved["version"] != problem.version:
        return None
    used = [run for position, _, run in saved_runs(store, problem.version) if position is not None]
    return restore_result(problem, used[: saved["runs"]], saved)


def require_saved(problem: Problem, folder: Path) -> Twin | CalibrationResult:
    """Do `open_saved`, and explain if there is nothing to open."""
    if (saved := open_saved(problem, folder)) is None:
        raise StateError(
            f"No calibration of this simulator has finished in {folder}. Run calibrate or run "
            "first."
        )
    return saved


def summarise_saved(problem: Problem, folder: Path, output: Output) -> dict[str, Any]:
    """Describe whatever a folder holds."""
    saved = open_saved(problem, folder)
    if isinstance(saved, Twin):
        return summarise_twin(saved, output)
    if saved is not None:
        for doubt in saved.warnings:
            output.warn(str(doubt))
        return summarise_result(saved, output)
    count = len([*saved_runs(Store(folder, problem, read_only=True), problem.version)])
    output.say(f"No calibration of this simulator has finished. Saved so far: {runs(count)}.")
    return {"estimate": {}, "runs": count}


def summarise_result(result: CalibrationResult, output: Output) -> dict[str, Any]:
    """Describe a calibration."""
    summary: dict[str, Any] = {
        "estimate": result.estimate,
        "interval": result.interval(0.9),
        "noise": result.noise,
    }
    summary |= _run_counts(result) | {"converged": result.converged, "missing": result.missing}
    _say_estimate(summary, output)
    output.say(
        "Noise: " + ", ".join(f"{name} {value:.3g}" for name, value in result.noise.items()) + "."
    )
    ending = "More would not change the estimate." if result.converged else "The budget is spent."
    output.say(f"{runs(summary['runs'])}, {summary['failed_runs']} failed. {ending}")
    if result.missing:
        output.say(f"{result.missing} missing readings were left out.")
    return summary


def summarise_twin(twin: Twin, output: Output) -> dict[str, Any]:
    """Describe a twin over its whole history, reading only its alarms and its last step."""
    history = twin._history
    alarms = dict(history.summaries("alarm"))
    last = dict(history.summaries("step = (SELECT max(step) FROM steps)"))
    times = [index if each["time"] is None else each["time"] for index, each in alarms.items()]
    summary: dict[str, Any] = {
        "estimate": twin.estimate,
        "interval": twin.interval(0.9),
        "alarms": times,
        "steps": 0,
    }
    summary |= _run_counts(twin)
    for index, step in last.items():
        summary |= {
            "steps": index + 1,
            "last_time": step["time"],
            "unexplained": step["unexplained"],
        }
        state = (
            "has met a change that no parameter value explains"
            if step["unexplained"]
            else "is in step"
        )
        state = state if twin.estimate else "is waiting for a batch to calibrate to"
        output.say(f"As of {label(step['time'], index)}, the twin {state}.")
    _say_estimate(summary, output)
    when = ", ".join(label(each["time"], index) for index, each in [*alarms.items()][-5:])
    output.say(
        f"{summary['steps']} batches; {runs(summary['runs'])}, {summary['failed_runs']} failed."
    )
    output.say(f"Alarms: {len(alarms)}, the latest at {when}." if alarms else "No alarms.")
    return summary


def _run_counts(source: Twin | CalibrationResult) -> dict[str, Any]:
    table = source.runs
    return {"runs": len(table), "failed_runs": int((table.iloc[:, -2] != "").sum())}


def _say_estimate(summary: Mapping[str, Any], output: Output) -> None:
    width = max(map(len, summary["estimate"]), default=0)
    for name, value in summary["estimate"].items():
        low, high = summary["interval"][name]
        digits = next((n for n in range(4, 12) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}"), 6)
        doubt = "fixed" if low == high else f"90% interval {low:.{digits}g} to {high:.{digits}g}"
        output.say(f"  {name:{width}}  {value:.{digits}g}  ({doubt})")
