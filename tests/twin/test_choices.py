"""What a user may choose: which parameters move, their own monitor, and a discrepancy."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.monitoring import ChangeDetector
from tests.dynamic import room
from tests.helpers import bend, bend_data, lenient, unit_problem

pytestmark = lenient
X = np.linspace(0, 1, 20)
LINE = bt.Problem(lambda a, b: a + b * X, grid={"x": X}, parameters={"a": (0, 2), "b": (0, 2)})


def line(t, a=1.0, b=1.0):
    return {"x": X, "y": a + b * X + np.random.default_rng(t).normal(0, 0.02, len(X))}


class Recording:
    """A monitor that raises an alarm at one update, and dates it one back."""

    def __init__(self, at=None):
        self.at, self.seen = at, []

    def update(self, errors):
        self.seen.append(errors)
        return SimpleNamespace(alarm=len(self.seen) - 1 == self.at, onset=len(self.seen) - 2)


def test_only_what_may_move_does():
    twin = bt.Twin(LINE, moving="b", seed=0)
    for t in range(12):
        twin.update(line(t, b=1 if t < 6 else 1.4))
    assert twin.history.query("alarm")["onset"].tolist() == [6]
    assert twin.estimate == pytest.approx({"a": 1, "b": 1.4}, abs=0.015)
    ahead = twin.project(500)
    assert np.ptp(ahead["a_upper"] - ahead["a_lower"]) < 1e-9 < np.ptp(ahead["b_upper"])
    with pytest.raises(bt.SettingError, match="some of 'b', not 'a'"):
        twin.update(line(12), maintenance="a")


def test_a_move_in_what_was_held_constant_is_unexplained():
    twin = bt.Twin(LINE, moving=[], seed=0)
    for t in range(11):
        twin.update(line(t, a=1 if t < 6 else 1.3))
    assert (twin.state, twin.estimate["a"]) == ("unexplained", pytest.approx(1, abs=0.03))


def test_a_constants_interval_shrinks_though_its_batches_scatter():
    twin, slopes = bt.Twin(LINE, moving=[], seed=0), np.random.default_rng(0).normal(1, 0.05, 30)
    for t, slope in enumerate(slopes):
        twin.update(line(t, b=slope))
    assert np.ptp(twin.interval()["b"]) == pytest.approx(3.3 * 0.05 / 30**0.5, rel=0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"moving": ["bb"]}, "moving must name some of 'a', 'b', not 'bb'"),
        ({"moving": True}, "moving must name"),
        ({"monitor": ChangeDetector}, "such as ChangeDetector"),
        ({"monitor": Recording(), "method": "paper"}, "takes no monitor"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(bt.SettingError, match=cause):
        bt.Twin(LINE, **options)


def test_a_monitor_gets_standardised_errors_and_its_alarms_replace_the_default(tmp_path):
    first, second = Recording(at=2), Recording()
    with bt.Twin(LINE, monitor=first, path=tmp_path, seed=0) as twin:
        twin.update(line(0))
        twin.update({"x": [], "y": []})
        for t in range(1, 8):
            twin.update(line(t, b=1 if t < 6 else 1.4))
        assert twin.history.query("alarm")["onset"].to_dict() == {4: 3}
        assert twin.estimate["b"] == pytest.approx(1.4, abs=0.03)
    assert np.shape(first.seen) == (7, len(X), 1)
    assert np.std(first.seen[:5]) == pytest.approx(1, abs=0.25)

    with pytest.raises(bt.SettingError, match="Pass a fresh one"):
        bt.Twin(LINE, path=tmp_path)
    assert len(bt.Twin(LINE, path=tmp_path, read_only=True).history) == 9
    bt.Twin(LINE, path=tmp_path, monitor=second).close()
    np.testing.assert_array_equal(second.seen, first.seen)


def test_a_fault_is_named_though_the_monitor_is_silent():
    twin = bt.Twin(LINE, monitor=Recording(), seed=0)
    for t in range(11):
        twin.update(line(t) | {"y": line(t)["y"] + (t >= 6) * 0.4 * np.sin(20 * X)})
    assert (twin.state, twin.history["alarm"].any()) == ("unexplained", False)


def test_a_monitor_that_returns_no_verdict_loses_nothing():
    twin = bt.Twin(LINE, monitor=SimpleNamespace(update=lambda errors: None), seed=0)
    twin.update(line(0))
    with pytest.raises(bt.SettingError, match="no attribute alarm"):
        twin.update(line(1))
    assert len(twin.history) == 1


def test_the_change_detector_works_as_a_monitor():
    twin = bt.Twin(LINE, monitor=ChangeDetector(), seed=0)
    for t in range(10):
        twin.update(line(t, a=1 if t < 6 else 1.2))
    assert twin.history.query("alarm")["onset"].tolist()[:1] == [6]
    assert twin.estimate["a"] == pytest.approx(1.2, abs=0.02)


@pytest.mark.parametrize("discrepancy", [False, True])
def test_a_misfit_is_no_motion_and_moves_the_forecasts_only_on_request(discrepancy):
    twin, misfit = bt.Twin(LINE, discrepancy=discrepancy, seed=0), 0.1 * np.cos(4 * np.pi * X)
    states = {twin.update(line(t) | {"y": line(t)["y"] + misfit}).state for t in range(10)}
    assert states == {"not yet known", "steady"}
    expected = 1 + X + (misfit if discrepancy else misfit.mean())
    np.testing.assert_allclose(twin.predict({"x": X})["y"], expected, atol=0.025)


def test_a_dynamic_twin_learns_a_discrepancy():
    table = room.record(48 + 12 * 8)
    table["inside"] += 0.5 * np.sin(3 * table["heat"])
    twins = [room.fed(room.problem(), room.batches(table), discrepancy=e) for e in (False, True)]
    without, learned = (each.history["inside_rmse"][-5:].mean() for each in twins)
    assert learned < 0.5 * without


def test_the_summary_says_what_recalibrating_has_gained(tmp_path):
    twin = bt.Twin(LINE, seed=0)
    for t in range(8):
        twin.update(line(t, a=1 if t < 4 else 1.3))
    table = twin.forecasts.dropna(subset="y")
    own = np.sqrt(((table["y"] - table["y_measured"]) ** 2).mean())
    a, b = twin.history[["a", "b"]].iloc[0]
    first = np.sqrt(((a + b * table["x"] - table["y_measured"]) ** 2).mean())
    for text in str(twin), bt.write_report(tmp_path / "a.html", twin).read_text():
        said = re.search(r"error in y by (\d+)%: ([\d.]+), against ([\d.]+)", text).groups()
        expected = [100 * (1 - own / first), own, first]
        assert np.array(said, float) == pytest.approx(expected, rel=0.03)


def test_a_limit_says_which_way_it_was_crossed_and_asks_for_a_side_in_doubt():
    twin = bt.Twin(LINE, limits={"a": 0.8, "b": 1.0}, seed=0)
    for t in range(7):
        twin.update(line(t, a=1 if t < 4 else 0.6))
    text = " ".join(str(twin).split())
    assert "a has fallen below its limit of 0.8" in text
    assert "Give (1, None) for a least value" in text
    with pytest.warns(bt.BotwinWarning, match="which side is meant"):
        twin.time_to_limit()


def test_draws_come_from_every_mode():
    problem = bt.Problem(lambda k: k**2 * X, grid={"x": X}, parameters={"k": (-1, 1)})
    twin = bt.Twin(problem, seed=0)
    for t in range(3):
        twin.update(line(t, a=0, b=0.36))
    draws = twin.sample()["k"]
    assert abs(draws).median() == pytest.approx(0.6, abs=0.01)
    assert 0.25 < (draws > 0).mean() < 0.75


@pytest.mark.parametrize("kind", ["points", "curve", "dynamic"])
def test_an_output_with_no_reading_in_the_first_batch_is_taken_up_later(kind):
    names = {"outputs": ["y", "z"]}
    if kind == "dynamic":

        def both(t, outside, heat, leak, gain):
            inside = room.whole(t, outside, heat, leak, gain)["inside"]
            return {"y": inside, "z": 2 * inside}

        problem = room.problem(both, **names)
        tables = room.batches(room.record(48 + 12 * 4).rename(columns={"inside": "y"}))
    else:
        tables = [pd.DataFrame(bend_data(seed=t)) for t in range(5)]
        grid = np.linspace(0, 1, 50)
        problem = unit_problem(lambda x, theta: [bend(x, theta), 2 * bend(x, theta)], **names)
        if kind == "curve":
            problem = bt.Problem(
                lambda theta: {"y": bend(grid, theta), "z": 2 * bend(grid, theta)},
                grid={"x": grid},
                parameters={"theta": (0, 1)},
                **names,
            )
    twin, rng = bt.Twin(problem, seed=0), np.random.default_rng(0)
    for t, table in enumerate(tables):
        z = 2 * table["y"] + rng.normal(0, 0.3, len(table))
        twin.update(table.assign(z=z if t else np.nan))
    assert not twin.history["alarm"].any()
    assert twin.history["z_rmse"].iloc[-1] < 0.45
