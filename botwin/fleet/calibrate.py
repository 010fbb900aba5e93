"""The front door to a fleet's calibration."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

import torch

from botwin.data.counted import NoiseModel
from botwin.data.declared import Codes, Declared, Limits
from botwin.data.labels import Labels
from botwin.data.observations import problem_table
from botwin.data.serials import check_unit
from botwin.data.tables import Table
from botwin.errors import SettingError, warn
from botwin.fleet.job import FleetJob
from botwin.fleet.members import read_members
from botwin.fleet.result import Fleet
from botwin.fleet.sharing import check_fleet_problem, own_parameters
from botwin.problem.problem import Problem
from botwin.simulation.workers.dispatch import Workers, simulator_of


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
        >>> data, truth = cracks.inspections(parts=40, seed=0)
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
