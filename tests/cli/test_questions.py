"""An operator's questions, through the twin file and the commands."""

import numpy as np
import pandas as pd
import pytest

from tests.analysis.problems import forcing, lag, lag_record
from tests.cli.launch import Running
from tests.cli.test_commands import botwin, edit

pytestmark = pytest.mark.journey

MODEL = """
from tests.analysis.problems import forcing, lag

def ramp(top):
    return forcing(120, 140).assign(u=top)

def last(rows):
    return rows["y"].iloc[-1]
"""
FILE = """
[simulator]
python = "model.py:lag"
[parameters]
gain = [0.5, 4]
rate = [0.02, 0.5]
[data]
outputs = ["y", "total"]
time = "t"
forcing = ["u"]
batch = 20
first_batches = 3
[calibration]
noise = { total = 1.0 }
seed = 0
[monitoring]
moving = []
[quantities.peak]
output = "y"
of = "greatest"
inputs = "ahead.csv"
limit = 3.0
unit = "m"
[quantities.end]
python = "model.py:last"
inputs = "ahead.csv"
"""


@pytest.fixture
def folder(tmp_path, request):
    (tmp_path / "model.py").write_text(
        f"import sys; sys.path.append({str(request.config.rootpath)!r})" + MODEL
    )
    (tmp_path / "twin.toml").write_text(FILE)
    lag_record([2.0] * 6).to_csv(tmp_path / "data.csv", index=False)
    forcing(100, 140).to_csv(tmp_path / "ahead.csv", index=False)  # whose first half has passed
    return tmp_path


def test_run_keeps_the_quantities_and_status_and_the_report_show_them(folder):
    botwin("check twin.toml data.csv", folder)
    answers = botwin("run twin.toml data.csv --final", folder)["quantities"]
    truth = lag(None, forcing(0, 140)["u"].to_numpy(), 2.0, 0.15)["y"][120:]
    assert answers["peak"]["estimate"] == pytest.approx(truth.max(), abs=0.05)
    assert answers["end"]["estimate"] == pytest.approx(truth[-1], abs=0.05)
    assert answers["peak"]["probability_beyond_limit"] == float(truth.max() > 3)
    assert botwin("status twin.toml", folder)["quantities"] == answers
    assert "above 3, its limit" in Running(["status", "twin.toml"], folder).wait()[1].replace(
        "\n", " "
    )
    botwin("report twin.toml", folder)
    assert "peak is about" in (folder / "report.html").read_text()

    again = botwin("quantity twin.toml peak --plot peak.png", folder)["quantities"]["peak"]
    assert again["runs"] == 0
    assert (folder / "peak.png").stat().st_size

    forcing(120, 140).assign(u=3.0).to_csv(folder / "ahead.csv", index=False)
    assert not botwin("status twin.toml", folder)["quantities"]["peak"]["current"]
    renewed = botwin("run twin.toml data.csv --final", folder)["quantities"]["peak"]
    assert renewed["current"]
    assert renewed["estimate"] > 5

    forcing(0, 20).to_csv(folder / "ahead.csv", index=False)
    passed = botwin("run twin.toml data.csv --final", folder)
    assert passed["quantities"]["peak"] is None
    assert "has passed the last time" in passed["warnings"][0]


def test_the_other_commands(folder):
    indices = botwin("sensitivity twin.toml data.csv --budget 30 --plot s.png", folder)
    assert indices["total"]["y"]["gain"] > indices["total"]["y"]["rate"]
    calibration = botwin("calibrate twin.toml data.csv --state state", folder)
    assert calibration["runs"] > 30
    assert calibration["quantities"]["peak"]["verified"]

    tests = [forcing(120, 140).assign(u=u, schedule=f"at {u}") for u in (0, 5)]
    pd.concat(tests).to_csv(folder / "tests.csv", index=False)
    chosen = botwin("next-measurements twin.toml tests.csv --target peak --plot m.png", folder)
    assert {row["schedule"] for row in chosen["measurements"]} == {"at 5"}

    line = "decide twin.toml end --over top=0:5 --inputs model.py:ramp --keep peak --current top=1"
    choice = botwin(f"{line} --plot d.png", folder)
    u = np.append(forcing(0, 120)["u"], np.full(20, choice["decision"]["top"]))
    assert lag(None, u, 2.0, 0.15)["y"][120:].max() == pytest.approx(3, abs=0.05)
    assert choice["gain_interval"][0] > 0
    assert all((folder / f"{name}.png").stat().st_size for name in "smd")


def test_mistakes_are_named(folder):
    assert "no saved state" in botwin("quantity twin.toml", folder, 4)["error"]
    assert "Did you mean 'peak'" in botwin("quantity twin.toml peek", folder, 2)["error"]
    assert "like yaw=0:30" in botwin("decide twin.toml end --over u=3", folder, 2)["error"]
    assert (
        "needs a limit"
        in botwin("decide twin.toml peak --over u=0:3 --keep end", folder, 2)["error"]
    )
    edit(folder / "twin.toml", 'output = "y"', 'output = "why"')
    assert "not among the outputs" in botwin("check twin.toml", folder, 2)["error"]
