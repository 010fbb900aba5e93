import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.data.batches import Batching
from botwin.twin.feed.plan import AHEAD, EDITED, LATE
from tests.helpers import bend, bend_data, fed_from, lenient, unit_problem

pytestmark = lenient
TABLE = pd.DataFrame(bend_data(n=48)).assign(t=pd.date_range("2025-01-01", periods=48, freq="3h"))
NAMES = {AHEAD: "ahead", EDITED: "edited", LATE: "late"}


@pytest.fixture
def feed(tmp_path):
    def feed(table, batching=None, first=1, **options):
        with bt.Twin(unit_problem(bend), path=tmp_path, budget=12, seed=0) as twin:
            plan, steps = fed_from(twin, table, batching or Batching("t", "1D"), first, **options)
            sizes = twin.history["rows"][len(twin.history) - len(steps) :].tolist()
        labels = plan.rows.table.index
        found = {"waiting": [*labels[plan.waiting]], "undated": [*plan.undated]}
        for place, reason in sorted(plan.reasons.items()):
            found.setdefault(NAMES.get(reason, "unusable"), []).append(labels[place])
        return sizes, {name: rows for name, rows in found.items() if rows}

    return feed


@pytest.fixture
def saved(tmp_path):
    return lambda: bt.Twin(unit_problem(bend), path=tmp_path, read_only=True)


def test_only_unseen_rows_are_taken_however_the_file_is_sorted_rounded_or_cut(feed):
    assert feed(TABLE[:24]) == ([8, 8, 8], {})
    assert feed(TABLE[:24]) == ([], {})
    assert feed(TABLE[:32][::-1].round({"x": 14, "y": 14})) == ([8], {})
    assert feed(TABLE[28:]) == ([8, 8], {})


@pytest.mark.parametrize(("batch", "end"), [("12h", "2025-01-02 21:00:00"), ("2D", "2025-01-02")])
def test_a_twin_is_as_of_its_last_reading_and_not_its_batch_s_start(batch, end, feed, tmp_path):
    feed(TABLE[:16], Batching("t", batch), final=True)
    assert str(bt.Twin(unit_problem(bend), path=tmp_path)).startswith(f"As of {end},")


def test_a_last_batch_that_looks_unfinished_waits(feed):
    assert feed(TABLE[:27]) == ([8, 8, 8], {"waiting": [24, 25, 26]})
    assert feed(TABLE[:32], hold_last=True) == ([], {"waiting": [*range(24, 32)]})
    assert feed(TABLE[:35], final=True) == ([8, 3], {})
    assert feed(TABLE[:40]) == ([5], {})  # the rest of a batch that was taken is a step of its own


def test_a_period_that_the_clock_is_still_in_waits(feed):
    table = TABLE[:16].assign(t=[pd.Timestamp("1999-01-01")] * 8 + [pd.Timestamp.now()] * 8)
    assert feed(table, Batching("t", "480M")) == ([8], {"waiting": [*range(8, 16)]})


def test_late_edited_and_undated_rows_are_reported_and_not_used(feed):
    feed(TABLE[:24].drop(3))
    table = TABLE[:32].copy()
    table.loc[[5, 20], "y"] += 1
    table.loc[31, "t"] = pd.NaT
    assert feed(table, final=True) == ([7], {"late": [3], "edited": [5, 20], "undated": [31]})


def test_identical_rows_are_each_taken_once(feed):
    table = TABLE.assign(t=np.repeat([1, 2, 3], 16))
    feed(table[:16], Batching("t"))
    assert feed(pd.concat([table[:16], table[:1]], ignore_index=True), Batching("t")) == ([1], {})


def test_batches_by_count_with_a_larger_first_one(feed):
    assert feed(TABLE[:12], Batching(batch=5), first=3)[0] == []
    assert feed(TABLE[:22], Batching(batch=5), first=3) == ([15, 5], {"waiting": [20, 21]})


def changed(table, column, rows, value):
    return table.assign(**{column: table[column].mask(table.index.isin(rows), value)})


def test_a_bad_row_is_set_aside_and_stays_listed_when_the_file_has_lost_it(feed, saved):
    table = changed(changed(TABLE, "x", [12, 13], 5), "y", [20], -9999)
    assert feed(table[:40]) == ([8, 6, 7, 8, 8], {"unusable": [12, 13, 20]})
    assert feed(table[40:]) == ([8], {})
    said = " ".join(str(saved()).split())
    assert "Set aside 2 rows from 2025-01-02 12:00:00 to 2025-01-02 15:00:00, as 'x' is out" in said
    assert "Set aside 1 row at 2025-01-03 12:00:00, as 'y' is -9999" in said
    assert saved().state == "steady"


def test_what_is_set_aside_is_warned_of_once(feed, recwarn):
    for _ in range(2):
        feed(changed(TABLE, "x", [12], 5))
    assert sum("Set aside" in str(each.message) for each in recwarn) == 1


def test_a_first_file_that_is_mostly_unusable_is_a_mistake_in_the_set_up(feed):
    with pytest.raises(bt.DataError, match=r"of the 48 rows cannot be used.* Widen the range"):
        feed(TABLE.assign(x=100 * TABLE["x"]))


NOW = pd.Timestamp.now().normalize()
LIVE = TABLE.assign(t=TABLE["t"] - TABLE["t"][0] + NOW - pd.Timedelta(days=7))


@pytest.mark.parametrize(
    ("table", "rows", "days"),
    [
        (TABLE, [31], 3650),  # far, and at the file's end
        (TABLE.assign(t=TABLE["t"] - pd.Timedelta(days=9000)), [30, 31], 3650),  # and long ago
        (TABLE, [20], 30),  # out of order
        (LIVE, [*range(16, 32)], 30),  # whole batches, in the future
    ],
)
def test_a_time_that_leaps_ahead_is_not_believed(table, rows, days, feed, saved):
    wrong = changed(table, "t", rows, table["t"] + pd.Timedelta(days=days))
    assert feed(wrong[:32], final=True)[1] == {"ahead": rows}
    assert feed(wrong)[0][-2:] == [8, 8]
    assert saved().history["time"].max() == table["t"][40]
    feed(table)
    assert "far ahead" not in " ".join(str(saved()).split())


@pytest.mark.parametrize("days", [3, 400])
def test_an_outage_is_no_wrong_time(days, feed):
    table = changed(TABLE, "t", range(24, 48), TABLE["t"] + pd.Timedelta(days=days))
    assert feed(table[:32]) == ([8] * 4, {})


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("x", 5, "outside its range"),
        ("y", -9999, "code for no data"),
        ("y", np.nan, "have no reading"),
        ("x", np.nan, "have no reading"),
        ("t", pd.NaT, "there is no time"),
        ("t", TABLE["t"] - pd.Timedelta(days=9000), "had passed that time"),
    ],
)
def test_a_twin_whose_latest_rows_are_not_taken_is_not_steady(column, value, cause, feed, saved):
    table = changed(TABLE, column, range(32, 40), value)
    feed(table[:32])
    assert saved().state == "steady"
    for rows in (40, 40, 0):
        feed(table[:rows])
        assert saved().state == "not fed"
        assert cause in " ".join(str(saved()).split())
    feed(table)
    assert saved().state == "steady"


def test_rows_that_fill_an_old_hole_do_not_starve_a_twin(feed, saved):
    gappy = TABLE.drop(range(16, 24))
    feed(gappy)
    assert feed(pd.concat([gappy, TABLE[16:24]])) == ([], {"late": [*range(16, 24)]})
    assert saved().state == "steady"


def test_a_time_zone_may_be_added_but_not_taken_away(feed, saved):
    feed(TABLE[:24])
    zoned = Batching("t", "1D", timezone="Asia/Tokyo")
    assert feed(TABLE[:40], zoned) == ([8, 8], {})
    assert feed(TABLE, zoned) == ([8], {})
    days = pd.date_range("2025-01-01", periods=6, tz="Asia/Tokyo")
    assert saved().history["time"].tolist() == days.tolist()
    with pytest.raises(bt.DataError, match="Give timezone again"):
        feed(TABLE)


def test_a_batch_at_whose_inputs_the_simulator_fails_raises_no_alarm(tmp_path):
    def simulator(x, theta):
        return bend(x, theta) if x < 0.7 else np.nan

    table = TABLE.assign(x=np.where(TABLE.index // 8 == 4, 0.8, 0) + TABLE["x"] / 5)
    table["y"] = bend(table["x"], 0.6) + TABLE["y"] - bend(TABLE["x"], 0.6) + 3 * (table["x"] > 0.7)
    with bt.Twin(unit_problem(simulator), path=tmp_path, seed=0) as twin:
        plan, steps = fed_from(twin, table, Batching("t", "1D"))
    assert np.flatnonzero(plan.failed).tolist() == [*range(32, 40)]
    assert [each.alarm for each in steps] == [False] * 5
