"""A simulator with the names and ranges of what goes in and comes out."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from botwin.problem.errors import SettingError, listing
from botwin.problem.ranges import RangeLike, Space


class Problem:
    """A simulator, with its named inputs, parameters and outputs.

    Args:
        simulator: A deterministic function, called by name with floats in the user's units. It
            returns a number, or a dict by output name. None if the runs are made elsewhere and
            handed to `Calibration.tell`.
        parameters: The unknowns. Each is ``(low, high)``, a `Range`, or a number to hold it fixed.
        inputs: The conditions that are recorded with each measurement, in the same forms.
        outputs: The names of what is measured.
        vectorized: Call the simulator with an array for each name, a row to a run.

    Example:
        >>> import math
        >>> def wave(x, theta):
        ...     return math.sin(10 * x - 5 * theta)
        >>> Problem(wave, inputs={"x": (0, 1)}, parameters={"theta": (0, 1)}, outputs=["y"])
        Problem(inputs=['x'], parameters=['theta'], outputs=['y'])
    """

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        *,
        parameters: Mapping[str, RangeLike],
        inputs: Mapping[str, RangeLike] | None = None,
        outputs: Sequence[str] = ("y",),
        vectorized: bool = False,
    ) -> None:
        self.simulator = simulator
        self.inputs = _space("inputs", {} if inputs is None else inputs)
        self.parameters = _space("parameters", parameters)
        self.outputs = _output_names(outputs)
        self.vectorized = vectorized
        if not self.parameters.dim:
            raise SettingError("There is nothing to calibrate: give a parameter a range.")
        names = Counter([*self.inputs, *self.parameters, *self.outputs])
        if repeated := [name for name, count in names.items() if count > 1]:
            raise SettingError(
                f"{listing(repeated)} is used twice. "
                "Each input, parameter and output needs a name of its own."
            )
        self.space = Space({**self.inputs, **self.parameters})
        if simulator is not None:
            _check_signature(simulator, list(self.space))

    def __repr__(self) -> str:
        return (
            f"Problem(inputs={list(self.inputs)}, parameters={list(self.parameters)}, "
            f"outputs={list(self.outputs)})"
        )


def _space(argument: str, ranges: Any) -> Space:
    if not isinstance(ranges, Mapping):
        raise SettingError(f"{argument} must map names to ranges, like {{'k': (0, 1)}}.")
    return Space(ranges)


def _output_names(outputs: Any) -> tuple[str, ...]:
    try:
        names = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    except TypeError:
        names = ()
    if not names or not all(isinstance(name, str) and name for name in names):
        raise SettingError(f"outputs must list one or more names, like ['y'], not {outputs!r}.")
    for name in names:
        if clash := {f"{name}_lower", f"{name}_upper"} & set(names):
            raise SettingError(f"Rename the output {listing(clash)}: it is a bound of {name!r}.")
    return names


def _check_signature(simulator: Any, names: list[str]) -> None:
    if not callable(simulator):
        raise SettingError(f"The simulator must be a function, not {simulator!r}.")
    try:
        signature = inspect.signature(simulator)
    except (TypeError, ValueError):  # compiled functions may not have one
        return
    if "rng" in signature.parameters and "rng" not in names:
        raise SettingError(
            "The simulator takes 'rng', so it is stochastic. Only deterministic simulators are "
            "supported: wrap it in a function that fixes the seed and averages replications."
        )
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise SettingError(
            f"The simulator is called by name with {listing(names)}, "
            f"but its arguments are {signature}: {error}."
        ) from None
