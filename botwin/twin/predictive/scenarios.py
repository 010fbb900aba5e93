"""Nested simulation of the next row: scenarios of the inputs, and outputs for each."""

import numpy as np
import pandas as pd

from botwin.data.observations import problem_table
from botwin.data.tables import read_table
from botwin.errors import DataError
from botwin.models.forecasting.forecasters import Forecaster, JointGP
from botwin.models.forecasting.regression import OutputRegression
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Space
from botwin.twin.predictive.options import PredictiveContext


def features(inputs: Space, X: Array, previous: Array, *, published: bool) -> Array:
    """Return the regression's features: the inputs, and by default their latest changes too."""
    turns = 2 * np.pi * X[:, inputs.periodic]
    changes = [] if published else [inputs.difference(X, previous)]
    return np.hstack([X[:, ~inputs.periodic], np.sin(turns), np.cos(turns), *changes])


def simulate(
    context: PredictiveContext, rows: Array, regression: OutputRegression, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return ``s x q`` inputs in the cube, and ``s x r x m`` outputs with NaN where unknown.

    Where only the mean output matters and is known in closed form, ``r`` is 1.
    """
    problem, options, tensor = context.surrogate.problem, context.options, context.surrogate.tensor
    inputs, forecaster = problem.inputs, options.forecaster
    q, s, r = inputs.dim, options.scenarios, options.replications
    periods = dict.fromkeys(np.flatnonzero(inputs.periodic).tolist(), 1.0)
    if isinstance(forecaster, JointGP):
        both = forecaster.predict(tensor(rows), periods).sample(s, rng)
        return inputs.confine(both[:, :q]), both[:, None, q:]
    if not q:
        X = np.empty((1, 0))
    elif isinstance(forecaster, Forecaster):
        X = inputs.confine(forecaster.predict(tensor(rows[:, :q]), periods).sample(s, rng))
    else:
        table = problem_table(
            problem, forecaster(_table(inputs, rows[:, :q]), s, rng), outputs=False
        )
        X = inputs.to_cube({name: table[name] for name in inputs.free}, len(table))
    if options.response is not None:
        return X, _own_outputs(problem, context, X, rows[-1, q:], rng)
    Z = features(inputs, X, rows[-1:, :q], published=options.published)
    mean, sd = regression.predict(Z, rows[-1, q:])
    if options.cvar is None and not options.published:
        return X, mean[:, None]
    return X, mean[:, None] + sd * rng.standard_normal((len(X), r, len(sd)))


def _own_outputs(
    problem: Problem, context: PredictiveContext, X: Array, last: Array, rng: np.random.Generator
) -> Array:
    response, r = context.options.response, context.options.replications
    assert response is not None
    before = dict(zip(problem.outputs, problem.unwarp(last).tolist(), strict=True))
    table = read_table(
        response(_table(problem.inputs, X.repeat(r, 0)), before, rng), problem.outputs
    )
    if len(table) != len(X) * r:
        raise DataError(f"The response gave {len(table)} rows for {len(X) * r} rows of inputs.")
    return problem.warp(table[list(problem.outputs)].to_numpy()).reshape(len(X), r, -1)


def _table(inputs: Space, X: Array) -> pd.DataFrame:
    return pd.DataFrame(inputs.from_cube(X), pd.RangeIndex(len(X)))
