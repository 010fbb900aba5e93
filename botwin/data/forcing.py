"""The record that drives a dynamic simulator: its times and its forcing."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin.data.times import in_zone, unaided_times, zone_name
from botwin.data.unusable import blamed
from botwin.errors import DataError
from botwin.problem.dynamics import Dynamics
from botwin.problem.ranges import Array

APART = 1e6  # steps that are put before each start of the simulator, so that nothing carries over
NUMBERS, DURATIONS, NAIVE = "numbers", "durations", "dates"
RECENT = 200  # earlier steps that show the usual one
EVEN = 1.5  # the ratio within which steps count as all alike
_ZONED = "dates with a time zone"
_TIMES = "instants", "origins", "measured"
_BY_ROW = *_TIMES, "positions", "experiments", "values", "needed", "restarts"


@dataclass(frozen=True)
class Forcing:
    """``n`` rows in order. Those of one time are replicates, and have the same forcing.

    Attributes:
        instants: Their times: as given, or in seconds for dates and durations.
        origins: Those from which the simulator counts: for dates the problem's origin or an
            experiment's first date, and otherwise 0.
        positions: Their places on one line through all the experiments, in steps.
        experiments: Their experiments' labels, as text.
        values: The ``n x f`` forcing, with its gaps filled.
        measured: The ``n x f`` times at which each of those was measured.
        needed: The ``n x m`` mask of the outputs that a run must give, since they have readings.
        restarts: The mask of the rows at which the simulator starts afresh within an experiment,
            with no state. Its time goes on.
        step: The length of a step, or NaN until there are two rows.
        calendar: What the times are: numbers, durations, dates, or dates in a named zone.
    """

    instants: Array
    origins: Array
    positions: Array
    experiments: Array
    values: Array
    measured: Array
    needed: Array
    restarts: Array
    step: float
    calendar: str

    def __len__(self) -> int:
        return len(self.instants)

    def __getitem__(self, rows: slice | Array) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        """Return some that follow on from each other as one."""
        alike = [each.under(parts[-1].calendar) for each in parts]
        whole: dict[str, Any] = {k: np.concatenate([getattr(e, k) for e in alike]) for k in _BY_ROW}
        return replace(parts[-1], **whole)

    def under(self, calendar: str) -> Self:
        """Take dates with no zone as local times in one. The simulator's times stay as they are."""
        if self.calendar != NAIVE or calendar == NAIVE:
            return self
        wall = pd.DatetimeIndex(self.times())
        shifts = (in_zone(wall, calendar).tz_convert(None) - wall).total_seconds().to_numpy()
        shifted: dict[str, Any] = {name: (getattr(self, name).T + shifts).T for name in _TIMES}
        return replace(self, calendar=calendar, **shifted)

    def once_each(self) -> tuple[Self, Array]:
        """Return a row for each time, and the place among those of each of its own rows."""
        fresh = np.append(True, np.diff(self.positions) > 0)
        fresh[self.starts] = True
        needed = np.logical_or.reduceat(self.needed, np.flatnonzero(fresh))
        return replace(self[fresh], needed=needed), fresh.cumsum() - 1

    @property
    def dated(self) -> bool:
        """Whether the simulator's unit of time is the second."""
        return self.calendar != NUMBERS

    @property
    def starts(self) -> Array:
        """The rows at which the simulator has no state: each experiment's first, and restarts."""
        return np.flatnonzero(self.first_rows | self.restarts)

    @property
    def first_rows(self) -> Array:
        """The mask of each experiment's first row."""
        return np.append(True, self.experiments[1:] != self.experiments[:-1])

    @property
    def lapses(self) -> Array:
        """The mask of the rows where the simulator may have been given other forcing than the true.

        A value is held there, or rows are absent just before, or the time repeats.
        """
        steps = np.diff(self.positions, prepend=-APART)
        within = np.ones(len(self), dtype=bool)
        within[self.starts] = False
        usual = np.median(steps[within]) if within.any() else np.nan
        uneven = (steps > EVEN * usual) | (steps == 0)
        held = (self.measured < self.instants[:, None]).any(1)
        return held | (within & uneven)

    @property
    def label(self) -> Any:
        """The time of the last row: a date, or a number."""
        return (
            float(self.instants[-1])
            if self.calendar in (NUMBERS, DURATIONS)
            else self[-1:].times()[0]
        )

    def times(self, instants: Array | None = None) -> pd.Index:
        """Return its own instants, or others, as the user writes them."""
        instants = self.instants if instants is None else instants
        if not self.dated:
            return pd.Index(instants)
        micro = np.round(instants * 1e6).astype(np.int64)
        if self.calendar == DURATIONS:
            return pd.TimedeltaIndex(micro.view("m8[us]"))
        stamps = pd.DatetimeIndex(micro.view("M8[us]"))
        naive = self.calendar == NAIVE
        return stamps if naive else stamps.tz_localize("UTC").tz_convert(self.calendar)

    def columns(self, dynamics: Dynamics) -> dict[str, Any]:
        """Return it as the user's table would have it."""
        labels = {dynamics.experiment: self.experiments} if dynamics.experiment else {}
        values = dict(zip(dynamics.forcing, self.values.T, strict=True))
        return labels | {dynamics.time: self.times().array} | values

    def arguments(self, dynamics: Dynamics) -> list[dict[str, Array]]:
        """Return the arrays that the simulator gets from each of its starts."""
        t = (self.instants - self.origins).round(6) if self.dated else self.instants
        series = dict(zip(dynamics.series, [t, *self.values.T], strict=True))
        bounds = pairwise([*self.starts, len(self)])
        return [{name: each[a:b] for name, each in series.items()} for a, b in bounds]

    def places_of(self, dynamics: Dynamics, table: pd.DataFrame) -> Array | None:
        """Return where a table's rows are in one experiment, if it has each, forcing and all."""
        instants, _ = instants_of(table[dynamics.time], self)
        if not np.isin(instants, self.instants).all():
            return None
        places = self.instants.searchsorted(instants)
        forcing = table[list(dynamics.forcing)].reset_index(drop=True)
        impulses = list(dynamics.impulses)
        forcing[impulses] = forcing[impulses].replace(0, np.nan)
        shared = forcing.groupby(places).transform("first")
        given = shared.fillna(dict.fromkeys(impulses, 0.0)).to_numpy(float)
        was_filled = self.measured[places] < instants[:, None]
        same = np.where(np.isnan(given), was_filled, given == self.values[places])
        return places if same.all() else None

    def first_needed(self, dynamics: Dynamics, row: int) -> int:
        """Return the row at which a run with no state must begin, to be right from this one."""
        start = int(self.starts[self.starts <= row][-1])
        warmup = None if dynamics.stateful else dynamics.span("warmup", dated=self.dated)
        if warmup is None:
            return start
        return start + int(self.instants[start : row + 1].searchsorted(self.instants[row] - warmup))


def instants_of(column: pd.Series, before: Forcing | None) -> tuple[Array, str]:
    """Return a column's instants and their calendar, which must suit those of any rows before."""
    name, kind = str(column.name), column.dtype.kind
    if kind not in "fmM" and not (kind in "iu" and before is not None and not before.dated):
        column = unaided_times(column)
    if (gaps := (column.isna() | column.isin([np.inf, -np.inf])).to_numpy()).any():
        raise blamed(column, name, gaps, "has no time. Drop the row.", f"{name!r} has no time")
    if (kind := column.dtype.kind) in "mM":
        instants = column.dt.as_unit("us").astype("int64").to_numpy() / 1e6
        calendar = DURATIONS if kind == "m" else _zone(column.dt.tz)
    else:
        instants, calendar = column.to_numpy(float), NUMBERS
    if before is None:
        return instants, calendar
    old, new = (
        each if each in (NUMBERS, DURATIONS, NAIVE) else _ZONED
        for each in (before.calendar, calendar)
    )
    if (old, new) == (NAIVE, _ZONED) and zone_name(column.dt.tz):
        return instants, calendar
    if old != new:
        cure = " Give timezone, for the earlier ones." * ((old, new) == (NAIVE, _ZONED))
        raise DataError(f"The times of {name!r} were {old}, and are now {new}.{cure}")
    return instants, before.calendar


def _zone(zone: Any) -> str:
    return NAIVE if zone is None else zone_name(zone) or "UTC"
