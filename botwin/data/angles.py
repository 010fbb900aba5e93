"""Readings of angles: the bearings that they give a problem, and the turn that each is put on."""

from dataclasses import replace

import numpy as np

from botwin.data.observations import Observations
from botwin.problem.angles import Bearing, nearest_turn, start_of_turn
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_ARC = 0.25  # of a turn, to either side of their mean: readings within it need only one bearing
_SLOW = 1 / 6  # of a turn between neighbours, under which three readings have a clear mean


def oriented(problem: Problem, given: Observations) -> tuple[Problem, Observations]:
    """Return a problem with the bearings of some readings, and those readings on its turns."""
    if not problem.angles:
        return problem, given
    problem = problem.facing(bearings_of(problem, given))
    return problem, turned(problem, given)


def bearings_of(problem: Problem, given: Observations) -> dict[str, Bearing]:
    """Return the bearing of each angle that has a reading."""
    bearings = {}
    for name, period in problem.angles.items():
        j = problem.outputs.index(name)
        if not len(rows := _in_order(given, j)):
            continue
        y = given.Y[rows, j]
        low, mean = start_of_turn(y, period), float(_angle(_phasors(y, period).sum(), period))
        spread = abs(nearest_turn(y, mean, period) - mean).max() / period
        if problem.inputs.dim != 1 or (problem.curve is None and spread < _ARC):
            bearings[name] = Bearing.towards(mean, low)
            continue
        [along] = problem.inputs.free
        x, track = problem.inputs.from_cube(given.X[rows])[along], _track(y, period)
        if problem.curve is None:
            bearings[name] = Bearing(along, x, track, low)
        else:
            anchor = int(abs(problem.curve.coordinate(j) - x[0]).argmin())
            bearings[name] = Bearing(along, x[:1], track[:1], low, anchor)
    return bearings


def turned(problem: Problem, given: Observations, forecast: Array | None = None) -> Observations:
    """Put readings on the turns that a problem's runs are put on.

    Those of a curve that is unwrapped follow an ``n x m`` forecast, or else each other.
    """
    Y = problem.turned(given.Y, given.X)
    for name, period in problem.angles.items():
        j, bearing = problem.outputs.index(name), problem.bearing(name)
        if bearing.anchor is None or not len(rows := _in_order(given, j)):
            continue
        if forecast is None:
            track = _track(Y[rows, j], period)
            track += nearest_turn(track[0], bearing.values[0], period) - track[0]
        else:
            track = forecast[rows, j]
        Y[rows, j] = nearest_turn(Y[rows, j], track, period)
    return replace(given, Y=Y)


def _in_order(given: Observations, output: int) -> Array:
    """Return the rows that have a reading of an output, in the order of their inputs."""
    order = np.lexsort([given.Y[:, output], *given.X.T])
    return order[~np.isnan(given.Y[order, output])]


def _track(y: Array, period: float) -> Array:
    """Unwrap a series. A slow one is first averaged in threes, so that a spike adds no turn."""
    phasors = _phasors(y, period)
    steps = abs(_angle(phasors[1:] / phasors[:-1], period)) / period
    if len(y) > 3 and np.quantile(steps, 0.75) < _SLOW:
        sums = phasors[:-2] + phasors[1:-1] + phasors[2:]
        phasors = np.pad(sums, 1, "edge")
    return np.unwrap(_angle(phasors, period), period=period)


def _phasors(angles: Array, period: float) -> Array:
    return np.exp(2j * np.pi * angles / period)


def _angle(phasors: Array, period: float) -> Array:
    return np.angle(phasors) * period / (2 * np.pi)
