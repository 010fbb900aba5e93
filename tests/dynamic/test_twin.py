from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from benchmarks.dynamic.systems import SYSTEMS
from botwin.examples import building
from botwin.twin.forward.forgetting import modes
from tests.dynamic import room
from tests.helpers import autoregressive, lenient

STEP = room.record(48 + 12 * 12, path=lambda row: {"leak": 0.13} if row > 48 + 12 * 6 + 4 else {})
fed = partial(room.fed, budget=12)  # enough for the room, which has no other mode
pytestmark = pytest.mark.filterwarnings("ignore:Too few runs were left:botwin.BudgetWarning")


@cache
def stepped(simulator, warmup):
    return room.fed(room.problem(simulator, warmup=warmup), room.batches(STEP))


def holds(twin, **truth):
    bounds = twin.interval(0.99)
    return all(bounds[name][0] <= value <= bounds[name][1] for name, value in truth.items())


@pytest.mark.parametrize(
    ("simulator", "warmup", "rows"),
    [(room.stepwise, None, 12), (room.whole, None, 144), (room.whole, 80, 93)],
)
def test_a_step_raises_one_alarm_and_quiet_batches_cost_p_plus_1_runs(simulator, warmup, rows):
    twin = stepped(simulator, warmup)
    history = twin.history
    [alarm] = history.index[history["alarm"]]
    assert alarm in (7, 8)
    assert holds(twin, leak=0.13, gain=1.2)
    assert history["runs"].drop([0, alarm]).max() == 3
    assert history["inside_rmse"][-2:].max() < 1.5 * room.NOISE
    assert twin.runs["rows"][-15:].min() == rows


def test_a_twin_that_is_closed_after_every_batch_has_the_same_history(tmp_path):
    for table in room.batches(STEP)[:10]:
        room.fed(room.problem(), [table], path=tmp_path).close()
    with bt.Twin(room.problem(), path=tmp_path, read_only=True) as twin:
        pd.testing.assert_frame_equal(twin.history, stepped(room.stepwise, None).history[:10])


def test_a_forecast_starts_where_the_twin_stands_and_widens():
    table = room.record(48 + 72 + 60)
    table["inside"] += 0.2 * autoregressive(0.95, len(table), 0)
    twin = fed(room.problem(), room.batches(table[:120]))
    runs, ahead = len(twin.runs), twin.predict(table[120:].drop(columns="inside"))
    widths = (ahead["inside_upper"] - ahead["inside_lower"]).to_numpy()
    assert widths[0] < 0.6 * widths[20] < 0.6 * 1.2 * widths[-1]
    assert table["inside"][120:].between(ahead["inside_lower"], ahead["inside_upper"]).mean() > 0.7
    assert len(twin.runs) == runs
    forecast = twin.update(table[120:132]).forecast
    assert forecast["inside"].to_numpy() == pytest.approx(ahead["inside"][:12])
    with pytest.raises(bt.DataError, match="must begin after the last row"):
        twin.predict(table[120:])


@lenient
def test_the_latest_residuals_correct_a_forecast():
    table = room.record(48 + 2 * 50)
    table["inside"] += (slow := 0.5 * autoregressive(0.97, len(table), 1))
    twin = fed(room.problem(), room.batches(table, size=2))
    best = (0.5**2 * (1 - 0.97**3) + 2 * room.NOISE**2) ** 0.5
    assert np.sqrt((twin.history["inside_rmse"][1:] ** 2).mean()) < 1.2 * best < 0.2 * np.ptp(slow)
    assert not twin.history["alarm"].any()


def test_rows_with_no_reading_are_simulated_and_one_row_is_a_batch():
    table = room.record(48 + 24 + 6)
    table.loc[48:71, "inside"] = np.nan
    tables = [table[:1], table[1:48], table[48:72], *(table[i : i + 1] for i in range(72, 78))]
    twin = fed(room.problem(), tables)
    assert twin.history["rows"].tolist() == [1, 47, 0, *[1] * 6]
    assert twin.history["inside_rmse"][3:].max() < 3.5 * room.NOISE


def test_a_new_experiment_begins_from_its_own_start():
    parts = [room.record(48, seed).assign(test=seed) for seed in range(3)]
    table = pd.concat(parts, ignore_index=True)
    twin = fed(room.problem(experiment="test"), room.batches(table, 48, 32))
    assert not twin.history["alarm"].any()
    assert twin.history["inside_rmse"].max() < 1.5 * room.NOISE
    assert holds(twin, **room.TRUTH)


def test_an_initial_condition_stays_known_when_it_no_longer_acts():
    problem = room.problem(parameters=room.RANGES | {"first": (5, 25)})
    twin = fed(problem, room.batches(room.record(48 + 24 * 20, first=12.0), size=24))
    assert twin.interval(0.9)["first"] == pytest.approx((12, 12), abs=0.2)


def test_a_spike_raises_no_alarm_and_spoils_no_forecast():
    table = room.record(48 + 12 * 6)
    table.loc[48 + 12 * 3 - 1, "inside"] += 5
    history = fed(room.problem(), room.batches(table)).history
    assert not history["alarm"].any()
    assert history["inside_rmse"][4:].max() < 2 * room.NOISE


def test_wear_is_followed_as_drift():
    table = room.record(48 + 24 * 25, path=lambda row: {"gain": 1.2 - 3e-4 * row})
    twin = fed(room.problem(), room.batches(table, size=24))
    assert twin.state == "drifting"
    assert twin.history["alarm"].sum() <= 1
    assert twin.estimate["gain"] == pytest.approx(1.2 - 3e-4 * 636, abs=0.015)
    assert twin.project(10)["gain"].iloc[-1] == pytest.approx(1.2 - 3e-4 * 876, abs=0.03)


@pytest.mark.parametrize("simulator", [room.whole, room.stepwise])
def test_a_new_version_is_calibrated_on_the_whole_record(simulator, tmp_path):
    tables = room.batches(room.record(48 + 12 * 3))
    fed(room.problem(simulator), tables[:2], path=tmp_path).close()
    with fed(room.problem(simulator, version=2), tables[2:], path=tmp_path) as twin:
        assert holds(twin, **room.TRUTH)
        assert twin.history["inside_rmse"].iloc[-1] < 1.6 * room.NOISE


def test_a_warmup_that_is_too_short_warns():
    with pytest.warns(bt.ForcingWarning, match="warm-up is too short"):
        fed(room.problem(room.whole, warmup=5), room.batches(room.record(60)))


def test_a_state_that_leaves_something_out_warns():
    def forgetful(t, outside, heat, leak, gain, state):
        state = state and (state[0], t[0], state[2])
        return room.stepwise(t, outside, heat, leak, gain, state)

    with pytest.warns(bt.ForcingWarning, match="state must hold all"):
        fed(room.problem(forgetful), [room.record(48)])


def test_an_interrupted_twin_goes_on_to_the_same_history(tmp_path):
    def simulator(t, outside, heat, leak, gain, state):
        made.append(leak)
        if len(made) in stops:
            raise KeyboardInterrupt
        return room.stepwise(t, outside, heat, leak, gain, state)

    stops = 5, 21, 41  # in the first design, in the rest of the calibration, and in a later batch
    made, tables, done = [], room.batches(STEP)[:10], 0
    for _ in stops:
        with bt.Twin(room.problem(simulator), path=tmp_path, seed=0) as twin:
            with pytest.raises(KeyboardInterrupt):
                [*map(twin.update, tables[done:])]
            done = len(twin.history)
    with room.fed(room.problem(simulator), tables[done:], path=tmp_path) as twin:
        pd.testing.assert_frame_equal(twin.history, stepped(room.stepwise, None).history[:10])
        assert len(made) == len(twin.runs) + len(stops)


@lenient
def test_what_a_simulator_leaves_out_is_not_taken_for_a_change():
    """Each day's burn is 5% off what was logged. That passes through the room's own lag."""
    rng, t = np.random.default_rng(0), np.arange(24.0 * 32)
    table = pd.DataFrame({"t": t, "outside": 5 + 3 * np.sin(t / 4), "heat": 3.0 * (t % 24 < 3)})
    heat = table["heat"] * rng.normal(1, 0.05, 32).repeat(24)
    table["inside"] = room.whole(t, table["outside"], heat, **room.TRUTH)["inside"]
    table["inside"] += rng.normal(0, room.NOISE, len(t))
    twin = room.fed(room.problem(), room.batches(table, 288, 24)[:5])
    assert not twin.history["alarm"].any()
    assert holds(twin, **room.TRUTH)


@pytest.mark.journey
def test_the_building_finds_its_open_vent():
    twin = room.fed(building.problem(), [*building.stream(seed=0)][:24])
    [alarm] = twin.history.query("alarm")["time"]
    assert pd.Timedelta(0) < alarm - building.CHANGE[0] < pd.Timedelta("2D")
    assert holds(twin, leak=building.CHANGE[1], window=building.TRUTH["window"])


@pytest.mark.parametrize(
    ("name", "form", "seed", "row"), [("tank", "whole", 2, 12), ("spring", "state", 3, 24)]
)
def test_a_step_late_in_a_batch_is_explained_after_one_alarm(name, form, seed, row):
    system = SYSTEMS[name]
    twin = bt.Twin(system.problem(form), seed=seed)
    for batch in system.batches(seed, 17, 11 * system.rows + row):
        twin.update(batch)
    assert (twin.history["alarm"].sum(), twin.history["unexplained"].sum()) == (1, 0)
    assert twin.estimate == pytest.approx(system.before | system.after, rel=0.03)


@pytest.mark.parametrize(
    ("name", "form", "seed", "count", "row"),
    [("tank", "whole", 2, 14, 12), ("tank", "state", 4, 17, 10), ("spring", "state", 4, 17, 21)],
)
def test_a_transient_that_the_modes_miss_does_not_mislead(name, form, seed, count, row):
    """A tank's time constant varies with its level, and a spring rings."""
    system = SYSTEMS[name]
    twin, held = bt.Twin(system.problem(form), seed=seed), []
    for batch in system.batches(seed, count, 11 * system.rows + row):
        twin.update(batch)
        held.append(holds(twin, **system.after))
    assert np.mean(held[11:]) > 0.8


def test_a_time_constant_that_varies_with_the_level_is_not_read_as_two():
    tank, t = SYSTEMS["tank"], np.arange(45.0)
    u = tank.forcing(t, np.random.default_rng(4))
    level, _ = tank.simulate(t, u, None, {"outlet": 0.68, "area": 5.0})
    constants, shares = modes(t, u[:, None], level[:, None])[:, 0]
    assert shares.tolist() == [1, 0]
    assert constants[0] == pytest.approx(2 * 5.0 * level.mean() ** 0.5 / 0.68, rel=0.2)


def test_a_mode_that_the_readings_contradict_is_not_taken_up():
    """Late in this record, a run of the tank seems never to forget."""
    system = SYSTEMS["tank"]
    twin = bt.Twin(system.problem("whole"), seed=14)
    for batch in system.batches(14, 17, 11 * system.rows + 2):
        twin.update(batch)
    assert twin.history["y_rmse"][-3:].max() < 2 * system.noise
