"""Prior beliefs about one parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botwin.errors import SettingError

_LEAST_MASS = 1e-9


def log_density(prior: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Evaluate a SciPy distribution, or a function that gives the log density of an array."""
    function: Callable[..., Any] = getattr(prior, "logpdf", prior)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.asarray(function(values), dtype=float) + np.zeros_like(values)
    return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf, posinf=50.0)


def support(name: str, prior: Any, low: float, high: float) -> tuple[float, float]:
    """Return the part of a range to which a prior gives mass, or explain why there is none."""
    values = np.linspace(low, high, 4097)
    try:
        logs = log_density(prior, values)
    except (TypeError, ValueError) as error:
        raise SettingError(
            f"The prior of {name!r} must be a SciPy distribution such as stats.norm(0, 1), or a "
            f"function from an array of values to their log density: {error}."
        ) from None
    if hasattr(prior, "cdf"):
        empty = not prior.cdf(high) - prior.cdf(low) > _LEAST_MASS
        first, last = prior.support() if hasattr(prior, "support") else (low, high)
    else:
        possible = np.flatnonzero(logs > -np.inf)
        empty = not len(possible)
        first, last = (low, high) if empty else values[(possible[[0, -1]] + [-1, 1]).clip(0, 4096)]
    if empty:
        raise SettingError(
            f"The prior of {name!r} has no mass in its range, {low:g} to {high:g}. "
            "Check that both are in the same units."
        )
    return max(low, float(first)), min(high, float(last))
