"""An integrator for an FMU that is only equations: LSODA, with events in time and in state.

A state event is found where an indicator changes sign over a step, so a step that spans two
crossings misses both. Steps are therefore bounded, and the indicators' integral is one more state,
which makes the error control follow them (Carver, 1978, "Efficient integration over discontinuities
in ordinary differential equation simulations").
"""

import math
from collections.abc import Mapping
from ctypes import POINTER, c_double
from typing import Any

import numpy as np

from botwin.problem.ranges import Array
from botwin.simulation.fmu.archive import Archive
from botwin.simulation.fmu.instance import Instance
from botwin.simulation.fmu.stepping import Inputs, Plan, Stepper

_TOLERANCE = 1e-8  # at most, since a twin takes differences between runs
_INDICATOR_TOLERANCE = 1e-3  # enough to follow their shape
_PARTS = 20  # the fewest steps between two rows, if there are indicators
_EVENTS = 10_000  # in state, within one longest step, beyond which the model is taken to chatter
_HALVINGS = 45  # of a step, to find an event in it


class ModelExchange(Stepper):
    """Integrates from event to event. New inputs are an event too."""

    def __init__(self, instance: Instance, plan: Plan) -> None:
        super().__init__(instance, plan)
        self._states = self._archive.description.numberOfContinuousStates
        self._indicators = self._archive.description.numberOfEventIndicators
        self._sizes = np.zeros(self._indicators)  # the greatest of each indicator so far
        self._now, self._due = plan.times[0], math.inf
        self._had_events = False  # of its own

    @staticmethod
    def can_carry(archive: Archive, parameters: list[str]) -> bool:
        """It can if its description shows no memory but its continuous states."""
        given = "input", "parameter"
        discrete = (
            e.variability == "discrete" and e.causality not in given
            for e in archive.variables.values()
        )
        return not any(discrete) and not archive.description.numberOfEventIndicators

    @property
    def saves_all(self) -> bool:
        """An event of its own may change discrete states, which a description need not list."""
        return not self._had_events

    def begin(self, parameters: Mapping[str, float], inputs: Mapping[str, float]) -> None:
        """Initialise it, which ends in an event."""
        times = self._plan.times
        self._instance.initialise(times[0], times[-1], {**parameters, **inputs})
        self._settle()

    def advance(self, start: float, stop: float, moving: Inputs | None) -> None:
        """Integrate to each event in turn. Those that it has scheduled are not chatter."""
        longest = self._longest_step(stop - start)
        since, events = start, 0
        while True:
            end = min(stop, self._due) if self._due > self._now else stop
            self._now = self._integrate(self._now, end, longest, moving)
            if self._now >= stop:
                return
            if self._now > since + longest:
                since, events = self._now, 0
            if self._now < end:
                events += 1
            if events > _EVENTS:
                raise RuntimeError(
                    f"The FMU chatters: it had over {_EVENTS:,} events in its state between the "
                    f"times {since:g} and {self._now:g}. If those are meant, give a shorter step."
                )
            self._had_events = True
            self._event({})

    def respond(self, inputs: Mapping[str, float]) -> list[float]:
        """Set the inputs in an event, and read the outputs after it."""
        self._event(inputs)
        return self._instance.get(self._plan.outputs)

    def save(self) -> dict[str, Any]:
        """Return its continuous states."""
        return {"own": self._read("getContinuousStates", self._states)}

    def load(
        self, state: Mapping[str, Any], parameters: Mapping[str, float], inputs: Mapping[str, float]
    ) -> None:
        """Set its continuous states. The parameters were set when it was initialised."""
        self._event(inputs)
        self._write(state["own"])

    def _longest_step(self, gap: float) -> float:
        """Return the user's step, or else one that is not likely to pass over an event."""
        if self._plan.step:
            return self._plan.step
        if not self._indicators:
            return gap
        return min(gap / _PARTS, self._archive.experiment("stepSize") or gap)

    def _integrate(self, start: float, stop: float, longest: float, moving: Inputs | None) -> float:
        """Go on until ``stop`` or an event, and return the time."""
        from scipy.integrate import LSODA

        slopes = "getDerivatives" if self._instance.second else "getContinuousStateDerivatives"
        indicators = self._read("getEventIndicators", self._indicators)
        self._sizes = np.maximum(self._sizes, abs(indicators))
        weights = 1 / np.where(self._sizes > 0, self._sizes, 1.0) / longest

        def put(t: float, y: Array) -> None:
            self._fmu.setTime(t)
            self._instance.set(moving(t) if moving else {})
            self._write(y[:-1])

        def derivative(t: float, y: Array) -> Array:
            put(t, y)
            followed = weights @ self._read("getEventIndicators", self._indicators)
            return np.append(self._read(slopes, self._states), followed)

        def crossed(t: float, y: Array) -> bool:
            put(t, y)
            now = self._read("getEventIndicators", self._indicators)
            self._sizes = np.maximum(self._sizes, abs(now))
            return bool(((now > 0) != (indicators > 0)).any())

        y = np.append(self.save()["own"], 0.0)
        if stop - start < 1e-12 * max(abs(start), abs(stop)):
            put(stop, y)
            self._complete_step(stop)
            return stop
        tolerance = min(self._archive.experiment("tolerance") or 1.0, _TOLERANCE)
        nominal = abs(self._read("getNominalsOfContinuousStates", self._states))
        absolute = np.append(tolerance * np.where(nominal > 0, nominal, 1.0), _INDICATOR_TOLERANCE)
        solver = LSODA(derivative, start, y, stop, rtol=tolerance, atol=absolute, max_step=longest)
        while solver.status == "running":
            if failure := solver.step():
                raise RuntimeError(
                    f"The FMU could not be integrated at the time {solver.t:g}: {failure}"
                )
            if crossed(solver.t, solver.y):
                path, low, high = solver.dense_output(), solver.t_old, solver.t
                for _ in range(_HALVINGS):
                    middle = (low + high) / 2
                    low, high = (low, middle) if crossed(middle, path(middle)) else (middle, high)
                put(high, path(high))
                self._complete_step(high)
                return float(high)
            if self._complete_step(solver.t):
                break
        return float(solver.t)

    def _complete_step(self, time: float) -> bool:
        """Tell the FMU that a step has ended, and say whether it asks for an event."""
        event, ended = self._fmu.completedIntegratorStep()
        if ended:
            self._check_ended(time)
        return bool(event)

    def _event(self, inputs: Mapping[str, float]) -> None:
        self._fmu.enterEventMode()
        self._instance.set(inputs)
        self._settle()

    def _settle(self) -> None:
        """Iterate until the discrete states are at rest, and leave the event."""
        fmu = self._fmu
        update = fmu.newDiscreteStates if self._instance.second else fmu.updateDiscreteStates
        for _ in range(_EVENTS):
            again, ended, _, _, timed, due = update()
            if ended:
                self._check_ended(self._now)
                return
            if not again:
                self._due = due if timed else math.inf
                self._had_events |= bool(timed)
                fmu.enterContinuousTimeMode()
                return
        raise RuntimeError(f"The FMU never left its event at the time {self._now:g}.")

    def _check_ended(self, time: float) -> None:
        """Refuse an end that the FMU asks for before the last row."""
        if time < (last := self._plan.times[-1]):
            raise RuntimeError(
                f"The FMU stopped at the time {time:g}, before the last row at {last:g}."
            )

    def _read(self, function: str, count: int) -> Array:
        values = np.zeros(count)
        if count:
            getattr(self._fmu, function)(values.ctypes.data_as(POINTER(c_double)), count)
        return values

    def _write(self, states: Array) -> None:
        if len(states):
            states = np.ascontiguousarray(states, dtype=float)
            self._fmu.setContinuousStates(states.ctypes.data_as(POINTER(c_double)), len(states))
