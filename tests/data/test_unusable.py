import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.data.sentinels import sentinels
from botwin.data.tables import read_table
from botwin.data.times import read_times
from botwin.data.unusable import salvaged


@pytest.mark.parametrize(
    ("values", "coded"),
    [
        ([3, 8, -9999, np.nan], [2]),
        ([0, 20_000, -9999], [2]),
        ([-999.9, -999.9], [0, 1]),
        ([3, 8, 65535, 3.4e38, np.float32(999.9)], [2, 3, 4]),
        ([0, 800, 999], []),
        ([0, 0, 999], []),
        ([-1200, 400, -999], []),
        ([0, 0.2, 5000], []),
    ],
)
def test_a_code_both_looks_like_one_and_lies_apart(values, coded):
    assert np.flatnonzero(sentinels(np.array(values, dtype=float))).tolist() == coded


@pytest.mark.parametrize("step", ["1h", "20min"])
@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize("order", ["as logged", "sorted", "newest first"])
def test_the_hour_that_comes_twice_is_told_apart(step, replicates, order):
    true = pd.date_range("2025-10-25 20:00", "2025-10-26 06:00", freq=step, tz="Europe/Paris")
    true = pd.Series(true.repeat(replicates), name="t")
    wall = true.dt.tz_localize(None)
    wall = {"as logged": wall, "sorted": wall.sort_values(kind="stable")}.get(order, wall[::-1])
    assert read_times(wall, timezone="Europe/Paris").sort_index().tolist() == true.tolist()


def test_only_the_cells_that_cannot_be_read_are_lost(tmp_path):
    (file := tmp_path / "a.csv").write_text(
        "t,a,b\n1,2,3\n2,x,4\n3,5,?\n4,6,75,6,7\n6,oh,8\n7,1,2\n"
    )
    with pytest.raises(bt.DataError, match="more cells"):
        read_table(file, ["t", "a", "b"])
    table = read_table(file, ["t", "a", "b"], unusable=(reasons := {}))
    np.testing.assert_array_equal(table["a"], [2, np.nan, 5, np.nan, 1])
    np.testing.assert_array_equal(table["b"], [3, 4, np.nan, 8, 2])
    assert {line: why[:8] for line, why in reasons.items()} == {
        3: "'a' is n",
        4: "'b' is n",
        5: "the line",
        6: "'a' is n",
    }


def test_lines_that_are_all_too_long_are_still_a_mistake(tmp_path):
    (file := tmp_path / "a.csv").write_text("t,a\n1,2\n2,3,5\n3,4,5\n4,1,5\n")
    with pytest.raises(bt.DataError, match="decimal comma"):
        read_table(file, ["t", "a"], unusable={})


@pytest.mark.parametrize("stray", [0, 2])
def test_a_word_among_times_that_are_numbers_costs_only_its_own_row(stray):
    column, reasons = pd.Series(["1.5", "2.5", "3.5", "4.5"], name="t"), {}
    times = salvaged(column.mask(column.index == stray, "boot"), read_times, reasons)
    assert (times.count(), [*reasons]) == (3, [stray])
