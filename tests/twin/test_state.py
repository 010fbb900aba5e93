import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.examples import sine
from botwin.storage.store import Store
from tests.helpers import Counted, bend, bend_data, lenient, unit_problem

pytestmark = lenient
FIXTURES = Path(__file__).parent.parent / "fixtures"
GRID = np.linspace(0, 1, 30)
KINDS = {
    "default": (unit_problem(bend), {}),
    "paper": (unit_problem(bend), {"method": "paper"}),
    "discrepancy": (unit_problem(bend), {"discrepancy": True, "criterion": "eivar"}),
    "curve": (
        bt.Problem(lambda theta: bend(GRID, theta), parameters={"theta": (0, 1)}, grid={"x": GRID}),
        {},
    ),
    "predictive": (unit_problem(bend, vectorized=True), {"scenarios": 10}),
    "stochastic": (unit_problem(lambda x, theta, rng: bend(x, theta) + 0.01 * rng.normal()), {}),
}


def make(kind, **options):
    return (bt.PredictiveTwin if kind == "predictive" else bt.Twin)(KINDS[kind][0], **options)


def feed(twin, steps):
    for t in steps:
        time = pd.Timestamp("2025-03-28", tz="Europe/Paris") + pd.DateOffset(days=t)
        step = twin.update(bend_data(0.3 if t < 4 else 0.7, n=12, seed=t), time=time)
    return step


def interrupted_at(count, function=bend):
    def simulator(**point):
        if len(counted.calls) == count:
            raise KeyboardInterrupt
        return function(**point)

    counted = Counted(simulator)
    return counted


@pytest.mark.parametrize("kind", KINDS)
def test_restarts_change_nothing(kind, tmp_path):
    options = KINDS[kind][1]
    straight = make(kind, budget=14, seed=0, **options)
    last = feed(straight, range(6))
    feed(make(kind, path=tmp_path, budget=14, seed=0, **options), range(3))
    for t in range(3, 6):
        step = feed(twin := make(kind, path=tmp_path), [t])
        twin.close()
    pd.testing.assert_frame_equal(twin.history, straight.history, check_exact=True)
    pd.testing.assert_frame_equal(step.forecast, last.forecast, check_exact=True)
    pd.testing.assert_frame_equal(twin.runs, straight.runs)


def layout(tree, found):
    """Collect the attributes of each class in a snapshot."""
    if isinstance(tree, dict) and tree.get("$", "dict") not in (
        "dict",
        "tuple",
        "tensor",
        "device",
    ):
        found[tree["$"]] = set(tree["items"])
    for each in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        layout(each, found)
    return found


@pytest.mark.parametrize("kind", ["default", "paper", "discrepancy", "curve", "predictive"])
def test_state_saved_in_format_1_opens_whole(kind, tmp_path):
    """If this fails, write a migration. The fixtures are what users have, and never change."""
    options, saved = KINDS[kind][1], FIXTURES / "format-1" / kind
    shutil.copytree(saved, tmp_path / "old")
    twin = make(kind, path=tmp_path / "old")
    numbers = twin.history.drop(columns=["time", "onset"]).astype(float)
    np.testing.assert_allclose(
        numbers, pd.read_csv(saved / "history.csv")[numbers.columns].astype(float)
    )
    np.testing.assert_allclose(
        twin.predict({"x": [0.2, 0.9]}), pd.read_csv(saved / "forecast.csv"), 1e-5
    )

    feed(today := make(kind, budget=14, seed=0, **options), range(5))
    old, new = layout(twin._state, {}), layout(today._state, {})
    assert {tag: old[tag] for tag in old.keys() & new.keys()} == {
        tag: new[tag] for tag in old.keys() & new.keys()
    }
    assert feed(twin, [5, 6]).index == 6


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


@pytest.mark.parametrize(("kind", "answer"), [("root", 0.585), ("selection", 1), ("study", 2)])
def test_other_jobs_saved_in_format_1_need_no_new_run(kind, answer, tmp_path):
    shutil.copytree(FIXTURES / "format-1" / kind, tmp_path / "old")
    assert JOBS[kind](lambda f: lambda **_: 1 / 0, tmp_path / "old") == pytest.approx(
        answer, rel=0.1
    )


def test_a_calibration_saved_in_format_1_opens_whole(tmp_path):
    from botwin.cli.summaries import open_saved

    shutil.copytree(FIXTURES / "format-1" / "calibration", tmp_path / "old")
    result, expected = (
        open_saved(unit_problem(bend), tmp_path / "old"),
        pd.read_csv(tmp_path / "old" / "forecast.csv"),
    )
    np.testing.assert_allclose(result.predict({"x": [0.2, 0.9]}), expected, 0.01)
    assert result.estimate["theta"] == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize("stop", [4, 13])
def test_an_interrupted_calibration_goes_on_to_the_same_result_and_repeats_no_run(stop, tmp_path):
    data, simulator = sine.measure(0.6, 10, seed=0), interrupted_at(stop, sine.wave)
    options = {"budget": 20, "batch_size": 2, "path": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        bt.calibrate(unit_problem(simulator), data, **options)
    results = [bt.calibrate(unit_problem(simulator), data, **options) for _ in range(2)]
    seed = Store(tmp_path, None, read_only=True).read("seed")["seed"]
    expected = bt.calibrate(sine.problem(), data, budget=20, batch_size=2, seed=seed)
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
    feed(twin := bt.Twin(unit_problem(bend), path=tmp_path, seed=0), range(2))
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
    first, second = (bt.Twin(unit_problem(bend), path=tmp_path, seed=0) for _ in range(2))
    feed(first, [0])
    with pytest.raises(bt.StateError, match="another writer"):
        feed(second, [0])
    assert bt.Twin(unit_problem(bend), path=tmp_path, read_only=True).estimate == first.estimate
    first.close()
    with pytest.raises(bt.StateError, match="Open it again"):
        feed(second, [0])


def test_state_that_does_not_fit_is_refused_by_name(tmp_path):
    feed(bt.Twin(unit_problem(bend), path=tmp_path, budget=12), [0])
    wider = bt.Problem(bend, inputs={"x": (0, 1)}, parameters={"theta": (0, 2)})
    for problem, options, cause in [
        (wider, {}, "range of 'theta' is 0 to 1, not 0 to 2"),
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
