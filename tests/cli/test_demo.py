import re
import subprocess
import sys
from statistics import median

import pandas as pd
import pytest
from matplotlib.image import imread

from botwin import Twin
from botwin.examples import wake
from tests.cli.launch import Running

pytestmark = pytest.mark.journey


def test_the_wind_demo_finds_the_vanes_change(tmp_path):
    status, out, err = Running(["demo"], tmp_path).wait()
    assert status == 0, err
    alarms = re.findall(r"^(\S+)  ALARM", out, flags=re.M)
    assert len(alarms) <= 5
    assert any("2014-10" <= day < "2014-12-20" for day in alarms)
    assert len(out.splitlines()) <= 18
    assert float(re.search(r"2014-1.*ALARM.*Before: .* offset ([\d.]*\d)", out)[1]) > 25
    assert int(re.search(r"alarms? and (\d+) simulator runs", out)[1]) <= 150
    assert imread(tmp_path / "botwin-wind.png").std() > 0
    assert '<th scope="row">2014-1' in (tmp_path / "botwin-wind.html").read_text()


@pytest.mark.filterwarnings("ignore::botwin.BotwinWarning")  # a fit to a few rows may have some
def test_the_wind_demos_estimate_holds_a_level_on_each_side_of_the_change():
    # One seed's path moves by a few degrees with the processor's rounding, so take a median.
    twins = [Twin(wake.problem(), seed=seed) for seed in range(3)]
    falls = []
    for twin in twins:
        for day, batch in wake.stream():
            twin.update(batch, time=day)
        moves = re.findall(r"offset went from ([\d.]*\d) to ([\d.]*\d)", str(twin))
        falls.append(max((float(before) - float(after) for before, after in moves), default=0))
    assert median(falls) > 8
    offset = pd.concat(twin.history for twin in twins).groupby("time")["offset"].median()
    assert offset["2014-04":"2014-09"].between(21, 39).all()
    assert offset["2014-12-09":].between(7, 23).all()
    assert offset.iloc[-1] == pytest.approx(17, abs=3)
    hindsight = pd.concat(twin.smoothed() for twin in twins).groupby("time")["offset"].median()
    assert hindsight["2014-11-24":].between(7, 23).all()


def test_the_sine_demo(tmp_path):
    _, out, _ = Running(["demo", "sine", "--figure", "out.pdf"], tmp_path).wait()
    assert out.count("ALARM") == 4
    assert (tmp_path / "out.pdf").read_bytes().startswith(b"%PDF")


def test_a_mistake_gets_a_message_and_no_traceback(tmp_path):
    command = [sys.executable, "-m", "botwin", "demo", "--figure", "absent/out.png"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stderr.strip()) == (
        2,
        "botwin: Cannot save the figure: there is no folder absent.",
    )
