"""Spin-up: leaving the readings alone for as long as a simulator's state is wrong.

A simulator that starts again has a state of its own, and not the system's. One that was given the
wrong forcing for a few rows has an error in its state too. Either error fades, and until it has, it
would pass for a change in the parameters. So the simulator runs on, and the readings are not used.

A restart always begins a spin-up. A lapse in the forcing, or a value far outside the others, begins
one only if the errors after it are larger than those before. That is an intervention test at a
known time. The spin-up ends when the errors are as before. They never will be if the system has
changed meanwhile, so it also ends once the first of them should have faded, by the simulator's
slowest mode, and they no longer shrink.

Reference: Box and Tiao, "Intervention analysis with applications to economic and environmental
problems" (1975).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.data.forcing import RECENT, Forcing
from botwin.problem.ranges import Array
from botwin.storage.records import Record, pack, unpack
from botwin.twin.forward import settings
from botwin.twin.forward.usual import UsualErrors


@dataclass
class SpinUp:
    """The forecasts' latest errors in ``m`` outputs, and what they say of the simulator's state.

    Attributes:
        positions: Those of the latest ``k`` rows.
        errors: Their ``k x m`` errors, each over the size of its noise, or NaN.
        since: The position at which the latest spin-up began.
        until: That up to which it lasts, or None once it is over.
        usual: The errors before it.
        level: The size, over the usual, of the latest errors that have prolonged it.
    """

    positions: Array
    errors: Array
    since: float
    until: float | None
    usual: UsualErrors
    level: float

    @classmethod
    def none(cls, outputs: int) -> Self:
        """Return that of a twin that has made no forecast."""
        errors = np.empty((0, outputs))
        return cls(np.empty(0), errors, -np.inf, None, UsualErrors.of(errors, 1), np.inf)

    @classmethod
    def resumed(cls, record: Record) -> Self:
        """Undo `record`."""
        values = unpack("spin-up", record)
        values["usual"] = UsualErrors(**unpack("usual errors", values["usual"]))
        return cls(**values)

    def record(self) -> Record:
        """Return it as plain values."""
        return pack("spin-up", self, usual=pack("usual errors", self.usual))

    def take(self, forcing: Forcing, errors: Array, constants: Array) -> tuple[Array, bool]:
        """Judge the last ``n`` rows of a record.

        Args:
            forcing: The record, up to those rows.
            errors: Their ``n x m`` errors, each over the size of its noise, or NaN.
            constants: The ``m`` time constants of the outputs' slow modes, in steps.

        Returns:
            The mask of the rows whose readings are not to be used. And whether a spin-up has just
            ended with errors that are too large, since they no longer shrink.
        """
        positions, kept = forcing.positions[-len(errors) :], len(errors) + RECENT
        self.positions = np.append(self.positions, positions)[-kept:]
        self.errors = np.vstack([self.errors, errors])[-kept:]
        reach = float(np.clip(constants.max(), *settings.SHOWING))
        unsettled = np.zeros(len(positions), dtype=bool)
        for since in self._upsets(forcing[-kept:], positions[0], reach):
            unsettled |= self._rows_in(positions, constants, reach)
            if self.until is None:  # or else the latest errors are those of a wrong state
                self.usual = self._usual_before(since, reach)
            self.since, self.until, self.level = since, since + reach, np.inf
        unsettled |= self._rows_in(positions, constants, reach)
        self.positions, self.errors = self.positions[-RECENT:], self.errors[-RECENT:]

        if self.until is None:
            return unsettled, False
        later = positions > self.until
        if np.isnan(errors[later]).all():
            return unsettled, False
        level, large = self.usual.level(errors[later]), self.usual.exceeded_by(errors[later])
        if large and level < self.level:
            self.until, self.level = float(positions[-1]), level
            return unsettled | later, False
        self.until = None
        return unsettled, large

    def doubt(self, forcing: Forcing, count: int, constants: Array) -> Array:
        """Return the ``n x m`` errors that the state may add to the record's last ``n`` rows.

        They are over the noise's size, and infinite if no reading has yet shown the state.
        """
        positions, doubt = forcing.positions[-count:], np.zeros((count, len(constants)))
        if self.until is None:
            return doubt
        for j, errors in enumerate(self.errors.T):
            shown = np.flatnonzero((self.positions >= self.since) & ~np.isnan(errors))
            if not len(shown):
                doubt[:, j] = np.inf
                continue
            ages = positions[:, None] - self.positions[shown]
            doubt[:, j] = (abs(errors[shown]) * np.exp(-ages / constants[j])).max(1)
        return doubt

    def _upsets(self, forcing: Forcing, first: float, reach: float) -> list[float]:
        """Return the new positions at which the state has gone wrong, in order.

        Lapses count only while they are rare. Routine ones are part of the usual errors, and would
        leave no reading to find a change with.

        Args:
            forcing: The latest rows.
            first: The position of the first that is new.
            reach: The time in which an error in the state shows.
        """
        lapses = forcing.lapses
        rare = lapses.sum() <= settings.ROUTINE * max(len(forcing), RECENT)
        suspects = forcing.positions[(rare & lapses) | _far_out(forcing.values)]
        found = [
            each for each in suspects[suspects >= first - reach] if self._has_upset(each, reach)
        ]
        found += [each for each in forcing.positions[forcing.restarts] if each >= first]
        return sorted(float(each) for each in found if each > self.since)

    def _has_upset(self, lapse: float, reach: float) -> bool:
        """Say whether the errors just after a lapse are larger than those before."""
        after = (self.positions >= lapse) & (self.positions <= lapse + reach)
        return self._usual_before(lapse, reach).exceeded_by(self.errors[after])

    def _usual_before(self, position: float, reach: float) -> UsualErrors:
        return UsualErrors.of(self.errors[self.positions < position], round(reach))

    def _rows_in(self, positions: Array, constants: Array, reach: float) -> Array:
        """Bring the end up to date with the errors, and return the mask of the rows up to it."""
        if self.until is None:
            return np.zeros(len(positions), dtype=bool)
        own = self.positions >= self.since
        at, errors = self.positions[own], self.errors[own]
        first = at <= self.since + reach
        sizes = np.nan_to_num(abs(errors[first]) / self.usual.size)
        lives = constants * np.log(np.maximum(sizes / settings.FADED, 1.0))
        self.until = float((at[first, None] + lives).max(initial=self.until))

        for end in positions[(positions >= self.since + reach) & (positions < self.until)]:
            if self.usual.matched_by(errors[(at > end - reach) & (at <= end)]):
                self.until = float(end)
                break
        return (positions >= self.since) & (positions <= self.until)


def _far_out(values: Array) -> Array:
    """Return the mask of the rows of ``n x f`` forcing that lie far outside all before them."""
    low, high = np.minimum.accumulate(values)[:-1], np.maximum.accumulate(values)[:-1]
    beyond = np.maximum(low - values[1:], values[1:] - high)
    return np.append(False, ((beyond > settings.FAR_OUT * (high - low)) & (high > low)).any(1))
