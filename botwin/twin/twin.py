"""A digital twin that stays calibrated as batches of measurements arrive."""

import os
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from botwin.calibration.design.choice import fitter_for
from botwin.calibration.design.criteria import Factory
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.synthetic.settings import default_budget
from botwin.data.counted import NoiseModel
from botwin.data.declared import Codes, Declared, Limits
from botwin.data.tables import Table
from botwin.display import Summary
from botwin.errors import BotwinWarning, SettingError, warn
from botwin.limits import REPLICATED, RUNS
from botwin.models.supplied import Fit
from botwin.problem.problem import Problem
from botwin.problem.randomness import MEANINGS, NUMERICAL, SYSTEM
from botwin.problem.ranges import Space, check_free_names
from botwin.problem.settings import check_count, check_probability
from botwin.simulation.session import Session
from botwin.simulation.stretches import StretchTask
from botwin.simulation.workers.dispatch import Workers, simulator_of
from botwin.storage.records import Record, bearings_from
from botwin.surrogate.choice import gives_every_reading
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.base import UNCALIBRATED, BaseTwin
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.default import DefaultProcedure
from botwin.twin.forward.base import TwinModel
from botwin.twin.forward.emulated import Emulated
from botwin.twin.forward.inherited import Inherited
from botwin.twin.forward.traced import Traced
from botwin.twin.history import numbering, renumbered
from botwin.twin.monitor import Monitor, Watch
from botwin.twin.origin import Parent, origin_of, start_from
from botwin.twin.paper import PublishedProcedure
from botwin.twin.procedure import Procedure
from botwin.twin.projection import ParameterLimits, Projection, check_limits, sided
from botwin.twin.random import Nearby, RandomProcedure
from botwin.twin.rewinding import steps_kept
from botwin.twin.settings import (
    check_counts,
    check_dynamic,
    decide_randomness,
    resolve_settings,
)
from botwin.twin.step import Step


class Twin(BaseTwin):
    """Forecasts each batch, notices when the system has changed, and recalibrates (Algorithm 1).

    A setting that is left out takes the value that the saved twin had, or else its default.

    Args:
        problem: The simulator and its ranges.
        path: A folder in which the twin is opened or created. Each run and each step is committed
            as it finishes. One twin at a time may write to it: see `close`.
        budget: The most runs that one calibration may take. By default, as for `calibrate`.
        method: ``"default"`` keeps every run, stops early, and lets each parameter rest, wander,
            follow a trend or jump. ``"paper"`` is the published procedure: Jackknife+ intervals,
            the chart of their widths, and a full budget from scratch after each alarm.
        false_alarm_rate: The most false alarms to expect for each batch: 0.002 by default. The
            paper's chart has no such setting.
        level: The coverage of the forecast intervals, and of those in the history: 0.9 by default.
        limits: For some parameters, the value at which you would act, or the least and the
            greatest that will do. The twin's summary, figure and report say when each is reached.
        moving: The parameters that may change. The others are unknown, but constant.
        fleet: What `calibrate_fleet` returned. The twin starts from its population, its noise and
            its runs, and so seldom needs a run of its own. By default its shared parameters are
            not ``moving``. It need not be given again on reopening.
        monitor: A detector of your own, whose alarms take the place of the default's. Its
            ``update(errors)`` gets each batch's ``n x m`` forecast errors, each over its predicted
            size, and returns something with ``alarm``, and perhaps an ``onset`` that counts its
            own updates from 0. It is not saved: give a fresh one on reopening, and the stored
            errors are replayed to it.
        criterion: As for `calibrate`, and so are the rest.
        noise: The known standard deviation of the readings, or the column that holds it.
        noise_model: ``"gaussian"`` fits by plain least squares. It then resists no spike.
            ``"counts"`` does too, and weighs each reading by the variance that its mean gives it.
        no_data: Numbers or words that stand for a missing reading.
        detection_limits: The least and the greatest value of each output that can be read.
        discrepancy: Learn what the simulator gets wrong, and add it to the forecasts.
        initial: The size of the first design.
        start: A guess at some or all of the parameters, for the first calibration.
        workers: What makes the runs.
        batch_size: How many runs are proposed at once.
        runs: Runs that you already have.
        kernel: The emulator's kernel. By default ``"auto"``, or the paper's ``"rbf"``.
        model: Fits a BoTorch model to take the emulator's place. It is not saved: give it again on
            reopening. A twin with a time uses it only when it calibrates.
        seed: Makes the history repeatable.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error while the simulator runs.
        read_only: Open the saved twin only to look at it, even while another is writing.

    Examples:
        >>> from botwin.examples import sine
        >>> twin = Twin(sine.problem(), budget=60, seed=0)
        >>> for t, theta in enumerate([0.2] * 5 + [0.7] * 5):
        ...     step = twin.update(sine.measure(theta, 10, seed=t))
        ...     if step.alarm:
        ...         print(step.onset, round(step.estimate["theta"], 1))
        5 0.7
    """

    _context: CalibratingContext

    def __init__(
        self,
        problem: Problem,
        *,
        path: str | os.PathLike[str] | None = None,
        budget: int | None = None,
        method: str | None = None,
        false_alarm_rate: float | None = None,
        level: float | None = None,
        limits: ParameterLimits | None = None,
        moving: str | Collection[str] | None = None,
        fleet: Parent | None = None,
        monitor: Monitor | None = None,
        criterion: str | Factory | None = None,
        noise: float | str | Mapping[str, float | str] | None = None,
        noise_model: NoiseModel | None = None,
        no_data: Codes | None = None,
        detection_limits: Limits | None = None,
        discrepancy: bool | None = None,
        initial: int | None = None,
        start: Mapping[str, float] | None = None,
        workers: Workers = 1,
        batch_size: int | None = None,
        runs: Table | None = None,
        kernel: str | None = None,
        model: Fit | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        progress: bool = False,
        read_only: bool = False,
    ) -> None:
        problem = getattr(problem, "source", None) or problem
        if getattr(problem, "angles", None):
            problem = copy(problem)  # which the first readings will give its bearings
        dynamic = getattr(problem, "dynamics", None) is not None
        if dynamic:
            check_dynamic(problem, method=method, criterion=criterion, runs=runs)
        self._watch = None if monitor is None else Watch(monitor)
        task = StretchTask(problem) if dynamic else problem
        most = REPLICATED if getattr(problem, "stochastic", False) else None
        self._origin = origin = None if fleet is None else origin_of(fleet, problem)
        session = Session(
            task,
            workers,
            path,
            runs,
            read_only=read_only,
            document="twin",
            limit=most,
            lender=None if origin is None else origin.session,
        )
        with session.closed_on_error():
            if origin is not None and origin.session is None and not read_only:
                session.log.adopt(origin.runs)
            if problem.angles and session.store is not None:
                problem.bearings = bearings_from(session.store.read("bearings"))
            if not read_only:
                simulator_of(problem.simulator)
            space = problem.parameters
            given = {
                "budget": budget,
                "method": method,
                "false_alarm_rate": false_alarm_rate,
                "level": level,
                "limits": None if limits is None else check_limits(space, limits),
                "moving": None if moving is None else check_free_names("moving", space, moving),
                "population": origin and origin.population,
                "monitor": None if monitor is None else True,
                "model": None if model is None else True,
                "criterion": criterion or ("imse" if read_only else None),
                "noise_model": dict(noise_model)
                if isinstance(noise_model, Mapping)
                else noise_model,
                "noise": noise,
                "no_data": no_data,
                "detection_limits": detection_limits,
                "discrepancy": discrepancy,
                "initial": initial,
                "batch_size": batch_size,
                "kernel": kernel,
                "seed": seed,
            }
            settings = resolve_settings(given, session.saved, read_only=read_only)
            self._inherit(problem, settings)
            check_counts(problem, settings, session.saved)
            known = (settings[name] for name in (*Declared.SETTINGS, "noise_model"))
            declared = Declared.of(problem, *known)
            self._random, self._nearby = (
                decide_randomness(problem, settings, session.saved),
                Nearby(),
            )
            budget = settings["budget"]
            if self._random and budget is None:
                budget = default_budget(problem.space.dim)
            if problem.stochastic and not self._random:
                session.limit_to(RUNS)
            most = REPLICATED if self._random else RUNS
            options = DesignOptions.resolve(
                problem,
                budget=budget,
                most=most,
                **{
                    name: settings[name] for name in ("initial", "criterion", "discrepancy", "seed")
                },
                batch_size=session.log.runner.size
                if settings["batch_size"] is None
                else settings["batch_size"],
                start=start,
                stop_early=True,
                known=len(session.log) * (not dynamic),
            )
            if self._typical is not None:
                guess = np.where(np.isnan(options.start), self._typical.mean, options.start)
                options = replace(options, start=guess)
            fitter = fitter_for(model, kernel, options.seed)
            auto = options.criterion.name == "auto" and settings["method"] != "paper"
            kind = _surrogate(problem, session.saved, auto=(auto or read_only) and not fitter)
            surrogate = kind(problem, kernel=settings["kernel"], device=device, fitter=fitter)
            context = CalibratingContext(
                surrogate,
                session.log,
                settings["level"],
                options,
                settings["false_alarm_rate"],
                progress,
                robust=set(declared.models.values()) == {"auto"},
                counted=np.isin(problem.outputs, declared.counted),
                most_runs=most,
            )
            settings |= declared.settings() | {"criterion": options.criterion.name}
            super().__init__(session, context, settings, declared)
            if self._watch is not None and not read_only:
                self._monitored_up_to(len(self._history))

    @property
    def state(self) -> str:
        """``"steady"``, ``"drifting"``, ``"changed"``, ``"not yet known"`` or ``"unexplained"``.

        It is ``"not fed"`` if ``botwin run`` has found that it cannot take a file's latest rows.
        """
        return self._history.state()

    def update(
        self,
        batch: Table,
        *,
        time: Any = None,
        maintenance: bool | str | Collection[str] = False,
        restart: bool = False,
    ) -> Step:
        """Take the next batch of measurements. The first calibrates; later ones are checked.

        If it raises, the twin is as it was, except that finished simulator runs are kept.

        Args:
            batch: A DataFrame, a mapping of columns or a file path, with rows in time order.
            time: A label for the step. By default, the last of a DatetimeIndex or of the problem's
                own times. With dates or numbers, a parameter moves further over a longer gap.
            maintenance: True if the system was worked on just before this batch, or the names of
                the parameters that the work may have moved. Their jump raises no alarm.
            restart: Start a simulator with memory afresh at this batch, as after an outage. What
                is known of the parameters is kept. Readings are not used until the simulator has
                forgotten its start.
        """
        if restart and not self.problem.dynamics:
            raise SettingError("Only a problem with a time takes restart. Give the batch as it is.")
        return self._take(batch, time, maintenance, restart=bool(restart))

    def rewind(
        self, time: Any = None, *, steps: int | None = None, monitor: Monitor | None = None
    ) -> pd.DataFrame:
        """Return to an earlier time, so that the batches since then can be given again.

        Every simulator run is kept. A saved twin is first copied into ``before-rewind`` in its
        folder. If it raises, the twin is as it was.

        Args:
            time: The first step that reaches this date or number is dropped, with all after it.
            steps: In place of a time, how many steps to keep.
            monitor: A fresh one, if the twin has a monitor of your own, which cannot go back.

        Returns:
            The rows of `forecasts` that were dropped.
        """
        kept, watch = steps_kept(self._history, time, steps), self._watch
        if (monitor is None) != (watch is None):
            raise SettingError(
                "Pass a fresh monitor to rewind if the twin has one of your own, and only then."
            )
        if monitor is not None and kept < len(self._history):
            self._watch = Watch(monitor)
        try:
            return self._rewind(kept)
        except BaseException:
            self._watch = watch
            self._restore(self._state, emulator=False)
            raise

    def _monitored_up_to(self, steps: int) -> None:
        if self._watch is not None:
            self._watch.replay(self._history.errors(steps))

    def project(self, steps: int, *, level: float | None = None) -> pd.DataFrame:
        """Return each parameter with its interval for the next steps, if nothing changes abruptly.

        A step is the usual time between batches. There is a column ``time`` if they had times.
        """
        steps, (last, like) = check_count("steps", steps), self._history.latest()
        return self._projection().table(steps, self._level(level), last, like)

    def time_to_limit(
        self, limits: ParameterLimits | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return a row for each parameter that has a limit, saying when `project` reaches it.

        Args:
            limits: By default, the twin's own.
            level: That of the interval. By default, the twin's own.

        Returns:
            ``limit``, and ``steps`` with ``steps_lower`` and ``steps_upper``: 0 if it has been
            reached, and infinite if that is not in sight. Likewise ``time``, if batches had times.
        """
        given = self._settings["limits"] if limits is None else limits
        if not (given := check_limits(self.problem.parameters, given)):
            raise SettingError("There is no limit to reach. Give limits, here or to the twin.")
        given = self._sided(self.problem.parameters, given)
        table = self._history.until(self._projection(), given, self._level(level))
        warn(*map(BotwinWarning, table.attrs["in doubt"].values()))
        return table

    def smoothed(self) -> pd.DataFrame:
        """Return the best estimate of each past step's parameters, given the later batches too.

        It changes as batches arrive. `history` has what was believed at the time, and never does.
        """
        numbers = numbering(self._state["numbers"], self._procedure.step)
        recent = renumbered(self._procedure.smoothed(), numbers)
        return self._history.smoothed(recent, self._context.level)

    def _inherit(self, problem: Problem, settings: dict[str, Any]) -> None:
        """Take from any fleet's population a first belief, the limits' sides and the bearings."""
        population = settings["population"]
        self._typical = start_from(population, problem)
        if self._typical is None:
            return
        if settings["limits"]:
            settings["limits"] = self._sided(problem.parameters, settings["limits"])
        if problem.angles:
            problem.bearings = bearings_from(population["bearings"]) | problem.bearings

    def _sided(self, space: Space, limits: dict[str, Any]) -> dict[str, Any]:
        """Let its fleet say which side of a limit is safe, since this unit may start beyond it."""
        return limits if self._typical is None else sided(limits, space.point(self._typical.mean))

    def _level(self, given: float | None) -> float:
        return self._context.level if given is None else check_probability("level", given)

    def _projection(self) -> Projection:
        if self._procedure.theta is None:
            raise SettingError(UNCALIBRATED)
        if (projection := self._procedure.projection()) is None:
            raise SettingError(
                "The paper's procedure has no model of drift. Use the default method."
            )
        return projection

    def _summary(self) -> Summary:
        summary = super()._summary()
        if not self.problem.stochastic:
            return summary
        meaning = MEANINGS[SYSTEM if self._random else NUMERICAL]
        return replace(summary, notes=[*summary.notes, meaning])

    def _new_procedure(self) -> Procedure:
        context, task = self._context, self._session.task
        if self._settings["method"] == "paper":
            return PublishedProcedure(context)
        free, moving = self.problem.parameters.free, self._settings["moving"]
        mask = np.isin(free, free if moving is None else moving)
        if self._random:
            return RandomProcedure(context, mask, self._watch, self._nearby)
        population = self._settings["population"]
        start = self._typical
        if isinstance(task, StretchTask):
            forward: TwinModel = Traced(context, task)
        elif start is None:
            forward = Emulated(context)
        else:
            forward = Inherited(context, start, population["trials"])
        return DefaultProcedure(context, forward, mask, self._watch, start)

    def _first_emulator(self) -> tuple[int, Record]:
        origin = self._origin
        engine = self._context.surrogate.engine
        if origin and origin.emulator and origin.serves(self._session.log.runs, engine):
            return len(origin.runs), origin.emulator
        return super()._first_emulator()

    def _caught_up(self, saved: Record) -> Record:
        origin = self._origin
        if origin and origin.ahead_of(saved, self._context.surrogate.engine):
            return saved | {"runs": len(origin.runs), "emulator": origin.emulator}
        return saved


def _surrogate(
    problem: Problem, saved: Mapping[str, Any] | None, *, auto: bool
) -> Callable[..., Surrogate]:
    """Return what makes the default design's emulator, unless the twin already has another."""
    if problem.dynamics:
        return Surrogate  # which only holds the runs
    begun = saved and saved["steps"] and saved["version"] == problem.version
    local = saved.get("engine") == "local" if saved and begun else gives_every_reading(problem)
    return LocalSurrogate if auto and local else surrogate_for
