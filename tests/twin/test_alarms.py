"""What raises an alarm, and what is then said. The rates are in `benchmarks.twin.alarms`."""

from itertools import islice

import numpy as np
import pytest
from scipy.signal import lfilter

import botwin as bt
from botwin.examples import sine, wake
from tests.helpers import bend, lenient, unit_problem

pytestmark = lenient
X = np.linspace(0, 1, 30)


def followed(errors, **settings):
    twin = bt.Twin(unit_problem(bend), budget=14, seed=0, **settings)
    return [twin.update({"x": X, "y": bend(X, 0.5) + 0.02 * each}) for each in errors]


def white(batches):
    return np.random.default_rng(0).standard_normal((batches, len(X)))


def test_correlated_noise_raises_none_even_in_the_first_batches():
    errors = lfilter([0.19**0.5], [1, -0.9], white(12).ravel()).reshape(12, -1)[6:]
    assert not any(each.alarm for each in followed(errors))


def test_an_alarm_is_overturned_by_a_correlation_that_the_first_batch_hid():
    x, rng = np.linspace(0, 1, 50), np.random.default_rng([39, 15])
    errors = lfilter([1], [1, -0.9], rng.normal(0, 0.1 * 0.19**0.5, 300))[200:].reshape(2, -1)
    ranges = {"a": (-2, 4), "b": (-2, 6)}
    line = bt.Problem(lambda x, a, b: a + b * x, inputs={"x": (0, 1)}, parameters=ranges)
    twin = bt.Twin(line, false_alarm_rate=0.02, seed=39)
    assert not any(twin.update({"x": x, "y": 1 + 2 * x + each}).alarm for each in errors)


@pytest.mark.parametrize("rows", [1, 30])
def test_one_spike_raises_none_even_at_a_high_rate(rows):
    """Alone in its batch, it looks just like a step."""
    twin, errors = bt.Twin(unit_problem(bend), budget=14, seed=0, false_alarm_rate=0.05), white(14)
    errors[[5, 9, 12], 26] += 10, -40, 1000
    for t, each in enumerate(errors):
        kept = [26] if t and rows == 1 else slice(None)
        assert not twin.update({"x": X[kept], "y": (bend(X, 0.5) + 0.02 * each)[kept]}).alarm
    assert twin.estimate["theta"] == pytest.approx(0.5, abs=0.01)


def test_a_tenfold_error_is_said_when_established_ends_with_the_fault_and_is_found_again():
    errors = white(26)
    errors[5:20] *= 10
    errors[25:] *= 10
    steps = followed(errors)
    assert [each.index for each in steps if each.alarm] == [5, 25]
    assert [steps[t].unexplained for t in (5, 8, 19, 22)] == [False, True, True, False]
    assert steps[5].state == "not yet known"


def test_a_steady_misfit_does_not_hide_a_tenfold_error():
    errors = white(17) + 4 * np.sin(17 * X)
    errors[8:14] *= 10
    steps = followed(errors)
    assert next(each.index for each in steps if each.alarm) <= 9
    assert [steps[t].unexplained for t in (8, 11, 13, 16)] == [False, True, True, False]
    assert steps[8].state == "not yet known"


def test_a_step_whose_first_batch_follows_a_wild_one_is_not_left_unexplained():
    twin, rng = bt.Twin(sine.problem(), seed=0), np.random.default_rng(0)
    for t in range(22):
        batch = sine.measure(0.3 if t < 14 else 0.8, 3 if t else 12, noise=0.1, seed=rng)
        twin.update(
            batch.assign(
                y=batch["y"] + (t == 13) * np.array([0.45, -0.45, 0.45]).take(batch.index % 3)
            )
        )
    assert (twin.state, twin.estimate["theta"]) == ("changed", pytest.approx(0.8, abs=0.03))
    assert twin.history["alarm"].sum() == 1


@pytest.mark.journey
def test_a_swift_drift_on_sparse_readings_leaves_the_twin_unsure_and_not_wrong():
    """One reading on the third day suggests that the wake has gone. Later days show it at 24°."""
    states = []
    for seed in range(3):
        twin = bt.Twin(wake.problem(), seed=seed)
        for day, batch in islice(wake.stream(), 3):
            step = twin.update(batch, time=day)
        assert step.interval()["offset"][1] > 22
        states.append(step.state)
    assert states.count("drifting") <= 1  # it says so in one seed of thirty


def test_an_alarm_is_checked_with_runs_at_the_old_parameters_and_the_new():
    twin = bt.Twin(sine.problem(), seed=0)
    for t in range(5):
        step = twin.update(sine.measure(0.2 if t < 4 else 0.8, 12, noise=0.1, seed=t))
    checks = twin.runs[-step.runs :][:2]
    assert checks["theta"].tolist() == pytest.approx([0.2, 0.8], abs=0.03)
    assert checks["x"].nunique() == 1


def test_an_offset_that_a_parameter_would_make_is_put_down_to_the_parameter():
    ranges = {"floor": (0, 2), "theta": (0, 1)}
    problem = bt.Problem(
        lambda floor, theta: floor + bend(X, theta), grid={"x": X}, parameters=ranges
    )
    twin = bt.Twin(problem, seed=0)
    for t, errors in enumerate(white(11)):
        twin.update({"x": X, "y": 0.5 + 0.6 * (t >= 6) + bend(X, 0.5) + 0.02 * errors})
    assert (twin.state, twin.estimate["floor"]) == ("changed", pytest.approx(1.1, abs=0.02))
