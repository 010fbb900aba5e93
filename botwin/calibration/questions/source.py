"""A calibration or a twin, as a question sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
import torch

from botwin.calibration.questions.archive import Archive
from botwin.data.declared import Declared
from botwin.errors import BotwinWarning
from botwin.interfaces import Posterior
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import representative
from botwin.simulation.runs import Run
from botwin.simulation.schedules import Schedule

# From ``n x q`` inputs and ``g x p`` parameters, to the simulator's ``g x n x m`` outputs.
Forward: TypeAlias = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Rows:
    """A table of ``n`` rows of inputs, ready to be emulated.

    Attributes:
        table: The rows as the user's function sees them, without the outputs.
        X: Their ``n x q`` inputs in the emulator's cube.
        decided: The values of the emulator's last ``k`` parameters, which are decisions.
        inputs: Their inputs as the source has them, which its discrepancy and noise depend on.
        stated: The ``n x m`` standard deviations that are stated for readings of them, or NaN.
        schedule: What a run has to simulate, if they bring their own forcing.
        warnings: Those of reading them.
    """

    table: pd.DataFrame
    X: Array
    decided: Array
    inputs: Array
    stated: Array
    schedule: Schedule | None = None
    warnings: Sequence[BotwinWarning] = ()

    def __len__(self) -> int:
        return len(self.table)

    def parameters(self, theta: Array) -> Array:
        """Return the emulator's ``g x (p + k)`` parameters, for ``g x p`` of the source's."""
        return np.hstack([theta, np.tile(self.decided, (len(theta), 1))])


class Worlds(ABC):
    """``g`` joint draws of all that is unknown of the system. Each holds for any rows.

    Attributes:
        theta: Their ``g x p`` parameters.
        which: Their ``g`` numbers, among all those that were drawn together.
    """

    theta: Array
    which: Array

    def __len__(self) -> int:
        return len(self.theta)

    @abstractmethod
    def __getitem__(self, which: Array | slice) -> Self:
        """Return some of them."""

    @abstractmethod
    def outputs(self, rows: Rows, forward: Forward) -> tuple[Array, Array]:
        """Return the simulator's ``g x n x m`` outputs, and what the system adds to them."""

    def parameters_over(self, rows: Rows) -> Array:
        """Return the ``g x p`` parameters, on average over the time that some rows span."""
        return self.theta

    def spread(self, rows: Rows) -> Array:
        """Return ``g x p`` parameters that are spread as those of all the rows are."""
        return self.theta

    def few(self, space: Space, count: int) -> Self:
        """Return so many, whose parameters are distributed most like those of them all."""
        gaps = space.difference(self.theta, self.theta[0])
        return self[representative(gaps, count)]


@dataclass(frozen=True)
class Sensors:
    """The noise that new readings of ``n`` rows would have, as if it were Gaussian.

    Attributes:
        deviations: ``n x m``, with NaN for an output of which nothing is known.
        places: The rows' ``n x m`` places on the axis along which each output's noise is
            correlated, in correlation lengths.
        correlated: The ``m`` shares of the noise's variance that are so correlated.
    """

    deviations: Array
    places: Array
    correlated: Array


class Source(ABC):
    """What is known of a system, and the runs that it rests on.

    Attributes:
        problem: The user's. If it has a time, this is not its curves over a record.
        declared: What the user has said of the readings.
        archive: The runs of earlier questions.
        device: Where its emulator lives.
        seed: That of a question which is given none.
        posterior: That of the parameters.
        theta: The ``p`` parameters of the estimate.
        modes: The ``k x p`` parameters of the posterior's modes.
        virtual: The mask of the outputs that have had no reading.
        runs: Those of its runs that an emulator can learn from.
        recorded: The problem that those are of, unless no emulator can use them.
        caveats: What a reader of any answer should know of it.
        random: Whether the system is random as the simulator is. A draw is then a realisation.
    """

    problem: Problem
    declared: Declared
    archive: Archive
    device: torch.device
    seed: int
    posterior: Posterior
    theta: Array
    modes: Array
    virtual: Array
    runs: Sequence[Run]
    recorded: Problem | None
    caveats: Sequence[str]
    random: bool

    @abstractmethod
    def worlds(self, count: int, seed: int) -> Worlds:
        """Return so many draws."""

    @abstractmethod
    def schedule(self, table: pd.DataFrame) -> tuple[Schedule, Array, list[BotwinWarning]]:
        """Place a table of times and forcing after the rows that it has had.

        Returns:
            What a run must simulate, the rows' `Rows.inputs`, and warnings of any gaps.
        """

    def in_record(self, table: pd.DataFrame) -> pd.DataFrame | None:
        """Return where a table of times and forcing is on the `recorded` curves, if it all is."""
        return None

    def usual_inputs(self) -> pd.DataFrame | None:
        """Return the rows of a problem with a time that a question with no table is about."""
        return None

    @abstractmethod
    def sensors(self, rows: Rows, mean: Array) -> Sensors:
        """Return the noise of new readings, whose ``n x m`` means are given."""
