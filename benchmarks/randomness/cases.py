"""A random simulator with its prior, its way of being measured and its reference posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import botwin as bt


@dataclass(frozen=True)
class Case:
    """A calibration problem whose data is one or more realisations of its own simulator.

    Attributes:
        name: Its key in the suite.
        problem: The simulator takes ``rng``, and returns one realisation a call.
        truth: ``truth(rng)`` is a draw of the problem's prior, by name.
        measure: ``measure(truth, rng)`` is the data, with columns for the grid or the inputs and
            for the outputs. Several realisations of a curve follow one another.
        reference: ``reference(data, rng)`` is at least 1,000 draws of the reference posterior, as
            ``draws x p``, in the user's units and the problem's order.
    """

    name: str
    problem: bt.Problem
    truth: Callable[[np.random.Generator], dict[str, float]]
    measure: Callable[[dict[str, float], np.random.Generator], pd.DataFrame]
    reference: Callable[[pd.DataFrame, np.random.Generator], np.ndarray]


def log(low, high):
    return bt.Range(low, high, log=True)


def from_cube(ranges, cube):
    """Map ``... x p`` points of the unit cube to the user's units."""
    columns = []
    for each, share in zip(ranges.values(), np.moveaxis(cube, -1, 0), strict=True):
        if each.log:
            columns.append(each.low * (each.high / each.low) ** share)
        else:
            columns.append(each.low + (each.high - each.low) * share)
    return np.stack(columns, axis=-1)


def by_name(ranges, values):
    """Return the columns of ``... x p`` values under the names of the ranges."""
    return dict(zip(ranges, np.moveaxis(values, -1, 0), strict=True))


def uniform_truth(problem):
    """Return a ``truth`` that is uniform over the ranges, and log-uniform over log ranges."""

    def truth(rng):
        ranges = problem.parameters
        values = from_cube(ranges, rng.random(len(ranges)))
        return dict(zip(ranges, values.tolist(), strict=True))

    return truth


def realisations(problem, grid=None, count=1):
    """Return a ``measure`` that stacks runs: each a curve over the grid, or else one row."""

    def measure(truth, rng):
        tables = []
        for _ in range(count):
            outputs = _named_outputs(problem, problem.simulator(**truth, rng=rng))
            columns = {name: np.atleast_1d(outputs[name]) for name in problem.outputs}
            tables.append(pd.DataFrame((grid or {}) | columns, dtype=float))
        return pd.concat(tables, ignore_index=True)

    return measure


def rows(problem, design):
    """Return a ``measure`` that makes one run at each row of inputs in ``design(rng)``."""

    def measure(truth, rng):
        records = []
        for inputs in design(rng).to_dict("records"):
            outputs = problem.simulator(**inputs, **truth, rng=rng)
            records.append(inputs | _named_outputs(problem, outputs))
        return pd.DataFrame(records, dtype=float)

    return measure


def _named_outputs(problem, result):
    return result if isinstance(result, dict) else {problem.outputs[0]: result}
