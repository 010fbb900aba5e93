"""Constraints, regions where runs fail, flag values and blow-ups."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import botwin as bt
from botwin.calibration.inference.edge import best_allowed
from tests.calibration.decay import check, curve_problem, decay, exact, readings
from tests.calibration.shared import plain_bend
from tests.helpers import Counted, bend, bend_data, lenient, unit_problem

X, RANGES = np.linspace(0, 1, 20), {"lo": (0, 2), "hi": (0, 2)}
DATA = {"x": X, "y": 1.1 * (1 - X) + X + np.random.default_rng(0).normal(0, 0.1, 20)}


def ramp(lo, hi, x=X):
    if lo > hi:
        raise ValueError("lo above hi")
    return lo * (1 - x) + hi * x


def ramp_problem(kind, simulator=ramp, **options):
    where = {"grid": {"x": X}} if kind == "curve" else {"inputs": {"x": (0, 1)}}
    return bt.Problem(simulator, parameters=RANGES, **where, **options)


@cache
def exact_draws():
    """The posterior under lo ≤ hi, by resampling a fine grid."""
    lo, hi = np.random.default_rng(0).uniform(0.7, 1.4, (2, 200_000))
    weights = ((lo[:, None] * (1 - X) + hi[:, None] * X - DATA["y"]) ** 2).sum(1) ** -10 * (
        lo <= hi
    )
    return np.random.default_rng(1).choice(
        np.column_stack([lo, hi]), 8000, p=weights / weights.sum()
    )


@pytest.mark.parametrize(
    ("kind", "criterion"),
    [("curve", "auto"), ("point", "auto"), ("point", "eivar"), ("point", "lhs")],
)
def test_a_constraint_holds_for_every_run_the_estimate_and_every_draw(kind, criterion):
    problem = ramp_problem(kind, constraint=lambda lo, hi: lo <= hi)
    result = bt.calibrate(problem, DATA, criterion=criterion, budget=40, seed=0)
    assert (result.runs["error"] == "").all()
    assert result.estimate["lo"] <= result.estimate["hi"]
    assert [*result.estimate.values()] == pytest.approx([DATA["y"].mean()] * 2, abs=0.003)
    draws = result.sample()
    assert (draws["lo"] <= draws["hi"]).all()
    np.testing.assert_allclose(
        draws.quantile([0.05, 0.95]), np.quantile(exact_draws(), [0.05, 0.95], 0), atol=0.008
    )


@lenient
@pytest.mark.parametrize("kind", ["curve", "point"])
def test_a_region_of_failures_is_learned_and_kept_out_of(kind):
    with pytest.warns(bt.BoundWarning, match="edge of a region in which the simulator fails"):
        result = bt.calibrate(ramp_problem(kind), DATA, seed=0)
    draws = result.sample()
    assert result.estimate["lo"] <= result.estimate["hi"]
    assert (draws["lo"] > draws["hi"]).mean() < 0.05
    assert [*result.estimate.values()] == pytest.approx([DATA["y"].mean()] * 2, abs=0.015)


@lenient
def test_failures_by_accident_exclude_nothing():
    rng = np.random.default_rng(0)
    problem = curve_problem(lambda **k: np.nan if rng.random() < 0.2 else decay(**k))
    check(bt.calibrate(problem, readings(), seed=0))


@pytest.mark.parametrize(
    "spoiled",
    [
        lambda y, size: np.full_like(y, 1e30),
        lambda y, size: np.full_like(y, -999.0),
        lambda y, size: y * np.exp(20 * (size - 8)),
    ],
    ids=["huge flag", "small flag", "blow-up"],
)
def test_wild_outputs_at_a_curves_start_do_not_spoil_the_rest(spoiled):
    def simulator(size, rate, base):
        return spoiled(decay(size, rate, base), size) if size > 8 else decay(size, rate, base)

    check(result := bt.calibrate(curve_problem(simulator), readings(), seed=0))
    assert "far beyond the readings" in str(result)


@pytest.mark.parametrize("spoiled", [lambda t: -99.0, lambda t: np.exp(90 * (t - 0.75))])
def test_wild_outputs_of_single_readings_do_not_spoil_the_rest(spoiled):
    problem = unit_problem(
        lambda x, theta: bend(x, theta) + (spoiled(theta) if theta > 0.75 else 0)
    )
    plain, result = plain_bend(), bt.calibrate(problem, bend_data(), seed=0)
    allowed = 0.3 * plain.sample()["theta"].std()  # what a verified result promises
    assert result.interval()["theta"] == pytest.approx(plain.interval()["theta"], abs=allowed)


def test_a_twin_keeps_to_its_constraint_and_takes_a_start():
    simulator = Counted(ramp)
    problem = ramp_problem("point", simulator, constraint=lambda lo, hi: lo <= hi)
    twin = bt.Twin(problem, budget=16, start={"lo": 0.5, "hi": 0.6}, seed=0)
    twin.update(DATA)
    assert [simulator.calls[0][name] for name in RANGES] == pytest.approx([0.5, 0.6])
    assert (twin.runs["error"] == "").all()
    assert twin.estimate["lo"] <= twin.estimate["hi"]
    assert twin.sample().eval("lo <= hi").all()
    with pytest.raises(bt.SettingError, match="takes no constraint"):
        bt.PredictiveTwin(problem)


@pytest.mark.parametrize(
    ("constraint", "start", "cause"),
    [
        ("lo <= hi", None, "must be a function"),
        (lambda low, hi: True, None, "takes 'low'.*Did you mean 'lo'"),
        (lambda: True, None, "must take some of"),
        (lambda lo, hi: hi - lo, None, "must return True or False"),
        (lambda lo: lo / 0 > 1, None, "raised ZeroDivisionError"),
        (lambda lo, hi: lo > hi + 5, None, "holds almost nowhere"),
        (lambda lo, hi: lo <= hi, {"lo": 1, "hi": 0}, "breaks the constraint"),
    ],
)
def test_a_bad_constraint_is_named_before_any_run(constraint, start, cause, monkeypatch):
    monkeypatch.setattr("botwin.problem.constraint._MOST_TRIES", 2000)
    simulator = Counted(ramp)
    with pytest.raises(bt.SettingError, match=cause):
        bt.calibrate(ramp_problem("curve", simulator, constraint=constraint), DATA, start=start)
    assert not simulator.calls


@pytest.mark.parametrize("p", [2, 8])
def test_the_best_allowed_value_is_that_of_a_solver_that_has_the_formula(p):
    rng = np.random.default_rng(0)
    root, goal = rng.standard_normal((p, p)) * np.geomspace(0.01, 0.1, p), np.full(p, 1 / p**0.5)

    def cost(theta):
        return (np.linalg.solve(root, (theta - goal).T) ** 2).sum(0) / 2

    def room(theta):
        return 0.6 - (theta**2).sum(-1)

    found = best_allowed(cost, lambda theta: room(theta) >= 0, 0.7 * goal, goal, root)
    least = minimize(cost, 0.7 * goal, constraints={"type": "ineq", "fun": room}).fun
    assert room(found) >= 0
    assert cost(found) == pytest.approx(least, abs=0.1)


def test_a_curve_that_is_huge_only_where_nothing_was_measured_is_not_wild():
    grid = np.linspace(0, 10, 101)
    y = np.exp(2.5 * grid[:11]) + 0.05 * np.random.default_rng(0).standard_normal(11)
    ranges = {"a": (0.5, 2), "b": (-1, 3)}
    problem = bt.Problem(lambda a, b: a * np.exp(b * grid), parameters=ranges, grid={"t": grid})
    best, errors = exact(lambda a, b: a * np.exp(b * grid[:11]), y, [1, 2])
    result = bt.calibrate(problem, {"t": grid[:11], "y": y}, seed=0)
    assert result.estimate["b"] == pytest.approx(best[1], abs=0.2 * errors[1])


@lenient
def test_a_constraint_that_few_random_points_obey():
    truth, basis = np.arange(1, 7) / 7, np.cos(np.outer(X, np.arange(6)) * np.pi)
    y = basis @ truth + 0.02 * np.random.default_rng(0).standard_normal(20)
    problem = bt.Problem(
        lambda **k: basis @ [*k.values()],
        parameters=dict.fromkeys("abcdef", (0, 1)),
        grid={"x": X},
        constraint=lambda a, b, c, d, e, f: a < b < c < d < e < f,
    )
    result = bt.calibrate(problem, {"x": X, "y": y}, seed=0)
    assert (result.runs[list("abcdef")].diff(axis=1).iloc[:, 1:] > 0).all().all()
    assert [*result.estimate.values()] == pytest.approx(np.linalg.lstsq(basis, y)[0], abs=0.002)


def test_imported_runs_that_all_break_the_constraint_are_no_answer():
    runs = pd.DataFrame({"lo": [1.0, 2, 2, 1.5], "hi": [0.0, 0, 1, 1]})
    runs["y"] = [lo * (1 - X) + hi * X for lo, hi in runs.to_numpy()]
    with pytest.raises(bt.SettingError, match="Every run so far breaks the constraint"):
        bt.calibrate(
            ramp_problem("curve", constraint=lambda lo, hi: lo <= hi), DATA, runs=runs, budget=0
        )
