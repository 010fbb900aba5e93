"""A simulator with the names and ranges of what goes in and comes out."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from botwin import limits
from botwin.errors import BotwinWarning, EmulatorWarning, SettingError, listing
from botwin.problem.angles import Bearing, check_angles, nearest_turn
from botwin.problem.constraint import Constraint
from botwin.problem.dynamics import STATE, Adaptable, Date, Dynamics, Span
from botwin.problem.grid import Curve
from botwin.problem.joint import JointPrior
from botwin.problem.randomness import check_randomness
from botwin.problem.ranges import Array, RangeLike, Space
from botwin.problem.settings import check_timeout

if TYPE_CHECKING:
    from pandas import DataFrame

    from botwin.data.tables import Table

_NEAR_CUT = 3 / 8  # of a turn from an angle's bearing, beyond which its jump spoils an emulator


class Problem:
    """A simulator, with its named inputs, parameters and outputs.

    Args:
        simulator: A `Command`, an `FMU`, or a function that is called by name with floats and
            returns a number, or a dict by output name. One that has an argument ``rng`` is
            stochastic, and gets a NumPy generator of its own for each run. None if the runs are
            made elsewhere and handed to `Calibration.tell`.
        parameters: The unknowns. Each is ``(low, high)``, a `Range`, or a number to hold it fixed.
        inputs: The conditions that are recorded with each measurement, in the same forms.
        outputs: The names of what is measured.
        log_outputs: Outputs to emulate and compare as ``log(y)``, because they span orders of
            magnitude or their noise is relative. A mapping ``{"y": c}`` asks for ``log(y + c)``.
        angles: The period of each output that wraps around, like ``{"heading": 360}``. It is
            compared with its readings the short way round.
        grid: For a simulator that returns a whole curve or field in one run: each input's value at
            every point, in place of ``inputs``. It is called with the parameters alone, and returns
            an array for each output. Measurements between the points are interpolated linearly.
            The values may be dates, and a mapping from outputs to grids gives each its own.
        time: For a simulator with memory, in place of ``inputs``: the column of times. It is called
            with arrays of those and of the forcing, from the start of the record, and returns an
            array for each output. Dates reach it as seconds from the ``origin``. If it has an
            argument ``state``, it may get only the new rows, with what it returned as ``"state"``
            before. Rows with one time are replicates, and it gets that time once.
        forcing: The measured columns that drive it. A value holds from its row until the next.
        impulses: Forcing that does not hold, such as doses: an empty cell is 0.
        origin: The date at which the simulator's clock is 0, if it has a calendar of its own. By
            default that of each experiment's first row.
        experiment: A column that labels separate records, each simulated from its own start. With
            a stochastic simulator's ``grid``, it labels the realisations.
        warmup: How long before the readings a run begins, if it has no ``state``. By default, at
            the start of the record.
        max_gap: The longest gap in the forcing that is filled. By default, ten usual steps.
        constraint: A function of some of the parameters, by name, that returns False for a
            combination that is not valid. No run, estimate or draw is made there.
        prior: A belief about several parameters together, in the user's units: a multivariate
            SciPy or torch distribution of all the free ones, in their order; a mapping like
            ``{("a", "b"): distribution}``; or a function of some of them, by name, that returns
            their log density. It multiplies any prior of a `Range`.
        stochastic: Whether equal arguments can give different outputs. By default, whether the
            simulator takes ``rng``.
        randomness: What that stands for. With ``"system"``, the system is random as the simulator
            is, and the data is one or more realisations of it. With ``"numerical"``, the data is
            compared with the simulator's mean. By default it is the system's, unless a call gives
            ``noise``, or goes on with a job that was saved with the other.
        summaries: For a random system, a function that takes one realisation, as a DataFrame of the
            inputs and the outputs, and returns the numbers by which to compare it. By default
            they are learned.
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

    # The dynamic problem and the record, if this is the curves of one over the other.
    source: "Problem | None" = None
    forcing: Any = None

    def __init__(
        self,
        simulator: Callable[..., Any] | Adaptable | None,
        *,
        parameters: Mapping[str, RangeLike],
        inputs: Mapping[str, RangeLike] | None = None,
        outputs: Sequence[str] = ("y",),
        log_outputs: Sequence[str] | Mapping[str, float] = (),
        angles: Mapping[str, float] | None = None,
        grid: Mapping[str, Any] | None = None,
        time: str | None = None,
        forcing: Sequence[str] = (),
        impulses: Sequence[str] = (),
        origin: Date | None = None,
        experiment: str | None = None,
        warmup: Span | None = None,
        max_gap: Span | None = None,
        constraint: Callable[..., Any] | None = None,
        prior: Any = None,
        stochastic: bool | None = None,
        randomness: str | None = None,
        summaries: Callable[["DataFrame"], Any] | None = None,
        vectorized: bool = False,
        timeout: float | None = None,
        version: str | int = "",
    ) -> None:
        if inputs and grid is not None:
            raise SettingError("Give inputs or a grid, not both: a curve's inputs are its grid.")
        self.randomness = check_randomness(randomness, summaries, stochastic)
        self.summaries, self.realisation = summaries, None
        if time is None and grid is not None and isinstance(experiment, str):
            self.realisation, experiment = experiment, None
        dynamics = Dynamics.of(time, forcing, experiment, warmup, max_gap, impulses, origin)
        self.dynamics = dynamics
        if dynamics and (inputs or grid is not None or vectorized):
            raise SettingError(
                "A problem with a time has no inputs or grid, and is not vectorized. What is "
                "measured and drives the simulator is its forcing."
            )
        self.outputs = _output_names(outputs)
        self.curve = None if grid is None else Curve(grid, self.outputs)
        self.inputs = self.curve.space if self.curve else named_space("inputs", inputs or {})
        if believed := [name for name, each in self.inputs.items() if each.prior is not None]:
            raise SettingError(f"Only parameters have priors, and {listing(believed)} is an input.")
        self.parameters = named_space("parameters", parameters)
        self.log_outputs = _log_shifts(log_outputs, self.outputs)
        self.angles = check_angles(angles, self.outputs, self.log_outputs)
        self.bearings: dict[str, Bearing] = {}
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
        labels = [*self.recorded, *filter(None, [self.realisation])]
        names = Counter([*self.inputs, *self.parameters, *self.outputs, *labels])
        if repeated := [name for name, count in names.items() if count > 1]:
            raise SettingError(
                f"{listing(repeated)} is used twice. "
                "Each input, parameter and output needs a name of its own."
            )
        self.space = Space({**({} if self.curve else self.inputs), **self.parameters})
        if constraint is not None:
            self.space.constraint = Constraint(constraint, list(self.parameters))
            self.parameters.constraint = self.space.constraint
        if prior is not None:
            self.space.joint = JointPrior(prior, list(self.parameters), self.parameters.free)
            self.parameters.joint = self.space.joint
            _ = self.parameters.prior_root  # so that a prior which cannot be used is refused now
        if isinstance(simulator, Adaptable):
            simulator = simulator.adapted(self)
        self.simulator = simulator
        arguments = [*(dynamics.series if dynamics else ()), *self.space]
        if (
            dynamics
            and STATE not in names
            and STATE in getattr(_signature(simulator), "parameters", ())
        ):
            self.dynamics, arguments = replace(dynamics, stateful=True), [*arguments, STATE]
        self.takes_rng = simulator is not None and check_signature(simulator, arguments)
        random = self.takes_rng or self.randomness is not None
        self.stochastic = random if stochastic is None else stochastic
        if self.realisation is not None and simulator is not None and not self.stochastic:
            raise SettingError(
                'experiment needs a column of times, like time="t", or a stochastic simulator: '
                "one that takes rng, or has stochastic=True. Otherwise, number the experiments in "
                "one more coordinate of the grid."
            )

    @property
    def recorded(self) -> list[str]:
        """A dynamic problem's columns besides the outputs."""
        return [*self.dynamics.labels, *self.dynamics.forcing] if self.dynamics else []

    @property
    def conditions(self) -> list[str]:
        """The measured numbers that the simulator is given: its free inputs, or its forcing."""
        return list(self.dynamics.forcing if self.dynamics else self.inputs.free)

    def run(self, table: "Table | None" = None, /, **values: float) -> "DataFrame":
        """Run the simulator at some parameters, and return what would be compared with the data.

        Use it to see that a program's listing or an FMU is read as you mean it. No run is kept.

        Args:
            table: The rows to simulate: their inputs, or their times and forcing. It may be the
                data itself. By default, the points of the grid.
            values: Each parameter that is not fixed. ``seed`` sets a stochastic simulator's draws.

        Returns:
            A row for each of the table's, with its inputs and the simulator's outputs.

        Examples:
            >>> line = Problem(lambda x, k: k * x, inputs={"x": (0, 9)}, parameters={"k": (0, 5)})
            >>> line.run({"x": [1, 4]}, k=2)
                 x    y
            0  1.0  2.0
            1  4.0  8.0
        """
        from botwin.simulation.preview import run_beside

        return run_beside(self, table, values)

    def as_curve(self, simulator: Callable[..., Any] | None, grid: Mapping[str, Any]) -> Self:
        """Return a problem with the same parameters and outputs, as curves over a grid."""
        other = copy(self)
        other.simulator, other.dynamics, other.curve = simulator, None, Curve(grid, self.outputs)
        other.inputs = other.curve.space
        other.bearings = {
            name: replace(e, along=None, anchor=None) for name, e in self.bearings.items()
        }
        return other

    def facing(self, bearings: Mapping[str, Bearing]) -> Self:
        """Return a problem whose angles are modelled near some bearings."""
        other = copy(self)
        other.bearings = dict(bearings)
        return other

    def bearing(self, name: str) -> Bearing:
        """Return that of an angle. One that has had no reading keeps the usual cut."""
        return self.bearings.get(name) or Bearing.towards(self.angles[name] / 2)

    def turned(self, Y: Array, X: Array | None = None) -> Array:
        """Move the angles of ``n x m`` outputs to within half a turn of their bearings."""
        Y = np.array(Y, dtype=float)
        for name, period in self.angles.items():
            j = self.outputs.index(name)
            inputs = {} if X is None else self.inputs.from_cube(X)
            Y[:, j] = nearest_turn(Y[:, j], self.bearing(name).at(inputs), period)
        return Y

    def turned_to(self, Y: Array, near: Array) -> Array:
        """Move the angles of ``... x m`` outputs to within half a turn of some others."""
        Y = np.array(Y, dtype=float)
        for name, period in self.angles.items():
            j = self.outputs.index(name)
            Y[..., j] = nearest_turn(Y[..., j], near[..., j], period)
        return Y

    def near_cuts(self, X: Array, Y: Array) -> Iterator[BotwinWarning]:
        """Warn of ``n x m`` predictions at ``n x q`` inputs whose angles are near their cuts."""
        for name, period in self.angles.items():
            bearing, inputs = self.bearing(name), self.inputs.from_cube(X)
            gaps = abs(Y[:, self.outputs.index(name)] - bearing.at(inputs))
            if bearing.along is not None and bearing.anchor is not None:  # which alone has a cut
                gaps = gaps[np.isclose(inputs[bearing.along], bearing.knots[0])]
            if (gaps > _NEAR_CUT * period).any():
                yield EmulatorWarning(
                    f"The angle {name!r} comes near the point at which botwin cuts its circle, "
                    "opposite the readings that it was calibrated to. Fits and predictions "
                    "there may be far off. To follow it all the way round, give its sine and its "
                    "cosine as two outputs."
                )

    def warp(self, Y: Array) -> Array:
        """Map ``... x m`` outputs to the scale on which they are modelled, on any turn."""
        Y = np.array(Y, dtype=float)
        for name, shift in self.log_outputs.items():
            Y[..., self.outputs.index(name)] = np.log(Y[..., self.outputs.index(name)] + shift)
        return Y

    def unwarp(self, Y: Array) -> Array:
        """Undo `warp`, and put each angle in the turn that its readings were written in."""
        Y = np.array(Y, dtype=float)
        for name, period in self.angles.items():
            j, low = self.outputs.index(name), self.bearing(name).low
            Y[..., j] -= period * np.floor((Y[..., j] - low) / period)
        for name, shift in self.log_outputs.items():
            with np.errstate(over="ignore"):
                Y[..., self.outputs.index(name)] = np.exp(Y[..., self.outputs.index(name)]) - shift
        return Y

    def unwarp_bounds(self, bounds: Array, centre: int = 0) -> Array:
        """Do `unwarp` for ``k x ... x m`` bounds, whose angles stay around those of one of them."""
        values = self.unwarp(bounds)
        for j in map(self.outputs.index, self.angles):
            values[..., j] = values[centre, ..., j] + bounds[..., j] - bounds[centre, ..., j]
        return values

    def __repr__(self) -> str:
        given = f"inputs={list(self.inputs)}"
        if self.dynamics:
            given = f"time={self.dynamics.time!r}, forcing={list(self.dynamics.forcing)}"
        return f"Problem({given}, parameters={list(self.parameters)}, outputs={list(self.outputs)})"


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
        hint = " Wrap an FMU's path in bt.FMU." * str(simulator).endswith(".fmu")
        raise SettingError(f"The simulator must be a function, not {simulator!r}.{hint}")
    if (signature := _signature(simulator)) is None:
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


def _signature(simulator: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(simulator.forward if hasattr(simulator, "forward") else simulator)
    except SettingError:
        raise
    except (TypeError, ValueError):  # compiled functions may not have one
        return None
