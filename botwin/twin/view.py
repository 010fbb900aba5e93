"""The inside of a twin, for the parts of botwin that are above it."""

import numpy as np
import pandas as pd

from botwin.data.forcing import instants_of
from botwin.data.forcing_tables import experiment_labels
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.base import BaseTwin
from botwin.twin.random import RandomProcedure


class TwinView:
    """What the report, the commands and the feed need of a twin, beyond its public methods.

    Attributes:
        steps: The record of its steps.
        level: The coverage of its forecast intervals.
        store: Where it is saved, if anywhere.
        update: Takes a table that has been read, its time, and a record of where it came from.
        simulator_works: Makes a control run, and says whether it succeeded.
        declared: What the user has said of its readings.
        limits: Gives the table of when its limits will be reached, or None.
        labels: What its data has said of itself.
        looks_ahead: Whether it has a model of how its parameters move.
        source: Gives where it stands, as the source of a question.
    """

    def __init__(self, twin: BaseTwin) -> None:
        self.steps, self.level = twin._history, twin._context.level
        self.store, self.update = twin._session.store, twin._update
        self.simulator_works, self.declared = twin._simulator_works, twin._declared
        self.limits, self.looks_ahead = twin._own_limits, twin._procedure.LOOKS_AHEAD
        self._surrogate, self.labels = twin._context.surrogate, twin._session.labels
        self.source, self._procedure = twin._source, twin._procedure

    def still_to_come(self, table: pd.DataFrame) -> Array:
        """Return the mask of a table's rows that a dynamic twin has not passed."""
        dynamics, past = self._surrogate.problem.dynamics, self._procedure.forcing
        if dynamics is None or past is None:
            return np.ones(len(table), dtype=bool)
        later = instants_of(table[dynamics.time], past)[0] > past.instants[-1]
        return np.asarray(later | (experiment_labels(dynamics, table) != past.experiments[-1]))

    def surrogate(self) -> Surrogate:
        """Return a copy of its surrogate. Fitting the twin's own would change its later steps."""
        if isinstance(self._procedure, RandomProcedure):
            return self._procedure.predictor.surrogate
        live = self._surrogate
        copy = type(live)(live.problem, device=live.device, fitter=live.fitter)
        copy.restore(live.runs, live.state())
        return copy
