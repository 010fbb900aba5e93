"""Random simulators that several test files use."""

import numpy as np
import pandas as pd

import botwin as bt

DAYS = np.arange(1.0, 21.0)


def walk(drift, volatility, rng):
    return (drift + volatility * rng.standard_normal(len(DAYS))).cumsum()


def walk_problem(simulator=walk, **options):
    parameters = {"drift": (-2, 2), "volatility": bt.Range(0.3, 3, log=True)}
    return bt.Problem(simulator, grid={"t": DAYS}, parameters=parameters, **options)


def walks(count=1, seed=0, drift=0.5, volatility=1.0):
    rng = np.random.default_rng([seed, 7])
    paths = [walk(drift, volatility, rng) for _ in range(count)]
    return pd.DataFrame({"t": np.tile(DAYS, count), "y": np.concatenate(paths)})


def exact_walk(data, noise=0.0):
    """Return the 90% intervals of the exact posterior, on a grid."""
    drift, volatility = np.linspace(-2, 2, 801), np.geomspace(0.3, 3, 200)
    residuals = data["y"].to_numpy().reshape(-1, 1, len(DAYS)) - drift[:, None] * DAYS
    values, vectors = np.linalg.eigh(np.minimum.outer(DAYS, DAYS))
    variances = volatility[:, None] ** 2 * values + noise**2
    squares = ((residuals @ vectors) ** 2).sum(0) @ (1 / variances).T
    logs = -(squares + len(residuals) * np.log(variances).sum(1)) / 2
    weights = np.exp(logs - logs.max())
    return {
        "drift": ends(drift, weights.sum(1)),
        "volatility": ends(volatility, weights.sum(0)),
    }


def ends(values, weights):
    return np.interp([0.05, 0.95], weights.cumsum() / weights.sum(), values)


def assert_like(found, exact, wider=1.45, off=0.25):
    """Each interval is about as wide as the exact one, and its middle within a share of that."""
    for name, (low, high) in exact.items():
        assert 0.8 < np.ptp(found[name]) / (high - low) < wider, (name, found[name], low, high)
        assert abs(np.mean(found[name]) - (low + high) / 2) < off * (high - low), name
