"""A listing's table has an end, and every line down to there is accounted for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botwin.simulation.programs.listings import read_listing

HEAD = "    HOUR     FLOW    LEVEL\n"
ROWS = [
    "    0.00    2.500   11.250\n",
    "    0.50    2.750   11.500\n",
    "    1.00    3.000   47.125\n",
    "    1.50    3.250   12.000\n",
]
RIGHT = {"hour": [0, 0.5, 1, 1.5], "level": [11.25, 11.5, 47.125, 12]}
BETWEEN = [
    "\n",
    " *** WARNING *** \n",
    " TIME STEP CUT\n",
    " WARNING:  STEP  CUT\n",
    " 12 iterations 0.001\n",
    "# 0.75 2.800 99.000\n",
    "1 HYDRO 4.2  CASE 12   PAGE  2\n\n" + HEAD + "     (h)   (m3/s)      (m)\n",
    "    PASS    ERROR   FACTOR\n       1   0.0200      0.7\n       2   0.0003      0.7\n" + HEAD,
    "\n    PASS    ERROR   FACTOR\n       1   0.0200      0.7\n converged\n\n",
]
AFTER = [
    "\n    GAIN     HEAD    SPEED\n    2.00    1.000    2.000\n    2.50    1.000    2.000\n",
    "\n TOTALS\n   STEPS   PASSES     TIME\n      40      212     0.03\n",
    "\n    NODE     HEAD    SPEED\n    0.00    1.000    2.000\n    9.00    1.000    2.000\n",
    "\n counts of work\n 40 212 3\n",
    " MAXIMUM    3.250   47.125\n",
]


def read(text, outputs=("level",), columns=None, used=None):
    raw = text if isinstance(text, bytes) else text.encode()
    return read_listing(raw, outputs, ["hour"], columns or {}, used)


def with_third(row):
    return "".join([HEAD, *ROWS[:2], row, ROWS[3]])


@given(st.lists(st.sampled_from(["", *BETWEEN]), min_size=2, max_size=2), st.sampled_from(AFTER))
def test_messages_and_other_tables_are_not_rows(between, after):
    text = "".join([HEAD, *ROWS[:2], between[0], ROWS[2], between[1], ROWS[3], after])
    used = set()
    assert read(text, used=used) == RIGHT
    assert [text.splitlines(keepends=True)[i - 1] for i in sorted(used)] == ROWS


@pytest.mark.parametrize("columns", [{}, {"hour": 1, "level": 3}])
@pytest.mark.parametrize(
    "row",
    [
        "    1.00    3.000   47.125  GATE 2 OPEN\n",
        "    1.00            47.125\n",
        "    1.00            47.125  THE METER IS OFF LINE\n",
        "    1.00      OFF   47.125\n",
        "*   1.00    3.000   47.125\n",
        "EVT 1.00    3.000   47.125\n",
    ],
)
def test_a_row_with_a_flag_or_a_blank_field_keeps_its_peak(row, columns):
    assert read(with_third(row), columns=columns) == RIGHT


def test_a_blank_in_the_first_row_is_nan():
    text = "".join([HEAD, "    0.00            11.250\n", *ROWS[1:]])
    assert read(text, ["flow"])["flow"] == pytest.approx([np.nan, 2.75, 3, 3.25], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hour flow level\n0 2.5 11.25\n1 47.125\n2 3.25 12\n", "'1 47.125' in line 3"),
        (with_third("    1.00    3.000      ERR\n"), "'ERR' in line 4"),
        (with_third("    1.00    3.000   47.125    6.000\n"), "in line 4, which is among the rows"),
        ("".join([HEAD, *ROWS[:3], "    1.50    3.2"]), "in line 5"),
        (HEAD + " FAILED\n\n   BLOCK      ROW    PIVOT\n       4       17      0.0\n", "no table"),
        ("hour,flow,level\n0,2.5,ERR\n1,3,12\n", "'0,2.5,ERR' in line 2"),
        ("hour level\n0 1.5m\n1 2.5m\n", "'1.5m' in line 2"),
        ('VARIABLES = "hour", "level"\nZONE I=2, F=BLOCK\n0 1\n5 6\n', "in blocks"),
    ],
)
def test_a_line_that_cannot_be_accounted_for_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "day,hour,level\n2026-05-01,0,1.5\n2026-05-01,1,-2.5\n",
        "stamp  hour  level\n2026-05-01 00:00  0  1.5\n2026-05-01 01:00  1  -2.5\n",
        '"report"\n("Step No" "level" "hour")\n7 1.5 0\n8 -2.5 1\n',
        'TITLE = "a"\nVARIABLES = "hour"\n"level"\nZONE I=2, F=POINT\n0 1.5\n1 -2.5\n',
        "+------+-------+\n| hour | level |\n+------+-------+\n| 0 | 1.5 |\n| 1 | -2.5 |\n",
        "  hour level\n1    0   1.5\n2    1  -2.5\n",
        "hour level remark\n0 1.5\n1 -2.5 low\n",
        "hour  level\n0,0  1,5\n1,0  -2,5\n",
        "level against hour\nhour flow level\n0 9 1.5\n1 9 -2.5\n",
        "hour level\n0 1.5\nlevel hour\n-2.5 1\n",
        "INPUT\nhour level\n0 7\n\nRESULTS\nhour flow level\n0 9 1.5\n1 9 -2.5\n",
        "\0\0 done\n\x1b[1mhour level\x1b[0m\n0 1.5\n1 -2.5\n",
        "hour level\n0 1500m\n1 -2.5\n",
        *("hour\tlevel\r\n0\t1.5\r\n1\t-2.5\r\n".encode(e) for e in ("utf-16", "utf-16-be")),
    ],
)
def test_ordinary_forms_are_read(text):
    assert read(text) == {"hour": [0, 1], "level": [1.5, -2.5]}


def test_a_wide_table_may_come_in_blocks_of_columns():
    text = "No   hour   v(a)\n---\n0\t0\t1.5\t\n1\t1\t2.5\t\n\nNo   hour   v(b)\n---\n0\t0\t7\t\n"
    found = read(text + "1\t1\t8\t\n", ["v(a)", "v(b)"])
    assert found == {"hour": [0, 1], "v(a)": [1.5, 2.5], "v(b)": [7, 8]}
    with pytest.raises(ValueError, match="other values of 'hour' beside 'v"):
        read(text + "1\t3\t8\t\n", ["v(a)", "v(b)"])


def by_form(first, second, form="L = {}"):
    text = f"H = 0\nL = {first}\nH = 1\nL = {second}\n"
    return read(text, columns={"hour": "H = {}", "level": form})["level"]


@pytest.mark.parametrize(
    ("first", "second", "right"),
    [
        ("0.1s", "0.2s", [0.1, 0.2]),
        ("1.5 K, converged", "2.5 K", [1.5, 2.5]),
        ("0:30:00", "25:00:01", [1800, 90001]),
        ("950.u", "10.5m", [950e-6, 10.5e-3]),
        ("1.5.", "2.5.", [1.5, 2.5]),
    ],
)
def test_a_form_takes_the_whole_number(first, second, right):
    assert by_form(first, second) == right


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("1.5", "1.#QNAN0"),
        ("1.5", "-nan(ind)"),
        ("1:30", "2:30"),
        ("2026-05-01", "2026-05-02"),
        ("1/4", "1/2"),
        ("9.5m", "10.5m"),
        ("950 ms", "1.2 s"),
        ("950mV", "1.2V"),
    ],
)
def test_a_form_never_takes_a_numbers_prefix(first, second):
    with pytest.raises(ValueError, match=r"in line \d, which is not a (plain )?number"):
        by_form(first, second)


def test_a_unit_that_could_be_a_prefix_is_read_once_the_form_has_it():
    assert by_form("9.5m", "10.5m", "L = {}m") == [9.5, 10.5]
