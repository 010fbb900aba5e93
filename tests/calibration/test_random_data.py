"""A random system's calibration, from earlier runs and from data that is awkward."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests.helpers import lenient
from tests.random_systems import DAYS, assert_like, exact_walk, walk, walk_problem, walks

pytestmark = lenient


def earlier_walks(count, drifts, replicates=1):
    rng = np.random.default_rng(0)
    points = zip(rng.uniform(*drifts, count), 0.3 * 10 ** rng.random(count), strict=True)
    return pd.DataFrame(
        {"drift": drift, "volatility": volatility, "y": walk(drift, volatility, rng)}
        for drift, volatility in points
        for _ in range(replicates)
    )


def messages(result, kind):
    return " ".join(str(each) for each in result.warnings if isinstance(each, kind))


def line_problem(**options):
    def line(x, a, s, rng):
        return rng.normal(a * x, s)

    parameters = {"a": (0, 10), "s": (0.2, 3)}
    return bt.Problem(line, inputs={"x": (0, 1)}, parameters=parameters, **options)


def line_data(count=40):
    x = np.linspace(0, 1, count)
    return pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(4 * x)})


def test_earlier_runs_from_one_corner_do_not_hold_the_design_there():
    runs, data = earlier_walks(200, (-2, -1.2)), walks(drift=1.2)
    result = bt.calibrate(walk_problem(), data, runs=runs, seed=0)
    assert_like(result.interval(), exact_walk(data))

    alone = bt.calibrate(walk_problem(), data, runs=runs[:60], budget=0, seed=0)
    assert "far from any run" in messages(alone, bt.BudgetWarning)


@pytest.mark.journey
def test_imported_replicates_do_not_count_against_the_limit():
    runs = earlier_walks(210, (-2, 2), replicates=10)
    result = bt.calibrate(walk_problem(), walks(), runs=runs, budget=0, seed=0)
    assert_like(result.interval(), exact_walk(walks()))
    with pytest.raises(bt.SettingError, match="2,000"):
        bt.calibrate(walk_problem(randomness="numerical"), walks(), runs=runs, budget=0)


def test_imported_replicates_are_told_apart_when_each_output_has_its_own_grid():
    def two(a, rng):
        return {"y": rng.normal(a, 1, 3), "z": rng.normal(a, 1, 2)}

    grid = {"y": {"t": [0, 1, 2]}, "z": {"t": [0.5, 1]}}
    problem = bt.Problem(two, grid=grid, outputs=["y", "z"], parameters={"a": (-3, 3)})
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame({"a": a, "t": grid[name]["t"], name: values})
        for a in np.linspace(-3, 3, 20).repeat(3)
        for name, values in two(a, rng).items()
    ]
    data = tables[60].drop(columns="a").assign(z=np.nan)
    result = bt.calibrate(problem, data, runs=pd.concat(tables), budget=0, seed=0)
    assert len(result.runs) == 60


def test_a_run_has_the_sensor_s_noise_of_a_row_at_its_own_inputs():
    data = line_data(100)
    sd = np.where(data["x"] < 0.5, 0.01, 3.0)
    data = data.assign(sd=sd, y=np.random.default_rng(1).normal(data["y"], sd))
    result = bt.calibrate(line_problem(randomness="system"), data, noise={"y": "sd"}, seed=0)
    low, high = result.interval()["s"]
    assert 0.4 < low < 1 < high < 1.7


def test_a_gross_error_is_named():
    data = line_data()
    data.loc[7, "y"] = 999
    result = bt.calibrate(line_problem(), data, budget=60, seed=0)
    assert "The reading of 'y' in row 7" in messages(result, bt.MisfitWarning)


def test_a_limit_that_other_readings_pass_is_named():
    data = line_data().astype({"y": object})
    data.loc[3, "y"] = "<3.5"
    result = bt.calibrate(line_problem(), data, budget=60, seed=0)
    assert "one limit for all the readings of 'y'" in messages(result, bt.DataWarning)


def test_a_summary_that_the_data_lacks_is_named():
    problem = walk_problem(summaries=lambda rows: [np.mean(rows["y"].to_numpy())])
    result = bt.calibrate(problem, walks(2)[:-3], budget=60, seed=0)
    assert "returned NaN for the data" in messages(result, bt.DataWarning)


@pytest.mark.parametrize("seed", range(2))
def test_noise_is_found_when_too_much_of_it_would_not_fit_either(seed):
    problem = walk_problem(lambda drift, volatility, rng: volatility + drift * DAYS)
    y = np.random.default_rng(seed).normal(1 + 0.5 * DAYS, 0.1)
    result = bt.calibrate(problem, {"t": DAYS, "y": y}, budget=100, seed=seed)
    assert 0.03 < result.noise["y"] < 0.2


def test_runs_that_are_all_the_same_are_unlike_data_that_is_not():
    problem = walk_problem(lambda drift, volatility, rng: 0 * DAYS)
    assert messages(bt.calibrate(problem, walks(), budget=60, seed=0), bt.MisfitWarning)


def test_a_column_for_a_parameter_that_is_held_fixed_is_not_ignored_in_silence():
    problem = bt.Problem(walk, grid={"t": DAYS}, parameters={"drift": (-2, 2), "volatility": 1})
    with pytest.warns(bt.DataWarning, match="'volatility' names a parameter"):
        bt.calibrate(problem, walks().assign(volatility=2), budget=40, seed=0)
