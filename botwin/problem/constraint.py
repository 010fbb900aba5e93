"""A rule that says which combinations of the parameters are valid."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botwin.errors import SettingError, listing, suggestion


class Constraint:
    """A user's function, which is called with floats for the parameters that it names.

    Args:
        function: Returns True for a valid combination.
        parameters: The names of all the parameters.
    """

    def __init__(self, function: Callable[..., Any], parameters: Sequence[str]) -> None:
        try:
            arguments = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise SettingError(
                f"constraint must be a function like lambda lo, hi: lo <= hi, not {function!r}."
            ) from None
        takes_all = any(each.kind is each.VAR_KEYWORD for each in arguments)
        named = {each.name: each for each in arguments if each.kind is not each.VAR_KEYWORD}
        for name, each in named.items():
            if name not in parameters and each.default is each.empty:
                raise SettingError(
                    f"The constraint takes {name!r}, which is not among the parameters, "
                    f"{listing(parameters)}." + suggestion(name, parameters)
                )
        self._function = function
        self._names = [name for name in parameters if takes_all or name in named]
        if not self._names:
            raise SettingError(f"The constraint must take some of {listing(parameters)} by name.")

    def __call__(self, columns: Mapping[str, NDArray[Any]]) -> NDArray[np.bool_]:
        """Return the mask of the valid rows."""
        rows = zip(*(columns[name].tolist() for name in self._names), strict=True)
        return np.array([self._holds(dict(zip(self._names, r, strict=True))) for r in rows], bool)

    def _holds(self, point: dict[str, float]) -> bool:
        try:
            verdict = self._function(**point)
        except Exception as error:
            raise SettingError(
                f"The constraint raised {type(error).__name__} at {point}: {error}. It must return "
                "True or False everywhere in the ranges."
            ) from error
        if not isinstance(verdict, bool | np.bool_):
            raise SettingError(
                f"The constraint must return True or False, and gave {verdict!r:.60} at {point}. "
                "Write it as a comparison, like lambda lo, hi: lo <= hi."
            )
        return bool(verdict)
