import re
import subprocess
import sys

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


def test_the_wind_demos_estimate_holds_a_level_on_each_side_of_the_change():
    twin = Twin(wake.problem(), seed=0)
    for day, batch in wake.stream():
        twin.update(batch, time=day)
    offset = twin.history.set_index("time")["offset"]
    assert offset["2014-04":"2014-09"].between(21, 39).all()
    assert offset["2014-12-09":].between(7, 23).all()
    assert offset.iloc[-1] == pytest.approx(17, abs=3)
    hindsight = twin.smoothed().set_index("time")["offset"]
    assert hindsight["2014-11-24":].between(7, 23).all()
    moves = re.findall(r"offset went from ([\d.]*\d) to ([\d.]*\d)", str(twin))
    assert any(float(before) - float(after) > 8 for before, after in moves)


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
