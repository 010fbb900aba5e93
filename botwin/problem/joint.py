"""A prior belief about several parameters together."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botwin.errors import SettingError, listing, suggestion
from botwin.problem import priors
from botwin.problem.constraint import named_arguments

_POPULATION, _SWEEPS, _MOST_STAGES = 2000, 6, 100


class JointPrior:
    """A product of densities, each of some parameters in the user's units.

    Args:
        given: A multivariate distribution of all the free parameters, in their order; a mapping
            from tuples of names to such distributions; or a function of some parameters, by name,
            that returns their log density.
        parameters: The names of all the parameters.
        free: Those that are not fixed.

    Attributes:
        names: The free parameters that it is about.
        normalised: Whether it is known to have a mass of 1, over all values of those.
    """

    def __init__(self, given: Any, parameters: Sequence[str], free: Sequence[str]) -> None:
        if isinstance(given, Mapping):
            self._factors = [(_names(key, parameters), each) for key, each in given.items()]
        elif priors.is_distribution(given):
            self._factors = [(list(free), given)]
        elif callable(given):
            self._factors = [(named_arguments("prior", given, parameters), _ByName(given))]
        else:
            raise SettingError(
                "prior must be a multivariate SciPy or torch distribution, a mapping like "
                "{('a', 'b'): distribution}, or a function of some parameters that returns their "
                f"log density, not {given!r:.60}."
            )
        self.names = [name for name in free if any(name in names for names, _ in self._factors)]
        self.normalised = sorted(self.names) == sorted(
            name for names, each in self._factors for name in names if priors.is_distribution(each)
        )

    def __call__(self, columns: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
        """Return the log density of each row of some columns."""
        logs = [_log_density(names, each, columns) for names, each in self._factors]
        return np.nan_to_num(np.sum(logs, axis=0), nan=-np.inf, neginf=-np.inf, posinf=50.0)


class _ByName:
    """A user's function of floats, as a function of columns."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, columns: Mapping[str, NDArray[Any]]) -> list[float]:
        rows = zip(*(each.tolist() for each in columns.values()), strict=True)
        return [float(self._function(**dict(zip(columns, row, strict=True)))) for row in rows]


def _names(key: Any, parameters: Sequence[str]) -> list[str]:
    names = list(key) if isinstance(key, tuple) else [key]
    for name in names:
        if name not in parameters:
            raise SettingError(
                f"The prior names {name!r}, which is not among the parameters, "
                f"{listing(parameters)}." + suggestion(str(name), parameters)
            )
    return names


def _log_density(names: list[str], factor: Any, columns: Mapping[str, NDArray[Any]]) -> Any:
    values = np.column_stack([columns[name] for name in names])
    try:
        if isinstance(factor, _ByName):
            with np.errstate(divide="ignore", invalid="ignore"):
                return factor({name: columns[name] for name in names})
        return priors.evaluate(factor, values).reshape(len(values))
    except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
        raise SettingError(
            f"The prior of {listing(names)} must give one log density for their {len(names)} "
            f"values, anywhere in the ranges. It gave {type(error).__name__}: {error}"
        ) from error


def annealed(
    log_density: Callable[[NDArray[Any]], NDArray[Any]], dim: int
) -> tuple[NDArray[Any], float]:
    """Return a fixed sample of a prior on the unit cube, however narrow, and the log of its mass.

    A uniform population is brought to it by adaptive tempering, with differential evolution moves.
    """
    rng, power, log_mass = np.random.default_rng(0), 0.0, 0.0
    points = rng.random((_POPULATION, dim))
    logs = log_density(points)
    if not np.isfinite(logs).any():
        return points, -np.inf
    for _ in range(_MOST_STAGES):
        spread = np.ptp(np.quantile(logs[np.isfinite(logs)], [0.5, 1]))
        rise = min(1 - power, 1 / max(spread, 1e-300))  # the median loses a nat to the best
        weights, power = np.exp(rise * (logs - logs.max())), power + rise
        log_mass += rise * logs.max() + np.log(weights.mean())
        kept = rng.choice(_POPULATION, _POPULATION, p=weights / weights.sum())
        points, logs = points[kept], logs[kept]
        for _ in range(_SWEEPS):
            lengths = 10 ** rng.uniform(-1, 0, (_POPULATION, 1))
            tries = points + lengths * (rng.permutation(points) - rng.permutation(points))
            inside = (abs(tries - 0.5) <= 0.5).all(1)
            new = np.where(inside, log_density(tries.clip(0, 1)), -np.inf)
            taken = power * (new - logs) > -rng.standard_exponential(_POPULATION)
            points[taken], logs[taken] = tries[taken], new[taken]
        if power >= 1 - 1e-12:
            break
    return points, float(log_mass)


def convex_quadratic(
    function: Callable[[NDArray[Any]], NDArray[Any]], point: NDArray[Any], step: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a gradient and a Hessian by central differences, less any negative curvature.

    Args:
        function: Maps ``n x d`` points to ``n`` values.
        point: The ``d`` coordinates at which to take them.
        step: The ``d`` sizes of the differences.
    """
    d, steps = len(point), np.diag(step)
    corners = [a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)]
    values = function(point + np.reshape(corners, (-1, d))).reshape(4, d, d)
    gradient = (values[0] - values[3]).diagonal() / 4
    curvatures, vectors = np.linalg.eigh((values[0] - values[1] - values[2] + values[3]) / 4)
    return gradient / step, (vectors * curvatures.clip(0)) @ vectors.T / np.outer(step, step)
