import re
import subprocess
import sys

import pytest
from matplotlib.image import imread


def botwin(*arguments, cwd):
    command = [sys.executable, "-m", "botwin", *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd)


def test_the_wind_demo_finds_the_vanes_change(tmp_path):
    done = botwin("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    alarms = re.findall(r"^(\S+)  ALARM", done.stdout, flags=re.M)
    assert len(alarms) <= 5
    assert any("2014-10" <= day < "2015-02" for day in alarms)
    assert float(re.findall(r"offset ([\d.]*\d)", done.stdout)[-1]) == pytest.approx(17, abs=3)
    assert int(re.search(r"alarms? and (\d+) simulator runs", done.stdout)[1]) <= 150
    assert imread(tmp_path / "botwin-wind.png").std() > 0
    assert "A change began around 2014-1" in (tmp_path / "botwin-wind.html").read_text()


def test_the_sine_demo(tmp_path):
    done = botwin("demo", "sine", "--figure", "out.pdf", cwd=tmp_path)
    assert done.stdout.count("ALARM") == 4
    assert (tmp_path / "out.pdf").read_bytes().startswith(b"%PDF")


def test_a_mistake_gets_a_message_and_no_traceback(tmp_path):
    done = botwin("demo", "--figure", "absent/out.png", cwd=tmp_path)
    assert (done.returncode, done.stderr.strip()) == (
        2,
        "botwin: Cannot save the figure: there is no folder absent.",
    )
