"""The settings of a predictive twin."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from botwin.data.tables import Table
from botwin.errors import SettingError
from botwin.models.forecasting.forecasters import Forecaster, JointGP, LaggedGP, TimeIndexGP
from botwin.problem.problem import Problem
from botwin.problem.settings import (
    check_choice,
    check_count,
    check_method,
    check_number,
    check_probability,
)
from botwin.twin.procedure import Context

OwnForecaster: TypeAlias = Callable[[pd.DataFrame, int, np.random.Generator], Table]
OwnResponse: TypeAlias = Callable[[pd.DataFrame, dict[str, float], np.random.Generator], Table]

DEFAULTS = {
    "kind": "PredictiveTwin",
    "method": "default",
    "level": 0.9,
    "gamma": 0.1,
    "forecaster": "time",
    "response": "regression",
    "scenarios": 100,
    "replications": 10,
}
_FORECASTERS: dict[str, type[Forecaster]] = {
    "time": TimeIndexGP,
    "lagged": LaggedGP,
    "joint": JointGP,
}


@dataclass(frozen=True)
class PredictiveOptions:
    """`PredictiveTwin` describes each setting. A ``response`` of None is the regression."""

    alpha: float
    gamma: float
    cvar: float | None
    forecaster: Forecaster | OwnForecaster
    response: OwnResponse | None
    scenarios: int
    replications: int
    memory: int
    budget: int
    screen: bool
    published: bool
    seed: int

    @classmethod
    def resolve(cls, problem: Problem, settings: Mapping[str, Any]) -> Self:
        """Check the settings, and fill in those that depend on the method or the problem."""
        if problem.curve is not None:
            raise SettingError(
                "A predictive twin needs a simulator of single readings, not curves."
            )
        if problem.parameters.constraint is not None:
            raise SettingError(
                "A predictive twin takes no constraint. Drop it and return NaN where it does not "
                "hold, or use a Twin."
            )
        published, p = check_method(settings["method"]), problem.parameters.dim
        forecaster, response, cvar = (settings[n] for n in ("forecaster", "response", "cvar"))
        for name in ("forecaster", "response"):
            if settings[name] == "custom":
                raise SettingError(f"The saved twin used a {name} of your own. Pass it again.")
        if not (callable(forecaster) or isinstance(forecaster, Forecaster)):
            kind = _FORECASTERS[check_choice("forecaster", forecaster, _FORECASTERS)]
            forecaster = kind(method=settings["method"])
        if not callable(response):
            check_choice("response", response, ["regression"])
        elif isinstance(forecaster, JointGP):
            raise SettingError("The joint forecaster gives the outputs too, and takes no response.")
        alpha, memory, budget = (settings[name] for name in ("alpha", "memory", "budget"))
        return cls(
            alpha=0.1 * published if alpha is None else check_number("alpha", alpha, 0, 1),
            gamma=check_number("gamma", settings["gamma"], 0, 1),
            cvar=None if cvar is None else check_probability("cvar", cvar),
            forecaster=forecaster,
            response=response if callable(response) else None,
            scenarios=check_count("scenarios", settings["scenarios"]),
            replications=check_count("replications", settings["replications"]),
            memory=(1 if published else 6 * p) if memory is None else check_count("memory", memory),
            budget=20 * p if budget is None else check_count("budget", budget, 2 * p + 4),
            screen=not published if settings["screen"] is None else bool(settings["screen"]),
            published=published,
            seed=settings["seed"],
        )


@dataclass(frozen=True)
class PredictiveContext(Context):
    """A context with a predictive twin's settings."""

    options: PredictiveOptions
