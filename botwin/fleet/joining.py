"""Calibrating one more unit, whose prior is what a fleet's population predicts."""

from dataclasses import replace

import numpy as np

from botwin.calibration.design.verification import Verification
from botwin.calibration.questions.archive import Archive
from botwin.data.declared import Declared
from botwin.data.observations import problem_table
from botwin.data.serials import by_unit, some_of
from botwin.data.tables import Table
from botwin.errors import DataError, DataWarning, SettingError, listing, warn
from botwin.fleet.design import Group, settle
from botwin.fleet.inference import settings
from botwin.fleet.inference.newcomer import NewcomerSampler
from botwin.fleet.inference.readings import Readings
from botwin.fleet.members import Member, member_of, unread_member
from botwin.fleet.outcome import Outcome
from botwin.problem.settings import check_count
from botwin.simulation.task import as_task
from botwin.simulation.workers.dispatch import Workers
from botwin.surrogate.choice import surrogate_of_default

_NAME = "new"  # that of a new unit, in its warnings


def new_member(fleet: Outcome, data: Table | None, declared: Declared, unit: str) -> Member:
    """Read a new unit's data, which may lack some of the outputs, or all of the readings.

    Args:
        fleet: What is known of the others.
        data: Its readings, if it has any.
        declared: What the user has said of the fleet's readings.
        unit: The fleet's column of serials, which the data may also have.
    """
    problem = fleet.problem
    if data is None and problem.dynamics:
        raise SettingError("Give the new unit's times and forcing. It need have no readings.")
    if data is None:
        return unread_member(problem, _NAME, fleet.members[0].rows)

    table = problem_table(problem, data, declared, partly=True, optional=[unit], unit=unit)
    if unit in table and len(units := by_unit(table[unit])[0]) > 1:
        raise DataError(
            f"The data is of {some_of([name for name, _ in units])}, and new_unit takes one. "
            "Give each its own rows, or calibrate the fleet again with them all."
        )
    absent = [name for name in problem.outputs if name not in table]
    if len(absent) == len(problem.outputs) and not problem.dynamics:
        table = problem_table(problem, data, declared)  # which names the missing column
    if table.empty and not problem.dynamics:
        return unread_member(problem, _NAME, fleet.members[0].rows)

    read = [name for name in problem.outputs if name in table and table[name].notna().any()]
    noise = dict(zip(problem.outputs, fleet.noise, strict=True))
    unknown = [name for name in read if np.isnan(noise[name]) and name not in declared.noise]
    if unknown:
        warn(
            DataWarning(
                f"The fleet has no reading of {listing(unknown)}, and so knows nothing of its "
                "noise. The new unit's were left out. To use them, give the fleet that noise."
            )
        )
    table = table.assign(**dict.fromkeys([*absent, *unknown], np.nan))
    return member_of(problem, table, declared, _NAME)


def calibrate_member(
    fleet: Outcome, member: Member, archive: Archive, budget: int | None, workers: Workers
) -> Outcome:
    """Sample a new unit, and make any runs that the fleet's emulator lacks for it.

    Args:
        fleet: What is known of the others, which stays as it is.
        member: The new one.
        archive: Where its runs are kept, with those of questions.
        budget: The most runs to make, or None for as many as one calibration may.
        workers: What makes them.
    """
    first = fleet.groups[0]
    readings = Readings([member.rows])
    if budget is None:
        budget = first.options.budget // settings.BUDGETS
    options = replace(first.options, budget=check_count("budget", budget, 0))

    version = member.problem.version
    alike = next((e for e in fleet.groups if e.surrogate.problem.version == version), None)
    surrogate = surrogate_of_default(member.problem, first.surrogate.device)
    verification = None
    if alike is not None:
        surrogate.restore(alike.surrogate.runs, alike.surrogate.state())
        verification = Verification(0, alike.target.verification.trials)

    with archive.opened(as_task(member.problem), workers) as (session, kept):
        surrogate.runs += kept
        options = replace(options, batch_size=session.log.runner.size)
        group = Group(session, surrogate, readings, options, verification=verification)
        if alike is None:
            group.begin_near(np.median(fleet.draws.population.mean, axis=0))
        sampler = NewcomerSampler(readings, [surrogate], fleet.draws, options.seed)
        settle(sampler, [group], choosing_noise=False)
    return Outcome.of([member], [group], sampler)
