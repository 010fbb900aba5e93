import re
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest

import botwin as bt
from botwin.examples import sine
from botwin.storage.records import LAYOUTS
from botwin.storage.store import Store
from tests.helpers import Counted, bend, bend_data, lenient, unit_problem
from tests.release.scenes import KINDS, feed, interrupted_at, make

pytestmark = lenient


@pytest.mark.parametrize("kind", KINDS)
def test_restarts_change_nothing(kind, tmp_path):
    options = KINDS[kind][1]
    straight = make(kind, budget=10, seed=0, **options)
    last = feed(straight, range(6))
    feed(make(kind, path=tmp_path, budget=10, seed=0, **options), range(3))
    for t in range(3, 6):
        step = feed(twin := make(kind, path=tmp_path), [t])
        twin.close()
    pd.testing.assert_frame_equal(twin.history, straight.history, check_exact=True)
    pd.testing.assert_frame_equal(step.forecast, last.forecast, check_exact=True)
    pd.testing.assert_frame_equal(twin.runs, straight.runs)


@pytest.mark.parametrize("stop", [4, 13])
def test_an_interrupted_calibration_goes_on_to_the_same_result_and_repeats_no_run(stop, tmp_path):
    data, simulator = sine.measure(0.6, 10, seed=0), interrupted_at(stop, sine.wave)
    options = {"budget": 16, "batch_size": 2, "path": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        bt.calibrate(unit_problem(simulator), data, **options)
    results = [bt.calibrate(unit_problem(simulator), data, **options) for _ in range(2)]
    seed = Store(tmp_path, None, read_only=True).read("seed")["seed"]
    expected = bt.calibrate(sine.problem(), data, budget=16, batch_size=2, seed=seed)
    assert len(simulator.calls) == len(expected.runs) + 1
    for result in results:
        assert (result.estimate, result.interval()) == (expected.estimate, expected.interval())


def test_an_interrupted_step_goes_on_to_the_same_history(tmp_path):
    straight = bt.Twin(unit_problem(bend), seed=0)
    feed(straight, range(6))
    simulator = interrupted_at(straight.history["runs"][:4].sum() + 2)
    with (
        bt.Twin(unit_problem(simulator), path=tmp_path, seed=0) as twin,
        pytest.raises(KeyboardInterrupt),
    ):
        feed(twin, range(6))
    feed(twin := bt.Twin(unit_problem(simulator), path=tmp_path), [4, 5])
    pd.testing.assert_frame_equal(twin.history, straight.history, check_exact=True)
    assert len(simulator.calls) == len(straight.runs) + 1


def test_a_failure_while_saving_leaves_the_last_state_whole(tmp_path, monkeypatch):
    feed(twin := bt.Twin(unit_problem(bend), path=tmp_path, budget=8, seed=0), range(2))
    history = twin.history
    with monkeypatch.context() as patch:
        patch.setattr(Store, "write", lambda self, *_: self.query("SELECT no_room"))
        with pytest.raises(bt.StateError):
            feed(twin, [2])
    for each in (twin, bt.Twin(unit_problem(bend), path=tmp_path, read_only=True)):
        pd.testing.assert_frame_equal(each.history, history)
    assert feed(twin, [2]).index == 2


def test_a_larger_budget_and_new_data_build_on_the_saved_runs(tmp_path):
    problem = unit_problem(simulator := Counted(bend))
    for budget, seed, total in [(12, 0, 12), (15, 0, 15), (12, 0, 15), (4, 1, 19)]:
        result = bt.calibrate(
            problem, bend_data(seed=seed), budget=budget, stop_early=False, path=tmp_path
        )
        assert len(result.runs) == len(simulator.calls) == total
    assert feed(bt.Twin(problem, path=tmp_path), [5]).runs <= 4


def test_ask_and_tell_across_restarts(tmp_path):
    for expected in (3, 6):
        with bt.Calibration(unit_problem(None), bend_data(), path=tmp_path) as calibration:
            for point in calibration.ask(3):
                calibration.tell(point, bend(**point))
            assert len(calibration.runs.drop_duplicates()) == expected


def test_runs_that_failed_for_a_reason_since_mended_are_made_again(tmp_path):
    with pytest.raises(bt.SimulatorError):
        bt.calibrate(unit_problem(lambda x, theta: 1 / 0), bend_data(), path=tmp_path)
    assert bt.calibrate(unit_problem(bend), bend_data(), path=tmp_path).converged


def test_a_second_writer_is_refused_and_a_reader_is_not(tmp_path):
    first, second = (bt.Twin(unit_problem(bend), path=tmp_path, budget=8, seed=0) for _ in range(2))
    feed(first, [0])
    with pytest.raises(bt.StateError, match="another writer"):
        feed(second, [0])
    assert bt.Twin(unit_problem(bend), path=tmp_path, read_only=True).estimate == first.estimate
    first.close()
    with pytest.raises(bt.StateError, match="Open it again"):
        feed(second, [0])


def test_state_that_does_not_fit_is_refused_by_name(tmp_path):
    feed(bt.Twin(unit_problem(bend), path=tmp_path, budget=8), [0])
    moved = bt.Problem(bend, inputs={"x": (0, 1)}, parameters={"theta": (0.5, 2)})
    for problem, options, cause in [
        (moved, {}, "range of 'theta' is 0 to 1, not 0.5 to 2"),
        (unit_problem(bend, outputs=["z"]), {}, "outputs are 'y', not 'z'"),
        (unit_problem(bend), {"method": "paper"}, "method='default'"),
    ]:
        with pytest.raises(bt.StateError, match=cause):
            bt.Twin(problem, path=tmp_path, **options)
    for statement, cause in [
        (
            "UPDATE documents SET content = x'00000000' || content WHERE name = 'twin'",
            "cannot be used",
        ),
        ("PRAGMA user_version = 99", "newer format 99"),
        ("PRAGMA application_id = 1", "not botwin's"),
    ]:
        sqlite3.connect(tmp_path / "state.sqlite", isolation_level=None).execute(
            statement
        ).connection.close()
        with pytest.raises(bt.StateError, match=cause):
            bt.Twin(unit_problem(bend), path=tmp_path)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_new_version_of_the_simulator_drops_the_old_runs_and_keeps_the_history(method, tmp_path):
    feed(bt.Twin(unit_problem(bend), path=tmp_path, budget=16, method=method, seed=0), range(2))
    twin = bt.Twin(unit_problem(lambda x, theta: bend(x, theta - 0.2), version=2), path=tmp_path)
    assert twin.runs.empty
    feed(twin, [2, 3])
    assert twin.history["theta"].tolist() == pytest.approx([0.3, 0.3, 0.5, 0.5], abs=0.02)


@pytest.mark.parametrize("kind", ["default", "curve"])
def test_imported_runs_cost_nothing_and_are_imported_once(kind, tmp_path):
    problem = KINDS[kind][0]
    first = bt.calibrate(problem, bend_data(), seed=0)
    for _ in range(2):
        again = bt.calibrate(problem, bend_data(), runs=first.runs, budget=0, path=tmp_path)
        assert len(again.runs) == len(first.runs)
        assert again.estimate == pytest.approx(first.estimate, abs=1e-3)
    with pytest.raises(bt.DataError, match="'theta', row 0, is 7"):
        bt.Twin(problem, runs=first.runs.assign(theta=7.0))


def test_a_simulator_that_dies_makes_the_twin_refuse_the_batch_until_it_is_back(tmp_path):
    alive = True
    problem = unit_problem(lambda x, theta: sine.wave(x, theta) if alive else 1 / 0)
    twin = bt.Twin(problem, path=tmp_path, seed=0)
    for t in range(4):
        twin.update(sine.measure(0.1, 20, noise=0.02, seed=t))
    alive, changed = False, sine.measure(0.9, 20, noise=0.02, seed=4)
    with pytest.raises(bt.SimulatorError, match="ZeroDivisionError"):
        twin.update(changed)
    alive = True
    step = twin.update(changed)
    assert (step.index, step.estimate["theta"]) == (4, pytest.approx(0.9, abs=0.01))
    assert (twin.runs["error"] == "").all()


def test_the_manual_explains_every_name_in_every_record():
    rows = re.findall(
        r"^\| ([a-z -]+) \| (.*) \|$",
        (Path(__file__).parents[2] / "docs" / "state.md").read_text(),
        re.MULTILINE,
    )
    documented = {kind: set(re.findall(r"`(\w+)`", text)) for kind, text in rows}
    assert {kind: set(names) for kind, names in LAYOUTS.items()} == documented


def test_copying_the_folder_keeps_the_lock_and_closing_leaves_no_file_open(tmp_path):
    code = "import sys; from botwin.storage.store import Store; Store(sys.argv[1], {})"
    with bt.Twin(unit_problem(bend), path=tmp_path / "a", budget=8, seed=0) as twin:
        twin.update(bend_data())
        shutil.copytree(tmp_path / "a", tmp_path / "b")
        other = subprocess.run([sys.executable, "-c", code, tmp_path / "a"], capture_output=True)
        assert b"in use by another writer" in other.stderr
    assert len(twin.history) == 1
    assert not [each for each in psutil.Process().open_files() if str(tmp_path) in each.path]
    twin.update(bend_data(seed=1))
    twin.close()
    with bt.Twin(unit_problem(bend), path=tmp_path / "a") as later:
        later.update(bend_data(seed=2))
    with pytest.raises(bt.StateError, match="Another writer has changed"):
        twin.update(bend_data(seed=2))


def test_an_empty_file_is_not_taken_for_a_new_state_in_silence(tmp_path):
    (tmp_path / "state.sqlite").touch()
    (tmp_path / "runs" / "run-1").mkdir(parents=True)
    with pytest.raises(bt.StateError, match=r"is empty, but .* there was a state"):
        Store(tmp_path, {})
    (tmp_path / "runs" / "run-1").rmdir()
    with pytest.warns(bt.BotwinWarning, match="is empty"):
        Store(tmp_path, {}).close()
