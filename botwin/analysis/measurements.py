"""Which measurements to make next: those that would most narrow a quantity, or the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from botorch.optim import optimize_acqf_discrete

from botwin import display
from botwin.acquisition import DataWorth
from botwin.analysis.candidates import (
    Candidates,
    Readings,
    outputs_read,
    read_candidates,
    schedules_in,
)
from botwin.analysis.quantities import Quantity, asked_of, worked_out
from botwin.analysis.sources import Askable, as_source, labels_in
from botwin.calibration.questions.asking import Asking, Verdict, draw_count, make_runs, verdict
from botwin.calibration.questions.functional import bounded
from botwin.calibration.questions.needs import Need, need_of_outputs
from botwin.calibration.questions.paths import Paths
from botwin.calibration.questions.scenario import Scenario, scenario_of
from botwin.calibration.questions.source import Sensors, Source, Worlds
from botwin.calibration.questions.target import RowsTarget
from botwin.data.labels import Labels
from botwin.data.tables import beside
from botwin.display import Readable, Summary
from botwin.errors import (
    BotwinWarning,
    DataError,
    NoiseWarning,
    SettingError,
    listing,
    suggestion,
    warn,
)
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count
from botwin.sampling.points import evenly
from botwin.simulation.workers.dispatch import Workers

REMOVED = "variance_removed"
_FAINT = 0.2  # of a reading's noise: an effect of the parameters that is not worth resolving
_LENIENCE = 2.5  # times the error that will do for an interval, since this only ranks
_SHORTLISTED = 600  # candidates that get the full analysis, shared among the choices
_LITTLE = 0.05  # of the variance: a choice that removes less is hardly worth making


@dataclass(frozen=True, eq=False)
class Worth:
    """What the summary and the figure of some chosen measurements show.

    Attributes:
        candidates: The table of them all.
        schedules: Their labels, if whole schedules were compared.
        alone: The share of the variance that each row or schedule would remove by itself.
        chosen: The indices of those that were chosen, in order.
        removed: The share that those remove, together with the ones before.
        target: What that is the variance of, in words.
        inputs: The names of the inputs.
        runs: How many simulator runs were made.
        warnings: Those that were issued.
        labels: What the source's data said of itself.
    """

    candidates: pd.DataFrame
    schedules: list[Any] | None
    alone: Array
    chosen: list[int]
    removed: Array
    target: str
    inputs: list[str]
    runs: int
    warnings: tuple[BotwinWarning, ...]
    labels: Labels


class Chosen(Readable, pd.DataFrame):
    """The chosen rows of the candidates: a DataFrame that prints as a summary, and can be drawn."""

    _metadata: ClassVar = ["_worth"]
    _worth: Worth

    def _summary(self) -> Summary:
        worth, table = self._worth, pd.DataFrame(self)
        removed, what = float(worth.removed[-1]), f"{len(self)} of the candidates"
        if worth.schedules is not None:
            names = [worth.schedules[i] for i in worth.chosen]
            what = f"the schedule{'s' if len(names) > 1 else ''} {listing(map(str, names))}"
            table = pd.DataFrame({REMOVED: worth.removed}, pd.Index(names, name="schedule"))
        headline = (
            f"Measure {what}. That is expected to remove {removed:.0%} of the variance of "
            f"{worth.target}, and so to leave an interval {np.sqrt(1 - removed):.0%} as wide."
        )
        notes = [
            f"The best one alone would remove {worth.alone.max():.0%}, and one at random "
            f"{worth.alone.mean():.0%}. That took {display.runs(worth.runs)}."
        ]
        if removed < _LITTLE:
            notes.append("None is worth much. Offer other inputs or outputs, or a finer sensor.")
        return Summary(headline, table, [*worth.warnings, *notes])


def next_measurements(
    source: Askable,
    candidates: Candidates,
    count: int = 1,
    *,
    target: Quantity | str | Sequence[str] | None = None,
    budget: int | None = None,
    seed: int | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> pd.DataFrame:
    """Choose the measurements that would most narrow a quantity, or the parameters.

    They are chosen as a set, by `DataWorth`, under the noise that the source has found. No
    candidate is chosen twice, so list a row twice if it could be read twice.

    Args:
        source: What `calibrate` returned, or a twin.
        candidates: A table with a row for each possible reading: its inputs, and perhaps the
            ``output`` that it reads. Without that it reads every output that has had readings. For
            a problem with a time the rows are one schedule, unless a column ``schedule`` or the
            problem's experiments part them, or this is a mapping of tables. Whole schedules are
            then compared, each going on from the rows that the source has had.
        count: How many rows to choose, or how many schedules.
        target: A `quantity`, or the names of some parameters. By default, all of them alike.
        budget: The most simulator runs to make. By default as for `quantity`, for each schedule.
        seed: As for `quantity`, and so are the rest.
        workers: What makes the runs.
        progress: Show a progress bar on standard error.

    Returns:
        The chosen rows, under their own labels. A column ``variance_removed`` has the share that
        each is expected to remove, together with those before it. It prints as a summary, and
        `plot` draws it.

    Examples:
        >>> import botwin as bt
        >>> line = bt.Problem(lambda x, k: k * x, inputs={"x": (0, 9)}, parameters={"k": (0, 5)})
        >>> result = bt.calibrate(line, {"x": [1, 2], "y": [2.1, 3.9]}, noise=0.2, seed=0)
        >>> next_measurements(result, {"x": [1, 3, 9]})["x"].tolist()
        [9.0]
    """
    asked, labels = as_source(source), labels_in(source)
    table = read_candidates(asked, candidates)
    schedules, read = schedules_in(asked, table), outputs_read(asked, table)
    groups = [np.arange(len(table))] if schedules is None else [*schedules.values()]
    if check_count("count", count) > (offered := len(schedules or table)):
        raise SettingError(f"count is {count}, and there are only {offered} candidates.")
    asking = Asking.of(asked, budget, seed, workers, progress)
    scenarios = [scenario_of(asked, table.iloc[rows]) for rows in groups]
    worlds, draws, words, warnings = _target(asked, target, asking, labels, scenarios)
    if budget is not None:
        asking = replace(asking, budget=asking.budget // len(groups))

    parts, runs = [], 0
    for scenario, rows in zip(scenarios, groups, strict=True):
        readings, judged = _readings(scenario, worlds, read[rows], asking)
        parts.append(readings)
        runs += len(judged.runs)
        warnings += [each for each in judged.warnings if type(each) not in map(type, warnings)]
    with serial_blas(), torch.no_grad(), torch.device("cpu"):
        readings = parts[0] if schedules is None else Readings.of_schedules(parts)
        chosen, removed, alone = _choose(readings, draws, count)

    several = schedules is not None or (count > 1 and asked.problem.curve is not None)
    if asked.random and (several or read.sum(1).max() > 1):
        warnings.append(
            NoiseWarning(
                "The readings of one realisation were taken to scatter independently. If they rise "
                "and fall together, they will remove less than is stated."
            )
        )
    picked = [np.array([i]) if schedules is None else groups[i] for i in chosen]
    shares = beside({REMOVED: removed.repeat([*map(len, picked)])}, table.columns)
    found = Chosen(table.iloc[np.concatenate(picked)].assign(**shares))
    names, inputs = (
        schedules and [*schedules],
        [*asked.problem.recorded, *asked.problem.inputs.free],
    )
    found._worth = Worth(
        table, names or None, alone, chosen, removed, words, inputs, runs, tuple(warnings), labels
    )
    warn(*warnings)
    return found


def worth_of(chosen: Chosen) -> Worth:
    """Return what the figure of some chosen measurements shows."""
    return chosen._worth


def _target(
    source: Source, target: Any, asking: Asking, labels: Labels, scenarios: list[Scenario]
) -> tuple[Worlds, Array, str, list[BotwinWarning]]:
    """Return ``g`` worlds, the target's ``g x t`` values in them, its name, and any warnings."""
    count, space = min(map(draw_count, scenarios)), source.problem.parameters
    if isinstance(target, Quantity):
        asked, warnings = asked_of(target), []
        if asked.source.posterior is not source.posterior:  # as after more readings
            try:
                target = worked_out(source, asked.function, asked.inputs, asking, labels)
            except DataError as error:
                raise SettingError(
                    "The target was asked of another source, or of this twin before its latest "
                    "batch, and its rows no longer apply. Ask for the quantity again."
                ) from error
            asked, warnings = asked_of(target), [*target.warnings]
        if not np.ptp(values := bounded(asked.values[:count])):
            raise SettingError("The quantity is the same in every draw, so nothing can narrow it.")
        return asked.worlds[:count], values[:, None], "the quantity", warnings
    names = space.free if target is None else [target] if isinstance(target, str) else target
    if not isinstance(names, list | tuple) or not names:
        raise SettingError(
            f"target must be what quantity returned, or some of {listing(space.free)}, not "
            f"{target!r:.60}."
        )
    for name in names:
        if name not in space.free:
            raise SettingError(
                f"target names {name!r}, which is not among {listing(space.free)}."
                + suggestion(str(name), space.free)
            )
    worlds = source.worlds(count, asking.seed)
    draws = space.difference(worlds.theta, source.theta)[:, np.isin(space.free, names)]
    words = "the parameters, on average" if target is None and space.dim > 1 else listing(names)
    return worlds, draws, words, []


def _readings(
    scenario: Scenario, worlds: Worlds, read: Array, asking: Asking
) -> tuple[Readings, Verdict]:
    """Make the runs that a table of candidates needs, and return what its rows would read."""
    source, rows = scenario.source, scenario.rows()

    def sensors(paths: Paths) -> Sensors:
        """Return the sensors' noise, to which a random system's own scatter adds."""
        found = source.sensors(rows, paths.mean.mean(0))
        return replace(found, deviations=np.hypot(found.deviations, paths.scatter))

    def readings(paths: Paths) -> Readings:
        means = _within_limits(source, paths.simulated if source.random else paths.mean)
        return Readings.of_rows(source.problem.outputs, means, sensors(paths), read & ~paths.blank)

    def measure(paths: Paths, _: np.random.Generator) -> Need:
        readings(paths)  # which refuses a sensor of unknown noise, before more runs are spent
        noise = sensors(paths).deviations
        if source.random:  # the parameters' effect must stand out from the runs' own scatter
            return need_of_outputs(paths, _FAINT * noise, read, paths.simulated)
        need = need_of_outputs(paths, noise, read)
        return replace(need, error=need.error / _LENIENCE)

    target = RowsTarget(measure, scenario, worlds, asking.seed, thorough=False)
    made = make_runs(target, asking)
    judged = verdict(
        target, made, target.need.error, "a reading", _LENIENCE, "the choice may be poor"
    )
    with serial_blas():
        return readings(target.paths(rows, worlds)), judged


def _within_limits(source: Source, means: Array) -> Array:
    """Hold ``... x m`` outputs at any detection limits, beyond which a reading tells no more."""
    problem, limits = source.problem, source.declared.limits
    if not limits:
        return means
    ends = np.array([limits.get(name, (-np.inf, np.inf)) for name in problem.outputs])
    return problem.turned_to(problem.warp(problem.unwarp(means).clip(*ends.T)), means)


def _choose(readings: Readings, draws: Array, count: int) -> tuple[list[int], Array, Array]:
    """Choose one at a time, and then choose each again given the others (Fedorov's exchange).

    Returns:
        The candidates' indices, the share of the variance that each removes with those before it,
        and the share that every candidate would remove alone.
    """
    arguments = readings.model(), torch.from_numpy(draws), readings.noise
    worth, linear = DataWorth(*arguments), DataWorth(*arguments, simulated=0)
    numbers = torch.arange(readings.values.shape[1], dtype=torch.float64)[:, None]

    def leading(pool: list[int], others: list[int], size: int) -> list[int]:
        """Return the best of a pool by the linear analysis, and a spread of the rest."""
        pool = [i for i in pool if i not in others]
        linear.set_X_pending(numbers[others])
        order = linear(numbers[pool, None]).argsort(descending=True, stable=True).tolist()
        kept = {*order[: size // 2], *(order[i] for i in evenly(len(order), size // 2))}
        return [pool[i] for i in sorted(kept)]

    size = max(_SHORTLISTED // count // 2, 10)
    pool = leading([*range(len(numbers))], [], max(4 * size, 4 * count))

    def best(others: list[int], *also: int) -> int:
        worth.set_X_pending(numbers[others])
        return int(
            optimize_acqf_discrete(worth, 1, numbers[[*leading(pool, others, size), *also]])[0]
        )

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best(chosen))
    for _ in range(count if count > 1 else 0):
        chosen = [*chosen[1:], best(chosen[1:], chosen[0])]

    listed = [*leading(pool, [], size), *chosen]
    worth.set_X_pending(None)
    alone = linear(numbers[:, None]).exp().numpy()
    alone[listed] = worth(numbers[listed, None]).exp().numpy()
    chosen.sort(key=lambda i: -alone[i])
    removed = [float(worth(numbers[chosen[: k + 1]]).exp()) for k in range(count)]
    return chosen, np.maximum.accumulate(removed), alone
