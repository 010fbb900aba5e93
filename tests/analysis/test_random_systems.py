"""Questions about a random system, against the simulator itself at the posterior's draws."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests.helpers import lenient
from tests.random_systems import walk, walk_problem, walks

pytestmark = lenient


def waiting(staff, load, rng):
    return load / staff * rng.gamma(4, 0.25, np.shape(staff * load))


@pytest.fixture(scope="module")
def desk():
    problem = bt.Problem(waiting, inputs={"staff": (1, 5)}, parameters={"load": (1, 10)})
    staff = np.resize([1.0, 2, 3, 4, 5], 15)
    data = {"staff": staff, "y": waiting(staff, 4.0, np.random.default_rng(0))}
    return bt.calibrate(problem, data, seed=0)


def test_a_quantity_is_of_a_new_realisation():
    result, rng = bt.calibrate(walk_problem(), walks(4), seed=0), np.random.default_rng(0)
    fall = bt.quantity(result, lambda rows: (rows["y"].cummax() - rows["y"]).max())
    paths = np.array([walk(*each, rng) for each in result.sample(3000).to_numpy()])
    exact = (np.maximum.accumulate(paths, axis=1) - paths).max(1)  # the mean itself never falls
    assert fall.estimate == pytest.approx(np.median(exact), abs=0.4 * exact.std())
    assert fall.interval() == pytest.approx(np.quantile(exact, [0.05, 0.95]), abs=0.6 * exact.std())
    assert fall.chance_share > 0.7
    shares = sum(fall.shares.values()) + fall.chance_share + fall.emulator_share
    assert (shares, fall.discrepancy_share) == pytest.approx((1, 0))


def test_rows_scatter_independently_each_by_its_own_size(desk):
    draws = desk.sample_outputs({"staff": [1, 4, 4]}, count=2000)["y"].to_numpy().reshape(-1, 3)
    load = desk.estimate["load"]
    assert draws.std(0) == pytest.approx([load / 2, load / 8, load / 8], rel=0.3)
    assert abs(np.corrcoef(draws[:, 1:].T)[0, 1]) < 0.25
    assert draws.min() >= 0


@pytest.mark.journey
def test_a_margin_holds_for_a_realisation_and_not_just_the_mean(desk):
    choice = bt.decide(
        desk,
        lambda rows: -rows["staff"].sum(),
        {"staff": (1, 5)},
        margin=lambda rows: 2.2 - rows["y"].max(),
        probability=0.9,
    )
    loads = desk.sample(4000)["load"].to_numpy()
    waits = waiting(choice.decision["staff"], loads, np.random.default_rng(0))
    assert np.mean(waits < 2.2) == pytest.approx(0.9, abs=0.06)


def test_a_measurement_s_worth_allows_for_the_scatter(desk):
    """Each answer rests on 200 random runs, and on any that the other tests have left."""
    chosen = [bt.next_measurements(desk, {"staff": [2, 3]}, seed=seed) for seed in range(5)]
    removed = np.mean([each["variance_removed"].item() for each in chosen])
    assert 1 / 2 < 16 * removed < 2  # one more reading, beside 15


def test_a_record_s_simulator_is_run_anew_under_other_forcing():
    def stock(t, inflow, loss, rng):
        return (inflow - loss + rng.standard_normal(len(t))).cumsum()

    problem = bt.Problem(
        stock, time="t", forcing=["inflow"], experiment="week", parameters={"loss": (0, 4)}
    )
    record = pd.DataFrame(
        {"week": np.repeat([1, 2, 3], 16), "t": np.tile(range(16), 3), "inflow": 2}
    )
    result = bt.calibrate(problem, problem.run(record, loss=1.5, seed=9), budget=150, seed=0)
    last = result.predict(record[:16].assign(week=4, inflow=5)).iloc[-1]
    exact = np.random.default_rng(0).normal(16 * (5 - result.sample()["loss"]), 4)
    found = [last["y_lower"], last["y_upper"]]
    assert found == pytest.approx(np.quantile(exact, [0.05, 0.95]), abs=0.6 * exact.std())


def test_a_count_is_a_whole_number_in_every_answer():
    def calls(rate, rng):
        return rng.poisson(rate, 6)

    problem = bt.Problem(calls, grid={"hour": range(6)}, parameters={"rate": (0.05, 3)})
    data = {"hour": np.tile(range(6), 4), "y": np.random.default_rng(0).poisson(0.5, 24)}
    result = bt.calibrate(problem, data, seed=0)
    draws = result.sample_outputs(count=200)["y"]
    assert (draws == draws.round()).all()
    first = bt.quantity(result, lambda rows: rows["y"].iloc[0])
    exact = 1 - np.exp(-result.sample()["rate"]).mean()
    assert first.probability(above=0) == pytest.approx(exact, abs=0.1)
