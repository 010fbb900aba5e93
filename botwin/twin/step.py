"""What a twin reports for each batch."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from botwin.errors import BotwinWarning
from botwin.interfaces import Posterior
from botwin.problem.ranges import Space
from botwin.problem.settings import check_probability

STEADY, DRIFTING, CHANGED = "steady", "drifting", "changed"
UNKNOWN, UNEXPLAINED, NOT_FED = "not yet known", "unexplained", "not fed"


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of one `Twin.update`.

    Attributes:
        index: The batch's number, from 0.
        time: The label that came with it, if any.
        estimate: The parameters after this batch. Empty until there has been a reading.
        alarm: Whether a change was declared.
        onset: With an alarm, the number of the batch at which the change most likely began.
        unexplained: Whether the latest change is one that no parameter value reproduces.
        runs: How many simulator runs this batch cost.
        missing: How many of its readings were left out for gaps.
        forecast: ``y``, ``y_lower`` and ``y_upper`` for each output, with the batch's index, made
            before its outputs were read. None until the twin has been calibrated.
        warnings: The warnings that this batch gave rise to.
        state: That in which it left the twin: see `Twin.state`.
    """

    index: int
    time: Any
    estimate: dict[str, float]
    alarm: bool
    onset: int | None
    unexplained: bool
    runs: int
    missing: int
    forecast: pd.DataFrame | None = field(repr=False)
    warnings: tuple[BotwinWarning, ...] = field(repr=False)
    _uncertainty: tuple[Space, Posterior | None] = field(repr=False)
    state: str = UNKNOWN

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Return an interval for each parameter after this batch."""
        space, uncertainty = self._uncertainty
        level = check_probability("level", level)
        return {} if uncertainty is None else uncertainty.intervals(space, level)
