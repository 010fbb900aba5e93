"""From ``twin.toml`` and the command line to a problem, its data and its settings."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botwin.cli.output import Output
from botwin.cli.schema import Axis, read_twin_file
from botwin.cli.variables import axis_values, ranges_of
from botwin.data.batches import Batching
from botwin.data.declared import Declared
from botwin.data.files.source import DataFile
from botwin.data.observations import outside, problem_table, read_points
from botwin.data.serials import check_unit, serial_of
from botwin.data.times import read_times
from botwin.data.units import unit_warnings
from botwin.data.unusable import Reasons, salvaged
from botwin.errors import SettingError, SimulatorError, listing, require, warn
from botwin.fleet.sharing import check_fleet_problem, own_parameters
from botwin.fleet.twins.roster import known_folder
from botwin.problem.dynamics import check_span
from botwin.problem.identity import digest_text
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.programs.command import Command
from botwin.simulation.programs.function import FileFunction
from botwin.simulation.session import fingerprint_of
from botwin.storage.store import Store
from botwin.twin.feed.feed import Feed
from botwin.version import __version__

_OWN_KEYS = {
    "python": (),
    "command": ("templates", "stdin", "copy", "link", "forcing_file", "results", "columns"),
    "fmu": ("names", "interpolate", "step", "kind"),
}
_OF_THE_FEED = {"maintenance", "max_silence", "retired"}  # under [monitoring]


class Project:
    """What a twin file describes. Paths in it are relative to it."""

    def __init__(self, path: Path, output: Output) -> None:
        self.file, self.folder, self._output = read_twin_file(path), path.absolute().parent, output
        self._path, data = path, self.file.data
        with self._blamed():
            self.batching = Batching(data.time, data.batch, data.dayfirst, data.timezone)
            self._check_fleet()
        self.unit = data.unit
        self.retired = {serial_of(each) for each in self.file.monitoring.retired}

    @property
    def named_units(self) -> set[str]:
        """The serials of the units that the file retires, or gives times of maintenance."""
        times = self.file.monitoring.maintenance
        return self.retired | {*map(serial_of, times if isinstance(times, dict) else ())}

    def _check_fleet(self) -> None:
        """Refuse the keys of a fleet without a ``unit``, and with one, what a fleet cannot be."""
        file = self.file
        if file.data.unit is not None:
            if file.predictive is not None or file.calibration.method == "paper":
                raise SettingError(
                    "A fleet's twins use the default method, and are not predictive."
                )
            return
        keys = {
            "shared": file.calibration.shared,
            "retired": file.monitoring.retired,
            "maintenance, as a table of units,": isinstance(file.monitoring.maintenance, dict),
        }
        for key, given in keys.items():
            if given:
                raise SettingError(
                    f'{key} is for a fleet. Name its column with unit = "..." under [data].'
                )

    @cached_property
    def problem(self) -> Problem:
        """The problem, for which the user's code is imported."""
        own = self.file.simulator
        with self._blamed():
            functions = map(self.function, (own.constraint, own.prior, own.summaries))
            problem = self._problem(self._simulator(), *functions)
            self._declared(problem)
            if self.unit is not None:
                check_fleet_problem(problem, stated=self.file.calibration.noise is not None)
        warn(*unit_warnings(self.units, getattr(problem.simulator, "units", {})))
        return problem

    @cached_property
    def model(self) -> Any:
        """The user's function that fits a BoTorch model, if the file names one."""
        with self._blamed():
            return self.function(self.file.calibration.model)

    def function(self, reference: str | None) -> Any:
        """Import the function that the file names, like ``model.py:name``, if it names one."""
        return FileFunction(reference, self.folder).resolve() if reference else None

    @cached_property
    def outline(self) -> Problem:
        """The same with no simulator, constraint or priors, which may be slow to import."""
        with self._blamed():
            return self._problem(None, None, None, None)

    @cached_property
    def declared(self) -> Declared:
        """What the file says of the readings."""
        with self._blamed():
            return self._declared(self.outline)

    def _declared(self, problem: Problem) -> Declared:
        data, own = self.file.data, self.file.calibration
        return Declared.of(
            problem, own.noise, data.no_data, data.detection_limits, own.noise_model or "auto"
        )

    def _problem(self, function: Any, constraint: Any, prior: Any, summaries: Any) -> Problem:
        simulator, data, priors = self.file.simulator, self.file.data, function is not None
        return Problem(
            function,
            inputs=ranges_of(self.file.inputs, priors=priors),
            parameters=ranges_of(self.file.parameters, priors=priors),
            outputs=data.outputs,
            log_outputs=data.log_outputs,
            angles=data.angles,
            grid=self._grid(),
            **self._dynamics(),
            constraint=constraint,
            prior=prior,
            stochastic=simulator.stochastic,
            randomness=simulator.randomness,
            summaries=summaries,
            vectorized=simulator.vectorized,
            timeout=simulator.timeout or math.inf,  # which gives runs a process of their own
            version=str(simulator.version),
        )

    def _grid(self) -> dict[str, Any] | None:
        def coordinates(grid: dict[str, Axis]) -> dict[str, Any]:
            return {name: axis_values(name, e, self.file.data.timezone) for name, e in grid.items()}

        if self.file.grid and self.file.grids:
            raise SettingError("Give one [grid], or a [grids.NAME] for each output, not both.")
        own = {name: coordinates(each) for name, each in self.file.grids.items()}
        return own or coordinates(self.file.grid) or None

    @property
    def units(self) -> dict[str, str]:
        """The units that the file gives."""
        named = self.file.inputs | self.file.parameters
        return {name: each.unit for name, each in named.items() if each.unit}

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except SettingError as error:
            raise SettingError(f"{self._path}: {error}") from None

    def state(self, given: Path | None, unit: str | None = None) -> Path:
        """Return the folder of the saved state: as given, or as in the file, or ``state``.

        With the name of a ``unit``, it is that of its twin within the fleet's.
        """
        folder = given or self.folder / (self.file.calibration.state or "state")
        if unit is not None and self.unit is None:
            raise SettingError('--unit is for a fleet, whose file has unit = "..." under [data].')
        return folder if unit is None else known_folder(folder, unit)

    def feed(self, problem: Problem, store: Store, serial: str = "") -> Feed:
        """Return what feeds the twin in a store, which may be that of one unit."""
        first = self.file.data.first_batches
        worked_on = self._maintenance(serial)
        return Feed(
            problem, self.declared, store, self.batching, first, worked_on, self.max_silence
        )

    def _maintenance(self, serial: str) -> pd.Series | None:
        """Return any times at which a system was worked on, read as those of the data are."""
        times = self.file.monitoring.maintenance
        if isinstance(times, dict):
            times = next((each for name, each in times.items() if serial_of(name) == serial), [])
        if not (given := [str(each) for each in times]):
            return None
        data = self.file.data
        return read_times(
            pd.Series(given, name="maintenance", dtype=str),
            dayfirst=data.dayfirst,
            timezone=data.timezone,
        )

    @property
    def max_silence(self) -> pd.Timedelta | None:
        """The longest time for which the twin may go without a row."""
        with self._blamed():
            span = check_span("max_silence", self.file.monitoring.max_silence)
        return None if span is None else pd.Timedelta(span)

    def digest(self, given: dict[str, Any]) -> str:
        """Return one of the file, its simulator's files, and the command line's settings."""
        with self._blamed():
            files = fingerprint_of(self._simulator())
        return digest_text(__version__, self.file.model_dump_json(), files, repr(given))

    def settings(self, **given: Any) -> dict[str, Any]:
        """Return the arguments of both `calibrate` and `Twin`. The command line's come first."""
        own = self.file.calibration.model_dump(exclude={"state", "workers", "shared"})
        own["model"] = self.model
        own |= self.file.data.model_dump(include={"no_data", "detection_limits"})
        own["runs"] = self.file.simulator.runs and DataFile(
            self.folder / self.file.simulator.runs, decimal=self.file.data.decimal
        )
        return {k: v for source in (own, given) for k, v in source.items() if v is not None}

    @property
    def own_parameters(self) -> Array:
        """The indices of the free parameters that a fleet's units do not share."""
        with self._blamed():
            return own_parameters(self.outline, self.file.calibration.shared)

    def fleet_job(self, state: Path | None, workers: Any, **given: Any) -> tuple[Any, Any]:
        """Return the `FleetJob` that the file and the command line describe, and runs to import."""
        from botwin.fleet.job import FleetJob

        settings = self.settings(**given)
        known = {name: settings.get(name) for name in ("budget", "start", "batch_size", "seed")}
        own = self.own_parameters
        progress = self._output.progress
        job = FleetJob(self.declared, own, workers=workers, path=state, progress=progress, **known)
        return job, settings.get("runs")

    def twin(self, state: Path | None, workers: Any, **given: Any) -> Any:
        """Open or create the twin that the file describes, with the command line's settings."""
        from botwin.twin import PredictiveTwin, Twin

        problem, file = self.problem, self.file
        if file.predictive is None:
            settings = self.settings(**given) | file.monitoring.model_dump(exclude=_OF_THE_FEED)
            if settings.get("method") == "paper":  # a stated noise is then for ``calibrate`` alone
                settings.pop("noise", None)
            if self.unit is not None and state is not None:  # its fleet has imported them
                settings.pop("runs", None)
            return Twin(
                problem, path=state, workers=workers, progress=self._output.progress, **settings
            )
        given = {name: value for name, value in given.items() if value is not None}
        unused: list[str] = [name for name in ("criterion", "batch_size") if name in given]
        unused += [name for name in ("limits", "maintenance") if getattr(file.monitoring, name)]
        if file.calibration.model is not None:
            unused.append("model")
        if file.monitoring.moving is not None:
            unused.append("moving")
        if self.declared.counted:
            unused.append("noise_model")
        if unused := unused + ["detection_limits"] * bool(self.declared.limits):
            raise SettingError(f"A predictive twin has no {listing(unused)}.")
        shared = file.calibration.model_dump(include={"method", "seed"})
        settings = file.predictive.model_dump() | shared | given
        return PredictiveTwin(
            problem, path=state, workers=workers, level=file.monitoring.level, **settings
        )

    def data_file(self, path: Path) -> DataFile:
        """Return a file that is to be read as ``[data]`` says."""
        settings = self.file.data.model_dump(include={each.name for each in fields(DataFile)})
        return DataFile(path, **settings)

    def table(
        self,
        path: Path,
        *,
        outputs: bool = True,
        partly: bool = False,
        optional: Sequence[str] = (),
        timed: bool = False,
        growing: bool = False,
        unusable: Reasons | None = None,
    ) -> pd.DataFrame:
        """Read a data file, and skip or refuse the rows outside the inputs' ranges if it says so.

        The other arguments are as for `problem_table`.
        """
        data, problem = self.file.data, self.outline
        with self._blamed():
            unit = check_unit(problem, self.unit) if self.unit and outputs and not partly else None
        table = problem_table(
            problem,
            self.data_file(path),
            self.declared,
            outputs=outputs,
            partly=partly,
            optional=optional,
            time=data.time if timed else None,
            unit=unit,
            growing=growing,
            unusable=unusable,
        )
        if problem.dynamics or (unit and timed and data.time):  # all the units' by one rule
            table[data.time] = salvaged(table, self.batching.times, unusable)
        if data.outside == "refuse":
            read_points(problem.inputs, table)
        for name, each in problem.inputs.items():
            if (
                data.outside == "skip"
                and name in table
                and (bad := outside(each, table[name].to_numpy())).any()
            ):
                self._output.rows_left_out(table.index[bad], f"{name!r} is outside its range")
                table.loc[bad, [name, *(problem.outputs if outputs else ())]] = np.nan
        return table

    @contextlib.contextmanager
    def workers(self, count: int | None, scheduler: str | None) -> Iterator[Any]:
        """Yield a number of local workers, or a client of a Dask scheduler."""
        if scheduler is None:
            own = self.file.calibration.workers
            yield next(each for each in (count, own, 1) if each is not None)
            return
        if count is not None:
            raise SettingError(
                "Give --workers or --scheduler, not both. --batch-size sets how many runs go at "
                "once."
            )
        distributed = require("distributed", extra="dask", purpose="--scheduler")
        try:
            client = distributed.Client(scheduler, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            raise SimulatorError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            if not client.nthreads():
                self._output.note("Waiting for a worker to join the cluster.")
                client.wait_for_workers(1)
            yield client

    def _simulator(self) -> Any:
        given = self.file.simulator.model_dump(by_alias=True, exclude_none=True)
        if len(forms := [each for each in _OWN_KEYS if each in given]) != 1:
            raise SettingError(
                '[simulator] needs either python = "model.py:name" or command = [...] or '
                'fmu = "plant.fmu".'
            )
        [form] = forms
        for other, keys in _OWN_KEYS.items():
            if other != form and (stray := [each for each in keys if each in given]):
                raise SettingError(f"{listing(stray)} goes with {other}, and not with {form}.")
        own = {key: given[key] for key in _OWN_KEYS[form] if key in given}
        if form == "fmu":
            from botwin.simulation.fmu.model import FMU

            return FMU(self.folder / given[form], **own)
        return (FileFunction if form == "python" else Command)(given[form], base=self.folder, **own)

    def _dynamics(self) -> dict[str, Any]:
        """Return the arguments of a problem with memory. For any other, time only cuts batches."""
        data, simulator = self.file.data, self.file.simulator
        keys = {"forcing", "impulses", "origin", "experiment", "max_gap"}
        given = data.model_dump(include=keys, exclude_none=True)
        given |= simulator.model_dump(include={"warmup"}, exclude_none=True)
        if not given and simulator.fmu is None:
            return {}
        if data.time is None:
            raise SettingError('Name the column of times with time = "..." under [data].')
        return given | {"time": data.time}
