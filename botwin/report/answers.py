"""Figures of a root, a selection and a study."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botwin.attribution import Study
from botwin.attribution.study import configuration_means
from botwin.calibration import RootResult, Selection
from botwin.report.style import BLUE, GREY, RED, finished, name_axis, own, panels


def root(result: RootResult) -> Figure:
    """Draw the values against each parameter, and how near each run came."""
    space, runs = result.problem.parameters, result.runs
    figure, (*axes, progress) = panels(len(names := space.free[:5]) + 1)
    values, found = runs[result.problem.outputs[0]], "root" if result.found else "nearest approach"
    for ax, name in zip(axes, names, strict=True):
        ax.axhline(result.target, color=GREY, linestyle="--", linewidth=1, label="target")
        ax.plot(runs[name], values, "o", color=BLUE, markersize=4, label="run")
        ax.axvline(result.estimate[name], color=RED, linewidth=1, label=found)
        name_axis(ax.xaxis, name, space[name])
    axes[0].set_ylabel("value")
    gaps = abs(values - result.target)
    progress.plot(gaps.where(gaps > 0), "o", color=BLUE, markersize=4)
    progress.set(
        xlabel="run",
        ylabel="distance from the target",
        yscale="log" if gaps.max() > 0 else "linear",
    )
    progress.locator_params(axis="x", integer=True)
    return finished(figure)


def selection(result: Selection) -> Figure:
    """Draw each candidate's belief and its runs, and the response to any decisions."""
    mean, low, high, _, runs = (column for _, column in result.beliefs.iloc[:, -5:].items())
    names = [name for name in result.decision if result.response.get(name, mean[:0]).nunique() > 1]
    figure, (beliefs, counts, *rest) = panels(2 + len(names[:4]))
    beliefs.axhline(result.target, color=GREY, linestyle="--", linewidth=1, label="target")
    beliefs.vlines(mean.index, low, high, color=BLUE, alpha=0.4, linewidth=2, label="90% interval")
    beliefs.plot(mean, ".", color=BLUE, label="mean")
    beliefs.plot(result.index, mean[result.index], "o", color=RED, label="chosen")
    beliefs.set(xlabel="candidate's number", ylabel="mean")
    if 0 < 30 * low.min() < high.max():
        beliefs.set_yscale("log")
    counts.bar(runs.index, runs, color=np.where(runs.index == result.index, RED, BLUE))
    counts.set(xlabel="candidate's number", ylabel="runs")
    for ax in (beliefs, counts):
        ax.locator_params(axis="x", integer=True)
    for ax, name in zip(rest, names, strict=False):
        x, (y, below, above) = (
            result.response[name],
            (c for _, c in result.response.iloc[:, -3:].items()),
        )
        if len(names) == 1:
            ax.fill_between(x, below, above, color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(x, y, "-" if len(names) == 1 else ".", color=BLUE)
        ax.axvline(result.decision[name], color=RED, linewidth=1)
        name_axis(ax.xaxis, name)
    return finished(figure)


def study(result: Study) -> Figure:
    """Draw the shares, beside each state's interval or else the configurations' means."""
    figure, (bars, ax) = panels(2, height=max(2.7, 0.3 * len(result.shares)))
    share_bars(bars, result.shares, result.errors)
    if len(table := result.by_state()) > 1:
        mean, low, high = (
            own(table, n, result.shares) for n in ("mean", "mean_lower", "mean_upper")
        )
        ax.vlines(table.index, low, high, color=BLUE, alpha=0.4, linewidth=3, label="90% interval")
        ax.plot(mean, ".", color=BLUE, label="mean")
        ax.set(xlabel="state's number", ylabel="output")
        ax.locator_params(axis="x", integer=True)
    else:
        means = configuration_means(result)
        ax.hist(
            means,
            40 if np.ptp(means) > 1e-9 * abs(means).max() else 1,
            color=GREY,
            alpha=0.5,
            label="configurations, with their noise",
        )
        ax.axvspan(*result.interval(0.9), color=BLUE, alpha=0.25, linewidth=0, label="90% interval")
        ax.set(xlabel="mean output", yticks=[])
    return finished(figure)


def shares(values: Mapping[str, float], errors: Mapping[str, float]) -> Figure:
    """Draw the shares alone."""
    figure, [ax] = panels(1, height=0.8 + 0.3 * len(values))
    share_bars(ax, values, errors)
    return finished(figure)


def share_bars(
    ax: Axes,
    values: Mapping[str, float],
    errors: Mapping[str, float],
    label: str = "share of the submodels' variance, %",
) -> None:
    """Draw shares as bars, with two of any standard errors."""
    names = sorted(values, key=lambda name: values[name])
    heights, reach = (100 * np.array([each[name] for name in names]) for each in (values, errors))
    ax.barh(range(len(names)), heights, 0.6, color=BLUE)
    if np.nan_to_num(reach).any():
        ax.errorbar(
            heights,
            range(len(names)),
            xerr=2 * reach,
            fmt="none",
            color="black",
            linewidth=1,
            label="two standard errors",
        )
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlabel=label, xlim=(0, None))
    ax.grid(False)
