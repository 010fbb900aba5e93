"""The setting ``noise_model``, and the checks on outputs that it declares to be counts."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botwin.data.unusable import blamed
from botwin.errors import SettingError, listing, suggestion
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.problem.settings import check_choice

NoiseModel: TypeAlias = str | Mapping[str, str]

_MODELS = "auto", "gaussian", "counts"
_WHOLE = 1e-6  # from a whole number, which allows for arithmetic on the column


def noise_models(problem: Problem, given: Any) -> dict[str, str]:
    """Return the name of each output's noise model. One that a mapping leaves out is automatic."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(problem.outputs, given)
    for name, model in by_name.items():
        check_choice("noise_model", model, _MODELS)
        if name not in problem.outputs:
            raise SettingError(
                f"noise_model names {name!r}, which is not among {listing(problem.outputs)}."
                + suggestion(str(name), problem.outputs)
            )
    models = {name: by_name.get(name, "auto") for name in problem.outputs}
    if {"auto", "gaussian"} <= set(models.values()):
        raise SettingError(
            'noise_model cannot be "gaussian" for some outputs and "auto" for others. Give the '
            "same for all that are not counts."
        )
    return models


def counted_outputs(problem: Problem, noise_model: Any) -> Array:
    """Return the mask of the ``m`` outputs that are counts."""
    return np.array([each == "counts" for each in noise_models(problem, noise_model).values()])


def check_counted(
    problem: Problem, counted: Collection[str], noise: Collection[str], limits: Collection[str]
) -> None:
    """Refuse counts that also have a stated ``noise`` or ``limits``, a log or a period."""
    conflicts = {
        "noise": (noise, "Their noise follows from their mean"),
        "detection_limits": (limits, "Counts beyond a limit are not modelled"),
        "log_outputs": (problem.log_outputs, "They are compared with their mean as they are"),
        "angles": (problem.angles, "They do not wrap around"),
    }
    for setting, (names, reason) in conflicts.items():
        if both := [name for name in counted if name in names]:
            raise SettingError(
                f"noise_model takes {listing(both)} as counts, which can have no {setting}. "
                f"{reason}: leave {listing(both)} out of {setting}."
            )


def check_count_design(counted: Collection[str], *, paper: bool, discrepancy: Any) -> None:
    """Refuse the methods that counts cannot be fitted by."""
    if counted and paper:
        raise SettingError(
            'method="paper" is plain least squares, and takes no noise_model="counts". Use the '
            "default method."
        )
    if counted and discrepancy:
        raise SettingError(
            'noise_model="counts" takes no discrepancy, which could make a mean negative. Leave '
            "discrepancy out: a simulator's error then shows as overdispersion."
        )


def whole_counts(table: pd.DataFrame, name: str, readings: Array, side: Array) -> Array:
    """Return a column's ``n`` readings, if each is a gap or a whole number that is not negative."""
    counts = readings.round()
    faults = {
        "is a limit": (side != 0, "Leave the cell empty"),
        "is negative": (counts < 0, "If it is a code for a gap, give no_data"),
        "is not a whole number": (
            abs(readings - counts) > _WHOLE,
            "Give the counts themselves, not rates or averages",
        ),
    }
    for fault, (bad, cure) in faults.items():
        if bad.any():
            message = f'{fault}, so it is not a count. {cure}, or use noise_model="auto".'
            raise blamed(table, name, bad, message, f"{name!r} {fault}, so it is not a count")
    return abs(counts)
