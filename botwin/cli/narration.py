"""A twin's steps in plain words."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from botwin.display import label, runs, values
from botwin.twin import Step


def narrate(step: Step, earlier: Callable[[int], Mapping[str, Any]]) -> Iterator[str]:
    """Say what is worth saying about a step, given a way to look up a step's fields by number."""
    when, now = label(step.time, step.index), values(step.estimate)
    if step.forecast is None:
        if step.estimate:
            yield f"{when}  Calibrated in {runs(step.runs)}: {now}."
        return
    before = earlier(step.index - 1)
    if step.onset is not None:
        began = label(earlier(step.onset)["time"], step.onset)
        yield f"{when}  ALARM: a change began around {began}. Before: {values(before['estimate'])}."
        if not step.unexplained:
            yield f"{'':{len(when)}}  Provisional estimate, from {runs(step.runs)}: {now}."
    elif before["unexplained"] and not step.unexplained:
        yield f"{when}  With more data, the parameters do explain it: {now}."
    elif step.runs:
        yield f"{when}  Sharpened with {runs(step.runs)}: {now}."
    if step.unexplained and (step.alarm or not before["unexplained"]):
        yield f"{'' if step.alarm else when:{len(when)}}  So far, no parameter value explains it."
