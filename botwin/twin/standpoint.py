"""Where a twin stands, as the source of a question."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from botwin.calibration.questions.archive import Archive
from botwin.calibration.questions.fitted import FittedWorlds
from botwin.calibration.questions.source import Rows, Sensors, Source, Worlds
from botwin.data.declared import Declared
from botwin.data.forcing_tables import read_forcing
from botwin.data.sentinels import check_sentinels, values_by_name
from botwin.errors import BotwinWarning, SettingError
from botwin.filtering.futures import Futures
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.simulation.schedules import Schedule
from botwin.twin import intake
from botwin.twin.default import DefaultProcedure
from botwin.twin.forward.traced import Traced
from botwin.twin.procedure import Procedure
from botwin.twin.random import RandomProcedure
from botwin.twin.worlds import NextBatch, RowsToCome, slow_noise


class Standpoint(Source):
    """A calibrated procedure, which is only read.

    Args:
        procedure: The twin's. One that keeps no filter knows only its parameters.
        declared: As for `Source`, and so are the rest.
        archive: The runs of earlier questions.
        seed: The twin's.
        caveats: What a reader of any answer should know of its state.
    """

    def __init__(
        self,
        procedure: Procedure,
        declared: Declared,
        archive: Archive,
        seed: int,
        caveats: Sequence[str],
    ) -> None:
        assert procedure.uncertainty is not None
        self.posterior, self.device = procedure.uncertainty, procedure.surrogate.device
        self._filter = procedure.filter if isinstance(procedure, DefaultProcedure) else None
        self.declared, self.archive, self.seed, self.caveats = declared, archive, seed, caveats
        self.problem, self.virtual = procedure.surrogate.problem, procedure.virtual
        self.theta = self.posterior.theta
        self.modes = self.problem.parameters.confine(self.posterior.modes)
        self.recorded = None if self.problem.dynamics else self.problem
        self.runs = [] if self.problem.dynamics else procedure.surrogate.successes
        self.random, self._procedure = isinstance(procedure, RandomProcedure), procedure
        if isinstance(procedure, RandomProcedure):
            self.runs = procedure.predictor.surrogate.successes

    def worlds(self, count: int, seed: int) -> Worlds:
        """As for `Source`."""
        rng, numbers = np.random.default_rng([seed, 12]), np.arange(count)
        if self._filter is None:
            theta = self.posterior.sample(self.problem.parameters, count, rng)
            return FittedWorlds(theta, numbers, None)
        tracker, forward = self._filter
        sizes = rng.standard_normal(count)
        futures = Futures(tracker, count, rng, self.theta, forward.shift)
        if isinstance(forward, Traced):
            return RowsToCome(tracker, futures, numbers, sizes, self.virtual, forward)
        return NextBatch(tracker, futures, numbers, sizes, self.virtual)

    def schedule(self, table: pd.DataFrame) -> tuple[Schedule, Array, list[BotwinWarning]]:
        """As for `Source`."""
        assert self.problem.dynamics is not None
        forward, edge = self._traced
        past = forward.trajectories.forcing
        check_sentinels(table, values_by_name(self.problem.dynamics, past), self.declared.no_data)
        new, warnings = read_forcing(self.problem, table, past)
        return forward.trajectories.schedule(new, edge), new.values, warnings

    def sensors(self, rows: Rows, mean: Array) -> Sensors:
        """As for `Source`. Only a dynamic twin's rows have an order that the noise could follow."""
        if isinstance(self._procedure, RandomProcedure):
            deviations = np.sqrt(self._procedure.sensing.variances(mean, rows.stated))
            return Sensors(deviations, np.zeros_like(mean), np.zeros(mean.shape[1]))
        if self._filter is None:
            raise SettingError(
                "Only a Twin with the default method has a model of its noise, by which to choose "
                "measurements."
            )
        tracker = self._filter[0]
        last, known = tracker.window[-1], tracker.model.variances
        size = intake.stated_sizes(rows.stated, mean.shape, [last])
        line = replace(last.linear, mean=mean)
        batch = replace(last, X=rows.inputs, Y=mean, size=size, linearisation=line)
        batch = tracker.model.sized(batch)
        slow = slow_noise(tracker)  # whose correlated part is in the worlds
        noise = tracker.noise(batch) * tracker.model.growth_beyond(batch)
        noise = noise * np.sqrt(1 - slow * known.correlated)
        deviations = np.where(self.virtual, rows.stated, noise)
        if rows.schedule is None:
            return Sensors(deviations, np.zeros_like(mean), np.zeros(mean.shape[1]))
        places = rows.schedule.positions[:, None] / known.length
        return Sensors(deviations, places, known.correlated * ~(self.virtual | slow))

    @cached_property
    def _traced(self) -> tuple[Traced, float]:
        """A dynamic twin's forward model, and the position from which a question's runs answer."""
        assert self._filter is not None
        tracker, forward = self._filter
        assert isinstance(forward, Traced)
        with serial_blas():
            return forward, forward.steady_since(tracker)
