"""The record that drives a dynamic simulator: its times and its forcing, checked and filled."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from botwin.data.places import place, row_name
from botwin.data.times import unaided_times
from botwin.data.units import unit_warnings
from botwin.errors import BotwinWarning, DataError, ForcingWarning, SettingError
from botwin.problem.dynamics import Dynamics
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

APART = 1e6  # steps that are put between experiments, so that nothing carries over
_NUMBERS, _DURATIONS, _NAIVE = "numbers", "durations", "dates"
_BY_ROW = "instants", "origins", "positions", "experiments", "values", "measured", "needed"
_RECENT = 200  # earlier steps that show the usual one
_LONGEST = 10  # usual steps, for a gap
_EVEN = 1.5  # the ratio within which steps count as all alike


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
    step: float
    calendar: str

    def __len__(self) -> int:
        return len(self.instants)

    def __getitem__(self, rows: slice | Array) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        """Return some that follow on from each other as one."""
        whole: dict[str, Any] = {k: np.concatenate([getattr(e, k) for e in parts]) for k in _BY_ROW}
        return replace(parts[-1], **whole)

    def once_each(self) -> tuple[Self, Array]:
        """Return a row for each time, and the place among those of each of its own rows."""
        fresh = np.append(True, np.diff(self.positions) > 0)
        fresh[self.starts] = True
        needed = np.logical_or.reduceat(self.needed, np.flatnonzero(fresh))
        return replace(self[fresh], needed=needed), fresh.cumsum() - 1

    @property
    def dated(self) -> bool:
        """Whether the simulator's unit of time is the second."""
        return self.calendar != _NUMBERS

    @property
    def starts(self) -> Array:
        """The first row of each experiment."""
        return np.flatnonzero(np.append(True, self.experiments[1:] != self.experiments[:-1]))

    @property
    def label(self) -> Any:
        """The time of the last row: a date, or a number."""
        return (
            float(self.instants[-1])
            if self.calendar in (_NUMBERS, _DURATIONS)
            else self[-1:].times()[0]
        )

    def times(self, instants: Array | None = None) -> pd.Index:
        """Return its own instants, or others, as the user writes them."""
        instants = self.instants if instants is None else instants
        if not self.dated:
            return pd.Index(instants)
        micro = np.round(instants * 1e6).astype(np.int64)
        if self.calendar == _DURATIONS:
            return pd.TimedeltaIndex(micro.view("m8[us]"))
        stamps = pd.DatetimeIndex(micro.view("M8[us]"))
        naive = self.calendar == _NAIVE
        return stamps if naive else stamps.tz_localize("UTC").tz_convert(self.calendar)

    def columns(self, dynamics: Dynamics) -> dict[str, Any]:
        """Return it as the user's table would have it."""
        labels = {dynamics.experiment: self.experiments} if dynamics.experiment else {}
        values = dict(zip(dynamics.forcing, self.values.T, strict=True))
        return labels | {dynamics.time: self.times().array} | values

    def arguments(self, dynamics: Dynamics) -> list[dict[str, Array]]:
        """Return the arrays that the simulator gets for each experiment."""
        t = (self.instants - self.origins).round(6) if self.dated else self.instants
        series = dict(zip(dynamics.series, [t, *self.values.T], strict=True))
        bounds = pairwise([*self.starts, len(self)])
        return [{name: each[a:b] for name, each in series.items()} for a, b in bounds]

    def places_of(self, dynamics: Dynamics, table: pd.DataFrame) -> Array | None:
        """Return where a table's rows are in one experiment, if it has each, forcing and all."""
        instants, _ = _instants(table[dynamics.time], self)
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


def read_forcing(
    problem: Problem, table: pd.DataFrame, before: Forcing | None = None
) -> tuple[Forcing, list[BotwinWarning]]:
    """Check the rows that come after some others, and say what had to be filled.

    Args:
        problem: One with a time.
        table: The rows, as `problem_table` read them. They need not have the outputs.
        before: The rows that they go on from.
    """
    dynamics = problem.dynamics
    assert dynamics is not None
    if table.empty:
        raise DataError("The data has no rows.")
    instants, calendar = _instants(table[dynamics.time], before)
    labels = experiment_labels(dynamics, table)
    values = table[list(dynamics.forcing)].to_numpy(float)
    readings = table.reindex(columns=list(problem.outputs)).to_numpy(float)
    origins = _origins(dynamics, table[dynamics.time], instants, calendar)
    measured, needed = np.where(np.isnan(values), np.nan, instants[:, None]), ~np.isnan(readings)
    new = Forcing(
        instants, origins, 0 * instants, labels, values, measured, needed, np.nan, calendar
    )
    old = new[:0] if before is None else before[-_RECENT:]
    whole, k = Forcing.joined(old, new), len(old)
    dynamics.span("warmup", dated=whole.dated)
    begins = np.isin(np.arange(len(whole)), whole.starts)
    steps = np.where(begins, np.nan, np.diff(whole.instants, prepend=np.nan))
    _check_order(dynamics, table, whole, steps)
    if not (steps[:k] == 0).any():  # or else the record is known to have replicates
        _check_copies(dynamics, table, readings, steps[k:] == 0)
    warnings = [*_shared_among_replicates(dynamics, table, whole[k:], steps[k:] == 0)]

    within = steps[steps > 0]
    step = old.step if old.step > 0 or not len(within) else float(np.median(within))
    advances = np.where(begins, APART, np.where(steps == 0, 0.0, steps / step))[k:]
    positions = advances.cumsum() + (old.positions[-1] if k else -APART)
    firsts = np.maximum.accumulate(np.where(begins, np.arange(len(whole)), 0))
    whole = replace(
        whole,
        origins=whole.origins[firsts],
        positions=np.append(old.positions, positions),
        step=step,
    )
    warnings += _filled(dynamics, table, whole, steps, firsts)
    warnings += unit_warnings(
        _units(dynamics, table, whole), getattr(problem.simulator, "units", {})
    )
    return whole[k:], warnings


def experiment_labels(dynamics: Dynamics, table: pd.DataFrame) -> Array:
    """Return each row's experiment as text, in which 1.0 and 1 are alike."""
    if dynamics.experiment is None:
        return np.full(len(table), "")
    column = table[dynamics.experiment]
    if (gaps := column.isna().to_numpy()).any():
        raise DataError(f"{place(table, dynamics.experiment, int(gaps.argmax()))} is empty.")
    return np.array([str(each).strip().removesuffix(".0") for each in column], dtype=str)


def _instants(column: pd.Series, before: Forcing | None) -> tuple[Array, str]:
    name, kind = str(column.name), column.dtype.kind
    if kind not in "fm" and not (kind in "iu" and before is not None and not before.dated):
        column = unaided_times(column)
    if (gaps := (column.isna() | column.isin([np.inf, -np.inf])).to_numpy()).any():
        raise DataError(f"{place(column, name, int(gaps.argmax()))} has no time. Drop the row.")
    if (kind := column.dtype.kind) in "mM":
        instants = column.dt.as_unit("us").astype("int64").to_numpy() / 1e6
        calendar = _DURATIONS if kind == "m" else _zone(column.dt.tz)
    else:
        instants, calendar = column.to_numpy(float), _NUMBERS
    if before is None:
        return instants, calendar
    old, new = (
        each if each in (_NUMBERS, _DURATIONS, _NAIVE) else "dates with a time zone"
        for each in (before.calendar, calendar)
    )
    if old != new:
        raise DataError(f"The times of {name!r} were {old}, and are now {new}.")
    return instants, before.calendar


def _origins(dynamics: Dynamics, column: pd.Series, instants: Array, calendar: str) -> Array:
    """Return the instant from which each row's experiment would count, if it began at that row."""
    dates, origin = calendar not in (_NUMBERS, _DURATIONS), dynamics.origin
    if origin is None:
        return instants if dates else np.zeros_like(instants)
    if not dates:
        raise SettingError(
            f"origin is for dates, and the times of {dynamics.time!r} are {calendar}, which reach "
            "the simulator as they are. Leave it out."
        )
    if origin.tz is not None and calendar == _NAIVE:
        raise SettingError(f"origin has a time zone, and the dates of {dynamics.time!r} have none.")
    if origin.tz is None and calendar != _NAIVE:
        zone = getattr(column.dtype, "tz", "UTC")
        if str(zone) == "UTC":  # in which times with any offset are put
            raise SettingError(
                f"The dates of {dynamics.time!r} have offsets, so origin needs one too, like "
                f"'{origin:%Y-%m-%d %H:%M}+01:00'."
            )
        origin = origin.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return np.full_like(instants, origin.timestamp())


def _units(dynamics: Dynamics, table: pd.DataFrame, forcing: Forcing) -> Mapping[str, str]:
    """Return those of the table's headings. Dates reach the simulator as seconds."""
    units = dict(table.attrs.get("units", {}))
    if forcing.dated:
        units[dynamics.time] = "s"
    return units


def _zone(zone: Any) -> str:
    if zone is None:
        return _NAIVE
    return str(getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC")


def _check_order(dynamics: Dynamics, table: pd.DataFrame, whole: Forcing, steps: Array) -> None:
    k, starts = len(whole) - len(table), whole.starts
    if len(again := starts[pd.Index(whole.experiments[starts]).duplicated()]):
        raise DataError(
            f"{place(table, str(dynamics.experiment), again[0] - k)} goes back to the experiment "
            f"{str(whole.experiments[again[0]])!r}. Keep the rows of each one together. "
            "`botwin run` takes rows in order of time, so there their times must not overlap."
        )
    bad = steps < 0
    bad[k] |= steps[k] == 0
    if bad.any():
        i = int(bad.argmax())
        earlier, later = whole.times(whole.instants[i - 1 : i + 1])
        fault = (
            f"repeats the time {later}" if not steps[i] else f"goes back from {earlier} to {later}"
        )
        cure = "Sort the rows, or label separate records with experiment."
        if i == k:
            cure = "A batch must begin after the last row that has been taken."
        raise DataError(f"{place(table, dynamics.time, i - k)} {fault}. {cure}")


def _check_copies(dynamics: Dynamics, table: pd.DataFrame, readings: Array, again: Array) -> None:
    """Refuse rows that repeat a time if every one repeats its readings too, as no replicates do."""
    rows = np.flatnonzero(again & ~np.isnan(readings).all(1))
    if len(rows) and np.array_equal(readings[rows], readings[rows - 1], equal_nan=True):
        raise DataError(
            f"{place(table, dynamics.time, rows[0])} repeats the time "
            f"{table[dynamics.time].iloc[rows[0]]} and its readings, so it seems to be a copy and "
            "no replicate. Drop it."
        )


def _shared_among_replicates(
    dynamics: Dynamics, table: pd.DataFrame, rows: Forcing, again: Array
) -> Iterator[BotwinWarning]:
    """Give the rows of a time the forcing that any of them has, in place. No impulse is 0."""
    starts, group = np.flatnonzero(~again), np.cumsum(~again) - 1
    for name, values, times in zip(dynamics.forcing, rows.values.T, rows.measured.T, strict=True):
        if name in dynamics.impulses:
            values[values == 0] = np.nan
        shared = np.fmax.reduceat(values, starts)[group]
        if (bad := values < shared).any():
            i = int(bad.argmax())
            raise DataError(
                f"{place(table, dynamics.time, max(i, starts[group[i]] + 1))} repeats the time "
                f"{rows.times()[i]} with another value of {name!r}. Replicates share their "
                "forcing: give it once, or label separate records with experiment."
            )
        counts = np.add.reduceat(~np.isnan(values), starts)
        if name in dynamics.impulses and (counts > 1).any():
            yield ForcingWarning(
                f"The impulse {name!r} stands in several rows of one time, first at "
                f"{row_name(table.index, starts[counts > 1][0])}, and counts once there. Give the "
                "whole amount in one row."
            )
        values[:] = np.nan_to_num(shared) if name in dynamics.impulses else shared
        times[:] = np.where(np.isnan(values), np.nan, rows.instants)


def _filled(
    dynamics: Dynamics, table: pd.DataFrame, whole: Forcing, steps: Array, firsts: Array
) -> Iterator[BotwinWarning]:
    """Hold each value over a gap, in place. A gap is of empty cells, or of rows that are absent."""
    k, rows, within = len(whole) - len(table), np.arange(len(whole)), steps[steps > 0]
    low, usual = np.quantile(within, [0.1, 0.9], method="lower") if len(within) > 2 else (0, np.inf)
    longest = dynamics.span("max_gap", dated=whole.dated)
    longest = _LONGEST * usual if longest is None else longest

    def length(span: float) -> str:
        return str(pd.Timedelta(seconds=span).round("ms")) if whole.dated else f"{span:g}"

    def refusal(what: str, span: float) -> DataError:
        return DataError(
            f"{what} a gap of {length(span)} in the forcing, and at most {length(longest)} is "
            "filled. Give the values that are missing, or raise max_gap to hold the last ones."
        )

    held = set(dynamics.forcing) - set(dynamics.impulses)
    if held and (bad := steps[k:] > max(longest, _EVEN * low) * (1 + 1e-9)).any():
        i = int(bad.argmax())
        raise refusal(f"{place(table, dynamics.time, i)} comes after", steps[k + i])
    for name, values, times in zip(dynamics.forcing, whole.values.T, whole.measured.T, strict=True):
        if not (gaps := np.isnan(values)).any():
            continue
        known = np.maximum.accumulate(np.where(gaps, -1, rows))
        if (bad := known < firsts).any():
            raise DataError(
                f"{place(table, name, int(bad.argmax()) - k)} is empty, and there is no earlier "
                "value to hold. Give it, or drop the row."
            )
        values[:], times[:] = values[known], times[known]
        if (bad := gaps & (whole.instants - times > longest * (1 + 1e-9))).any():
            i = int(bad.argmax())
            raise refusal(f"{place(table, name, i - k)} is in", whole.instants[i] - times[i])
        yield ForcingWarning(
            f"The forcing {name!r} is missing in {gaps.sum()} of {len(table)} rows, first at "
            f"{row_name(table.index, int(gaps.argmax()) - k)}. Its last value was held there. "
            f"If an empty cell means none, as for a dose, give impulses=[{name!r}]."
        )
    only_impulses = dynamics.impulses and not held  # whose rows come when they come
    even = usual < _EVEN * low and not only_impulses
    if even and (absent := steps[k:] > _EVEN * usual).any():
        i = int(absent.argmax())
        yield ForcingWarning(
            f"Rows seem to be missing in {absent.sum()} place{'s' * int(absent.sum() > 1)}, first "
            f"before {row_name(table.index, i)}, where the step is {length(steps[k + i])} and not "
            f"{length(usual)}. The simulator gets that step as it is, with the forcing held."
        )
