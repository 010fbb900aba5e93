"""Data and oracles that several test files use."""

import time

import numpy as np
import pytest
import torch

import botwin as bt
from botwin.twin.feed.feed import Feed
from botwin.twin.view import TwinView

lenient = pytest.mark.filterwarnings("ignore::botwin.BotwinWarning")


def sobol(n, d, seed=0):
    return torch.quasirandom.SobolEngine(d, scramble=True, seed=seed).draw(n, dtype=torch.float64)


def wave(Z):
    return torch.sin(10 * Z[..., :1] - 5 * Z[..., 1:2])


def two_outputs(Z):
    return torch.cat([wave(Z), 100 * torch.cos(7 * Z[..., :1] + 4 * Z[..., 1:2] ** 2)], dim=-1)


class Counted:
    """A simulator that remembers its calls."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, **point):
        self.calls.append(point)
        return self.function(**point)


def unit_problem(simulator, **options):
    return bt.Problem(simulator, inputs={"x": (0, 1)}, parameters={"theta": (0, 1)}, **options)


def bend(x, theta):
    """Smooth and monotone in theta, so that it calibrates in a few runs."""
    return np.exp(theta * x) + theta


def bend_data(theta=0.6, n=20, noise=0.03, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return {"x": x, "y": bend(x, theta) + noise * rng.standard_normal(n)}


def fed_from(twin, table, batching, first=1, **options):
    """Do to a saved twin what ``botwin run`` would. Return the plan, and the steps."""
    view = TwinView(twin)
    feed = Feed(twin.problem, view.declared, view.store, batching, first)
    plan = feed.plan(table, **options)
    steps = list(feed.take(plan, view))
    feed.conclude(plan)
    return plan, steps


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def autoregressive(rho, count, seed):
    z = np.random.default_rng(seed).standard_normal(count)
    for i in range(1, count):
        z[i] = rho * z[i - 1] + (1 - rho**2) ** 0.5 * z[i]
    return z
