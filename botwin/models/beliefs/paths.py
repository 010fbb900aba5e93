"""What a correlated sample path says about its mean (Wang, Zhang and Xie).

Given its correlation, a path counts as one observation of weight ``z₁ = 1ᵀR⁻¹1``, and leaves a sum
of squares about that observation. A path is therefore kept as a row of a few numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from botwin.data.tables import to_array
from botwin.errors import SettingError
from botwin.problem.ranges import Array

SUMMARY = 6  # numbers in a summary: length, mean, first and last deviations, squares, lag products
_MOST = 1 - 1e-6  # the strongest correlation that is believed


def checked_path(values: Any, warmup: int = 0) -> Array:
    """Return a path without its warm-up, or raise a ValueError that describes what came instead."""
    try:
        if values is None or isinstance(values, str):
            raise TypeError
        path = np.atleast_1d(np.squeeze(to_array(values).astype(float, copy=False)))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{values!r:.80} instead of a path of numbers") from None
    if path.ndim > 1:
        raise ValueError(f"an array of shape {path.shape} instead of one path")
    if len(path) <= warmup:
        dropped = f"{len(path)} points, none of them after the warm-up of {warmup}"
        raise ValueError(dropped if len(path) else "an empty path")
    if not (finite := np.isfinite(path[warmup:])).all():
        place = warmup + int(finite.argmin())
        raise ValueError(f"{path[place]} at point {place} of its path")
    return path[warmup:]


def summarise(path: Array) -> tuple[float, ...]:
    """Return the statistics that suffice under any exponential correlation, in linear time."""
    gaps = path - (mean := path.mean() if path.max() > path.min() else path[0])
    return tuple(
        map(float, (len(path), mean, gaps[0], gaps[-1], gaps @ gaps, gaps[1:] @ gaps[:-1]))
    )


def exponential_terms(summaries: Array, rho: float) -> tuple[Array, Array, Array]:
    """Return each of ``n`` summarised paths' weight, weighted mean and residual sum of squares."""
    length, mean, first, last, squares, lagged = summaries.T
    weight = (2 + (length - 2) * (1 - rho)) / (1 + rho)
    pull = rho * (first + last) / (1 + rho)
    total = (squares + rho**2 * (squares - first**2 - last**2) - 2 * rho * lagged) / (1 - rho**2)
    return weight, mean + pull / weight, (total - pull**2 / weight).clip(0)


def exponential_fit(summaries: Array, centres: Array | float) -> float:
    """Return the likeliest ρ of summarised paths about their expected values (Proposition 1).

    It is the root of the cubic inside (−1, 1). The ratio ``c₃/c₂`` often lies outside.
    """
    length, mean, first, last, squares, lagged = summaries.T
    shift = mean - centres
    c1 = float((squares + length * shift**2).sum())
    c2 = c1 - float(((first + shift) ** 2 + (last + shift) ** 2).sum())
    c3 = float((lagged - shift * (first + last) + (length - 1) * shift**2).sum())
    share = len(length) / float(length.sum())
    if c1 <= 0 or share == 1:
        return 0.0
    low, high = -_MOST, _MOST  # the cubic is negative at −1 and positive at 1
    for _ in range(40):
        rho = (low + high) / 2
        cubic = (rho * c2 - c3) * (1 - rho**2) + share * rho * (c1 + rho**2 * c2 - 2 * rho * c3)
        low, high = (rho, high) if cubic < 0 else (low, rho)
    return rho


@dataclass(frozen=True)
class Correlation:
    """A correlation function of your own, whose parameter is learned by Whittle's likelihood.

    The likelihood is the debiased one: each periodogram is compared with its exact expectation at
    that path's length. It costs O(L log L) a path.

    Attributes:
        function: Maps an array of lags from 0, and the parameter, to the correlations.
        bounds: The least and the greatest parameter. Equal bounds make it known.

    Examples:
        >>> noise = np.random.default_rng(0).standard_normal(4000)
        >>> fading = Correlation(lambda lag, width: (1 - lag / width).clip(0), (1, 20))
        >>> round(fading.fit([np.convolve(noise, np.ones(5), "valid")]))
        5
    """

    function: Callable[[Array, float], Array]
    bounds: tuple[float, float]

    def __post_init__(self) -> None:
        try:
            low, high = map(float, self.bounds)
            valid = low <= high and np.allclose(self.function(np.zeros(1), (low + high) / 2), 1)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise SettingError(
                "A Correlation needs a function of (lags, parameter) that is 1 at lag 0, and the "
                "parameter's bounds as (low, high)."
            )

    def fit(self, paths: Sequence[Array]) -> float:
        """Return the likeliest parameter."""
        counts: dict[int, int] = {}
        powers: dict[int, Any] = {}
        for path in paths:
            counts[len(path)] = counts.get(len(path), 0) + 1
            powers[len(path)] = powers.get(len(path), 0.0) + _periodogram(path)
        dof = sum((length - 1) * count for length, count in counts.items())

        def loss(parameter: float) -> float:
            spectra = {length: self._spectrum(length, parameter)[1:] for length in counts}
            squares = sum((powers[length] / each).sum() for length, each in spectra.items())
            volume = sum(counts[length] * np.log(each).sum() for length, each in spectra.items())
            return float(dof * np.log(squares + 1e-300) + volume)

        grid = np.linspace(*self.bounds, 9)
        best = int(np.argmin([loss(each) for each in grid]))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 8)]
        options = {"xatol": 1e-3 * (high - low)}
        return float(
            low if low == high else minimize_scalar(loss, bounds=(low, high), options=options).x
        )

    def terms(self, paths: Sequence[Array], parameter: float) -> tuple[Array, Array, Array]:
        """Return each path's weight, mean and residual sum of squares, in Whittle's form."""
        spectra = {length: self._spectrum(length, parameter) for length in set(map(len, paths))}
        rows = [
            (len(p) / spectra[len(p)][0], p.mean(), (_periodogram(p) / spectra[len(p)][1:]).sum())
            for p in paths
        ]
        weight, mean, squares = np.array(rows).T
        return weight, mean, squares

    def _spectrum(self, length: int, parameter: float) -> Array:
        lags = np.arange(length, dtype=float)
        tapered = (1 - lags / length) * self.function(lags, parameter)
        return (2 * np.fft.fft(tapered).real - 1).clip(1e-10)


def _periodogram(path: Array) -> Array:
    return abs(np.fft.fft(path - path.mean())[1:]) ** 2 / len(path)
