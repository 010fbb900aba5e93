"""The measurements since the last change."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from botwin.problem.ranges import Array


@dataclass(frozen=True)
class Window:
    """Rows in time order.

    Attributes:
        X: ``n x q`` inputs in the unit cube.
        Y: ``n x m`` outputs, with NaN for a missing reading.
        steps: The number of each row's batch, counting only the batches that had a reading.
        side: As for `Observations`, if any reading is censored.
        sd: The stated standard deviations, if there are any.
    """

    X: Array
    Y: Array
    steps: Array
    side: Array | None = None
    sd: Array | None = None

    def __len__(self) -> int:
        return len(self.steps)

    def extended(
        self, X: Array, Y: Array, step: int, side: Array | None = None, sd: Array | None = None
    ) -> Self:
        """Return the window with one more batch."""

        def joined(old: Array | None, new: Array | None, blank: float) -> Array | None:
            if old is None and new is None:
                return None
            pairs = (old, self.Y), (new, Y)
            return np.vstack([np.full(y.shape, blank) if e is None else e for e, y in pairs])

        return type(self)(
            np.vstack([self.X, X]),
            np.vstack([self.Y, Y]),
            np.concatenate([self.steps, np.full(len(X), step)]),
            joined(self.side, side, 0.0),
            joined(self.sd, sd, np.nan),
        )

    def since(self, step: int) -> Self:
        """Return the batches from ``step`` on."""
        first = int(self.steps.searchsorted(step))
        columns: list[Any] = [
            None if each is None else each[first:]
            for each in (self.X, self.Y, self.steps, self.side, self.sd)
        ]
        return type(self)(*columns)

    def latest(self, batches: int, rows: int) -> Self:
        """Return the fewest latest batches that reach either limit."""
        return self.since(max(self.steps[-1] - batches + 1, self.steps[max(0, len(self) - rows)]))
