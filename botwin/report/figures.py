"""A twin's history as a figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from botwin.problem.errors import SettingError
from botwin.problem.tables import beside
from botwin.twin import Twin

BLUE, RED, AMBER, GREY = "#1f6fb2", "#c8372d", "#e39b1b", "#6b7280"


def plot_twin(
    twin: Twin, *, title: str = "", truth: Mapping[str, Sequence[float]] | None = None
) -> Figure:
    """Draw the estimates, the detector and the runs spent, with the alarms across them all.

    Args:
        twin: A twin that has had a batch.
        title: A heading.
        truth: For a made-up stream, the true value of a parameter at each step.

    Returns:
        A figure that pyplot does not know of. Save it with its ``savefig``.
    """
    history, space = twin.history, twin.problem.parameters
    if history.empty:
        raise SettingError("The twin has no history to draw yet.")
    own = ("time", "alarm", "unexplained", "statistic", "threshold", "runs")
    column = {key: history[name] for name, key in beside({k: k for k in own}, space).items()}
    dated = pd.api.types.is_datetime64_any_dtype(column["time"]) and column["time"].notna().all()
    x = column["time"] if dated else history.index.to_series()

    figure = Figure(figsize=(9, 2.9 + 1.7 * space.dim), layout="constrained")
    *tops, detector, runs = axes = figure.subplots(
        space.dim + 2, sharex=True, height_ratios=[1.7] * space.dim + [1.2, 1.0]
    )
    for ax, name in zip(tops, space.free, strict=True):
        ax.step(x, history[name], where="post", color=BLUE, label="estimate")
        ends = [history[each] for each in beside({f"{name}_lower": 0, f"{name}_upper": 0}, space)]
        ax.fill_between(x, *ends, step="post", color=BLUE, alpha=0.2, linewidth=0, label="interval")
        if truth and name in truth:
            ax.step(x, truth[name], where="post", color=GREY, linestyle=":", label="truth")
        ax.set_yscale("log" if space[name].log else "linear")
        ax.set_ylabel(name, parse_math=False)
    detector.plot(x, column["statistic"], color=BLUE, linewidth=1)
    threshold = column["threshold"].replace(np.inf, np.nan)
    detector.plot(x, threshold, color=GREY, linestyle="--", linewidth=1, label="threshold")
    detector.set_ylabel("evidence\nof a change")
    runs.step(x, column["runs"].cumsum(), where="post", color=BLUE)
    runs.set(ylabel="simulator\nruns so far", ylim=(0, None), xlabel="" if dated else "step")
    if dated:
        runs.xaxis.set_major_formatter(ConciseDateFormatter(runs.xaxis.get_major_locator()))
    for ax in axes:
        _mark(ax, x, column["alarm"], column["unexplained"])
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(title, parse_math=False)
    figure.align_ylabels()
    return figure


def _mark(ax: Axes, x: Any, alarm: pd.Series, unexplained: pd.Series) -> None:
    for time in x[alarm]:
        ax.axvline(time, color=RED, linewidth=1, label="alarm")
    if unexplained.any():
        ax.fill_between(
            x,
            0,
            1,
            where=(unexplained | unexplained.shift(fill_value=False)).tolist(),
            transform=ax.get_xaxis_transform(),
            color=AMBER,
            alpha=0.15,
            linewidth=0,
            label="not explained by the parameters",
        )
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
