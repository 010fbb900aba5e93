"""A sensor whose step is large beside its noise, on a signal that moves slowly."""

import numpy as np
import pytest

import botwin as bt
from botwin.filtering.batch import Batch, Linearisation
from botwin.filtering.model import StateSpace
from botwin.filtering.rounding import lasting_rounding, rounded, without_repeats

PROBLEM = bt.Problem(
    lambda load, gain: 20 + gain * load, inputs={"load": (0, 10)}, parameters={"gain": (0.2, 1.5)}
)
MODEL = StateSpace.plain(PROBLEM.parameters, np.ones(1), inputs=1)


def batch_of(readings, simulated):
    Y, mean = np.array([readings, simulated], dtype=float)[..., None]
    line = Linearisation(np.zeros(1), mean, np.ones((len(Y), 1, 1)), 0 * mean)
    positions = np.arange(1.0, len(Y) + 1)
    return Batch(0, 1.0, 0 * mean, Y, 0 * mean, np.ones_like(Y), positions, linearisation=line)


def followed(gains, rows):
    rng = np.random.default_rng(0)
    twin = bt.Twin(PROBLEM, seed=0)
    for index, gain in enumerate(gains):
        t = index + np.arange(rows) / rows
        load = 5 + np.sin(t * rows**0.5 / 35) if index else rng.uniform(0, 10, 40)
        exact = 20 + gain * load + rng.normal(0, 0.03, len(load))
        twin.update({"load": load, "y": np.round(2 * exact) / 2})
    return twin.history


@pytest.mark.parametrize(
    ("readings", "simulated", "step"),
    [
        ([1.0, 1.0, 1.32, 1.65, 1.97, 3.9], [1, 1.1, 1.3, 1.6, 2, 4], 0.33),
        ([0, 0, 0.3, 1.7, 2.4, 5], [0, 0.1, 0.3, 1.7, 2.4, 5], 0),  # a sensor that is at rest
        ([1, 1, 2, 2, 3, 3], [1, 1, 2, 2, 3, 3], 0),  # exact replicates on an even grid
        ([1, 1, 1, 1, 2, 2], [1, 1, 1, 1, 1.4, 1.8], 0),  # a jump in exact data
        ([4, 4, 4], [1, 2, 3], 0),
    ],
)
def test_the_step_is_read_from_the_readings(readings, simulated, step):
    model = rounded(MODEL, [batch_of(readings, simulated)])
    assert model.rounding == pytest.approx([step], abs=0.011)


def test_a_run_counts_once_unless_the_simulator_moves_by_a_step():
    slow = batch_of([1, 1, 1, 2, 3, 3, 3], 0.1 * np.arange(7))
    stuck = batch_of([3, 3, 3], [3, 5, 7])
    model = rounded(MODEL, [slow, stuck])
    assert np.flatnonzero(without_repeats(model, slow).seen).tolist() == [1, 3, 5]
    assert without_repeats(model, stuck).seen.all()
    assert lasting_rounding(model, [slow, stuck]) == pytest.approx([1 / 24])


@pytest.mark.journey
@pytest.mark.parametrize(("rows", "batches"), [(20, 40), (2, 120)])
def test_the_sensors_steps_are_not_changes(rows, batches):
    history = followed([0.8] * batches, rows)
    assert not history["alarm"].any()
    assert ((history["gain_lower"] < 0.8) & (history["gain_upper"] > 0.8)).mean() > 0.85


def test_a_change_of_a_few_steps_is_found():
    history = followed([0.8] * 20 + [1.1] * 8, 20)
    [alarm] = np.flatnonzero(history["alarm"])
    assert alarm in (20, 21)
    assert history["gain"].iloc[-1] == pytest.approx(1.1, abs=0.05)
