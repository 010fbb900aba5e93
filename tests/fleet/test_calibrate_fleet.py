"""`calibrate_fleet` as its users call it."""

import numpy as np
import pandas as pd
import pytest
import torch

import botwin as bt
from tests import fleets
from tests.fleets import NOISE, X, calibrated, lines, scores
from tests.helpers import Counted, lenient


@pytest.fixture(scope="module")
def fleet():
    return calibrated(lines()[0])


def test_the_table_agrees_with_each_units_result(fleet):
    assert [*fleet] == [f"U{each}" for each in range(16)] == fleet.units.index.tolist()
    row, result = fleet.units.loc["U3"], fleet["U3"]
    assert isinstance(result, bt.CalibrationResult)
    assert result.estimate == pytest.approx(row[["level", "slope"]].to_dict())
    assert result.interval(0.9)["slope"] == pytest.approx((row["slope_lower"], row["slope_upper"]))
    assert (row["readings"], row["belongs"] > 0.9) == (6, True)
    assert result.converged
    assert result.verified
    assert "unit 'U3' of a fleet of 16" in str(result)


def test_a_units_result_answers_what_a_calibrations_does(fleet, tmp_path):
    result = fleet["U3"]
    draws = result.sample()
    end = draws["level"] + draws["slope"]
    forecast = result.predict({"x": [1.0]}, noise=False).iloc[0]
    assert forecast.tolist() == pytest.approx(end.quantile([0.5, 0.05, 0.95]).tolist(), abs=0.02)
    assert len(result.residuals) == 6
    assert len(result.modes) == 1

    found = bt.quantity(result, lambda rows: rows["y"].iloc[-1])
    assert found.interval(0.9) == pytest.approx(end.quantile([0.05, 0.95]).tolist(), abs=0.02)
    choice = bt.decide(
        result, lambda rows: -((rows["y"] - 5.5) ** 2).sum(), decisions={"x": (0, 1)}
    )
    best = np.clip((5.5 - draws["level"].mean()) / draws["slope"].mean(), 0, 1)
    assert choice.decision["x"] == pytest.approx(best, abs=0.05)
    assert len(bt.next_measurements(result, {"x": X}, count=2)) == 2

    points = torch.tensor([[*result.estimate.values()], [9.0, -4.0]], dtype=torch.float64)
    near, far = result.log_posterior(points)
    assert near > far + 10
    page = bt.write_report(tmp_path / "report.html", fleet, result).read_text()
    assert "Unit by unit" in page
    assert "The plausible parameters" in page


def test_the_figure_has_a_point_for_each_unit(fleet):
    [level, _] = bt.plot(fleet).axes
    assert level.lines[0].get_ydata().tolist() == sorted(fleet.units["level"])
    assert level.get_xticklabels()[0].get_text() == fleet.units["level"].idxmin()


def test_a_new_unit_with_no_readings_is_the_population_with_its_noise(fleet):
    new, population = fleet.new_unit(), fleet.population
    low, high = new.interval(0.8)["level"]
    assert (low + high) / 2 == pytest.approx(population.loc["level", "mean"], abs=0.1)
    assert high - low == pytest.approx(2.56 * population.loc["level", "sd"], rel=0.25)
    with_noise, without = (new.predict({"x": [0.0]}, noise=each).iloc[0] for each in (True, False))
    assert with_noise["y_upper"] > without["y_upper"]
    assert len(new.runs) == len(fleet.runs)


def test_a_new_unit_far_from_the_rest_gets_runs_once():
    simulator = Counted(lambda level, slope: level + np.sinh(slope * X))
    _, truth = lines(units=12, spread=(0.3, 0.1))
    rng = np.random.default_rng(0)

    def readings(serial, level, slope):
        y = level + np.sinh(slope * X) + 0.02 * rng.standard_normal(11)
        return pd.DataFrame({"serial": serial, "x": X, "y": y})

    data = pd.concat([readings(name, *row) for name, row in truth.iterrows()])
    fleet, odd = calibrated(data, fleets.problem(simulator)), readings("new", 3.0, 2.8)
    before, table = len(simulator.calls), fleet.units
    with pytest.warns(bt.OutlierWarning):
        assert fleet.new_unit(odd).estimate == pytest.approx({"level": 3, "slope": 2.8}, abs=0.03)
    made = len(simulator.calls) - before
    with pytest.warns(bt.OutlierWarning):
        fleet.new_unit(odd)
    assert len(simulator.calls) - before - made < made
    pd.testing.assert_frame_equal(fleet.units, table)


def test_an_interrupted_fleet_goes_on_to_the_same_result(tmp_path):
    data, whole = lines(units=8)[0], Counted(fleets.curve)
    expected = calibrated(data, fleets.problem(whole))

    def interrupted(level, slope):
        if len(simulator.calls) == len(whole.calls) - 1:
            raise KeyboardInterrupt
        return fleets.curve(level, slope)

    simulator = Counted(interrupted)
    with pytest.raises(KeyboardInterrupt):
        calibrated(data, fleets.problem(simulator), path=tmp_path)
    resumed = calibrated(data, fleets.problem(simulator), path=tmp_path)
    assert len(simulator.calls) == len(whole.calls) + 1
    pd.testing.assert_frame_equal(resumed.units, expected.units)


def test_units_with_inputs_of_their_own_share_the_runs():
    def pump(flow, shutoff, resistance):
        return {"head": shutoff - resistance * flow**2, "power": shutoff * flow}

    parameters = {"shutoff": (30, 60), "resistance": (5, 25)}
    problem = bt.Problem(
        pump, inputs={"flow": (0, 1)}, parameters=parameters, outputs=["head", "power"]
    )
    rng = np.random.default_rng(0)
    truth = pd.DataFrame({"shutoff": rng.normal(45, 2, 20), "resistance": rng.normal(14, 1, 20)})
    rows = truth.loc[truth.index.repeat(5)]
    data = pd.DataFrame({"serial": rows.index, "flow": rng.random(100)})
    for name, exact in pump(data["flow"].to_numpy(), *rows.to_numpy().T).items():
        data[name] = exact + 0.3 * rng.standard_normal(100)
    data.loc[data["serial"] == 7, "power"] = np.nan

    fleet = calibrated(data, problem)
    assert len(fleet.runs) < 3 * len(bt.calibrate(problem, data[data["serial"] == 0], seed=0).runs)
    assert abs(scores(fleet, truth)).max(axis=None) < 3.5
    assert fleet[7] is fleet["7"] is fleet[7.0]
    unread = fleet[7].predict({"flow": [0.1]}).iloc[0]
    assert unread["power_upper"] - unread["power_lower"] == pytest.approx(3.29 * 0.3, rel=0.25)


def tank(t, inflow, start, drain):
    levels = [start]
    for step, rate in zip(np.diff(t), inflow, strict=False):
        levels.append(rate / drain + (levels[-1] - rate / drain) * np.exp(-drain * step))
    return np.array(levels)


@pytest.mark.journey
def test_a_laboratory_has_one_initial_value_for_each_experiment(tmp_path):
    parameters = {"start": (0, 10), "drain": bt.Range(0.05, 2, log=True)}
    problem = bt.Problem(tank, time="t", forcing=["inflow"], parameters=parameters)
    rng, t = np.random.default_rng(0), np.arange(12.0)
    truth = pd.DataFrame({"start": rng.normal(5, 0.8, 7), "drain": 0.4})
    tables = []
    for serial, row in truth.iterrows():
        inflow = rng.uniform(0, 3, 12) if serial > 1 else np.ones(12)
        y = tank(t, inflow, *row) + 0.05 * rng.standard_normal(12)
        tables.append(pd.DataFrame({"serial": serial, "t": t, "inflow": inflow, "y": y}))

    fleet = calibrated(pd.concat(tables[:6]), problem, shared=["drain"], path=tmp_path)
    assert abs(scores(fleet, truth[:6])).max(axis=None) < 3.5
    assert fleet.runs.index.levels[0].size == 5  # the first two have one record
    later = pd.DataFrame({"t": [12.0, 13.0], "inflow": 1.0})
    whole = pd.concat([tables[3], later])
    exact = tank(whole["t"].to_numpy(), whole["inflow"].to_numpy(), *truth.loc[3])[-2:]
    assert fleet[3].predict(later)["y"].tolist() == pytest.approx(exact, abs=0.05)

    new = fleet.new_unit(tables[6])
    assert new.estimate["start"] == pytest.approx(truth.loc[6, "start"], abs=0.15)
    assert len(new.runs) < len(bt.calibrate(problem, tables[6], seed=0).runs)
    unread = fleet.new_unit(tables[6][["t", "inflow"]]).predict().iloc[0]
    assert unread["y_lower"] < 4.2 < 5.8 < unread["y_upper"]


def test_a_record_that_cannot_be_read_or_simulated_stops_no_other():
    def fussy(t, inflow, start, drain):
        if inflow.max() > 50:
            raise ValueError("flooded")
        return tank(t, inflow, start, drain)

    parameters = {"start": (0, 10), "drain": 0.4}
    problem = bt.Problem(fussy, time="t", forcing=["inflow"], parameters=parameters)
    rng, t, tables = np.random.default_rng(0), np.arange(8.0), []
    for serial in range(7):
        inflow = rng.uniform(0, 3, 8)
        y = tank(t, inflow, 5 + serial / 5, 0.4) + 0.05 * rng.standard_normal(8)
        inflow = {1: inflow + 100, 2: inflow * np.nan}.get(serial, inflow)
        tables.append(pd.DataFrame({"serial": serial, "t": t, "inflow": inflow, "y": y}))
    with pytest.warns(bt.BotwinWarning) as caught:
        fleet = calibrated(pd.concat(tables), problem)

    assert [*fleet] == [0, 3, 4, 5, 6]
    assert fleet[6].estimate["start"] == pytest.approx(6.2, abs=0.15)
    unread, unrun = (str(each.message) for each in caught)
    assert unread.startswith("Unit 2: ")
    assert "without unit 1" in unrun
    assert "flooded" in unrun


def test_a_row_with_no_unit_and_a_unit_with_no_readings_are_told_of(tmp_path):
    data, _ = lines()
    data.loc[[2, 40], "serial"] = None, " "
    data.loc[data["serial"] == "U9", "y"] = np.nan
    data.to_csv(tmp_path / "data.csv", index=False)
    with pytest.warns(bt.DataWarning) as caught:
        fleet = calibrated(tmp_path / "data.csv")

    assert [str(each.message).split(",")[0] for each in caught] == [
        "2 rows have no 'serial'",
        "There is no reading of unit 'U9'",
    ]
    assert "(lines 4, 42)" in str(caught[0].message)
    assert fleet.units["readings"][["U0", "U9"]].tolist() == [5, 0]
    assert np.ptp(fleet["U9"].interval()["level"]) > 3 * np.ptp(fleet["U0"].interval()["level"])
    bt.write_report(tmp_path / "report.html", fleet["U9"])


@pytest.mark.parametrize("units", [1, 3])
def test_a_fleet_too_small_to_show_a_spread_is_like_its_units_alone(units):
    data, _ = lines(units=units, readings=10)
    with pytest.warns(bt.IdentifiabilityWarning, match=f"fleet of {units} is too small"):
        fleet = calibrated(data, noise=NOISE)
    alone = bt.calibrate(fleets.problem(), data[data["serial"] == "U0"], noise=NOISE, seed=0)
    assert fleet["U0"].interval()["level"] == pytest.approx(alone.interval()["level"], abs=0.04)


def test_noise_that_no_unit_can_show_is_assumed():
    data, truth = lines(units=20, readings=2, noise=0.05)
    with pytest.warns(bt.IdentifiabilityWarning, match="No unit has more readings than parameters"):
        fleet = calibrated(data)
    assert abs(scores(fleet, truth)).max(axis=None) < 3.5
    assert fleet.new_unit(data[:2]).noise == pytest.approx(fleet.noise)


def test_a_budget_that_ends_too_soon_is_told_of():
    simulator = Counted(lambda level, slope: level + np.sin(3 * slope * X))
    data, truth = lines(spread=(0.5, 0.5))
    data["y"] = data["serial"].map(truth["level"]) + np.random.default_rng(0).normal(0, 0.01, 96)
    data["y"] += np.sin(3 * data["serial"].map(truth["slope"]) * data["x"])
    with pytest.warns(bt.BotwinWarning) as caught:
        fleet = calibrated(data, fleets.problem(simulator), budget=12)
    assert len(simulator.calls) == 12
    assert any(each.category is bt.BudgetWarning for each in caught)
    assert not all(fleet[each].converged for each in fleet)


@pytest.mark.journey
@lenient
def test_no_run_or_draw_breaks_a_constraint():
    simulator = Counted(fleets.curve)
    problem = fleets.problem(simulator, constraint=lambda level, slope: level + slope < 6.3)
    fleet = calibrated(lines()[0], problem)
    assert all(each["level"] + each["slope"] < 6.3 for each in simulator.calls)
    assert all(fleet[each].sample().sum(axis=1).max() < 6.3 for each in fleet)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"unit": "Serial no"}, bt.DataError, "no column 'Serial no'"),
        ({"unit": "x"}, bt.SettingError, "which the simulator takes or returns"),
        ({"unit": None}, bt.SettingError, "unit must name a column"),
        ({"shared": "slop"}, bt.SettingError, "shared must name.*Did you mean 'slope'"),
        ({"shared": ["level", "slope"]}, bt.SettingError, "Use calibrate on all their rows"),
    ],
)
def test_a_bad_setting_is_named(options, error, message):
    with pytest.raises(error, match=message):
        calibrated(lines()[0], **options)


def test_what_cannot_be_a_fleet_is_refused(fleet):
    data = lines()[0]
    with pytest.raises(bt.DataError, match="No unit has a reading"):
        calibrated(data.assign(y=np.nan))
    with pytest.raises(bt.SettingError, match="cannot be of random systems"):
        calibrated(data, fleets.problem(lambda level, slope, rng: rng.normal(level + slope * X)))
    with pytest.raises(bt.DataError, match="new_unit takes one"):
        fleet.new_unit(data)
    with pytest.raises(KeyError, match=r"no unit 'u3'\. Did you mean 'U3'"):
        fleet["u3"]
    with pytest.raises(bt.SettingError, match="first argument must be"):
        bt.quantity(fleet, lambda rows: rows["y"].max())
