"""What a twin takes from its fleet: a first belief, the noise, and the runs with their emulator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botwin.errors import SettingError, listing
from botwin.filtering.model import Start
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Space
from botwin.simulation.runs import Run
from botwin.simulation.session import Session
from botwin.storage.records import Record, bearings_record, pack, unpack


class Parent(ABC):
    """What a twin can start from."""

    @abstractmethod
    def _origin(self, problem: Problem) -> "Origin": ...


@dataclass(frozen=True, eq=False)
class Origin(Parent):
    """A fleet, as a twin of one of its units sees it.

    Attributes:
        population: A record that `population_record` made.
        runs: Those that serve every unit. A fleet with a time has none.
        emulator: The state of their emulator, if there are any.
        engine: Which kind of emulator that is.
        session: That of a saved fleet, whose runs the twin shares and does not copy.
    """

    population: Record
    runs: Sequence[Run] = ()
    emulator: Record | None = None
    engine: str = ""
    session: Session | None = None

    def serves(self, runs: Sequence[Run], engine: str) -> bool:
        """Say whether its emulator is of a twin's kind, and is fitted to that twin's first runs."""
        first = [run.point for run in runs[: len(self.runs)]]
        return self.engine == engine and first == [run.point for run in self.runs]

    def ahead_of(self, twin: Record, engine: str) -> bool:
        """Say whether other units have added to the emulator since a twin was saved.

        A local emulator is centred on one unit, and so is never taken up again.
        """
        shared = self.session is not None and self.engine == engine != "local"
        return shared and len(self.runs) > twin["runs"]

    def _origin(self, problem: Problem) -> "Origin":
        return self


def origin_of(fleet: object, problem: Problem) -> Origin:
    """Check the argument ``fleet`` of a twin of some problem."""
    if not isinstance(fleet, Parent):
        raise SettingError(f"fleet must be what calibrate_fleet returned, not {fleet!r:.60}.")
    origin = fleet._origin(problem)
    if not _describes(known := origin.population, problem):
        raise SettingError(
            f"The fleet is of another problem, with the parameters {listing(known['names'])} and "
            f"the outputs {listing(known['outputs'])}. Give the twin the fleet's own problem."
        )
    return origin


def population_record(
    problem: Problem, start: Start, own: Array, trials: Sequence[Sequence[float]]
) -> Record:
    """Return a start as plain values, which hold even if the ranges are widened.

    Args:
        problem: The fleet's.
        start: The belief, and the noise.
        own: The indices of the parameters that are not shared.
        trials: The emulator's latest squared errors, each with what it had stated.
    """
    space = problem.parameters
    low, sides = _corner_and_sides(space)
    return pack(
        "population",
        names=[*space.free],
        logarithmic=space.logarithmic.tolist(),
        outputs=[*problem.outputs],
        own=[space.free[each] for each in own],
        mean=(low + sides * start.mean).tolist(),
        covariance=(np.outer(sides, sides) * start.covariance).tolist(),
        exceptions=start.exceptions,
        noise=start.noise.tolist(),
        jitter=start.jitter,
        trials=trials,
        bearings=bearings_record(problem.bearings),
    )


def start_from(record: Record | None, problem: Problem) -> Start | None:
    """Undo `population_record`, unless the problem has since gained or lost a parameter."""
    space = problem.parameters
    if record is None or not _describes(record, problem):
        return None
    values = unpack("population", record)
    low, sides = _corner_and_sides(space)
    return Start(
        mean=space.confine((np.array(values["mean"]) - low) / sides),
        covariance=np.array(values["covariance"]) / np.outer(sides, sides),
        exceptions=values["exceptions"],
        noise=np.array(values["noise"]),
        jitter=values["jitter"],
    )


def _describes(record: Record, problem: Problem) -> bool:
    """Say whether a population is of a problem's free parameters, their scales and its outputs."""
    space = problem.parameters
    theirs = [[*space.free], space.logarithmic.tolist(), [*problem.outputs]]
    return [record["names"], record["logarithmic"], record["outputs"]] == theirs


def _corner_and_sides(space: Space) -> tuple[Array, Array]:
    """Return those of the unit cube in the user's units, or in their logs."""
    ends = np.array([[space[name].low, space[name].high] for name in space.free]).T
    low, high = np.log(ends, out=ends.copy(), where=space.logarithmic)
    return low, high - low
