"""Input distributions whose parameters are drawn from their exact posteriors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from botwin.errors import DataError
from botwin.problem.identity import digest
from botwin.problem.settings import check_choice

_NEEDS = {
    "exponential": "numbers of at least 0, not all 0",
    "poisson": "counts",
    "bernoulli": "zeros and ones",
    "categorical": "labels",
    "normal": "two or more numbers",
    "lognormal": "two or more numbers above 0",
}


@dataclass(frozen=True)
class Distribution:
    """One plausible distribution. Call it with a generator, and a ``size`` if you like.

    Attributes:
        family: The name of the generator's method.
        parameters: That method's arguments.
    """

    family: str
    parameters: dict[str, Any]

    def __call__(self, rng: np.random.Generator, size: Any = None) -> Any:
        """Return a variate, or an array of them."""
        return getattr(rng, self.family)(**self.parameters, size=size)


class Conjugate:
    """A family of distributions and a sample of it, under the usual non-informative prior.

    That is Jeffreys's, with the normal's mean and spread taken separately.

    Args:
        family: ``"exponential"``, ``"poisson"``, ``"bernoulli"``, ``"categorical"``, ``"normal"``
            or ``"lognormal"``.
        data: Independent observations.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> service = Conjugate("exponential", rng.exponential(2.0, 5000)).instance(rng)
        >>> round(service.parameters["scale"], 1), service(rng, 3).shape
        (2.0, (3,))
    """

    def __init__(self, family: str, data: Any) -> None:
        self.family = check_choice("family", family, _NEEDS)
        try:
            if family == "categorical":
                self._labels, data = np.unique(np.asarray(data), return_counts=True)
            x = np.asarray(data, dtype=float)
        except (TypeError, ValueError):
            x = np.empty(0)
        valid = x.ndim == 1 and len(x) > family.endswith("normal") and np.isfinite(x).all()
        valid = valid and {
            "exponential": x.min() >= 0 and x.max() > 0,
            "poisson": x.min() >= 0 and not (x % 1).any(),
            "bernoulli": np.isin(x, [0, 1]).all(),
            "lognormal": x.min() > 0,
        }.get(family, True)
        if not valid:
            raise DataError(
                f"The data of a {family} distribution must be a list of {_NEEDS[family]}, with "
                "no gaps."
            )
        self._x, self.fingerprint = np.log(x) if family == "lognormal" else x, family + digest(x)
        self.fingerprint += str(self._labels.tolist()) if family == "categorical" else ""

    def instance(self, rng: np.random.Generator) -> Distribution:
        """Draw the parameters."""
        x, n, total = self._x, len(self._x), float(self._x.sum())
        if self.family == "exponential":
            return Distribution("exponential", {"scale": total / rng.gamma(n)})
        if self.family == "poisson":
            return Distribution("poisson", {"lam": rng.gamma(total + 0.5) / n})
        if self.family == "bernoulli":
            return Distribution("binomial", {"n": 1, "p": rng.beta(total + 0.5, n - total + 0.5)})
        if self.family == "categorical":
            return Distribution("choice", {"a": self._labels, "p": rng.dirichlet(x + 0.5)})
        spread = float(np.sqrt(n * x.var() / rng.chisquare(n - 1)))
        names = ("loc", "scale") if self.family == "normal" else ("mean", "sigma")
        values = rng.normal(total / n, spread / np.sqrt(n)), spread
        return Distribution(self.family, dict(zip(names, values, strict=True)))
