"""A twin that starts from a fleet."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests import fleets
from tests.fleets import NOISE, X, calibrated, lines
from tests.helpers import Counted, lenient


@pytest.fixture(scope="module")
def fleet():
    return calibrated(lines(units=30, spread=(0.5, 0.0))[0], shared="slope")


def batch(level, seed, x=X):
    return {"x": x, "y": level + x + np.random.default_rng(seed).normal(0, NOISE, len(x))}


def test_one_reading_is_enough_and_takes_no_run(fleet):
    simulator = Counted(fleets.curve)
    twin = bt.Twin(fleets.problem(simulator), fleet=fleet, seed=0)
    first = batch(5.3, 0, X[5:6])
    step, new = twin.update(first), fleet.new_unit(first)
    assert (step.runs, simulator.calls) == (0, [])
    for name, ends in new.interval().items():
        assert twin.estimate[name] == pytest.approx(new.estimate[name], abs=0.2 * np.ptp(ends))
        assert np.ptp(ends) * 0.8 < np.ptp(twin.interval()[name]) < 3 * np.ptp(ends)


def test_it_follows_a_change_in_its_own_parameter_and_reopens_without_the_fleet(fleet, tmp_path):
    whole = bt.Twin(fleets.problem(), fleet=fleet, seed=0)
    batches = [batch(5.3 if day < 6 else 4.5, day) for day in range(9)]
    with bt.Twin(fleets.problem(), fleet=fleet, path=tmp_path, seed=0) as twin:
        twin.update(batches[0])
    for each in batches[1:]:
        with bt.Twin(fleets.problem(), path=tmp_path) as twin:
            twin.update(each)
    steps = [whole.update(each) for each in batches]

    assert [each.index for each in steps if each.alarm] == [6]
    assert twin.estimate == pytest.approx({"level": 4.5, "slope": 1.0}, abs=0.1)
    pd.testing.assert_frame_equal(twin.history, whole.history)
    assert twin.history["runs"][:6].sum() == 0
    with pytest.raises(bt.SettingError, match="maintenance must be True, or some of 'level'"):
        whole.update(batches[-1], maintenance="slope")


@pytest.mark.parametrize("moving", [None, "slope"])
def test_what_may_move_follows_what_the_fleet_shares_unless_it_was_chosen(fleet, tmp_path, moving):
    with bt.Twin(fleets.problem(), fleet=fleet, moving=moving, path=tmp_path, seed=0) as twin:
        twin.update(batch(5.3, 0))
    other = calibrated(lines(units=8, spread=(0.5, 0.2))[0])
    expected = "'slope'" if moving else "'level', 'slope'"
    with (
        bt.Twin(fleets.problem(), fleet=other, path=tmp_path) as twin,
        pytest.raises(bt.SettingError, match=f"some of {expected}"),
    ):
        twin.update(batch(5.3, 1), maintenance="neither")


def test_a_unit_that_does_not_belong_is_not_held_back(fleet):
    twin = bt.Twin(fleets.problem(), fleet=fleet, seed=0)
    steps = [twin.update(batch(0.9, day)) for day in range(5)]
    assert steps[0].estimate["level"] == pytest.approx(0.9, abs=0.2)
    assert not any(each.alarm for each in steps)


@lenient
def test_wider_ranges_keep_the_population_but_not_the_emulator(fleet):
    wider = fleets.problem(parameters={"level": (-20, 40), "slope": (-5, 15)})
    twin = bt.Twin(wider, fleet=fleet, seed=0)
    twin.update(batch(5.3, 0, X[5:6]))
    assert twin.interval()["slope"] == pytest.approx(fleet["U0"].interval()["slope"], abs=0.05)


def test_another_problems_fleet_is_refused(fleet):
    other = bt.Problem(lambda k: k * X, grid={"x": X}, parameters={"k": (0, 1)})
    with pytest.raises(bt.SettingError, match="fleet is of another problem"):
        bt.Twin(other, fleet=fleet)
    with pytest.raises(bt.SettingError, match="fleet must be what calibrate_fleet returned"):
        bt.Twin(other, fleet=fleet["U0"])


def test_a_unit_may_start_beyond_a_limit_that_is_one_number(fleet):
    twin = bt.Twin(fleets.problem(), fleet=fleet, limits={"level": 7.0}, seed=0)
    twin.update(batch(8.0, 0))
    assert (
        twin.time_to_limit()["steps"].tolist()
        == twin.time_to_limit({"level": 7.5})["steps"].tolist()
        == [0]
    )


@lenient
def test_its_angles_are_on_the_turns_of_the_fleets_emulator():
    def vane(wind, offset):
        return (offset + 20 * wind) % 360

    problem = bt.Problem(
        vane, inputs={"wind": (0, 1)}, parameters={"offset": (-60, 60)}, angles={"y": 360}
    )
    rng = np.random.default_rng(0)

    def readings(offset):
        wind = rng.random(8)
        return pd.DataFrame({"wind": wind, "y": (vane(wind, offset) + rng.normal(0, 0.5, 8)) % 360})

    data = pd.concat(
        [readings(each).assign(serial=i) for i, each in enumerate(rng.normal(2, 8, 8))]
    )
    twin = bt.Twin(problem, fleet=calibrated(data, problem), seed=0)
    assert twin.update(readings(-14.0)).estimate["offset"] == pytest.approx(-14, abs=0.7)
