"""A dynamic twin through gaps and wrong values in its forcing."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.data.batches import Batching
from botwin.twin.view import TwinView
from tests.dynamic import room
from tests.helpers import fed_from, lenient

pytestmark = lenient
DAYS = Batching("t", 24)
QUIET = room.record(24 * 13)


def day(table, k):
    return table[24 * k : 24 * k + 24]


def reasons(twin):
    return [(each.start, each.reason[:22]) for each in TwinView(twin).steps.set_aside()]


def assert_unmoved(twin):
    assert not twin.history["alarm"].any()
    assert twin.state == "steady"
    assert twin.estimate == pytest.approx(room.TRUTH, rel=0.01)


@pytest.mark.parametrize("simulator", [room.stepwise, room.whole])
def test_after_a_restart_the_parameters_are_kept_and_the_state_fades(simulator):
    twin = room.fed(room.problem(simulator), [day(QUIET, k) for k in range(4)])
    before = twin.estimate
    with pytest.raises(bt.DataError, match="restart=True"):
        twin.update(day(QUIET, 7))
    step = twin.update(day(QUIET, 7), restart=True)
    assert (step.state, step.estimate) == ("not yet known", before)
    assert step.forecast.isna().all(axis=None)
    assert "waiting for its simulator's state to settle" in str(twin)

    ahead = day(QUIET, 8)
    forecast = twin.predict(ahead.drop(columns="inside"))
    assert ahead["inside"].between(forecast["inside_lower"], forecast["inside_upper"]).mean() > 0.8
    for k in range(8, 13):
        twin.update(day(QUIET, k))
    assert_unmoved(twin)
    # The cold start is off by a gap that falls as exp(−0.1 t), and must come near the noise.
    gap, unused = abs(QUIET["inside"][24 * 7] - 15), 24 * 10 - twin.history["rows"].sum()
    assert 0.3 / 20 < gap * np.exp(-0.1 * unused) / room.NOISE < 1


def test_a_restart_during_a_spin_up_is_judged_by_the_errors_before_both():
    twin = room.fed(room.problem(), [day(QUIET, k) for k in range(4)])
    twin.update(day(QUIET, 5)[:6], restart=True)
    for k in range(7, 13):
        twin.update(day(QUIET, k), restart=k == 7)
    assert_unmoved(twin)


def test_a_change_during_an_outage_is_found_after_it():
    table = room.record(24 * 14, path=lambda row: {"leak": 0.13} if row > 24 * 5 else {})
    twin = room.fed(room.problem(), [day(table, k) for k in range(4)])
    steps = [twin.update(day(table, k), restart=k == 7) for k in range(7, 14)]
    assert sum(each.alarm for each in steps) == 1
    assert any("stopped fading" in str(e) for each in steps for e in each.warnings)
    low, high = twin.interval()["leak"]
    assert 0.1 < low < 0.13 < high


@pytest.mark.parametrize("value", [np.nan, 6553.5, -40.0])
def test_a_wrong_value_of_the_forcing_is_no_change(value):
    row = 120 + 6 * abs(np.diff(QUIET["heat"][114:174:6])).argmax()  # where holding it is worst
    table = QUIET.assign(heat=QUIET["heat"].mask(QUIET.index == row, value))
    twin = room.fed(room.problem(), [day(table, k) for k in range(13)])
    assert_unmoved(twin)
    assert reasons(twin) == [(row, "the simulator's state ")]


def test_a_harmless_gap_costs_no_reading():
    table = QUIET.assign(heat=QUIET["heat"].mask(QUIET.index == 99))  # which did not change there
    twin = room.fed(room.problem(), [day(table, k) for k in range(6)])
    assert twin.history["rows"].tolist() == [24] * 6


@pytest.mark.parametrize(("every", "delay"), [(2, 0), (24, 5)])
def test_frequent_gaps_do_not_hide_a_change(every, delay):
    table = room.record(24 * 12, path=lambda row: {"leak": 0.15} if row >= 24 * 5 else {})
    table["heat"] = table["heat"].mask(table.index % every == 1)
    twin = room.fed(room.problem(), [day(table, k) for k in range(6 + delay)])
    assert twin.history["alarm"][5:].any()


def test_a_code_in_the_forcing_is_refused_unless_the_column_is_said_to_have_none():
    table = QUIET[:48].assign(outside=QUIET["outside"].mask(QUIET.index == 30, -999.9))
    with pytest.raises(bt.DataError, match=r"'outside', row 30, is -999.9.* no_data"):
        bt.calibrate(room.problem(), table)
    with pytest.raises(bt.DataError, match="looks like a code"):
        room.fed(room.problem(), [table])
    assert room.fed(room.problem(), [table], no_data={"outside": []}, budget=6).estimate


def test_a_value_that_the_whole_file_shows_to_be_no_code_is_taken(tmp_path):
    table = QUIET[:96].assign(outside=QUIET["outside"].mask(QUIET.index == 50, 999))
    table.loc[80, "outside"] = 1200
    with bt.Twin(room.problem(), path=tmp_path, seed=0) as twin:
        assert len(fed_from(twin, table, DAYS)[1]) == 4


def test_the_feed_restarts_after_whatever_the_simulator_cannot_bridge(tmp_path):
    def simulator(t, outside, heat, leak, gain, state):
        calls.append(t)
        if down or 24 * 14 + 5 in t:
            raise ArithmeticError("no convergence")
        return room.stepwise(t, outside, heat, leak, gain, state)

    table, calls, down = room.record(24 * 21), [], False
    table.loc[100:130, "outside"] = -9999
    table = table.drop(range(200, 240))
    with bt.Twin(room.problem(simulator), path=tmp_path, seed=0) as twin:
        fed_from(twin, table[table["t"] < 24 * 15], DAYS)
        assert twin.state == "not fed"
        made = len(calls)
        fed_from(twin, table[table["t"] < 24 * 15], DAYS)
        assert len(calls) == made

        down = True
        with pytest.raises(bt.SimulatorError, match="no convergence"):
            fed_from(twin, table, DAYS)
        down = False
        fed_from(twin, table, DAYS)
        assert_unmoved(twin)
        broken, spinning = "the simulator could no", "the simulator's state "
        assert reasons(twin) == [
            *[(99, broken), (100, "'outside' is -9999, wh"), (131, spinning)],
            *[(199, broken), (240, spinning)],
            *[(335, broken), (336, "the simulator fails th"), (360, spinning)],
        ]
        assert not any({150, 250} <= {*each} for each in calls)


def test_a_logger_that_has_slowed_down_for_good_starves_the_twin(tmp_path):
    with bt.Twin(room.problem(), path=tmp_path, seed=0) as twin:
        fed_from(twin, pd.concat([QUIET[:96], QUIET[96:144:12]]), DAYS, final=True)
        assert twin.state == "not fed"
        assert "raise max_gap" in " ".join(str(twin).split())


def test_a_failed_update_says_how_to_go_on():
    def simulator(t, outside, heat, leak, gain):
        return room.whole(t, outside, heat, leak, gain) if 60 not in t else np.nan

    twin = room.fed(room.problem(simulator), [QUIET[:48]])
    with pytest.raises(bt.SimulatorError, match="go on to the next, with restart=True"):
        twin.update(day(QUIET, 2))
    assert twin.update(day(QUIET, 3), restart=True).estimate


@pytest.mark.parametrize("zoned_from", [0, 4, 8, 13])
def test_the_clocks_go_back_with_a_zone_from_any_day_or_never(zoned_from, tmp_path):
    def simulator(t, outside, heat, leak, gain, state):
        return room.stepwise(t / 3600, outside, heat, leak, gain, state)

    true = pd.date_range("2025-10-20", periods=len(QUIET), freq="h", tz="Europe/Paris")
    table = QUIET.assign(t=true.tz_localize(None))
    with bt.Twin(room.problem(simulator), path=tmp_path, seed=0) as twin:
        for days, zone in ((zoned_from, None), (13, "Europe/Paris" if zoned_from < 13 else None)):
            batching, rows = Batching("t", "1D", timezone=zone), table[: 24 * days + (days > 6)]
            if len(rows):
                fed_from(twin, rows.assign(t=batching.times(rows)), batching, final=True)
        assert_unmoved(twin)
        if zoned_from < 6:
            assert reasons(twin) == []
            assert twin.forecasts["t"].tolist() == true.tolist()
