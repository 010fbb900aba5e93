"""Joint priors and torch's distributions, against the closed form for a straight line."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions

import botwin as bt
from tests.helpers import lenient

pytestmark = lenient
X = np.linspace(0.8, 1, 6)
DATA = {"x": X, "y": 1 + 2 * X + 0.1 * np.random.default_rng(0).standard_normal(len(X))}
MEAN, COVARIANCE = np.array([1.3, 1.5]), np.array([[0.04, 0.055], [0.055, 0.09]])
NORMAL = stats.multivariate_normal(MEAN, COVARIANCE)
RANGES = {"a": (-20, 20), "b": (-20, 20)}


def line(prior=None, parameters=RANGES):
    return bt.Problem(lambda a, b: a + b * X, grid={"x": X}, parameters=parameters, prior=prior)


def conjugate():
    A = np.column_stack([X**0, X]) / 0.1
    covariance = np.linalg.inv(np.linalg.inv(COVARIANCE) + A.T @ A)
    return covariance @ (np.linalg.solve(COVARIANCE, MEAN) + A.T @ DATA["y"] / 0.1), covariance


@pytest.mark.parametrize(
    "prior",
    [
        NORMAL,
        distributions.MultivariateNormal(*(torch.tensor(e).float() for e in (MEAN, COVARIANCE))),
        {("b", "a"): stats.multivariate_normal(MEAN[::-1], COVARIANCE[::-1, ::-1])},
        lambda a, b: -((a - 1.3) ** 2) / 0.08 - (b - 1.5 - 1.375 * (a - 1.3)) ** 2 / 0.02875,
    ],
)
def test_a_joint_prior_gives_the_conjugate_posterior(prior):
    result, (mean, covariance) = bt.calibrate(line(prior), DATA, noise=0.1, seed=0), conjugate()
    np.testing.assert_allclose([*result.estimate.values()], mean, atol=0.005)
    np.testing.assert_allclose(result.sample().cov(), covariance, atol=0.1 * covariance.max())
    assert result.runs["a"].between(0, 3).all()


def test_a_twin_starts_from_it_with_its_correlation():
    twin, (mean, covariance) = bt.Twin(line(NORMAL), noise=0.1, seed=0), conjugate()
    twin.update(DATA)
    np.testing.assert_allclose([*twin.estimate.values()], mean, atol=0.04)
    assert twin.sample()["a"].std() < 1.7 * covariance[0, 0] ** 0.5  # where 2.8 with none


def test_a_joint_prior_is_a_density_in_the_users_units_on_a_log_range_too():
    ranges = {"a": bt.Range(0.01, 20, log=True), "b": (-20, 20)}
    draws = bt.calibrate(line(NORMAL, ranges), DATA, noise=1e3, seed=0).sample()
    np.testing.assert_allclose(draws.mean(), MEAN, atol=0.02)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (distributions.LogNormal(0.0, 0.3), stats.lognorm(0.3)),
        (distributions.Gamma(torch.tensor([3.0]), 2.0), stats.gamma(3, scale=0.5)),
        (distributions.Uniform(0.5, 1.5), stats.uniform(0.5, 1)),
    ],
)
def test_a_torch_prior_is_scipys(ours, theirs):
    first, second = (
        bt.calibrate(line(None, RANGES | {"a": bt.Range(-5, 9, prior=e)}), DATA, noise=0.1, seed=0)
        for e in (ours, theirs)
    )
    theta = torch.tensor([[0.6, 2.4], [1.0, 2.0], [1.4, 1.6]]).double()
    gaps = first.log_posterior(theta) - second.log_posterior(theta)
    assert gaps.std() < 0.1  # each has an emulator of its own
    assert first.interval()["a"] == pytest.approx(second.interval()["a"], abs=0.1)  # 3 SD of draws


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": 3}, "prior must be a multivariate"),
        ({"prior": {("a", "bb"): NORMAL}}, "names 'bb'.*Did you mean 'b'"),
        ({"prior": lambda a, c: 0}, "The prior takes 'c'"),
        ({"prior": stats.multivariate_normal([0, 0, 0])}, "for their 2 values"),
        ({"prior": lambda a, b: 1 / 0}, "ZeroDivisionError"),
        ({"prior": lambda a, b: -np.inf}, "no mass"),
        ({"prior": stats.multivariate_normal([500, 0])}, "no mass"),
        (
            {
                "parameters": RANGES
                | {"a": bt.Range(0, 1, prior=distributions.Normal(torch.ones(2), 1))}
            },
            "Give it to the Problem",
        ),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused_at_once(options, words):
    with pytest.raises(bt.SettingError, match=words):
        line(**options)
