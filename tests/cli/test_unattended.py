"""``botwin run`` as a scheduler sees it."""

import re
import subprocess
import sys

import pandas as pd
import pytest

from botwin.cli import starters
from tests.cli.launch import Running
from tests.cli.test_commands import botwin, edit, folder  # noqa: F401

pytestmark = pytest.mark.journey
RUN = "run twin.toml data.csv --seed 0"


def lines_of(place):
    return (place / "data.csv").read_text().splitlines(keepends=True)


def write(place, lines):
    (place / "data.csv").write_text("".join(lines))


def test_a_damaged_file_is_taken_and_all_that_was_set_aside_is_listed(folder):  # noqa: F811
    lines = lines_of(folder)[:121]
    lines[20] = lines[20].rsplit(",", 1)[0] + ",ERR\n"
    lines[30] = lines[30][:19] + lines[31]
    lines[40] = "2025-06-0" + lines[40][16:]
    lines[50] = "9999" + lines[50][4:]
    lines[60] = lines[60].rsplit(",", 1)[0] + ",inf\n"
    write(folder, lines)
    said = botwin(RUN, folder)
    assert (said["steps"], said["state"], said["not_fed"]) == (10, "steady", None)
    causes = ["is not a date", "longer than the header", "not a number", "infinite"]
    found = [each["reason"] for each in said["set_aside"]]
    assert len(found) == len(causes)
    assert all(any(cause in each for each in found) for cause in causes)
    assert botwin("status twin.toml", folder)["set_aside"] == said["set_aside"]
    assert "Set aside 1 row at 2025-06-05" in Running(["status", "twin.toml"], folder).wait()[1]
    botwin("report twin.toml", folder)
    assert "is infinite" in (folder / "report.html").read_text()
    botwin("export twin.toml out", folder)
    assert pd.read_csv(folder / "out" / "set_aside.csv")["reason"].tolist() == found
    assert (
        "more cells than the header" in botwin("calibrate twin.toml data.csv", folder, 2)["error"]
    )

    write(folder, lines[:1])  # a file that has just been rotated
    assert botwin(RUN, folder)["new_steps"] == 0


def test_a_twin_that_is_not_fed_exits_with_11_until_it_is(folder):  # noqa: F811
    lines = lines_of(folder)
    wrong = [re.sub(r",\d\.", ",9.", each) for each in lines[61:73]]
    write(folder, lines[:61])
    botwin(RUN, folder)
    write(folder, lines[:61] + wrong)
    for _ in range(2):
        said = botwin(RUN, folder, 11)
        assert said["state"] == botwin("status twin.toml", folder)["state"] == "not fed"
        assert "'flow' is outside its range" in said["not_fed"]
    write(folder, lines[:73])
    assert botwin(RUN, folder)["state"] == "steady"

    edit(folder / "twin.toml", "[calibration]", '[monitoring]\nmax_silence = "2D"\n[calibration]')
    assert "no row since 2025-06-06" in botwin(RUN, folder, 11)["not_fed"]
    edit(folder / "twin.toml", "[data]", '[data]\noutside = "refuse"')
    write(folder, lines[:73] + [each.replace("06-06", "06-07") for each in wrong])
    assert "Widen the range" in botwin(RUN, folder, 2)["error"]


def test_rewind_lets_corrected_rows_be_taken(folder):  # noqa: F811
    lines = lines_of(folder)[:145]
    assert "no saved state" in botwin("rewind twin.toml 2025-06-09", folder, 4)["error"]
    write(folder, lines[:97] + [each.rstrip() + "e1\n" for each in lines[97:]])
    wrong = botwin(RUN, folder)
    assert wrong["alarms"]
    write(folder, lines)
    assert botwin(RUN, folder)["edited_rows"] == 48

    assert "must be a date" in botwin("rewind twin.toml soon", folder, 2)["error"]
    back = botwin("rewind twin.toml 2025-06-09", folder)
    assert (back["steps"], back["dropped_steps"], back["runs"]) == (8, 4, wrong["runs"])
    again = botwin(RUN, folder)
    assert (again["new_steps"], again["alarms"], again["set_aside"]) == (4, [], [])
    assert again["estimate"]["fouling"] == pytest.approx(0.2, abs=0.01)
    assert botwin(f"status twin.toml --state {back['copy']}", folder)["alarms"] == wrong["alarms"]
    assert botwin("rewind twin.toml --steps 0", folder)["estimate"] == {}
    assert botwin(RUN, folder)["new_steps"] == 12


def test_an_alarm_is_reported_by_the_first_call_that_finishes(folder):  # noqa: F811
    dying = """import os, sys, botwin.cli, botwin.twin.feed.feed as feed
feed.Feed.conclude = lambda *_: os._exit(9)
botwin.cli.main()"""
    line = f"{RUN} --fail-on-alarm"
    killed = subprocess.run([sys.executable, "-c", dying, *line.split()], cwd=folder, check=False)
    assert killed.returncode == 9
    assert botwin(line, folder, 10)["new_steps"] == 0
    assert botwin(line, folder)["new_alarms"] == 0


@pytest.mark.parametrize("deck", [False, True])
def test_a_call_with_nothing_to_take_imports_no_torch(deck, tmp_path):
    starters.write_starter(tmp_path, starters.files(tmp_path, deck=deck))
    lines = lines_of(tmp_path)[: 1 + (4 * 48 if deck else 48)]
    write(tmp_path, lines)
    first = botwin(RUN, tmp_path)
    write(tmp_path, [*lines, lines[5].replace("2025", "2045")])
    line = [sys.executable, "-X", "importtime", "-m", "botwin", *RUN.split()]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not re.search(r"\| +(torch|scipy.stats)$", done.stderr, re.MULTILINE)
    assert f"Batches: {first['steps']};" in done.stdout
    assert "Set aside 1 row at 2045" in done.stdout

    edit(tmp_path / "twin.toml", "[calibration]", '[calibration]\nkernel = "rbf"')
    assert "cannot become" in botwin(RUN, tmp_path, 4)["error"]


def test_the_deck_starter_keeps_few_directories_and_its_runs_stop_growing(tmp_path):
    starters.write_starter(tmp_path, starters.files(tmp_path, deck=True))
    botwin(RUN, tmp_path)
    botwin("export twin.toml out", tmp_path)
    assert len([*(tmp_path / "state" / "runs").iterdir()]) == 20
    assert pd.read_csv(tmp_path / "out" / "runs.csv")["rows"].max() <= 11 * 48 + 1
