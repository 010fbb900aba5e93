import shutil

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.monitoring import ChangeDetector
from botwin.storage.store import Store
from botwin.twin.checkpoints import Checkpoints
from tests.dynamic import room
from tests.helpers import Counted, bend, bend_data, lenient, unit_problem
from tests.release.test_format_2 import FIXTURES
from tests.release.twins import SCENES

pytestmark = lenient
DAYS = pd.date_range("2025-03-01", periods=14)


def feed(twin, days, wrong_from=99, **options):
    for k in days:
        batch = pd.DataFrame(bend_data(0.6 if k < wrong_from else 0.3, n=10, seed=k))
        twin.update(batch.assign(sd=0.03), time=DAYS[k], **options)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("kept", [3, 6])  # the first is between two checkpoints
def test_a_twin_goes_back_to_just_what_it_was_with_no_run(saved, kept, tmp_path):
    simulator = Counted(bend)
    path, declared = tmp_path if saved else None, {"detection_limits": {"y": (1.7, None)}}
    twin = bt.Twin(unit_problem(simulator), path=path, seed=0, noise="sd", **declared)
    feed(twin, range(kept - 1))
    feed(twin, [kept - 1], maintenance=True)
    history, interval, forecast = twin.history, twin.interval(), twin.predict({"x": [0.4]})
    feed(twin, range(kept, 10), wrong_from=kept)
    runs, calls, forecasts = twin.runs, len(simulator.calls), twin.forecasts

    dropped = twin.rewind(DAYS[kept])
    pd.testing.assert_frame_equal(dropped, forecasts[10 * kept :])
    pd.testing.assert_frame_equal(twin.history, history)
    pd.testing.assert_frame_equal(twin.predict({"x": [0.4]}), forecast)
    pd.testing.assert_frame_equal(twin.runs, runs)
    assert (twin.interval(), len(simulator.calls)) == (interval, calls)

    feed(twin, range(kept, 10))
    assert not twin.history["alarm"].any()
    assert twin.estimate["theta"] == pytest.approx(0.6, abs=0.01)
    if saved:
        copy = bt.Twin(twin.problem, path=tmp_path / "before-rewind" / "1", read_only=True)
        pd.testing.assert_frame_equal(copy.forecasts, forecasts)


@pytest.mark.parametrize("kept", [0, 3])
def test_a_dynamic_twin_given_the_corrected_rows_is_one_that_never_had_the_wrong_ones(kept):
    good = room.batches(room.record(48 + 12 * 9))
    bad = good[:kept] + [each.assign(inside=each["inside"] + 1) for each in good[kept:]]
    twin, untroubled = (room.fed(room.problem(), each) for each in (bad, good))
    runs = len(twin.runs)
    twin.rewind(good[kept]["t"].iloc[5])
    assert len(twin.history) == kept
    assert len(twin.runs) >= runs
    for batch in good[kept:]:
        twin.update(batch)
    pd.testing.assert_frame_equal(twin.history, untroubled.history)


@pytest.mark.parametrize("kind", ["paper", "predictive"])
def test_the_other_twins_go_back_too(kind):
    problem = unit_problem(bend, vectorized=True)
    paper = {"method": "paper", "budget": 10}
    twin = (
        bt.Twin(problem, seed=0, **paper) if kind == "paper" else bt.PredictiveTwin(problem, seed=0)
    )
    feed(twin, range(1))
    estimate = twin.estimate
    feed(twin, range(1, 7), wrong_from=3)
    twin.rewind(steps=1)
    assert twin.estimate == estimate
    feed(twin, [1])


def test_a_monitor_is_replaced_by_a_fresh_one_that_is_brought_up_to_the_time():
    class Counting(ChangeDetector):
        updates = 0

        def update(self, errors):
            self.updates += 1
            return super().update(errors)

    twin, fresh = bt.Twin(unit_problem(bend), seed=0, monitor=Counting()), Counting()
    feed(twin, range(9))
    with pytest.raises(bt.SettingError, match="fresh monitor"):
        twin.rewind(steps=3)
    twin.rewind(steps=3, monitor=fresh)
    feed(twin, [3])
    assert fresh.updates == 3  # the first batch had no forecast


def test_a_rewind_that_is_interrupted_changes_nothing(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    twin = bt.Twin(unit_problem(bend), path=tmp_path, seed=0)
    feed(twin, range(9), wrong_from=5)
    history, estimate = twin.history, twin.estimate
    for name in ("past_steps", "copy_path", "rewind_feed"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(f"botwin.twin.base.{name}", interrupt)
            twin.rewind(steps=3)
        assert twin.estimate == estimate
        pd.testing.assert_frame_equal(twin.history, history)
    feed(twin, [9], wrong_from=5)
    assert twin.estimate == pytest.approx(estimate, abs=0.01)


def test_a_twin_goes_back_past_a_wider_range_and_a_new_version(tmp_path):
    with bt.Twin(unit_problem(bend), path=tmp_path, seed=0) as twin:
        feed(twin, range(8), wrong_from=5)
    wider = {"inputs": {"x": (0, 1)}, "parameters": {"theta": (-1, 1)}}
    with bt.Twin(bt.Problem(bend, **wider), path=tmp_path) as twin:
        twin.rewind(steps=4)
        assert twin.estimate["theta"] == pytest.approx(twin.history["theta"].iloc[-1])
    with bt.Twin(bt.Problem(bend, **wider, version=2), path=tmp_path) as twin:
        twin.rewind(steps=3)
        feed(twin, [3])
        assert twin.estimate["theta"] == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("name", ["drifting", "dynamic"])
def test_a_twin_of_an_older_format_goes_back(name, tmp_path):
    scene = SCENES[name]
    twin = scene.open(shutil.copytree(FIXTURES / name, tmp_path / name))
    history, kept = twin.history, scene.saved - 4
    twin.rewind(steps=kept)
    for each, value in twin.estimate.items():
        low, high = history.loc[kept - 1, [f"{each}_lower", f"{each}_upper"]]
        assert low < value < high
    scene.feed(twin, range(kept, scene.saved))
    assert twin.history["alarm"].tolist() == history["alarm"].tolist()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "either the time"),
        ({"time": DAYS[1], "steps": 1}, "either the time"),
        ({"steps": 3}, "from 0 to 2"),
        ({"time": "yesterday"}, "must be a date"),
        ({"time": 5}, "must be a date"),
        ({"time": "2025-03-02T00:00+01:00"}, "no time zone"),
    ],
)
def test_a_time_that_makes_no_sense_is_refused(arguments, cause):
    twin = bt.Twin(unit_problem(bend), seed=0, budget=8)
    feed(twin, range(2))
    with pytest.raises(bt.SettingError, match=cause):
        twin.rewind(**arguments)
    assert twin.rewind("2026-01-01").empty
    assert len(twin.history) == 2


@pytest.mark.parametrize("saved", [False, True])
def test_checkpoints_are_few_and_never_far_behind(saved, tmp_path):
    store, steps = Store(tmp_path, {}) if saved else None, 365 if saved else 3650
    checkpoints = Checkpoints(store)
    for count in range(steps):
        if store:
            store.write("twin", {"steps": count})
        checkpoints.add({"steps": count})
    wanted = np.arange(1, steps)
    found = np.array([(checkpoints.latest(k) or {"steps": 0})["steps"] for k in wanted.tolist()])
    assert len({*found}) <= 2 * np.log2(steps) + 1
    assert (wanted - found <= steps - wanted).all()
