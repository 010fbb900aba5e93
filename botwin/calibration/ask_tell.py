"""One calibration, driven by botwin or by ask and tell."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import torch

from botwin import limits
from botwin.calibration import dynamic
from botwin.calibration.design.choice import fitter_for, planner_for
from botwin.calibration.design.conclusion import conclusion_of
from botwin.calibration.design.criteria import Factory
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.paper import PaperPlanner
from botwin.calibration.design.planner import Planner
from botwin.calibration.design.target import PosteriorTarget
from botwin.calibration.measurements import model_of
from botwin.calibration.record import conclude, conclude_random, restore_result, still_answers
from botwin.calibration.result import CalibrationResult, housed
from botwin.calibration.synthetic.conclusion import random_conclusion
from botwin.calibration.synthetic.realisations import Realisations
from botwin.calibration.synthetic.rounds import RoundPlanner
from botwin.calibration.synthetic.settings import default_budget
from botwin.data.angles import oriented
from botwin.data.counted import NoiseModel, check_count_design
from botwin.data.declared import Codes, Declared, Limits
from botwin.data.observations import Observations, problem_table, read_observations, read_points
from botwin.data.tables import Table, read_table
from botwin.errors import BotwinWarning, DataError, SettingError, listing, warn
from botwin.models.supplied import Fit
from botwin.problem.problem import Problem
from botwin.problem.randomness import is_of_system, obstacles_in
from botwin.problem.settings import check_count, check_method
from botwin.simulation.blanks import check_blanks
from botwin.simulation.runs import Run, record, runs_table
from botwin.simulation.session import Session
from botwin.simulation.workers.dispatch import Workers
from botwin.storage.records import restoring
from botwin.surrogate.choice import gives_every_reading
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate

AnyPlanner: TypeAlias = PaperPlanner | Planner[PosteriorTarget] | RoundPlanner


class Calibration:
    """A calibration whose simulator runs you make yourself, by ask and tell.

    The arguments are those of `calibrate`. The problem's simulator may be None. With a ``path``
    every run that is told is saved; use a ``with`` block or `close` to release the folder.

    Examples:
        >>> from botwin.examples import sine
        >>> calibration = Calibration(sine.problem(), sine.measure(0.6, 20, seed=0), seed=0)
        >>> while not calibration.done:
        ...     for point in calibration.ask(2):
        ...         calibration.tell(point, sine.wave(**point))
        >>> round(calibration.result().estimate["theta"], 1)
        0.6
    """

    def __init__(
        self,
        problem: Problem,
        data: Table,
        *,
        budget: int | None = None,
        criterion: str | Factory = "auto",
        noise: float | str | Mapping[str, float | str] | None = None,
        noise_model: NoiseModel = "auto",
        no_data: Codes | None = None,
        detection_limits: Limits | None = None,
        discrepancy: bool = False,
        method: str = "default",
        stop_early: bool = True,
        initial: int | None = None,
        start: Mapping[str, float] | None = None,
        workers: Workers = 1,
        batch_size: int | None = None,
        path: str | os.PathLike[str] | None = None,
        runs: Table | None = None,
        kernel: str = "auto",
        model: Fit | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._source = getattr(problem, "source", None) or problem
        if not isinstance(self._source, Problem):
            raise SettingError(f"The first argument must be a Problem, not {problem!r}.")
        self._declared = Declared.of(self._source, noise, no_data, detection_limits, noise_model)
        self._published = check_method(method)
        check_count_design(self._declared.counted, paper=self._published, discrepancy=discrepancy)
        self._choosing = "auto" in self._declared.models.values() and not self._published
        self._fitter = fitter_for(model, kernel)
        self._emulation: dict[str, Any] = {
            "kernel": kernel,
            "device": device,
            "fitter": self._fitter,
        }
        self._where, self._given = (workers, path), (batch_size, seed)
        self._design: dict[str, Any] = {
            "budget": budget,
            "initial": initial,
            "start": start,
            "criterion": criterion,
            "discrepancy": discrepancy,
            "stop_early": stop_early,
        }
        self._open(*self._bound(data), runs)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop any local workers, and let another writer have the saved state."""
        self._session.close()

    def restart(self, data: Table) -> None:
        """Calibrate to other measurements, with a fresh budget and all the runs made so far.

        The runs of a problem with a time are of no use under other forcing.
        """
        problem, data, self._filled = found = self._bound(data)
        if problem.version != self._problem.version:
            self.close()
            self._open(*found, None)
            return
        self._catch_up()
        self._problem.forcing = problem.forcing  # whose rows may have other readings
        self._measure(data)

    @property
    def done(self) -> bool:
        """Whether every run asked for has been told, and no more are wanted."""
        self._catch_up()
        return self._loop.done

    @property
    def runs(self) -> pd.DataFrame:
        """The runs so far."""
        return runs_table(self._problem, self._log.runs)

    def ask(self, count: int | None = None) -> list[dict[str, float]]:
        """Propose up to ``count`` points to run (by default ``batch_size``), or none if finished.

        Points that have been asked for and not yet told are allowed for.
        """
        count = self._options.batch_size if count is None else check_count("count", count)
        self._catch_up()
        return self._loop.ask(count)

    def tell(self, point: Mapping[str, float], outputs: Any = None, *, error: str = "") -> None:
        """Record a run: one that was asked for, in any order, or one of your own.

        Args:
            point: The inputs and parameters by name.
            outputs: What the simulator returned. NaN or None marks a failed run.
            error: The reason, if the run failed.
        """
        space = self._problem.space
        fixed = [name for name in space if name not in space.free]
        table = read_table(dict(point), list(space), optional=fixed)
        cube = read_points(space, table)
        if len(cube) != 1 or np.isnan(cube).any():
            raise DataError(f"A point needs one number for each of {listing(space.free)}.")
        point = {
            n: each.low if each.fixed else float(table[n].iloc[0]) for n, each in space.items()
        }
        run = Run(point, None, error) if error else record(self._problem, point, outputs)
        self._catch_up()
        self._session.claim()
        self._loop.tell(run)
        self._log.add(run)

    def run(self, *, progress: bool = False) -> CalibrationResult:
        """Make the remaining runs with the problem's simulator, and return the result.

        After an interruption, calling it again goes on from the runs that had finished.
        """
        options = self._options
        with self._session.driven(self._loop, options.batch_size, options.seed, progress=progress):
            return self.result()

    def result(self) -> CalibrationResult:
        """Return the estimate from the runs so far. With a ``path`` it is saved too."""
        self._catch_up()
        if self._finished is not None and len(self._finished.runs) == len(self._runs):
            result = self._finished
        else:
            saved, device = self._concluded(), self._planner.surrogate.device
            result = restore_result(self._problem, self._runs, saved, device, self._fitter)
            self._session.save("calibration", saved)
        warn(*result.warnings)
        return housed(result, self._session.labels, self._session.store)

    def _concluded(self) -> dict[str, Any]:
        """Return the record of a result from the runs so far."""
        planner, first = self._planner, self._loop.first
        shared: dict[str, Any] = {
            "seed": self._options.seed,
            "rows": self._rows,
            "missing": self._missing,
            "declared": self._declared,
            "earlier": [*self._filled, *self._of_randomness],
        }
        if isinstance(planner, RoundPlanner):
            found = random_conclusion(planner, self._rows, first)
            return conclude_random(found, runs=len(self._runs), **shared)
        if isinstance(planner, PaperPlanner):
            return conclude(planner.surrogate, planner.conclusion(), first_run=first, **shared)
        planner.catch_up()
        return conclude(planner.surrogate, conclusion_of(planner.target), first_run=first, **shared)

    def _bound(self, data: Table) -> tuple[Problem, Table, list[BotwinWarning]]:
        """Return what is calibrated: for a problem with a time, its curves over this record."""
        source = self._source
        return (
            dynamic.bound(source, data, self._declared) if source.dynamics else (source, data, [])
        )

    def _open(
        self, problem: Problem, data: Table, filled: list[BotwinWarning], runs: Table | None
    ) -> None:
        self._problem, self._filled, (batch_size, seed) = problem, filled, self._given
        most = limits.REPLICATED if problem.stochastic else limits.RUNS
        self._session = Session(problem, *self._where, runs, document="calibration", limit=most)
        self._log = self._session.log
        with self._session.closed_on_error():
            self._runs: list[Run] = []
            self._random, self._of_randomness = self._decide_randomness()
            design = dict(self._design)
            if self._random and design["budget"] is None:
                design["budget"] = default_budget(problem.space.dim)
            if not self._random:
                most = self._session.limit_to(limits.RUNS)
            options = DesignOptions.resolve(
                problem,
                **design,
                most=most,
                batch_size=self._log.runner.size if batch_size is None else batch_size,
                seed=self._session.seed(seed),
                known=len(self._log.runs),
            )
            self._options = replace(options, choosing_noise=self._choosing)
            if self._fitter is not None:
                self._fitter.seed = options.seed
            self._measure(data)

    def _decide_randomness(self) -> tuple[bool, list[BotwinWarning]]:
        """Say whether the system is random, and note that for later calls with the same folder."""
        problem, store, design = self._problem, self._session.store, self._design
        if not problem.stochastic:
            return False, []
        saved_as_numerical = False
        if store is not None and store.read("seed") is not None:  # an earlier call has been here
            saved_as_numerical = store.read("randomness") != {"system": True}
        obstacles = obstacles_in(design | {"model": self._fitter}, paper=self._published)
        earlier = bool(self._declared.noise) or self._published or saved_as_numerical
        random, warnings = is_of_system(problem.randomness, earlier=earlier, obstacles=obstacles)
        if not warnings:
            self._session.save("randomness", {"system": random})
        return random, warnings

    def _measure(self, data: Table) -> None:
        problem, runs = self._problem, self._runs
        table = problem_table(problem, data, self._declared)
        given = read_observations(problem, table, self._declared)
        problem, given = oriented(problem, given)
        self._problem = problem
        check_blanks(problem, self._log.runs)
        self._session.note_labels(table)
        self._missing, self._rows = given.missing_besides(given.unmeasured), given.usable()
        job = self._log.job("calibration", self._rows.X, self._rows.Y)
        self._check_model(job)
        auto = self._options.criterion.name == "auto" and not self._published
        in_order = self._rows
        if auto:  # so that shuffled rows give the very same answer
            self._rows = self._rows.sorted()
        counted = np.isin(problem.outputs, self._declared.counted)
        self._finished: CalibrationResult | None = None
        if self._random:
            realisations = Realisations.of(problem, given, counted)
            holder = Surrogate(problem, **self._emulation)
            holder.runs = runs
            self._begin(job, RoundPlanner(holder, realisations, self._options))
            return
        model = model_of(problem, self._rows, auto=auto).with_counts(counted)
        local = auto and self._fitter is None and gives_every_reading(problem)
        surrogate = (LocalSurrogate if local else surrogate_for)(problem, **self._emulation)
        surrogate.runs = runs
        make = PaperPlanner if self._published else planner_for
        self._begin(job, make(surrogate, model, self._options))
        self._finished = self._finished_in_format_1(in_order, auto=auto)
        if self._finished is not None:
            self._catch_up()
            self._limit_to(len(runs))

    def _begin(self, job: str, planner: AnyPlanner) -> None:
        self._planner = planner
        self._loop = self._session.begin(job, planner, self._runs, self._options.budget)
        self._limit_to(self._loop.limit)

    def _limit_to(self, runs: int) -> None:
        self._loop.limit = runs
        if not isinstance(self._planner, PaperPlanner):
            self._planner.limit = runs

    def _check_model(self, job: str) -> None:
        """Note a job that has the user's model, and refuse to go on with one that had, without."""
        store = self._session.store
        jobs = ((store and store.read("modelled")) or {"jobs": []})["jobs"]
        if self._fitter is None and job in jobs and self._log.count_of(job):
            raise SettingError(
                "The saved calibration used a model of your own, which is never saved. Pass it "
                "again as model, or use another folder."
            )
        if (self._fitter is not None) != (job in jobs):
            self._session.save("modelled", {"jobs": sorted({*jobs} ^ {job})})

    @restoring()
    def _finished_in_format_1(self, rows: Observations, *, auto: bool) -> CalibrationResult | None:
        """Return such a saved result, if it stands. The design would not stop where it did."""
        saved, runs, options = self._session.saved, self._log.runs, self._options
        if saved is None or saved["engine"] is not None or self._fitter is not None:
            return None
        if self._declared.counted or self._problem.angles:  # which that format did not have
            return None
        if (saved["version"], saved["runs"]) != (self._problem.version, len(runs)):
            return None
        if len(runs) < self._loop.limit and not (saved["converged"] and options.stop_early):
            return None
        result = restore_result(self._problem, runs, saved, self._planner.surrogate.device)
        observed = model_of(self._problem, rows, auto=auto)
        return result if still_answers(result, observed, discrepancy=options.discrepancy) else None

    def _catch_up(self) -> None:
        """Take in the saved runs that are not going to be replayed."""
        for run in self._log.drain():
            self._loop.tell(replace(run, fatal=False))
