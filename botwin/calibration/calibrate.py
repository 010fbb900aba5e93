"""The front door to a single calibration."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from botwin.calibration.criteria import Factory
from botwin.calibration.curves import surrogate_for
from botwin.calibration.doubts import doubts
from botwin.calibration.estimation import Field
from botwin.calibration.loop import DesignLoop
from botwin.calibration.options import DesignOptions
from botwin.calibration.planner import CalibrationPlanner
from botwin.calibration.posterior import Posterior
from botwin.calibration.result import CalibrationResult
from botwin.problem.errors import DataError, IdentifiabilityWarning, SettingError, listing, warn
from botwin.problem.observations import read_observations, read_points
from botwin.problem.problem import Problem
from botwin.problem.settings import check_choice, check_count
from botwin.problem.tables import Table, read_table
from botwin.simulation.progress import run_counter
from botwin.simulation.runs import Run, record, runs_table


class Calibration:
    """A calibration whose simulator runs you make yourself, by ask and tell.

    The arguments are those of `calibrate`. The problem's simulator may be None.

    Example:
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
        noise: float | Mapping[str, float] | None = None,
        discrepancy: bool = False,
        method: str = "default",
        stop_early: bool = True,
        initial: int | None = None,
        batch_size: int = 1,
        kernel: str = "auto",
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._surrogate = surrogate_for(problem, kernel=kernel, device=device)
        self._problem = problem
        self._options = DesignOptions.resolve(
            problem,
            budget=budget,
            initial=initial,
            criterion=criterion,
            discrepancy=discrepancy,
            stop_early=stop_early,
            published=check_choice("method", method, ["default", "paper"]) == "paper",
            batch_size=batch_size,
            seed=seed,
        )
        self._noise = _known_noise(problem, noise)
        self.restart(data)

    def restart(self, data: Table) -> None:
        """Calibrate to other measurements, with a fresh budget and all the runs made so far."""
        problem = self._problem
        given = read_observations(problem, read_table(data))
        observed = given.usable()
        if empty := np.array(problem.outputs)[np.isnan(observed.Y).all(0)].tolist():
            raise DataError(f"The data has no reading of {listing(empty)} with all its inputs.")
        if self._noise is None:
            field = Field(observed.X, observed.Y)
        else:
            field = Field(observed.X, observed.Y, shape=self._noise, trust=math.inf)
        self._missing, self._first_run = given.missing, len(self._surrogate.runs)
        self._planner = CalibrationPlanner(self._surrogate, field, self._options)
        self._loop = DesignLoop(
            problem, self._planner, self._surrogate.runs, self._options.budget, self._options.seed
        )

    @property
    def done(self) -> bool:
        """Whether every run asked for has been told, and no more are wanted."""
        return self._loop.done

    @property
    def runs(self) -> pd.DataFrame:
        """The runs told so far."""
        return runs_table(self._problem, self._surrogate.runs)

    def ask(self, count: int | None = None) -> list[dict[str, float]]:
        """Propose up to ``count`` points to run (by default ``batch_size``), or none if finished.

        Points that have been asked for and not yet told are allowed for.
        """
        count = self._options.batch_size if count is None else check_count("count", count)
        return self._loop.ask(count)

    def tell(self, point: Mapping[str, float], outputs: Any = None, *, error: str = "") -> None:
        """Record a run: one that was asked for, in any order, or one of your own.

        Args:
            point: The inputs and parameters by name.
            outputs: What the simulator returned. NaN or None marks a failed run.
            error: The reason, if the run failed.
        """
        space = self._problem.space
        cube = read_points(space, read_table(dict(point)))
        if len(cube) != 1 or np.isnan(cube).any():
            raise DataError(f"A point needs one number for each of {listing(space.free)}.")
        point = {name: float(point.get(name, each.low)) for name, each in space.items()}
        self._loop.tell(Run(point, None, error) if error else record(self._problem, point, outputs))

    def run(self, *, progress: bool = False) -> CalibrationResult:
        """Make the remaining runs with the problem's simulator, and return the result.

        After an interruption, calling it again goes on from the runs that had finished.
        """
        with run_counter(self._loop.left, show=progress) as count:
            self._loop.drive(self._options.batch_size, count)
        return self.result()

    def result(self) -> CalibrationResult:
        """Return the estimate from the runs told so far."""
        problem, planner, surrogate = self._problem, self._planner, self._surrogate.frozen()
        fit = planner.conclude()
        noise, found = fit.scale[0], doubts(planner, fit, self._first_run)
        if self._noise is None and planner.field.seen.sum() <= problem.parameters.dim:
            # The fit is exact whatever the noise, so its prior is set by the outputs' own spread.
            scale = np.broadcast_to(
                0.01 * surrogate.slices(planner.field.X).spread, fit.scale.shape
            )
            fit, noise = replace(fit, scale=scale, bias=None), np.full_like(noise, np.nan)
            found.append(
                IdentifiabilityWarning(
                    "There are no more readings than parameters, so the noise cannot be learned "
                    "and the intervals mean little. Give it with noise=."
                )
            )
        for doubt in found:
            warn(doubt)
        return CalibrationResult(
            estimate=problem.parameters.point(fit.theta),
            noise=dict(zip(problem.outputs, noise.tolist(), strict=True)),
            converged=planner.assess().settled,
            missing=self._missing,
            runs=self.runs,
            diagnostics=surrogate.diagnose(),
            warnings=tuple(found),
            _posterior=Posterior(surrogate, planner.field, fit, self._options.seed),
        )


def calibrate(
    problem: Problem,
    data: Table,
    *,
    budget: int | None = None,
    criterion: str | Factory = "auto",
    noise: float | Mapping[str, float] | None = None,
    discrepancy: bool = False,
    method: str = "default",
    stop_early: bool = True,
    initial: int | None = None,
    batch_size: int = 1,
    kernel: str = "auto",
    seed: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> CalibrationResult:
    """Estimate a simulator's parameters from measurements, in as few runs as possible.

    Args:
        problem: The simulator and its ranges.
        data: A DataFrame, a mapping of columns or a file path. Columns match by name.
        budget: The most simulator runs to make. By default 20 for each free input and parameter,
            and at least 60.
        criterion: How runs are chosen. ``"auto"`` is ``"eivar"`` until the estimate is safe, and
            then ``"imse"`` for the predictions. The others are ``"imse"``, ``"eivar"``, ``"eivar-field"``, ``"variance"``,
            ``"imspe"``, ``"lhs"``, ``"lhs-field"``, ``"random"``, or a function from a
            `DesignState` to a BoTorch acquisition function.
        noise: The known standard deviation of the measurements, or one by output name. For a log
            output it is that of the log.
        discrepancy: Allow for a simulator that is wrong by some smooth function of the inputs.
        method: ``"paper"`` for the published loop, which looks only at the current estimate and
            spends its whole budget.
        stop_early: Stop once more runs could no longer change the estimate.
        initial: The size of the first, space-filling design. By default 5 for each free input and
            parameter, and at most half the budget.
        batch_size: How many points are proposed at once.
        kernel: The emulator's kernel; see `Emulator`.
        seed: Makes the result repeatable.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error.

    Example:
        >>> from botwin.examples import sine
        >>> result = calibrate(sine.problem(), sine.measure(0.6, 20, seed=0), budget=60, seed=0)
        >>> round(result.estimate["theta"], 1), len(result.runs) < 60
        (0.6, True)
    """
    return Calibration(
        problem,
        data,
        budget=budget,
        criterion=criterion,
        noise=noise,
        discrepancy=discrepancy,
        method=method,
        stop_early=stop_early,
        initial=initial,
        batch_size=batch_size,
        kernel=kernel,
        seed=seed,
        device=device,
    ).run(progress=progress)


def _known_noise(problem: Problem, noise: Any) -> Any:
    if noise is None:
        return None
    by_name = noise if isinstance(noise, Mapping) else dict.fromkeys(problem.outputs, noise)
    try:
        values = np.array([float(by_name[name]) for name in problem.outputs])
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if not (np.isfinite(values) & (values > 0)).all():
        raise SettingError(
            f"noise must be a positive standard deviation, or one for each of "
            f"{listing(problem.outputs)} by name, not {noise!r}."
        )
    return values
