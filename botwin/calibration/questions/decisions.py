"""A question's table of inputs, and the decisions that change it or the simulator."""

import inspect
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from botwin.data.tables import Table
from botwin.display import values as spelled
from botwin.errors import BotwinError, SettingError, listing, suggestion
from botwin.problem.problem import Problem
from botwin.problem.ranges import Range, Space

Inputs: TypeAlias = Table | Callable[..., Table] | None


class Decisions:
    """Named ranges, each of an input, a fixed parameter, or an argument of ``inputs``.

    Args:
        problem: The user's.
        space: The ranges. Most questions have none.
        inputs: The table, or a function of some decisions that returns it.

    Attributes:
        arguments: The decisions that the function takes.
        columns: Those that are an input, or a column of the forcing.
        parameters: Those that are a fixed parameter.
    """

    def __init__(self, problem: Problem, space: Space, inputs: Inputs) -> None:
        self.space, self._inputs = space, inputs
        conditions = [*problem.inputs, *(problem.dynamics.forcing if problem.dynamics else ())]
        self.arguments = _arguments(inputs, list(space)) if callable(inputs) else []
        self.columns = [name for name in space if name in conditions]
        self.parameters = [name for name in space if name in problem.parameters]
        fixed = [name for name in problem.parameters if name not in problem.parameters.free]
        for name in space:
            if name in problem.parameters.free:
                raise SettingError(
                    f"{name!r} is an unknown parameter, which cannot be decided. A decision is an "
                    "input, a parameter that is held fixed, or an argument of inputs."
                )
            if name not in (*self.arguments, *self.columns, *self.parameters):
                raise SettingError(
                    f"The decision {name!r} is not an input or a fixed parameter "
                    f"({listing([*conditions, *fixed]) or 'there are none'}), nor an argument of a "
                    f"function given as inputs.{suggestion(name, [*conditions, *fixed])}"
                )
            if name in problem.inputs.free:
                _check_within(name, space[name], problem.inputs[name])

    def table(self, values: Mapping[str, float]) -> Table | None:
        """Return the user's table under some values of the decisions, before they are put in it."""
        if not callable(self._inputs):
            return self._inputs
        arguments = {name: values[name] for name in self.arguments}
        try:
            table = self._inputs(**arguments)
        except BotwinError:
            raise
        except Exception as error:
            raise SettingError(
                f"The function given as inputs raised {type(error).__name__} at "
                f"{spelled(arguments)}: {error}"
            ) from error
        if not isinstance(table, pd.DataFrame | Mapping):
            raise SettingError(
                f"The function given as inputs must return a table, and gave {table!r:.60}."
            )
        return table

    def assigned(self, table: pd.DataFrame, values: Mapping[str, float]) -> pd.DataFrame:
        """Put in the decisions that are columns, unless the user's function has done so."""
        names = [e for e in self.columns if e not in self.arguments or e not in table]
        return table.assign(**{name: values[name] for name in names})


def freed(problem: Problem, ranges: Mapping[str, Range]) -> Problem:
    """Return a problem in which some names have new ranges.

    An input keeps its place. Any other name comes last among the parameters. The range of one that
    was fixed reaches to its old value, so that the runs made there still serve.
    """
    if not ranges:
        return problem
    inputs, parameters = dict(problem.inputs), dict(problem.parameters)
    for name, each in ranges.items():
        old = inputs.get(name) or parameters.pop(name, each)
        low, high = min(each.low, old.low), max(each.high, old.high)
        periodic = each.periodic and (low, high) == (each.low, each.high)
        wider = replace(each, low=low, high=high, log=each.log and low > 0, periodic=periodic)
        (inputs if name in inputs else parameters)[name] = wider
    other = copy(problem)
    other.parameters = Space(parameters)
    other.inputs = problem.inputs if problem.curve else Space(inputs)
    other.space = Space(parameters if problem.curve else inputs | parameters)
    for space in (other.parameters, other.space):
        space.constraint, space.joint = problem.space.constraint, problem.space.joint
    return other


def _arguments(function: Callable[..., Any], names: list[str]) -> list[str]:
    """Return the decisions that a function takes. It must need nothing else."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return names
    any_name = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    taken = [name for name in names if any_name or name in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(taken))
    except TypeError as error:
        raise SettingError(
            f"The function given as inputs is called by name with the decisions "
            f"({listing(names) or 'there are none'}), but its arguments are {signature}: {error}."
        ) from None
    return taken


def _check_within(name: str, decided: Range, declared: Range) -> None:
    if not declared.periodic and (decided.low < declared.low or decided.high > declared.high):
        raise SettingError(
            f"The decision {name!r}, from {decided.low:g} to {decided.high:g}, goes outside the "
            f"input's range of {declared.low:g} to {declared.high:g}. Narrow it, or widen the "
            "problem's."
        )
