"""The synthetic model of Ghasemloo, Eckman and Li: ``Y = p(X₁) + q(X₂)``, in four parts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from botwin.attribution import Bootstrap
from botwin.attribution.conjugate import Distribution
from botwin.problem.ranges import Array

MEAN = 49.13
TRUTH: dict[str, Callable[..., Any]] = {
    "x1": Distribution("normal", {"loc": 1.0, "scale": 0.5}),
    "x2": Distribution("normal", {"loc": 1.0, "scale": 2.0}),
    "p": lambda x: x**7 + x**4 + 3 * x**3 + np.sin(x) + 4,
    "q": lambda x: x**3 + x**2 + 4 * x,
}


def simulate(x1: Any, x2: Any, p: Any, q: Any, rng: np.random.Generator) -> float:
    """Return one replication."""
    return float(p(x1(rng)) + q(x2(rng)))


def observe(count: int = 50, *, seed: int) -> dict[str, tuple[Array, ...]]:
    """Return each submodel's data, from runs of the true system."""
    rng = np.random.default_rng(seed)
    x1, x2 = TRUTH["x1"](rng, count), TRUTH["x2"](rng, count)
    return {"x1": (x1,), "x2": (x2,), "p": (x1, TRUTH["p"](x1)), "q": (x2, TRUTH["q"](x2))}


def fit_normal(x: Array) -> Distribution:
    """Fit a normal distribution by maximum likelihood."""
    return Distribution("normal", {"loc": float(x.mean()), "scale": float(x.std())})


def fit_polynomial(x: Array, y: Array, degree: int) -> Callable[[Any], Any]:
    """Fit a polynomial by least squares."""
    return partial(_horner, np.polyfit(x, y, degree).tolist())


# The paper does not say which classes it fits. These are of the authors' later experiments.
FITS: dict[str, Callable[..., Any]] = {
    "x1": fit_normal,
    "x2": fit_normal,
    "p": partial(fit_polynomial, degree=2),
    "q": partial(fit_polynomial, degree=1),
}


def submodels(data: dict[str, tuple[Array, ...]]) -> dict[str, Bootstrap]:
    """Return the four submodels, each resampled on its own."""
    return {name: Bootstrap(fit, *data[name]) for name, fit in FITS.items()}


def _horner(coefficients: list[float], x: Any) -> Any:
    value = 0.0
    for each in coefficients:
        value = value * x + each
    return value
