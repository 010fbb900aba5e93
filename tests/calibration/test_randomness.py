"""Which randomness a call means, and that it says so."""

import numpy as np
import pytest

import botwin as bt
from botwin.storage.store import Store
from tests.helpers import bend, bend_data, lenient, unit_problem
from tests.random_systems import walk_problem, walks

QUICK = {"budget": 14, "seed": 0}


def noisy(x, theta, rng):
    return bend(x, theta) + 0.03 * rng.standard_normal()


def meaning(result):
    [found] = [each for each in ("system", "numerical") if f'randomness="{each}")' in str(result)]
    return found


@lenient
@pytest.mark.parametrize(
    ("stated", "options", "expected"),
    [
        (None, {}, "system"),
        (None, {"noise": 0.03}, "numerical"),
        (None, {"method": "paper"}, "numerical"),
        ("system", {"noise": 0.01}, "system"),
        ("numerical", {}, "numerical"),
    ],
)
def test_the_summary_says_which_it_is(stated, options, expected):
    problem = unit_problem(noisy, randomness=stated)
    assert meaning(bt.calibrate(problem, bend_data(), **options, **QUICK)) == expected


@lenient
@pytest.mark.parametrize("options", [{"criterion": "imse"}, {"discrepancy": True}])
def test_a_setting_that_needs_the_mean_still_works_and_warns(options):
    result = bt.calibrate(unit_problem(noisy), bend_data(), **options, **QUICK)
    assert meaning(result) == "numerical"
    assert any(f"Because of {next(iter(options))}" in str(each) for each in result.warnings)
    with pytest.raises(bt.SettingError, match="Leave out one or the other"):
        bt.calibrate(unit_problem(noisy, randomness="system"), bend_data(), **options, **QUICK)


@lenient
def test_a_job_that_was_saved_before_there_was_a_choice_keeps_its_meaning(tmp_path):
    first = bt.calibrate(
        unit_problem(noisy, randomness="numerical"), bend_data(), path=tmp_path, **QUICK
    )
    store = Store(tmp_path, None)
    store.query("DELETE FROM documents WHERE name = 'randomness'")
    store.close()
    again = bt.calibrate(unit_problem(noisy), bend_data(), path=tmp_path, **QUICK)
    assert (meaning(again), again.estimate) == ("numerical", first.estimate)
    problem = unit_problem(noisy, randomness="system")
    assert meaning(bt.calibrate(problem, bend_data(), path=tmp_path, **QUICK)) == "system"


@lenient
def test_a_saved_twin_keeps_its_meaning(tmp_path):
    with bt.Twin(unit_problem(noisy), path=tmp_path, noise=0.03, **QUICK) as twin:
        twin.update(bend_data())
    with pytest.raises(bt.StateError, match="randomness='numerical'"):
        bt.Twin(unit_problem(noisy, randomness="system"), path=tmp_path)


def test_the_numerical_kind_keeps_the_emulator_s_limit():
    with pytest.raises(bt.SettingError, match="limit is 2,000"):
        bt.calibrate(unit_problem(noisy), bend_data(), noise=0.03, budget=3000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"randomness": "sytem"}, "Did you mean 'system'"),
        ({"randomness": "system", "stochastic": False}, "for a stochastic simulator"),
        ({"summaries": ["mean"]}, "must be a function"),
        ({"summaries": len, "randomness": "numerical"}, "of a random system"),
        ({"experiment": "day", "stochastic": False}, "or a stochastic simulator"),
    ],
)
def test_settings_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(bt.SettingError, match=message):
        walk_problem(**options)


def test_a_reading_must_say_whose_it_is():
    data = walks().assign(day=["Monday"] * 19 + [np.nan])
    with pytest.raises(bt.DataError, match="'day', row 19, is empty"):
        bt.calibrate(walk_problem(experiment="day"), data)
