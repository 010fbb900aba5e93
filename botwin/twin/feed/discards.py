"""From a plan's reasons, which are row by row, to the spans that are saved and shown."""

import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from botwin.data.places import first_few
from botwin.errors import DataWarning
from botwin.problem.ranges import Array
from botwin.twin.feed.plan import EDITED, Plan
from botwin.twin.feed.taken import hashes_of
from botwin.twin.labels import as_label
from botwin.twin.set_aside import Discard, Span


def discards_of(plan: Plan, listed: Array) -> list[Discard]:
    """Return what a plan has set aside so far, apart from the rows with some hashes."""
    skipped = plan.rows.known_by(listed)
    for batch in plan.batches:  # whose turn has not come
        skipped[batch] |= ~plan.taken[batch]
    places = sorted(each for each in plan.reasons if not skipped[each])
    return [*_dated(plan, places), *_undated(plan)]


def warning_of(plan: Plan, discard: Discard) -> DataWarning:
    """Say what was set aside, and where it is in the file."""
    if discard.span.start is None:
        labels = [label for label, each in plan.undated.items() if each == discard.span.reason]
    else:
        labels = plan.rows.table.index[plan.rows.known_by(discard.hashes)].tolist()
    return DataWarning(f"{discard.span} (In the file: {first_few(labels)})")


def _dated(plan: Plan, places: list[int]) -> Iterator[Discard]:
    """Yield each run of neighbouring rows that have the same fate."""
    rows = plan.rows

    def fate(numbered: tuple[int, int]) -> tuple[int, str, bool, bool]:
        count, place = numbered
        taken = plan.taken[place] and plan.reasons[place] != EDITED
        return place - count, plan.reasons[place], bool(taken), bool(plan.failed[place])

    for (_, reason, taken, failed), members in groupby(enumerate(places), fate):
        run = [place for _, place in members]
        start, end = (as_label(rows.times.iloc[each]) for each in (run[0], run[-1]))
        yield Discard(Span(start, end, len(run), reason), rows.hashes[run], taken, failed)


def _undated(plan: Plan) -> Iterator[Discard]:
    """Yield the lines that have no time, by their reasons. Each is known by its number in those."""
    for reason, count in Counter(plan.undated.values()).items():
        of_reason = np.full((count, 1), float(zlib.crc32(reason.encode())))
        hashes = hashes_of(np.arange(count), of_reason)
        yield Discard(Span(None, None, count, reason), hashes)
