"""Posteriors with two equal modes, for curves and for simulators of single readings."""

import numpy as np
import pytest

import botwin as bt
from tests.helpers import lenient

X = np.linspace(0, 1, 20)


def mirrored(x, a):
    return np.sin(10 * x - 16 * (a - 0.5) ** 2)


def swapped(x, a, b):
    return np.exp(-a * x) + np.exp(-b * x)


def measured(function, *truth):
    return {"x": X, "y": function(X, *truth) + 0.02 * np.random.default_rng(0).standard_normal(20)}


def test_a_curves_modes_are_found_weighed_and_listed():
    ranges = {"a": (0.2, 12), "b": (0.2, 12)}
    problem = bt.Problem(lambda a, b: swapped(X, a, b), parameters=ranges, grid={"x": X})
    result = bt.calibrate(problem, measured(swapped, 1.5, 8), seed=0)
    modes = result.modes.sort_values("a")
    np.testing.assert_allclose(modes[["a", "b"]], [[1.5, 8], [8, 1.5]], rtol=0.08)
    np.testing.assert_allclose(modes["probability"], 0.5, atol=0.07)
    assert "The posterior has 2 modes" in str(result)


@pytest.mark.parametrize("criterion", ["auto", "eivar"])
def test_stopping_early_does_not_miss_a_mode(criterion):
    x = np.repeat([0.1, 0.3, 0.5, 0.7, 0.9], 2)
    data = {"x": x, "y": mirrored(x, 0.75) + np.random.default_rng(1).normal(0, 0.2, 10)}
    problem = bt.Problem(mirrored, inputs={"x": (0, 1)}, parameters={"a": (0, 1)})
    result = bt.calibrate(problem, data, noise=0.2, criterion=criterion, budget=100, seed=1)
    assert (result.sample()["a"] < 0.5).mean() == pytest.approx(0.5, abs=0.08)
    assert len(result.runs) < 70


@lenient
def test_a_ridge_is_one_mode():
    ranges = {"a": (0.5, 4), "b": (0.5, 4)}
    problem = bt.Problem(lambda a, b: np.exp(-a * b * X), parameters=ranges, grid={"x": X})
    with pytest.warns(bt.IdentifiabilityWarning, match="separate 'a', 'b'"):
        result = bt.calibrate(problem, measured(lambda x: np.exp(-3 * x)), seed=0)
    draws = result.sample()
    assert len(result.modes) == 1
    assert (draws["a"] * draws["b"]).quantile([0.01, 0.99]).tolist() == pytest.approx(
        [3, 3], abs=0.2
    )
    # Along a·b = 3 the prior's mass is uniform in log a, from 0.75 to 4.
    assert result.interval()["a"] == pytest.approx((0.815, 3.68), rel=0.12)


@pytest.mark.parametrize("seed", [4, 11], ids=["flat from afar", "beyond a ridge of runs"])
def test_a_narrow_mode_that_a_descent_has_reached_is_kept(seed):
    t = np.linspace(0, 2, 40)

    def driven(a):
        return np.sin(np.pi * np.hypot(1, a - 3) * t / 2) ** 2 / np.hypot(1, a - 3) ** 2

    y = driven(4.4) + 0.02 * np.random.default_rng(4259049551).standard_normal(40)
    start = {"a": 8 * np.random.default_rng(seed).uniform(0.1, 0.9)}
    problem = bt.Problem(driven, parameters={"a": (0, 8)}, grid={"t": t})
    result = bt.calibrate(problem, {"t": t, "y": y}, start=start, seed=seed)
    assert sorted(result.modes["a"]) == pytest.approx([1.6, 4.4], abs=0.03)
