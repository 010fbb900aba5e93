"""Stacking against a general optimiser, and the plain forecasts against least squares."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import gmean

import botwin as bt
from botwin.filtering import settings
from botwin.filtering.stacking import Stack
from tests.helpers import lenient

ONES = np.ones((8, 1))


def scored(batches, spike=0.0):
    """The filter's errors are independent. Two others' cancel, and a third's are far larger."""
    rng, stack, record, losses = np.random.default_rng(0), Stack.empty(4, 1), [], []
    for t in range(batches):
        own, shared, wild, noise = rng.standard_normal((4, 8, 1))
        forecasts = np.array([own, 2 * shared, -shared, 5 * wild])
        readings = 0.3 * noise + spike * (t == 5) * np.eye(8, 1)
        typical = np.sqrt(np.mean((readings - stack.combined(forecasts, ONES)) ** 2))
        record.append((readings - forecasts)[..., 0] / np.sqrt(typical))
        losses.append(8 * typical)
        stack = stack.scored(readings, forecasts, ONES)
    return stack, record, losses


def test_the_weights_solve_the_constrained_regression():
    stack, record, losses = scored(30)
    memories = settings.STACK_MEMORY ** np.arange(30)[::-1]
    errors = np.hstack([each * memory**0.5 for each, memory in zip(record, memories, strict=True)])
    ridge = settings.RIDGE * gmean(losses, weights=memories)
    best = minimize(
        lambda w: ((w @ errors) ** 2).sum() + ridge * w[1:] @ w[1:],
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(stack.weights[0], best.x, atol=1e-4)
    np.testing.assert_allclose(stack.weights[0], [0, 1 / 3, 2 / 3, 0], atol=0.05)


def test_a_spike_does_not_decide_the_weights():
    np.testing.assert_allclose(scored(30, 1e4)[0].weights, scored(30)[0].weights, atol=0.05)


def test_the_filter_stands_alone_at_first_and_on_a_row_where_the_others_are_far_off():
    forecasts = np.array([0.0, 1.0, 1.0, 1.0])[:, None, None] * np.array([[1.0], [1000.0]])
    assert not Stack.empty(4, 1).combined(forecasts, ONES[:2]).any()
    near, far = scored(30)[0].combined(forecasts, ONES[:2])[:, 0]
    assert near == pytest.approx(1, abs=0.05)
    assert abs(far) < 0.5


def test_exact_forecasts_and_an_output_with_no_reading_leave_the_record_empty():
    readings = np.array([[1.0, np.nan]] * 3)
    stack = Stack.empty(2, 2).scored(readings, np.ones((2, 3, 2)), np.ones((3, 2)))
    np.testing.assert_array_equal(stack.weights, [[1, 0], [1, 0]])


@lenient
def test_an_error_that_swings_smoothly_is_forecast_better_than_by_its_last_residual():
    rng, t = np.random.default_rng(0), np.arange(300.0)
    x = rng.random(len(t))
    error = 0.3 * np.sin(t / 15)
    y = 0.5 * x + error + rng.normal(0, 0.002, len(t))
    problem = bt.Problem(lambda t, x, k: k * x, time="t", forcing=["x"], parameters={"k": (0, 1)})
    twin = bt.Twin(problem, seed=0)
    for rows in np.split(np.arange(len(t)), range(180, len(t), 6)):
        twin.update({"t": t[rows], "x": x[rows], "y": y[rows]})
    held = error[180:].reshape(-1, 6) - error[179:-1:6, None]
    assert np.sqrt((twin.history["y_rmse"][6:] ** 2).mean()) < 0.7 * held[5:].std()
