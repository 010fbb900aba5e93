"""The twin of a system that is random as its simulator is."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests.helpers import lenient
from tests.random_systems import DAYS, assert_like, exact_walk, walk_problem, walks

pytestmark = lenient


def rested(batches=12, **options):
    twin = bt.Twin(walk_problem(), budget=200, seed=0, **options)
    for day in range(batches):
        twin.update(walks(seed=day))
    return twin


def test_it_is_quiet_at_rest_and_follows_a_jump():
    twin = rested(16)
    assert not twin.history["alarm"].any()
    band = twin.predict({"t": DAYS})
    paths = walks(500, seed=99)["y"].to_numpy().reshape(500, -1)
    held = (band["y_lower"].to_numpy() < paths) & (paths < band["y_upper"].to_numpy())
    assert held.mean() == pytest.approx(0.9, abs=0.07)
    assert 'randomness="system"' in str(twin)
    exact = exact_walk(pd.concat(walks(seed=day) for day in range(16)))
    assert_like(twin.interval(), exact, wider=1.6)
    assert len(twin.runs) <= 200

    steps = [twin.update(walks(seed=day, drift=-1.2)) for day in range(16, 23)]
    assert [each.onset for each in steps if each.alarm] == [16]
    assert twin.estimate["drift"] == pytest.approx(-1.2, abs=0.25)
    assert not steps[-1].unexplained
    forecast = twin.predict({"t": [20]}).iloc[0]
    assert forecast["y_upper"] - forecast["y_lower"] == pytest.approx(3.29 * 20**0.5, rel=0.35)
    end = bt.quantity(twin, lambda rows: rows["y"].iloc[-1])
    assert end.interval() == pytest.approx((forecast["y_lower"], forecast["y_upper"]), abs=3)


@pytest.mark.journey
def test_readings_that_no_parameter_could_give_are_named():
    twin = rested(6)
    for day in range(6, 11):
        batch = walks(seed=day)
        step = twin.update(batch.assign(y=batch["y"] + 4 * (-1) ** DAYS + 15))
    assert twin.history["alarm"].any()
    assert step.unexplained
    for day in range(11, 15):
        step = twin.update(walks(seed=day))
    assert not step.unexplained


def test_reopening_changes_nothing_and_wider_ranges_keep_the_runs(tmp_path):
    whole = rested(5)
    rested(3, path=tmp_path).close()
    with bt.Twin(walk_problem(), path=tmp_path) as twin:
        for day in (3, 4):
            twin.update(walks(seed=day))
        assert twin.interval() == whole.interval()

    parameters = dict(walk_problem().parameters) | {"drift": (-3, 3)}
    wider = bt.Problem(walk_problem().simulator, grid={"t": DAYS}, parameters=parameters)
    with bt.Twin(wider, path=tmp_path) as twin:
        twin.update(walks(seed=5))
        assert twin.estimate["drift"] == pytest.approx(0.5, abs=0.25)
        assert np.isin(whole.runs["drift"], twin.runs["drift"]).all()


def level(a, s, rng):
    return rng.normal(a, s)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("maintenance", [False, True])
def test_a_jump_beyond_the_reach_of_its_scores_is_followed(seed, maintenance):
    problem = bt.Problem(level, parameters={"a": (0, 10), "s": (0.2, 3)})
    twin, rng = bt.Twin(problem, budget=150, seed=seed), np.random.default_rng(seed)
    for day in range(12):
        batch = {"y": rng.normal(4 if day < 6 else 8, 1, 10)}
        twin.update(batch, maintenance=maintenance and day == 6)
    assert twin.estimate == pytest.approx({"a": 8, "s": 1}, abs=0.6)


def test_labels_tell_the_realisations_of_a_batch_apart():
    batch = walks(3).assign(day=np.repeat(["Mon", "Tue", "Wed"], len(DAYS)))
    steps = [
        bt.Twin(walk_problem(experiment="day"), budget=100, seed=0).update(each)
        for each in (batch, batch.sample(frac=1, random_state=0))
    ]
    assert steps[1].estimate == pytest.approx(steps[0].estimate, abs=0.05)
