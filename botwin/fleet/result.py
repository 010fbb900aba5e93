"""What `calibrate_fleet` returns."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from botwin import display
from botwin.calibration.result import CalibrationResult
from botwin.data.labels import Labels
from botwin.data.serials import serial_of, some_of
from botwin.data.tables import Table
from botwin.display import Readable, Summary
from botwin.errors import (
    BotwinWarning,
    UnknownUnitError,
    suggestion,
    warn,
)
from botwin.fleet import checks, tables
from botwin.fleet.joining import calibrate_member, new_member
from botwin.fleet.origin import twin_origin
from botwin.fleet.outcome import Outcome, Results
from botwin.problem.problem import Problem
from botwin.simulation.runs import runs_table
from botwin.simulation.workers.dispatch import Workers
from botwin.twin.origin import Origin, Parent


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
        >>> data, _ = cracks.inspections(parts=40, seed=0)
        >>> problem = cracks.problem()
        >>> fleet = bt.calibrate_fleet(problem, data, unit="part", shared="exponent", seed=0)
        >>> len(fleet), [*fleet.population.index], [*fleet["P01"].estimate]
        (40, ['rate', 'flaw', 'exponent'], ['rate', 'flaw', 'exponent'])
    """

    def __init__(
        self,
        results: Results,
        unit: str,
        of_data: Sequence[BotwinWarning],
        of_fleet: Sequence[BotwinWarning],
    ) -> None:
        self._results = results
        self._unit = unit
        self._outcome = outcome = results.outcome
        self.problem = outcome.problem
        self._numbers = {serial_of(each.name): i for i, each in enumerate(outcome.members)}
        self._of_fleet = [*of_fleet]
        self._concerns = checks.concerns(outcome)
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
        outcome = self._outcome
        results = self._results
        member = new_member(outcome, data, results.declared, self._unit)
        own = calibrate_member(outcome, member, results.archive, budget, workers)
        (group,) = own.groups
        found = [*member.warnings, *checks.of_runs(own), *_concerning(checks.concerns(own), 0)]
        warn(*found)
        note = (
            f"It is a new unit that started from a fleet of {len(self):,}, and took "
            f"{display.runs(len(group.surrogate.runs) - group.first)} of its own."
        )
        builder = Results(own, results.declared, results.labels, results.archive, results.seed)
        return builder.of(0, [*self._of_fleet, *found], note, outcome.noise)

    def _origin(self, problem: Problem) -> Origin:
        return twin_origin(self._outcome, problem)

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

        rows = {}
        space = self.problem.parameters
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
        notes += self._outcome.describe_noise()
        return Summary(headline, table, [*self.warnings, *notes])


def outcome_of(fleet: Fleet) -> Outcome:
    """Return what is behind a fleet."""
    return fleet._outcome


def labels_of_fleet(fleet: Fleet) -> Labels:
    """Return what a fleet's data said of itself."""
    return fleet._results.labels


def _concerning(concerns: Sequence[checks.Concern], unit: int) -> list[BotwinWarning]:
    return [each.warning(np.array([unit])) for each in concerns if unit in each.units]
