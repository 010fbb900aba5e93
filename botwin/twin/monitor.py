"""The user's own monitor of a twin's forecast errors."""

import math
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from botwin.errors import SettingError
from botwin.monitoring import Detection
from botwin.problem.ranges import Array


class Monitor(Protocol):
    """What `Twin` takes as its ``monitor``."""

    def update(self, errors: Array, /) -> Any:
        """Take a batch's ``n x m`` forecast errors, each over its predicted size.

        Returns:
            Something with ``alarm``, and perhaps an ``onset`` that counts these calls from 0.
        """


class Watch:
    """Feeds a monitor, and turns its verdicts into the twin's terms."""

    def __init__(self, monitor: Monitor) -> None:
        if isinstance(monitor, type) or not callable(getattr(monitor, "update", None)):
            raise SettingError(
                "monitor must be an object with a method update(errors), such as "
                f"ChangeDetector(), not {monitor!r:.80}."
            )
        self._monitor, self._updates = monitor, 0
        self._last: tuple[int, Array, Detection] | None = None

    def replay(self, errors: Iterable[Array]) -> None:
        """Give a fresh monitor the errors of the steps so far."""
        for each in errors:
            self._monitor.update(each)
            self._updates += 1

    def update(self, step: int, errors: Array) -> Detection:
        """Return the verdict on a batch. One that comes again after a failure is not fed twice."""
        last = self._last
        if last and last[0] == step and np.array_equal(last[1], errors, equal_nan=True):
            return last[2]
        found = self._monitor.update(errors.copy())
        self._updates += 1
        if not hasattr(found, "alarm"):
            raise SettingError(
                f"The monitor's update returned {found!r:.60}, which has no attribute alarm. "
                "Return something like types.SimpleNamespace(alarm=False)."
            )
        onset = getattr(found, "onset", None)
        lag = 0 if onset is None else min(max(self._updates - 1 - int(onset), 0), step - 1)
        statistic, threshold = (
            float(getattr(found, e, math.nan)) for e in ("statistic", "threshold")
        )
        alarm = bool(found.alarm)
        detection = Detection(alarm, statistic, threshold, step - lag if alarm else None)
        self._last = step, errors, detection
        return detection
