"""The figure of a calibration's residuals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from botwin.calibration import CalibrationResult
from botwin.report.style import AMBER, BLUE, GREY, RED, date_axis, name_axis, own, panels
from botwin.sampling.points import evenly

HEIGHT = 2.1  # inches for a row of panels
_OUTPUTS, _INPUTS, _POINTS = 4, 7, 3000  # the most that are drawn
_EDGE = 6.0  # standardised residuals beyond it are drawn at the edge, so the rest stay legible


def rows_of(result: CalibrationResult) -> int:
    """Return how many rows of panels `residuals` draws."""
    across = 2 + min(result.problem.inputs.dim, _INPUTS)
    return min(len(result.problem.outputs), _OUTPUTS) * -(-across // _columns(across))


def residuals(result: CalibrationResult, within: FigureBase) -> None:
    """Draw each output's standardised residuals against time, each input and the prediction."""
    problem, table = result.problem, result.residuals
    inputs, outputs = problem.inputs.free[:_INPUTS], problem.outputs[:_OUTPUTS]
    columns = _columns(across := 2 + len(inputs))
    each = -(-across // columns) * columns
    axes = panels(each * len(outputs), columns, within=within)[1]
    for j, name in enumerate(outputs):
        rows = table[own(table, "output", problem.inputs) == name]
        z, fitted, outlier, censored = (
            own(rows, column, problem.inputs).to_numpy()
            for column in ("standardised", "fitted", "outlier", "censored")
        )
        dated = isinstance(rows.index, pd.DatetimeIndex)
        time = rows.index if dated or rows.index.is_monotonic_increasing else pd.RangeIndex(len(z))
        against = [
            ("time" if dated else f"{time.name or 'row'} of the data", time),
            *((column, rows[column]) for column in inputs),
            (f"{name}, fitted", fitted),
        ]
        for i, ax in enumerate(axes[j * each : (j + 1) * each]):
            ax.set_visible(i < across)
            if i < across and not pd.isna(values := pd.Index(against[i][1])).all():
                _scatter(
                    ax,
                    values if values.dtype.kind in "iufM" else _numbers(values),
                    z,
                    outlier,
                    censored,
                )
                name_axis(ax.xaxis, against[i][0], problem.inputs.get(against[i][0]))
                name_axis(ax.yaxis, f"{name}: residual / noise" * (i % columns == 0))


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
