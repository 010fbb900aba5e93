"""What a report says of each kind of result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from botwin import display
from botwin.calibration import CalibrationResult
from botwin.calibration.result import checks_of, posterior_of
from botwin.data.labels import Labels
from botwin.data.tables import beside
from botwin.display import Readable, summary_of
from botwin.fleet.result import Fleet, outcome_of
from botwin.fleet.twins.standing import FleetStanding
from botwin.problem.problem import Problem
from botwin.report import answers, fits, fleets, history
from botwin.report.overview import plot, with_units
from botwin.report.standing import standing_warnings
from botwin.report.style import own
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate
from botwin.twin import Twin
from botwin.twin.base import BaseTwin
from botwin.twin.projection import AHEAD, last_beliefs
from botwin.twin.status import changes, gains, limits_ahead, status
from botwin.twin.view import TwinView

_LISTED = 20  # changes, warnings and reasons for failure
_PAIRS = (
    "Values that agree with the measurements. A slanted cloud means that a change in one parameter "
    "can be made up for by the other."
)


@dataclass(frozen=True, eq=False)
class Section:
    """A heading with what goes under it, in this order. All text is plain."""

    heading: str
    text: str = ""
    items: Sequence[str] = ()
    table: pd.DataFrame | None = None
    figure: Figure | None = None
    alert: bool = False


@dataclass(frozen=True)
class SavedShares:
    """What a study leaves in its folder."""

    shares: dict[str, float]
    errors: dict[str, float]
    advice: str


def sections(result: Any, labels: Labels) -> Iterator[Section]:
    """Yield a result's sections: the answer first, and what only a modeller needs last."""
    for each in _sections(result):
        if each.figure is not None:
            with_units(each.figure, labels)
        yield each if each.table is None else replace(each, table=each.table.rename(index=labels))


def _sections(result: Any) -> Iterator[Section]:
    if isinstance(result, BaseTwin):
        yield from _twin(result)
    elif isinstance(result, SavedShares):
        figure = answers.shares(result.shares, result.errors)
        yield Section("Where the uncertainty comes from", result.advice, figure=figure)
    elif isinstance(result, Fleet):
        yield from _fleet(result)
    elif isinstance(result, FleetStanding):
        yield from _fleet_of_twins(result)
    elif isinstance(result, CalibrationResult):
        answer, checks = _answer(result), checks_of(result)
        yield replace(answer, items=[each for each in answer.items if each not in checks])
        yield Section("The fit against the measurements", figure=fits.predictions(result))
        text = "What the fit leaves over. It should scatter evenly, with no trend, wave or fan."
        if posterior_of(result).random:
            text = (
                "How far the readings are from the mean of the runs, over the scatter of those. "
                "The readings of one realisation may well rise and fall together."
            )
        yield Section("The residuals", text, figure=fits.checked_fit(result, posterior=False))
        figure = fits.pairs(result.problem, result.sample(), result.estimate)
        yield Section("The plausible parameters", _PAIRS, figure=figure)
        if checks:
            yield Section("For the modeller: how the answer was checked", items=checks)
        yield from _emulated(posterior_of(result).surrogate, result.runs, result.estimate)
    else:
        figure = plot(result)
        yield _answer(result, figure)


def _answer(result: Readable, figure: Figure | None = None) -> Section:
    summary = summary_of(result)
    alert = any(isinstance(note, Warning) for note in summary.notes)
    return Section(summary.headline, "", [*map(str, summary.notes)], summary.table, figure, alert)


def _fleet(fleet: Fleet) -> Iterator[Section]:
    yield _answer(fleet)
    text = "A unit with few readings leans on the others, and has a wider interval."
    yield Section("The units", text, figure=fleets.calibrated(fleet))
    table = fleet.units
    space = fleet.problem.parameters
    table = table.iloc[own(table, "belongs", space).argsort(kind="stable")]
    shown = pd.DataFrame(index=table.index.rename(None))
    for name in (space.free[each] for each in outcome_of(fleet).draws.population.own):
        columns = table[name], *(own(table, f"{name}_{end}", space) for end in ("lower", "upper"))
        rows = zip(*columns, strict=True)
        shown[name] = ["{} ({} to {})".format(*display.distinct(*each)) for each in rows]
    counted = {"readings": own(table, "readings", space)}
    counted["belongs"] = own(table, "belongs", space).map("{:.0%}".format)
    text = "Each with its 90% intervals. Those least like the rest come first."
    yield Section("Unit by unit", text, table=shown.assign(**beside(counted, space)))


def _fleet_of_twins(standing: FleetStanding) -> Iterator[Section]:
    units = standing.units
    headline = standing.headline()
    yield Section(
        headline, items=standing.notes(len(units)), alert=bool(standing.alarmed or standing.unfed)
    )
    text = "Alarms come first, and then the time to a limit. Units that have left come last."
    yield Section("Which to look at first", text, table=standing.in_words(len(units)))
    ahead = [each for each in units if each.active and each.limit and each.limit.left[0] < np.inf]
    if lines := [f"{each.serial}: {each.limit.words}" for each in ahead[:_LISTED] if each.limit]:
        yield Section("The nearest limits", items=lines)
    if any(each.active and each.estimate for each in units):
        yield Section("The units now", figure=fleets.twins(standing))


def _twin(twin: BaseTwin) -> Iterator[Section]:
    view = TwinView(twin)
    problem, table, steps = twin.problem, twin.history, view.steps
    space, found = problem.parameters, changes(steps)
    count = f"{len(table):,} batches and {display.runs(int(own(table, 'runs', space).sum()))}."
    if own(table, "statistic", space).notna().any():
        alarms = sum(each.alarm for each in found)
        count += f" {alarms or 'No'} change{' was' if alarms < 2 else 's were'} found."
    alert = not twin.estimate or bool(own(table, "unexplained", space).iloc[-1])
    alert = alert or bool(steps.unfed())
    limits, now = view.limits(), display.estimates(space.unknowns(twin.estimate), twin.interval())
    notes = [*limits_ahead(limits), *gains(steps), *display.held(twin.estimate, space.free)]
    yield Section(status(steps), count, notes, now, alert=alert)
    if spans := steps.set_aside():
        text = f"What the twin could not use. {_latest(spans)}".strip()
        yield Section("Set aside", text, [str(each) for each in spans[-_LISTED:]])
    if not twin.estimate:
        return
    if said := standing_warnings(steps):
        yield Section("Warnings that still stand", _latest(said), said[-_LISTED:], alert=True)
    if found:
        rows = [
            (each.began, each.noticed, each.outcome)
            if each.alarm
            else (each.noticed, "maintenance", each.outcome)
            for each in found[-_LISTED:]
        ]
        listed = pd.DataFrame(rows, columns=["Began", "Noticed", "What happened"])
        yield Section("Changes", _latest(found), table=listed.set_index("Began"))
    text = "Each parameter as it was estimated after each batch, with its interval."
    yield Section("The estimates over time", text, figure=history.estimates(twin))
    if isinstance(twin, Twin) and view.looks_ahead:
        yield _ahead(twin, view.level, limits)
    share, sizes = own(table, "coverage", space), own(table, "rows", space)
    if share.notna().any():
        level, held = view.level, (share * sizes).sum() / sizes[share.notna()].sum()
        yield Section(
            "Forecasts against measurements",
            "The latest readings. Each forecast was made before its reading was seen.",
            figure=history.latest_forecasts(problem, twin.forecasts),
        )
        text = f"The {level:.0%} forecast intervals held {held:.1%} of the readings."
        yield Section("Coverage", text, figure=history.coverage(problem, table, level))
    figure = fits.pairs(problem, twin.sample(), twin.estimate)
    yield Section("The plausible parameters now", _PAIRS, figure=figure)
    if problem.dynamics:
        yield _runs(problem, twin.runs, twin.estimate)
    elif len((copy := view.surrogate()).successes) > 1:
        yield from _emulated(copy, twin.runs, twin.estimate)


def _latest(listed: Sequence[Any]) -> str:
    return f"These are the latest {_LISTED} of {len(listed):,}." * (len(listed) > _LISTED)


def _ahead(twin: Twin, level: float, limits: pd.DataFrame | None) -> Section:
    ahead = last_beliefs(twin.problem.parameters, table := twin.project(AHEAD))
    values = {name: value for name, (value, *_) in ahead.items()}
    ends = {name: (low, high) for name, (_, low, high) in ahead.items()}
    date = next((e for e in table.iloc[-1] if isinstance(e, pd.Timestamp)), None)
    by = "" if date is None else f", around {date:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    return Section(
        "Looking ahead",
        f"The parameters {AHEAD} batches from now{by}, if nothing changes abruptly.",
        (),
        display.estimates(values, ends, f"{level:.0%}"),
        alert=limits is not None and bool((limits["steps_lower"] <= AHEAD).any()),
    )


def _runs(problem: Problem, runs: pd.DataFrame, estimate: dict[str, float]) -> Section:
    reasons = runs.iloc[:, -2][runs.iloc[:, -2] != ""].value_counts()
    return Section(
        "For the modeller: where the simulator was run",
        f"Runs gather where the estimate is or was. {reasons.sum() or 'None'} of the {len(runs)} "
        "failed.",
        [f"{count} × {str(reason)[:300]}" for reason, count in reasons.head(_LISTED).items()],
        figure=fits.where_runs_went(problem, runs, estimate),
    )


def _emulated(
    surrogate: Surrogate, runs: pd.DataFrame, estimate: dict[str, float]
) -> Iterator[Section]:
    yield _runs(problem := surrogate.problem, runs, estimate)
    report = surrogate.diagnose()
    columns = {
        "variance explained": [f"{each:.2%}" for each in report.explained],
        "error / stated error": report.z_rms,
        "passes": ["yes" if each else "no" for each in report.passed],
    }
    yield Section(
        "For the modeller: the emulator",
        "Between its runs, botwin uses a fast statistical stand-in for the simulator. To test it, "
        f"each of the runs{' nearest the estimate' * isinstance(surrogate, LocalSurrogate)} is "
        "predicted from the others. The points should lie on the line, and the errors should be "
        "no larger than the emulator states: a ratio of about 1 or less.",
        table=pd.DataFrame(columns, list(problem.outputs)),
        figure=fits.cross_validation(surrogate),
    )
