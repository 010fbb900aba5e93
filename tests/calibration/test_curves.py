"""The default design on simulators that give every reading in one run."""

import numpy as np
import pytest
import torch
from scipy import stats

import botwin as bt
from tests.calibration.decay import (
    RANGES,
    TIMES,
    TRUTH,
    check,
    curve_problem,
    decay,
    exact,
    readings,
)
from tests.helpers import Counted, lenient
from tests.release.scenes import interrupted_at


@pytest.fixture(scope="module")
def result():
    with torch.device("meta"):
        return bt.calibrate(curve_problem(), readings(), seed=0)


def test_it_matches_least_squares_and_comes_near_in_few_runs(result):
    check(result)
    assert (result.converged, result.verified, len(result.modes)) == (True, True, 1)
    squares = np.array([((y - readings()["y"]) ** 2).sum() for y in result.runs["y"]]) / 0.05**2
    assert (squares < squares.min() + 3).argmax() < 14
    assert len(result.runs.drop_duplicates(list(RANGES))) == len(result.runs) < 50


def test_the_last_runs_are_at_the_estimate_and_in_the_posterior(result):
    draws = result.sample()
    gaps = (result.runs[list(RANGES)][-6:] - draws.mean()).to_numpy()
    distances = np.sqrt((gaps @ np.linalg.inv(draws.cov()) * gaps).sum(1))
    assert distances.min() < 0.6
    assert distances[-3:].max() < 5.5
    assert all(words in str(result) for words in ("Verified: the last", "No search can prove"))


def test_the_emulator_takes_the_whole_cube_and_predictions_are_right(result):
    assert result.emulator.posterior(torch.rand(5, 3)).mean.isfinite().all()
    row = result.predict({"t": [TIMES[3]]}).iloc[0]
    assert row["y"] == pytest.approx(decay(**result.estimate)[3], abs=0.003)
    assert row["y_upper"] - row["y_lower"] == pytest.approx(3.5 * result.noise["y"], rel=0.08)
    assert all(result.diagnostics.passed)


@pytest.mark.parametrize("start", [{"rate": 1.0}, {"size": 5, "rate": 1, "base": 0}])
def test_the_first_run_is_at_the_start(start):
    [first] = bt.Calibration(curve_problem(None), readings(), start=start).ask()
    assert first == pytest.approx({"size": 10.25, "base": 0} | start)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"rat": 1}, "Did you mean 'rate'"),
        ({"rate": 99}, "'rate' is 99, outside its range"),
        ({"rate": "fast"}, "finite number"),
        ([1, 2, 3], "must map"),
    ],
)
def test_a_bad_start_is_named(start, cause):
    with pytest.raises(bt.SettingError, match=cause):
        bt.calibrate(curve_problem(), readings(), start=start)


def test_initial_gives_a_latin_hypercube():
    result = bt.calibrate(curve_problem(), readings(), initial=10, seed=0)
    assert sorted((result.runs["base"][:10] + 5).astype(int)) == list(range(10))
    check(result)


def test_batches_and_runs_told_out_of_order():
    calibration, running = bt.Calibration(curve_problem(None), readings(), batch_size=4, seed=0), []
    while not calibration.done:
        running += calibration.ask(4 - len(running))
        point = running.pop(len(calibration.runs) % len(running))
        calibration.tell(point, decay(**point))
    check(calibration.result())
    assert not calibration.runs.duplicated(list(RANGES)).any()
    check(bt.calibrate(curve_problem(), readings(), batch_size=5, seed=0))


def test_ask_and_tell_with_a_new_process_for_every_few_runs(tmp_path):
    while True:
        with bt.Calibration(curve_problem(None), readings(), path=tmp_path, seed=0) as calibration:
            if calibration.done:
                check(result := calibration.result())
                break
            for point in calibration.ask(3):
                calibration.tell(point, decay(**point))
    assert result.verified


def test_an_interruption_changes_nothing(result, tmp_path):
    simulator = interrupted_at(9, decay)
    with pytest.raises(KeyboardInterrupt):
        bt.calibrate(curve_problem(simulator), readings(), path=tmp_path, seed=0)
    for _ in range(2):
        again = bt.calibrate(curve_problem(simulator), readings(), path=tmp_path)
        assert (again.estimate, again.interval()) == (result.estimate, result.interval())
    assert len(simulator.calls) == len(result.runs) + 1


def test_imported_runs_are_built_on_and_alone_are_not_a_check(result):
    data, simulator = readings(seed=1), Counted(decay)
    check(bt.calibrate(curve_problem(simulator), data, runs=result.runs, seed=0), data)
    assert len(simulator.calls) < 15
    with pytest.warns(bt.BudgetWarning):
        alone = bt.calibrate(curve_problem(), data, runs=result.runs[:-6], budget=0)
    assert not alone.verified
    assert "Not verified on the simulator. In cross-validation" in str(alone)


@lenient
def test_a_budget_that_is_too_small_warns():
    with pytest.warns(bt.BudgetWarning, match="still improving"):
        result = bt.calibrate(curve_problem(), readings(), budget=6, seed=0)
    assert not result.converged
    assert all(low <= result.estimate[k] <= high for k, (low, high) in result.interval().items())


@lenient
def test_a_rough_simulator_fails_its_check_and_gets_wider_intervals(result):
    def rough(size, rate, base):
        return decay(size, rate, base) + 0.03 * np.sin(9e4 * (size + rate + base) + TIMES)

    with pytest.warns((bt.EmulatorWarning, bt.BudgetWarning), match="intervals are widened"):
        poor = bt.calibrate(curve_problem(rough), readings(), noise=0.05, budget=50, seed=0)
    assert not poor.verified
    assert np.ptp(poor.interval()["base"]) > 1.5 * np.ptp(result.interval()["base"])
    assert poor.interval(0.99)["base"][0] < result.estimate["base"] < poor.interval(0.99)["base"][1]


def test_outputs_rounded_by_a_solver_do_no_harm():
    check(bt.calibrate(curve_problem(lambda **k: decay(**k).round(4)), readings(), seed=0))


def test_units_do_not_matter():
    scale, shift = 1e-15, 1e-9  # tiny, and far from zero beside its spread
    data = readings()
    problem = curve_problem(lambda **k: shift + scale * decay(**k))
    check(bt.calibrate(problem, data | {"y": shift + scale * data["y"]}, seed=0))


def test_exact_data():
    result = bt.calibrate(curve_problem(), readings(noise=0), seed=0)
    assert result.estimate == pytest.approx(TRUTH, rel=1e-4)


def test_an_interval_reaches_an_estimate_on_a_bound():
    with pytest.warns(bt.BoundWarning, match="'base' is on its upper bound"):
        result = bt.calibrate(
            curve_problem(parameters=RANGES | {"base": (0, 0.99)}), readings(), seed=0
        )
    assert result.interval()["base"][1] == result.estimate["base"] == 0.99


def test_a_periodic_parameter_across_its_ends():
    def wave(phase, size):
        return size * np.cos(TIMES - np.radians(phase))

    y = wave(359.8, 2) + 0.05 * np.random.default_rng(0).standard_normal(40)
    ranges = {"phase": bt.Range(0, 360, periodic=True), "size": (0.5, 5)}
    result = bt.calibrate(curve_problem(wave, ranges), {"t": TIMES, "y": y}, seed=0)
    best, errors = exact(wave, y, [0, 2])
    low, high = result.interval()["phase"]
    assert ((low + high) / 2 - best[0] + 180) % 360 == pytest.approx(180, abs=0.2 * errors[0])
    assert high - low == pytest.approx(3.37 * errors[0], rel=0.1)


def test_a_false_optimum_is_left_and_a_misfit_that_stays_is_named():
    def ring(omega):
        return np.cos(omega * TIMES) * np.exp(-TIMES / 5)

    y = ring(2.0) + 0.05 * np.random.default_rng(0).standard_normal(40)
    problem = curve_problem(ring, {"omega": (1, 8)})
    result = bt.calibrate(problem, {"t": TIMES, "y": y}, start={"omega": 5}, seed=0)
    assert result.estimate["omega"] == pytest.approx(exact(ring, y, [2])[0][0], abs=0.001)
    with pytest.warns(bt.MisfitWarning, match="misses 'y'"):
        bt.calibrate(problem, {"t": TIMES, "y": y + 0.1 * TIMES}, budget=25, seed=0)


@lenient
def test_a_discrepancy_matches_that_of_a_global_emulator():
    data = readings()
    data["y"] = data["y"] + 0.15 * np.sin(2.5 * TIMES)
    narrow = {"size": (3, 5), "rate": (0.8, 2), "base": (0, 2)}
    local, whole = (
        bt.calibrate(
            curve_problem(parameters=narrow), data, discrepancy=True, noise=0.05, seed=0, **k
        )
        for k in ({}, {"criterion": "lhs"})
    )
    for name, (low, high) in whole.interval().items():
        assert local.interval()[name] == pytest.approx((low, high), abs=0.15 * (high - low))
    assert local.converged


def several(a, b):
    return {"sum": a + b, "product": 1000 * a * b, "ratio": a / b}


def test_several_outputs_with_no_inputs():
    problem = bt.Problem(
        several, parameters={"a": (0.1, 9), "b": (0.1, 9)}, outputs=[*several(1, 1)]
    )
    data, noise = (
        {"sum": 5.02, "product": 5950, "ratio": 0.67},
        {"sum": 0.05, "product": 80, "ratio": 0.01},
    )
    result, sizes = bt.calibrate(problem, data, noise=noise, seed=0), np.array([*noise.values()])
    best, _ = exact(
        lambda a, b: [*several(a, b).values()] / sizes, [*data.values()] / sizes, [2, 3]
    )
    assert [*result.estimate.values()] == pytest.approx(best, abs=0.002)
    assert len(result.runs) < 40
    with pytest.warns(
        bt.IdentifiabilityWarning, match="no more readings than parameters for 'sum'"
    ):
        assumed = bt.calibrate(problem, data, seed=0)
    assert assumed.estimate == pytest.approx(result.estimate, rel=0.01)


def test_a_narrow_prior_in_a_huge_range_puts_the_runs_there():
    ranges = RANGES | {"size": bt.Range(0, 1e7, prior=stats.norm(4.1, 0.03))}
    result = bt.calibrate(curve_problem(parameters=ranges), readings(), noise=0.05, seed=0)
    assert result.runs["size"].between(3.7, 4.4).all()

    def with_prior(*theta):
        return np.append(decay(*theta) / 0.05, theta[0] / 0.03)

    best, errors = exact(with_prior, np.append(readings()["y"] / 0.05, 4.1 / 0.03), [4, 1, 1])
    np.testing.assert_allclose(([*result.estimate.values()] - best) / errors, 0, atol=0.2)
    np.testing.assert_allclose((result.sample().mean() - best) / errors, 0, atol=0.25)


def test_restart_builds_on_the_runs(result):
    calibration = bt.Calibration(curve_problem(), readings(), runs=result.runs, seed=0)
    first = calibration.run()
    calibration.restart(data := readings(seed=1))
    check(second := calibration.run(), data)
    assert len(second.runs) < len(first.runs) + 15


def test_a_start_is_run_though_there_are_runs_already(result):
    start = {"size": 5.0, "rate": 1.0, "base": 0.0}
    again = bt.calibrate(curve_problem(), readings(), runs=result.runs, start=start, seed=0)
    assert again.runs[list(start)].iloc[len(result.runs)].to_dict() == pytest.approx(start)


@lenient
def test_no_run_is_repeated_when_the_optimum_is_in_a_corner():
    ranges = {"size": (1, 3.5), "rate": (1.6, 5), "base": (0, 0.8)}
    problem = curve_problem(parameters=ranges)
    result = bt.calibrate(problem, readings(), stop_early=False, budget=30, seed=0)
    assert not result.runs.duplicated(list(ranges)).any()


def test_readings_that_are_all_zero():
    problem = curve_problem(lambda **k: decay(**k) - decay(**TRUTH))
    result = bt.calibrate(problem, {"t": TIMES, "y": 0 * TIMES}, seed=0)
    assert result.estimate == pytest.approx(TRUTH, rel=1e-4)
    assert len(result.runs) < 45


def test_one_output_with_a_single_reading_does_not_claim_to_have_no_noise():
    problem = bt.Problem(several, parameters={"a": (1, 9), "b": (1, 9)}, outputs=[*several(1, 1)])
    data = {
        "sum": [5.05, 4.93, 5.0, 5.04],
        "product": [6050, 5900, 6020, 5990],
        "ratio": [0.67, np.nan, np.nan, np.nan],
    }
    with pytest.warns(bt.IdentifiabilityWarning, match="parameters for 'ratio', so"):
        result = bt.calibrate(problem, data, seed=0)
    assert result.converged
    assert np.isnan([*result.noise.values()]).tolist() == [False, False, True]
    assert (result.sample().eval("a / b")).std() == pytest.approx(0.0067, rel=0.25)
