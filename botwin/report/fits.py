"""Figures of a calibration: its runs, its emulator, its posterior and its fit."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from botwin.calibration import CalibrationResult
from botwin.calibration.result import posterior_of
from botwin.data.observations import input_columns
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.report import residuals
from botwin.report.style import (
    BLUE,
    GREY,
    MOST,
    RED,
    WIDTH,
    blank,
    date_axis,
    finished,
    name_axis,
    panels,
)
from botwin.sampling.points import evenly
from botwin.surrogate.curves import CurveSurrogate
from botwin.surrogate.surrogate import Surrogate


def where_runs_went(problem: Problem, runs: pd.DataFrame, estimate: Mapping[str, float]) -> Figure:
    """Draw the runs in pairs of columns, parameters first, darker as they get later."""
    space = problem.space
    names = [*problem.parameters.free, *(n for n in space.free if n not in problem.parameters)]
    pairs: list[tuple[str | None, str]] = [(b, a) for a, b in combinations(names[:4], 2)]
    figure, axes = panels(len(pairs := pairs or [(None, names[0])]))
    failed = (runs.iloc[:, -2] != "").to_numpy()
    for ax, (across, up) in zip(axes, pairs, strict=True):
        x, y = (runs.index if across is None else runs[across]).to_numpy(), runs[up].to_numpy()
        shades = np.linspace(0.35, 1, len(runs))[~failed]
        ax.scatter(x[~failed], y[~failed], 16, shades, cmap="Blues", vmin=0, vmax=1)
        ax.plot([], [], "o", color=BLUE, markersize=4, label="run (later ones are darker)")
        if failed.any():
            ax.plot(x[failed], y[failed], "x", color=RED, label="failed")
        for line, name in ((ax.axvline, across), (ax.axhline, up)):
            if name is not None and name in estimate:
                line(estimate[name], color=GREY, linestyle="--", linewidth=1, label="estimate")
        name_axis(ax.xaxis, across or "run", space.get(across or ""))
        name_axis(ax.yaxis, up, space[up])
    return finished(figure)


def cross_validation(surrogate: Surrogate) -> Figure:
    """Draw each run against its prediction from the others, and the standardised errors."""
    problem, (Y, mean, variance) = surrogate.problem, surrogate.leave_one_out()
    scores = isinstance(surrogate, CurveSurrogate)
    names = [f"component {j + 1}" for j in range(Y.shape[1])] if scores else problem.outputs
    figure, axes = panels(2 * len(names := names[: MOST // 2]), columns=2, height=2.4)
    for j, name in enumerate(names):
        left, right, name = (
            *axes[2 * j : 2 * j + 2],
            f"log {name}" if name in problem.log_outputs else name,
        )
        left.axline((Y[0, j], Y[0, j]), slope=1, color=GREY, linewidth=1)
        left.plot(Y[:, j], mean[:, j], ".", color=BLUE)
        name_axis(left.xaxis, f"{name}, simulated")
        left.set_ylabel("emulated")
        right.axhspan(-2, 2, color=BLUE, alpha=0.1, linewidth=0, label="where 95% should be")
        right.plot((Y - mean)[:, j] / np.sqrt(variance[:, j]), ".", color=BLUE)
        right.set(
            xlabel="run" if scores or not problem.curve else "points, run by run",
            ylabel="error / stated error",
        )
    return finished(figure)


def pairs(problem: Problem, draws: pd.DataFrame, estimate: Mapping[str, float]) -> Figure:
    """Draw each parameter's posterior, with each pair's below."""
    _pairs(problem, draws, estimate, figure := blank(_pairs_height(problem)))
    return finished(figure)


def checked_fit(result: CalibrationResult, *, posterior: bool) -> Figure:
    """Draw the residuals, under the posterior if that is wanted."""
    heights = [
        _pairs_height(result.problem) * posterior,
        residuals.HEIGHT * residuals.rows_of(result),
    ]
    lower = figure = blank(sum(heights))
    if posterior:
        upper, lower = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
        _pairs(result.problem, result.sample(), result.estimate, upper)
    residuals.residuals(result, lower)
    return finished(figure)


def _pairs_height(problem: Problem) -> float:
    return min(2.4 * min(problem.parameters.dim, MOST), WIDTH)


def _pairs(
    problem: Problem, draws: pd.DataFrame, estimate: Mapping[str, float], within: FigureBase
) -> None:
    space = problem.parameters
    p = len(names := space.free[:MOST])
    axes = panels(p * p, columns=p, within=within)[1]
    for place, ax in enumerate(axes):
        (i, j), across = divmod(place, p), names[place % p]
        if j > i:
            ax.set_visible(False)
            continue
        low, high = draws[across].quantile([0.001, 0.999])
        if i == j:
            edges = (np.geomspace if space[across].log and high > 20 * low else np.linspace)(
                low, high, 40
            )
            ax.hist(draws[across], edges.tolist() if low < high else 1, color=BLUE, alpha=0.6)
            ax.axvline(estimate[across], color="black", linewidth=1, label="estimate")
            ax.set_yticks([])
        else:
            ax.plot(
                draws[across][:1500],
                draws[names[i]][:1500],
                ".",
                color=BLUE,
                markersize=2,
                alpha=0.3,
            )
            name_axis(ax.yaxis, names[i] * (j == 0), space[names[i]])
        name_axis(ax.xaxis, across * (i == p - 1), space[across])
        ax.tick_params(labelbottom=i == p - 1, labelleft=j == 0, labelsize="small")
        if low < high:
            ax.set_xlim(low, high)
        if ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=max(2, 9 // p))


def predictions(result: CalibrationResult) -> Figure:
    """Draw the readings beside the fit: along the input if there is one, or else against it."""
    problem, observed = result.problem, posterior_of(result).observed.measured
    rows, inputs = evenly(len(observed.X), 400), problem.inputs
    X, Y, along = observed.X[rows], problem.unwarp(observed.Y[rows]), inputs.dim == 1
    grid = np.linspace(X.min(), X.max(), 150)[:, None] if along else X
    if along and problem.curve is not None:
        grid = grid[problem.curve.covers(grid).any(1)]
    table = pd.DataFrame(input_columns(problem, grid), pd.RangeIndex(len(grid)))
    fit = result.predict(table)
    figure, axes = panels(len(names := problem.outputs[:MOST]), columns=2)
    for ax, name, y in zip(axes, names, Y.T, strict=False):
        ends = fit[f"{name}_lower"], fit[f"{name}_upper"]
        if along:
            x = table[across := inputs.free[0]]
            ax.fill_between(x, *ends, color=BLUE, alpha=0.2, linewidth=0, label="90% interval")
            ax.plot(x, fit[name], color=BLUE, label="fit")
            ax.plot(
                input_columns(problem, X)[across],
                y,
                ".",
                color="black",
                markersize=4,
                label="measured",
            )
            name_axis(ax.xaxis, across, inputs[across])
            if x.dtype.kind == "M":
                date_axis(ax, x.dt.tz)
        else:
            ax.vlines(fit[name], *ends, color=BLUE, alpha=0.2, linewidth=2, label="90% interval")
            ax.plot(fit[name], y, ".", color="black", markersize=4, label="measured")
            name_axis(ax.xaxis, f"{name}, fitted")
        name_axis(ax.yaxis, name)
        _without_outliers(ax, y, *ends)
    return finished(figure)


def _without_outliers(ax: Axes, y: Array, lower: pd.Series, upper: pd.Series) -> None:
    """Keep a wild reading from flattening the rest of a panel."""
    low, high = lower.min(), upper.max()
    if np.isfinite(reach := high - low) and (abs(y - (low + high) / 2) > 2 * reach).any():
        ax.set_ylim(low - reach / 5, high + reach / 5)
