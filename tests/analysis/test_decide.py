import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import botwin as bt
from tests.analysis.problems import (
    FAR,
    RANGES,
    brute_force,
    calibrated,
    calls,
    decay,
    decay_data,
    decay_problem,
    ends_off,
    fed,
    forcing,
    lag,
    lag_problem,
    lag_record,
)
from tests.helpers import Counted, lenient


def product(rows):
    return (rows["y"] * rows["w"]).sum()


@pytest.mark.parametrize("kind", ["readings", "curve"])
def test_the_best_input_and_its_gain_over_today(kind):
    result = calibrated(kind)
    before = calls(result)
    choice = bt.decide(result, product, {"x": (0, 10)}, current={"x": 6})
    assert choice.decision["x"] == pytest.approx(1 / result.estimate["k"], rel=0.1)
    assert calls(result) - before == len(choice.runs) <= 40
    assert choice.feasible
    assert choice.verified

    def value(x, **parameters):
        return np.prod([*decay(x, **parameters).values()])

    gains = brute_force(result, lambda **e: value(choice.decision["x"], **e) - value(6, **e))
    assert ends_off(choice.gain_interval(), gains) < 0.4
    assert choice.gain == pytest.approx(gains.mean(), abs=0.3 * gains.std())


@pytest.mark.parametrize("probability", [0.7, 0.95])
def test_a_constraint_on_a_fixed_parameter_binds_at_its_probability(probability):
    result = calibrated("readings")
    choice = bt.decide(
        result,
        lambda rows: rows["c"].iloc[0],
        decisions={"c": (0.1, 1)},
        inputs=FAR,
        margin=lambda rows: 0.6 - rows["y"].max(),
        probability=probability,
    )
    peaks = brute_force(result, lambda a, k, c: decay(5, a, k, choice.decision["c"])["y"])
    assert (peaks <= 0.6).mean() == pytest.approx(probability, abs=0.1 * (1.25 - probability))
    assert choice.probability >= probability
    assert choice.decision["c"] in choice.runs["c"].to_numpy()
    assert choice.runs["c"].between(0.1, 1).all()


@pytest.mark.journey
def test_a_margin_that_no_parameter_moves_is_met_at_its_edge_with_no_warning():
    def pump(speed, gain):
        return {"flow": gain * np.sin(speed), "power": speed**3}

    problem = bt.Problem(
        pump, inputs={"speed": (0, 1.5)}, parameters={"gain": (1, 3)}, outputs=["flow", "power"]
    )
    speeds = np.linspace(0.2, 0.8, 12)
    data = {"speed": speeds, "flow": 2 * np.sin(speeds) + np.resize([0.02, -0.02], 12)}
    result = bt.calibrate(problem, data, noise={"power": 0.1}, seed=0)
    choice = bt.decide(
        result,
        lambda rows: rows["flow"].sum(),
        {"speed": (0, 1.5)},
        margin=lambda rows: 1 - rows["power"].max(),
    )
    assert 0.995 < choice.decision["speed"] <= 1
    assert choice.verified


@pytest.mark.journey
def test_cvar_gives_up_some_of_the_mean_for_a_surer_outcome():
    result = calibrated("curve")
    slope = result.estimate["a"] * result.estimate["k"]

    def cost(rows):
        return (0.02 * (rows["x"] - 8) ** 2 + 5 * (rows["w"] - slope * rows["x"])).sum()

    def exact(x):
        costs = np.sort(0.02 * (x - 8) ** 2 + 5 * x * (products - slope))
        return costs[-len(costs) // 10 :].mean()

    products = brute_force(result, lambda a, k, c: a * k)
    plain, wary = (
        bt.decide(result, cost, {"x": (0, 10)}, maximize=False, cvar=e) for e in (None, 0.9)
    )
    grid = np.linspace(0, 10, 101)
    assert plain.decision["x"] == pytest.approx(8, abs=0.6)
    assert wary.decision["x"] == pytest.approx(min(grid, key=exact), abs=0.8)
    assert wary.value == pytest.approx(exact(wary.decision["x"]), rel=0.1)


def test_it_says_when_nothing_is_feasible():
    with pytest.warns(bt.InfeasibleWarning, match="probability of 0.95"):
        choice = bt.decide(
            calibrated("curve"), product, {"x": (1, 9)}, margin=lambda e: e["y"].min() - 5
        )
    assert not choice.feasible
    assert choice.decision == {"x": 1.0}
    assert str(choice).startswith("Nothing is feasible")


def test_a_twin_chooses_the_forcing_that_a_function_makes():
    twin = bt.Twin(lag_problem(), noise={"total": 1}, moving=[], seed=0)
    fed(twin, lag_record([2.0] * 6))

    def schedule(power):
        return forcing(120, 140).assign(u=power)

    choice = bt.decide(
        twin,
        lambda rows: rows["u"].sum(),
        {"power": (0, 5)},
        schedule,
        margin=lambda e: 6 - e["y"].max(),
    )
    u = np.append(forcing(0, 120)["u"], np.full(20, choice.decision["power"]))
    peaks = brute_force(twin, lambda **e: lag(None, u, **e)["y"][120:].max())
    assert 0.92 < (peaks <= 6).mean() < 0.98
    with pytest.raises(bt.SettingError, match="Return as many for every decision"):
        bt.decide(
            twin, lambda e: e["y"].sum(), {"end": (125, 135)}, lambda end: forcing(120, int(end))
        )


def test_a_decision_that_moves_a_pulse():
    t = np.linspace(0, 30, 301)

    def pulses(size, rate, gap):
        return sum(size * np.exp(-rate * (t - each)) * expit(8 * (t - each)) for each in (0, gap))

    ranges = {"size": (1, 3), "rate": (0.05, 0.5), "gap": 25.0}
    problem = bt.Problem(pulses, grid={"t": t}, parameters=ranges)
    noise = 0.05 * np.random.default_rng(0).standard_normal(10)
    result = bt.calibrate(problem, {"t": t[:50:5], "y": pulses(2, 0.2, 25)[:50:5] + noise}, seed=0)
    choice = bt.decide(
        result,
        lambda rows: rows["gap"].iloc[0],
        {"gap": (1, 20)},
        maximize=False,
        margin=lambda rows: 2.5 - rows["y"].max(),
    )
    peaks = brute_force(
        result, lambda size, rate, gap: pulses(size, rate, choice.decision["gap"]).max()
    )
    assert 0.9 < (peaks <= 2.5).mean() < 0.99


@pytest.mark.journey
@lenient
def test_the_higher_of_two_peaks_is_found_in_two_decisions():
    def hills(x, z, a):
        near = np.exp(-((x - 0.45) ** 2 + (z - 0.5) ** 2) / 0.08)
        return a * (near + 1.6 * np.exp(-((x - 0.9) ** 2 + (z - 0.15) ** 2) / 0.06))

    problem = bt.Problem(hills, inputs={"x": (0, 1), "z": (0, 1)}, parameters={"a": (1, 3)})
    data = pd.DataFrame({"x": [0.4, 0.5, 0.45], "z": 0.5})
    result = bt.calibrate(problem, data.assign(y=hills(data["x"], 0.5, 2)), noise=0.02, seed=0)
    choice = bt.decide(result, lambda rows: rows["y"].sum(), {"x": (0, 1), "z": (0, 1)})
    centre, best = hills(0.5, 0.5, 2), hills(0.895, 0.155, 2)
    assert hills(**choice.decision, a=2) > centre + 0.95 * (best - centre)


@lenient
def test_it_keeps_away_from_where_the_simulator_fails():
    def fragile(x, a, k, c):
        return decay(x, a, k) if x < 7 else np.nan

    result = bt.calibrate(decay_problem("readings", fragile), decay_data(), noise={"w": 1}, seed=0)
    assert 5 < bt.decide(result, lambda rows: rows["w"].sum(), {"x": (0, 10)}).decision["x"] < 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decisions": {"k": (0, 1)}}, "unknown parameter"),
        ({"decisions": {"X": (0, 1)}}, "Did you mean 'x'"),
        ({"decisions": {"x": (0, 11)}}, "outside the input's range"),
        ({"decisions": {}}, "nothing to decide"),
        ({"current": {"x": 12}}, "outside the decision's range"),
        ({"current": {"z": 1}}, "current must give"),
        ({"objective": lambda rows: np.nan}, "the objective returned NaN"),
        ({"margin": lambda rows: 1 / 0}, "the margin raised ZeroDivisionError"),
        ({"margin": product, "probability": 0.9999}, "cannot be told from 2,000 draws"),
        ({"inputs": lambda x, other: None}, "its arguments are"),
        ({"inputs": lambda x: 1 / 0}, "inputs raised ZeroDivisionError at x 5"),
    ],
)
def test_bad_input_is_named_before_any_run(options, message):
    result = calibrated("readings")
    before = calls(result)
    with pytest.raises(bt.SettingError, match=message):
        bt.decide(result, **{"objective": product, "decisions": {"x": (0, 10)}} | options)
    assert calls(result) == before


@pytest.mark.parametrize("source", ["calibration", "twin"])
def test_a_decided_parameter_of_a_dynamic_problem_changes_only_from_now(source):
    def boosted(t, u, gain, rate, boost, state):
        return lag(t, u, gain * boost, rate, state)

    ranges = {"gain": (0.5, 4), "rate": (0.02, 0.5), "boost": 1.0}
    problem = bt.Problem(
        boosted, time="t", forcing=["u"], parameters=ranges, outputs=["y", "total"]
    )
    record, options = lag_record([2.0] * 4), {"noise": {"total": 1}, "seed": 0}
    if source == "twin":
        asked = fed(bt.Twin(problem, moving=[], **options), record)
    else:
        asked = bt.calibrate(problem, record, **options)
    state = lag(None, record["u"].to_numpy(), 2.0, 0.15)["state"]
    wanted = lag(None, forcing(80, 100)["u"].to_numpy(), 2.0 * 1.7, 0.15, state)["total"][-1]
    choice = bt.decide(
        asked,
        lambda rows: -((rows["total"].iloc[-1] - wanted) ** 2),
        {"boost": (0.5, 3)},
        forcing(80, 100),
    )
    assert choice.decision["boost"] == pytest.approx(1.7, abs=0.1)


def test_with_no_state_that_parameter_would_change_the_past_and_is_warned_of():
    ranges = {"gain": (0.5, 4), "rate": 0.15}
    problem = bt.Problem(
        lambda t, u, gain, rate: lag(t, u, gain, rate), time="t", forcing=["u"], parameters=ranges
    )
    result = bt.calibrate(problem, lag_record([2.0] * 2), seed=0)
    with pytest.warns(bt.ForcingWarning, match="also holds in the earlier rows"):
        bt.decide(result, lambda rows: rows["y"].max(), {"rate": (0.1, 0.3)}, forcing(40, 50))


@pytest.mark.journey
@pytest.mark.parametrize("power", [(2, 2), (1, 3)])
def test_a_time_of_switching_on_that_acts_in_whole_rows(power):
    result = bt.calibrate(lag_problem(), lag_record([2.0] * 2), noise={"total": 1}, seed=0)
    ahead = forcing(40, 64)

    def schedule(start, power):
        return ahead.assign(u=power * (ahead["t"] >= start))

    def cost(u):
        return (u**2).sum() + 3 * (u > 0).sum()

    def ends(start, power):
        u = np.append(forcing(0, 40)["u"], schedule(start, power)["u"])
        return lag(None, u, **result.estimate)["y"][-1]

    choice = bt.decide(
        result,
        lambda rows: cost(rows["u"].to_numpy()),
        {"start": (40, 62), "power": power},
        schedule,
        maximize=False,
        margin=lambda rows: rows["y"].iloc[-1] - 3,
    )
    options = [(s, p) for s in range(40, 63) for p in np.unique(np.linspace(*power, 41))]
    least = min(cost(schedule(*each)["u"]) for each in options if ends(*each) > 3.03)
    assert choice.feasible
    assert ends(**choice.decision) > 3
    assert choice.value < 1.03 * least


def test_a_rare_loss_is_averaged_over_enough_worlds():
    result = calibrated("curve")
    slopes = brute_force(result, lambda a, k, c: a * k)
    limit = 8 * np.quantile(slopes, 0.97)

    def profit(x, w):
        return x - 400 * np.maximum(w - limit, 0)

    choice = bt.decide(
        result, lambda rows: profit(rows["x"].iloc[0], rows["w"].iloc[0]), {"x": (5, 10)}
    )
    exact = {
        x: profit(x, x * slopes).mean() for x in (choice.decision["x"], *np.linspace(5, 10, 501))
    }
    assert exact[choice.decision["x"]] > exact[7.5] + 0.8 * (max(exact.values()) - exact[7.5])


def test_no_run_breaks_the_problems_constraint():
    simulator = Counted(decay)
    problem = bt.Problem(
        simulator,
        inputs={"x": (0, 10)},
        parameters=RANGES,
        outputs=["y", "w"],
        constraint=lambda a, c: a * c < 1,
    )
    result = bt.calibrate(problem, decay_data(), noise={"w": 1}, seed=0)
    choice = bt.decide(result, lambda rows: rows["y"].sum(), {"c": (0, 1)}, {"x": [1.0]})
    assert all(each["a"] * each["c"] < 1 for each in simulator.calls)
    assert 0.4 < choice.decision["c"] < 0.5


@lenient
def test_a_choice_that_is_left_beyond_the_edge_backs_off(monkeypatch):
    def overshoot(choice, **_):
        choice.point = np.minimum(choice.point + 0.05, 1.0)

    monkeypatch.setattr("botwin.analysis.choice.Choice.correct", overshoot)
    choice = bt.decide(
        calibrated("readings"),
        lambda rows: rows["c"].iloc[0],
        decisions={"c": (0.1, 1)},
        inputs=FAR,
        margin=lambda rows: 0.6 - rows["y"].max(),
        budget=15,
    )
    assert choice.feasible
    assert choice.probability == pytest.approx(0.95, abs=0.02)
