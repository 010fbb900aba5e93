"""From a table's rows to a `Forcing`: their order and their gaps are checked, and filled."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from botwin.data.forcing import APART, DURATIONS, EVEN, NAIVE, NUMBERS, RECENT, Forcing, instants_of
from botwin.data.places import place, row_name
from botwin.data.units import unit_warnings
from botwin.data.unusable import GapError, blamed
from botwin.errors import BotwinWarning, DataError, ForcingWarning, SettingError
from botwin.problem.dynamics import Dynamics
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_LONGEST = 10  # usual steps, for a gap


def read_forcing(
    problem: Problem, table: pd.DataFrame, before: Forcing | None = None, *, restart: bool = False
) -> tuple[Forcing, list[BotwinWarning]]:
    """Check the rows that come after some others, and say what had to be filled.

    Args:
        problem: One with a time.
        table: The rows, as `problem_table` read them. They need not have the outputs.
        before: The rows that they go on from.
        restart: Whether the simulator starts afresh at the first row, so that no gap is bridged.
    """
    dynamics = problem.dynamics
    assert dynamics is not None
    if table.empty:
        raise DataError("The data has no rows.")
    instants, calendar = instants_of(table[dynamics.time], before)
    labels = experiment_labels(dynamics, table)
    values = table[list(dynamics.forcing)].to_numpy(float)
    readings = table.reindex(columns=list(problem.outputs)).to_numpy(float)
    origins = _origins(dynamics, table[dynamics.time], instants, calendar)
    measured, needed = np.where(np.isnan(values), np.nan, instants[:, None]), ~np.isnan(readings)
    restarts = np.zeros(len(table), dtype=bool)
    restarts[0] = restart and before is not None
    columns = instants, origins, 0 * instants, labels, values, measured, needed, restarts
    new = Forcing(*columns, np.nan, calendar)
    old = new[:0] if before is None else before[-RECENT:]
    whole, k = Forcing.joined(old, new), len(old)
    dynamics.span("warmup", dated=whole.dated)
    begins = np.isin(np.arange(len(whole)), whole.starts)
    steps = np.where(whole.first_rows, np.nan, np.diff(whole.instants, prepend=np.nan))
    _check_order(dynamics, table, whole, steps)
    steps[begins] = np.nan
    if not (steps[:k] == 0).any():  # or else the record is known to have replicates
        _check_copies(dynamics, table, readings, steps[k:] == 0)
    warnings = [*_shared_among_replicates(dynamics, table, whole[k:], steps[k:] == 0)]

    within = steps[steps > 0]
    step = old.step if old.step > 0 or not len(within) else float(np.median(within))
    advances = np.where(begins, APART, np.where(steps == 0, 0.0, steps / step))[k:]
    positions = advances.cumsum() + (old.positions[-1] if k else -APART)
    rows = np.arange(len(whole))
    firsts = np.maximum.accumulate(np.where(begins, rows, 0))
    counted_from = np.maximum.accumulate(np.where(whole.first_rows | (rows < k), rows, 0))
    whole = replace(
        whole,
        origins=whole.origins[counted_from],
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
        name = dynamics.experiment
        raise blamed(table, name, gaps, "is empty.", f"{name!r} is empty")
    return np.array([str(each).strip().removesuffix(".0") for each in column], dtype=str)


def _origins(dynamics: Dynamics, column: pd.Series, instants: Array, calendar: str) -> Array:
    """Return the instant from which each row's experiment would count, if it began at that row."""
    dates, origin = calendar not in (NUMBERS, DURATIONS), dynamics.origin
    if origin is None:
        return instants if dates else np.zeros_like(instants)
    if not dates:
        raise SettingError(
            f"origin is for dates, and the times of {dynamics.time!r} are {calendar}, which reach "
            "the simulator as they are. Leave it out."
        )
    if origin.tz is not None and calendar == NAIVE:
        raise SettingError(f"origin has a time zone, and the dates of {dynamics.time!r} have none.")
    if origin.tz is None and calendar != NAIVE:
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


def _check_order(dynamics: Dynamics, table: pd.DataFrame, whole: Forcing, steps: Array) -> None:
    k, starts = len(whole) - len(table), np.flatnonzero(whole.first_rows)
    if len(again := starts[pd.Index(whole.experiments[starts]).duplicated()]):
        raise DataError(
            f"{place(table, str(dynamics.experiment), again[0] - k)} goes back to the experiment "
            f"{str(whole.experiments[again[0]])!r}. Keep the rows of each one together. "
            "`botwin run` takes rows in order of time, so there their times must not overlap."
        )
    bad = steps < 0
    bad[:k] = False
    bad[k] |= steps[k] == 0
    if bad.any():
        i = int(bad.argmax())
        earlier, later = whole.times(whole.instants[i - 1 : i + 1])
        fault = (
            f"repeats the time {later}" if not steps[i] else f"goes back from {earlier} to {later}"
        )
        cure = "Sort the rows, or label separate records with experiment."
        if i == k:
            cure = (
                "A batch must begin after the last row that has been taken: drop the rows up to "
                "that, or rewind the twin to before them."
            )
        reason = "the twin has passed that time"
        raise blamed(table, dynamics.time, bad[k:], f"{fault}. {cure}", reason)


def _check_copies(dynamics: Dynamics, table: pd.DataFrame, readings: Array, again: Array) -> None:
    """Refuse rows that repeat a time if every one repeats its readings too, as no replicates do."""
    rows = np.flatnonzero(again & ~np.isnan(readings).all(1))
    if len(rows) and np.array_equal(readings[rows], readings[rows - 1], equal_nan=True):
        raise blamed(
            table,
            dynamics.time,
            np.isin(np.arange(len(table)), rows),
            f"repeats the time {table[dynamics.time].iloc[rows[0]]} and its readings, so it seems "
            "to be a copy and no replicate. Drop it.",
            "the time and the readings repeat those of the row before",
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
            clocks = ". If the clocks went back, give timezone" if rows.calendar == NAIVE else ""
            error = blamed(
                table,
                dynamics.time,
                again & np.isin(group, group[bad]),
                f"repeats the time {rows.times()[i]} with another value of {name!r}. Replicates "
                "share their forcing: give it once, or label separate records with experiment"
                f"{clocks}.",
                f"one time has several values of {name!r}{clocks}",
            )
            error.labels = table.index[np.isin(group, group[bad])]  # since any may be the true one
            raise error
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

    def too_long(span: float) -> str:
        return (
            f"a gap of {length(span)} in the forcing, and at most {length(longest)} is filled. "
            "Give the values that are missing, or raise max_gap to hold the last ones. A twin can "
            "instead start again: give it the rows after the gap as a batch, with restart=True."
        )

    held = set(dynamics.forcing) - set(dynamics.impulses)
    if held and (bad := steps[k:] > max(longest, EVEN * low) * (1 + 1e-9)).any():
        fault = f"comes after {too_long(steps[k + int(bad.argmax())])}"
        raise blamed(table, dynamics.time, bad, fault, "there are no rows", GapError)
    for name, values, times in zip(dynamics.forcing, whole.values.T, whole.measured.T, strict=True):
        if not (gaps := np.isnan(values)).any():
            continue
        known = np.maximum.accumulate(np.where(gaps, -1, rows))
        reason = f"the forcing {name!r} is missing"
        if (bad := known < firsts).any():
            fault = "is empty, and there is no earlier value to hold. Give it, or drop the row."
            raise blamed(table, name, bad[k:], fault, reason)
        values[:], times[:] = values[known], times[known]
        if (bad := gaps & (whole.instants - times > longest * (1 + 1e-9))).any():
            i = int(bad.argmax())
            fault = f"is in {too_long(whole.instants[i] - times[i])}"
            error = blamed(table, name, bad[k:], fault, reason)
            error.labels = table.index[(gaps & np.isin(known, known[bad]))[k:]]  # the whole gap
            raise error
        yield ForcingWarning(
            f"The forcing {name!r} is missing in {gaps.sum()} of {len(table)} rows, first at "
            f"{row_name(table.index, int(gaps.argmax()) - k)}. Its last value was held there. "
            f"If an empty cell means none, as for a dose, give impulses=[{name!r}]."
        )
    only_impulses = dynamics.impulses and not held  # whose rows come when they come
    even = usual < EVEN * low and not only_impulses
    if even and (absent := steps[k:] > EVEN * usual).any():
        i = int(absent.argmax())
        yield ForcingWarning(
            f"Rows seem to be missing in {absent.sum()} place{'s' * int(absent.sum() > 1)}, first "
            f"before {row_name(table.index, i)}, where the step is {length(steps[k + i])} and not "
            f"{length(usual)}. The simulator gets that step as it is, with the forcing held."
        )
