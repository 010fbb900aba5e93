"""Figures of a twin over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botwin.errors import SettingError
from botwin.problem.problem import Problem
from botwin.report.style import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    MOST,
    RED,
    date_axis,
    finished,
    name_axis,
    own,
    stack,
    time_axis,
)
from botwin.twin import Twin
from botwin.twin.base import BaseTwin
from botwin.twin.view import TwinView

_MOST_PARAMETERS = 12
_BINS = 1500  # of steps, beyond which a band is drawn by its envelope
_READINGS = 120


def estimates(twin: BaseTwin, truth: Mapping[str, Sequence[float]] | None = None) -> Figure:
    """Draw the estimates and where they are heading, any detector, the runs and the alarms."""
    problem, history, view = twin.problem, twin.history, TwinView(twin)
    if history.empty:
        raise SettingError("The twin has no history to draw yet.")
    space = problem.parameters
    names, statistic = space.free[:_MOST_PARAMETERS], own(history, "statistic", space)
    watched = bool(statistic.notna().any())
    figure, axes = stack([1.6] * len(names) + [1.1] * watched + [0.9])
    x = time_axis(axes[-1], own(history, "time", space))
    for ax, name in zip(axes, names, strict=False):
        ax.step(x, history[name], where="post", color=BLUE, linewidth=1.2, label="estimate")
        low, high = (own(history, f"{name}_{end}", space) for end in ("lower", "upper"))
        _band(ax, x, low, high)
        ax.vlines(x[-1:], low[-1:], high[-1:], color=BLUE, alpha=0.4, linewidth=3)  # the latest
        ax.plot(x[-1:], history[name][-1:], ".", color=BLUE)
        if truth and name in truth:
            ax.step(x, truth[name], where="post", color=GREY, linestyle=":", label="truth")
        name_axis(ax.yaxis, name, space[name])
    if isinstance(twin, Twin) and view.looks_ahead and twin.estimate:
        _past_and_future(dict(zip(names, axes, strict=False)), twin, x, view.limits())
    if watched:
        threshold = own(history, "threshold", space).replace(np.inf, np.nan)
        axes[-2].plot(x, statistic, color=BLUE, linewidth=1)
        axes[-2].plot(x, threshold, color=GREY, linestyle="--", linewidth=1, label="threshold")
        axes[-2].set_ylim(
            0, min(axes[-2].get_ylim()[1], 4 * np.nan_to_num(threshold.max(), nan=np.inf))
        )
        axes[-2].set_ylabel("evidence\nof a change")
    axes[-1].step(x, own(history, "runs", space).cumsum(), where="post", color=BLUE)
    axes[-1].set(ylabel="simulator\nruns so far", ylim=(0, None))
    for ax in axes:
        _mark(ax, x, own(history, "alarm", space), own(history, "unexplained", space))
    return finished(figure)


def coverage(problem: Problem, history: pd.DataFrame, level: float) -> Figure:
    """Draw the share of recent readings that fell inside their forecast intervals."""
    figure, [ax] = stack([1.7])
    share, rows = (own(history, name, problem.parameters) for name in ("coverage", "rows"))
    rows, window = rows.where(share.notna(), 0), max(20, len(history) // 25)
    held, count = (each.rolling(window, min_periods=1).sum() for each in (share * rows, rows))
    x = time_axis(ax, own(history, "time", problem.parameters))
    ax.plot(
        x, 100 * held / count.where(count > 0), color=BLUE, label=f"over the last {window} batches"
    )
    ax.axhline(100 * level, color=GREY, linestyle="--", linewidth=1, label="stated")
    ax.set(ylabel="readings inside, %", ylim=(None, 101))
    return finished(figure)


def latest_forecasts(problem: Problem, table: pd.DataFrame) -> Figure:
    """Draw the latest readings over time, against the forecasts that had been made of them."""
    names, users = (
        problem.outputs[: MOST // 2],
        [*problem.recorded, *problem.inputs, *problem.outputs],
    )
    figure, axes = stack([1.7, 1.1] * len(names))
    shown = np.flatnonzero(table[list(names)].notna().any(axis=1))[-_READINGS:]
    x, table = _reading_times(axes[-1], problem, table, users)[shown], table.iloc[shown]
    for whole, errors, name in zip(axes[::2], axes[1::2], names, strict=True):
        y = own(table, f"{name}_measured", users)
        low, high = (
            table[f"{name}_{end}"].replace([np.inf, -np.inf], np.nan) for end in ("lower", "upper")
        )
        missed = ((y < low) | (y > high)).to_numpy()
        for ax, zero in ((whole, 0), (errors, table[name])):
            ax.vlines(x, low - zero, high - zero, color=BLUE, alpha=0.25, lw=2.5, label="interval")
            ax.plot(x, table[name] - zero, "_", color=BLUE, markersize=4, label="forecast")
            ax.plot(x[~missed], (y - zero)[~missed], "k.", markersize=4, label="measured")
            ax.plot(x[missed], (y - zero)[missed], ".", color=RED, markersize=5, label="outside")
        name_axis(whole.yaxis, name)
        errors.set_ylabel("measured\n− forecast")
    return finished(figure)


def _reading_times(ax: Axes, problem: Problem, table: pd.DataFrame, users: list[str]) -> Any:
    """Return each reading's own time, or else spread a batch's over the usual gap from its time."""
    steps = own(table, "step", users)
    times = table[problem.dynamics.time] if problem.dynamics else own(table, "time", users)
    if times.dtype.kind not in "Mfi" or times.hasnans:
        times = steps
    if times.dtype.kind == "M":
        date_axis(ax, times.dt.tz)
    else:
        name_axis(ax.xaxis, str(times.name))
    gaps = times.diff()[times != times.shift()].dropna()
    if problem.dynamics or gaps.empty:
        return times.array
    within = steps.groupby(steps).cumcount() / steps.groupby(steps).transform("size")
    return (times + 0.8 * gaps.abs().median() * within).array


def _past_and_future(
    axes: Mapping[str, Axes], twin: Twin, x: Any, limits: pd.DataFrame | None
) -> None:
    """Add the smoothed history, and a projection that goes as far as a limit that is near."""
    space, smoothed, reach = twin.problem.parameters, twin.smoothed(), max(len(x) // 6, 5)
    if limits is not None:
        near = limits["steps"][limits["steps"] < max(len(x), 20)]
        reach = max([reach, *np.ceil(1.2 * near).astype(int)])
    ahead = twin.project(reach)
    dated = not isinstance(x, np.ndarray)
    if dated and len(ahead.columns) < len(smoothed.columns):  # a single date shows no pace
        return
    later = own(ahead, "time", space).array if dated else ahead.index
    for name, ax in axes.items():
        ax.step(x, smoothed[name], where="post", color="black", linewidth=0.7, label="in hindsight")
        ax.plot(later, ahead[name], color=GREEN, linestyle="--", linewidth=1.2, label="projected")
        lower, upper = (own(ahead, f"{name}_{end}", space) for end in ("lower", "upper"))
        ax.fill_between(later, lower, upper, color=GREEN, alpha=0.2, linewidth=0)
        if limits is not None and name in limits.index:
            ax.axhline(
                limits["limit"][name], color=RED, linestyle=":", linewidth=1.2, label="limit"
            )


def _band(ax: Axes, x: Any, low: pd.Series, high: pd.Series) -> None:
    bins = np.arange(len(low)) // -(-len(low) // _BINS)
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    ends = low.groupby(bins).min(), high.groupby(bins).max()
    ax.fill_between(
        x[starts], *ends, step="post", color=BLUE, alpha=0.2, linewidth=0, label="interval"
    )


def _mark(ax: Axes, x: Any, alarm: pd.Series, unexplained: pd.Series) -> None:
    across: dict[str, Any] = {"transform": ax.get_xaxis_transform()}
    if alarm.any():
        ax.vlines(x[alarm.to_numpy()], 0, 1, color=RED, linewidth=1, label="alarm", **across)
    if unexplained.any():
        where = (unexplained | unexplained.shift(fill_value=False)).tolist()
        ax.fill_between(
            x, 0, 1, where, color=AMBER, alpha=0.15, linewidth=0, label="unexplained", **across
        )
