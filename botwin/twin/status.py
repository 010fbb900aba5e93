"""Where a twin stands and what has changed, in plain words."""

import math

from botwin.display import label, values
from botwin.twin.history import History


def status(history: History) -> str:
    """Say whether the twin is in step."""
    if not len(history):
        return "The twin has had no batch yet."
    last = history.step(index := len(history) - 1)
    if not last["estimate"]:
        state = "is waiting for a batch to calibrate to"
    elif last["unexplained"]:
        state = "has met a change that no parameter value explains"
    elif math.isnan(last["statistic"]):  # a first batch or a predictive twin: nothing was tested
        state = "is calibrated to its latest usable readings"
    else:
        state = "has just recalibrated after a change" if last["alarm"] else "is in step"
    return f"As of {label(last['time'], index)}, the twin {state}."


def changes(history: History) -> list[str]:
    """Describe each change: when it began, when it was found, and where the estimate settled."""
    alarms, lines = history.alarms(), []
    ends = [*(each["onset"] for each in alarms.values()), len(history)][1:]
    for (index, alarm), end in zip(alarms.items(), ends, strict=True):
        onset = alarm["onset"]
        before, after = history.step(max(onset - 1, 0)), history.step(max(end - 1, index))
        outcome = f"from {values(before['estimate'])} to {values(after['estimate'])}"
        lines.append(
            f"A change began around {label(history.step(onset)['time'], onset)} and was noticed by "
            f"{label(alarm['time'], index)}: "
            + ("no parameter value explained it." if after["unexplained"] else f"{outcome}.")
        )
    return lines
