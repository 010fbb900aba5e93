"""What a result hands to another loop: its model, its density, and each reading's likelihood."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.optim import optimize_acqf
from botorch.sampling.get_sampler import get_sampler
from scipy import stats

import botwin as bt
from tests.calibration.decay import RANGES, TIMES, TRUTH, curve_problem, decay, readings
from tests.helpers import autoregressive, lenient

pytestmark = lenient
NARROW = {"size": (2, 6), "rate": bt.Range(0.5, 3, log=True), "base": 1.0}


@cache
def made(kind):
    data = pd.DataFrame(readings()).sample(frac=1, random_state=0)
    if kind == "curve":
        return bt.calibrate(curve_problem(), data, seed=0)
    if kind == "components":
        return bt.calibrate(curve_problem(parameters=NARROW), data, criterion="imse", seed=0)
    logs = ["y"] if kind == "logs" else []
    problem = bt.Problem(decay, inputs={"t": (0, 6)}, parameters=NARROW, log_outputs=logs)
    return bt.calibrate(problem, data, budget=45, noise_model="gaussian", seed=0)


def draws_of(result, count):
    return torch.tensor(result.sample(count)[[*result.problem.parameters.free]].to_numpy())


@pytest.mark.parametrize("kind", ["curve", "components", "points", "logs"])
def test_the_model_of_the_readings_is_the_simulator_in_the_users_units(kind):
    result = made(kind)
    theta, t = draws_of(result, 6).view(3, 2, -1).requires_grad_(), result.residuals["t"].to_numpy()
    posterior = result.readings_model().posterior(theta)
    size, rate, *base = theta.unsqueeze(-1).unbind(-2)
    true = size * torch.exp(-rate * torch.tensor(t)) + (base[0] if base else 1.0)
    torch.testing.assert_close(posterior.mean, true, atol=0.02, rtol=0)
    found, expected = (torch.autograd.grad(e.sum(), theta)[0] for e in (posterior.mean, true))
    torch.testing.assert_close(found, expected, rtol=0.05, atol=0)
    draws = get_sampler(posterior, torch.Size([256]), seed=0)(posterior).detach()
    assert draws.shape == (256, 3, 2, 40)
    assert (draws.var(0).sum() / posterior.variance.sum()).item() == pytest.approx(1, abs=0.2)
    others = result.readings_model({"t": TIMES[[3, 1]]}).posterior(theta).mean
    torch.testing.assert_close(others, posterior.mean[..., t.argsort()[[3, 1]]])


def test_botorch_optimises_a_function_of_it():
    result, wanted = made("curve"), torch.tensor(decay(4.05, 1.32, 1.0))
    draws = draws_of(result, 500)
    closeness = GenericMCObjective(lambda Y, X=None: -(Y - wanted).square().sum(-1))
    criterion = qLogExpectedImprovement(
        result.readings_model({"t": TIMES}), -1, objective=closeness
    )
    bounds = torch.stack([draws.amin(0), draws.amax(0)])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        best, _ = optimize_acqf(criterion, bounds, q=1, num_restarts=1, raw_samples=16)
    np.testing.assert_allclose(best[0], [4.05, 1.32, 1.0], atol=0.005)


def test_the_log_posterior_and_its_derivatives_are_the_simulators():
    y = torch.tensor(readings()["y"])

    def true(theta):
        size, rate, base = theta.unsqueeze(-1).unbind(-2)
        squares = (size * torch.exp(-rate * torch.tensor(TIMES)) + base - y).square().sum(-1)
        return -len(y) / 2 * squares.log() - rate[..., 0].log()

    result = made("curve")
    theta = draws_of(result, 8).view(2, 4, 3).requires_grad_()
    found, expected = result.log_posterior(theta), true(theta)
    torch.testing.assert_close(found - found.mean(), expected - expected.mean(), atol=0.2, rtol=0)
    slopes = [torch.autograd.grad(each.sum(), theta)[0] for each in (found, expected)]
    assert ((slopes[0] - slopes[1]).abs() < 0.1 * slopes[1].std((0, 1))).all()
    at = theta[0, 0].detach()
    curvatures = [torch.autograd.functional.hessian(f, at) for f in (result.log_posterior, true)]
    torch.testing.assert_close(*curvatures, rtol=0.1, atol=0)
    assert result.log_posterior([[0.1, 1, 1], [4, -1, 1]]).tolist() == [-np.inf] * 2
    with pytest.raises(bt.SettingError, match="'size', 'rate', 'base', in that order"):
        result.log_posterior([4.0, 1.3])


def test_under_correlated_noise_it_is_the_density_of_the_draws():
    y = decay(**TRUTH) + 0.05 * autoregressive(0.8, len(TIMES), 3)
    problem = curve_problem(parameters=TRUTH | {"base": RANGES["base"]})
    result = bt.calibrate(problem, {"t": TIMES, "y": y}, seed=0)
    assert "correlated" in str(result)
    grid = torch.linspace(0.5, 1.5, 1001, dtype=torch.float64)
    mass = result.log_posterior(grid[:, None]).softmax(0).cumsum(0)
    ends = np.interp([0.1, 0.9], mass, grid)
    assert result.interval(0.8)["base"] == pytest.approx(ends, abs=0.15 * np.ptp(ends))


@pytest.mark.parametrize("kind", ["curve", "logs"])
def test_arviz_gets_each_readings_log_likelihood_in_the_order_of_the_data(kind):
    pytest.importorskip("arviz")
    result = made(kind)
    export, rows = result.to_arviz(), result.residuals
    draw = {name: float(each[3, 5]) for name, each in export.posterior.items()}
    noise, mean = draw.pop("y_noise"), decay(**{"base": 1.0} | draw, t=rows["t"].to_numpy())
    reading = stats.lognorm(noise, scale=mean) if kind == "logs" else stats.norm(mean, noise)
    np.testing.assert_allclose(export.observed_data["y"], rows["measured"])
    found = export.log_likelihood["y"][3, 5]
    np.testing.assert_allclose(found, reading.logpdf(rows["measured"]), atol=0.3)


@pytest.mark.journey
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_prefers_the_right_simulator_and_the_right_noise():
    arviz = pytest.importorskip("arviz")
    data = {"t": TIMES, "y": decay(**TRUTH) + 0.05 * autoregressive(0.8, len(TIMES), 3)}
    wrong = curve_problem(parameters=RANGES | {"base": 0.7})
    results = [
        bt.calibrate(curve_problem(), data, seed=0),
        bt.calibrate(curve_problem(), data, noise_model="gaussian", seed=0),
        bt.calibrate(wrong, data, noise_model="gaussian", seed=0),
        bt.calibrate(wrong, data, discrepancy=True, seed=0),
    ]
    best, plain, worst, mended = (arviz.loo(each.to_arviz()).elpd_loo for each in results)
    assert best > plain > worst < mended
