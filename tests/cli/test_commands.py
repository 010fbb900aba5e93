import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import botwin as bt
from botwin.cli import starters
from botwin.cli.check import check_data
from botwin.cli.export import write_table
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.report.overview import labels
from botwin.report.sections import sections
from tests.cli.launch import Running
from tests.helpers import wait_until
from tests.simulation.test_workers import cluster, gone  # noqa: F401

pytestmark = pytest.mark.journey


def start(line, cwd):
    return Running([*line.split(), "--json"], cwd)


def finish(process, status=0):
    found, out, err = process.wait()
    assert found == status, err
    assert status == 3 or "Traceback" not in err
    return json.loads(out)


def botwin(line, cwd, status=0):
    return finish(start(line, cwd), status)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture
def folder(tmp_path):
    starters.write_starter(tmp_path, starters.files(tmp_path))
    return tmp_path


def test_from_init_to_export_with_a_file_that_grows(tmp_path):
    subprocess.run([sys.executable, "-m", "botwin", "init", "a"], cwd=tmp_path, check=True)
    assert "already has" in botwin("init a", tmp_path, 2)["error"]
    folder, data = tmp_path / "a", tmp_path / "a" / "data.csv"
    edit(folder / "model.py", "import math", "import math\nprint('chatter')")
    assert botwin("check a/twin.toml a/data.csv", tmp_path)["batches"] == 30
    whole = data.read_text()
    data.write_text(whole[: whole.index("2025-06-12 10:00") + 23])  # in the middle of a number
    first = botwin("run twin.toml data.csv --seed 0", folder)
    assert (first["steps"], first["alarms"], first["waiting_rows"]) == (11, [], 6)
    data.write_text(whole)
    second = botwin("run twin.toml data.csv --fail-on-alarm", folder, 10)
    assert (second["new_steps"], second["alarms"]) == (19, ["2025-06-21T00:00:00"])
    assert second["estimate"]["fouling"] == pytest.approx(0.35, abs=0.01)
    assert botwin("status twin.toml", folder).items() <= second.items()

    (folder / "new.csv").write_text("Flow\n2\n")
    [row] = botwin("predict twin.toml new.csv", folder)["predictions"]
    assert row["outlet_lower"] < 46.68 < row["outlet_upper"] < 49
    botwin("export twin.toml out", folder)
    sizes = [
        len(pd.read_csv(folder / "out" / f"{name}.csv"))
        for name in ("history", "forecasts", "runs")
    ]
    assert sizes == [30, 360, second["runs"]]


def test_limits_and_maintenance_in_the_twin_file(folder):
    text = (folder / "twin.toml").read_text().split("[monitoring]")[0]
    extra = "[monitoring]\nlimits = { fouling = 0.3 }\nmaintenance = [2025-06-21]\n"
    (folder / "twin.toml").write_text(text + extra)
    assert botwin("run twin.toml data.csv --seed 0 --fail-on-alarm", folder)["alarms"] == []
    status = botwin("status twin.toml", folder)
    assert (status["state"], status["drift"]) == ("changed", {})
    assert status["limits"]["fouling"]["steps"] == 0
    botwin("export twin.toml out", folder)
    smoothed = pd.read_csv(folder / "out" / "smoothed.csv")["fouling"]
    assert smoothed[:20].between(0.18, 0.22).all()
    assert smoothed[20:].between(0.33, 0.37).all()
    assert smoothed[20:].mean() == pytest.approx(0.35, abs=0.01)


OWN_PARTS = """
import pathlib
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

def fit(X, Y):
    pathlib.Path(__file__).with_name("fitted").touch()
    model = SingleTaskGP(X, Y)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model

def sure(fouling):
    return -((fouling - 0.6) / 0.001) ** 2 / 2
"""


def test_a_model_of_ones_own_in_the_twin_file(folder):
    (folder / "own.py").write_text(OWN_PARTS)
    edit(folder / "twin.toml", "[calibration]", '[calibration]\nmodel = "own.py:fits"')
    assert "'fits'" in botwin("run twin.toml data.csv", folder, 2)["error"]
    edit(folder / "twin.toml", "own.py:fits", "own.py:fit")
    whole = (folder / "data.csv").read_text()
    (folder / "data.csv").write_text(whole[: whole.index("2025-06-12")])
    botwin("run twin.toml data.csv --seed 0 --batch-size 3", folder)
    (folder / "fitted").unlink()
    (folder / "data.csv").write_text(whole)
    summary = botwin("run twin.toml data.csv", folder)
    assert (folder / "fitted").exists()
    assert summary["alarms"] == ["2025-06-21T00:00:00"]
    assert summary["estimate"]["fouling"] == pytest.approx(0.35, abs=0.02)
    (folder / "new.csv").write_text("Flow\n2\n")
    [row] = botwin("predict twin.toml new.csv", folder)["predictions"]
    assert row["outlet_lower"] < 46.68 < row["outlet_upper"]
    botwin("report twin.toml", folder)


def test_a_joint_prior_in_the_twin_file(folder):
    (folder / "own.py").write_text(OWN_PARTS)
    edit(folder / "twin.toml", "[simulator]", '[simulator]\nprior = "own.py:sure"')
    summary = botwin("calibrate twin.toml data.csv --seed 0", folder)
    assert summary["estimate"]["fouling"] == pytest.approx(0.6, abs=0.02)


SOLVER = """
import json, math, os, pathlib, sys, time
here, point = pathlib.Path(__file__).parent, json.load(open(sys.argv[1]))
with open(here / "calls", "a") as calls:
    print(point, file=calls)
if (here / "hang").exists() and len((here / "calls").read_text().splitlines()) >= 12:
    (here / f"pid{os.getpid()}").touch()
    time.sleep(600)
outlet = 80 - 60 * math.exp(-1 / (0.5 + point["fouling"]) / point["flow"])
json.dump({"outlet": outlet}, open(sys.argv[2], "w"))
"""


def test_a_kill_and_a_ctrl_c_lose_nothing_and_leave_no_child(folder, cluster):  # noqa: F811
    (folder / "solver.py").write_text(SOLVER)
    edit(
        folder / "twin.toml",
        'python = "model.py:outlet_temperature"',
        f'command = ["{sys.executable}", "solver.py", "{{input}}", "{{output}}"]',
    )
    line = "calibrate twin.toml data.csv --budget 14 --seed 0"
    (folder / "hang").touch()
    for how in (signal.SIGKILL, signal.SIGINT):
        process = start(f"{line} --workers 2", folder)
        wait_until(lambda: any(folder.glob("pid*")))
        if how == signal.SIGINT:
            assert "another writer" in botwin(line, folder, 4)["error"]
        os.kill(process.pid, how)
        finish(process, 130) if how == signal.SIGINT else process.wait()
        wait_until(lambda: all(gone(each.name[3:]) for each in folder.glob("pid*")))
        for each in folder.glob("pid*"):
            each.unlink()
    (folder / "hang").unlink()
    resumed, calls = (
        botwin(f"{line} --workers 2", folder),
        (folder / "calls").read_text().splitlines(),
    )
    assert len(set(calls)) == resumed["runs"] >= len(calls) - 4
    assert (
        botwin(f"{line} --state other --scheduler {cluster.scheduler.address}", folder) == resumed
    )


def test_follow_takes_rows_as_they_come(folder):
    lines = (folder / "data.csv").read_text().splitlines(keepends=True)
    (folder / "data.csv").write_text("".join(lines[:25]))
    process, problem = (
        start("run twin.toml data.csv --follow --interval 0.1", folder),
        Project(folder / "twin.toml", None).problem,
    )

    def steps():
        try:
            return len(bt.Twin(problem, path=folder / "state", read_only=True).history)
        except bt.StateError:
            return 0

    try:
        wait_until(lambda: steps() == 2)
        with (folder / "data.csv").open("a") as file:
            file.writelines(lines[25:49])
        wait_until(lambda: steps() == 4)
    finally:
        os.kill(process.pid, signal.SIGTERM)
    assert finish(process)["steps"] == 4


def test_exit_statuses(folder):
    assert "no saved state" in botwin("status twin.toml", folder, 4)["error"]
    assert "absent.csv" in botwin("calibrate twin.toml absent.csv", folder, 2)["error"]
    edit(folder / "model.py", "0.5 + fouling", "0.5 - fouling")
    assert "ZeroDivisionError" in botwin("check twin.toml", folder, 3)["error"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("timeout", "timout", "no key 'simulator.timout'. Did you mean 'timeout'"),
        ("[parameters]", "[paramters]", "no key 'paramters'. Did you mean 'parameters'"),
        ("low = 0, high", "low = 0, hihg", "no key 'parameters.fouling.hihg'. Did you mean 'high'"),
        ('batch = "1D"', "seed = 1", r"'data.seed'. It belongs under \[calibration\]"),
        ("budget = 60", 'budget = "many"', "'calibration.budget' should be a valid integer"),
        ('outputs = ["outlet"]', "", "'data.outputs' is missing"),
        ("{ low = 0, high = 1 }", '"wide"', "'parameters.fouling' should be a table"),
        ("{ low = 0, high = 1 }", "[1, 0]", "'fouling' is reversed"),
        ("high = 1 }", 'high = 1, prior = { distribution = "normal" } }', "Did you mean 'norm'"),
        ("high = 1 }", 'high = 1, prior = { distribution = "norm", loc = 50 } }', "no mass"),
        ('"1D"', '"daily"', "batch must be a period"),
        ("[data]", "[data", "not valid TOML.*line"),
        (":outlet_temperature", ":outlet_temp", "Did you mean 'outlet_temperature'"),
        ("model.py:", "modl.py:", "no file"),
        ("# command", "command", "either python"),
        ("flow =", "rate =", "called by name with 'rate'"),
    ],
)
def test_a_mistake_in_the_twin_file_is_named(folder, old, new, cause):
    edit(folder / "twin.toml", old, new)
    with pytest.raises(bt.SettingError, match=cause):
        _ = Project(folder / "twin.toml", None).problem


def test_rows_outside_a_range_can_be_skipped(folder):
    edit(folder / "twin.toml", "[data]", '[data]\noutside = "skip"')
    edit(folder / "data.csv", "00:00,3.30,41.1", "00:00,99,41.1")
    output = Output(False, sys.stdout)
    assert (
        Project(folder / "twin.toml", output).table(folder / "data.csv")["outlet"].isna().sum() == 1
    )
    assert output.warnings == ["1 row is left out, as 'flow' is outside its range (at 2)."]


def test_exported_text_cannot_become_a_formula(tmp_path):
    cells = ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\n=1\x1b"]
    table = pd.DataFrame({"=name": cells, "number": -1.5})
    for name in ("t.csv", "t.xlsx"):
        write_table(table, tmp_path / name)
    back = pd.read_csv(tmp_path / "t.csv")
    assert all("'" in cell for cell in [back.columns[0], *back.iloc[:, 0]])
    assert (back["number"] == -1.5).all()
    assert {
        cell.data_type for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row
    } == {"s", "n"}


def test_a_predictive_twin_from_the_file_with_its_report_and_a_studys_shares(folder):
    (folder / "line.py").write_text("def line(x, k):\n    return k * x\n")
    (folder / "twin.toml").write_text(
        '[simulator]\npython = "line.py:line"\nvectorized = true\n[inputs]\nx = [0, 9]\n'
        '[parameters]\nk = [0, 1]\n[data]\noutputs = ["y"]\ntime = "t"\n[predictive]\nalhpa = 0\n'
    )
    x = 4 + np.sin(np.arange(6.0))
    pd.DataFrame({"t": range(6), "x": x, "y": 0.3 * x}).to_csv(folder / "data.csv", index=False)
    assert "Did you mean 'alpha'" in botwin("run twin.toml data.csv", folder, 2)["error"]
    edit(folder / "twin.toml", "alhpa", "alpha")
    assert botwin("run twin.toml data.csv", folder)["estimate"]["k"] == pytest.approx(0.3, abs=0.02)
    demand = {"demand": bt.Bootstrap(np.mean, x)}
    bt.attribute(lambda demand: demand, submodels=demand, budget=40, path=folder / "study")
    assert botwin("report twin.toml --study study", folder)["files"] == ["report.html"]
    assert all(text in (folder / "report.html").read_text() for text in ("As of time 5", "demand"))


def test_a_curve_with_a_start_and_a_constraint_from_the_file(tmp_path):
    (tmp_path / "ramp.py").write_text(
        "def ramp(lo, hi):\n    assert lo < hi\n"
        "    return [lo + (hi - lo) * i / 5 for i in range(6)]\n"
        "def valid(lo, hi):\n    return lo < hi\n"
    )
    (tmp_path / "twin.toml").write_text(
        '[simulator]\npython = "ramp.py:ramp"\nconstraint = "ramp.py:valid"\n'
        "[grid]\nx = { points = 6 }\n[parameters]\nlo = [0, 2]\nhi = [0, 2]\n"
        '[data]\noutputs = ["y"]\n[calibration]\nstate = "state"\nstart = { lo = 0.2, hi = 0.4 }\n'
    )
    (tmp_path / "data.csv").write_text("x,y\n0,0.51\n0.2,0.69\n0.4,0.9\n0.8,1.31\n1,1.49\n")
    assert botwin("check twin.toml", tmp_path)["trial"]["point"] == {"lo": 0.2, "hi": 0.4}
    result = botwin("calibrate twin.toml data.csv --seed 0", tmp_path)
    assert (result["verified"], result["failed_runs"], len(result["modes"])) == (True, 0, 1)
    assert result["estimate"] == pytest.approx({"lo": 0.5, "hi": 1.5}, abs=0.01)
    botwin("report twin.toml", tmp_path)
    assert "Verified: the last" in (tmp_path / "report.html").read_text()


def test_grids_of_dates_and_for_each_output_from_the_file(tmp_path):
    (tmp_path / "well.py").write_text(
        "def well(k):\n    return {'level': [k * i for i in range(5)], 'salt': [k, 3 * k]}\n"
    )
    (file := tmp_path / "twin.toml").write_text(
        '[simulator]\npython = "well.py:well"\n'
        '[parameters]\nk = { low = 0, high = 5, unit = "m" }\n'
        "[grids.level]\nday = { low = 2025-03-01, high = 2025-03-05, points = 5 }\n"
        "[grids.salt]\ndepth = [0, 10]\n"
        '[data]\noutputs = ["level", "salt"]\ndayfirst = true\ntimezone = "Europe/Paris"\n'
    )
    rows = "02/03/2025,2.01,, 03/03/2025,3.99,, 05/03/2025,8,, ,,5,4.01 ,,10,5.99 ,,0,2"
    (tmp_path / "data.csv").write_text("\n".join(["day,level,depth,salt", *rows.split(), ""]))
    found = botwin("calibrate twin.toml data.csv --seed 0 --state state", tmp_path)
    assert found["estimate"]["k"] == pytest.approx(2, abs=0.01)
    assert "k (m)" in Running(["status", "twin.toml"], tmp_path).wait()[1]
    edit(file, "points", "pints")
    assert "'grids.level.day.pints'. Did you" in botwin("check twin.toml", tmp_path, 2)["error"]
    edit(file, "high = 2025-03-05, pints", "high = 7, points")
    assert "'day' mixes numbers" in botwin("check twin.toml", tmp_path, 2)["error"]


def test_deviations_limits_and_codes_from_the_file(tmp_path):
    (tmp_path / "ramp.py").write_text("def ramp(x, b):\n    return b * x\n")
    (tmp_path / "twin.toml").write_text(
        '[simulator]\npython = "ramp.py:ramp"\n[inputs]\nx = [0, 1]\n[parameters]\nb = [0, 9]\n'
        '[data]\noutputs = ["y"]\nbatch = 7\nno_data = [-9999]\n'
        'detection_limits = { y = [-inf, 3] }\n[calibration]\nnoise = "sd"\nbudget = 25\n'
    )
    rows = "0.1,<1,0.05 0.3,1.23,0.05 0.4,-9999, 0.5,1.96,0.05 0.6,0.9,2 0.9,3,0.05 1,3,0.05"
    (tmp_path / "data.csv").write_text("\n".join(["x,y,sd", *rows.split(), ""]))
    for line in ("calibrate twin.toml data.csv", "run twin.toml data.csv --state twin"):
        result = botwin(f"{line} --seed 0", tmp_path)
        assert result["estimate"]["b"] == pytest.approx(3.97, abs=0.05)


def test_a_twin_s_folder_after_a_wider_range_and_a_calibration(folder):
    data, file = folder / "data.csv", folder / "twin.toml"
    lines = data.read_text().splitlines(keepends=True)
    data.write_text("".join(["time,Flow (m3/h),outlet [°C]\n", *lines[1:49]]))
    edit(folder / "model.py", "fouling):", "fouling, depth):")
    edit(file, "[data]", "depth = 1200\n[data]")
    first = botwin("run twin.toml data.csv --seed 0", folder)
    data.write_text(data.read_text() + "2025-06-05 00:00,4.5,33.6\n")
    [span] = botwin("run twin.toml data.csv --final", folder)["set_aside"]
    assert "Widen the range" in span["reason"]
    edit(file, "high = 4", "high = 5")
    assert botwin("status twin.toml", folder)["estimate"] == pytest.approx(first["estimate"])
    widened = botwin("run twin.toml data.csv --final", folder)
    assert (widened["steps"], widened["set_aside"]) == (5, [])
    assert botwin("calibrate twin.toml data.csv", folder)["saved"]
    files = botwin("export twin.toml", folder)["files"]
    assert {"export/history.csv", "export/posterior.csv"} < set(files)
    twin = bt.Twin(Project(file, None).problem, path=folder / "state", read_only=True)
    assert "Held fixed: depth 1200." in str(twin)
    assert "depth" not in str(twin).split("Held")[0]
    figures = [each.figure for each in sections(twin, labels(twin)) if each.figure]
    assert "outlet (°C)" in {ax.get_ylabel() for each in figures for ax in each.get_axes()}
    smoothed = pd.read_csv(folder / "export" / "smoothed.csv")
    assert smoothed["fouling"].tolist() == pytest.approx(twin.smoothed()["fouling"].tolist())


@pytest.mark.parametrize("making", ["run", "calibrate"])
def test_status_says_the_same_with_no_torch_and_none_of_the_user_s_code(folder, making):
    data = folder / "data.csv"
    data.write_text("".join(data.read_text().splitlines(keepends=True)[:49]))
    edit(
        folder / "twin.toml",
        "[calibration]",
        "[monitoring]\nlimits = {fouling = 0.6}\n[calibration]",
    )
    made = botwin(f"{making} twin.toml data.csv --seed 0", folder)
    if making == "run":
        twin = bt.Twin(
            Project(folder / "twin.toml", None).problem, path=folder / "state", read_only=True
        )
        assert made["interval"]["fouling"] == [*twin.interval()["fouling"]]
        assert made["limits"]["fouling"]["steps_lower"] == pytest.approx(
            twin.time_to_limit()["steps_lower"].replace(np.inf, None).item()
        )
    (folder / "model.py").write_text("raise SystemExit")
    line = [sys.executable, "-X", "importtime", "-m", "botwin", "status", "twin.toml", "--json"]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True)
    assert not re.search(r"\| +(torch|scipy.stats)$", done.stderr, re.MULTILINE)
    assert json.loads(done.stdout).items() <= made.items()


def test_check_accounts_for_every_line_and_refuses_a_batch_over_the_limit(folder, monkeypatch):
    data = folder / "data.csv"
    data.write_text(f"Plant 4\n{data.read_text()}\nTotal,1,2\n")
    output, project = Output(False, sys.stdout), Project(folder / "twin.toml", None)
    assert check_data(project, project.table(data, timed=True), data, output)["lines"] == {
        "all": 364,
        "measurements": 360,
        "above the header": 1,
        "the header": 1,
        "a total or an average": 1,
        "blank in the columns that are used": 1,
    }
    monkeypatch.setattr("botwin.limits.READINGS", 11)
    with pytest.raises(bt.SettingError, match="12 readings in one batch"):
        check_data(project, project.table(data, timed=True), data, output)
