import math

import numpy as np
import pytest

import botwin as bt
from botwin.problem.ranges import Space
from botwin.roots.bracket import tightest
from tests.helpers import Counted

UNIT = {"x": (0, 1)}


@pytest.mark.parametrize("criterion", ["ucb", "ei", "pi"])
@pytest.mark.parametrize(
    "f", [lambda x: math.tanh(60 * (x - 0.41)), lambda x: math.expm1(20 * (x - 0.41))]
)
def test_a_steep_root_in_twelve_runs(f, criterion):
    root = bt.find_root(f, parameters=UNIT, budget=12, criterion=criterion, seed=0)
    assert root.found
    assert root.estimate["x"] == pytest.approx(0.41, abs=1e-3)
    assert root.bracket["x"][0] <= 0.41 <= root.bracket["x"][1]
    assert root.runs["x"].is_unique


def test_units_do_not_matter_and_it_stops_early():
    ranges = {"k": bt.Range(1e-19, 1e-14, log=True), "c": 2.0}
    root = bt.find_root(
        lambda k, c: 1e6 + 1e-3 * c * math.log(k / 3e-17),
        parameters=ranges,
        target=1e6,
        budget=40,
        seed=0,
    )
    assert root.estimate == {"k": pytest.approx(3e-17, rel=1e-4), "c": 2.0}
    assert len(root.runs) < 15


def test_several_parameters_and_a_periodic_one():
    root = bt.find_root(
        lambda x, y: x * x + y * y, parameters={"x": (0, 1), "y": (0, 1)}, target=0.5, seed=0
    )
    assert math.hypot(*root.estimate.values()) ** 2 == pytest.approx(0.5, abs=1e-5)
    circle = {"a": bt.Range(0, 360, periodic=True)}
    root = bt.find_root(lambda a: math.sin(math.radians(a - 350)), parameters=circle, seed=0)
    assert root.estimate["a"] % 180 == pytest.approx(170, abs=0.01)


def test_a_noisy_root_is_inside_a_bracket_of_sure_signs():
    root = bt.find_root(
        lambda x, rng: x * x - 0.3 + 0.03 * rng.normal(), parameters=UNIT, budget=30, seed=0
    )
    assert root.estimate["x"] == pytest.approx(0.3**0.5, abs=0.03)
    assert root.bracket["x"][0] < 0.3**0.5 < root.bracket["x"][1]


@pytest.mark.parametrize("sign", [1, -1])
def test_without_a_root_it_finds_the_nearest_approach_and_says_so(sign):
    with pytest.warns(bt.NoRootWarning, match="nearest approach"):
        root = bt.find_root(lambda x: sign * ((x - 0.37) ** 2 + 0.1), parameters=UNIT, seed=0)
    assert not root.found
    assert (root.estimate["x"], root.value) == pytest.approx((0.37, sign * 0.1), abs=2e-3)


def test_a_touch_is_a_root_and_a_jump_or_a_constant_is_not():
    assert bt.find_root(lambda x: (x - 0.37) ** 2, parameters=UNIT, seed=0).found
    with pytest.warns(bt.NoRootWarning, match="jumps"):
        bt.find_root(lambda x: np.sign(x - 0.37), parameters=UNIT, budget=12, seed=0)
    with pytest.warns(bt.NoRootWarning, match=r"jump is at x 0\.31"):
        bt.find_root(lambda x: 1 / (x - 0.3137), parameters=UNIT, seed=0)
    assert bt.find_root(lambda x: np.tanh(40 * (x - 0.3137)), parameters=UNIT, tolerance=0.01).found
    with pytest.warns(bt.NoRootWarning):
        assert bt.find_root(lambda x: 1.0, parameters=UNIT, seed=0).value == 1


def test_failed_runs_are_kept_and_a_simulator_that_never_works_is_an_error():
    with pytest.warns(bt.FailedRunWarning):
        root = bt.find_root(lambda x: math.sqrt(0.8 - x), parameters=UNIT, target=0.5, seed=0)
    assert root.estimate["x"] == pytest.approx(0.55, abs=1e-4)
    with pytest.raises(bt.SimulatorError, match="ZeroDivisionError"):
        bt.find_root(lambda x: 1 / 0, parameters=UNIT, seed=0)


def test_the_papers_method_spends_its_budget_and_answers_with_a_run():
    root = bt.find_root(lambda x: x**3 - 0.2, parameters=UNIT, budget=10, method="paper", seed=0)
    np.testing.assert_allclose(root.runs["x"][:5], np.linspace(0, 1, 5))
    assert len(root.runs) == 10
    assert root.estimate["x"] in root.runs["x"].tolist()


def test_saved_runs_serve_the_same_call_and_another_target(tmp_path):
    f = Counted(lambda x: x**3)
    first = bt.find_root(f, parameters=UNIT, target=0.2, path=tmp_path, batch_size=2)
    again = bt.find_root(f, parameters=UNIT, target=0.2, path=tmp_path, batch_size=2)
    assert (again.estimate, len(f.calls)) == (first.estimate, len(first.runs))
    other = bt.find_root(f, parameters=UNIT, target=0.5, path=tmp_path)
    assert other.estimate["x"] == pytest.approx(0.5 ** (1 / 3), abs=1e-5)
    assert len(f.calls) == len(other.runs) < 2 * len(first.runs)


def test_a_box_with_no_width_does_not_win():
    X, gaps = (
        np.array([[0.0, 0.5], [1.0, 0.5], [0.4, 0.4], [0.5, 0.5001]]),
        np.array([-1, 1, -0.1, 0.1]),
    )
    bracket = tightest(Space({"a": (0, 1), "b": (0, 1)}), X, gaps)
    np.testing.assert_allclose(bracket.along(np.array([0.0, 1.0])), X[2:])
    assert tightest(Space({"a": (0, 1), "b": (0, 1)}), X, gaps, margin=2.0) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 1}, "initial design"),
        ({"target": math.nan}, "target"),
        ({"criterion": "ubc"}, "Did you mean"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(bt.SettingError, match=message):
        bt.find_root(lambda x: x, parameters=UNIT, **options)
