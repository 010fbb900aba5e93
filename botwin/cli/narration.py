"""A twin's steps in plain words."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from botwin.problem.errors import UnexplainedChangeWarning
from botwin.twin import Step


def values(estimate: Mapping[str, float]) -> str:
    """Spell out an estimate."""
    return ", ".join(f"{name} {value:.3g}" for name, value in estimate.items())


def label(time: object, index: int) -> str:
    """Name a step by its date or time, or else by its number."""
    if isinstance(time, pd.Timestamp):
        return str(time.date()) if time == time.normalize() else time.isoformat(" ")
    return f"step {index}" if time is None else str(time)


def runs(count: int) -> str:
    """Count simulator runs."""
    return f"{count} simulator run{'' if count == 1 else 's'}"


def narrate(steps: Sequence[Step]) -> Iterator[str]:
    """Say what is worth saying about the last of a twin's steps."""
    step, before = steps[-1], steps[-2] if len(steps) > 1 else None
    when = label(step.time, step.index)
    if before is None:
        yield f"{when}  Calibrated in {runs(step.runs)}: {values(step.estimate)}."
    elif step.onset is not None:
        began = label(steps[step.onset].time, step.onset)
        yield f"{when}  ALARM: a change that began around {began}. Before: {values(before.estimate)}."
        if not step.unexplained:
            yield f"{'':{len(when)}}  Provisional estimate, from {runs(step.runs)}: {values(step.estimate)}."
    elif before.unexplained and not step.unexplained:
        yield f"{when}  With more data, the parameters do explain it: {values(step.estimate)}."
    elif step.runs:
        yield f"{when}  Sharpened with {runs(step.runs)}: {values(step.estimate)}."
    for doubt in step.warnings:
        if isinstance(doubt, UnexplainedChangeWarning):
            yield f"{'' if step.alarm else when:{len(when)}}  {str(doubt).partition('. ')[0]}."
