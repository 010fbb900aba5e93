"""State that commit bda648f saved. If a test fails, write a migration: fixtures never change."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from botwin.cli.saved import Saved
from tests.helpers import bend_data, lenient
from tests.release.twins import SCENES

pytestmark = lenient
FIXTURES = Path(__file__).parent.parent / "fixtures" / "format-2"


@pytest.fixture
def old(tmp_path):
    return lambda name: shutil.copytree(FIXTURES / name, tmp_path / name)


@pytest.mark.parametrize("name", SCENES)
def test_a_twin_opens_whole_and_goes_on_with_no_needless_alarm(name, old):
    scene, saved = SCENES[name], old(name)
    answer, twin = json.loads((saved / "answer.json").read_text()), scene.open(saved)
    numbers = twin.history.drop(columns=["time", "onset"]).astype(float)
    expected = pd.read_csv(saved / "history.csv")[numbers.columns].astype(float)
    np.testing.assert_allclose(numbers, expected)
    assert (twin.estimate, len(twin.runs)) == (pytest.approx(answer["estimate"]), answer["runs"])
    assert getattr(twin, "state", None) == answer.get("state")
    for parameter, ends in answer["interval"].items():
        assert twin.interval()[parameter] == pytest.approx(ends, abs=0.01 * np.ptp(ends))
    if "smoothed" in answer:
        np.testing.assert_allclose(twin.smoothed()[[*twin.estimate]], answer["smoothed"])
    if "forecast" in answer:
        mean, lower, upper = scene.forecast(twin).to_numpy().T
        was, low, high = np.transpose(answer["forecast"])
        # A dynamic twin's transient is carried over into another model of its memory.
        assert (abs(mean - was) / (high - low)).max() < (0.1 if scene.problem.dynamics else 1e-3)
        np.testing.assert_allclose(
            upper - lower, high - low, 0.3 if scene.problem.dynamics else 0.03
        )

    scene.feed(twin, range(scene.saved, scene.saved + 3))
    if name != "paper":  # whose chart is late for the step before it was saved
        assert not twin.history["alarm"][scene.saved :].any()
    assert twin.history["unexplained"].iloc[-1] == (name == "unexplained")
    assert twin.history["coverage"].iloc[-2:].mean() > 0.7


def test_a_migrated_twin_keeps_its_drift_and_sees_the_next_change(old):
    scene, saved = SCENES["drifting"], old("drifting")
    assert "theta is drifting by +0.01 a day" in str(Saved(scene.problem, saved).twin)
    twin = scene.open(saved)
    assert twin.time_to_limit().loc["theta", "steps"] == pytest.approx(41, abs=4)
    scene.feed(twin, [20])
    assert twin.state == "drifting"
    assert twin.update(bend_data(0.8, n=12, seed=21)).alarm


def test_a_twin_of_format_2_can_be_told_what_moves_and_be_widened(old):
    wide = bt.Problem(
        SCENES["default"].problem.simulator, inputs={"x": (0, 1)}, parameters={"theta": (0, 2)}
    )
    twin = bt.Twin(wide, path=old("default"), moving=["theta"])
    assert twin.update(bend_data(0.7, n=12, seed=12)).estimate["theta"] == pytest.approx(
        0.7, abs=0.01
    )
