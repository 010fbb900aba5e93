"""A small fleet of straight lines, whose posterior has a closed form."""

import numpy as np
import pandas as pd

import botwin as bt

X = np.linspace(0, 1, 11)
NOISE = 0.1


def curve(level, slope):
    return level + slope * X


def problem(simulator=curve, **options):
    parameters = {"level": (0, 10), "slope": (-5, 5)}
    return bt.Problem(simulator, grid={"x": X}, **{"parameters": parameters} | options)


def lines(units=16, seed=0, readings=6, spread=(0.5, 0.3), noise=NOISE):
    """Return the readings of some units, and their true parameters."""
    rng = np.random.default_rng(seed)
    values = np.array([5.0, 1.0]) + np.array(spread) * rng.standard_normal((units, 2))
    truth = pd.DataFrame(values, [f"U{each}" for each in range(units)], ["level", "slope"])
    return measured(truth, rng, readings, noise), truth


def measured(truth, rng, readings=6, noise=NOISE):
    tables = []
    for name, (level, slope) in truth.iterrows():
        x = np.sort(rng.choice(X, readings, replace=False))
        y = level + slope * x + noise * rng.standard_normal(readings)
        tables.append(pd.DataFrame({"serial": name, "x": x, "y": y}))
    return pd.concat(tables, ignore_index=True)


def calibrated(data, problem=None, **options):
    problem = problem or globals()["problem"]()
    return bt.calibrate_fleet(problem, data, **{"unit": "serial", "seed": 0} | options)


def scores(fleet, truth):
    """Return the errors of a fleet's estimates, over their standard deviations."""
    table = fleet.units.loc[truth.index]
    columns = {}
    for name in truth:
        deviation = (table[f"{name}_upper"] - table[f"{name}_lower"]) / 3.29
        columns[name] = (table[name] - truth[name]) / deviation
    return pd.DataFrame(columns)
