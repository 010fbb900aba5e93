"""Figures of a fleet: each unit's parameters with their intervals, in order of size."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botwin.fleet.result import Fleet, outcome_of
from botwin.fleet.twins.standing import FleetStanding
from botwin.problem.ranges import Space
from botwin.report.style import AMBER, BLUE, GREY, MOST, RED, finished, name_axis, own, panels

_LABELLED = 40  # units, up to which each is named on the axis
_NAMED = 10  # marked units that are named beside their points, in a larger fleet
_HEIGHT = 2.3  # inches for each parameter
_ENDS = "lower", "upper"
_NORMAL_90 = 1.645


def calibrated(fleet: Fleet) -> Figure:
    """Draw each unit beside the range that holds nine tenths of the population."""
    population = outcome_of(fleet).draws.population
    space = fleet.problem.parameters
    names = [space.free[each] for each in population.own][:MOST]
    mean = np.median(population.mean, axis=0)
    table = _around(fleet.units, space, space.point(mean))
    figure, axes = _units(table, space, names, fleet.outliers, "does not belong")
    spread = population.embedded(np.sqrt(population.typical_covariance().diagonal()))
    bands = space.intervals(space.confine(mean) + _NORMAL_90 * np.outer([-1, 1], spread))
    for name, ax in axes.items():
        ax.axhspan(*bands[name], color=GREY, alpha=0.15, linewidth=0, label="90% of the population")
    return finished(figure)


def twins(standing: FleetStanding) -> Figure:
    """Draw each active unit as it is now, with any limits."""
    space = standing.problem.parameters
    units = standing.units
    limits = {(e.limit.parameter, e.limit.row["limit"]) for e in units if e.limit is not None}
    names = sorted(space.free, key=lambda name: name not in dict(limits))[:MOST]
    table = standing.table().loc[[each.serial for each in units if each.active and each.estimate]]
    table = _around(table, space, table.iloc[0].to_dict())
    figure, axes = _units(table, space, names, [each.serial for each in standing.alarmed], "alarm")
    for name, value in limits:
        if name in axes:
            axes[name].axhline(value, color=AMBER, linestyle="--", label="limit")
    return finished(figure)


def _around(table: pd.DataFrame, space: Space, centre: Mapping[Any, float]) -> pd.DataFrame:
    """Put each periodic parameter, with its interval, on the turn that is nearest a centre."""
    table = table.copy()
    for name in np.array(space.free)[space.periodic].tolist():
        period = space[name].high - space[name].low
        turns = period * ((table[name] - centre[name]) / period).round()
        for column in (name, *(own(table, f"{name}_{end}", space).name for end in _ENDS)):
            table[column] -= turns
    return table


def _units(
    table: pd.DataFrame, space: Space, names: list[str], marked: Collection[Hashable], meaning: str
) -> tuple[Figure, Mapping[str, Axes]]:
    """Draw a panel for each of some parameters, with the ``marked`` units in red."""
    figure, axes = panels(len(names), columns=1, height=_HEIGHT)
    for name, ax in zip(names, axes, strict=True):
        rows = table.sort_values(name)
        positions = np.arange(len(rows))
        red = rows.index.isin([*marked])
        low, high = (own(rows, f"{name}_{end}", space) for end in _ENDS)
        size = 4 if len(rows) <= _LABELLED else 2
        for mask, color, label in (
            (~red, BLUE, "unit, with its 90% interval"),
            (red, RED, meaning),
        ):
            if mask.any():
                ax.vlines(
                    positions[mask],
                    low[mask],
                    high[mask],
                    color=color,
                    alpha=0.5,
                    linewidth=size / 3,
                )
                ax.plot(
                    positions[mask],
                    rows[name][mask],
                    "o",
                    color=color,
                    markersize=size,
                    label=label,
                )
        _name_units(ax, rows[name], red)
        name_axis(ax.yaxis, name, space[name])
    return figure, dict(zip(names, axes, strict=True))


def _name_units(ax: Axes, values: pd.Series, marked: np.ndarray) -> None:
    labels = [str(each) for each in values.index]
    if len(labels) <= _LABELLED:
        ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize="x-small", parse_math=False)
        return
    ax.set_xticks([])
    ax.set_xlabel(f"{len(labels):,} units, in order")
    for position in np.flatnonzero(marked)[:_NAMED].tolist():
        point = (position, values.iloc[position])
        left = position > len(labels) / 2
        style: dict[str, Any] = {
            "textcoords": "offset points",
            "fontsize": "x-small",
            "parse_math": False,
        }
        side = "right" if left else "left"
        ax.annotate(labels[position], point, (-4 if left else 4, 0), ha=side, color=RED, **style)
