"""Running a dynamic simulator over a record, one experiment after another."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.forcing import Forcing
from botwin.data.forcing_tables import experiment_labels, read_forcing
from botwin.errors import BotwinWarning, DataError
from botwin.problem.dynamics import STATE, Dynamics
from botwin.problem.identity import digest
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation import states
from botwin.simulation.axes import aligned
from botwin.simulation.runs import CAUTION, WrongLengthError, output_rows
from botwin.simulation.workers.child import CAUTIONS, Reply

STRETCH = ""  # the key of a twin's rows and state among the arguments, and of the state returned


@dataclass(frozen=True, eq=False)
class Replay:
    """A dynamic simulator as a function of its parameters, which returns whole curves.

    Attributes:
        simulator: The user's.
        dynamics: How it is called.
        outputs: What it returns.
        takes_rng: Whether it is stochastic.
        forcing: The record, unless each call brings its own rows and state under `STRETCH`.
    """

    simulator: Callable[..., Any]
    dynamics: Dynamics
    outputs: Sequence[str]
    takes_rng: bool
    forcing: Forcing | None

    @classmethod
    def of(cls, problem: Problem, forcing: Forcing | None = None) -> "Replay | None":
        """Wrap a problem's simulator, if it has one."""
        assert problem.dynamics is not None
        if problem.simulator is None:
            return None
        return cls(problem.simulator, problem.dynamics, problem.outputs, problem.takes_rng, forcing)

    @property
    def __signature__(self) -> inspect.Signature:
        kinds = inspect.Parameter
        arguments = [kinds("rng", kinds.KEYWORD_ONLY)] * self.takes_rng
        return inspect.Signature([*arguments, kinds("values", kinds.VAR_KEYWORD)])

    def __call__(self, /, **values: Any) -> Reply:
        """Make one run. A state is given to the first experiment, and taken from the last."""
        (forcing, state), dynamics = values.pop(STRETCH, (self.forcing, b"")), self.dynamics
        distinct, places = forcing.once_each()
        parts, log, doubts = [], "", []
        for first, series in zip(distinct.starts, distinct.arguments(dynamics), strict=True):
            given = {name: each.copy() for name, each in series.items()}
            if dynamics.stateful:
                given[STATE], state = states.thawed(state) if state else None, b""
            returned = self.simulator(**given, **values)
            if isinstance(returned, Reply):
                if returned.error:
                    return returned
                returned, log = returned.value, returned.log
            times = series[dynamics.time]
            measured = distinct.needed[first : first + len(times)].any(1)
            try:
                moved = aligned(
                    returned, {dynamics.time: times}, self.outputs, time=True, measured=measured
                )
                parts.append(output_rows(moved, self.outputs, len(times)))
            except ValueError as error:
                fatal = isinstance(error, WrongLengthError)
                advice = " It must return a value for each row of times that it is given." * fatal
                return Reply(None, f"The simulator returned {error}.{advice}", log, fatal)
            doubts += _cautions(returned) + _cautions(moved)
        log = "".join(f"{CAUTION}{each}\n" for each in dict.fromkeys(doubts)) + log
        outputs = np.vstack(parts)[places]
        whole: dict[str, Any] = dict(zip(self.outputs, outputs.T, strict=True))
        if dynamics.stateful and self.forcing is None:
            return self._with_state(whole, returned, log)
        return Reply(whole, log=log)

    def _with_state(self, whole: dict[str, Any], returned: Any, log: str) -> Reply:
        """Add the state to some outputs. NaN in those is a failure, unless the state is sound."""
        has_state = isinstance(returned, Mapping) and STATE in returned
        for name, values in whole.items():
            sound = np.isfinite(values)
            if not sound.all() and (not has_state or states.has_nan(returned[STATE])):
                return Reply(None, f"The simulator returned {values[~sound][0]} for {name!r}.", log)
        if not has_state:
            cause = "The simulator takes a state, so it must return one under the key 'state'."
            return Reply(None, cause, log, fatal=True)
        try:
            return Reply(whole | {STRETCH: states.frozen(returned[STATE])}, log=log)
        except ValueError as error:
            cure = "Return only numbers, text, bytes, NumPy arrays, lists, tuples and dicts."
            return Reply(None, f"The simulator's state cannot be saved: {error}. {cure}", log, True)


def _cautions(returned: Any) -> list[str]:
    return list(returned.get(CAUTIONS, ())) if isinstance(returned, Mapping) else []


@dataclass(frozen=True)
class TableRecord:
    """The record in a table.

    Attributes:
        curves: The problem `over` it.
        rows: The places in the table of the rows that are simulated, in the record's order.
        points: The place of each of those on the curves, which replicates share.
        warnings: Of what had to be filled.
    """

    curves: Problem
    rows: Array
    points: Array
    warnings: list[BotwinWarning]


def record_in(problem: Problem, table: pd.DataFrame) -> TableRecord:
    """Take the record from what `problem_table` read, less any rows before the warm-up."""
    dynamics = problem.dynamics
    assert dynamics is not None
    order = grouped(dynamics, table)
    forcing, warnings = read_forcing(problem, table.iloc[order])
    measured, kept = np.asarray(forcing.needed.any(1)), []
    for rows in np.split(np.arange(len(table)), forcing.starts[1:]):
        first = rows[measured[rows].argmax()]
        kept += [rows[rows >= forcing.first_needed(dynamics, first)]]
    rows = np.concatenate(kept)
    distinct, points = forcing[rows].once_each()
    return TableRecord(over(problem, distinct), order[rows], points, warnings)


def grouped(dynamics: Dynamics, table: pd.DataFrame) -> Array:
    """Return the order that brings the rows of each experiment together."""
    return pd.factorize(experiment_labels(dynamics, table))[0].argsort(kind="stable")


def over(problem: Problem, forcing: Forcing) -> Problem:
    """Return a dynamic problem as curves over a record's distinct times. Runs serve no other."""
    dynamics = problem.dynamics
    assert dynamics is not None
    if len(forcing) < 2:
        raise DataError("A record needs at least two rows.")
    numbers = pd.factorize(forcing.experiments)[0]
    grid = {dynamics.experiment: numbers + 1.0} if dynamics.experiment else {}
    curves = problem.as_curve(Replay.of(problem, forcing), grid | {dynamics.time: forcing.times()})
    seen = digest(forcing.instants, forcing.origins, numbers, forcing.values)
    curves.source, curves.forcing, curves.version = problem, forcing, f"{problem.version} on {seen}"
    return curves
