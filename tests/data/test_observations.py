import numpy as np
import pandas as pd
import pytest
import torch

import botwin as bt
from botwin.data.observations import problem_table, read_observations

PROBLEM = bt.Problem(None, inputs={"x": (0, 10)}, parameters={"k": (0, 1)}, outputs=["y", "z"])
CLEAN = {"x": [1.0, 5.0, 10.0], "y": [2.0, 3.0, 4.0], "z": [7.0, 8.0, 9.0]}


def read(data):
    return read_observations(PROBLEM, problem_table(PROBLEM, data))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda v: np.array(v, dtype=np.float32),
        lambda v: np.array(v, dtype=int),
        lambda v: np.array(v)[:, None],
        lambda v: torch.tensor(v, requires_grad=True),
        lambda v: pd.Series(v, index=[9, 4, 4], dtype="Float64"),
        lambda v: [f" {each} " for each in v],
    ],
)
def test_any_array_type_and_column_order_gives_the_same_numbers(convert):
    given = read({"note": list("abc"), **{name: convert(CLEAN[name]) for name in "zyx"}})
    assert given.X.tolist() == [[0.1], [0.5], [1.0]]
    assert given.Y.tolist() == [[2, 7], [3, 8], [4, 9]]


def test_missing_readings_are_counted_and_left_out():
    given = read({"x": [1, None, 3, 4], "y": [1, 2, np.nan, pd.NA], "z": [1, 2, 3, "N/A"]})
    assert given.missing == 5
    np.testing.assert_array_equal(given.usable().Y, [[1, 1], [np.nan, 3]])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"x": [1, 11, 3]}, r"'x', row 1, is 11, outside its range of 0 to 10"),
        ({"y": [1, 2, "broken"]}, "'y', row 2, holds 'broken'"),
        ({"y": [1, np.inf, 2]}, "'y', row 1, is infinite"),
        ({"y": [1, 2]}, "differ in length"),
        ({"y": pd.date_range("2020", periods=3)}, "'y', row 0, holds"),
    ],
)
def test_a_bad_cell_is_named(changes, cause):
    with pytest.raises(bt.DataError, match=cause):
        read(CLEAN | changes)


def test_a_missing_or_repeated_column_is_named():
    with pytest.raises(bt.DataError, match=r"no column 'z'.*'zz'"):
        read(pd.DataFrame(CLEAN).rename(columns={"z": "zz"}))
    with pytest.raises(bt.DataError, match="2 columns called 'y'"):
        read(pd.DataFrame(CLEAN)[["x", "y", "y", "z"]])


def test_a_bound_that_went_through_float32_is_inside():
    problem = bt.Problem(None, inputs={"x": (0, 0.1)}, parameters={"k": (0, 1)})
    table = problem_table(problem, {"x": np.float32([0.1]), "y": [1]})
    assert read_observations(problem, table).X.tolist() == [[1.0]]
