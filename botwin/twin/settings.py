"""A twin's settings: as given, else as saved, else the defaults."""

from collections.abc import Mapping
from typing import Any

from botwin.calibration.sampling import resolve_seed
from botwin.models.emulator import KERNELS
from botwin.problem.errors import SettingError, StateError
from botwin.problem.settings import check_choice, check_probability

_DEFAULTS = {"method": "default", "level": 0.9, "criterion": "imse", "discrepancy": False}
_FALSE_ALARM_RATE = 0.002
_FIXED = ("method", "level", "discrepancy", "kernel")  # what has been learned depends on these


def resolve_settings(
    given: Mapping[str, Any], saved: Mapping[str, Any] | None, steps: int | None
) -> dict[str, Any]:
    """Merge the arguments that are not None with the settings of a twin that has had ``steps``."""
    chosen = {name: value for name, value in given.items() if value is not None}
    if saved and not steps:  # nothing has been learned, so only the seed is worth keeping
        saved = {"seed": saved["seed"]}
    settings: dict[str, Any] = dict.fromkeys(given) | _DEFAULTS | dict(saved or {}) | chosen
    paper = check_choice("method", settings["method"], ["default", "paper"]) == "paper"
    for name in _FIXED if steps else ():
        assert saved is not None
        if settings[name] != saved[name]:
            raise StateError(
                f"The saved twin has {name}={saved[name]!r}, which cannot become "
                f"{settings[name]!r}. Leave the setting out, or use another folder."
            )
    if settings["criterion"] == "custom":
        raise SettingError("The saved twin used a criterion of your own. Pass it again, or a name.")
    if paper and settings["false_alarm_rate"] is not None:
        raise SettingError("The paper's chart has no false-alarm rate. Drop one of the two.")
    if not paper:
        rate = settings["false_alarm_rate"]
        settings["false_alarm_rate"] = check_probability(
            "false_alarm_rate", _FALSE_ALARM_RATE if rate is None else rate
        )
    settings["kernel"] = check_choice(
        "kernel", settings["kernel"] or ("rbf" if paper else "auto"), KERNELS
    )
    settings["level"] = check_probability("level", settings["level"])
    settings["seed"] = resolve_seed(settings["seed"])
    return settings
