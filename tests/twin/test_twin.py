import numpy as np
import pandas as pd
import pytest
import torch

import botwin as bt
from botwin.examples import sine
from tests.helpers import Counted, bend, bend_data, lenient, unit_problem


def follow(twin, batches):
    return [twin.update(batch) for batch in batches]


def alarms(steps):
    return [step.index for step in steps if step.alarm]


def waves(thetas, n=6, noise=0.1):
    return [
        sine.measure(theta, n if t else 15, noise=noise, seed=t) for t, theta in enumerate(thetas)
    ]


def test_the_papers_stream():
    simulator = Counted(sine.wave)
    twin = bt.Twin(unit_problem(simulator), budget=60, seed=0)
    steps, history = follow(twin, sine.stream(seed=0)), twin.history
    assert alarms(steps) == pytest.approx([15, 35, 60, 80], abs=2)
    assert history["onset"].dropna().tolist() == pytest.approx([15, 35, 60, 80], abs=1)
    assert abs(history["theta"] - [sine.truth(t)[0] for t in range(101)]).mean() < 0.03
    assert history["runs"].sum() == len(twin.runs) == len(simulator.calls) <= 80
    assert not twin.runs.duplicated().any()
    assert 0.85 < history["coverage"].mean() < 0.95
    last = history[["theta_lower", "theta_upper"]].iloc[-1]
    assert tuple(last) == pytest.approx(twin.interval()["theta"], rel=1e-12)
    # 63 readings with noise 0.2, each with a mean squared derivative of 12.5
    at_rest = 2 * 1.645 * 0.2 / (63 * 12.5) ** 0.5  # the twin allows for a drift as yet unseen
    assert at_rest < np.ptp(twin.interval(0.9)["theta"]) < 1.8 * at_rest
    assert steps[-1].interval(0.5) == twin.interval(0.5)


@lenient
def test_the_papers_procedure_holds_the_estimate_and_starts_again_from_the_first_design():
    twin = bt.Twin(sine.problem(), budget=30, method="paper", seed=0)
    steps = follow(twin, waves([0.2] * 20 + [0.7] * 8, n=4))
    [alarm] = alarms(steps)
    assert 20 <= alarm <= 25
    assert [step.runs for step in steps if step.runs] == [30, 20]
    assert twin.history["theta"].nunique() == 2
    assert twin.estimate["theta"] == pytest.approx(0.7, abs=0.03)


@lenient
@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_forecast_is_made_before_the_outputs_are_read(method):
    twin = bt.Twin(unit_problem(bend), budget=14, method=method, seed=0)
    assert twin.update(bend_data()).forecast is None
    batch = pd.DataFrame({"y": [9.0, np.nan, 1.0], "x": [0.2, 0.7, np.nan]}, index=list("abc"))
    expected = twin.predict(batch[["x"]])
    step = twin.update(batch)
    assert list(step.forecast) == ["y", "y_lower", "y_upper"]
    pd.testing.assert_series_equal(step.forecast.loc["a"], expected.loc["a"])
    assert step.forecast["y"].notna().tolist() == [True, True, False]
    assert step.missing == 2


def test_slow_drift_is_followed():
    thetas = 0.3 + 0.003 * np.arange(60)
    twin = bt.Twin(sine.problem(), seed=0)
    follow(twin, waves(thetas, n=4, noise=0.15))
    assert abs(twin.history["theta"] - thetas)[30:].mean() < 0.025


def test_intervals_follow_noise_that_grows_with_the_input():
    twin, rng = bt.Twin(unit_problem(bend), seed=0), np.random.default_rng(0)
    for _ in range(30):
        x = rng.random(20)
        twin.update({"x": x, "y": bend(x, 0.5) + (0.02 + 0.2 * x) * rng.standard_normal(20)})
    forecast = twin.predict({"x": [0.1, 0.9]})
    np.testing.assert_allclose(
        forecast["y_upper"] - forecast["y"], 1.645 * np.array([0.04, 0.2]), rtol=0.25
    )
    assert not twin.history["alarm"].any()


@pytest.mark.parametrize(
    "fault",
    [lambda x, rng: 0.8 * rng.standard_normal(len(x)), lambda x, rng: 4 * (x - 0.5)],
    ids=["noise", "tilt"],
)
@lenient
def test_a_change_that_no_parameter_explains_is_said_once_and_costs_few_runs(fault):
    twin, rng = bt.Twin(sine.problem(), seed=0), np.random.default_rng(0)
    batches = waves([0.4] * 22)
    follow(twin, batches[:8])
    with pytest.warns(bt.UnexplainedChangeWarning, match="times as much as before") as caught:
        steps = follow(twin, [b.assign(y=b["y"] + fault(b["x"], rng)) for b in batches[8:]])
    assert (
        sum(each.category is bt.UnexplainedChangeWarning for each in caught)
        == len(alarms(steps))
        == 1
    )
    assert steps[-1].unexplained
    assert sum(step.runs for step in steps) <= 30
    assert sum(step.runs for step in steps[5:]) <= 1


@lenient
def test_a_sensor_fault_leaves_the_estimate_and_its_repair_clears_the_flag():
    twin, batches = bt.Twin(sine.problem(), seed=0), waves([0.4] * 28)
    with pytest.warns(bt.UnexplainedChangeWarning, match=r"off by about \+1\.[456]") as caught:
        steps = follow(
            twin, [b.assign(y=b["y"] + 1.5 * (8 <= t < 20)) for t, b in enumerate(batches)]
        )
    assert sum(each.category is bt.UnexplainedChangeWarning for each in caught) == 1
    assert len(alarms(steps[:20])) == 1
    assert sum(step.runs for step in steps[8:]) <= 30
    assert sum(step.runs for step in steps[13:20]) <= 1
    assert [steps[t].unexplained for t in (7, 19, 27)] == [False, True, False]
    assert abs(twin.history["theta"] - 0.4)[11:].max() < 0.03


@lenient
def test_a_parameter_that_leaves_its_range_is_named():
    twin = bt.Twin(unit_problem(bend), seed=0)
    with pytest.warns(bt.BoundWarning, match="'theta' is on its upper bound"):
        follow(twin, [bend_data(0.5 if t < 5 else 1.2, n=10, seed=t) for t in range(18)])
    assert twin.estimate["theta"] == pytest.approx(1)


def test_refused_and_empty_batches_leave_the_twin_as_it_was():
    batches = [bend_data(0.3 if t < 5 else 0.7, n=12, seed=t) for t in range(8)]
    clean, troubled = (bt.Twin(unit_problem(bend), budget=14, seed=0) for _ in range(2))
    follow(clean, batches)
    for batch in batches:
        for bad in ({"x": [1.5], "y": [1]}, {"x": [0.5]}, {"x": [0.5], "y": ["high"]}):
            with pytest.raises(bt.DataError):
                troubled.update(bad)
        before = troubled.estimate
        step = troubled.update({"x": [0.5], "y": [np.nan]})
        assert (step.missing, step.alarm, step.estimate) == (1, False, before)
        troubled.update({name: np.append(values, np.nan) for name, values in batch.items()})
    columns = ["theta", "statistic", "runs", "coverage"]
    np.testing.assert_allclose(troubled.history[columns][1::2], clean.history[columns], rtol=1e-9)
    assert troubled.history["onset"].dropna().tolist() == [11]
    assert troubled.update({"x": [], "y": []}).forecast.empty


@lenient
def test_an_interruption_keeps_the_runs_and_the_batch_can_be_given_again():
    def flaky(x, theta):
        if len(simulator.calls) == stop:
            raise KeyboardInterrupt
        return sine.wave(x, theta)

    simulator, stop, batches = Counted(flaky), 0, waves([0.2] * 4 + [0.8], n=12)
    twin = bt.Twin(unit_problem(simulator), seed=0)
    follow(twin, batches[:4])
    history, stop = twin.history, len(twin.runs) + 2
    with pytest.raises(KeyboardInterrupt):
        twin.update(batches[4])
    pd.testing.assert_frame_equal(twin.history, history)
    assert len(twin.runs) == stop - 1
    step = twin.update(batches[4])
    assert (step.index, step.alarm, step.estimate["theta"]) == (
        4,
        True,
        pytest.approx(0.8, abs=0.03),
    )
    assert twin.history["runs"].sum() == len(twin.runs)


@lenient
def test_two_outputs_with_gaps_and_two_parameters():
    def simulator(x, a, b):
        return {"near": a * np.exp(-x), "far": 1e4 * (b * x + a)}

    problem = bt.Problem(
        simulator,
        inputs={"x": (0, 2)},
        parameters={"a": (1, 3), "b": (0, 1)},
        outputs=["near", "far"],
    )
    twin, rng = bt.Twin(problem, seed=0), np.random.default_rng(0)
    for t in range(13):
        x = rng.uniform(0, 2, 8)
        batch = pd.DataFrame(simulator(x, 2, 0.3 if t < 8 else 0.6)) + rng.normal(
            0, [0.02, 500], (8, 2)
        )
        twin.update(batch.assign(x=x, far=batch["far"].where((x > 0.3) & (t > 0))))
    assert twin.history.query("alarm").index.tolist() == [8]
    assert twin.estimate == pytest.approx({"a": 2, "b": 0.6}, abs=0.02)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_one_reading_at_a_time_with_no_inputs(noise):
    twin, rng = (
        bt.Twin(bt.Problem(lambda runs: runs**2, parameters={"runs": (0, 2)}), seed=0),
        np.random.default_rng(0),
    )
    steps = follow(
        twin, [{"y": (1 if t < 18 else 2.25) + noise * rng.standard_normal()} for t in range(28)]
    )
    assert alarms(steps) == [pytest.approx(19, abs=1)]
    assert twin.history["runs"].iloc[-1] == pytest.approx(1.5, abs=0.01)
    assert np.isinf(steps[1].forecast["y_upper"][0])
    assert len(twin.runs) < 45


@lenient
def test_units_do_not_matter_and_tensors_follow_the_device():
    histories = []
    for scale in (1, 1e-6):
        with torch.device("meta"):
            twin = bt.Twin(
                unit_problem(lambda x, theta, s=scale: s * bend(x, theta)),
                budget=14,
                device="cpu",
                seed=0,
            )
            for t in range(5):
                batch = bend_data(0.3 if t < 3 else 0.7, n=12, seed=t)
                forecast = twin.update(batch | {"y": scale * batch["y"]}).forecast
        histories.append(
            [*twin.history["theta"], *twin.history["alarm"], *forecast.iloc[0] / scale]
        )
    assert twin.history["alarm"].any()
    np.testing.assert_allclose(*histories, atol=0.01)  # rounding moves where learning stops


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"false_alarm_rate": 2}, "false_alarm_rate"),
        ({"level": 90}, "level"),
        ({"method": "papr"}, "Did you mean 'paper'"),
        ({"method": "paper", "false_alarm_rate": 0.01}, "no false-alarm rate"),
        ({"problem": unit_problem(None)}, "no simulator"),
        ({"problem": bend}, "must be a Problem"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(bt.SettingError, match=cause):
        bt.Twin(**{"problem": unit_problem(bend)} | options)
