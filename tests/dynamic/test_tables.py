"""Dynamic tables as people keep them, a solver's own times, and `Problem.run`."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import botwin as bt
from botwin.simulation.axes import aligned
from tests.dynamic import room

DATA = room.record(72)


def least_squares_fit(data, simulate):
    def residuals(values):
        return (simulate(*values) - data["inside"]).dropna()

    return dict(zip(room.TRUTH, least_squares(residuals, [0.1, 1]).x, strict=True))


def exact(leak, gain, data=DATA):
    return room.whole(*(data[k].to_numpy() for k in ("t", "outside", "heat")), leak, gain)["inside"]


def replicated():
    """Return three samples at each time, with the forcing on the first row of each alone."""
    table = DATA.loc[DATA.index.repeat(3)].reset_index(drop=True)
    table["inside"] = exact(**room.TRUTH).repeat(3) + np.random.default_rng(1).normal(0, 0.1, 216)
    table.loc[table.index % 3 > 0, "heat"] = np.nan
    return table


def test_replicates_all_count_and_the_simulator_sees_each_time_once():
    def simulator(t, **values):
        assert (np.diff(t) > 0).all()
        return room.whole(t, **values)

    table = replicated()
    result = bt.calibrate(room.problem(simulator), table, seed=0)
    right = least_squares_fit(table, lambda *values: exact(*values).repeat(3))
    assert result.estimate == pytest.approx(right, rel=1e-3)
    assert len(result.residuals) == len(result.predict(table)) == 216
    hotter = table.assign(heat=table["heat"] + 1)
    expected = exact(**result.estimate, data=DATA.assign(heat=DATA["heat"] + 1)).repeat(3)
    assert result.predict(hotter)["inside"].to_numpy() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("simulator", [room.stepwise, room.whole])
def test_a_twin_takes_replicates(simulator):
    twin = room.fed(room.problem(simulator), room.batches(replicated(), 144, 36))
    assert twin.estimate == pytest.approx(room.TRUTH, rel=0.03)
    assert len(twin.forecasts) == 216
    assert twin.history["inside_rmse"].iloc[-1] < 0.15


def test_rows_of_one_time_with_two_forcings_are_refused():
    table = replicated()
    table.loc[4, "heat"] = 9.0
    with pytest.raises(bt.DataError, match=r"row 4, repeats the time 1\.0 with another .* 'heat'"):
        bt.calibrate(room.problem(), table)


def test_an_impulse_is_not_held():
    def total(t, dose, share):
        return share * dose.cumsum()

    table = {"t": [0, 1, 2, 2, 2, 90], "dose": [5, None, 0, 3, None, None]}
    own = bt.Problem(total, time="t", impulses="dose", parameters={"share": (0, 9)})
    assert own.run(table, share=2)["y"].tolist() == [10, 10, 16, 16, 16, 16]
    with pytest.warns(bt.ForcingWarning, match="counts once there"):
        assert own.run({"t": [0, 0, 1], "dose": [5, 5, 0]}, share=1)["y"].tolist() == [5, 5, 5]
    held = bt.Problem(total, time="t", forcing="dose", parameters={"share": (0, 9)})
    with pytest.warns(bt.ForcingWarning, match=r"give impulses=\['dose'\]"):
        held.run({"t": [0, 1], "dose": [5, None]}, share=2)


def clock(**options):
    return bt.Problem(lambda t, k: k * t, time="t", parameters={"k": (0, 2)}, **options)


@pytest.mark.parametrize(
    ("zone", "origin", "hours"),
    [
        (None, "2026-01-01", 90 * 24),
        ("Europe/Paris", "2026-01-01 00:00+01:00", 90 * 24 - 1),
        ("Europe/Paris", "2026-01-01", 90 * 24 - 1),
    ],
)
def test_dates_count_from_the_origin(zone, origin, hours):
    table = pd.DataFrame({"t": pd.date_range("2026-04-01", periods=2, freq="h", tz=zone)})
    assert (clock(origin=origin).run(table, k=1)["y"] / 3600).tolist() == [hours, hours + 1]


def test_an_origin_that_cannot_hold_is_refused(tmp_path):
    with pytest.raises(bt.SettingError, match="origin must be a date"):
        clock(origin="1 of May")
    with pytest.raises(bt.SettingError, match="origin needs one too"):
        clock(origin="2026-01-01").run(
            {"t": ["2026-01-01T00:00-07:00", "2026-01-02T00:00-07:00"]}, k=1
        )
    with pytest.raises(bt.SettingError, match="origin is for dates"):
        clock(origin="2026-01-01").run({"t": [0, 1]}, k=1)
    with bt.Twin(clock(origin="2026-01-01"), path=tmp_path) as twin:
        twin.update({"t": ["2026-01-02", "2026-01-03"], "y": [None, None]})
    with pytest.raises(bt.StateError, match="origin of time is 2026-01-01"):
        bt.Twin(clock(), path=tmp_path)


def sampled(t, outside, heat, leak, gain, state):
    """Give the temperature only at every fourth hour."""
    found = room.stepwise(t, outside, heat, leak, gain, state)
    return found | {"inside": np.where(t % 4 == 1, found["inside"], np.nan)}


SPARSE = DATA.assign(inside=DATA["inside"].where(DATA["t"] % 4 == 1))


def test_outputs_may_be_nan_where_there_is_no_reading():
    result = bt.calibrate(room.problem(sampled), SPARSE, seed=0)
    assert result.estimate == pytest.approx(least_squares_fit(SPARSE, exact), rel=1e-3)
    for table in (SPARSE, SPARSE[["t"]], SPARSE.assign(heat=1.0)):
        assert result.predict(table)["inside"].isna().equals(SPARSE["inside"].isna())
    with pytest.raises(bt.SimulatorError, match="returned nan for 'inside'"):
        bt.calibrate(room.problem(sampled), DATA, seed=0)


def test_a_twin_forecasts_only_the_outputs_that_exist():
    twin = room.fed(room.problem(sampled), [SPARSE[:50], SPARSE[50:53], SPARSE[53:60]])
    assert twin.estimate == pytest.approx(room.TRUTH, rel=0.03)
    ahead = twin.predict(SPARSE[60:])["inside"]
    assert ahead.to_numpy() == pytest.approx(SPARSE["inside"][60:], abs=0.2, nan_ok=True)


def test_a_twin_with_no_state_is_not_misled_by_a_batch_that_ends_on_a_blank():
    problem = room.problem(lambda **values: sampled(**values, state=None)["inside"])
    twin = room.fed(problem, room.batches(SPARSE, 36, 7))
    assert twin.history["inside_rmse"].max() < 0.2
    assert not twin.history["alarm"].any()


def test_a_forecasts_blank_is_not_compared_with_a_reading():
    twin = room.fed(room.problem(sampled), [SPARSE[:48]])
    twin.predict(DATA[48:])
    with pytest.raises(bt.SimulatorError, match="nan for 'inside' at the time 48"):
        twin.update(DATA[48:])


def test_a_simulator_that_breaks_down_in_a_forecast_is_named():
    def fragile(heat, **values):
        return np.where(heat.cumsum() > 1e3, np.nan, room.whole(heat=heat, **values)["inside"])

    own = room.problem(fragile)
    for source in (bt.calibrate(own, DATA[:48], seed=0), room.fed(own, [DATA[:48]])):
        with pytest.warns(bt.ForcingWarning, match="NaN for 'inside' in the last 22 rows"):
            source.predict(DATA[48:].assign(heat=400.0))


def test_some_rows_of_the_record_keep_the_forcing_between_them():
    result = bt.calibrate(room.problem(), DATA, seed=0)
    whole, some = (result.predict(each)["inside"] for each in (DATA, DATA.loc[[5, 60]]))
    assert some.tolist() == pytest.approx(whole[[5, 60]].tolist(), abs=1e-3)


def test_a_saved_blank_is_never_compared_with_a_later_reading(tmp_path):
    bt.calibrate(room.problem(sampled), SPARSE, path=tmp_path, seed=0)
    with pytest.raises(bt.DataError, match="earlier run gave NaN for 'inside' at the time 0"):
        bt.calibrate(room.problem(sampled), DATA, path=tmp_path)


def moved(t, y, wanted, **options):
    return aligned({"t": t, "y": y}, {"t": np.array(wanted)}, ["y"], **options)["y"].tolist()


def test_the_row_before_an_event_ends_its_step():
    found = moved([0, 1, 1, 2, 3, 3], [8, 4, 12, 6, 3, 14], [0.75, 1, 1.5, 3], time=True)
    assert found == [5, 12, 9, 14]
    assert moved([0, 1, 1, 2, 2, 3, 3], [0, 0, 4, 4, 9, 9, 1], [0.5, 2.5], time=True) == [0, 9]


@pytest.mark.parametrize("form", ["{:.1f}", "{:.3g}"])
def test_times_with_too_few_digits_do_not_pass_for_events(form):
    t = 9 + 0.08 * np.arange(40)
    with pytest.raises(ValueError, match="too few digits"):
        moved([float(form.format(each)) for each in t], np.sin(t / 3), [10, 11], time=True)


@pytest.mark.parametrize("time", [True, False])
def test_a_solver_that_stops_one_report_early_is_not_extrapolated(time):
    with pytest.raises(ValueError, match="from 0 to 2, which do not reach 3"):
        moved([0, 1, 2], [0, 1, 2], [0, 3], time=time)
    assert moved([0, 1, 1.999], [0, 1, 1.999], [0, 2], time=time) == pytest.approx([0, 2])


def test_a_reading_before_the_first_report_is_named():
    def late(t, k):
        return {"t": t[1:], "y": k * t[1:]}

    own = bt.Problem(late, time="t", parameters={"k": (0, 2)})
    own.run({"t": [0, 1, 2], "y": [None, 1, 2]}, k=1)
    with pytest.warns(bt.ForcingWarning, match="extrapolated back to 0"):
        own.run({"t": [0, 1, 2], "y": [0, 1, 2]}, k=1)


@pytest.mark.parametrize(
    ("offset", "kind", "record"),
    [(0, float, 0), (0, float, 1), (273.15, float, 0), (273.15, np.float32, 0)],
)
def test_rounded_outputs_are_named_and_leave_a_forecast_its_width(offset, kind, record):
    def rounded(**values):
        return ((room.whole(**values)["inside"] + offset).round(1) - offset).astype(kind)

    data, other = room.record(72, record), DATA.assign(heat=3 - DATA["heat"])
    results = [bt.calibrate(room.problem(room.whole), data, seed=0)]
    with pytest.warns(bt.BotwinWarning) as caught:
        results += [bt.calibrate(room.problem(rounded), data, seed=0)]
    assert any("rounds 'inside' to steps of 0.1," in str(each.message) for each in caught)
    assert not any(each.category is bt.IdentifiabilityWarning for each in caught)
    fine, coarse = (each.predict(other, noise=False)[1:] for each in results)
    widths = [each["inside_upper"] - each["inside_lower"] for each in (fine, coarse)]
    assert (widths[1] > 0.9 * widths[0]).all()
    assert widths[1].max() < 0.5  # five steps; over the whole prior it is about 100


def test_run_gives_what_is_compared_with_the_data():
    table = pd.concat([DATA[:5].assign(test="b"), DATA[:5].assign(test="a")]).sort_values("t")
    found = room.problem(experiment="test").run(table, **room.TRUTH)
    assert found.columns.tolist() == ["test", "t", "outside", "heat", "inside"]
    assert found.index.equals(table.index)
    assert found["inside"].to_numpy() == pytest.approx(exact(**room.TRUTH)[:5].repeat(2))


def test_run_takes_inputs_or_a_grid():
    calls, options = [], {"parameters": {"k": (0, 9), "c": 1}}
    line = bt.Problem(lambda x, k, c: calls.append(x) or k * x + c, inputs={"x": (0, 5)}, **options)
    found = line.run({"x": [1, 3, None, 1]}, k=2)["y"].tolist()
    assert found == pytest.approx([3, 7, np.nan, 3], nan_ok=True)
    assert calls == [1, 3]
    curve = bt.Problem(lambda k, c: [c, k, 0], grid={"x": [0, 1, 2]}, **options)
    assert curve.run(k=5).to_numpy().tolist() == [[0, 1], [1, 5], [2, 0]]
    assert curve.run({"x": [0.5]}, k=5, c=3)["y"].tolist() == [4]


@pytest.mark.parametrize(
    ("values", "message"),
    [({"leak": 0.1}, "a value for 'gain'"), ({"leek": 0.1, "gain": 1}, "Did you mean 'leak'")],
)
def test_run_needs_each_parameter(values, message):
    with pytest.raises(bt.SettingError, match=message):
        room.problem().run(DATA, **values)


def test_predict_says_that_it_ignores_a_parameters_column():
    result, twin = bt.calibrate(room.problem(), DATA, seed=0), room.fed(room.problem(), [DATA[:48]])
    for source in (result, twin):
        with pytest.warns(bt.DataWarning, match="'Leak' names a parameter, and is ignored"):
            source.predict(DATA[48:].assign(Leak=0.3))
