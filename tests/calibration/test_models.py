"""The user's own model, in `calibrate`, `Calibration` and `Twin`."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log

import botwin as bt
from botwin.acquisition import CalibrationIMSE, EmulatorVariance, PosteriorEIVAR
from botwin.cli.saved import Saved
from botwin.models import BayesianRegressor
from botwin.models.gp.implicit import PosteriorFactorisation, _ByPosterior, factorisation_of
from tests import foreign
from tests.calibration.decay import exact
from tests.helpers import Counted, bend, lenient, sobol, two_outputs, unit_problem

X = np.linspace(0, 1, 15)
DOUBTS = bt.EmulatorWarning | bt.BudgetWarning


def measured(theta=0.6, seed=0):
    return {"x": X, "y": bend(X, theta) + 0.03 * np.random.default_rng(seed).standard_normal(15)}


def curve(simulator=lambda theta: bend(X, theta)):
    return bt.Problem(simulator, parameters={"theta": (0, 1)}, grid={"x": X})


def network(X, Y):
    return BayesianRegressor(X, Y, hidden=4).fit(chains=1, effort=0.1)


PROBLEMS = {"points": unit_problem(bend), "curve": curve()}
[BEST], [ERROR] = exact(lambda theta: bend(X, theta), measured()["y"], [0.6])


@lenient
@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize(
    "fit",
    [
        foreign.stock,
        foreign.listed,
        foreign.variational,
        foreign.ensemble,
        pytest.param(network, marks=pytest.mark.journey),
    ],
)
def test_any_model_is_right_within_its_interval_and_verified_or_warned_of(fit, kind):
    result = bt.calibrate(PROBLEMS[kind], measured(), model=fit, budget=28, batch_size=2, seed=0)
    low, high = result.interval()["theta"]
    assert low < BEST < high
    if result.verified:
        assert (low, high) == pytest.approx(BEST + ERROR * np.array([-1.76, 1.76]), abs=0.6 * ERROR)
    else:
        assert any(isinstance(each, DOUBTS) for each in result.warnings)
    assert result.verified or fit in (foreign.variational, network)


@lenient
@pytest.mark.parametrize("slip", [0, 0.02])
def test_the_good_record_of_earlier_fits_does_not_verify_a_last_one_that_slipped(slip):
    def modest(X, Y):
        return foreign.ModestPolynomial(X, Y + slip * (len(X) == 16))

    options = {"model": modest, "budget": 16, "stop_early": False, "seed": 0}
    assert bt.calibrate(curve(), measured(), **options).verified == (not slip)


@lenient
@pytest.mark.parametrize("batch_size", [1, 3])
def test_a_model_that_cannot_do_it_is_not_verified_and_is_blamed(batch_size):
    ranges = {"inputs": {"x": (0, 1)}, "parameters": {"theta": (0, 3)}}
    options = {"model": foreign.plane, "batch_size": batch_size, "seed": 0}
    result = bt.calibrate(bt.Problem(bend, **ranges), measured(), **options)
    [warning] = [e for e in result.warnings if "stopped helping" in str(e)]
    assert "more flexible model" in str(warning)
    assert "Raise the budget" not in str(warning)
    low, high = result.interval()["theta"]
    assert (result.verified, low < BEST < high) == (False, True)


@lenient
@pytest.mark.parametrize(("kind", "columns"), [("points", 2), ("curve", 1)])
def test_it_is_given_the_runs_in_the_cube_and_standardised_and_comes_back_in_units(kind, columns):
    given, state = [], torch.get_rng_state()

    def fit(X, Y):
        given.append((X, Y))
        return foreign.ensemble(X, Y)

    result = bt.calibrate(PROBLEMS[kind], measured(), model=fit, budget=14, seed=0)
    points, Y = max(given, key=lambda each: len(each[0]))
    np.testing.assert_allclose(points, result.runs[["x", "theta"][-columns:]])
    np.testing.assert_allclose([Y.mean(0), Y.std(0) - 1], 0, atol=1e-9)
    assert torch.equal(state, torch.get_rng_state())
    assert isinstance(result.emulator.model, foreign.RandomFeatures)
    mean = result.readings_model().posterior(torch.tensor([[0.6]])).mean[0]
    np.testing.assert_allclose(mean, bend(X, 0.6), atol=0.01)


class Killed(BaseException):
    pass


def dying(after):
    def simulator(theta):
        if len(counted.calls) > after:
            raise Killed
        return bend(X, theta)

    return curve(counted := Counted(simulator)), counted


def test_a_calibration_resumes_to_the_same_result_but_only_with_its_model(tmp_path):
    options = {"model": foreign.ensemble, "seed": 0}
    whole = bt.calibrate(curve(), measured(), **options)
    with pytest.raises(Killed):
        bt.calibrate(dying(7)[0], measured(), path=tmp_path, **options)
    with pytest.raises(bt.SettingError, match="model of your own"):
        bt.calibrate(curve(), measured(), path=tmp_path)
    problem, counted = dying(99)
    resumed = bt.calibrate(problem, measured(), path=tmp_path, **options)
    assert (resumed.interval(), len(counted.calls)) == (whole.interval(), len(whole.runs) - 7)
    assert Saved(curve(), tmp_path, foreign.ensemble).model().interval() == whole.interval()
    read = Saved(curve(), tmp_path).model()
    assert read.interval()["theta"] == pytest.approx(whole.interval()["theta"], abs=0.3 * ERROR)
    assert "not given now" in str(read)
    assert b"RandomFeatures" not in (tmp_path / "state.sqlite").read_bytes()


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_twin_follows_a_step_and_reopens_only_with_its_model(kind, tmp_path):
    problem, options = PROBLEMS[kind], {"model": foreign.ensemble, "seed": 0}
    batches = [measured(0.3 if t < 4 else 0.7, t) for t in range(7)]
    whole = bt.Twin(problem, **options)
    for batch in batches:
        whole.update(batch)
        with bt.Twin(problem, path=tmp_path, **options) as twin:
            twin.update(batch)
    pd.testing.assert_frame_equal(twin.history, whole.history)
    assert twin.history.query("alarm").index.tolist() == [4]
    assert twin.estimate["theta"] == pytest.approx(0.7, abs=0.01)
    with pytest.raises(bt.SettingError, match="model of your own"):
        bt.Twin(problem, path=tmp_path)
    read = bt.Twin(problem, path=tmp_path, read_only=True).predict({"x": X})
    gaps = read["y"] - twin.predict({"x": X})["y"]  # between botwin's own emulator and the model
    assert np.sqrt(np.mean(gaps**2)) < 0.24 * 0.03  # of the noise, which a twin allows


@lenient
@pytest.mark.parametrize("stateful", [False, True])
def test_a_twin_with_a_time_uses_it_to_calibrate(stateful):
    def tank(t, inflow, leak, state=None):
        level, path = state or 0.0, []
        for each in inflow:
            path.append(level)
            level += each - leak * level
        return {"y": path, "state": level} if stateful else path

    simulator = tank if stateful else lambda t, inflow, leak: tank(t, inflow, leak)
    problem = bt.Problem(simulator, parameters={"leak": (0.1, 0.6)}, time="t", forcing=["inflow"])
    rng, t = np.random.default_rng(0), np.arange(90.0)
    table = pd.DataFrame({"t": t, "inflow": rng.random(90)})
    table["y"] = problem.run(table, leak=0.3)["y"] + rng.normal(0, 0.02, 90)
    fits = []
    twin = bt.Twin(problem, model=lambda X, Y: fits.append(0) or foreign.ensemble(X, Y), seed=0)
    twin.update(table[:30])
    calibrating = len(fits)
    steps = [twin.update(table[i : i + 20]) for i in (30, 50, 70)]
    assert 0 < calibrating == len(fits)
    assert not any(each.alarm for each in steps)
    assert twin.estimate["leak"] == pytest.approx(0.3, abs=0.003)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "gp"}, "model cannot be 'gp'"),
        ({"model": foreign.stock(sobol(4, 2), sobol(4, 1))}, "must be a function"),
        ({"model": foreign.stock, "kernel": "rbf"}, "not both"),
        ({"model": lambda X, Y: None}, "returned None, not a model"),
        ({"model": lambda X, Y: 1 / 0}, "10 runs of 2 columns and 1 outputs, with ZeroDivision"),
        ({"model": lambda X, Y: foreign.ensemble(X, Y.repeat(1, 2))}, "its model has 2"),
        ({"model": lambda X, Y: foreign.ensemble(X, Y * torch.nan)}, "predicts NaN"),
    ],
)
def test_a_model_that_cannot_be_used_is_named_and_no_run_is_lost(options, words):
    with pytest.raises(bt.SettingError, match=words) as caught:
        bt.calibrate(unit_problem(counted := Counted(bend)), measured(), seed=0, **options)
    assert len(counted.calls) == (0 if caught.value.runs is None else len(caught.value.runs))


def test_the_papers_twin_takes_none():
    with pytest.raises(bt.SettingError, match="no model"):
        bt.Twin(unit_problem(bend), method="paper", model=foreign.stock)


@lenient
@pytest.mark.parametrize("criterion", ["lhs", "imspe", lambda state: EmulatorVariance(state.model)])
def test_every_criterion_is_verified_and_can_fail(criterion):
    def rough(x, theta):
        return bend(x, theta) + 0.05 * np.sin(300 * theta + 200 * x)

    options = {"criterion": criterion, "budget": 25, "noise": 0.03, "seed": 0}
    assert bt.calibrate(unit_problem(bend), measured(), **options).verified
    result = bt.calibrate(unit_problem(rough), measured(), **options)
    assert not result.verified
    assert any(isinstance(each, DOUBTS) for each in result.warnings)


@pytest.mark.parametrize("fit", [foreign.stock, foreign.listed])
def test_the_criteria_through_the_posterior_are_those_in_closed_form(fit):
    Z, x, theta = sobol(12, 2), sobol(4, 1, seed=1), sobol(5, 1, seed=2)
    Y = two_outputs(Z / 5)
    exact_model, other = foreign.stock(Z, Y), fit(Z, Y)
    for member, (j, _) in zip(getattr(other, "models", ()), enumerate(Y.T), strict=False):
        member.mean_module.weights.data = exact_model.mean_module.weights.data[j]
        member.mean_module.bias.data = exact_model.mean_module.bias.data[j]
    through = PosteriorFactorisation(other if fit is foreign.listed else exact_model)
    through._parts = [_ByPosterior(other if fit is foreign.listed else exact_model)]
    hidden = type("Hidden", (torch.nn.Module,), {"factorisation": through, "num_outputs": 2})()
    for build in (
        lambda model: CalibrationIMSE(model, theta[0], x),
        lambda model: PosteriorEIVAR(model, x, two_outputs(torch.cat([x, x], 1) / 5), 1.0, theta),
    ):
        points = sobol(6, 2, seed=3).view(3, 2, 2)
        torch.testing.assert_close(
            build(hidden)(points), build(exact_model)(points), atol=0.02, rtol=0
        )


def test_a_mixture_and_a_posterior_that_is_not_normal_are_matched_by_their_moments():
    Z, points = sobol(12, 2), sobol(3, 2, seed=1)
    taus = torch.tensor([0.1, 1.0]).double()
    mixture = EnsembleMapSaasSingleTaskGP(Z, Z[:, :1].sin(), num_taus=2, taus=taus)
    mean, variance = factorisation_of(mixture).predict(points)
    torch.testing.assert_close(mean, mixture.posterior(points).mixture_mean)
    assert (variance >= mixture.posterior(points).mixture_variance - 1e-9).all()
    logged = foreign.SingleTaskGP(Z, 2 + Z[:, :1], outcome_transform=Log())
    mean, variance = factorisation_of(logged).predict(points)
    torch.testing.assert_close(mean, logged.posterior(points).mean)
    torch.testing.assert_close(variance, logged.posterior(points).variance, rtol=0.6, atol=0)
