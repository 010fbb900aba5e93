"""A fleet's population and its units, as tables in the user's names and units."""

from itertools import combinations

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from botwin.data.tables import beside
from botwin.fleet.inference.population import Population
from botwin.fleet.outcome import Outcome
from botwin.problem.ranges import Array, Space

LEVEL = 0.9
_SHARES = 0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2
_ENDS = "", "_lower", "_upper"
_NODES = 21  # of Gauss-Hermite quadrature


def units_table(outcome: Outcome, unit: str) -> pd.DataFrame:
    """Return a row for each unit: its estimates, their intervals, and how it fits the fleet."""
    space = outcome.problem.parameters
    problem = outcome.problem
    median, *ends = np.quantile(outcome.theta, _SHARES, axis=0)
    turn = space.confine(median) - median
    estimates = space.from_cube(median)
    lower, upper = (_unwrapped(space, each + turn) for each in ends)
    own: dict[str, Array] = {}
    for i, name in enumerate(space.free):
        own |= {f"{name}_lower": lower[:, i], f"{name}_upper": upper[:, i]}
    own |= {"readings": outcome.readings.counts.sum(1), "belongs": outcome.belonging}
    noises = outcome.noise_of_units.T
    own |= {f"{name}_noise": each for name, each in zip(problem.outputs, noises, strict=True)}
    names = pd.Index([each.name for each in outcome.members], name=unit)
    return pd.DataFrame(estimates | beside(own, space), names)


def population_table(outcome: Outcome) -> pd.DataFrame:
    """Return a row for each free parameter: the units' mean and standard deviation, with ends."""
    population = outcome.draws.population
    space = outcome.problem.parameters
    spread = population.embedded(np.sqrt(np.einsum("gii->gi", population.covariance)))
    shared = ~np.isin(range(space.dim), population.own)
    median = np.median(population.mean, axis=0)
    mean = population.mean + space.confine(median) - median

    nodes, weights = hermegauss(_NODES)
    values = np.array([_unwrapped(space, mean + node * spread) for node in nodes])
    means = np.average(values, axis=0, weights=weights)
    deviations = np.sqrt(np.average((values - means) ** 2, axis=0, weights=weights)) * ~shared
    columns = _with_ends("mean", means) | _with_ends("sd", deviations)
    return pd.DataFrame(columns, pd.Index(space.free, name="parameter"))


def correlations_table(population: Population) -> pd.DataFrame:
    """Return a row for each pair of parameters that differ between the units."""
    names = np.array(population.space.free)[population.own].tolist()
    pairs = np.array([*combinations(range(len(names)), 2)], dtype=int).reshape(-1, 2)
    spread = np.sqrt(np.einsum("gii->gi", population.covariance))
    first, second = pairs.T
    draws = population.covariance[:, first, second] / (spread[:, first] * spread[:, second])
    index = pd.MultiIndex.from_arrays([[names[i] for i in first], [names[i] for i in second]])
    return pd.DataFrame(_with_ends("correlation", draws), index)


def _with_ends(name: str, draws: Array) -> dict[str, Array]:
    quantiles = np.quantile(draws, _SHARES, axis=0).reshape(len(_SHARES), -1)
    return {name + end: each for end, each in zip(_ENDS, quantiles, strict=True)}


def _unwrapped(space: Space, cube: Array) -> Array:
    """Map ``n x p`` points to the user's units. A periodic parameter may pass its bounds."""
    columns = space.from_cube(cube)
    low, high = np.array([[space[name].low, space[name].high] for name in space.free]).T
    values = np.column_stack([columns[name] for name in space.free])
    return np.where(space.periodic, low + cube * (high - low), values)
