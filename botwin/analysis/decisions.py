"""The best decision under a posterior, with a constraint that holds at a stated probability."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from botwin import display
from botwin.analysis.outcomes import Goal
from botwin.analysis.quantities import central_interval
from botwin.analysis.search import Search
from botwin.analysis.sources import Askable, as_source, labels_in
from botwin.calibration.questions.asking import Asking, draw_count, make_runs, verdict, virtual_note
from botwin.calibration.questions.decisions import Inputs
from botwin.calibration.questions.functional import Functional
from botwin.calibration.questions.scenario import scenario_of
from botwin.data.labels import Labels
from botwin.data.observations import outside
from botwin.display import Readable, Summary
from botwin.errors import (
    BotwinWarning,
    BudgetWarning,
    InfeasibleWarning,
    SettingError,
    listing,
    warn,
)
from botwin.models.threads import serial_blas
from botwin.problem.problem import named_space
from botwin.problem.ranges import Array, RangeLike, Space
from botwin.problem.settings import check_number, check_probability
from botwin.simulation.workers.dispatch import Workers

_BUDGET = 40
_UNFINISHED = 0.05  # of the gain: an expected improvement that is worth a warning
_FEWEST_BEYOND = 4  # draws, by which a probability can be told
_PROFILE = 15  # points along each decision, for the figure


@dataclass(frozen=True, eq=False)
class Grounds:
    """What a decision's summary and figure show.

    Attributes:
        goal: What was wanted.
        space: The decisions' ranges.
        current: Today's setting, if it was given.
        profiles: By decision, its values, with the objective and the margin along it through the
            choice: ``3 x c``.
        notes: Sentences for the summary.
        labels: What the source's data said of itself.
    """

    goal: Goal
    space: Space
    current: dict[str, float] | None
    profiles: dict[str, Array]
    notes: tuple[str, ...]
    labels: Labels


@dataclass(frozen=True, eq=False)
class Decision(Readable):
    """The best decision that was found.

    Attributes:
        decision: Its values by name. If nothing is feasible, those that come nearest to it.
        feasible: Whether the margin holds there with the probability that was asked for.
        value: The objective there: its mean, or its CVaR.
        probability: That with which the margin is at least 0 there. None if there is no margin.
        gain: The mean by which the objective is better than at today's setting, if that was given.
        verified: Whether the last runs tested the emulator at the decision, and it passed.
        runs: The simulator runs that were made for it.
        warnings: The warnings that were issued about it.
    """

    decision: dict[str, float]
    feasible: bool
    value: float
    probability: float | None
    gain: float | None
    verified: bool
    runs: pd.DataFrame = field(repr=False)
    warnings: tuple[BotwinWarning, ...] = field(repr=False)
    _objectives: Array = field(repr=False)
    _gains: Array | None = field(repr=False)
    _grounds: Grounds = field(repr=False)

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return the central credible interval of the objective at the decision."""
        return central_interval(self._objectives, level)

    def gain_interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return that of the gain over today's setting. Both are taken in the same worlds."""
        if self._gains is None:
            raise SettingError("There is no gain without today's setting. Give decide current.")
        return central_interval(self._gains, level)

    def _summary(self) -> Summary:
        grounds, goal = self._grounds, self._grounds.goal
        chosen = display.values(self.decision, 4)
        headline = (
            f"Choose {chosen}." if self.feasible else f"Nothing is feasible. {chosen} is nearest."
        )
        values, ends = {"objective": float(self._objectives.mean())}, {"objective": self.interval()}
        if self.gain is not None:
            values["gain over today"], ends["gain over today"] = self.gain, self.gain_interval()
        notes = []
        if goal.cvar is not None:
            notes.append(f"The worst {1 - goal.cvar:.3g} of outcomes average {self.value:.4g}.")
        if self.probability is not None and self.feasible:
            notes.append(f"The margin holds with a probability of {self.probability:.1%}.")
        if self._gains is not None and grounds.current is not None:
            today, better = display.values(grounds.current, 4), (self._gains > 0).mean()
            notes.append(f"It is better than today's {today} with a probability of {better:.0%}.")
        bounded = [
            k
            for k, v in self.decision.items()
            if v in (grounds.space[k].low, grounds.space[k].high)
        ]
        if bounded := [name for name in bounded if name in grounds.space.free]:
            notes.append(
                f"At the end of its range, which may be worth widening: {listing(bounded)}."
            )
        notes.append(" ".join([f"That took {display.runs(len(self.runs))}.", *grounds.notes]))
        return Summary(headline, display.estimates(values, ends), [*self.warnings, *notes])


def decide(
    source: Askable,
    objective: Callable[[pd.DataFrame], Any],
    decisions: Mapping[str, RangeLike],
    inputs: Inputs = None,
    *,
    maximize: bool = True,
    cvar: float | None = None,
    margin: Callable[[pd.DataFrame], Any] | None = None,
    probability: float = 0.95,
    current: Mapping[str, float] | None = None,
    budget: int | None = None,
    seed: int | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> Decision:
    """Choose what to do, by Bayesian optimisation under the posterior.

    The choice is checked on the simulator. The runs are kept for later questions, and the source is
    not changed.

    Args:
        source: What `calibrate` returned, or a twin.
        objective: A function of the rows, as for `quantity`. They have a column for each decision.
        decisions: Their ranges by name. Each is an input, a column of the forcing, a parameter that
            is held fixed, or an argument of ``inputs``.
        inputs: A table of the other inputs, or a function of some decisions that returns the table.
            For a problem with a time, it must return as many rows whatever they are.
        maximize: False to minimise the objective.
        cvar: A level such as 0.9, to judge by the mean of the worst tenth of the objective's values
            in place of the mean of all.
        margin: A function of the rows that must be at least 0. For several, return their least.
        probability: That with which it must.
        current: Today's value of each decision, for the gain over it.
        budget: The most runs to make. By default 40, or 200 for a random system.
        seed: As for `quantity`, and so are the rest.
        workers: What makes the runs.
        progress: Show a progress bar on standard error.

    Examples:
        >>> import botwin as bt
        >>> from botwin.examples import sine
        >>> result = bt.calibrate(sine.problem(), sine.measure(0.6, 20, seed=0), seed=0)
        >>> choice = decide(result, lambda rows: rows["y"].sum(), {"x": (0.2, 0.8)})
        >>> 0.44 < choice.decision["x"] < 0.47, round(choice.value, 1)
        (True, 1.0)
    """
    asked, space = as_source(source), named_space("decisions", decisions)
    if not space.dim:
        raise SettingError("There is nothing to decide: give a decision a range.")
    goal = Goal(
        Functional("the objective", objective),
        1.0 if maximize else -1.0,
        None if cvar is None else check_probability("cvar", cvar),
        None if margin is None else Functional("the margin", margin),
        check_probability("probability", probability),
    )
    today = None if current is None else _today(space, current)
    if budget is None and not asked.random:
        budget = _BUDGET
    asking = Asking.of(asked, budget, seed, workers, progress)
    scenario = scenario_of(asked, inputs, space)
    worlds = asked.worlds(draw_count(scenario), asking.seed)
    _check_resolved("cvar", goal.cvar, len(worlds))
    _check_resolved("probability", None if margin is None else goal.probability, len(worlds))
    target = Search(goal, today, asking.budget, scenario, worlds, asking.seed)
    made = make_runs(target, asking)
    with serial_blas():
        target.settle()
        margins = target.margins(target.choice.point)
        if goal.margin_at_risk(margins) < 0:
            target.choice.back_off()
            margins = target.margins(target.choice.point)
        error = target.remeasure().error
        objectives = target.objectives(target.choice.point)
        gains = None if today is None else _gains(target, objectives, today)
        profiles = _profiles(target, goal)

    judged = verdict(target, made, error, "the outcome")
    held = None if margin is None else float((margins >= 0).mean())
    feasible = bool(goal.margin_at_risk(margins) >= 0)
    warnings = (*_doubts(target, goal, held, feasible=feasible), *judged.warnings)
    notes = (*judged.notes, *virtual_note(asked, target))
    setting = None if today is None else space.point(today)
    warn(*warnings)
    return Decision(
        decision=space.point(target.choice.point),
        feasible=feasible,
        value=goal.sign * goal.risk(objectives),
        probability=held,
        gain=None if gains is None else float(gains.mean()),
        verified=judged.verified,
        runs=judged.runs,
        warnings=warnings,
        _objectives=goal.sign * objectives,
        _gains=gains,
        _grounds=Grounds(goal, space, setting, profiles, notes, labels_in(source)),
    )


def grounds_of(decision: Decision) -> Grounds:
    """Return what a decision's figure shows."""
    return decision._grounds


def _check_resolved(name: str, level: float | None, draws: int) -> None:
    if level is not None and (1 - level) * draws < _FEWEST_BEYOND - 1e-9:
        raise SettingError(
            f"A {name} of {level:g} cannot be told from {draws:,} draws. The most is "
            f"{1 - _FEWEST_BEYOND / draws:g}."
        )


def _today(space: Space, current: Any) -> Array:
    """Return the user's present setting in the unit cube."""
    if not isinstance(current, Mapping) or not set(space.free) <= set(current) <= set(space):
        raise SettingError(
            f"current must give today's {listing(space.free)} by name, not {current!r:.80}."
        )
    values = {name: check_number(f"Today's {name!r}", current[name]) for name in space.free}
    for name, value in values.items():
        if outside(each := space[name], np.array(value)):
            raise SettingError(
                f"Today's {name!r} is {value:g}, outside the decision's range of {each.low:g} to "
                f"{each.high:g}. Widen the range."
            )
    return space.to_cube(values, 1)[0]


def _gains(target: Search, objectives: Array, today: Array) -> Array:
    """Return the gain in each world, given the choice's ``g`` signed objectives."""
    if np.array_equal(today, target.choice.point):
        return np.zeros(len(objectives))
    return objectives - target.objectives(today, stream=1)


def _profiles(target: Search, goal: Goal) -> dict[str, Array]:
    """Return the `Grounds.profiles`."""
    space, found = target.scenario.decisions.space, {}
    for i, name in enumerate(space.free):
        points = np.tile(target.choice.point, (_PROFILE + 1, 1))
        points[1:, i] = np.linspace(0, 1, _PROFILE)
        points = np.unique(points, axis=0)
        objective, margin, _ = np.array([target.choice.risks(each) for each in points]).T
        found[name] = np.array([space.from_cube(points)[name], goal.sign * objective, margin])
    return found


def _doubts(
    target: Search, goal: Goal, held: float | None, *, feasible: bool
) -> Iterator[BotwinWarning]:
    if not feasible:
        yield InfeasibleWarning(
            f"No decision was found at which the margin holds with a probability of "
            f"{goal.probability:g}. The best is {held:.2g}. Widen the ranges, ease the margin, or "
            "measure more."
        )
    if target.survey.unexplored > _UNFINISHED:
        yield BudgetWarning(
            "The search ended while a better decision could still lie elsewhere in the ranges. "
            "Raise the budget, or narrow the ranges."
        )
