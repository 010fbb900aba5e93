import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import botwin as bt
from botwin.problem.ranges import Space


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.floats(0, 1))
def test_the_cube_maps_into_the_range_and_back(low, width, u):
    space = Space({"a": (low, low + width)})
    value = space.point(np.array([u]))["a"]
    assert low <= value <= low + width
    assert space.to_cube({"a": value}, 1)[0, 0] == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize("each", [bt.Range(-3.07596, 0.32121), bt.Range(1e-19, 1e-14, log=True)])
def test_the_ends_of_the_cube_are_exactly_the_bounds(each):
    assert Space({"a": each}).from_cube(np.array([[0.0], [1.0]]))["a"].tolist() == [
        each.low,
        each.high,
    ]


def test_a_log_range_gives_each_decade_the_same_room():
    values = Space({"k": bt.Range(1e-19, 1e-14, log=True)}).from_cube(np.linspace(0, 1, 6)[:, None])
    np.testing.assert_allclose(np.log10(values["k"]), [-19, -18, -17, -16, -15, -14])


def test_359_degrees_is_beside_1_and_361_is_1():
    space = Space({"d": bt.Range(0, 360, periodic=True)})
    a, b, c = space.to_cube({"d": [359, 1, 361]}, 3)
    assert 360 * space.difference(b, a)[0] == pytest.approx(2)
    assert c == pytest.approx(b)


def test_equal_bounds_and_a_bare_number_are_held_fixed():
    space = Space({"a": (2, 2), "b": (0, 10), "c": 7})
    assert space.free == ("b",)
    assert space.point(np.array([0.5])) == {"a": 2, "b": 5, "c": 7}


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ((1, 0), "reversed"),
        (bt.Range(1, 0), "reversed"),
        ((0, np.inf), "finite"),
        ((np.nan, 1), "finite"),
        (bt.Range(0, 1, log=True), "positive"),
        (bt.Range(1, 2, log=True, periodic=True), "both"),
        ((0, 1, 2), "low, high"),
        ("01", "low, high"),
        (None, "low, high"),
    ],
)
def test_a_bad_range_is_refused_by_name(bad, cause):
    with pytest.raises(bt.SettingError, match=f"'gain'.*{cause}"):
        bt.Problem(None, parameters={"gain": bad})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters": {"a": 1}}, "nothing to calibrate"),
        ({"parameters": ["a"]}, "map names to ranges"),
        ({"inputs": {"a": (0, 1)}}, "'a' is used twice"),
        ({"outputs": []}, "one or more names"),
        ({"outputs": ["y", "y_lower"]}, "Rename"),
        ({"simulator": lambda b: 0}, "called by name with 'a'"),
        ({"simulator": 3}, "must be a function"),
    ],
)
def test_a_bad_problem_is_refused(changes, cause):
    with pytest.raises(bt.SettingError, match=cause):
        bt.Problem(**{"simulator": lambda a: 0, "parameters": {"a": (0, 1)}} | changes)
