"""A user's function of the outputs, and the better of two ways to emulate it.

The *composite* way emulates the outputs, and applies the function to them. It is exact for the
function's own kinks and steps. But if a feature of a curve moves along it, as a pulse does with its
timing, the curve is hard to emulate though its peak or its total is not. So where a run gives every
row, the function's own value is emulated too: the *direct* way. Each new run is predicted both
ways, and the direct one is used while its record is clearly the better.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from botwin.calibration.design import settings as design
from botwin.calibration.design.verification import Trial, Verification
from botwin.calibration.questions.paths import Paths
from botwin.errors import SettingError, listing
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Space
from botwin.simulation.runs import Run
from botwin.surrogate.local import LocalSurrogate

SOME = 0.999  # the share of the draws in which a function may fail, while runs are being chosen
_CLEARLY = 2.0  # times smaller, on the geometric mean of the latest errors
_NO_INPUTS = np.empty((1, 0))


class Functional:
    """A function of a table of rows, which returns one number.

    Args:
        name: What to call it in a message.
        function: The user's.
    """

    def __init__(self, name: str, function: Callable[[pd.DataFrame], Any]) -> None:
        if not callable(function):
            raise SettingError(
                f"{name} must be a function of the rows, like lambda rows: rows['y'].max(), not "
                f"{function!r:.60}."
            )
        self._name, self._function = name, function
        self._surrogate: LocalSurrogate | None = None
        self._verification = Verification(0)
        self._advantages: list[float] = []  # the logs of the composite's errors over the direct's

    @property
    def direct(self) -> bool:
        """Whether its own emulator is in use."""
        latest = self._advantages[-design.RECORD :]
        return (
            self._surrogate is not None and len(latest) > 1 and np.mean(latest) > np.log(_CLEARLY)
        )

    def values(self, paths: Paths, tolerated: float = 0.0, *, discrepancy: bool = True) -> Array:
        """Return its value in each world, without the emulator's error.

        Args:
            paths: The outputs.
            tolerated: As for `at`.
            discrepancy: False for the simulator's own outputs.
        """
        outputs = paths.mean if discrepancy else paths.simulated
        if not self.direct:
            return self.at(paths, outputs, tolerated)
        assert self._surrogate is not None
        theta = paths.rows.parameters(paths.worlds.parameters_over(paths.rows))
        values = self._surrogate.slices(_NO_INPUTS).mean(theta)[:, 0, 0]
        if np.array_equal(outputs, runs := paths.runs_at(theta)):
            return values
        return values + self.at(paths, outputs, tolerated) - self.at(paths, runs, tolerated)

    def with_errors(self, paths: Paths, values: Array, rng: np.random.Generator) -> Array:
        """Return those ``values`` under draws of the emulator's error, or NaN where that fails."""
        if not self.direct:
            return self.at(paths, paths.with_errors(rng), 1.0)
        assert self._surrogate is not None
        theta = paths.rows.parameters(paths.worlds.parameters_over(paths.rows))
        inflation = self._verification.inflation(self._surrogate.least_inflation())
        variance = inflation * self._surrogate.slices(_NO_INPUTS).variance(theta)[:, 0, 0]
        return values + np.sqrt(variance) * rng.standard_normal(len(values))

    def realised(self, paths: Paths, rng: np.random.Generator) -> Array:
        """Return its value in each realisation of a random system, or NaN where that fails."""
        return self.at(paths, paths.realised(rng), 1.0)

    def at(self, paths: Paths, outputs: Array, tolerated: float = 0.0) -> Array:
        """Return its value for each of ``k x n x m`` outputs.

        Args:
            paths: Lays them out.
            outputs: The outputs.
            tolerated: The share of them for which it may fail, and then gives NaN. A draw from an
                emulator that is still poor may be one that no simulator would give.
        """
        results, first = np.full(len(outputs), np.nan), None
        for i, rows in enumerate(paths.tables(outputs)):
            try:
                results[i] = self._number(rows)
            except SettingError as error:
                first = first or error
        failed = float(np.isnan(results).mean())
        if first is not None and failed > tolerated:
            where = "every draw" if failed == 1 else f"{failed:.2%} of the draws"
            raise SettingError(f"In {where}, {first}") from first.__cause__
        return results

    def take(self, paths: Paths, run: Run, outputs: Array, *, tested: bool, trial: bool) -> None:
        """Take a run that gives every row, before any emulator has learned from it.

        Args:
            paths: Any outputs at the run's own rows.
            run: The run.
            outputs: Its ``n x m`` outputs there.
            tested: Whether the composite emulator has yet to see it.
            trial: Whether it lies where the emulator is to be accurate.
        """
        if self._surrogate is None:
            self._surrogate = LocalSurrogate(_scalar(paths.problem), device=paths.device)
        own, theta = self._surrogate, self._surrogate.cube([run.point])
        value, composite = self.at(paths, np.array([outputs, *paths.runs_at(theta)]), 1.0)
        own.runs.append(Run(run.point, (float(value),) if np.isfinite(value) else None))
        if own.failed.any():
            self._advantages = []
        elif tested:
            squared, stated = (float(each[0]) for each in own.errors_of(len(own.runs) - 1))
            tiny = (1e-12 * value) ** 2 + 1e-300
            ratio = (np.nan_to_num(composite - value, nan=np.inf) ** 2 + tiny) / (squared + tiny)
            self._advantages.append(float(np.log(np.clip(ratio, 1e-4, 1e4)) / 2))
            if trial:
                self._verification.add(Trial(squared / (stated + 1e-300), 1.0))

    def learn(self, modes: Array) -> None:
        """Fit its own emulator around ``k x p`` parameters, unless some run gave it no number."""
        own = self._surrogate
        if own is not None and not own.failed.any():
            own.centre_on(modes, _NO_INPUTS)

    def _number(self, rows: pd.DataFrame) -> float:
        try:
            returned = self._function(rows)
        except Exception as error:
            raise SettingError(
                f"{self._name} raised {type(error).__name__}: {error}. Its rows have the columns "
                f"{listing(rows.columns)}."
            ) from error
        try:
            number = returned if isinstance(returned, float) else float(np.asarray(returned).item())
        except (TypeError, ValueError):
            raise SettingError(
                f"{self._name} returned a {type(returned).__name__}. It must return "
                "one number, such as the max() or the sum() of a column."
            ) from None
        if np.isnan(number):
            raise SettingError(
                f"{self._name} returned NaN. It must return a number whatever the outputs are, "
                "such as the last time, or inf, for a threshold that is never reached."
            )
        return float(number)


def bounded(values: Array) -> Array:
    """Return some values with each infinite one moved to just beyond the finite ones."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return np.sign(values)
    margin = finite.std() or 1.0
    return values.clip(finite.min() - margin, finite.max() + margin)


def _scalar(problem: Problem) -> Problem:
    """Return a problem with the same parameters, no inputs and one plain output."""
    other = copy(problem)
    other.curve, other.inputs, other.space = None, Space({}), problem.parameters
    other.outputs, other.log_outputs, other.angles = ("value",), {}, {}
    return other
