"""A simulator with the names and ranges of what goes in and comes out."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from botwin import limits
from botwin.errors import SettingError, listing
from botwin.problem.constraint import Constraint
from botwin.problem.grid import Curve
from botwin.problem.ranges import Array, RangeLike, Space
from botwin.problem.settings import check_timeout


class Problem:
    """A simulator, with its named inputs, parameters and outputs.

    Args:
        simulator: A `Command`, or a function that is called by name with floats in the user's units
            and returns a number, or a dict by output name. One that has an argument ``rng`` is
            stochastic, and gets a NumPy generator of its own for each run. None if the runs are
            made elsewhere and handed to `Calibration.tell`.
        parameters: The unknowns. Each is ``(low, high)``, a `Range`, or a number to hold it fixed.
        inputs: The conditions that are recorded with each measurement, in the same forms.
        outputs: The names of what is measured.
        log_outputs: Outputs to emulate and compare as ``log(y)``, because they span orders of
            magnitude or their noise is relative. A mapping ``{"y": c}`` asks for ``log(y + c)``.
        grid: For a simulator that returns a whole curve or field in one run: each input's value at
            every point, in place of ``inputs``. It is called with the parameters alone, and returns
            an array for each output. Measurements between the points are interpolated linearly.
            The values may be dates, and a mapping from outputs to grids gives each its own.
        constraint: A function of some of the parameters, by name, that returns False for a
            combination that is not valid. No run, estimate or draw is made there.
        stochastic: Whether equal arguments can give different outputs. By default, whether the
            simulator takes ``rng``.
        vectorized: Call the simulator with an array for each name, a row to a run.
        timeout: The seconds after which a run is stopped and logged as failed. A function that has
            one runs in a process of its own, which also keeps its crashes from spreading.
        version: Any label. Change it when the simulator changes, and saved runs of the old one are
            no longer used.

    Examples:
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
        log_outputs: Sequence[str] | Mapping[str, float] = (),
        grid: Mapping[str, Any] | None = None,
        constraint: Callable[..., Any] | None = None,
        stochastic: bool | None = None,
        vectorized: bool = False,
        timeout: float | None = None,
        version: str | int = "",
    ) -> None:
        self.simulator = simulator
        if inputs and grid is not None:
            raise SettingError("Give inputs or a grid, not both: a curve's inputs are its grid.")
        self.outputs = _output_names(outputs)
        self.curve = None if grid is None else Curve(grid, self.outputs)
        self.inputs = self.curve.space if self.curve else named_space("inputs", inputs or {})
        if believed := [name for name, each in self.inputs.items() if each.prior is not None]:
            raise SettingError(f"Only parameters have priors, and {listing(believed)} is an input.")
        self.parameters = named_space("parameters", parameters)
        self.log_outputs = _log_shifts(log_outputs, self.outputs)
        self.vectorized, self.timeout = vectorized, check_timeout(timeout)
        self.version = str(version)
        free = self.inputs.dim + self.parameters.dim
        limits.check_size(
            free, limits.FREE_DIMENSIONS, "free inputs and parameters", "Hold some fixed."
        )
        limits.check_size(
            len(self.outputs), limits.OUTPUTS, "outputs", "Return a curve, with grid=."
        )
        if not self.parameters.dim:
            raise SettingError("There is nothing to calibrate: give a parameter a range.")
        names = Counter([*self.inputs, *self.parameters, *self.outputs])
        if repeated := [name for name, count in names.items() if count > 1]:
            raise SettingError(
                f"{listing(repeated)} is used twice. "
                "Each input, parameter and output needs a name of its own."
            )
        self.space = Space({**({} if self.curve else self.inputs), **self.parameters})
        if constraint is not None:
            self.space.constraint = Constraint(constraint, list(self.parameters))
            self.parameters.constraint = self.space.constraint
        self.takes_rng = simulator is not None and check_signature(simulator, list(self.space))
        self.stochastic = self.takes_rng if stochastic is None else stochastic

    def warp(self, Y: Array) -> Array:
        """Map ``... x m`` outputs to the scale on which they are modelled."""
        Y = np.array(Y, dtype=float)
        for name, shift in self.log_outputs.items():
            Y[..., self.outputs.index(name)] = np.log(Y[..., self.outputs.index(name)] + shift)
        return Y

    def unwarp(self, Y: Array) -> Array:
        """Undo `warp`."""
        Y = np.array(Y, dtype=float)
        for name, shift in self.log_outputs.items():
            with np.errstate(over="ignore"):
                Y[..., self.outputs.index(name)] = np.exp(Y[..., self.outputs.index(name)]) - shift
        return Y

    def __repr__(self) -> str:
        return (
            f"Problem(inputs={list(self.inputs)}, parameters={list(self.parameters)}, "
            f"outputs={list(self.outputs)})"
        )


def named_space(argument: str, ranges: Any) -> Space:
    """Check an argument that maps names to ranges."""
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


def _log_shifts(given: Any, outputs: tuple[str, ...]) -> dict[str, float]:
    try:
        names = [given] if isinstance(given, str) else given
        shifts = {n: float(given[n]) if isinstance(given, Mapping) else 0.0 for n in names}
        valid = set(shifts) <= set(outputs) and np.isfinite(list(shifts.values())).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise SettingError(
            f"log_outputs must list some of the outputs, {listing(outputs)}, or map them to the "
            f"number to add before the log is taken, not {given!r}."
        )
    return shifts


def check_signature(simulator: Any, names: list[str]) -> bool:
    """Check that the simulator can be called with these names, and say if it takes ``rng``."""
    if not callable(simulator):
        raise SettingError(f"The simulator must be a function, not {simulator!r}.")
    try:
        signature = inspect.signature(
            simulator.forward if hasattr(simulator, "forward") else simulator
        )
    except SettingError:
        raise
    except (TypeError, ValueError):  # compiled functions may not have one
        return False
    takes_rng = "rng" in signature.parameters and "rng" not in names
    try:
        signature.bind(**dict.fromkeys(names + ["rng"] * takes_rng))
    except TypeError as error:
        raise SettingError(
            f"The simulator is called by name with {listing(names)}, "
            f"but its arguments are {signature}: {error}."
        ) from None
    return takes_rng
