"""What a twin does with a batch, apart from reading it and saving the outcome."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from botwin.data.observations import Observations
from botwin.errors import BotwinWarning
from botwin.monitoring import Detection
from botwin.problem.ranges import Array
from botwin.simulation.log import RunLog
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.uncertainty import Uncertainty
from botwin.twin.window import Window


@dataclass(frozen=True)
class Outcome:
    """What a batch led to.

    Attributes:
        detection: The detector's verdict. Its onset counts only the batches that had a reading.
        warnings: Those to give.
        unlogged: How many runs were made and not kept.
    """

    detection: Detection | None = None
    warnings: list[BotwinWarning] = field(default_factory=list)
    unlogged: int = 0


@dataclass(frozen=True)
class Context:
    """What a procedure works with, and does not save."""

    surrogate: Surrogate
    log: RunLog
    level: float


class Procedure(ABC):
    """One way to keep up, in the unit cube. Its attributes are a twin's saved state.

    Attributes:
        theta: The estimate, or None before the first reading.
        uncertainty: Its uncertainty.
        unexplained: Whether no parameter value reproduces the latest change.
        window: The measurements since the last change.
        step: The number of the latest batch, among those that had a reading.
    """

    TRANSIENT: tuple[str, ...] = ("_context", "surrogate")
    TAKES_LIMITS = False

    def __init__(self, context: Context) -> None:
        self.theta: Array | None = None
        self.uncertainty: Uncertainty | None = None
        self.unexplained = False
        problem = context.surrogate.problem
        q, m = problem.inputs.dim, len(problem.outputs)
        self.window = Window(np.empty((0, q)), np.empty((0, m)), np.empty(0, dtype=int))
        self.step = -1

    def attach(self, context: Any) -> Self:
        """Put back what is not saved."""
        self._context, self.surrogate = context, context.surrogate
        return self

    @abstractmethod
    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the ``n x m`` mean and bounds. No row's depend on its own reading in ``Y``.

        ``sd`` holds any standard deviations that came with the rows, or NaN.
        """

    @abstractmethod
    def take(self, given: Observations, times: Array) -> Outcome:
        """Take a batch with all its gaps, and the times of its last rows where they are known."""
