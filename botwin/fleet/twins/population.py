"""The population that a saved fleet's twins start from, and the runs that they share.

It is learned by `calibrate_fleet`'s own job, from the first readings of some of the units. It is
learned again when a unit joins a fleet that has since grown, or when the problem has changed.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from botwin.data.batches import Batching
from botwin.data.labels import Labels
from botwin.data.tables import Table
from botwin.errors import BotwinWarning, DataError
from botwin.fleet.job import FleetJob
from botwin.fleet.members import Member, member_of, oriented_together
from botwin.problem.identity import digest_text, identity
from botwin.problem.problem import Problem
from botwin.sampling.points import evenly
from botwin.simulation.session import Session
from botwin.storage.records import Record, pack, restoring, unpack
from botwin.twin.feed import screening
from botwin.twin.origin import Origin, origin_of

_MOST_UNITS = 100  # the most units that it is learned from
_MOST_RECORDS = 12  # likewise, if each needs runs of its own
_READINGS = 3  # rows for each parameter, that a unit's first batches should come to
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly, however many are taken
_GROWTH = 1.5  # in those rows, after which it is learned again


@dataclass(eq=False)
class SavedPopulation:
    """What is saved of a fleet's population and its emulator.

    Attributes:
        session: That of the fleet's folder.
        record: The document ``fleet``.
    """

    session: Session
    record: Record

    @classmethod
    @restoring()
    def saved_in(cls, session: Session, problem: Problem, own: list[str]) -> Self | None:
        """Return the saved one, unless it was of another problem, or other shared parameters."""
        assert session.store is not None
        if (saved := session.store.read("fleet")) is None:
            return None
        record = unpack("fleet", saved)
        current = record["problem"] == _digest(problem) and record["population"]["own"] == own
        return cls(session, record) if current else None

    def outgrown(self, problem: Problem, tables: Mapping[str, pd.DataFrame]) -> bool:
        """Say whether some units' tables would tell the population much better."""
        return bool(_evidence(problem, tables) >= _GROWTH * self.record["rows"])

    def learn_from(self, twin: Record) -> None:
        """Keep the emulator of a twin that has added runs, so that no other need fit it again."""
        record = self.record
        if twin["engine"] == record["engine"] == "global" and twin["runs"] > record["runs"]:
            self.record = record | {"runs": twin["runs"], "emulator": twin["emulator"]}
            self.session.save("fleet", self.record)

    def origin(self, problem: Problem, unit: int) -> Origin:
        """Return what a twin starts from, given its unit's index in the roster."""
        record = self.record
        population = record["population"] | {"jitter": unit * _GOLDEN % 1}
        if problem.dynamics:
            return Origin(population)
        runs = self.session.log.runs[: record["runs"]]
        parts = population, runs, record["emulator"], record["engine"]
        return Origin(*parts, session=self.session)


def learn_population(
    job: FleetJob,
    problem: Problem,
    tables: Mapping[str, pd.DataFrame],
    batching: Batching,
    first_batches: int,
    runs: Table | None,
) -> tuple[Record, int, list[BotwinWarning]]:
    """Calibrate a fleet to the first batches of its units.

    Args:
        job: The settings.
        problem: The user's.
        tables: Each unit's rows, as `problem_table` read them.
        batching: How those make batches.
        first_batches: The fewest to take of each unit.
        runs: Any to import.

    Returns:
        The document ``fleet``, how many units it is of, and the calibration's warnings.
    """
    members: list[Member] = []
    for serial, table in _sampled_units(problem, tables).items():
        with suppress(DataError):  # which the unit's own twin will meet, and report
            rows = _first_rows(job, problem, table, batching, first_batches)
            members.append(member_of(problem, rows, job.declared, serial))
    if not (members := [each for each in members if each.read]):
        raise DataError("No unit has a first batch with a reading that can be used.")
    if not problem.dynamics:
        members = oriented_together(members)
    fleet = job.run(members, "unit", Labels(), runs=runs)
    origin = origin_of(fleet, problem)
    record = pack(
        "fleet",
        origin,
        problem=_digest(problem),
        rows=_evidence(problem, tables),
        runs=len(origin.runs),
    )
    return record, len(members), [*fleet.warnings]


def _sampled_units(problem: Problem, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    serials = [*tables]
    most = _MOST_RECORDS if problem.dynamics else _MOST_UNITS
    return {serials[each]: tables[serials[each]] for each in evenly(len(serials), most)}


def _evidence(problem: Problem, tables: Mapping[str, pd.DataFrame]) -> int:
    """Count the rows that the population would be learned from, roughly."""
    enough = _READINGS * problem.parameters.dim
    return sum(min(len(each), enough) for each in _sampled_units(problem, tables).values())


def _first_rows(
    job: FleetJob, problem: Problem, table: pd.DataFrame, batching: Batching, fewest: int
) -> pd.DataFrame:
    """Return a unit's first batches, without the cells that its twin would set aside."""
    times = batching.times(table).dropna().sort_values(kind="stable")
    if times.empty:
        raise DataError("No row has a time.")
    batches = pd.factorize(batching.starts(times))[0]
    enough = min(_READINGS * problem.parameters.dim, len(batches))
    rows = table.loc[times.index[batches <= np.maximum(batches[enough - 1], fewest - 1)]]
    rows = screening.usable_cells(problem, job.declared, rows, rows[:0], None, {})
    if problem.dynamics:
        rows = screening.next_stretch(problem, rows, None, restart=False)[0]
    return rows


def _digest(problem: Problem) -> str:
    return digest_text(json.dumps(identity(problem)), problem.version)
