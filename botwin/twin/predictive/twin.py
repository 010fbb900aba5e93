"""A twin that calibrates to a forecast of the next measurements."""

import os

import torch

from botwin.errors import SettingError
from botwin.models.forecasting.forecasters import Forecaster
from botwin.problem.problem import Problem
from botwin.simulation.session import Session
from botwin.simulation.workers.dispatch import Workers, simulator_of
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.base import BaseTwin
from botwin.twin.predictive.options import (
    DEFAULTS,
    OwnForecaster,
    OwnResponse,
    PredictiveContext,
    PredictiveOptions,
)
from botwin.twin.predictive.procedure import PredictiveProcedure
from botwin.twin.settings import merged


class PredictiveTwin(BaseTwin):
    """Recalibrates at every step, to scenarios of the step to come.

    It is for parameters that never rest, and a simulator that is quick and best vectorised: a step
    takes about a thousand runs, which are counted but not kept. Rows are consecutive moments.
    It has the methods, history and saved state of a `Twin`, and raises no alarms. Its ``estimate``
    is the prediction for the next row.

    A setting that is left out takes the value that the saved twin had, or else its default.

    Args:
        problem: The simulator. Its inputs are the covariates to forecast.
        path: A folder in which the twin is opened or created.
        alpha: A value is feasible if its discrepancy is within this share of the way from the least
            to the greatest. Near 1 the estimate hardly moves. By default it is 0, and the noise
            alone decides what is feasible; the paper's method has 0.1.
        gamma: How far to go from the fit to the last data towards the value that the forecast
            suggests. 0.1 by default. With 0 nothing is forecast.
        cvar: A level such as 0.9, to minimise the mean absolute discrepancy of the scenarios beyond
            that quantile, in place of finding the root of the signed one.
        forecaster: ``"time"`` (the default), ``"lagged"`` or ``"joint"``; one of their classes in
            ``botwin.models``; or a function of a DataFrame of the latest inputs, a count and a
            generator, which returns a table of that many scenarios.
        response: In place of the regression, a function of a DataFrame of inputs, a dict of the
            last outputs and a generator, which returns a table with a draw of the outputs for each.
        scenarios: How many are drawn of the inputs: 100 by default.
        replications: How many draws of the outputs each has: 10 by default.
        memory: How many of the latest informative rows are fitted: by default 6 for each
            parameter, or the paper's 1.
        budget: The most parameter values that one search tries: by default 20 for each parameter.
        screen: Leave out stuck sensors and gross errors. Off under the paper's method.
        method: ``"paper"`` for the published forecaster, regression and search, with outputs in
            their own units.
        level: The coverage of the forecast intervals: 0.9 by default.
        workers: As for `Twin`, and so are the rest.
        seed: Makes the history repeatable.
        device: Where the models live.
        read_only: Open the saved twin only to look at it.

    Examples:
        >>> from botwin.examples import farm
        >>> small = farm.grid(2, 2)
        >>> twin = PredictiveTwin(small.problem(), seed=0)
        >>> table = small.measure([0.05] * 40, noise=0.003, seed=0)
        >>> round(twin.update(table).estimate["decay"], 2)
        0.05
    """

    _context: PredictiveContext
    _procedure: PredictiveProcedure

    def __init__(
        self,
        problem: Problem,
        *,
        path: str | os.PathLike[str] | None = None,
        alpha: float | None = None,
        gamma: float | None = None,
        cvar: float | None = None,
        forecaster: str | Forecaster | OwnForecaster | None = None,
        response: str | OwnResponse | None = None,
        scenarios: int | None = None,
        replications: int | None = None,
        memory: int | None = None,
        budget: int | None = None,
        screen: bool | None = None,
        method: str | None = None,
        level: float | None = None,
        workers: Workers = 1,
        seed: int | None = None,
        device: torch.device | str | None = None,
        read_only: bool = False,
    ) -> None:
        session = Session(problem, workers, path, read_only=read_only, document="twin")
        with session.closed_on_error():
            given = {
                "alpha": alpha,
                "gamma": gamma,
                "cvar": cvar,
                "forecaster": "time" if read_only else forecaster,
                "response": "regression" if read_only else response,
                "scenarios": scenarios,
                "replications": replications,
                "memory": memory,
                "budget": budget,
                "screen": screen,
                "method": method,
                "level": level,
                "seed": seed,
            }
            if problem.angles:
                raise SettingError(
                    "A predictive twin takes no angles. Use a Twin, or give the angle's sine and "
                    "its cosine as two outputs."
                )
            if not read_only:
                simulator_of(problem.simulator)
            settings = merged(given, session.saved, DEFAULTS, ("method", "level"))
            options = PredictiveOptions.resolve(problem, settings)
            own = [
                name for name in ("forecaster", "response") if not isinstance(settings[name], str)
            ]
            surrogate = Surrogate(problem, device=device)
            context = PredictiveContext(surrogate, session.log, settings["level"], options)
            super().__init__(session, context, settings | dict.fromkeys(own, "custom"))

    @property
    def last_fit(self) -> dict[str, float]:
        """The regularised fit to the latest data, from which `estimate` looks ahead."""
        fit = self._procedure.fit
        return {} if fit is None else self.problem.parameters.point(fit)

    def _new_procedure(self) -> PredictiveProcedure:
        return PredictiveProcedure(self._context)
