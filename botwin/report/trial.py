"""One run of the simulator over the measurements, to see that the two are of the same thing."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botwin.problem.problem import Problem
from botwin.report.style import BLUE, GREY, MOST, date_axis, finished, name_axis, stack


def trial(problem: Problem, measured: pd.DataFrame, simulated: pd.DataFrame) -> Figure:
    """Draw each output against the time, or the first input, or else the row's number.

    Args:
        problem: The problem.
        measured: Its data.
        simulated: What `Problem.run` gave for some or all of those rows.
    """
    outputs, dynamics = problem.outputs[:MOST], problem.dynamics
    figure, axes = stack([2.4] * len(outputs))
    along = [dynamics.time] if dynamics else problem.inputs.free
    places = pd.Series(range(1, len(measured) + 1), measured.index, name="row")
    x: Any = measured[along[0]] if along else places
    if problem.curve and along[0] in problem.curve.clocks:
        x = pd.Series(problem.curve.clocks[along[0]].times(x.to_numpy()), x.index, name=x.name)
    if x.dtype.kind == "m":
        x = x.dt.total_seconds()
    for ax, name in zip(axes, outputs, strict=True):
        ax.plot(x, measured[name], ".", color=GREY, markersize=4, label="measured", rasterized=True)
        records = simulated[dynamics.experiment] if dynamics and dynamics.experiment else None
        _simulated(ax, x[simulated.index], simulated[name], records, joined=len(along) == 1)
        name_axis(ax.yaxis, name)
    name_axis(axes[-1].xaxis, str(x.name))
    if x.dtype.kind == "M":
        date_axis(axes[-1], x.dt.tz)
    return finished(figure)


def _simulated(
    ax: Axes, x: pd.Series, y: pd.Series, records: pd.Series | None, *, joined: bool
) -> None:
    """Draw a line for each record. Outputs that depend on more than ``x`` are not ``joined``."""
    points = pd.DataFrame({"x": x, "y": y, "record": 0 if records is None else records}).dropna()
    for _, part in points.sort_values("x", kind="stable").groupby("record"):
        style = "-" if joined and part["x"].nunique() > 1 else "x"
        ax.plot(part["x"], part["y"], style, color=BLUE, linewidth=1.4, label="the trial run")
