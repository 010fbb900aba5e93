"""Headers that come again, compact and elapsed times, thousands, row names and consoles."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.data.tables import read_table
from botwin.data.times import read_times

FIRST = "time,flow [l/s],head\n0,1.5,20\n10,2.5,21\n"
RIGHT = [[0, 1.5, 20], [10, 2.5, 21], [20, 3.5, 22], [30, 4.5, 23]]


@pytest.fixture
def read(tmp_path):
    def read(text, names=("time", "flow", "head"), **settings):
        (tmp_path / "data").write_text(text)
        return read_table(bt.DataFile(tmp_path / "data", **settings), names)

    return read


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize(
    "later",
    [
        "head,time,flow [l/s]\n22,20,3.5\n23,30,4.5\n",
        "time,valve,flow (l/sec),head\n20,7,3.5,22\n30,7,4.5,23\n",
        "Logger,restarted,by,the,operator\ntime,flow [l/s],head\n20,3.5,22\n30,4.5,23\n",
    ],
)
def test_a_later_header_places_its_own_rows(read, later, delimiter):
    text = (FIRST + later).replace(",", delimiter)
    table = read(text)
    assert table.to_numpy().tolist() == RIGHT
    assert table.index[-1] == text.count("\n") == table.attrs["ledger"].total


@pytest.mark.parametrize(
    ("later", "message"),
    [
        ("time,flow [gpm],head\n20,55,22\n", "line 4 has 'flow' in gpm, and it was in l/s"),
        ("time,flow,head\ns,gpm,m\n20,55,22\n", "line 4 has 'flow' in gpm"),
        ("time,head\n20,22\n", r"line 4 has no column 'flow \[l/s\]'"),
    ],
)
def test_a_later_header_with_another_meaning_is_refused(read, later, message):
    with pytest.raises(bt.DataError, match=message):
        read(FIRST + later)


def test_a_sheet_may_have_a_later_header_too(tmp_path):
    pytest.importorskip("openpyxl")
    rows = [["time", "flow", "head"], *RIGHT[:2], ["time", "head", "flow"], [20, 22, 3.5]]
    pd.DataFrame(rows).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    assert read_table(tmp_path / "a.xlsx", rows[0]).to_numpy().tolist() == RIGHT[:3]


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        ([2026053123, 2026060100], ["2026-05-31 23:00", "2026-06-01"]),
        ([2026053123, 2026053124], ["2026-05-31 23:00", "2026-06-01"]),
        (["202605312350", "202606010000"], ["2026-05-31 23:50", "2026-06-01"]),
        ([20260531235959, 20260601000001], ["2026-05-31 23:59:59", "2026-06-01 00:00:01"]),
    ],
)
def test_compact_times_are_dates(cells, right):
    assert read_times(pd.Series(cells, name="t")).tolist() == [*map(pd.Timestamp, right)]


def test_unix_time_is_not_taken_for_a_compact_date():
    assert read_times(pd.Series([1780000000, 1780000060], name="t")).diff()[1] == 60
    assert read_times(pd.Series([2026053100], name="t"), date_format="unix")[0].year == 2034


def test_elapsed_times_pass_a_day():
    cells = pd.Series(["23:59:30", "24:01:00.5", None, "1 days 02:00:00", "2.00:00:01"], name="t")
    seconds = read_times(cells).dt.total_seconds().tolist()
    assert seconds == pytest.approx([86370, 86460.5, np.nan, 93600, 172801], nan_ok=True)
    with pytest.warns(bt.DataWarning, match="hours and minutes"):
        assert read_times(pd.Series(["25:30"], name="t"))[0] == pd.Timedelta(hours=25.5)


@pytest.mark.parametrize("lead", [0, 300])
@pytest.mark.parametrize(("cell", "decimal"), [("2.400", ","), ("2.417", ","), ("2,400", ".")])
def test_a_mark_that_seems_to_part_thousands_is_asked_about(read, cell, decimal, lead):
    text = "n;speed\n" + "".join(f"{i};875\n" for i in range(lead + 1)) + f"999;{cell}\n"
    if not (lead and decimal == "."):  # that column is then text, whose comma is the usual mark
        with pytest.raises(bt.DataError, match=f"'{cell}' beside '875'"):
            read(text, ["speed"])
    assert read(text, ["speed"], decimal=decimal)["speed"].iloc[-1] > 2000


def test_three_decimals_are_not_taken_for_thousands(read):
    assert read("a;b\n1.250;0\n12.500;0\n-999;0\n", ["a"])["a"].tolist() == [1.25, 12.5, -999]
    assert read("a;b\n1.250;0.5\n980;0\n", ["a", "b"])["a"].tolist() == [1.25, 980]


def test_a_decimal_comma_in_one_column_settles_the_points_of_another(read):
    assert read("a;b\n1.250;0,5\n980;0,7\n", ["a", "b"])["a"].tolist() == [1250, 980]


@pytest.mark.parametrize(
    "text",
    [
        '"flow" "head"\n"1" 1.5 20\n"2" -2.5 21\n',
        '"flow","head"\n"a",1.5,20\n"b",-2.5,21\n',
        "  flow head\n1  1.5   20\n2 -2.5   21\n",
        " FLOW  HEAD\n----- -----\n  1.5    20\n -2.5    21\n\n2 rows selected.\n",
        "Maker,Acme\nCH,Name,Range\nCH1,flow,10V\nData\nflow,head\n+  1.5,+ 20\n-  2.5,+ 21\n",
        "flow    head\n------- -----\n    1.5    20\n   -2.5    21\n\n(2 rows affected)\n",
        "                 time  flow  head\n0 2026-05-01 10:00:00   1.5    20\n"
        "1 2026-05-01 10:20:00  -2.5    21\n",
    ],
)
def test_ordinary_exports_are_read(read, text):
    assert read(text, ["flow", "head"]).to_numpy().tolist() == [[1.5, 20], [-2.5, 21]]


def test_row_names_with_no_quotes_are_a_guess_that_is_said(read):
    with pytest.warns(bt.DataWarning, match="first cell of each row is taken as its name"):
        assert read("flow\thead\n3\t1.5\t20\n7\t2.5\t21\n", ["head"])["head"].tolist() == [20, 21]


def test_parquet_from_arrow_backed_columns(tmp_path):
    pytest.importorskip("pyarrow")
    stamps = pd.date_range("2026-05-01", periods=2, tz="Europe/Oslo")
    table = pd.DataFrame({"time": stamps, "y": [1.5, None], "n": [1, 2], "note": ["a", None]})
    table.convert_dtypes(dtype_backend="pyarrow").to_parquet(tmp_path / "a.parquet")
    found = read_table(tmp_path / "a.parquet", ["time", "y", "n"], text=["time"], times=["time"])
    assert found["time"].tolist() == stamps.tolist()
    np.testing.assert_array_equal(found[["y", "n"]], [[1.5, 1], [np.nan, 2]])
