"""Prior beliefs about one parameter."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botwin.errors import SettingError

LEAST_MASS = 1e-9


def is_distribution(prior: Any) -> bool:
    """Say whether it is one of SciPy's or of torch's."""
    return hasattr(prior, "logpdf") or hasattr(prior, "log_prob")


def evaluate(prior: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Return the log density at an array, by a distribution or by a function of the array."""
    if hasattr(prior, "log_prob"):
        return _torch_log_density(prior, values)
    function: Callable[..., Any] = getattr(prior, "logpdf", prior)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(function(values), dtype=float)


def log_density(prior: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Evaluate the prior of one parameter, with a finite value or −inf everywhere."""
    logs = evaluate(prior, values) + np.zeros_like(values)
    return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf, posinf=50.0)


def _torch_log_density(prior: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Evaluate a torch distribution, which raises an error outside its support."""
    torch = sys.modules["torch"]  # which whoever made the distribution has imported
    try:
        like = prior.mean
    except NotImplementedError:
        like = torch.zeros((), device="cpu")
    points = torch.as_tensor(np.array(values), device=like.device)
    if prior.event_shape:  # whose matrix products need one type
        points = points.to(like.dtype)
    inside = prior.support.check(points).reshape(len(points), -1).all(1)
    logs = np.full(len(points), -np.inf)
    if inside.any():
        found = prior.log_prob(points[inside]).detach().reshape(int(inside.sum()), -1).sum(1)
        logs[inside.cpu().numpy()] = found.cpu().numpy()
    return logs


def support(name: str, prior: Any, low: float, high: float) -> tuple[float, float]:
    """Return the part of a range to which a prior gives mass, or explain why there is none."""
    if getattr(prior, "event_shape", ()) or math.prod(getattr(prior, "batch_shape", ())) > 1:
        raise SettingError(
            f"The prior of {name!r} is of several values. Give it to the Problem, as prior."
        )
    values = np.linspace(low, high, 4097)
    try:
        logs = log_density(prior, values)
    except (RuntimeError, TypeError, ValueError) as error:
        raise SettingError(
            f"The prior of {name!r} must be a SciPy distribution such as stats.norm(0, 1), a torch "
            f"one, or a function from an array of values to their log density: {error}."
        ) from None
    if hasattr(prior, "cdf") and not hasattr(prior, "log_prob"):
        empty = not prior.cdf(high) - prior.cdf(low) > LEAST_MASS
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
