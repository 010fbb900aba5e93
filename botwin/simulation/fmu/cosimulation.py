"""A master for one FMU that has a solver of its own.

An output must answer for its row's inputs. But the standard forbids a get after a set with no step
between (FMI 2.0.5 section 4.2.4, and Step Mode in FMI 3.0), and many FMUs compute only in a step.
So new inputs are followed by a very short step, and the outputs are read after that. An FMU that
cannot take one is read before its inputs are set, and a caution names the outputs that may lag.
"""

import math
from collections.abc import Mapping
from ctypes import byref, c_bool, c_double
from typing import Any

import numpy as np

from botwin.errors import listing
from botwin.problem.ranges import Array
from botwin.simulation.fmu.archive import Archive
from botwin.simulation.fmu.instance import DISCARD, Instance
from botwin.simulation.fmu.stepping import Inputs, Plan, Stepper

_PARTS = 10  # into which a row is cut, where its inputs move and no step is known
_SHORT = 1e-6  # of the least gap between rows: the length of a very short step
_NEGLIGIBLE = 1e-3  # of that gap: the longest step that can stand in for a very short one
_ON_TIME = 1e-2  # of that gap: how far from its row the FMU may stand when it is read
_ULPS = 1000  # the fewest floating-point numbers that a step must span, for a solver to take it
_FAR = 1e6  # times a run's span: the stop time of a state that is carried, which brings it along
_LAST_SUCCESSFUL_TIME = 2  # a kind of status in FMI 2


class StepIgnoredError(RuntimeError):
    """The FMU moves as far in a very short step as in a long one, as a difference equation does."""


class CoSimulation(Stepper):
    """Takes even communication steps, and a very short one after new inputs."""

    def __init__(self, instance: Instance, plan: Plan) -> None:
        super().__init__(instance, plan)
        interface = self._archive.interface("co-simulation")
        self._fixed = not interface.canHandleVariableCommunicationStepSize
        self._internal = float(interface.fixedInternalStepSize or 0)
        self._step = plan.step or self._archive.experiment("stepSize")
        self._gap = float(min(np.diff(plan.times), default=self._step or 1.0))
        self._short = 0.0
        self._now = self._reached = self._row = plan.times[0]
        self._held: dict[str, float] = {}  # the inputs that it has stepped with
        self._creep: tuple[Array, Array] | None = None  # the outputs around a second short step
        self._heeds_steps = False  # whether that has been shown
        self._changed: set[str] = set()  # inputs
        self._answered = np.zeros(len(plan.outputs), bool)  # moved in a short step
        self._readings: list[Array] = []
        self._lateness = 0.0, 0.0  # the greatest, and its row

    @staticmethod
    def can_carry(archive: Archive, parameters: list[str]) -> bool:
        """It can if it is serialisable. A state brings its parameters, so those must be tunable."""
        tunable = all(archive.variables[name].variability == "tunable" for name in parameters)
        return tunable and bool(archive.interface("co-simulation").canSerializeFMUstate)

    def begin(self, parameters: Mapping[str, float], inputs: Mapping[str, float]) -> None:
        """Initialise it, with a stop time that leaves room for the last row's short steps."""
        start, stop = self._plan.times[0], self._plan.times[-1]
        direct = any(self._archive.may_follow(name, inputs) for name in self._plan.outputs)
        self._short = self._short_step(direct=direct)
        if not direct:  # or else the first row needs a short step too
            self._held = dict(inputs)
        if self._plan.carried:
            stop += _FAR * max(stop - start, self._gap)
        self._instance.initialise(start, stop + 3 * self._short, {**parameters, **inputs})

    def advance(self, start: float, stop: float, moving: Inputs | None) -> None:
        """Take even steps. Moving inputs have their value at the middle of each."""
        span = stop - start
        count = _PARTS if moving else 1
        if self._step:
            count = math.ceil(span / self._step * (1 - 1e-9))
        if self._fixed:
            self._step = self._step or span / count
            if abs(count * self._step - span) > 1e-6 * span:
                raise ValueError(
                    f"The FMU takes only steps of one length, {self._step:g}, and two rows are "
                    f"{span:g} apart. Give it a step that divides every gap."
                )
        for end in np.linspace(start, stop, count + 1)[1:].tolist():
            if end - self._now <= self._short / 2:  # a short step has gone that far
                continue
            if moving:
                self._set(moving(end - span / count / 2))
            self._step_to(end)
            self._check_creep()
        self._row = stop

    def respond(self, inputs: Mapping[str, float]) -> list[float]:
        """Read the outputs after a short step with the inputs, or else before those are set."""
        self._note_lateness()
        outputs = before = self._get()
        if inputs != self._held:
            self._set(inputs)
            if self._short:
                self._step_to(self._now + self._short)
                outputs = self._get()
                self._look_for_creep(outputs)
        if self._row > self._plan.times[0]:
            self._answered |= outputs != before
        self._readings.append(outputs)
        return [*outputs]

    def save(self) -> dict[str, Any]:
        """Return its state, serialised, and the time at which it stands."""
        handle = self._fmu.getFMUState()
        try:
            return {"own": bytes(self._fmu.serializeFMUState(handle)), "now": self._now}
        finally:
            self._fmu.freeFMUState(handle)

    def load(
        self, state: Mapping[str, Any], parameters: Mapping[str, float], inputs: Mapping[str, float]
    ) -> None:
        """Take up a state, and set the parameters again."""
        handle = self._fmu.deserializeFMUState(state["own"])
        self._fmu.setFMUState(handle)
        self._fmu.freeFMUState(handle)
        self._now = state.get("now", self._now)
        self._instance.set(parameters)
        self._held = {}
        self._set(inputs)

    def cautions(self) -> list[str]:
        """Name the outputs that may be a row late, and the row that it came least near."""
        found = []
        moved = np.ptp(self._readings, axis=0) > 0
        silent = np.array(self._plan.outputs)[moved & ~self._answered].tolist()
        if late := [name for name in silent if self._archive.may_follow(name, self._changed)]:
            found.append(
                f"The FMU cannot be read under a row's inputs until a whole step later, so if "
                f"{listing(late)} follows them at once, it answers for those of the row before. "
                + self._cure()
            )
        lateness, row = self._lateness
        if lateness > _ON_TIME * self._gap:
            found.append(
                f"The FMU's own steps do not end at the rows: it was read {lateness:.3g} from the "
                f'time {row:g}. Use kind="model exchange", or give rows that its steps divide.'
            )
        return found

    def _cure(self) -> str:
        """Say how to remove a lag."""
        if not self._plan.short_steps:
            return (
                "It ignores the length of a step: have it use that, or move the readings a row on."
            )
        how = "give a step" if self._fixed else "export it with an internal step"
        return f'Use kind="model exchange", or {how} of at most {_NEGLIGIBLE * self._gap:g}.'

    def _short_step(self, *, direct: bool) -> float:
        """Return the length of the step that follows new inputs, or 0 if none can.

        One of the FMU's own steps is taken for it only if an output has ``direct`` feedthrough.
        """
        if not self._plan.short_steps:
            return 0.0
        least = (self._step or self._gap) if self._fixed else self._internal
        if direct and 0 < least <= _NEGLIGIBLE * self._gap * (1 + 1e-9):
            return least
        if self._fixed:
            return 0.0
        latest = max(abs(self._plan.times[0]), abs(self._plan.times[-1]))
        return max(_SHORT * self._gap, _ULPS * math.ulp(latest))

    def _set(self, inputs: Mapping[str, float]) -> None:
        self._changed |= {k for k, value in inputs.items() if value != self._held.get(k, value)}
        self._held |= inputs
        self._instance.set(inputs)

    def _get(self) -> Array:
        return np.array(self._instance.get(self._plan.outputs))

    def _step_to(self, end: float) -> None:
        """Take one communication step, and note the time that the FMU says it reached."""
        length = self._step if self._fixed and self._step else end - self._now
        if self._instance.second:
            self._step_in_fmi2(length)
            self._reached = end
        else:
            self._reached = self._step_in_fmi3(length)
        self._now = end if self._fixed else self._now + length

    def _step_in_fmi2(self, length: float) -> None:
        try:
            self._fmu.doStep(self._now, length)
        except Exception as error:
            if getattr(error, "status", None) != DISCARD:
                error.args = (f"At the time {self._now:g}, {error}",)
                raise
            self._check_ended(self._fmu.getRealStatus(_LAST_SUCCESSFUL_TIME))

    def _step_in_fmi3(self, length: float) -> float:
        ended, early, reached = c_bool(), c_bool(), c_double(self._now + length)
        results = byref(c_bool()), byref(ended), byref(early), byref(reached)
        try:
            self._fmu.fmi3DoStep(self._fmu.component, self._now, length, True, *results)
        except Exception as error:
            error.args = (f"At the time {self._now:g}, {error}",)
            raise
        if ended or early:
            self._check_ended(reached.value)
        return reached.value

    def _check_ended(self, reached: float) -> None:
        """Refuse a step that was cut short, unless it got to the last row. It takes no more."""
        last = self._plan.times[-1]
        if reached < last - _SHORT * self._gap:
            raise RuntimeError(
                f"The FMU stopped at the time {reached:g}, before the last row at {last:g}."
            )
        self._short = 0.0

    def _look_for_creep(self, outputs: Array) -> None:
        """Take a second short step, in which an FMU that heeds a step's length hardly moves."""
        if self._short and not (self._heeds_steps or self._fixed or self._internal):
            self._step_to(self._now + self._short)
            self._creep = outputs, self._get()

    def _check_creep(self) -> None:
        """Compare that step with the long one that has just followed it."""
        if self._creep is None:
            return
        (before, after), self._creep = self._creep, None
        short, long = abs(after - before), abs(self._get() - after)
        if ((short > long / 2) & (long > _NEGLIGIBLE * short)).any():
            raise StepIgnoredError
        self._heeds_steps = bool((long > 0).any())

    def _note_lateness(self) -> None:
        """Keep how far the FMU is from the row: by its own word, or by its declared step."""
        lateness = abs(self._reached - self._row)
        if self._internal:
            elapsed = self._row - self._plan.times[0]
            lateness = max(lateness, abs(math.remainder(elapsed, self._internal)))
        self._lateness = max(self._lateness, (lateness, self._row))
