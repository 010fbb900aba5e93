"""The errors that a user can cause, and the warnings that mark a doubtful result."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import FrameType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame


class BotwinError(Exception):
    """Base of every error that a user can cause.

    Attributes:
        runs: If it stopped a job under way, every run made so far, with the reasons for failures.
    """

    runs: "DataFrame | None" = None


class SettingError(BotwinError, ValueError):
    """A range, a name or an argument cannot be used."""


class UnknownUnitError(SettingError, KeyError):
    """A fleet has no unit of some name."""

    __str__ = SettingError.__str__  # KeyError's would quote it


class DataError(BotwinError, ValueError):
    """A table or an array of values cannot be used."""


class SimulatorError(BotwinError, RuntimeError):
    """The simulator fails too often to go on."""


class StateError(BotwinError, RuntimeError):
    """Saved state is absent, in use, damaged, or of another problem or a newer format."""


class MissingExtraError(BotwinError, ImportError):
    """An optional dependency is not installed."""


class BotwinWarning(UserWarning):
    """Base of every warning about a doubtful result."""


class BoundWarning(BotwinWarning):
    """An estimate lies on a bound of its range."""


class BudgetWarning(BotwinWarning):
    """The budget ran out while more runs could still have changed the estimate."""


class DataWarning(BotwinWarning):
    """Some lines of a file were left out, or it is in doubt how some data is to be read."""


class EmulatorWarning(BotwinWarning):
    """The emulator fails its check on the simulator, or its own cross-validation."""


class FailedFitWarning(BotwinWarning):
    """A submodel could not be fitted to some resamples, and others were drawn in their place."""


class FailedRunWarning(BotwinWarning):
    """Some simulator runs failed and were left out."""


class ForcingWarning(BotwinWarning):
    """A gap in the forcing was filled, or the simulator's past or its timing is in doubt."""


class IdentifiabilityWarning(BotwinWarning):
    """The data cannot determine a parameter, or cannot separate it from another."""


class InfeasibleWarning(BotwinWarning):
    """No decision was found that keeps its margin with the probability that was asked for."""


class MisfitWarning(BotwinWarning):
    """The best fit that was found misses the measurements in a pattern, and not at random."""


class NoiseWarning(BotwinWarning):
    """The readings contradict the noise that was stated or assumed, or pile up at one value."""


class NoRootWarning(BotwinWarning):
    """No parameter value was found at which the function meets its target."""


class OutlierWarning(BotwinWarning):
    """Some readings are gross errors."""


class SamplerWarning(BotwinWarning):
    """The posterior's draws are worth few independent ones."""


class SensorWarning(BotwinWarning):
    """A column has stopped varying, and is being left out."""


class UnexplainedChangeWarning(BotwinWarning):
    """The measurements changed in a way that no parameter value reproduces."""


def warn(*found: BotwinWarning) -> None:
    """Issue warnings from the line of the user's code that led to them."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("botwin."):
        frame, level = frame.f_back, level + 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)


def listing(names: Iterable[object]) -> str:
    """Quote names for a message."""
    return ", ".join(map(repr, names))


def suggestion(name: str, known: Iterable[object], *, cutoff: float = 0.6) -> str:
    """Return a sentence that offers the nearest known name, or nothing if none is so alike."""
    by_folded = {str(each).casefold(): each for each in known}
    near = get_close_matches(name.casefold(), by_folded, n=1, cutoff=cutoff)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f'In botwin\'s folder, run: pip install ".[{extra}]"'
        ) from None
