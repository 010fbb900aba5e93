import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botwin as bt
from botwin.examples import farm
from botwin.twin.predictive.procedure import cvar
from botwin.twin.predictive.recent import Recent

ROW = farm.grid(1, 3)
LINE = bt.Problem(
    lambda x, k: k * x, inputs={"x": (0, 10)}, parameters={"k": (0, 1)}, vectorized=True
)
QUICK = {"budget": 10, "scenarios": 20, "seed": 0}


def weather(count, decay=0.05, direction=270.0):
    rng = np.random.default_rng(0)
    speed, direction = 8 + 0.1 * rng.normal(size=count).cumsum(), direction + rng.normal(size=count)
    powers = ROW.power(speed, direction, decay) * (1 + 0.01 * rng.normal(size=(count, 3)))
    table = pd.DataFrame(
        powers, pd.date_range("2025", periods=count, freq="10min"), list(ROW.positions)
    )
    return table.assign(speed=speed, direction=direction)


def started(**options):
    twin = bt.PredictiveTwin(ROW.problem(), **QUICK | options)
    twin.update(weather(40)[:30])
    return twin


def feed(twin, table):
    return [twin.update(table[t : t + 1], time=table.index[t]) for t in range(len(table))]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "paper", "alpha": 0.0},
        {"cvar": 0.9},
        {"forecaster": "lagged"},
        {"forecaster": "joint"},
    ],
    ids=str,
)
def test_it_follows_a_change_of_decay(options):
    twin = started(memory=2, **options)
    assert twin.estimate["decay"] == pytest.approx(0.05, abs=0.006)
    step = feed(twin, weather(40, 0.08)[30:34])[-1]
    assert step.estimate["decay"] == pytest.approx(0.08, abs=0.01)
    assert step.forecast["turbine_2"].iloc[0] == pytest.approx(
        weather(40, 0.08)["turbine_2"].iloc[33], rel=0.1
    )
    assert not twin.history["alarm"].any()
    assert twin.history["runs"].min() > 0


@pytest.mark.parametrize(("alpha", "gamma"), [(0.0, 1.0), (0.25, 1.0), (0.25, 0.4)])
def test_equations_4_and_8_by_hand(alpha, gamma):
    """The data says k = 0.2 and the forecast 0.8, so |discrepancy| = 5 |k − 0.8| is at most 4."""
    twin = bt.PredictiveTwin(
        LINE,
        alpha=alpha,
        gamma=gamma,
        forecaster=lambda history, count, rng: {"x": np.full(count, history["x"].iloc[-1])},
        response=lambda inputs, last, rng: {"y": 4 * last["y"] + 0 * inputs["x"]},
        seed=0,
    )
    twin.update({"x": [5.0], "y": [1.0]})
    assert twin.last_fit["k"] == pytest.approx(0.2, abs=0.01)
    assert twin.estimate["k"] == pytest.approx(0.2 + gamma * (0.6 - 0.8 * alpha), abs=0.015)


def test_cvar_is_the_mean_of_the_tail():
    losses = stats.norm.ppf(np.linspace(0, 1, 20_001)[1:-1])[None]
    assert cvar(losses, 0.9)[0] == pytest.approx(
        stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, abs=0.005
    )


def test_wind_that_puts_no_turbine_in_a_wake_and_empty_rows_move_nothing():
    twin = started()
    before, table = twin.estimate, weather(40, direction=180.0)[30:33]
    table.iloc[1] = np.nan
    assert [step.estimate for step in feed(twin, table)] == [before] * 3


@pytest.mark.parametrize("fault", ["stopped", "stuck", "gap"])
@pytest.mark.filterwarnings("ignore::botwin.SensorWarning")
def test_faults_do_not_move_the_estimate(fault):
    twin, table = started(), weather(40)[30:37]
    if fault == "gap":
        table.index += pd.Timedelta(days=3)
    else:
        table[{"stopped": "turbine_2", "stuck": "speed"}[fault]] = (
            0.0 if fault == "stopped" else 8.0
        )
    steps = feed(twin, table)
    np.testing.assert_allclose(twin.history["decay"], 0.05, atol=0.008)
    assert [type(w) for step in steps for w in step.warnings] == [bt.SensorWarning] * (
        fault != "gap"
    )


def test_a_gap_in_time_becomes_empty_rows_and_a_setting_is_not_stuck():
    recent, rows = Recent(1, 1), np.column_stack([np.arange(20.0), np.ones(20)])
    np.testing.assert_array_equal(recent.unstuck(rows), rows)
    recent.extend(rows, np.arange(20.0))
    assert np.isnan(recent.extend(np.array([[7.0, 1.0]]), np.array([23.0]))).all()
    np.testing.assert_array_equal(recent.rows[-5:, 0], [19, np.nan, np.nan, np.nan, 7])


def test_a_stochastic_simulator_meets_the_same_noise_at_every_value():
    def line(x, k, rng):
        return k * x + rng.normal(size=len(x))

    problem = bt.Problem(line, inputs=LINE.inputs, parameters=LINE.parameters, vectorized=True)
    twin, x = bt.PredictiveTwin(problem, **QUICK), np.linspace(1, 10, 30)
    first = twin.update({"x": x, "y": 0.3 * x}).estimate
    assert twin.update({"x": [0.0], "y": [0.5]}).estimate == first


def test_a_restart_changes_nothing_and_the_two_kinds_of_twin_do_not_mix(tmp_path):
    straight, table = started(), weather(40, 0.06)[30:33]
    started(path=tmp_path).close()
    feed(straight, table)
    for t in range(3):
        with bt.PredictiveTwin(ROW.problem(), path=tmp_path) as twin:
            feed(twin, table[t : t + 1])
    pd.testing.assert_frame_equal(twin.history, straight.history, check_exact=True)
    with pytest.raises(bt.StateError, match="PredictiveTwin"):
        bt.Twin(ROW.problem(), path=tmp_path)


def test_a_plain_simulator_with_two_parameters_and_one_that_fails():
    def plane(x, a, b):
        return a * x + b

    ranges = {"inputs": {"x": (0, 1)}, "parameters": {"a": (0, 1), "b": (0, 1)}}
    x, twin = np.linspace(0, 1, 12), bt.PredictiveTwin(bt.Problem(plane, **ranges), gamma=0, seed=0)
    assert [*twin.update({"x": x, "y": 0.3 * x + 0.6}).estimate.values()] == pytest.approx(
        [0.3, 0.6], abs=0.08
    )
    broken = bt.PredictiveTwin(bt.Problem(lambda x, a, b: 1 / 0, **ranges))
    with pytest.raises(bt.SimulatorError, match="ZeroDivisionError"):
        broken.update({"x": [0.5], "y": [1]})
    assert broken.history.empty


def test_only_the_latest_rows_of_a_history_are_fitted_and_they_must_be_in_order():
    x = np.random.default_rng(0).uniform(4, 6, 50)
    table = pd.DataFrame(
        {"x": x, "y": np.repeat([0.2, 0.6], [40, 10]) * x}, pd.date_range("2025", periods=50)
    )
    twin = bt.PredictiveTwin(LINE, gamma=0, seed=0)
    with pytest.raises(bt.DataError, match="time order"):
        twin.update(table[::-1])
    step = twin.update(table)
    assert (step.estimate["k"], step.time) == (pytest.approx(0.6, abs=0.01), table.index[-1])


def test_a_bound_and_parameters_that_act_as_one_are_warned_of():
    x = np.linspace(4, 6, 20)
    with pytest.warns(bt.BoundWarning):
        bt.PredictiveTwin(LINE, gamma=0).update({"x": x, "y": 1.2 * x})
    problem = bt.Problem(
        lambda x, a, b: a * b * x,
        inputs=LINE.inputs,
        parameters={"a": (1, 4), "b": (1, 4)},
        vectorized=True,
    )
    with pytest.warns(bt.IdentifiabilityWarning, match="'a', 'b'"):
        step = bt.PredictiveTwin(problem, gamma=0, seed=0).update({"x": x, "y": 5 * x})
    assert np.ptp(step.interval()["a"]) > 1
