"""A rule that says which combinations of the parameters are valid."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botwin.errors import SettingError, listing, suggestion

_POOL, _SWEEPS = 512, 60
_MOST_TRIES = 500_000  # random points at once, in search of valid ones


class Constraint:
    """A user's function, which is called with floats for the parameters that it names.

    Args:
        function: Returns True for a valid combination.
        parameters: The names of all the parameters.
    """

    def __init__(self, function: Callable[..., Any], parameters: Sequence[str]) -> None:
        if not callable(function):
            raise SettingError(
                f"constraint must be a function like lambda lo, hi: lo <= hi, not {function!r}."
            )
        self._function = function
        self._names = named_arguments("constraint", function, parameters)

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


def named_arguments(
    what: str, function: Callable[..., Any], parameters: Sequence[str]
) -> list[str]:
    """Return the parameters that a user's function takes by name. ``what`` it is goes in errors."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        arguments = []
    takes_all = any(each.kind is each.VAR_KEYWORD for each in arguments)
    named = {each.name: each for each in arguments if each.kind is not each.VAR_KEYWORD}
    for name, each in named.items():
        if name not in parameters and each.default is each.empty:
            raise SettingError(
                f"The {what} takes {name!r}, which is not among the parameters, "
                f"{listing(parameters)}." + suggestion(name, parameters)
            )
    names = [name for name in parameters if takes_all or name in named]
    if not names:
        raise SettingError(f"The {what} must take some of {listing(parameters)} by name.")
    return names


def valid_points(allows: Callable[[NDArray[Any]], NDArray[Any]], dim: int) -> NDArray[Any]:
    """Return a fixed spread of the points of a unit cube that a test allows, however few they are.

    Random search finds some, and a random walk from those finds the rest.
    """
    rng, found, count = np.random.default_rng(0), np.empty((0, dim)), _POOL
    while len(found) <= 2 * dim and count < _MOST_TRIES:
        tries, count = rng.random((count, dim)), 2 * count
        found = np.vstack([found, tries[allows(tries)]])
    if not len(found):
        raise SettingError(
            "The constraint holds almost nowhere in the ranges. Narrow them, or check it. An "
            "equality cannot be a constraint: compute one parameter from the others."
        )
    pool = np.resize(found, (_POOL, dim))
    for _ in range(_SWEEPS):
        pool = walked(allows, pool, pool, rng)
    return pool


def walked(
    allows: Callable[[NDArray[Any]], NDArray[Any]],
    points: NDArray[Any],
    pool: NDArray[Any],
    rng: np.random.Generator,
) -> NDArray[Any]:
    """Move valid points along differences of others, which follow a thin region."""
    a, b = pool[rng.integers(len(pool), size=(2, len(points)))]
    along = 10 ** rng.uniform(-1.5, 0, (len(points), 1))
    aside = 10 ** rng.uniform(-6, -1, (len(points), 1))
    tries = points + along * (a - b) + aside * rng.standard_normal(points.shape)
    valid = (abs(tries - 0.5) <= 0.5).all(1) & allows(tries.clip(0, 1))
    return np.where(valid[:, None], tries, points)
