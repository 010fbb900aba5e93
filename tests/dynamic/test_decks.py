import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.calibration.dynamic import bound
from botwin.data.declared import Declared
from botwin.simulation.axes import aligned
from botwin.simulation.programs.decks import Template
from botwin.simulation.programs.function import FileFunction
from botwin.simulation.programs.listings import read_listing
from botwin.simulation.runner import Runner
from tests.cli.test_commands import botwin
from tests.dynamic import room

PYTHON = [sys.executable, "-S", "-c"]


def one_run(problem, **point):
    [(_, run)] = Runner(problem).run({0: point}, 0)
    return run


def test_a_solver_has_its_own_positions_interpolated_onto_the_readings():
    """It has as many cells as the grid has points, so nothing but its column shows the offset."""
    code = """
import math, sys
print("x,T")
for i in range(20):
    print((i + 0.5) / 20, float(sys.argv[1]) * math.exp(-3 * (i + 0.5) / 20), sep=",")
"""
    x = np.linspace(0, 1, 20)
    command = bt.Command([*PYTHON, code, "{wall temp:K}"], results="stdout.txt")
    problem = bt.Problem(command, grid={"x": x}, parameters={"wall temp:K": (0, 99)}, outputs=["T"])
    data = {"x": x, "T": 60 * np.exp(-3 * x) + np.random.default_rng(0).normal(0, 0.3, 20)}
    assert bt.calibrate(problem, data, seed=0).estimate["wall temp:K"] == pytest.approx(60, abs=0.5)


def test_results_that_stop_short_are_not_stretched():
    with pytest.raises(ValueError, match="from 0 to 2, which do not reach 5"):
        aligned({"t": [0, 1, 2], "y": [1, 2, 3]}, {"t": np.array([0, 5])}, ["y"])


def test_the_row_after_an_event_is_the_one_that_counts():
    found = aligned({"t": [0, 1, 1, 2], "y": [0, 1, 5, 7]}, {"t": np.array([1, 1.5])}, ["y"])
    assert found["y"].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{k:F8.3}|{k:I4}|{k:E11.3}|{k:D11.3}", "  12.346|  12|  1.235E+01|  1.235D+01"),
        ("{k:<7.2f}|{k}", "12.35  |12.3456"),
        ('{"json": {k}} ${HOME} {a b:c:.1f}', '{"json": 12.3456} ${HOME} 2.0'),
    ],
)
def test_a_template_is_filled_and_other_braces_stay(text, filled):
    assert Template(text, ["k", "a b:c"], "").filled({"k": 12.3456, "a b:c": 2}) == filled


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{leak:F5.1} {gain}", "too coarse"),
        ("{leak:F4.4} {gain}", "does not fit in 4"),
        ("{leak:wide} {gain}", "no format for a number"),
        ("{leek} {gain}", "Did you mean 'leak'"),
        ("{gain}", "No template or argument has {leak}"),
    ],
)
def test_a_deck_that_would_lose_a_value_is_refused(deck, message, tmp_path):
    (tmp_path / "deck").write_text(deck)
    command = bt.Command([*PYTHON, "0"], base=tmp_path, templates={"a": "deck"}, forcing_file="f")
    with pytest.raises(bt.SettingError, match=message):
        bt.calibrate(room.problem(command), room.record(9))


@pytest.mark.parametrize(
    "text",
    [
        "t,y,z\n0,1.5,9\n1,-2.5,9\n",
        "\ufefft;z;y\r\n0;9;1,5\r\n1;9;-2,5\r\n",
        "RUN 7\n\n  T   Y\n (s) (K)\n 0. 0.15D+01\n\f  T   Y\n 1.0-2.5\n CPU 3.2 s\n",
        "# t [s]  y [K]\n0 1.5\n1 -2.5\n",
    ],
)
def test_a_table_is_found_in_a_listing(text):
    assert read_listing(text.encode(), ["y"], ["t"], {}) == {"t": [0, 1], "y": [1.5, -2.5]}


@pytest.mark.parametrize("row", ["1 -nan(ind)", "1 1.#INF00", "1.0001234.500", "1.000*****"])
def test_a_row_that_cannot_be_read_is_not_interpolated_across(row):
    with pytest.raises(ValueError, match="in line 3, which is not a number"):
        read_listing(f"t y\n0 1\n{row}\n2 3\n".encode(), ["y"], ["t"], {})
    assert read_listing(b"t y\n0 1\n5 steps\n2 3\n", ["y"], ["t"], {})["t"] == [0, 2]


def test_a_column_that_may_be_the_time_is_not_passed_over():
    with pytest.raises(ValueError, match="Say which one is the solver's own 't'"):
        read_listing(b"HOUR y\n0 1\n1 2\n", ["y"], ["t"], {})
    assert read_listing(b"0 1\n1 2\n", ["y"], ["t"], {"t": 1, "y": 2}) == {"t": [0, 1], "y": [1, 2]}


BLOCKS = b"""
 temperatures for set A and time  0.12E+03
    5  2.1E+01 7
   25 -0.3D+01 7
 heat for set B and time  0.12E+03
   52  9
 Time=0.24E+03
 temperatures for set A and time  0.24E+03
    5  22. 8
   25-4 8
"""


@pytest.mark.parametrize("time", ["temperatures ... time {}", "* for set * and time {}"])
def test_numbers_in_no_table_are_found_by_the_form_of_their_lines(time):
    forms = {"t": time, "a": "5 {}", "b": "25 {}", "c": "5 * {}"}
    found = read_listing(BLOCKS, ["a", "b", "c"], ["t"], forms)
    assert found == {"t": [120, 240], "a": [21, 22], "b": [-3, -4], "c": [7, 8]}


@pytest.mark.parametrize(
    ("text", "form", "message"),
    [
        (BLOCKS, "Time = {}", "2 like '5 {}', 1 like 'Time = {}'"),
        (BLOCKS, "Clock {}", "no line that begins like 'Clock {}'"),
        (b"T 1\n5 21,5\n", "T {}", "no line that begins like '5 {}'"),
    ],
)
def test_a_form_that_does_not_fit_is_named(text, form, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read_listing(text, ["a"], ["t"], {"a": "5 {}", "t": form})


@pytest.mark.parametrize(
    ("own", "time", "message"),
    [
        ([0, 1, 2, 0, 1, 2], False, "several results where 't' is 0"),
        ([0, 0, 1, 1, 2, 2], True, "several results where 't' is 0"),
        ([0, 1, 2, 0.5, 1.5, 2.5], True, "goes back from 2 to 0.5"),
    ],
)
def test_two_sets_of_results_in_one_column_are_not_blended(own, time, message):
    with pytest.raises(ValueError, match=message):
        aligned({"t": own, "y": range(6)}, {"t": np.array([1])}, ["y"], time=time)


def test_nodes_may_come_in_any_order_and_twice_with_one_value():
    found = aligned({"x": [0, 2, 1, 2], "y": [0, 4, 2, 4]}, {"x": np.array([1.5])}, ["y"])
    assert found["y"].tolist() == [3]


def two_files(tmp_path, second="t", **settings):
    """Return a problem whose program reads its forcing from its deck, and writes two files."""
    (tmp_path / "deck").write_text("k = {k}\nrows = [\n({hour:F4.1}, {load}),\n]")
    code = f"""
exec(open("in").read())
with open("a", "w") as a, open("b", "w") as b:
    for t, load in rows:
        print(t, k * load, file=a)
        print({second}, k + load, file=b)
"""
    settings = {"results": {"a": "a", "b": "b"}, "columns": {"time": 1, "a": 2, "b": 2}} | settings
    command = bt.Command([*PYTHON, code], base=tmp_path, templates={"in": "deck"}, **settings)
    problem = bt.Problem(
        command, time="hour", forcing=["load"], parameters={"k": (0, 9)}, outputs=["a", "b"]
    )
    table = pd.DataFrame({"hour": [0, 1.5, 2], "load": [1, 2, 4], "a": 0.0, "b": 0.0})
    return bound(problem, table, Declared())[0]


def test_a_deck_takes_the_forcing_and_each_output_may_have_a_file(tmp_path):
    assert one_run(two_files(tmp_path), k=2).outputs == (2, 4, 8, 3, 4, 6)
    assert "b has other values of 'hour'" in one_run(two_files(tmp_path, "2 * t"), k=2).error


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"results": "a"}, "the same numbers for 'a', 'b'"),
        ({"results": {"a": "a"}}, "one for each of 'a', 'b'"),
        ({"results": ["a", "b"]}, "one for each output"),
        ({"columns": {"time": 1, "a": "a {}"}}, "each of 'a', 'hour' the form of a line"),
    ],
)
def test_results_that_cannot_be_told_apart_are_refused(settings, message, tmp_path):
    with pytest.raises(bt.SettingError, match=message):
        one_run(two_files(tmp_path, **settings), k=2)


def test_a_format_that_would_round_the_forcing_is_refused():
    with pytest.raises(bt.SettingError, match="too coarse"):
        Template("{load:F4.0}", [], "", ["load"]).filled({"load": np.array([0.1, 0.4])})


def test_files_are_copied_and_linked_and_old_results_are_not_read(tmp_path):
    (tmp_path / "case").mkdir()
    for name, text in {"case/a": "2", "case/out": "y\n99\n", "mesh": "3"}.items():
        (tmp_path / name).write_text(text)
    code = """
import os, sys
assert os.path.islink("mesh") and not os.path.islink("case")
if float(sys.argv[1]):
    with open("case/out", "w") as out:
        print("y", int(open("case/a").read()) * int(open("mesh").read()), sep="\\n", file=out)
"""
    files = {"copy": ["case"], "link": ["mesh"], "results": "case/out"}
    command = bt.Command([*PYTHON, code, "{k}"], base=tmp_path, **files)
    problem = bt.Problem(command, parameters={"k": (0, 1)})
    assert one_run(problem, k=1).outputs == (6,)
    assert "wrote no file at case/out" in one_run(problem, k=0).error


def test_a_failed_run_shows_its_output_and_keeps_its_directory(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    command = bt.Command([*PYTHON, "print('CARD 7 IS BAD'); raise SystemExit(2)"])
    with pytest.raises(bt.SimulatorError, match="CARD 7 IS BAD") as caught:
        bt.calibrate(room.problem(command), room.record(9))
    assert Path(re.search(r"\[in (.*?)\]", str(caught.value))[1], "stdout.txt").is_file()


@pytest.mark.journey
def test_the_starter_with_a_deck_from_init_to_report(tmp_path):
    botwin("init --deck", tmp_path)
    lines = (tmp_path / "data.csv").read_text().splitlines(keepends=True)
    (tmp_path / "data.csv").write_text("".join(lines[: 1 + 48 * 10]))
    (tmp_path / "later.csv").write_text("".join([lines[0], *lines[1 + 48 * 10 :]]))
    found = botwin("run twin.toml data.csv --seed 0 --final", tmp_path)
    assert found["alarms"] == ["2025-06-09T00:00:00"]
    assert found["estimate"]["efficiency"] == pytest.approx(0.8, abs=0.02)
    assert botwin("status twin.toml", tmp_path)["estimate"] == found["estimate"]
    botwin("predict twin.toml later.csv --output ahead.csv", tmp_path)
    ahead, later = (pd.read_csv(tmp_path / name) for name in ("ahead.csv", "later.csv"))
    assert (ahead["water"] - later["water"]).std() < 0.3
    botwin("export twin.toml out", tmp_path)
    assert len(pd.read_csv(tmp_path / "out" / "forecasts.csv")) == 48 * 10
    botwin("report twin.toml", tmp_path)


@pytest.mark.parametrize("edited", ["deck", "script", "copied", "model.py"])
def test_an_edited_simulator_is_not_taken_for_the_old_one(edited, tmp_path, monkeypatch):
    def opened(version, text=""):
        with (tmp_path / edited).open("a") as file:
            file.write(text)
        files = {"templates": {"in": "deck"}, "copy": ["copied"]}
        simulator = bt.Command([sys.executable, "script"], base=tmp_path, **files)
        simulator = FileFunction("model.py:f", tmp_path) if edited == "model.py" else simulator
        problem = bt.Problem(simulator, parameters={"k": (0, 1)}, version=version)
        with bt.Calibration(problem, {"y": [0.4, 0.6]}, path=tmp_path / "state") as calibration:
            calibration.tell(calibration.ask(1)[0], 0.5)

    texts = {"deck": "{k}", "script": "", "copied": "", "model.py": "f = lambda k: k"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(sys, "path", [*sys.path])
    opened(1)
    opened(1, "  # a remark" * (edited == "model.py"))
    with pytest.warns(bt.BotwinWarning, match="edited since the saved runs"):
        opened(1, "\n2")
    opened(1)
    opened(2, "\n3")


def test_a_solvers_own_braces_stay_and_its_complaint_is_shown(tmp_path):
    (tmp_path / "deck").write_text(".param rwf={r_wf} R1 {rwf}")
    code = "open('out', 'w').write('Error in ' + open('in').read())"
    command = bt.Command([*PYTHON, code], base=tmp_path, templates={"in": "deck"}, results="out")
    run = one_run(bt.Problem(command, parameters={"r_wf": (0, 1)}), r_wf=0.5)
    assert "Error in .param rwf=0.5 R1 {rwf}" in run.log


@pytest.mark.journey
def test_a_twin_file_takes_a_date_and_a_clock(tmp_path):
    botwin("init --deck", tmp_path)
    data, file = tmp_path / "data.csv", tmp_path / "twin.toml"
    data.write_text(data.read_text().replace(" ", ",").replace("time,", "Day,time,"))
    file.write_text(file.read_text().replace('time = "time"', 'time = ["Day", "time"]'))
    assert botwin("check twin.toml data.csv", tmp_path)["batches"] == 12


@pytest.mark.parametrize(
    ("form", "value", "text"),
    [
        ("f8.2", 12.3456, "   12.35"),
        ("G10.4", 12.3456, "     12.35"),
        ("g11.3", 12345.6, "   1.23E+04"),
        ("EN12.2", 12345.6, "   12.35E+03"),
        ("1PE11.3", 12.3456, "  1.235E+01"),
        ("1p,g11.3", 12.3456, "  1.235E+01"),  # with no exponent, it would be read as 1.235
        ("1PF8.2", 12.3456, "  123.46"),
        ("ES12.3E3", 12.3456, "  1.235E+001"),
        ("E10.4", -0.9, "-9.000E-01"),
        ("F5.4", 0.1, ".1000"),
        ("8.0f", 120.0, "    120."),
        ("<8g", 120.0, "120.    "),
        ("08.0f", -120.0, "-000120."),
        ("8", 1e-5, "  1.e-05"),
        (".0f", 120.0, "120"),
        ("5.0f", 24, "   24"),  # a count of rows
    ],
)
def test_a_number_is_written_as_its_format_would_read_it(form, value, text):
    assert Template(f"{{k:{form}}}", ["k"], "").filled({"k": value}) == text


def test_a_format_must_resolve_the_low_end_of_a_log_range():
    def run(form, log):
        command = bt.Command([*PYTHON, "import sys; print(float(sys.argv[1]))", f"{{k:{form}}}"])
        return bt.Problem(command, parameters={"k": bt.Range(1e-6, 1, log=log)}).run(k=0.5)

    assert run("F8.4", False)["y"][0] == run("E10.3", True)["y"][0] == 0.5
    with pytest.raises(bt.SettingError, match=r"too coarse .* an exponent"):
        run("F8.4", True)


@pytest.mark.parametrize("files", [{"stdin": "deck"}, {"stdin": "in", "templates": {"in": "deck"}}])
def test_a_deck_may_go_to_standard_input(files, tmp_path):
    (tmp_path / "deck").write_text("{k:F6.2}\n")
    command = bt.Command([*PYTHON, "print(2 * float(input()))"], base=tmp_path, **files)
    assert bt.Problem(command, parameters={"k": (0, 9)}).run(k=1.25)["y"][0] == 2.5


@pytest.mark.journey
def test_check_draws_its_run_and_names_the_lines_that_it_read(tmp_path):
    botwin("init --deck", tmp_path)
    trial = botwin("check twin.toml data.csv", tmp_path)["trial"]
    assert re.search(r"read from tank\.out, \d+ lines: \d+ to \d+", trial["listings"][0])
    assert Path(trial["plot"]).read_bytes().startswith(b"\x89PNG")
