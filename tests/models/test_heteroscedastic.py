"""Stochastic kriging against a plain GP of every run, and the emulator against known functions."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

import botwin as bt
from botwin.models import HeteroscedasticEmulator
from botwin.models.gp.kriging import Kriging, Replicates, _WeightedEvidence, lengthscale_prior
from tests.helpers import sobol

SITES, COUNTS = sobol(12, 2), np.resize([1, 3, 2], 12)
RELATIVE = np.exp(2 * SITES[:, 0].numpy())
SITE = np.repeat(np.arange(12), COUNTS)
RUNS = np.sin(3 * SITES[SITE, 1].numpy()) + 0.2 * np.random.default_rng(0).normal(size=len(SITE))
AVERAGES = np.bincount(SITE, RUNS) / COUNTS
LOGS = np.log([0.7, 0.4, 0.05])


def correlation(A, B, logs=LOGS):
    gaps = (np.asarray(A)[:, None] - np.asarray(B)) / np.exp(logs[:2])
    return np.exp(-(gaps**2).sum(-1) / 2)


def of_every_run(logs=LOGS):
    return correlation(SITES[SITE], SITES[SITE], logs) + np.diag(np.exp(logs[2]) * RELATIVE[SITE])


def kriging(rows=slice(None)):
    parts = AVERAGES[None, rows], (RELATIVE / COUNTS)[None, rows], LOGS[None], np.array([1.7])
    return Kriging(SITES[rows], *map(torch.from_numpy, parts))


def test_the_averages_predict_as_all_the_runs_would():
    points, vague = sobol(5, 2, seed=1), 1e7  # the variance of a prior on the constant
    across = correlation(points, SITES[SITE]) + vague
    weights = np.linalg.solve(of_every_run() + vague, across.T).T
    covariance = 1.7 * (correlation(points, points) + vague - weights @ across.T)
    model = kriging()
    assert model.mean(points)[:, 0].numpy() == pytest.approx(weights @ RUNS, abs=1e-5)
    assert model.covariance(points, points)[0].numpy() == pytest.approx(covariance, abs=1e-5)
    assert model.marginal_variance(points)[:, 0] == pytest.approx(covariance.diagonal(), abs=1e-5)
    pairs = model.mean_over(points[:, :1], points[:, 1:])[..., 0]
    assert pairs.diagonal().numpy() == pytest.approx(weights @ RUNS, abs=1e-5)


def test_leaving_one_out_is_a_refit_without_it():
    errors, variances = kriging().leave_one_out()
    others = kriging(slice(1, None))
    assert errors[0, 0].item() == pytest.approx(AVERAGES[0] - others.mean(SITES[:1]).item())
    expected = others.marginal_variance(SITES[:1]).item() + kriging().noise[0, 0].item()
    assert variances[0, 0].item() == pytest.approx(expected)


def test_the_evidence_is_that_of_all_the_runs():
    def brute_force(logs):
        K, ones = of_every_run(logs), np.ones(len(RUNS))
        solved = np.linalg.solve(K, np.column_stack([RUNS, ones]))
        residuals = RUNS - solved[:, 0].sum() / solved[:, 1].sum()
        squares = residuals @ np.linalg.solve(K, residuals)
        centre, spread = np.array([lengthscale_prior(2)] * 2 + [(np.log(0.1), 4.0)]).T
        prior = (((logs - centre) / spread) ** 2).sum()
        return -(len(RUNS) * np.log(squares) + np.linalg.slogdet(K)[1] + prior) / 2

    within = ((RUNS - AVERAGES[SITE]) ** 2 / RELATIVE[SITE]).sum()
    replicates = Replicates(torch.tensor([within]), len(RUNS) - 12)
    model = kriging()
    evidence = _WeightedEvidence(SITES, model.values, model.weights, replicates)
    (here, there), gradients, _ = evidence(np.array([LOGS, LOGS + 0.3]), np.zeros(2, dtype=int))
    assert there - here == pytest.approx(brute_force(LOGS + 0.3) - brute_force(LOGS))
    assert gradients[0] == pytest.approx(approx_fprime(LOGS, brute_force, 1e-7), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_it_learns_a_variance_and_a_correlation_that_change(unit):
    x = np.tile(np.linspace(0, 1, 60), 100)  # which are far more runs than a plain GP could hold
    first, other = np.random.default_rng(1).standard_normal((2, len(x)))
    rho, size = 1.6 * x - 0.8, 0.1 * np.exp(2 * x)
    second = rho * first + np.sqrt(1 - rho**2) * other
    Y = unit * np.column_stack([np.sin(4 * x) + size * first, x + second])
    model = HeteroscedasticEmulator(x[:, None], Y).fit()

    points = torch.tensor([[0.25], [0.75]], dtype=torch.float64)
    mean = model.posterior(points).mean.numpy() / unit
    assert mean[:, 0] == pytest.approx(np.sin([1, 3]), abs=0.04)
    covariance = model.run_covariance(points).numpy() / unit**2
    deviations = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    assert deviations[:, 0] == pytest.approx(0.1 * np.exp([0.5, 1.5]), rel=0.06)
    assert covariance[:, 0, 1] / deviations.prod(1) == pytest.approx([-0.4, 0.4], abs=0.08)
    variances = [model.posterior(points, observation_noise=e).variance for e in (True, False)]
    assert torch.sub(*variances).numpy() / unit**2 == pytest.approx(deviations**2)
    assert model.diagnose().z_rms == pytest.approx((1, 1), abs=0.25)


def test_the_variance_of_a_rare_event_does_not_collapse():
    x = np.linspace(0, 1, 300)
    chance = 1 / (1 + np.exp(-10 * (x - 0.5)))
    events = np.random.default_rng(2).random(300) < chance
    model = HeteroscedasticEmulator(x[:, None], events).fit()
    variance = model.run_covariance(torch.tensor([[0.1]], dtype=torch.float64)).item()
    assert 0.003 < variance < 0.06  # where the truth is 0.018


def test_too_few_points_or_the_wrong_columns_are_refused():
    with pytest.raises(bt.DataError, match="three points"):
        HeteroscedasticEmulator([[0.0], [1.0], [1.0]], [1.0, 2.0, 3.0])
    with pytest.raises(bt.SettingError, match="2 columns, not 1"):
        HeteroscedasticEmulator(SITES, AVERAGES).posterior(SITES[:, :1])
