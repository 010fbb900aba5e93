"""Which inputs and parameters move the outputs, before there is any data."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch

from botwin import display, limits
from botwin.analysis.sobol import indices
from botwin.data.observations import problem_table
from botwin.data.tables import Table
from botwin.display import Readable, Summary
from botwin.errors import BotwinWarning, EmulatorWarning, SettingError, listing, warn
from botwin.models.threads import serial_blas
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count
from botwin.sampling.points import made_valid, scrambled_sobol
from botwin.simulation.loop import require_successes
from botwin.simulation.replay import record_in
from botwin.simulation.runs import Point, cautions, failures, runs_table
from botwin.simulation.session import Session
from botwin.simulation.workers.dispatch import Workers
from botwin.surrogate.curves import surrogate_for

_JOB = "sensitivity"
_RUNS = 20, 100  # by default: for each free input and parameter, and at least
_UNSURE = 0.05  # a standard error that is worth a warning
_NEGLIGIBLE = 0.01  # a total index
_TOGETHER = 0.1  # of the variance, which is worth saying is due to interactions
_SHOWN = 4  # outputs, in a summary


@dataclass(frozen=True, eq=False)
class Sensitivity(Readable):
    """Sobol indices, with a row for each free input and parameter and a column for each output.

    Attributes:
        first: The share of the output's variance that each causes by itself.
        total: The share that it has any part in.
        first_errors: The standard errors of the first, which are mostly the emulator's.
        total_errors: Those of the total.
        runs: The simulator runs, which `calibrate` takes as ``runs``.
        warnings: The warnings that were issued about it.
    """

    first: pd.DataFrame
    total: pd.DataFrame
    first_errors: pd.DataFrame = field(repr=False)
    total_errors: pd.DataFrame = field(repr=False)
    runs: pd.DataFrame = field(repr=False)
    warnings: tuple[BotwinWarning, ...] = field(repr=False)
    _problem: Problem = field(repr=False)

    def _summary(self) -> Summary:
        shown, columns, notes = self.total.columns[:_SHOWN], {}, []
        kinds = {
            "alone": (self.first, self.first_errors),
            "in all": (self.total, self.total_errors),
        }
        for output in shown:
            for kind, (values, errors) in kinds.items():
                pairs = zip(values[output], errors[output], strict=True)
                columns[f"{output}, {kind}"] = [f"{v:.2f} ± {2 * e:.2f}" for v, e in pairs]
            if self.total[output].any() and (rest := 1 - self.first[output].sum()) > _TOGETHER:
                notes.append(f"About {rest:.0%} of the variance of {output} is from interactions.")
        slight = ((self.total + 2 * self.total_errors) < _NEGLIGIBLE).all(axis=1)
        if names := [name for name in self._problem.parameters.free if slight[name]]:
            notes.append(
                f"Hard to estimate, with under {_NEGLIGIBLE:.0%} of any output's variance over "
                f"these ranges: {listing(names)}."
            )
        if logged := [name for name in shown if name in self._problem.log_outputs]:
            notes.append(f"The variance is that of the log, for {listing(logged)}.")
        notes.append(
            f"These are shares of the variance, with two standard errors, from "
            f"{display.runs(len(self.runs))}. A calibration can start from those."
        )
        leaders = [
            f"{name} depends most on {column.idxmax()}" if column.any() else f"{name} is constant"
            for name, column in self.total[shown].items()
        ]
        headline = f"Over the ranges, {'; '.join(leaders)}."
        return Summary(headline, pd.DataFrame(columns, self.total.index), [*self.warnings, *notes])


def sensitivity(
    problem: Problem,
    inputs: Table | None = None,
    *,
    budget: int | None = None,
    runs: Table | None = None,
    path: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    workers: Workers = 1,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Sensitivity:
    """Estimate first-order and total Sobol indices, from an emulator of runs that fill the ranges.

    The inputs and the parameters are taken as independent, each under its prior. A curve's points
    are pooled, so it has an index for each parameter alone.

    Args:
        problem: The simulator and its ranges.
        inputs: For a problem with a time, a table of the times and the forcing. It may be the data.
        budget: The runs to make. By default, enough to have 20 for each free input and parameter,
            and at least 100.
        runs: A table of runs that you already have, as for `calibrate`.
        path: A folder for saved state. A calibration in the same folder starts from these runs.
        seed: Makes the result repeatable.
        workers: As for `calibrate`. They do not change the result.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error.

    Examples:
        >>> parameters = {"a": (0, 1), "b": (0, 1)}
        >>> found = sensitivity(Problem(lambda a, b: a + 2 * b, parameters=parameters), budget=20)
        >>> found.total["y"].round(2).to_dict()
        {'a': 0.2, 'b': 0.8}
    """
    problem, warnings = _emulated(problem, inputs)
    if problem.angles:
        raise SettingError(
            f"{listing(problem.angles)} is an angle, which has no variance to share out. Give its "
            "sine and its cosine as outputs, or its difference from a fixed direction."
        )
    surrogate, space = surrogate_for(problem, device=device), problem.space
    if budget is not None:
        limits.check_size(
            check_count("budget", budget, 0), limits.RUNS, "runs in the budget", "Ask for fewer."
        )
    with Session(problem, workers, path, runs) as session:
        seed, others = session.seed(seed), len(session.log) - session.log.count_of(_JOB)
        if budget is None:
            budget = max(max(_RUNS[0] * space.dim, _RUNS[1]) - others, 0)
        if problem.simulator is None:
            budget = 0
        _check_enough(problem, len(session.log) if not budget else others + budget)
        filling = _Filling(problem, seed, budget, lambda: session.log.spent(_JOB))
        session.drive(
            _JOB,
            filling,
            surrogate.runs,
            budget=budget,
            batch_size=None,
            seed=seed,
            progress=progress,
        )
    made = surrogate.runs
    require_successes(made, min(len(made), _fewest(problem)))

    surrogate.warped, surrogate.box = surrogate.adaptable, space.bulk.copy()
    with serial_blas():
        inflation = np.maximum(surrogate.diagnose().z_rms, 1.0)
        gp, rng = surrogate.emulator.factorisation, np.random.default_rng([seed, 16])
        found, errors = indices(gp, space, len(problem.outputs), inflation, rng)
    warnings += [*failures(made), *cautions(made), *_doubts(problem, errors)]
    tables = [pd.DataFrame(e, list(space.free), list(problem.outputs)) for e in (*found, *errors)]
    warn(*warnings)
    first, total, first_errors, total_errors = tables
    return Sensitivity(
        first,
        total,
        first_errors,
        total_errors,
        runs_table(problem, made),
        tuple(warnings),
        problem,
    )


class _Filling:
    """Plans runs along a scrambled Sobol sequence, so that a larger budget goes on from a smaller.

    An interpolant is worst near the ends of a range, so the runs lean halfway to Chebyshev's nodes.
    """

    def __init__(self, problem: Problem, seed: int, count: int, made: Callable[[], int]) -> None:
        space, rng = problem.space, np.random.default_rng([seed, 17])
        even = scrambled_sobol(count, space.dim, rng)
        shares = (even + np.sin(np.pi * even / 2) ** 2) / 2
        points = made_valid(space, space.from_prior(shares), rng)
        self._points, self._made = [space.point(each) for each in points], made

    def satisfied(self) -> bool:
        return False

    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        return self._points[self._made() + len(pending) :][:count]


def _emulated(problem: Problem, inputs: Table | None) -> tuple[Problem, list[BotwinWarning]]:
    """Return what is emulated, and any warnings: for a problem with a time, its curves."""
    if not isinstance(problem, Problem):
        raise SettingError(
            f"The first argument must be a Problem, not {problem!r:.60}. After a calibration, a "
            "quantity has each parameter's share."
        )
    if problem.dynamics is None:
        if inputs is not None:
            raise SettingError("Only a problem with a time takes inputs. Others use their ranges.")
        return problem, []
    if inputs is None:
        raise SettingError("Give a table of the times to simulate, with their forcing.")
    record = record_in(problem, problem_table(problem, inputs, partly=True))
    return record.curves, record.warnings


def _fewest(problem: Problem) -> int:
    """Return the runs that it takes for an emulator of the whole ranges to test itself."""
    return 2 * problem.space.dim + 3


def _check_enough(problem: Problem, runs: int) -> None:
    if runs >= _fewest(problem):
        return
    cause, cure = f"{runs} runs are too few", "Raise the budget."
    if problem.simulator is None:
        cause = f"The problem has no simulator, and its {runs} runs are too few"
        cure = "Give it a simulator, or more runs."
    raise SettingError(
        f"{cause}: {problem.space.dim} free inputs and parameters need {_fewest(problem)} at the "
        f"least, and {_RUNS[0] * problem.space.dim} is a fair start. {cure}"
    )


def _doubts(problem: Problem, errors: Array) -> Iterator[BotwinWarning]:
    if (unsure := errors.max((0, 1)) > _UNSURE).any():
        yield EmulatorWarning(
            f"The indices of {listing(np.array(problem.outputs)[unsure].tolist())} have standard "
            f"errors of up to {errors.max():.2f}. Raise the budget. If an output spans orders of "
            "magnitude, name it in log_outputs."
        )
    if problem.space.constraint is not None or problem.space.joint is not None:
        yield BotwinWarning(
            "Sobol indices take the parameters as independent, so these ignore how the constraint "
            "or the joint prior ties them. They rest on the emulator's guess where no run is valid."
        )
