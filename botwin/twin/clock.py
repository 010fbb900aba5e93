"""A twin's own time, which goes on whether or not its batches say theirs."""

import math
from dataclasses import dataclass
from typing import Self

_SPAN = 1e-3, 1e5  # ticks. A gap outside them comes of other units, or of times that repeat.


@dataclass(frozen=True)
class Clock:
    """How the user's times relate to the twin's.

    Attributes:
        instant: The user's time of the latest batch, as a number, or NaN.
        unit: How much of that makes one of the twin's, or NaN until two have been seen.
    """

    instant: float = math.nan
    unit: float = math.nan

    def ticks(self, instant: float, tick: float) -> float:
        """Return the ticks until an instant, or 1 if that is unknown or out of order."""
        ticks = (instant - self.instant) / self.unit / tick
        return ticks if _SPAN[0] < ticks < _SPAN[1] else 1.0

    def moved_to(self, instant: float, tick: float) -> Self:
        """Return the clock after a batch."""
        gap = instant - self.instant
        if math.isnan(instant):
            return type(self)(self.instant + self.unit * tick, self.unit)
        unknown = gap > 0 and not _SPAN[0] < gap / self.unit / tick < _SPAN[1]
        return type(self)(instant, gap / tick if unknown else self.unit)
