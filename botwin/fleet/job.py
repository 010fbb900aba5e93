"""One calibration of a fleet, from its units' rows to its result."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from botwin import limits
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.measurements import ASSUMED_NOISE, model_of
from botwin.calibration.questions.archive import Archive
from botwin.data.declared import Declared
from botwin.data.labels import Labels
from botwin.data.serials import some_of
from botwin.data.tables import Table
from botwin.errors import (
    BotwinWarning,
    FailedRunWarning,
    IdentifiabilityWarning,
    SimulatorError,
    listing,
)
from botwin.fleet import checks
from botwin.fleet.design import Group, settle, typicality
from botwin.fleet.inference import settings
from botwin.fleet.inference.readings import Readings
from botwin.fleet.inference.sampler import FleetSampler
from botwin.fleet.members import Member
from botwin.fleet.outcome import Outcome, Results
from botwin.fleet.result import Fleet
from botwin.problem.identity import digest_text
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.blanks import check_blanks
from botwin.simulation.session import Session
from botwin.simulation.workers.dispatch import Workers
from botwin.surrogate.choice import surrogate_of_default

RECORDS = "records"  # the folder of the runs of units with a time, with one more for each record
_HOPELESS = 3  # records on which the simulator fails, with none that it runs, before it is given up


@dataclass(frozen=True, eq=False)
class FleetJob:
    """How a fleet is calibrated. The settings are those of `calibrate_fleet`.

    Attributes:
        declared: What the user has said of the readings.
        own: The indices of the parameters that are not shared.
    """

    declared: Declared
    own: Array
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
        pooled = Readings([each.rows for each in members]).pooled
        model_of(problem, pooled, auto=False)  # which refuses what cannot be fitted

        with ExitStack() as stack:
            begun, modes, failed = self._begin(members, counted, runs, stack)
            members, groups = _arranged(members, begun)
            options = groups[0].options
            readings = Readings([each.rows for each in members])
            surrogates = {each: group.surrogate for group in groups for each in group.members}
            in_order = [surrogates[each] for each in range(len(members))]
            sampler = FleetSampler(readings, in_order, self.own, counted, modes[0], options.seed)
            settle(sampler, groups, choosing_noise=options.choosing_noise)

        outcome = Outcome.of(members, groups, sampler)
        found = [*assumed, *checks.of_runs(outcome), *checks.of_fleet(outcome, modes)]
        archive = Archive(groups[0].session.store)
        results = Results(outcome, self.declared, labels, archive, options.seed)
        return Fleet(results, unit, [*of_data, *failed], found)

    def _begin(
        self, members: Sequence[Member], counted: Array, runs: Table | None, stack: ExitStack
    ) -> tuple[dict[Group, Array], Array, list[BotwinWarning]]:
        """Make the first runs of each group: the pilot's, or a few where that ended.

        Returns:
            The numbers of each group's units; the pilot's ``k x p`` modes; and a warning for each
            record on which the simulator fails, whose units are left out.
        """
        begun: dict[Group, Array] = {}
        failed: list[BotwinWarning] = []
        records = _by_record(members)
        modes = np.empty(0)
        for numbers in records:
            problem = members[numbers[0]].problem
            session = stack.enter_context(self._session(problem, runs))
            options = next(iter(begun)).options if begun else self._options(problem, session)
            group = self._group(session, [members[each] for each in numbers], options)
            try:
                if begun:
                    group.begin_near(modes[0])
                else:
                    modes = group.pilot(counted)
                begun[group] = numbers
            except SimulatorError as error:
                if not problem.source:
                    raise
                names = some_of([members[each].name for each in numbers])
                if not begun and len(failed) + 1 == min(_HOPELESS, len(records)):
                    error.args = (f"For {names}: {error}",)
                    raise
                cause = str(error).splitlines()[0]
                failed.append(FailedRunWarning(f"The fleet goes on without {names}. {cause}"))
            if problem.source:
                session.close()
        return begun, modes, failed

    def _session(self, problem: Problem, runs: Table | None) -> Session:
        path = self.path
        if path is not None and problem.source:
            path = path / RECORDS / digest_text(problem.version)[:16]
        return Session(problem, self.workers, path, runs)

    def _options(self, problem: Problem, session: Session) -> DesignOptions:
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
        choosing = "auto" in self.declared.models.values()
        return replace(options, choosing_noise=choosing)

    def _group(self, session: Session, members: Sequence[Member], options: DesignOptions) -> Group:
        """Open the job of some units that share their runs, with any that earlier jobs made."""
        problem = members[0].problem
        log = session.log
        readings = Readings([each.rows for each in members])
        check_blanks(problem, log.runs)
        surrogate = surrogate_of_default(problem, self.device)
        job = log.job("fleet", readings.pooled.X, readings.pooled.Y, self.own.astype(float))
        session.claim()
        surrogate.runs += log.begin(job)
        return Group(
            session, surrogate, readings, options, spent=log.spent(job), progress=self.progress
        )


def _by_record(members: Sequence[Member]) -> list[Array]:
    """Return the numbers of the units that share each set of runs. The most typical is first."""
    numbers: dict[str, list[int]] = {}
    for each in typicality(Readings([each.rows for each in members])):
        numbers.setdefault(members[each].problem.version, []).append(each)
    return [np.sort(each) for each in numbers.values()]


def _arranged(
    members: Sequence[Member], begun: Mapping[Group, Array]
) -> tuple[list[Member], list[Group]]:
    """Return the units that are in some group, and the groups with those units' new numbers."""
    kept = np.sort(np.concatenate([*begun.values()]))
    for group, numbers in begun.items():
        group.members = kept.searchsorted(numbers)
    return [members[each] for each in kept], [*begun]


def _with_assumed_noise(
    members: Sequence[Member], own: int, counted: Array
) -> tuple[list[Member], list[BotwinWarning]]:
    """State a noise for the outputs, if so many ``own`` parameters could fit every unit exactly.

    As with any noise that is stated, a larger one takes its place if the residuals call for it.
    """
    readings = Readings([each.rows for each in members])
    problem = members[0].problem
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
