"""A twin's settings: as given, else as saved, else the defaults."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from botwin.data.counted import check_count_design, counted_outputs
from botwin.errors import SettingError, StateError, warn
from botwin.models.gp.emulator import KERNELS
from botwin.problem.problem import Problem
from botwin.problem.randomness import NUMERICAL, SYSTEM, is_of_system, obstacles_in
from botwin.problem.settings import (
    check_choice,
    check_method,
    check_probability,
    resolve_seed,
)
from botwin.storage.records import restoring

_DEFAULTS = {
    "kind": "Twin",
    "method": "default",
    "level": 0.9,
    "criterion": "auto",
    "discrepancy": False,
    "noise_model": "auto",
}
_FALSE_ALARM_RATE = 0.002
_FIXED = ("method", "level", "discrepancy", "kernel")  # what has been learned depends on these


@restoring()
def merged(
    given: Mapping[str, Any],
    twin: Mapping[str, Any] | None,
    defaults: Mapping[str, Any],
    fixed: Sequence[str],
) -> dict[str, Any]:
    """Merge the arguments that are not None with the settings of a saved twin.

    Those that are ``fixed`` cannot change once it has had a batch.
    """
    saved = {} if twin is None else twin["settings"]
    if twin is not None and not twin["steps"]:  # nothing is learned, so only its start is of use
        saved = {name: saved[name] for name in ("seed", "population") if name in saved}
    if saved.get("kind", defaults["kind"]) != defaults["kind"]:
        raise StateError(
            f"The saved state is of a {saved['kind']}, not a {defaults['kind']}. Use another "
            "folder."
        )
    chosen = {name: value for name, value in given.items() if value is not None}
    settings: dict[str, Any] = {**dict.fromkeys(given), **defaults, **saved, **chosen}
    for name in fixed:
        if settings[name] != saved.get(name, settings[name]):
            raise StateError(
                f"The saved twin has {name}={saved[name]!r}, which cannot become "
                f"{settings[name]!r}. Leave the setting out, or use another folder."
            )
    settings["level"] = check_probability("level", settings["level"])
    settings["seed"] = resolve_seed(settings["seed"])
    return settings


def resolve_settings(
    given: Mapping[str, Any], twin: Mapping[str, Any] | None, *, read_only: bool
) -> dict[str, Any]:
    """Return the checked settings of a `Twin`."""
    settings = merged(given, twin, _DEFAULTS, _FIXED)
    paper = check_method(settings["method"])
    if paper and given["criterion"] is None and not (twin and twin["steps"]):
        settings["criterion"] = "imse"
    if settings["criterion"] == "custom":
        raise SettingError("The saved twin used a criterion of your own. Pass it again, or a name.")
    if settings["monitor"] and not (given["monitor"] or read_only):
        raise SettingError(
            "The saved twin used a monitor of your own. Pass a fresh one as monitor, or open the "
            "twin with read_only=True."
        )
    if settings["model"] and not (given["model"] or read_only):
        raise SettingError(
            "The saved twin used a model of your own, which is never saved. Pass it again as "
            "model, or open the twin with read_only=True."
        )
    if paper and (settings["monitor"] or settings["model"] or settings["moving"] is not None):
        raise SettingError(
            "The paper's procedure takes no monitor, no model and no moving. Use the default."
        )
    if paper and settings["population"]:
        raise SettingError("The paper's procedure cannot start from a fleet. Use the default.")
    if settings["population"] and given["moving"] is None:
        settings["moving"] = _moving_in_fleet(settings, twin)
    if paper and settings["false_alarm_rate"] is not None:
        raise SettingError("The paper's chart has no false-alarm rate. Drop one of the two.")
    if paper and (settings["noise"] is not None or settings["detection_limits"]):
        raise SettingError(
            "The paper's procedure learns its noise, and has no detection limits. Use the default "
            "method."
        )
    if paper and settings["limits"]:
        raise SettingError("The paper's procedure has no model of drift, and so takes no limits.")
    if not paper:
        rate = settings["false_alarm_rate"]
        settings["false_alarm_rate"] = check_probability(
            "false_alarm_rate", _FALSE_ALARM_RATE if rate is None else rate
        )
    settings["kernel"] = check_choice(
        "kernel", settings["kernel"] or ("rbf" if paper else "auto"), KERNELS
    )
    return settings


def check_counts(
    problem: Problem, settings: Mapping[str, Any], twin: Mapping[str, Any] | None
) -> None:
    """Refuse counts under a method that cannot take them, or that differ from a saved twin's."""
    counted = counted_outputs(problem, settings["noise_model"])
    names, paper = np.array(problem.outputs)[counted].tolist(), settings["method"] == "paper"
    check_count_design(names, paper=paper, discrepancy=settings["discrepancy"])
    if twin is None or not twin["steps"]:
        return
    saved = twin["settings"].get("noise_model") or "auto"
    if (counted != counted_outputs(problem, saved)).any():
        raise StateError(
            f"The saved twin has noise_model={saved!r}, which cannot become "
            f"{settings['noise_model']!r}. Leave the setting out, or use another folder."
        )


def _moving_in_fleet(settings: Mapping[str, Any], twin: Mapping[str, Any] | None) -> list[str]:
    """Return the parameters that a fleet does not share now, unless the user has chosen others."""
    earlier = twin and twin["settings"].get("population")
    chosen = settings["moving"] not in (None, earlier and earlier["own"])
    return list(settings["moving"] if chosen else settings["population"]["own"])


def decide_randomness(
    problem: Problem, settings: dict[str, Any], twin: Mapping[str, Any] | None
) -> bool:
    """Say whether the system is random as its simulator is, and note that in the settings."""
    if twin is not None and twin["steps"]:
        saved = twin["settings"].get("randomness", NUMERICAL)
        if problem.randomness not in (None, saved):
            raise StateError(
                f"The saved twin has randomness={saved!r}, which cannot become "
                f"{problem.randomness!r}. Leave the setting out, or use another folder."
            )
        return bool(saved == SYSTEM)
    if not problem.stochastic:
        return False
    paper = settings["method"] == "paper"
    obstacles = obstacles_in(settings, paper=paper)
    earlier = paper or settings["noise"] is not None
    random, warnings = is_of_system(problem.randomness, earlier=earlier, obstacles=obstacles)
    warn(*warnings)
    settings["randomness"] = SYSTEM if random else NUMERICAL
    return random


def check_dynamic(problem: Problem, **given: Any) -> None:
    """Refuse what a twin cannot do for a problem with a time."""
    reasons = {
        "method": ("default", "the paper's procedure has no memory"),
        "criterion": ("auto", "it follows a few trajectories, and chooses no runs by one"),
        "runs": (None, "a run covers only the forcing that it saw"),
    }
    for name, (usual, reason) in reasons.items():
        if given[name] is not None and (usual is None or given[name] != usual):
            raise SettingError(f"A twin of a problem with a time takes no {name}: {reason}.")
    if problem.stochastic:
        raise SettingError(
            "A twin of a problem with a time needs a deterministic simulator. If each batch is a "
            "realisation of its own, such as a day, give the problem a grid in place of a time. "
            "Otherwise fix the simulator's seed, or return the mean of several paths."
        )
