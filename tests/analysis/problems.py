"""Small problems whose answers are known, and brute force on their simulators."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import botwin as bt
from tests.helpers import Counted

RANGES = {"a": (0.5, 3), "k": (0.1, 2), "c": 0.0}
GRID = np.linspace(0, 10, 51)
FAR = pd.DataFrame({"x": np.linspace(5, 10, 6)})


def decay(x, a, k, c=0.0):
    return {"y": a * np.exp(-k * x) + c, "w": a * k * x}


def decay_data(seed=0, n=20):
    x = np.linspace(0, 3, n)
    noise = 0.05 * np.random.default_rng(seed).standard_normal(n)
    return pd.DataFrame({"x": x, "y": decay(x, 2, 0.5)["y"] + noise})


def decay_problem(kind, simulator=decay):
    common = {"parameters": RANGES, "outputs": ["y", "w"]}
    if kind == "readings":
        return bt.Problem(Counted(simulator), inputs={"x": (0, 10)}, **common)
    return bt.Problem(Counted(lambda **e: simulator(GRID, **e)), grid={"x": GRID}, **common)


@cache
def _calibrated(kind):
    result = bt.calibrate(decay_problem(kind), decay_data(), noise={"w": 0.2}, seed=0)
    result.interval()
    return result


def calibrated(kind):
    """A result that has been asked nothing. Its simulator's calls are shared with others'."""
    result = _calibrated(kind)
    return bt.calibration.result.housed(result, bt.calibration.result.labels_of(result), None)


def calls(source):
    return len((source.problem.source or source.problem).simulator.calls)


def brute_force(source, function, count=3000):
    """The function of some parameters, at draws of a posterior."""
    return np.array([function(**each) for each in source.sample(count, seed=7).to_dict("records")])


def ends_off(interval, exact):
    return abs(interval - np.quantile(exact, [0.05, 0.95])).max() / exact.std()


def lag(t, u, gain, rate, state=None):
    """A first-order lag, and its running total, which has no sensor."""
    level, total, held = (0.0, 0.0, 0.0) if state is None else state
    y = lfilter([rate], [1, rate - 1], gain * np.append(held, u[:-1]), zi=[(1 - rate) * level])[0]
    totals = total + y.cumsum()
    return {"y": y, "total": totals, "state": (y[-1], totals[-1], u[-1])}


def lag_problem(*, stateful=True):
    def stateless(t, u, gain, rate):
        return lag(t, u, gain, rate)

    ranges = {"gain": (0.5, 4), "rate": (0.02, 0.5)}
    simulator = lag if stateful else stateless
    return bt.Problem(simulator, time="t", forcing=["u"], parameters=ranges, outputs=["y", "total"])


def forcing(first, last):
    t = np.arange(first, last, dtype=float)
    return pd.DataFrame({"t": t, "u": 1 + np.sign(np.sin(t / 3 + 0.1))})


def lag_record(gains, rows=20, seed=0):
    """A batch for each gain, which changes at once and takes effect through the lag."""
    table = forcing(0, rows * len(gains))
    exact = lag(table["t"], table["u"].to_numpy() * np.repeat(gains, rows), 1.0, 0.15)["y"]
    return table.assign(y=exact + 0.05 * np.random.default_rng(seed).standard_normal(len(table)))


def fed(twin, record, rows=20, first=60):
    twin.update(record[:first])
    for start in range(first, len(record), rows):
        twin.update(record[start : start + rows])
    return twin
