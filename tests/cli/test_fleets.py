"""A fleet of twins from one file."""

import shutil

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.fleet.twins.roster import unit_folder
from tests.cli.test_commands import botwin, edit

pytestmark = pytest.mark.journey
RUN = "run twin.toml data.csv --final"
MODEL = """
import numpy as np

def pump(flow, shutoff, resistance):
    return shutoff - resistance * flow**2

def tank(time, flow, shutoff, resistance):
    heads = [shutoff]
    for each in flow[:-1]:
        heads.append((heads[-1] + shutoff - resistance * each**2) / 2)
    return np.array(heads)
"""
TWIN_FILE = """
[simulator]
python = "model.py:pump"
[inputs]
flow = [0, 1]
[parameters]
shutoff = [30, 60]
resistance = [5, 25]
[data]
outputs = "head"
unit = "serial"
time = "time"
batch = "1D"
[calibration]
shared = "resistance"
seed = 0
[monitoring]
limits = { shutoff = 42 }
"""
LEVELS = {"A": 47.0, "B": 46.0, "C": 48.0, "D": 47.5, "E": 45.5, "a/../b": 46.5}


def rows(days, units=LEVELS):
    """B wears steadily, and C loses 2 m on day 9."""
    tables = []
    for day in days:
        for serial, level in units.items():
            rng = np.random.default_rng([day, *serial.encode()])
            level -= 0.15 * day * (serial == "B") + 2.0 * (serial == "C" and day >= 9)
            flow = rng.random(8)
            times = pd.Timestamp("2025-03-01") + pd.to_timedelta(24 * day + np.arange(8) * 3, "h")
            head = level - 14 * flow**2 + 0.15 * rng.standard_normal(8)
            tables.append(
                pd.DataFrame({"time": times, "serial": serial, "flow": flow, "head": head})
            )
    return pd.concat(tables, ignore_index=True)


def write(folder, *tables):
    pd.concat(tables).to_csv(folder / "data.csv", index=False)


def by_serial(summary):
    return {each["unit"]: each for each in summary["units"]}


def project(folder):
    (folder / "model.py").write_text(MODEL)
    (folder / "twin.toml").write_text(TWIN_FILE)
    return folder


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    folder = project(tmp_path_factory.mktemp("fleet"))
    write(folder, rows(range(7)))
    return folder, botwin(RUN, folder)


@pytest.fixture
def folder(week, tmp_path):
    return shutil.copytree(week[0], tmp_path / "moved")


def test_alarms_come_first_and_then_the_time_to_a_limit(week, folder):
    assert (week[1]["new_units"], week[1]["new_steps"], week[1]["runs"] < 60) == (6, 42, True)
    write(folder, rows(range(7, 12)))
    summary = botwin(f"{RUN} --fail-on-alarm", folder, 10)
    assert [each["unit"] for each in summary["units"][:2]] == ["C", "B"]
    assert [each["alarm"] for each in summary["units"]] == [True] + [False] * 5
    assert summary["runs"] <= week[1]["runs"] + 6
    assert summary["false_alarm_rate"] == pytest.approx({"unit": 0.002, "fleet": 0.012})
    reached = pd.Timestamp(by_serial(summary)["B"]["limit"]["time"])
    assert abs(reached - pd.Timestamp("2025-03-28")) < pd.Timedelta(days=5)

    assert botwin(f"{RUN} --fail-on-alarm", folder)["new_alarms"] == 0
    assert botwin("status twin.toml", folder)["units"] == summary["units"]
    assert botwin("report twin.toml", folder)["units"][:2] == ["C", "B"]
    assert "Which to look at first" in (folder / "report.html").read_text()
    botwin("export twin.toml", folder)
    assert pd.read_csv(folder / "export" / "units.csv")["serial"].tolist()[:2] == ["C", "B"]

    assert botwin("rewind twin.toml 2025-03-09", folder)["dropped_steps"] == 24
    assert botwin(f"{RUN} --fail-on-alarm", folder, 10)["new_alarms"] == 1


def test_one_unit_answers_as_a_twin_does(week, folder):
    estimate = by_serial(week[1])["a/../b"]["estimate"]
    assert botwin("status twin.toml --unit a/../b", folder)["estimate"] == estimate
    (folder / "inputs.csv").write_text("flow\n0.5\n")
    [forecast] = botwin("predict twin.toml inputs.csv --unit A", folder)["predictions"]
    assert forecast["head"] == pytest.approx(47 - 3.5, abs=0.2)
    botwin("report twin.toml --unit A", folder)
    assert "--unit" in botwin("predict twin.toml inputs.csv", folder, 4)["error"]
    assert "Did you mean 'A'" in botwin("status twin.toml --unit a", folder, 4)["error"]

    ranges = {"shutoff": (30, 60), "resistance": (5, 25)}
    problem = bt.Problem(None, inputs={"flow": (0, 1)}, parameters=ranges, outputs=["head"])
    twin = bt.Twin(problem, path=unit_folder(folder / "state", "A"), read_only=True)
    assert (len(twin.history), len(twin.runs)) == (7, week[1]["runs"])


def test_units_join_fall_silent_and_retire(week, folder):
    staying = {name: LEVELS[name] for name in "ADE"}
    write(folder, rows(range(7, 14), staying), rows([13], {"F": 40.0}))
    edit(folder / "twin.toml", "[monitoring]", '[monitoring]\nretired = ["B", "Z"]')
    summary = botwin(RUN, folder)
    states = {each["unit"]: each["state"] for each in summary["units"]}
    assert [*states][::6] == ["F", "B"]  # F joins beyond the limit
    assert [states[each] for each in ("B", "C", "A")] == ["retired", "silent", "steady"]
    assert summary["new_units"] == 1
    assert any("names unit 'Z'" in each for each in summary["warnings"])


def test_one_units_bad_data_or_state_stops_no_other(folder):
    day = rows([7, 8]).astype({"head": object})
    day.loc[day["serial"] == "A", "head"] = "ERR"
    day.loc[day["serial"] == "D", "flow"] = 7.0
    day.loc[day.index[-1], "serial"] = None
    write(folder, day[:8], rows([8], {"G": 47.0}).assign(time=np.nan), day[8:])
    (unit_folder(folder / "state", "E") / "state.sqlite").write_bytes(b"torn" * 500)
    summary = botwin(RUN, folder, 11)

    units = by_serial(summary)
    assert {name for name, each in units.items() if each["not_fed"]} == {"A", "D", "E", "G"}
    assert "outside its range" in units["D"]["not_fed"]
    assert [units[each]["steps"] for each in ("B", "C", "a/../b")] == [9, 9, 9]
    assert any("1 row has no 'serial'" in each for each in summary["warnings"])

    write(folder, rows([7, 8]), rows([8], {"G": 47.0}))
    shutil.rmtree(unit_folder(folder / "state", "E"))
    assert not any(each["not_fed"] for each in botwin(RUN, folder)["units"])


def test_wider_ranges_keep_the_histories(week, folder):
    edit(folder / "twin.toml", "[30, 60]", "[20, 70]")
    write(folder, rows(range(8)))
    units = by_serial(botwin(RUN, folder))
    assert units["A"]["steps"] == 8
    assert units["A"]["estimate"] == pytest.approx({"shutoff": 47, "resistance": 14}, abs=0.25)


def test_units_with_memory_share_the_population_and_not_the_runs(tmp_path):
    folder, namespace = project(tmp_path), {}
    edit(folder / "twin.toml", "model.py:pump", "model.py:tank")
    edit(folder / "twin.toml", "[inputs]\nflow = [0, 1]\n", "")
    edit(folder / "twin.toml", "[data]", '[data]\nforcing = "flow"')
    exec(MODEL, namespace)
    data = rows(range(3), {name: LEVELS[name] for name in "ADE"})
    for serial, own in data.groupby("serial"):
        exact = namespace["tank"](None, own["flow"].to_numpy(), LEVELS[serial], 14)
        data.loc[own.index, "head"] = exact + np.random.default_rng(0).normal(0, 0.1, len(own))
    write(folder, data)

    assert botwin("check twin.toml data.csv", folder)["fleet"]["units"] == 3
    for serial, unit in by_serial(botwin(RUN, folder)).items():
        assert unit["estimate"]["shutoff"] == pytest.approx(LEVELS[serial], abs=0.3)


def test_calibrate_gives_a_table_of_the_units(tmp_path):
    folder = project(tmp_path)
    write(folder, rows([0]))
    summary = botwin("calibrate twin.toml data.csv --state state", folder)
    assert summary["units"]["C"]["shutoff"] == pytest.approx(48, abs=0.2)
    assert botwin("status twin.toml", folder)["units"] == summary["units"]
    assert "calibrate_fleet in Python" in botwin("report twin.toml", folder, 4)["error"]

    edit(folder / "twin.toml", 'unit = "serial"\n', "")
    assert "shared is for a fleet" in botwin("status twin.toml", folder, 2)["error"]
