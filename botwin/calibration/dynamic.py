"""Calibrating a simulator that has memory: as curves over its record, and beyond that record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botwin.calibration.inference.posterior import Posterior
from botwin.data.declared import Declared
from botwin.data.digits import rounding_steps
from botwin.data.forcing import Forcing
from botwin.data.forcing_tables import experiment_labels, read_forcing
from botwin.data.observations import prediction_table, problem_table, read_inputs, stated_noise
from botwin.data.sentinels import check_sentinels, values_by_name
from botwin.data.tables import Table, read_table
from botwin.errors import BotwinWarning, warn
from botwin.problem.grid import interpolate
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Space
from botwin.simulation.blanks import blank_in, breakdowns, filled
from botwin.simulation.loop import require_successes
from botwin.simulation.replay import over, record_in
from botwin.simulation.runner import Runner
from botwin.simulation.runs import Run, cautions
from botwin.storage.records import forcing_from
from botwin.surrogate.slices import Slices
from botwin.surrogate.tangent import Tangent, above_rounding, valid_steps

BEYOND = 10.0  # in the cube, for rows that are not of the record
_STEP = 0.5, 1e-4  # for a derivative: in posterior standard deviations, and at least in widths


def bound(
    problem: Problem, data: Table, declared: Declared
) -> tuple[Problem, Table, list[BotwinWarning]]:
    """Return the curves of a dynamic problem over some data, that data for them, and warnings."""
    table = problem_table(problem, data, declared)
    assert problem.dynamics is not None
    check_sentinels(table, values_by_name(problem.dynamics, None), declared.no_data)
    record = record_in(problem, table)
    coordinates = {name: each[record.points] for name, each in _coordinates(record.curves).items()}
    return record.curves, table.iloc[record.rows].assign(**coordinates), record.warnings


def as_saved(problem: Problem, saved: Mapping[str, Any] | None) -> Problem:
    """Return a problem as a saved calibration had it: a dynamic one, over that one's record."""
    if not (problem.dynamics and saved and saved["forcing"]):
        return problem
    return over(problem, forcing_from(saved["forcing"], len(problem.outputs)))


def predict(
    posterior: Posterior, inputs: Table | None, declared: Declared, level: float, *, noise: bool
) -> pd.DataFrame | None:
    """Predict rows that bring their own forcing. Return None if they have only their times.

    A table goes on from the record's earlier rows. Only if it leaves the record is it simulated.
    """
    curves = posterior.surrogate.problem
    problem, record = curves.source, curves.forcing
    assert problem is not None
    dynamics = problem.dynamics
    assert dynamics is not None
    inputs = pd.DataFrame(record.columns(dynamics)) if inputs is None else inputs
    names = dynamics.forcing
    if names and not read_table(inputs, names, optional=names, text=names).shape[1]:
        return None
    table = problem_table(problem, inputs, declared, outputs=False)
    sd, found = (
        stated_noise(problem, table, declared),
        np.empty((3, len(table), len(problem.outputs))),
    )
    for label, indices in by_experiment(problem, table):
        rows, stated = table.iloc[indices], sd[indices]
        if (at := on_curves(curves, label, rows)) is not None:
            X = read_inputs(curves, problem_table(curves, at, outputs=False))
            found[:, indices] = at_times(posterior, X, stated, level=level, noise=noise)
            continue
        needed, places, warnings = continued(curves, label, rows)
        linear = _simulated(posterior, problem, needed).at_rows(places)
        warn(*warnings, *breakdowns(problem, record, linear.blank))
        X = np.full((len(rows), curves.inputs.dim), BEYOND)
        bounds = posterior.predict(X, stated, level, noise=noise, model=linear.at_rows)
        found[:, indices] = np.where(linear.blank, np.nan, bounds)
    return prediction_table(curves, table.index, found)


def by_experiment(problem: Problem, table: pd.DataFrame) -> list[tuple[str, Array]]:
    """Return the label of each experiment in a table, with the indices of its rows."""
    assert problem.dynamics is not None
    labels = experiment_labels(problem.dynamics, table)
    return [(label, np.flatnonzero(labels == label)) for label in pd.unique(labels)]


def on_curves(curves: Problem, label: str, rows: pd.DataFrame) -> pd.DataFrame | None:
    """Return the coordinates of one experiment's rows, if the record has each, forcing and all."""
    assert curves.source is not None
    assert curves.source.dynamics is not None
    own = curves.forcing.experiments == label
    places = curves.forcing[own].places_of(curves.source.dynamics, rows)
    return None if places is None else pd.DataFrame(_coordinates(curves))[own].iloc[places]


def continued(
    curves: Problem, label: str, rows: pd.DataFrame
) -> tuple[Forcing, Array, list[BotwinWarning]]:
    """Put one experiment's rows after the record's earlier ones.

    Returns:
        The forcing that a run needs, the index in that of each row, and warnings of any gaps.
    """
    problem, record = curves.source, curves.forcing
    assert problem is not None
    assert problem.dynamics is not None
    blanks = dict.fromkeys(problem.dynamics.forcing, 0.0)
    first = read_forcing(problem, rows[:1].fillna(blanks), record[:0])[0]
    past = record[(record.experiments == label) & (record.instants < first.instants[0])]
    new, warnings = read_forcing(problem, rows, past)
    new, places = new.once_each()
    whole = Forcing.joined(past, new)
    needed = whole[whole.first_needed(problem.dynamics, len(past)) :]
    return needed, places + len(needed) - len(new), warnings


def at_times(posterior: Posterior, X: Array, stated: Array, *, level: float, noise: bool) -> Array:
    """Do `Posterior.predict` within the record, with NaN where most runs give no output."""
    curves, runs = posterior.surrogate.problem, posterior.surrogate.successes
    assert curves.curve is not None
    blank = interpolate(blank_in(curves, runs).mean(0), curves.curve.match(X)) > 0.5
    return np.where(blank, np.nan, posterior.predict(X, stated, level, noise=noise))


class _Linear(Slices):
    """The tangent of ``n`` rows.

    Attributes:
        rounding: The ``n x m`` variances of the simulator's own rounding.
        blank: The ``n x m`` mask of the outputs that it does not give.
    """

    def __init__(self, space: Space, tangent: Tangent, rounding: Array, blank: Array) -> None:
        self._space, self._tangent, self.rounding, self.blank = space, tangent, rounding, blank
        self.spread = abs(tangent.terms[..., 0]).max(0) + 1e-300

    def at_rows(self, rows: Array) -> "_Linear":
        tangent = Tangent(self._tangent.at, self._tangent.terms[rows])
        return _Linear(self._space, tangent, self.rounding[rows], self.blank[rows])

    def mean(self, theta: Array) -> Array:
        gaps, terms = self._space.difference(theta, self._tangent.at), self._tangent.terms
        return terms[..., 0] + np.einsum("nmp,gp->gnm", terms[..., 1:], gaps)

    def variance(self, theta: Array) -> Array:
        return np.broadcast_to(self.rounding, (len(theta), *self.rounding.shape))


def _simulated(posterior: Posterior, problem: Problem, forcing: Forcing) -> _Linear:
    """Run the estimate, and a step from it along each axis of the posterior.

    A step that is lost in the simulator's rounding is made again, and longer.
    """
    space, theta, curves = problem.parameters, posterior.fit.theta, over(problem, forcing)
    gaps = space.difference(posterior.sample(space, 1000, posterior.generator()), theta)
    spread = _STEP[0] ** 2 * gaps.T @ gaps / len(gaps) + np.diag((_STEP[1] * space.widths) ** 2)
    steps = valid_steps(space, theta, np.linalg.cholesky(spread).T)
    runner, made = Runner(curves), dict[bytes, Run]()

    def outputs_along(steps: Array) -> Array:
        """Return the ``(1 + p) x n x m`` outputs at the estimate and at some steps from it."""
        points = np.vstack([theta, theta + steps])
        for point in (each for each in points if each.tobytes() not in made):
            # Each has the number of the first, so that a stochastic simulator's draws are shared.
            [(_, made[point.tobytes()])] = runner.run({0: space.point(point)}, 0)
        runs = [made[each.tobytes()] for each in points]
        require_successes(runs, len(runs))
        outputs = [run.outputs or () for run in runs]
        return np.reshape(outputs, (len(runs), -1, len(forcing))).swapaxes(1, 2)

    try:
        outputs = outputs_along(steps)
        while (longer := above_rounding(space, theta, steps, outputs)) is not None:
            steps, outputs = longer, outputs_along(longer)
    finally:
        runner.close()
    warn(*cautions([*made.values()]))

    units = rounding_steps(outputs)
    warped = problem.warp(problem.turned_to(outputs, outputs[0]))
    rounding = (problem.warp(outputs[0] + units) - warped[0]) ** 2 / 12  # that of a uniform error
    tangent = Tangent.of(theta, steps, np.array([filled(each) for each in warped]))
    return _Linear(space, tangent, np.nan_to_num(rounding), np.isnan(outputs.sum(0)))


def _coordinates(curves: Problem) -> dict[str, Any]:
    """Return the columns that place each row of the record on its curves."""
    assert curves.curve is not None
    *_, time = curves.curve.columns
    return {**curves.curve.columns, time: curves.forcing.times().array}
