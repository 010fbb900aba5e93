"""What a twin does with a batch, apart from reading it and saving the outcome."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from botwin.data.forcing import Forcing
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning
from botwin.interfaces import Posterior
from botwin.monitoring import Detection
from botwin.problem.ranges import Array
from botwin.simulation.log import RunLog
from botwin.storage.records import Record, pack, unpack
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.projection import Projection
from botwin.twin.step import UNKNOWN, Step
from botwin.twin.uncertainty import Uncertainty
from botwin.twin.window import Window


@dataclass(frozen=True)
class Outcome:
    """What a batch led to.

    Attributes:
        detection: The detector's verdict. Its onset counts only the batches that had a reading.
        warnings: Those to give.
        unlogged: How many runs were made and not kept.
        state: That of the twin, if the procedure can tell.
        details: Plain values to keep in the history. Batches are counted as for the onset.
        errors: The ``n x m`` errors of its forecast over their predicted sizes, for a monitor.
    """

    detection: Detection | None = None
    warnings: list[BotwinWarning] = field(default_factory=list)
    unlogged: int = 0
    state: str = UNKNOWN
    details: dict[str, Any] = field(default_factory=dict)
    errors: Array | None = None


@dataclass(frozen=True)
class Arrival:
    """What is known of a batch besides its readings.

    Attributes:
        times: Those of its last rows as numbers, where they are known.
        instant: Its own, or NaN.
        maintenance: The dimensions of the parameters that were worked on just before it.
        forcing: Its rows, for a problem with a time.
        filled: The warnings about gaps in those.
    """

    times: Array
    instant: float
    maintenance: tuple[int, ...] = ()
    forcing: Forcing | None = None
    filled: tuple[BotwinWarning, ...] = ()


@dataclass(frozen=True)
class Advance:
    """A step that has been worked out, and has yet to be saved.

    Attributes:
        step: What the user is told.
        given: The batch.
        used: The same, without any readings of a spin-up.
        arrival: What else was known of it.
        bounds: Its ``3 x n x m`` forecast.
        detection: The detector's verdict.
        details: Plain values to keep in the history.
        errors: As for `Outcome`.
        state: The twin's record after it.
    """

    step: Step
    given: Observations
    used: Observations
    arrival: Arrival
    bounds: Array | None
    detection: Detection | None
    details: dict[str, Any]
    errors: Array | None
    state: Record


@dataclass(frozen=True)
class Context:
    """What a procedure works with, and does not save."""

    surrogate: Surrogate
    log: RunLog
    level: float


class Procedure(ABC):
    """One way to keep up, in the unit cube.

    Attributes:
        theta: The estimate, or None before the first reading.
        uncertainty: Its uncertainty.
        unexplained: Whether no parameter value reproduces the latest change.
        step: The number of the latest batch, among those that had a reading.
    """

    TAKES_LIMITS = LOOKS_AHEAD = False

    def __init__(self, context: Context) -> None:
        self._context, self.surrogate = context, context.surrogate
        self.theta: Array | None = None
        self.uncertainty: Posterior | None = None
        self.unexplained = False
        self.step = -1

    @abstractmethod
    def record(self) -> Record:
        """Return all that it has learned."""

    @abstractmethod
    def resume(self, record: Record) -> None:
        """Take up a `record`."""

    @abstractmethod
    def carry_over(self, record: Record) -> None:
        """Take up only the measurements of a `record`, which was of another simulator."""

    @abstractmethod
    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None, instant: float = np.nan
    ) -> tuple[Array, Array, Array]:
        """Return the ``n x m`` mean and bounds. No row's depend on its own reading in ``Y``.

        ``sd`` holds any standard deviations that came with the rows, or NaN.
        """

    @abstractmethod
    def take(self, given: Observations, arrival: Arrival) -> Outcome:
        """Take a batch with all its gaps."""

    @property
    def forcing(self) -> Forcing | None:
        """The latest rows of a problem with a time, once there are some."""
        return None

    @property
    def virtual(self) -> Array:
        """The mask of the ``m`` outputs that have never been read, once others have."""
        return np.zeros(len(self.surrogate.problem.outputs), dtype=bool)

    def recall(self, forcing: Forcing) -> None:
        """Take up all the rows so far, for a simulator that has seen none of them."""
        raise NotImplementedError

    def simulate(self, forcing: Forcing, *, logged: bool) -> None:
        """Run on through some rows, which `forecast` and `take` are then about."""
        raise NotImplementedError

    def unsettled(self, given: Observations) -> Array:
        """Return the mask of the rows just forecast for which the simulator's state was wrong."""
        return np.zeros(len(given), dtype=bool)

    def projection(self) -> Projection | None:
        """Return where the parameters are heading, if it has a model of how they move."""
        return None

    def smoothed(self) -> list[dict[str, Any]]:
        """Return the ``step`` and the ``smoothed`` parameters of each batch it still weighs."""
        return []


class WindowedProcedure(Procedure):
    """One that fits a single estimate to a window of measurements.

    Attributes:
        window: The measurements since the last change.
    """

    LAYOUT: str
    uncertainty: Uncertainty | None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        problem = context.surrogate.problem
        q, m = problem.inputs.dim, len(problem.outputs)
        self.window = Window(np.empty((0, q)), np.empty((0, m)), np.empty(0, dtype=int))

    def resume(self, record: Record) -> None:
        """Take up a `record`. A subclass goes on with its own part."""
        saved = unpack(self.LAYOUT, record)["uncertainty"]
        self.uncertainty = saved and Uncertainty(**unpack("uncertainty", saved))
        self.theta = None if self.uncertainty is None else self.uncertainty.theta
        self.carry_over(record)

    def carry_over(self, record: Record) -> None:
        """Take up only the measurements of a `record`, which was of another simulator."""
        self.window, self.step = Window(**unpack("window", record["window"])), record["step"]

    def _packed(self, **values: Any) -> Record:
        uncertainty = self.uncertainty and pack("uncertainty", self.uncertainty)
        return pack(
            self.LAYOUT, self, uncertainty=uncertainty, window=pack("window", self.window), **values
        )
