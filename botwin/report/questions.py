"""Figures of a quantity, of Sobol indices, of the next measurements and of a decision."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botwin.analysis import Decision, Quantity, Sensitivity
from botwin.analysis.candidates import OUTPUT
from botwin.analysis.decisions import grounds_of
from botwin.analysis.measurements import Chosen, worth_of
from botwin.analysis.quantities import all_shares, asked_of
from botwin.report.answers import share_bars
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
    panels,
)

_COLOURS = BLUE, GREEN, AMBER, GREY
_WORTH = "variance removed, if alone, %"
_LABELLED = 15  # schedules, or bars


def quantity(found: Quantity, limits: tuple[float, ...] = (), name: str = "quantity") -> Figure:
    """Draw its distribution and its shares, and the outputs that it depends on most."""
    asked = asked_of(found)
    along = _varying(asked.rows, asked.inputs_named)[:1] if len(asked.rows) > 2 else []
    figure, (ax, bars, *rest) = panels(2 + len(along))
    draws = found.sample()
    draws = draws[np.isfinite(draws)]
    spread = len(draws) and np.ptp(draws) > 1e-9 * abs(draws).max()
    ax.hist(draws, min(40, len(set(draws))) if spread else 1, color=GREY, alpha=0.5)
    ends = np.clip(found.interval(0.9), *ax.get_xlim())
    ax.axvspan(*ends, color=BLUE, alpha=0.2, linewidth=0, label="90% interval")
    for limit in limits:
        ax.axvline(limit, color=RED, linestyle="--", linewidth=1, label="limit")
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=4)
    name_axis(ax.xaxis, name)

    shares = dict([*all_shares(found).items()][:_LABELLED])
    share_bars(bars, shares, dict.fromkeys(shares, 0.0), "share of its variance, %")

    for ax, column in zip(rest, along, strict=True):
        x = asked.rows[column]
        low, middle, high = asked.bands[:, :, asked.leading]
        if x.is_monotonic_increasing and x.is_unique:
            ax.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0)
            ax.plot(x, middle, color=BLUE, linewidth=1)
        else:
            ax.vlines(x, low, high, color=BLUE, alpha=0.3, linewidth=2)
            ax.plot(x, middle, ".", color=BLUE, markersize=3)
        _name_x(ax, x)
        name_axis(ax.yaxis, asked.source.problem.outputs[asked.leading])
    return finished(figure)


def sensitivity(found: Sensitivity) -> Figure:
    """Draw each output's first-order and total indices, with two standard errors."""
    outputs = found.total.columns[:MOST]
    names = found.total.max(axis=1).sort_values().index[-_LABELLED:]
    figure, axes = panels(len(outputs), height=max(2.2, 0.8 + 0.35 * len(names)))
    kinds = [
        ("in all", found.total, found.total_errors, -0.18, BLUE),
        ("alone", found.first, found.first_errors, 0.18, AMBER),
    ]
    for ax, output in zip(axes, outputs, strict=True):
        for label, values, errors, shift, colour in kinds:
            ax.barh(
                np.arange(len(names)) + shift,
                100 * values.loc[names, output],
                0.36,
                xerr=200 * errors.loc[names, output],
                color=colour,
                error_kw={"linewidth": 1},
                label=label,
            )
        ax.set_yticks(range(len(names)), names, parse_math=False)
        ax.set_xlim(0, None)
        ax.grid(False)
        name_axis(ax.xaxis, f"share of the variance of {output}, %")
    return finished(figure)


def measurements(found: Chosen) -> Figure:
    """Draw what each candidate is worth alone, and what is left after each that was chosen."""
    worth = worth_of(found)
    table, alone = worth.candidates, 100 * worth.alone
    along = [""] if worth.schedules else _varying(table, worth.inputs)[:2] or [""]
    figure, (*axes, left) = panels(len(along) + 1)
    if worth.schedules:
        shown = np.union1d(np.argsort(-alone)[:_LABELLED], worth.chosen)
        shown = shown[np.argsort(alone[shown])]
        colours = np.where(np.isin(shown, worth.chosen), RED, BLUE)
        axes[0].barh(range(len(shown)), alone[shown], 0.6, color=colours)
        labels = [str(worth.schedules[i]) for i in shown]
        axes[0].set_yticks(range(len(shown)), labels, parse_math=False)
        axes[0].set_xlabel(_WORTH)
        axes[0].grid(False)
    else:
        for ax, name in zip(axes, along, strict=True):
            x = table[name] if name else pd.Series(range(len(table)), name="candidate")
            _worth_along(ax, x, table, alone, worth.chosen)
        axes[0].set_ylabel(_WORTH)
    left.plot(100 * np.sqrt(1 - np.append(0.0, worth.removed)), "o-", color=GREY)
    made = "schedules" if worth.schedules else "measurements"
    left.set(xlabel=f"{made} made", ylabel="width of the interval, %", ylim=(0, 105))
    left.locator_params(axis="x", integer=True)
    return finished(figure)


def decision(found: Decision) -> Figure:
    """Draw the objective along each decision, through the choice, and where the margin fails."""
    grounds = grounds_of(found)
    profiles = [*grounds.profiles.items()][:MOST]
    figure, axes = panels(len(profiles))
    for ax, (name, (x, objective, margin)) in zip(axes, profiles, strict=True):
        ax.plot(x, objective, color=BLUE, label="on the emulator")
        fine = np.union1d(np.linspace(x[0], x[-1], 400), x)
        if (fails := np.interp(fine, x, margin) < 0).any():
            where = {"where": fails, "transform": ax.get_xaxis_transform()}
            label = f"margin holds with under {grounds.goal.probability:.0%}"
            ax.fill_between(fine, 0, 1, color=AMBER, alpha=0.2, linewidth=0, label=label, **where)
        ax.vlines(found.decision[name], *found.interval(0.9), color=RED, alpha=0.4, linewidth=3)
        ax.plot(
            found.decision[name], found.value, "o", color=RED, label="chosen, with 90% interval"
        )
        if grounds.current is not None:
            ax.axvline(
                grounds.current[name], color=GREY, linestyle="--", linewidth=1, label="today"
            )
        name_axis(ax.xaxis, name, grounds.space[name])
    axes[0].set_ylabel("objective" if grounds.goal.cvar is None else "objective's CVaR")
    return finished(figure)


def _worth_along(
    ax: Axes, x: pd.Series, table: pd.DataFrame, alone: np.ndarray, chosen: list[int]
) -> None:
    kinds = table[OUTPUT].fillna("all").astype(str) if OUTPUT in table else np.full(len(x), "")
    for i, kind in enumerate(pd.unique(kinds)):
        rows, colour = np.asarray(kinds == kind), _COLOURS[i % len(_COLOURS)]
        ax.plot(x[rows], alone[rows], ".", color=colour, label=kind or "candidate")
    ring = {"markersize": 9, "markerfacecolor": "none", "color": RED}
    ax.plot(x.iloc[chosen], alone[chosen], "o", label="chosen", **ring)  # type: ignore[arg-type]
    ax.set_ylim(0, None)
    _name_x(ax, x)


def _varying(table: pd.DataFrame, names: list[str]) -> list[str]:
    """Return those of some columns that are numbers or dates and vary, the most varied first."""
    usable = [name for name in names if name in table and table[name].dtype.kind in "iufM"]
    return sorted((e for e in usable if table[e].nunique() > 1), key=lambda e: -table[e].nunique())


def _name_x(ax: Axes, x: pd.Series) -> None:
    if x.dtype.kind == "M":
        date_axis(ax, x.dt.tz)
    else:
        name_axis(ax.xaxis, str(x.name))
