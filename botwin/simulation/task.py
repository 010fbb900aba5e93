"""What the runner, the log and the store need to know about a simulator and its runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from botwin import limits
from botwin.errors import SettingError
from botwin.problem.identity import identity
from botwin.problem.problem import Problem, check_signature
from botwin.problem.settings import check_timeout
from botwin.simulation.programs.command import Layout
from botwin.simulation.runs import Point, Run, record, runs_table


class Task(ABC):
    """A simulator, and the way from a point to its arguments and from its answer to a run.

    A point is a few numbers by name, so that it can be saved. For a `Problem` they are the
    arguments themselves. Elsewhere they number a candidate, or a configuration of submodels.

    Attributes:
        names: The simulator's arguments, apart from ``rng``.
        limit: The most runs that the method can hold.
    """

    vectorized = False
    limit = limits.EXPERIMENT

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        names: Sequence[str],
        timeout: float | None,
        version: str | int,
    ) -> None:
        self.simulator, self.names = simulator, list(names)
        self.timeout, self.version = check_timeout(timeout), str(version)
        self.takes_rng = simulator is not None and check_signature(simulator, self.names)

    def arguments(self, point: Point) -> Mapping[str, Any]:
        """Return what the simulator is called with."""
        return point

    def layout(self) -> Layout:
        """Return the names that a program needs."""
        return Layout(self.names)

    def stream(self, number: int, point: Point) -> Sequence[int]:
        """Return the key of a run's random numbers. Runs with the same key share them."""
        return [number]

    def same(self, a: Point, b: Point) -> bool:
        """Say whether a run that is told is one that was asked for."""
        return a == b

    @abstractmethod
    def record(self, point: Point, returned: Any, log: str) -> Run:
        """Make a run from whatever the simulator returned: a failed one if that is unusable."""

    @abstractmethod
    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """Lay out runs for the user."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Describe all that must be the same for saved runs to be used again."""


class ProblemTask(Task):
    """The runs of a `Problem`, which go into an emulator."""

    limit = limits.RUNS

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.simulator, list(problem.space), problem.timeout, problem.version)
        self.problem, self.vectorized = problem, problem.vectorized

    def layout(self) -> Layout:
        """Add the ranges, the outputs, and the coordinates that those may come with."""
        return layout_of(self.problem.source or self.problem)

    def same(self, a: Point, b: Point) -> bool:
        """Compare points loosely enough that one which went through a text file still matches."""
        if a == b:
            return True
        space = self.problem.space
        cube = space.to_cube({name: [a[name], b[name]] for name in space.free}, 2)
        return bool(abs(space.difference(*cube)).max() < 1e-4)

    def record(self, point: Point, returned: Any, log: str) -> Run:
        """Check the outputs against the problem's."""
        return record(self.problem, point, returned, log)

    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """Give a column to each input, parameter and output."""
        return runs_table(self.problem, runs)

    def identity(self) -> dict[str, Any]:
        """Describe the names and ranges."""
        return identity(self.problem)


def as_task(given: Problem | Task) -> Task:
    """Return a task as it is, or the task of a problem."""
    if isinstance(given, Task):
        return given
    if not isinstance(given, Problem):
        raise SettingError(f"The first argument must be a Problem, not {given!r}.")
    if given.dynamics:
        raise SettingError("A problem with a time can only be used with calibrate or a Twin.")
    return ProblemTask(given)


def layout_of(problem: Problem) -> Layout:
    """Return a problem's names, as a program needs them."""
    series = problem.dynamics.series if problem.dynamics else []
    ranges = {name: (each.low, each.high) for name, each in problem.space.items()}
    axes = series[:1] or list(problem.inputs.free)
    logs = [name for name, each in problem.space.items() if each.log]
    return Layout(list(problem.space), ranges, problem.outputs, axes, series, logs)
