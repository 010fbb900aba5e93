"""What `calibrate_fleet` returns."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from botwin import display
from botwin.calibration.design.settings import RECORD
from botwin.calibration.design.verification import Verification
from botwin.calibration.result import CalibrationResult
from botwin.data.labels import Labels
from botwin.data.observations import problem_table
from botwin.data.serials import by_unit, serial_of, some_of
from botwin.data.tables import Table
from botwin.display import Readable, Summary
from botwin.errors import (
    BotwinWarning,
    DataError,
    DataWarning,
    SettingError,
    UnknownUnitError,
    listing,
    suggestion,
    warn,
)
from botwin.filtering.model import Start
from botwin.fleet import checks, tables
from botwin.fleet.design import Group, settle
from botwin.fleet.inference import settings
from botwin.fleet.inference.newcomer import NewcomerSampler
from botwin.fleet.inference.readings import Readings
from botwin.fleet.members import Member, member_of, unread_member
from botwin.fleet.outcome import Outcome, Results
from botwin.problem.identity import identity
from botwin.problem.problem import Problem
from botwin.problem.settings import check_count
from botwin.simulation.runs import runs_table
from botwin.simulation.task import as_task
from botwin.simulation.workers.dispatch import Workers
from botwin.surrogate.choice import surrogate_of_default
from botwin.twin.origin import Origin, Parent, population_record

_NEW = "new"  # the name of a new unit, in its warnings


class Fleet(Readable, Parent):
    """The units of a fleet, and the population that they are drawn from.

    ``fleet[name]`` is one unit's `CalibrationResult`, and iterating gives the names. The tables
    have medians, with the ends of 90% intervals in columns that end in ``_lower`` and ``_upper``.

    Attributes:
        problem: The problem that was calibrated.
        warnings: Those that were issued about the fleet, and about any of its units.

    Examples:
        >>> import botwin as bt
        >>> from botwin.examples import cracks
        >>> data, _ = cracks.inspections(parts=12, seed=0)
        >>> fleet = bt.calibrate_fleet(cracks.problem(), data, unit="part", seed=0)
        >>> len(fleet), [*fleet.population.index], [*fleet["P01"].estimate]
        (12, ['rate', 'flaw', 'exponent'], ['rate', 'flaw', 'exponent'])
    """

    def __init__(
        self,
        results: Results,
        unit: str,
        of_data: Sequence[BotwinWarning],
        of_fleet: Sequence[BotwinWarning],
    ) -> None:
        self._results, self._unit = results, unit
        self._outcome = outcome = results.outcome
        self.problem = outcome.problem
        self._numbers = {serial_of(each.name): i for i, each in enumerate(outcome.members)}
        self._of_fleet, self._concerns = [*of_fleet], checks.concerns(outcome)
        self.warnings = (
            *of_data,
            *(warning for each in outcome.members for warning in each.warnings),
            *of_fleet,
            *(each.warning(each.units) for each in self._concerns),
        )
        self._built: dict[int, CalibrationResult] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Hashable]:
        return (each.name for each in self._outcome.members)

    def __contains__(self, name: object) -> bool:
        return serial_of(name) in self._numbers

    def __getitem__(self, name: Hashable) -> CalibrationResult:
        if name not in self:
            raise UnknownUnitError(
                f"The fleet has no unit {name!r}.{suggestion(str(name), self._numbers)} It has "
                f"{some_of([*self])}. For another, use new_unit."
            )
        unit = self._numbers[serial_of(name)]
        if unit not in self._built:
            member = self._outcome.members[unit]
            note = (
                f"It is unit {member.name!r} of a fleet of {len(self):,}, and rests on the other "
                "units' readings too."
            )
            found = [*member.warnings, *self._of_fleet, *_concerning(self._concerns, unit)]
            self._built[unit] = self._results.of(unit, found, note, self._outcome.noise)
        return self._built[unit]

    def __repr__(self) -> str:
        return f"Fleet(units={len(self)}, runs={self._run_count}, outliers={self.outliers})"

    @property
    def units(self) -> pd.DataFrame:
        """A row for each unit.

        The columns are each parameter and its interval, the number of ``readings``, the
        probability that it ``belongs`` to the population, and the size of each output's noise.
        """
        return self._units.copy()

    @property
    def population(self) -> pd.DataFrame:
        """A row for each free parameter, with the ``mean`` and the ``sd`` of the units that belong.

        A shared parameter's value is its mean, and its standard deviation is 0.
        """
        return tables.population_table(self._outcome)

    @property
    def correlations(self) -> pd.DataFrame:
        """A row for each pair of parameters, with their ``correlation`` across the units.

        It is that of the log, for a parameter that has a log range.
        """
        return tables.correlations_table(self._outcome.draws.population)

    @property
    def outliers(self) -> list[Hashable]:
        """The units that more likely than not do not belong to the population."""
        return [
            name for name, each in zip(self, self._outcome.belonging, strict=True) if each < 0.5
        ]

    @property
    def noise(self) -> dict[str, float]:
        """The standard deviation of each output's noise, in a unit that has none of its own."""
        return dict(zip(self.problem.outputs, self._outcome.noise.tolist(), strict=True))

    @property
    def runs(self) -> pd.DataFrame:
        """The simulator runs. With a time, those of each record are under the first unit's name."""
        parts = {}
        for group in self._outcome.groups:
            name = self._outcome.members[group.members[0]].name
            parts[name] = runs_table(group.surrogate.problem, group.surrogate.runs)
        if self.problem.dynamics:
            return pd.concat(parts, names=[self._unit])
        return next(iter(parts.values()))

    def new_unit(
        self, data: Table | None = None, *, budget: int | None = None, workers: Workers = 1
    ) -> CalibrationResult:
        """Calibrate one more unit, starting from the population. The fleet stays as it is.

        The simulator is run only if the unit is where the emulator is not accurate enough, or has
        forcing of its own.

        Args:
            data: Its readings. With none, the result is what to expect of any unit. For a problem
                with a time, it must have the times and the forcing, and may have no outputs.
            budget: The most runs to make. By default, as for `calibrate`.
            workers: What makes them, as for `calibrate`.
        """
        outcome, results = self._outcome, self._results
        member, draws = self._newcomer(data), outcome.draws
        options, readings = outcome.groups[0].options, Readings([member.rows])
        if budget is None:
            budget = options.budget // settings.BUDGETS
        options = replace(options, budget=check_count("budget", budget, 0))
        version = member.problem.version
        known = next((e for e in outcome.groups if e.surrogate.problem.version == version), None)

        with results.archive.opened(as_task(member.problem), workers) as (session, kept):
            surrogate = surrogate_of_default(member.problem, outcome.groups[0].surrogate.device)
            verification = None
            if known is not None:
                surrogate.restore(known.surrogate.runs, known.surrogate.state())
                verification = Verification(0, known.target.verification.trials)
            surrogate.runs += kept
            options = replace(options, batch_size=session.log.runner.size)
            group = Group(session, surrogate, readings, options, verification=verification)
            if known is None:
                group.begin_near(np.median(draws.population.mean, axis=0))
            sampler = NewcomerSampler(readings, [surrogate], draws, options.seed)
            settle(sampler, [group], choosing_noise=False)

        own = Outcome.of([member], [group], sampler)
        found = [*member.warnings, *checks.of_runs(own), *_concerning(checks.concerns(own), 0)]
        warn(*found)
        note = (
            f"It is a new unit that started from a fleet of {len(self):,}, and took "
            f"{display.runs(len(surrogate.runs) - group.first)} of its own."
        )
        builder = Results(own, results.declared, results.labels, results.archive, results.seed)
        return builder.of(0, [*self._of_fleet, *found], note, outcome.noise)

    def _newcomer(self, data: Table | None) -> Member:
        problem, declared = self.problem, self._results.declared
        if data is None and problem.dynamics:
            raise SettingError("Give the new unit's times and forcing. It need have no readings.")
        if data is None:
            return unread_member(problem, _NEW, self._outcome.members[0].rows)
        table = problem_table(
            problem, data, declared, partly=True, optional=[self._unit], unit=self._unit
        )
        if self._unit in table and len(units := by_unit(table[self._unit])[0]) > 1:
            raise DataError(
                f"The data is of {some_of([name for name, _ in units])}, and new_unit takes one. "
                "Give each its own rows, or calibrate the fleet again with them all."
            )
        absent = [name for name in problem.outputs if name not in table]
        if len(absent) == len(problem.outputs) and not problem.dynamics:
            table = problem_table(problem, data, declared)  # which names the missing column
        unknown = [name for name, size in self.noise.items() if np.isnan(size)]
        unknown = [name for name in unknown if name in table and name not in declared.noise]
        if unknown := [name for name in unknown if table[name].notna().any()]:
            warn(
                DataWarning(
                    f"The fleet has no reading of {listing(unknown)}, and so knows nothing of its "
                    "noise. The new unit's were left out. To use them, give the fleet that noise."
                )
            )
            absent += unknown
        if table.empty and not problem.dynamics:
            return self._newcomer(None)
        return member_of(problem, table.assign(**dict.fromkeys(absent, np.nan)), declared, _NEW)

    def _origin(self, problem: Problem) -> Origin:
        population, outcome = self._outcome.draws.population, self._outcome
        centre = np.median(population.mean, axis=0)
        covariance = np.atleast_2d(np.cov(population.mean.T))
        covariance[np.ix_(population.own, population.own)] += population.typical_covariance()
        start = Start(centre, covariance, float(population.exceptions.mean()), outcome.noise)

        group = outcome.groups[0]
        trials = [[e.error, e.stated] for e in group.target.verification.trials[-RECORD:]]
        record = population_record(self.problem, start, population.own, trials)
        same = (
            identity(problem) == identity(self.problem) and problem.version == self.problem.version
        )
        if self.problem.dynamics or not same:
            return Origin(record)
        surrogate = group.surrogate
        return Origin(record, [*surrogate.runs], surrogate.state(), surrogate.engine)

    @cached_property
    def _units(self) -> pd.DataFrame:
        return tables.units_table(self._outcome, self._unit)

    @property
    def _run_count(self) -> int:
        return sum(len(each.surrogate.runs) for each in self._outcome.groups)

    def _summary(self) -> Summary:
        ending = "More would not change it."
        if count := len(self.warnings):
            what = "warning" if count == 1 else f"{count} warnings"
            ending = f"Read its {what} before you use it."
        headline = f"A fleet of {len(self):,}, from {display.runs(self._run_count)}. {ending}"

        rows, space = {}, self.problem.parameters
        for name, row in self.population.iterrows():
            spread = ["shared", "", ""]
            if row["sd"]:
                spread = [f"{each:.3g}" for each in row.iloc[3:]]
            rows[name] = [*display.distinct(*row.iloc[:3]), *spread]
        columns = ["mean", "90% from", "to", "sd between units", "90% from", "to"]
        table = pd.DataFrame.from_dict(rows, "index", columns=columns)

        notes = display.held(space.point(np.zeros(space.dim)), space.free)
        pairs = self.correlations
        for (first, second), (value, low, high) in zip(pairs.index, pairs.to_numpy(), strict=True):
            if low * high > 0:
                notes.append(
                    f"Across the units, {first} and {second} have a correlation of {value:.2f} "
                    f"({low:.2f} to {high:.2f})."
                )
        noise = {name: each for name, each in self.noise.items() if np.isfinite(each)}
        notes.append(f"Noise: {display.values(noise)}.")
        differing = (self._outcome.factors != 1).any(1)
        if names := [name for name, own in zip(self, differing, strict=True) if own]:
            notes[-1] += f" It seems to be of another size in {some_of(names)}."
        return Summary(headline, table, [*self.warnings, *notes])


def outcome_of(fleet: Fleet) -> Outcome:
    """Return what is behind a fleet."""
    return fleet._outcome


def labels_of_fleet(fleet: Fleet) -> Labels:
    """Return what a fleet's data said of itself."""
    return fleet._results.labels


def _concerning(concerns: Sequence[checks.Concern], unit: int) -> list[BotwinWarning]:
    return [each.warning(np.array([unit])) for each in concerns if unit in each.units]
