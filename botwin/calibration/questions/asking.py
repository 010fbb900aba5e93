"""Making a question's runs, and saying how far its answer can be relied on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from botwin import display, limits
from botwin.calibration.design import settings as design
from botwin.calibration.design.criteria import resolve_criterion
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Planner
from botwin.calibration.questions import settings
from botwin.calibration.questions.needs import need_of_outputs
from botwin.calibration.questions.scenario import Scenario, scenario_of
from botwin.calibration.questions.source import Source
from botwin.calibration.questions.target import QuestionTarget, RowsTarget
from botwin.data.tables import Table, beside
from botwin.errors import (
    BotwinWarning,
    BudgetWarning,
    EmulatorWarning,
    FailedRunWarning,
    SettingError,
    SimulatorError,
    listing,
    warn,
)
from botwin.models.threads import serial_blas
from botwin.problem.settings import check_count
from botwin.simulation.loop import DesignLoop, require_successes
from botwin.simulation.runs import Run, cautions, failures
from botwin.simulation.workers.dispatch import Workers


@dataclass(frozen=True)
class Asking:
    """The checked settings that all questions have.

    Attributes:
        budget: The most new runs.
        seed: Fixes the draws and the runs.
        workers: What makes the runs.
        progress: Whether to show a progress bar.
    """

    budget: int
    seed: int
    workers: Workers
    progress: bool

    @classmethod
    def of(
        cls, source: Source, budget: int | None, seed: int | None, workers: Workers, progress: bool
    ) -> "Asking":
        """Check the user's, and fill in the source's own. With no simulator there are no runs."""
        if budget is None:
            budget = settings.default_budget(source.problem.parameters.dim, random=source.random)
        check_count("budget", budget, 0)
        limits.check_size(budget, limits.RUNS, "runs in the budget", "One emulator holds no more.")
        seed = source.seed if seed is None else check_count("seed", seed, 0)
        return cls(0 if source.problem.simulator is None else budget, seed, workers, progress)


@dataclass(frozen=True)
class Verdict:
    """How far an answer can be relied on.

    Attributes:
        runs: The new runs.
        verified: Whether the last runs tested the emulator for this question, and it passed.
        warnings: Those to give.
        notes: Sentences for a summary.
    """

    runs: pd.DataFrame
    verified: bool
    warnings: tuple[BotwinWarning, ...]
    notes: tuple[str, ...]


def draw_count(scenario: Scenario) -> int:
    """Return how many draws an answer about a scenario rests on."""
    cells = len(scenario.rows()) * len(scenario.problem.outputs)
    return int(np.clip(settings.MOST_CELLS // cells, settings.FEWEST_DRAWS, settings.DRAWS))


def make_runs(target: QuestionTarget, asking: Asking) -> list[Run]:
    """Teach a target the runs that there are, and make those that it still needs.

    Returns:
        The new runs. They are kept, even if it raises.
    """
    scenario, surrogate, budget = target.scenario, target.surrogate, asking.budget
    with scenario.source.archive.opened(scenario.task, asking.workers) as (session, kept):
        first, seed = session.log.cursor, asking.seed + len(kept)
        try:
            known = target.nearest([*scenario.inherited, *filter(scenario.serves, kept)])
            size = max(session.log.runner.size, settings.RANDOM_BATCH * scenario.source.random)
            planner = _planner(target, known, budget, size, asking.seed)
            if not target.ready and target.lacking > budget:
                raise _too_few(scenario.source, asking, target.lacking - budget)
            if not _good_enough(target, budget):
                loop = DesignLoop(scenario.task, planner, surrogate.runs, budget)
                loop.drive(session.log, planner.options.batch_size, seed, progress=asking.progress)
                planner.catch_up()
            made = session.log.runs[first:]
            require_successes(made, min(len(made), 1) if target.ready else len(made) + 1)
        except (SettingError, SimulatorError) as error:
            error.runs = scenario.task.table(session.log.runs[first:])
            raise
    return made


def verdict(
    target: QuestionTarget,
    made: Sequence[Run],
    error: float,
    what: str,
    lenience: float = 1.0,
    effect: str = "the answer is widened for it",
) -> Verdict:
    """Judge a target that has had its runs.

    Args:
        target: The target.
        made: Its new runs.
        error: The emulator's error in the answer, in standard deviations, over the lenience.
        what: What those are of.
        lenience: How many times the usual error will do.
        effect: What follows from too large an error, in words.
    """
    scenario, verification = target.scenario, target.verification
    source, size = scenario.source, f"about {lenience * error:.2g} standard deviations of {what}"
    if not np.isfinite(error):
        size = f"far more than the spread of {what}"
    elif error == 0:
        size = "too small to measure"
    if source.problem.simulator is None and error > settings.HOPELESS:
        raise SettingError(
            f"The problem has no simulator, and its {len(target.surrogate.runs)} runs are too few "
            f"for this question: the emulator's error is {size}. Give it a simulator, or calibrate "
            "again with more runs at these inputs."
        )
    warnings = [*scenario.rows().warnings, *failures(made), *cautions(made)]
    if broken := len(target.surrogate.wild):
        warnings.append(
            FailedRunWarning(
                f"{display.runs(broken)} gave NaN where the first did not, and went unused. The "
                "simulator may break down for some of the plausible parameters."
            )
        )
    if not (runnable := target.runnable(target.need.paths.rows)):
        warnings.append(
            FailedRunWarning(
                "The simulator fails at some of the rows that were asked about, so the answer "
                "rests on the emulator's guess there. If you mend it, change the problem's "
                "version."
            )
        )
    warnings += _doubts(target, error, f"{size}, and {effect}")
    checked = bool(verification.latest) and not verification.lacking
    verified = bool(checked and runnable and error <= settings.ACCEPTABLE)
    notes = [f"Not checked on the simulator. By its own account, the emulator's error is {size}."]
    if checked:
        notes = [f"Checked on the simulator: the emulator's error is {size}."]
    return Verdict(scenario.task.table(made), verified, tuple(warnings), (*notes, *source.caveats))


def sample_outputs(
    source: Source,
    inputs: Table | None,
    count: int,
    budget: int | None,
    seed: int | None,
    workers: Workers,
) -> pd.DataFrame:
    """Do a result's or a twin's ``sample_outputs``."""
    count, asking = check_count("count", count), Asking.of(source, budget, seed, workers, False)
    scenario = scenario_of(source, inputs)
    rows, problem = scenario.rows(), source.problem
    cells = count * len(rows) * len(problem.outputs)
    limits.check_size(cells, 5 * settings.MOST_CELLS, "values in the draws", "Lower the count.")
    worlds = source.worlds(max(count, settings.FEWEST_DRAWS), asking.seed)
    target = RowsTarget(
        lambda paths, _: need_of_outputs(paths),
        scenario,
        worlds[: settings.DRAWS],
        asking.seed,
        thorough=False,
    )
    made = make_runs(target, asking)
    warn(*verdict(target, made, target.need.error, "the outputs").warnings)
    with serial_blas():
        paths = target.paths(rows, worlds[:count])
        table = paths.table(paths.realised(np.random.default_rng([asking.seed, 14])))
    warn(*scenario.problem.near_cuts(rows.X, paths.mean.mean(0)))
    [(name, numbers)] = beside({"draw": np.arange(count).repeat(len(rows))}, table.columns).items()
    table.insert(0, name, numbers)
    return table.reset_index(drop=True)


def virtual_note(source: Source, target: QuestionTarget) -> list[str]:
    """Return a note of any outputs with no readings that an answer rests on."""
    effects = target.need.effects
    used = source.virtual & (effects > 0.01 * effects.max())
    if not used.any():
        return []
    names = listing(np.array(source.problem.outputs)[used].tolist())
    return [f"There are no readings of {names}, so the simulator is taken to be right about it."]


def _planner(
    target: QuestionTarget, known: list[Run], budget: int, batch_size: int, seed: int
) -> Planner[QuestionTarget]:
    """Return a planner that has taken in some earlier runs. The last of them test the emulator."""
    runs, p = target.surrogate.runs, target.surrogate.problem.parameters.dim
    options = DesignOptions(
        budget=len(known) + budget,
        initial=0,
        space_filling=None,
        start=np.full(p, np.nan),
        criterion=resolve_criterion("imse"),
        discrepancy=False,
        stop_early=True,
        batch_size=batch_size,
        seed=seed,
    )
    planner = Planner(target.surrogate, target, options)
    for batch in (known[: -design.RECORD], *([each] for each in known[-design.RECORD :])):
        runs += batch
        planner.catch_up()
    return planner


def _good_enough(target: QuestionTarget, budget: int) -> bool:
    """Say whether the earlier runs will do, so that a question that is asked again costs none."""
    if not target.ready or target.verification.lacking:
        return False
    if target.errand(budget) is not None:
        return False
    target.reconsider()
    return not target.verification.lacking and target.need.error <= settings.ACCEPTABLE


def _too_few(source: Source, asking: Asking, lacking: int) -> SettingError:
    if source.problem.simulator is None:
        return SettingError(
            f"The problem has no simulator, and too few runs: this question needs {lacking} more "
            "at the least. Give it a simulator."
        )
    return SettingError(
        f"A budget of {asking.budget} runs is too few for this question, which needs "
        f"{asking.budget + lacking} at the least. Raise it."
    )


def _doubts(target: QuestionTarget, error: float, size: str) -> Iterator[BotwinWarning]:
    """Warn of an emulator that is not accurate enough, or that has not been checked."""
    verification = target.verification
    cure = "Raise the budget, or ask again: the runs so far are kept."
    if target.scenario.source.problem.simulator is None:
        cure = "Give the problem a simulator."
    if error <= settings.ACCEPTABLE:
        if verification.lacking:
            yield BudgetWarning(f"Too few runs were left to check the answer. {cure}")
    elif (verification.variance_ratio or 0.0) > design.OVERCONFIDENT:
        yield EmulatorWarning(
            f"The emulator failed its check on the simulator. Its error is {size}. "
            f"{cure} If that does not help, check the simulator for noise and "
            "jumps at these inputs."
        )
    else:
        yield BudgetWarning(f"The emulator's error is {size}. {cure}")
