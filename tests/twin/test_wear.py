"""Parameters that move: states, maintenance, looking ahead and looking back."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import botwin as bt
from botwin.cli.saved import Saved
from tests.helpers import bend, bend_data, lenient, unit_problem

pytestmark = lenient
FLOW, START = np.linspace(0.5, 2, 12), pd.Timestamp("2026-01-01", tz="Europe/Paris")
DAYS = np.cumsum(np.random.default_rng(0).choice([1, 1, 1, 4], 40))
CLEANED, LEAK = 14, 27  # steps


def outlet(conductance, loss):
    return 20 + 60 * (1 - np.exp(-conductance / FLOW)) * np.exp(-loss / FLOW**2)


PROBLEM = bt.Problem(
    outlet, grid={"flow": FLOW}, parameters={"conductance": (0.5, 3), "loss": (0, 0.2)}
)
CONDUCTANCE = 2.4 - 0.012 * (DAYS - np.where(np.arange(40) < CLEANED, 0, DAYS[CLEANED]))
LOSS = np.where(np.arange(40) < LEAK, 0.06, 0.1)


def batch(t):
    noise = np.random.default_rng(t).normal(0, 0.3, len(FLOW))
    return {"flow": FLOW, "y": outlet(CONDUCTANCE[t], LOSS[t]) + noise}


def give(twin, t):
    time = START + pd.Timedelta(days=DAYS[t])
    return twin.update(batch(t), time=time, maintenance="conductance" if t == CLEANED else False)


@pytest.fixture(scope="module")
def fouled(tmp_path_factory):
    """A twin that has fouled, been cleaned and sprung a leak; its steps; an earlier history."""
    twin = bt.Twin(PROBLEM, path=tmp_path_factory.mktemp("a"), limits={"conductance": 1.2}, seed=0)
    steps, early = [give(twin, t) for t in range(20)], twin.history
    return twin, steps + [give(twin, t) for t in range(20, 40)], early


def test_drift_and_maintenance_raise_no_alarm_and_each_state_is_named(fouled):
    twin, steps, _ = fouled
    assert [(each.index, each.onset) for each in steps if each.alarm] == [(LEAK, LEAK)]
    states = [steps[t].state for t in (0, CLEANED - 1, CLEANED + 3, LEAK - 1, LEAK + 3)]
    assert states == ["not yet known", "drifting", "changed", "drifting", "changed"]
    assert twin.state == "drifting"
    assert steps[CLEANED].estimate["conductance"] == pytest.approx(2.4, abs=0.05)
    assert len(twin.runs) <= 50


def test_the_summary_says_what_drifts_and_quotes_values_at_each_change(fouled):
    text = str(fouled[0])
    assert "conductance is drifting by -0.012 a day" in text
    assert "loss is" not in text
    before, after = map(
        float, text.split("conductance went from ")[1].split(".\n")[0].split(" to ")
    )
    assert (before, after) == pytest.approx(CONDUCTANCE[CLEANED - 1 : CLEANED + 1], abs=0.02)
    assert "There was maintenance before" in text
    assert "conductance will reach its limit of 1.2 around 2026-0" in text


def test_hindsight_is_sharper_and_the_history_is_never_rewritten(fouled):
    twin, _, early = fouled
    pd.testing.assert_frame_equal(twin.history[:20], early)
    live, smoothed = (abs(e["conductance"] - CONDUCTANCE) for e in (twin.history, twin.smoothed()))
    assert smoothed.mean() < live.mean()
    assert smoothed[:4].max() < live[:4].max() / 2  # before the drift was known
    history = twin.history
    assert (
        history["conductance"]
        .between(*(history[f"conductance_{e}"] for e in ("lower", "upper")))
        .all()
    )


def test_the_projection_and_the_time_to_a_limit_agree_with_the_truth_and_each_other(fouled):
    twin, last = fouled[0], START + pd.Timedelta(days=DAYS[-1])
    ahead = twin.project(20, level=0.99)
    assert (ahead.index[0], ahead["time"].iloc[-1]) == (40, last + pd.Timedelta(days=20))
    row, truth = ahead.iloc[-1], CONDUCTANCE[-1] - 0.24
    assert truth - 0.1 < row["conductance_lower"] < truth < row["conductance_upper"] < truth + 0.1
    row, days = twin.time_to_limit(level=0.99).loc["conductance"], (CONDUCTANCE[-1] - 1.2) / 0.012
    assert 0.8 * days < row["steps_lower"] < days < row["steps_upper"] < 1.2 * days
    assert row["time_lower"] < last + pd.Timedelta(days=days) < row["time_upper"]
    there = twin.project(round(row["steps"])).iloc[-1]
    assert there["conductance"] == pytest.approx(1.2, abs=0.01)
    others = twin.time_to_limit({"conductance": (2.3, None), "loss": (None, 0.19)})["steps"]
    assert others["conductance"] == 0
    assert others["loss"] > 500


def test_a_long_gap_moves_the_forecast_further(fouled):
    steps = fouled[1]
    long = [t for t in range(LEAK + 3, 40) if DAYS[t] - DAYS[t - 1] == 4]
    errors = [steps[t].forecast["y"].to_numpy() - outlet(CONDUCTANCE[t], LOSS[t]) for t in long]
    assert np.abs(errors).mean() < 0.15  # three days too few would cost 0.35


def test_it_opens_with_its_outlook_and_limits_and_draws_them(fouled, tmp_path):
    twin = fouled[0]
    other = bt.Twin(PROBLEM, path=twin._session.store.folder, read_only=True)
    for table in (lambda e: e.project(3), bt.Twin.time_to_limit, bt.Twin.smoothed):
        pd.testing.assert_frame_equal(table(other), table(twin))
    labels = {line.get_label() for line in bt.plot(other).axes[0].lines}
    assert labels >= {"in hindsight", "projected", "limit"}
    page = bt.write_report(tmp_path / "a.html", other).read_text()
    assert page.index("will reach its limit") < page.index("Looking ahead")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda twin: twin.project(0), "steps must be"),
        (lambda twin: twin.time_to_limit({"los": 0.1}), "Did you mean 'loss'"),
        (lambda twin: twin.time_to_limit({"loss": 1}), "outside its range"),
        (lambda twin: twin.time_to_limit({"loss": (0.2, 0.1)}), "least and greatest"),
        (lambda twin: twin.time_to_limit({}), "no limit"),
        (lambda twin: twin.update(batch(0), maintenance="pump"), "maintenance must be"),
        (lambda twin: bt.Twin(PROBLEM).project(3), "not calibrated"),
        (
            lambda twin: bt.Twin(PROBLEM, method="paper").update(batch(0), maintenance=True),
            "default",
        ),
    ],
)
def test_mistakes_are_named(call, cause, fouled):
    with pytest.raises(bt.SettingError, match=cause):
        call(fouled[0])


def test_maintenance_that_comes_with_an_empty_batch_covers_the_next():
    twin = bt.Twin(unit_problem(bend), budget=14, seed=0)
    for t in range(8):
        if t == 5:
            twin.update({"x": [], "y": []}, maintenance=True)
        twin.update(bend_data(0.3 if t < 5 else 0.7, n=10, seed=t))
    assert not twin.history["alarm"].any()
    assert (twin.state, twin.estimate["theta"]) == ("changed", pytest.approx(0.7, abs=0.02))
    assert "theta went from 0." in str(twin)


GRID = np.linspace(0, 1.85, 186)


def volts(q, Q, R, bow=0.0):
    knee = np.exp(np.minimum(14 * (q / Q - 1), 20))
    return np.maximum(4.1 - R - 0.48 * q / Q - 0.55 * knee - bow * (q / Q) ** 5, 2.0)


def fade(bows, noise):
    ranges, rng = {"Q": (0.9, 2), "R": (0.01, 0.4)}, np.random.default_rng(0)
    twin = bt.Twin(
        bt.Problem(lambda Q, R: volts(GRID, Q, R), grid={"q": GRID}, parameters=ranges), seed=0
    )
    capacities = 1.52 - 0.015 * np.arange(len(bows))
    for cycle, (Q, bow) in enumerate(zip(capacities, bows, strict=True)):
        q = np.linspace(0.03, Q, 30)
        y = volts(q, Q, 0.14 + 0.003 * cycle, bow) + rng.normal(0, noise, 30)
        twin.update({"q": q, "y": y})
    return twin, capacities, q, y


def test_intervals_hold_a_steady_fade():
    twin, capacities, *_ = fade(np.zeros(14), 0.005)
    history = twin.history
    assert ((history["Q_lower"] <= capacities) & (capacities <= history["Q_upper"])).mean() > 0.8
    assert abs(history["Q"] - capacities).max() < 0.002
    assert not history["alarm"].any()


@pytest.mark.journey
def test_a_misfit_that_grows_leaves_the_estimate_at_the_best_fit():
    twin, _, q, y = fade(np.linspace(0.1, 0.4, 24), 0.002)
    best = curve_fit(lambda q, Q, R: volts(q, Q, R), q, y, [q.max(), 0.2])[0]
    errors = [np.std(y - volts(q, *each)) for each in (twin.estimate.values(), best)]
    assert errors[0] < 1.2 * errors[1]


def swinging(phase, log):
    """Each day's input is the output of a week before, so the inputs creep with the parameter."""
    days = np.arange(7 * 41)
    growth = 0.05 * np.sin(days / 17 + phase) + 0.03 * np.sin(days / 7 + 1 + 2 * phase)
    noise = np.random.default_rng(phase).normal(0, 0.005, len(days))
    weeks = 300 * np.exp(growth.cumsum() + noise).reshape(-1, 7)
    problem = bt.Problem(
        lambda today, growth: today * np.exp(7 * growth),
        inputs={"today": bt.Range(50, 20_000, log=True)},
        parameters={"growth": (-0.15, 0.35)},
        log_outputs=["y"] * log,
    )
    twin = bt.Twin(problem, seed=0)
    for before, after in pairwise(weeks):
        twin.update({"today": before, "y": after})
    return twin, np.log(weeks[1:] / weeks[:-1]).mean(1) / 7


@pytest.mark.journey
@pytest.mark.parametrize(("log", "phases"), [(False, [0, 1, 2]), (True, [0])])
def test_a_parameter_that_swings_smoothly_is_not_taken_for_noise_or_a_misfit(log, phases):
    misses, held = [], []
    for phase in phases:
        twin, own = swinging(phase, log)
        history, table = twin.history, twin.forecasts.query("step >= 20")
        misses.append(abs(history["growth"] - own)[20:] / own.std())
        held.append((history["growth_lower"] <= own) & (own <= history["growth_upper"]))
        errors = np.log(table["y"] / table["y_measured"]).std()
        assert errors < 7 * np.diff(own)[19:].std()  # which is that of last week's growth
    assert np.mean(misses) < 0.2
    assert np.mean(held) > 0.85


def test_a_saved_twins_status_projects_as_the_twin_does(tmp_path):
    problem = bt.Problem(lambda x, k: k * x, inputs={"x": (0, 1)}, parameters={"k": (0, 1)})
    rng, x = np.random.default_rng(0), np.linspace(0.5, 1, 10)
    with bt.Twin(problem, budget=14, path=tmp_path, seed=0) as twin:
        for t in range(8):
            twin.update({"x": x, "y": (0.2 + 0.01 * t) * x + rng.normal(0, 0.005, 10)})
        expected = twin.project(20).iloc[-1][["k", "k_lower", "k_upper"]]
    np.testing.assert_allclose(Saved(problem, tmp_path).twin.ahead(20)["k"], expected, 1e-6)
    assert expected["k"] == pytest.approx(0.47, abs=0.03)
