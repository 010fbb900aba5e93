"""The settings of a sequential design, checked once for every entry point."""

from dataclasses import dataclass
from typing import Self

from botwin import limits
from botwin.calibration.design.criteria import Criterion, Factory, resolve_criterion
from botwin.errors import SettingError
from botwin.problem.problem import Problem
from botwin.problem.settings import check_count, resolve_seed


@dataclass(frozen=True)
class DesignOptions:
    """How runs are chosen. `calibrate` describes each setting."""

    budget: int
    initial: int
    criterion: Criterion
    discrepancy: bool
    stop_early: bool
    batch_size: int
    seed: int

    @classmethod
    def resolve(
        cls,
        problem: Problem,
        *,
        budget: int | None,
        initial: int | None,
        criterion: str | Factory,
        discrepancy: bool,
        stop_early: bool,
        batch_size: int,
        seed: int | None,
        known: int,
    ) -> Self:
        """Check the user's settings, and fill in those that depend on the problem's size.

        ``known`` runs are there already, and count towards the initial design.
        """
        d = problem.space.dim
        budget = max(60, 20 * d) if budget is None else check_count("budget", budget, 0)
        limits.check_size(budget, limits.RUNS, "runs in the budget", "One emulator holds no more.")
        if initial is None:
            initial = max(d + 2, min(5 * d, budget // 2))
        if budget + known < check_count("initial", initial, 2):
            raise SettingError(
                f"A budget of {budget} runs is below the initial design of {initial}, which {d} "
                f"free inputs and parameters need. Raise the budget: {20 * d} is a fair start."
            )
        if not isinstance(discrepancy, bool):
            raise SettingError(f"discrepancy must be True or False, not {discrepancy!r}.")
        if discrepancy and not problem.inputs.dim:
            raise SettingError("A discrepancy is a function of the inputs, and there are none.")
        return cls(
            budget=budget,
            initial=initial,
            criterion=resolve_criterion(criterion),
            discrepancy=discrepancy,
            stop_early=stop_early,
            batch_size=check_count("batch_size", batch_size),
            seed=resolve_seed(seed),
        )
