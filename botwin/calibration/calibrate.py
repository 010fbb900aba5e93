"""The front door to a single calibration."""

import os
from collections.abc import Mapping

import torch

from botwin.calibration.ask_tell import Calibration
from botwin.calibration.design.criteria import Factory
from botwin.calibration.result import CalibrationResult
from botwin.data.counted import NoiseModel
from botwin.data.declared import Codes, Limits
from botwin.data.tables import Table
from botwin.models.supplied import Fit
from botwin.problem.problem import Problem
from botwin.simulation.workers.dispatch import Workers


def calibrate(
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
    progress: bool = False,
) -> CalibrationResult:
    """Estimate a simulator's parameters from measurements, in as few runs as possible.

    Args:
        problem: The simulator and its ranges.
        data: A DataFrame, a mapping of columns or a file path. Columns match by name.
        budget: The most simulator runs to make. By default 20 for each free input and parameter,
            and at least 60. For a random system, 50 and 300.
        criterion: How runs are chosen. ``"auto"`` finds the best fit, looks for other modes, makes
            the emulator accurate in the posterior, and verifies it on the simulator. The others
            are ``"imse"``, ``"eivar"``, ``"eivar-field"``, ``"variance"``, ``"imspe"``, ``"lhs"``,
            ``"lhs-field"``, ``"random"``, or a function from a `DesignState` to a BoTorch
            acquisition function. They choose the runs that refine one emulator of the whole range,
            and are verified in the same way.
        noise: The known standard deviation of the measurements, or the name of a column that has
            one for each; or either by output name, and then that of any other is learned. For a log
            output it is that of the log. With ``randomness="system"`` it is the sensors' alone.
        noise_model: ``"auto"`` allows for correlation, a size that varies, heavy tails and gross
            errors, where the residuals show them. ``"gaussian"`` takes the noise as independent
            and Gaussian, as ``method="paper"`` does, and warns if it is not. ``"counts"`` takes the
            readings as counts whose mean is the simulator's output: Poisson, or negative binomial
            if they are overdispersed. ``{"cases": "counts"}`` does so for some outputs.
        no_data: Numbers or words that stand for a missing reading, or a list for each column.
        detection_limits: By output, the least and the greatest value that can be read, like
            ``{"y": (0.2, None)}``. A reading at one is only known to be beyond it. A cell can
            also say so itself, as ``<0.2`` or ``>100``.
        discrepancy: Allow for a simulator that is wrong by some smooth function of the inputs.
        method: ``"paper"`` for the published loop, which looks only at the current estimate and
            spends its whole budget.
        stop_early: Stop once more runs could no longer change the estimate.
        initial: The size of a first, space-filling design. By default a curve has none, and other
            simulators 5 runs for each free input and parameter, up to half the budget.
        start: A guess at some or all of the parameters, at which the first run is made.
        workers: How many local processes make runs at once; or any ``concurrent.futures``
            executor, or a Dask client.
        batch_size: How many points are proposed at once: by default, one for each worker. With the
            same seed and batch size, any workers give the same result.
        path: A folder for saved state. Each run is committed as it finishes, and the same call
            after an interruption goes on to the same result. Other data starts from the saved runs.
        runs: A table of runs that you already have. They are not counted in the budget.
        kernel: The kernel of the `Emulator`. A curve's local emulator has its own.
        model: A function ``fit(train_X, train_Y)`` that returns a fitted BoTorch model, to take the
            emulator's place. ``train_X`` is the runs in the unit cube: the free inputs, and then
            the free parameters. ``train_Y`` is their standardised outputs. For a curve those are
            the parameters alone, and the scores of the curves' principal components. It is called
            after each batch of runs, and has to be given again when a saved job is reopened.
        seed: Makes the result repeatable.
        device: Where the emulator lives.
        progress: Show a progress bar on standard error.

    Examples:
        >>> from botwin.examples import sine
        >>> result = calibrate(sine.problem(), sine.measure(0.6, 20, seed=0), budget=60, seed=0)
        >>> round(result.estimate["theta"], 1), len(result.runs) < 60
        (0.6, True)
    """
    calibration = Calibration(
        problem,
        data,
        budget=budget,
        criterion=criterion,
        noise=noise,
        noise_model=noise_model,
        no_data=no_data,
        detection_limits=detection_limits,
        discrepancy=discrepancy,
        method=method,
        stop_early=stop_early,
        initial=initial,
        start=start,
        workers=workers,
        batch_size=batch_size,
        path=path,
        runs=runs,
        kernel=kernel,
        model=model,
        seed=seed,
        device=device,
    )
    with calibration:
        return calibration.run(progress=progress)
