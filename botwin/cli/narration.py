"""A twin's steps in plain words."""

from collections.abc import Iterator

from botwin.display import label, runs, values
from botwin.twin.history import History
from botwin.twin.status import standing
from botwin.twin.step import CHANGED, UNEXPLAINED, UNKNOWN, Step

_QUIET = 10  # steps for which a drift must have gone unmentioned, before it is news


def narrate(step: Step, history: History, routine: float) -> Iterator[str]:
    """Say what is worth saying about a step. Up to ``routine`` runs are no news."""
    when, now = label(step.time, step.index), values(history.estimate_at(step.index))
    if step.forecast is None:
        if step.estimate:
            yield f"{when}  Calibrated in {runs(step.runs)}: {now}."
        return
    summary, before, lines = history.step(step.index), history.step(step.index - 1), []
    was, event = before["state"], step.alarm or summary["maintenance"]
    first = step.index if step.onset is None else step.onset
    earlier = values(history.estimate_at(max(first - 1, 0)) or history.estimate_at(step.index - 1))
    if step.onset is not None:
        began = label(history.step(step.onset)["time"], step.onset)
        lines.append(f"ALARM: a change began around {began}. Before: {earlier}.")
    elif event:
        lines.append(f"Maintenance. Before: {earlier}.")
    if event and step.state != UNEXPLAINED:
        lines.append(f"Provisional estimate, from {runs(step.runs)}: {now}.")
    elif was == UNEXPLAINED != step.state:
        lines.append(f"The fault has ended, and the parameters explain the readings: {now}.")
    elif (
        (step.state == UNEXPLAINED != was)
        or (was, step.state) == (UNKNOWN, CHANGED)
        or _new_drift(step, history)
    ):
        lines.append(f"Now {standing(summary)}.")
    elif step.runs > routine:
        verdict = "Still unsure after" if step.state == UNKNOWN else "Sharpened with"
        lines.append(f"{verdict} {runs(step.runs)}: {now}.")
    for i, line in enumerate(lines):
        yield f"{'' if i else when:{len(when)}}  {line}"


def _new_drift(step: Step, history: History) -> bool:
    if step.state == UNKNOWN or not (names := {*history.step(step.index).get("drift", ())}):
        return False
    earlier = map(history.step, range(max(step.index - _QUIET, 0), step.index))
    return bool(names.difference(*(e.get("drift", ()) for e in earlier if e["state"] != UNKNOWN)))
