"""State that commit 0443537 saved. If a test fails, write a migration: fixtures never change."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botwin as bt
from botwin.cli.saved import Saved
from botwin.storage import encoding, migrations
from botwin.storage.store import Store
from tests.helpers import Counted, bend, bend_data, lenient, unit_problem
from tests.release.scenes import CALIBRATIONS, GRID, answer, bend_curve, feed, make

pytestmark = lenient
FIXTURES = Path(__file__).parent.parent / "fixtures" / "format-1"


@pytest.fixture
def old(tmp_path):
    return lambda name: shutil.copytree(FIXTURES / name, tmp_path / name)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """Return `bend_data` to the last bit as it was saved, since processors differ in their exp."""
    saved = shutil.copytree(FIXTURES / "finished-calibration", tmp_path_factory.mktemp("a") / "b")
    rows = Saved(unit_problem(bend), saved).model().residuals
    return {"x": rows["x"].to_numpy(), "y": rows["measured"].to_numpy()}


def query(file, statement, *values):
    with closing(sqlite3.connect(file, isolation_level=None)) as connection:
        return connection.execute(statement, values).fetchall()


def version(file):
    return query(file, "PRAGMA user_version")[0][0]


@pytest.mark.parametrize("kind", ["default", "paper", "discrepancy", "curve", "predictive"])
def test_a_twin_opens_whole(kind, old):
    twin = make(kind, path=(saved := old(kind)))
    numbers = twin.history.drop(columns=["time", "onset"]).astype(float)
    np.testing.assert_allclose(
        numbers, pd.read_csv(saved / "history.csv")[numbers.columns].astype(float)
    )
    forecast, expected = twin.predict({"x": [0.2, 0.9]}), pd.read_csv(saved / "forecast.csv")
    np.testing.assert_allclose(forecast["y"], expected["y"], 1e-5)
    # The old noise's size rippled by a part in 500 along the inputs, which no later model has.
    np.testing.assert_allclose(forecast, expected, 1e-4)
    assert feed(twin, [5, 6]).index == 6
    assert not twin.history["alarm"][5:].any()


JOBS = {
    "root": lambda wrap, path: bt.find_root(
        wrap(lambda x: x**3), parameters={"x": (0, 1)}, target=0.2, budget=6, path=path
    ).estimate["x"],
    "selection": lambda wrap, path: (
        bt.select(
            wrap(lambda c: [c, c + 1]),
            candidates=[{"c": 0}, {"c": 2}],
            target=2.2,
            budget=8,
            path=path,
        ).index
    ),
    "study": lambda wrap, path: (
        bt.attribute(
            wrap(lambda a: a),
            submodels={"a": bt.Bootstrap(np.mean, [1, 2, 3])},
            budget=100,
            path=path,
        ).mean
    ),
}


@pytest.mark.parametrize(("kind", "expected"), [("root", 0.585), ("selection", 1), ("study", 2)])
def test_other_jobs_need_no_new_run(kind, expected, old):
    assert JOBS[kind](lambda f: lambda **_: 1 / 0, old(kind)) == pytest.approx(expected, rel=0.1)


def test_a_calibration_opens_whole(old):
    result = Saved(unit_problem(bend), saved := old("calibration")).model()
    expected = pd.read_csv(saved / "forecast.csv")
    np.testing.assert_allclose(result.predict({"x": [0.2, 0.9]}), expected, 0.01)
    assert result.estimate["theta"] == pytest.approx(0.6, abs=0.03)


def check_answer(result, saved, tolerance, names=("estimate", "interval", "forecast")):
    expected, found = json.loads((saved / "answer.json").read_text()), answer(result)
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], tolerance)
    return expected


@pytest.mark.parametrize("name", [name for name in CALIBRATIONS if name.startswith("finished")])
def test_a_finished_calibration_gives_its_result_with_no_new_run(name, old, measured):
    (problem, simulator, settings, _), saved = CALIBRATIONS[name], old(name)
    check_answer(Saved(problem(simulator), saved).model(), saved, 1e-3)
    result = bt.calibrate(problem(counted := Counted(simulator)), measured, path=saved, **settings)
    assert (counted.calls, len(result.runs)) == ([], check_answer(result, saved, 1e-3)["runs"])


def test_another_processors_last_bits_are_the_same_data(old, measured):
    problem = CALIBRATIONS[name := "finished-curve-calibration"][0](counted := Counted(bend_curve))
    bt.calibrate(problem, measured | {"y": np.nextafter(measured["y"], 0)}, path=old(name))
    assert not counted.calls


@pytest.mark.parametrize("name", [name for name in CALIBRATIONS if name.startswith("interrupted")])
def test_an_interrupted_calibration_keeps_its_runs_and_counts_them(name, old, measured):
    (problem, simulator, settings, stop), saved = CALIBRATIONS[name], old(name)
    before = [json.loads(p) for (p,) in query(saved / "state.sqlite", "SELECT point FROM runs")]
    result = bt.calibrate(problem(counted := Counted(simulator)), measured, path=saved, **settings)
    assert result.runs[[*before[0]]].to_dict("records") == before + counted.calls
    assert stop - 1 == len(before) < len(result.runs) <= settings["budget"]
    check_answer(result, saved, 3e-3)


def test_an_interrupted_recalibration_goes_on_and_repeats_no_run(old):
    saved, counted = old("interrupted-recalibration"), Counted(bend)
    twin = bt.Twin(unit_problem(counted), path=saved)
    before = twin.runs
    assert (len(twin.history), len(before)) == (4, 17)
    feed(twin, [4, 5])
    assert twin.history.query("alarm").index.tolist() == [4]
    pd.testing.assert_frame_equal(twin.runs[:17], before)
    assert len(twin.runs) == 17 + len(counted.calls)
    expected = check_answer(twin, saved, 3e-3, names=("estimate", "interval"))
    mean, lower, upper = np.transpose(answer(twin)["forecast"])
    was, low, high = np.transpose(expected["forecast"])
    np.testing.assert_allclose(mean, was, 3e-3)
    np.testing.assert_allclose(upper - lower, high - low, 0.3)  # from only two batches' errors


def test_a_writer_migrates_after_a_backup_and_a_reader_changes_nothing(old):
    file = (saved := old("default")) / "state.sqlite"
    original, everything = file.read_bytes(), query(file, "SELECT * FROM documents")
    estimate = make("default", path=saved, read_only=True).estimate
    assert (file.read_bytes(), [*saved.glob("state.format*")]) == (original, [])
    assert make("default", path=saved).estimate == estimate
    backup = saved / "state.format-1.sqlite"
    assert (version(backup), version(file)) == (1, migrations.FORMAT)
    assert query(backup, "SELECT * FROM documents") == everything


def test_a_migration_that_fails_or_is_of_another_problem_changes_nothing(old, monkeypatch):
    file = (saved := old("default")) / "state.sqlite"
    everything, migrate = query(file, "SELECT * FROM documents"), migrations.MIGRATIONS[1]
    with pytest.raises(bt.StateError, match="another problem"):
        make("curve", path=saved)
    monkeypatch.setitem(migrations.MIGRATIONS, 1, lambda store: (migrate(store), {}["absent"]))
    with pytest.raises(bt.StateError, match="absent"):
        make("default", path=saved)
    assert (version(file), query(file, "SELECT * FROM documents")) == (1, everything)


def test_a_migration_needs_no_live_class(old):
    code = f"""
import sys
from botwin.storage.store import Store
Store({str(old("discrepancy"))!r}, None)
print(sorted({{name.split(".")[1] for name in sys.modules if name.startswith("botwin.")}}))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"calibration", "twin", "models", "monitoring"} & set(done.stdout.split("'"))


@pytest.mark.parametrize(
    ("migrated", "spoil", "cause"),
    [
        (False, lambda t: (p := t["procedure"]["items"]).update(base=p.pop("_baseline")), "'base'"),
        (False, lambda t: t["procedure"]["items"]["window"].update({"$": "door"}), "kind 'door'"),
        (False, lambda t: t["surrogate"]["items"].pop("at_fit"), "at_fit"),
        (False, lambda t: t.pop("steps"), "steps"),
        (
            True,
            lambda t: t["procedure"].update(time=t["procedure"].pop("clock")),
            "'clock', 'time'",
        ),
        (True, lambda t: t["procedure"]["tracker"]["window"][0].pop("X"), "'X'"),
        (True, lambda t: t["emulator"].pop("at_fit"), "at_fit"),
        (True, lambda t: t.pop("numbers"), "numbers"),
    ],
)
def test_a_record_that_does_not_fit_is_refused_as_it_opens(migrated, spoil, cause, old):
    file = (saved := old("default")) / "state.sqlite"
    if migrated:
        Store(saved, None).close()
    twin = encoding.loads(query(file, "SELECT content FROM documents WHERE name = 'twin'")[0][0])
    spoil(twin)
    query(file, "UPDATE documents SET content = ? WHERE name = 'twin'", encoding.dumps(twin))
    with pytest.raises(bt.StateError, match=cause):
        make("default", path=saved)


@pytest.mark.parametrize(
    "changes",
    [
        {"data": bend_data(seed=1)},
        {"noise": 0.05},
        {"stop_early": False, "budget": 12},
        {"prior": stats.norm(0.5, 0.01), "budget": 12},
    ],
)
def test_a_finished_calibration_is_not_the_answer_to_another_question(changes, old, measured):
    saved, options = old("finished-curve-calibration"), {"data": measured} | changes
    ranges = {"theta": bt.Range(0, 1, prior=options.pop("prior", None))}
    problem = bt.Problem(bend_curve, parameters=ranges, grid={"x": GRID})
    # The saved answer was not verified. A new one may need no new run to be.
    assert bt.calibrate(problem, path=saved, **options).verified
