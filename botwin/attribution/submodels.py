"""The protocol of a submodel, and the things that can stand as one."""

import inspect
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from botwin.errors import SettingError
from botwin.problem.identity import digest

_POOL = 4000  # draws of a posterior, among which instances are picked


class Submodel(Protocol):
    """A fitted part of a simulation, which knows what else it might have been.

    An instance is whatever the simulator expects: a rule ``g(x)``, a generator ``g(rng)``, one that
    is conditional ``g(x, rng)``, or plain numbers. A submodel may also have a ``fingerprint``, a
    text that changes with its data, which saved state is checked against.
    """

    def instance(self, rng: np.random.Generator) -> Any:
        """Return one plausible instance. The same generator must give the same instance."""


class ByState:
    """A submodel that changes with time: one for each of `attribute`'s states.

    States that are given the same object share its instances, and so its errors.
    """

    def __init__(self, submodels: Sequence[Any]) -> None:
        self.submodels = list(submodels)


class _Posterior:
    """Draws of anything that has ``sample(count, seed=...)``. A table's row becomes a dict."""

    def __init__(self, source: Any, seed: int) -> None:
        seeded = "seed" in inspect.signature(source.sample).parameters
        draws = source.sample(_POOL, **({"seed": seed} if seeded else {}))
        self._draws = draws.to_dict("records") if isinstance(draws, pd.DataFrame) else draws
        self.fingerprint = getattr(source, "_fingerprint", "")  # which a quantity has
        if isinstance(draws, pd.DataFrame):
            self.fingerprint = digest(draws.select_dtypes("number").to_numpy("<f4"))

    def instance(self, rng: np.random.Generator) -> Any:
        return self._draws[rng.integers(len(self._draws))]


def as_submodel(name: str, given: Any, seed: int) -> Submodel:
    """Take a submodel, a posterior by its ``sample`` method, or a BoTorch GP."""
    if hasattr(given, "instance"):
        return given
    if hasattr(given, "posterior") and hasattr(given, "likelihood"):
        from botwin.models.gp.draws import FunctionDraws  # only now is torch wanted

        return FunctionDraws(given, seed)
    if hasattr(given, "sample") and not isinstance(given, pd.DataFrame | pd.Series):
        return _Posterior(given, seed)
    raise SettingError(
        f"The submodel {name!r} is a {type(given).__name__}. Give a Bootstrap, a Conjugate, a "
        "calibration's result, a twin, a GP, a network, or any object with instance(rng). Bind a "
        "part that is known exactly to the simulator, with functools.partial."
    )
