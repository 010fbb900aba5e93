"""The front door to a fleet's calibration."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from botwin import limits
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.measurements import ASSUMED_NOISE, model_of
from botwin.calibration.questions.archive import Archive
from botwin.data.counted import NoiseModel
from botwin.data.declared import Codes, Declared, Limits
from botwin.data.labels import Labels
from botwin.data.observations import problem_table
from botwin.data.serials import check_unit
from botwin.data.tables import Table
from botwin.errors import BotwinWarning, IdentifiabilityWarning, SettingError, listing, warn
from botwin.fleet import checks
from botwin.fleet.design import Group, settle, typicality
from botwin.fleet.inference import settings
from botwin.fleet.inference.readings import Readings
from botwin.fleet.inference.sampler import FleetSampler
from botwin.fleet.members import Member, read_members
from botwin.fleet.outcome import Outcome, Results
from botwin.fleet.result import Fleet
from botwin.fleet.sharing import check_fleet_problem, own_parameters
from botwin.problem.identity import digest_text
from botwin.problem.problem import Problem
from botwin.simulation.blanks import check_blanks
from botwin.simulation.session import Session
from botwin.simulation.workers.dispatch import Workers, simulator_of
from botwin.surrogate.choice import surrogate_of_default

RECORDS = "records"  # the folder of the runs of units with a time, with one more for each record


def calibrate_fleet(
    problem: Problem,
    data: Table,
    *,
    unit: str,
    shared: str | Collection[str] = (),
    budget: int | None = None,
    noise: float | str | Mapping[str, float | str] | None = None,
    noise_model: NoiseModel = "auto",
    no_data: Codes | None = None,
    detection_limits: Limits | None = None,
    start: Mapping[str, float] | None = None,
    workers: Workers = 1,
    batch_size: int | None = None,
    path: str | os.PathLike[str] | None = None,
    runs: Table | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Fleet:
    """Estimate the parameters of many units, and their population, from one set of runs.

    Each unit's parameters are drawn from a normal population, in the log for a log range, whose
    mean, spread and correlation are learned. So a unit with few readings leans on the others.

    Args:
        problem: The simulator of one unit. Any prior is that of the population's mean.
        data: As for `calibrate`, with the rows of all the units.
        unit: The column that says which unit each row is of.
        shared: The parameters that have one value for all the units.
        budget: The most simulator runs to make: by default, three times `calibrate`'s. For a
            problem with a time it is for each record, and by default it is `calibrate`'s own.
        noise: As for `calibrate`, and so are the rest. A unit whose readings show another level of
            noise gets its own.
        noise_model: It is chosen once, for all the units.
        no_data: Numbers or words that stand for a missing reading.
        detection_limits: The least and the greatest value of each output that can be read.
        start: A guess at a typical unit's parameters.
        workers: What makes the runs.
        batch_size: How many runs are proposed at once.
        path: A folder in which each run is saved as it finishes. The same call goes on to the same
            result, and other data starts from the saved runs.
        runs: A table of runs that you already have.
        seed: Makes the result repeatable.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error.

    Examples:
        >>> from botwin.examples import cracks
        >>> data, truth = cracks.inspections(parts=12, seed=0)
        >>> fleet = calibrate_fleet(cracks.problem(), data, unit="part", shared="exponent", seed=0)
        >>> low, high = fleet["P01"].interval(0.9)["rate"]
        >>> bool(low < truth.loc["P01", "rate"] < high), len(fleet.runs) < 60
        (True, True)
    """
    problem = check_fleet_problem(problem, stated=noise is not None)
    simulator_of(problem.simulator)
    if problem.dynamics and runs is not None:
        raise SettingError("A fleet with a time takes no runs: each covers only its own forcing.")
    declared = Declared.of(problem, noise, no_data, detection_limits, noise_model)
    table = problem_table(problem, data, declared, unit=check_unit(problem, unit))
    members, of_data = read_members(problem, table, unit, declared)
    job = FleetJob(
        declared,
        own_parameters(problem, shared),
        budget=budget,
        start=start,
        workers=workers,
        batch_size=batch_size,
        path=None if path is None else Path(path),
        seed=seed,
        device=device,
        progress=progress,
    )
    fleet = job.run(members, unit, Labels().updated(table.attrs), of_data, runs)
    warn(*fleet.warnings)
    return fleet


@dataclass(frozen=True, eq=False)
class FleetJob:
    """How a fleet is calibrated. The settings are those of `calibrate_fleet`.

    Attributes:
        declared: What the user has said of the readings.
        own: The indices of the parameters that are not shared.
    """

    declared: Declared
    own: np.ndarray
    budget: int | None = None
    start: Mapping[str, float] | None = None
    workers: Workers = 1
    batch_size: int | None = None
    path: Path | None = None
    seed: int | None = None
    device: torch.device | str | None = None
    progress: bool = False

    def run(
        self,
        members: Sequence[Member],
        unit: str,
        labels: Labels,
        of_data: Sequence[BotwinWarning] = (),
        runs: Table | None = None,
    ) -> Fleet:
        """Make the runs, sample the posterior and check it, with no warning issued."""
        problem = members[0].problem
        counted = np.isin(problem.outputs, self.declared.counted)
        members, assumed = _with_assumed_noise(members, len(self.own), counted)
        readings = Readings([each.rows for each in members])
        model_of(problem, readings.pooled, auto=False)  # which refuses what cannot be fitted
        choosing = "auto" in self.declared.models.values()

        with ExitStack() as stack:
            groups: list[Group] = []
            for numbers in _by_record(members, readings):
                session = stack.enter_context(self._session(members[numbers[0]].problem, runs))
                if not groups:
                    options, store = self._options(problem, session, choosing), session.store
                groups.append(self._group(session, members, readings, numbers, options))
                if len(groups) == 1:
                    modes = groups[0].pilot(counted)
                else:
                    groups[-1].begin_near(modes[0])
                if problem.source:
                    session.close()
            surrogates = {each: group.surrogate for group in groups for each in group.members}
            in_order = [surrogates[each] for each in range(len(members))]
            sampler = FleetSampler(readings, in_order, self.own, counted, modes[0], options.seed)
            settle(sampler, groups, choosing_noise=choosing)

        outcome = Outcome.of(members, groups, sampler)
        found = [*assumed, *checks.of_runs(outcome), *checks.of_fleet(outcome, modes)]
        results = Results(outcome, self.declared, labels, Archive(store), options.seed)
        return Fleet(results, unit, options, of_data, found)

    def _session(self, problem: Problem, runs: Table | None) -> Session:
        path = self.path
        if path is not None and problem.source:
            path = path / RECORDS / digest_text(problem.version)[:16]
        return Session(problem, self.workers, path, runs)

    def _options(self, problem: Problem, session: Session, choosing: bool) -> DesignOptions:
        options = DesignOptions.resolve(
            problem,
            budget=self.budget,
            initial=None,
            start=self.start,
            criterion="auto",
            discrepancy=False,
            stop_early=True,
            batch_size=session.log.runner.size if self.batch_size is None else self.batch_size,
            seed=session.seed(self.seed),
            known=len(session.log),
        )
        if self.budget is None:
            options = replace(options, budget=min(settings.BUDGETS * options.budget, limits.RUNS))
        return replace(options, aim=settings.AIM, choosing_noise=choosing)

    def _group(
        self,
        session: Session,
        members: Sequence[Member],
        readings: Readings,
        numbers: np.ndarray,
        options: DesignOptions,
    ) -> Group:
        """Open the job of some units that share their runs, with any that earlier jobs made."""
        problem, log = members[numbers[0]].problem, session.log
        check_blanks(problem, log.runs)
        surrogate = surrogate_of_default(problem, self.device)
        job = log.job("fleet", readings.pooled.X, readings.pooled.Y, self.own.astype(float))
        session.claim()
        surrogate.runs += log.begin(job)
        options = replace(options, budget=max(options.budget - log.spent(job), 0))
        group = Group(session, surrogate, readings, numbers, options)
        group.progress = self.progress
        return group


def _by_record(members: Sequence[Member], readings: Readings) -> list[np.ndarray]:
    """Return the numbers of the units that share each set of runs. The most typical is first."""
    numbers: dict[str, list[int]] = {}
    for each in typicality(readings):
        numbers.setdefault(members[each].problem.version, []).append(each)
    return [np.sort(each) for each in numbers.values()]


def _with_assumed_noise(
    members: Sequence[Member], own: int, counted: np.ndarray
) -> tuple[list[Member], list[BotwinWarning]]:
    """State a noise for the outputs, if so many ``own`` parameters could fit every unit exactly.

    As with any noise that is stated, a larger one takes its place if the residuals call for it.
    """
    readings, problem = Readings([each.rows for each in members]), members[0].problem
    pooled = readings.pooled
    sd = np.full(pooled.Y.shape, np.nan) if pooled.sd is None else pooled.sd
    unknown = readings.counts.any(0) & np.isnan(sd).all(0) & ~counted
    if not unknown.any() or (readings.counts.sum(1) > own).any():
        return [*members], []
    sd = np.where(unknown, ASSUMED_NOISE * np.nan_to_num(abs(pooled.Y)).max(0), sd)
    stated = [
        replace(each, rows=replace(each.rows, sd=sd[readings.rows_of(i)]))
        for i, each in enumerate(members)
    ]
    warning = IdentifiabilityWarning(
        "No unit has more readings than parameters of its own, so the noise of "
        f"{listing(np.array(problem.outputs)[unknown].tolist())} can hardly be told from the "
        f"spread between the units. It was taken as at least {ASSUMED_NOISE:.0%} of the readings. "
        "Give it with the setting noise."
    )
    return stated, [warning]
