"""The settings of a sequential design, checked once for every entry point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin import limits
from botwin.calibration.design import settings
from botwin.calibration.design.criteria import Criterion, Factory, resolve_criterion
from botwin.data.observations import outside
from botwin.errors import SettingError, listing, suggestion
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Space
from botwin.problem.settings import check_count, check_number, resolve_seed


@dataclass(frozen=True)
class DesignOptions:
    """How runs are chosen. `calibrate` describes each setting.

    Attributes:
        space_filling: ``initial``, if the user gave it.
        start: The ``p`` parameters of the start in the unit cube, with NaN where none was given.
        choosing_noise: Whether the residuals choose the noise model.
        aim: The emulator's error at which the default design stops, in standard errors.
        lasting: Whether the emulator will go on to serve other readings, at other inputs.
    """

    budget: int
    initial: int
    space_filling: int | None
    start: Array
    criterion: Criterion
    discrepancy: bool
    stop_early: bool
    batch_size: int
    seed: int
    choosing_noise: bool = False
    aim: float = settings.AIM
    lasting: bool = False

    @property
    def acceptable(self) -> float:
        """The error within which a result has converged, though the budget has ended."""
        return max(settings.ACCEPTABLE, 2 * self.aim)

    @classmethod
    def resolve(
        cls,
        problem: Problem,
        *,
        budget: int | None,
        initial: int | None,
        start: Mapping[str, float] | None,
        criterion: str | Factory,
        discrepancy: bool,
        stop_early: bool,
        batch_size: int,
        seed: int | None,
        known: int,
        most: int = limits.RUNS,
    ) -> Self:
        """Check the user's settings, and fill in those that depend on the problem's size.

        ``known`` runs are there already, and count towards the initial design. The budget may be
        at ``most`` so many.
        """
        d, space_filling = problem.space.dim, initial
        budget = max(60, 20 * d) if budget is None else check_count("budget", budget, 0)
        limits.check_size(budget, most, "runs in the budget", "One emulator holds no more.")
        if initial is None:
            initial = max(d + 2, min(5 * d, budget // 2))
        if budget + known < check_count("initial", initial, 2):
            raise SettingError(
                f"A budget of {budget} runs is below the initial design of {initial}, which {d} "
                f"free inputs and parameters need. Raise the budget: {20 * d} is a fair start."
            )
        if not isinstance(discrepancy, bool):
            raise SettingError(f"discrepancy must be True or False, not {discrepancy!r}.")
        if discrepancy and not (problem.inputs.dim or problem.dynamics):
            raise SettingError("A discrepancy is a function of the inputs, and there are none.")
        return cls(
            budget=budget,
            initial=initial,
            space_filling=space_filling,
            start=_start(problem.parameters, {} if start is None else start),
            criterion=resolve_criterion(criterion),
            discrepancy=discrepancy,
            stop_early=stop_early,
            batch_size=check_count("batch_size", batch_size),
            seed=resolve_seed(seed),
        )


def _start(space: Space, given: Mapping[str, float]) -> Array:
    if not isinstance(given, Mapping):
        raise SettingError(
            f"start must map parameters to values, like {{'k': 0.3}}, not {given!r}."
        )
    values = dict.fromkeys(space, np.nan)
    for name, value in given.items():
        if name not in space:
            raise SettingError(
                f"start names {name!r}, which is not among the parameters, {listing(space)}."
                + suggestion(str(name), space)
            )
        values[name], each = check_number(f"The start of {name!r}", value), space[name]
        if outside(each, np.array(values[name])):
            raise SettingError(
                f"The start of {name!r} is {values[name]:g}, outside its range of {each.low:g} to "
                f"{each.high:g}. Move it, or widen the range."
            )
    cube = space.to_cube(values, 1)
    if not np.isnan(cube).any() and not space.allows(cube)[0]:
        raise SettingError(f"The start, {dict(given)}, breaks the constraint. Move it.")
    return cube[0]
