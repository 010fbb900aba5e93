"""Whether a twin is being fed: whether the latest rows of its file reach it."""

from collections import Counter

import numpy as np
import pandas as pd

from botwin.data.sentinels import sentinels
from botwin.display import label
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.twin.feed.plan import LATE, Plan
from botwin.twin.feed.screening import has_inputs
from botwin.twin.history import History
from botwin.twin.set_aside import RESTARTED

_FEWEST = 3  # rows that count as the latest, or restarts, so that one accident is not enough


def why_unfed(problem: Problem, plan: Plan, first: float) -> str:
    """Say why a file's latest rows are not being taken, or return nothing if they are.

    The latest rows are a usual batch's worth, apart from any that wait. They are found twice: by
    their times, and by where they stand in a file that is in order. The second shows a logger
    whose clock has been reset or has stopped being read.

    Args:
        problem: The twin's.
        plan: One that has been carried out.
        first: The instant of the first row that the twin took.
    """
    rows, settled = plan.rows, np.flatnonzero(~plan.waiting)
    sizes = np.unique(rows.keys, return_counts=True)[1]
    count = max(int(np.median(sizes)) if len(sizes) else 0, _FEWEST)
    refused = {place: reason for place, reason in plan.reasons.items() if not plan.taken[place]}

    by_time = [refused.get(place) for place in settled[-count:].tolist()]
    for latest in (by_time, _by_place(plan, refused, first)[-count:]):
        reasons = [each for each in latest if each is not None]
        if 2 * len(reasons) > len(latest):
            return f"its latest rows are set aside, as {Counter(reasons).most_common(1)[0][0]}"

    read = _has_reading(problem, rows.table)[settled]
    if len(read) and not read[-count:].any() and 2 * read[:-count][-100 * count :].mean() > 1:
        return "its latest rows have no reading"
    return ""


def restarts_in_vain(history: History) -> str:
    """Say that the simulator keeps starting again with no reading used, or return nothing."""
    restarts = 0
    for summary in map(history.step, reversed(range(len(history)))):
        if summary["rows"]:
            break
        restarts += any(each["reason"] == RESTARTED for each in summary.get("set_aside", ()))
        if restarts == _FEWEST:
            return (
                "its simulator keeps starting again before any reading can be used. If rows now "
                "come less often, raise max_gap"
            )
    return ""


def silence(last: pd.Timestamp, longest: pd.Timedelta) -> str:
    """Say that the last row which a twin took is too old, or return nothing if it is not."""
    if pd.Timestamp.now(last.tz) - last <= longest:
        return ""
    return f"it has had no row since {label(last, 0)}, which is longer than max_silence"


def _by_place(plan: Plan, refused: dict[int, str], first: float) -> list[str | None]:
    """List the rows' reasons, or None, in the order in which a file seems to have grown.

    Rows that fill a hole in the twin's past are left out, since they are no sign of a fault.
    """
    instants, lines = plan.rows.instants, len(plan.rows) + len(plan.undated)
    reasons = np.full(len(plan.rows), None, dtype=object)
    reasons[[*refused]] = [*refused.values()]
    in_a_hole = (reasons == LATE) & (instants > first) & ~np.isin(instants, instants[plan.taken])

    by_line, counted = np.full(lines, None, dtype=object), np.ones(lines, dtype=bool)
    by_line[plan.places] = reasons
    by_line[~np.isin(np.arange(lines), plan.places)] = [*plan.undated.values()]
    counted[plan.places] = ~(plan.waiting | in_a_hole)
    newest_first = (np.diff(plan.places) < 0).sum() > len(plan.places) / 2
    return [*by_line[counted][:: -1 if newest_first else 1]]


def _has_reading(problem: Problem, table: pd.DataFrame) -> Array:
    Y = table[list(problem.outputs)].to_numpy(float)
    read = np.any([~np.isnan(each) & ~sentinels(each) for each in Y.T], axis=0)
    return read & has_inputs(problem, table)
