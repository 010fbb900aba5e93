"""The figure of a calibration's residuals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from botwin.calibration import CalibrationResult
from botwin.problem.problem import Problem
from botwin.report.style import AMBER, BLUE, GREY, RED, date_axis, name_axis, own, panels
from botwin.sampling.points import evenly

HEIGHT = 2.1  # inches for a row of panels
_OUTPUTS, _INPUTS, _POINTS = 3, 7, 3000  # the most that are drawn
_EDGE = 6.0  # standardised residuals beyond it are drawn at the edge, so the rest stay legible


def rows_of(result: CalibrationResult) -> int:
    """Return how many rows of panels `residuals` draws."""
    inputs = _inputs(result.problem)
    across = 2 + max(map(len, inputs.values()))
    return len(inputs) * -(-across // _columns(across))


def residuals(result: CalibrationResult, within: FigureBase) -> None:
    """Draw each output's standardised residuals against time, each input and the prediction."""
    problem, table, inputs = result.problem, result.residuals, _inputs(result.problem)
    columns = _columns(2 + max(map(len, inputs.values())))
    axes = panels(rows_of(result) * columns, columns, within=within)[1]
    each = len(axes) // len(inputs)
    for j, name in enumerate(inputs):
        rows = table[own(table, "output", problem.inputs) == name]
        z, fitted, outlier, censored = (
            own(rows, column, problem.inputs).to_numpy()
            for column in ("standardised", "fitted", "outlier", "censored")
        )
        dated = isinstance(rows.index, pd.DatetimeIndex)
        time = rows.index if dated or rows.index.is_monotonic_increasing else pd.RangeIndex(len(z))
        against = [
            ("time" if dated else f"{time.name or 'row'} of the data", time),
            *((column, pd.Index(rows[column])) for column in inputs[name]),
            (f"{name}, fitted", pd.Index(fitted)),
        ]
        for i, ax in enumerate(axes[j * each : (j + 1) * each]):
            ax.set_visible(i < len(against))
            for label, x in against[i : i + 1]:
                _scatter(ax, x if x.dtype.kind in "iufM" else _numbers(x), z, outlier, censored)
                name_axis(ax.xaxis, label, problem.inputs.get(label))
                name_axis(ax.yaxis, f"{name}: residual / noise" * (i % columns == 0))


def _inputs(problem: Problem) -> dict[str, list[str]]:
    """Return the outputs that are drawn, each with the inputs that it has."""
    grids = [problem.inputs] if problem.curve is None else problem.curve.grids
    return {
        name: [each for each in problem.inputs.free if each in grids[j % len(grids)]][:_INPUTS]
        for j, name in enumerate(problem.outputs[:_OUTPUTS])
    }


def _columns(count: int) -> int:
    return 2 if count in (2, 4) else 3


def _numbers(values: pd.Index) -> pd.Index:
    if isinstance(values, pd.TimedeltaIndex):
        return pd.Index(values.total_seconds())
    return pd.RangeIndex(len(values))


def _scatter(
    ax: Axes, x: pd.Index, z: np.ndarray, outlier: np.ndarray, censored: np.ndarray
) -> None:
    shown = np.zeros(len(z), dtype=bool)
    shown[evenly(len(z), _POINTS)] = True
    ax.axhspan(-2, 2, color=BLUE, alpha=0.1, linewidth=0, label="within twice the noise")
    ax.axhline(0, color=GREY, linewidth=0.8)
    kinds = [
        (shown & ~outlier & ~censored, ".", BLUE, None),
        (shown & ~outlier & censored, "_", AMBER, "a limit"),
        (outlier, "x", RED, f"outlier (drawn within ±{_EDGE:g})"),
    ]
    for mask, marker, color, label in kinds:
        if mask.any():
            y = z[mask].clip(-_EDGE, _EDGE)
            ax.plot(x[mask], y, marker, color=color, markersize=3 + bool(label), label=label)
    if isinstance(x, pd.DatetimeIndex):
        date_axis(ax, x.tz)
