import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qSimpleRegret
from botorch.models.ensemble import EnsembleModel

import botwin as bt
from botwin.models import BayesianClassifier, BayesianRegressor
from botwin.sampling import hmc


def sample(count, rng):
    x = rng.uniform(100, 300, (count, 1))
    return x, 1e-3 * (
        np.sin(x[:, 0] / 50) + (0.03 + (x[:, 0] - 100) / 600) * rng.standard_normal(count)
    )


@pytest.fixture(scope="module")
def regressor():
    return BayesianRegressor(*sample(120, np.random.default_rng(0)), hidden=16).fit(
        chains=4, effort=0.6, seed=0
    )


def test_the_sampler_finds_the_exact_posterior_of_a_linear_model():
    generator = torch.Generator().manual_seed(0)
    A, y = torch.tensor([[2.0, 1.0], [0.0, 3.0]]), torch.tensor([1.0, 4.0])
    start = torch.randn(400, 2, generator=generator)
    draws = hmc.hamiltonian(lambda w: (w @ A.T - y).square().sum(1) / 2, start, 32, 8, generator)
    covariance = torch.linalg.inv(A.T @ A + torch.eye(2))
    torch.testing.assert_close(draws.mean(0), covariance @ A.T @ y, atol=0.04, rtol=0)
    torch.testing.assert_close(draws.T.cov(), covariance, atol=0.025, rtol=0)


def test_intervals_cover_follow_the_noise_and_widen_away_from_the_data(regressor):
    x, y = sample(1000, np.random.default_rng(1))
    low, high = (end.numpy() for end in regressor.interval(x))
    assert 0.84 < np.mean((low < y) & (y < high)) < 0.96
    assert (high - low)[x[:, 0] > 260].mean() > 2.5 * (high - low)[x[:, 0] < 140].mean()
    near, far = regressor.posterior(torch.tensor([[200.0], [600.0]])).variance[:, 0]
    assert far > 10 * near


def test_it_is_a_botorch_ensemble_and_a_draw_is_one_of_its_members(regressor):
    X, rng = torch.tensor([[150.0], [250.0]]), np.random.default_rng(0)
    assert isinstance(regressor, EnsembleModel)
    assert qSimpleRegret(regressor)(X.unsqueeze(1)).argmax() == 0
    draw = pickle.loads(pickle.dumps(regressor.instance(rng)))
    assert abs(regressor(X)[..., 0].numpy() - draw(X.numpy())).max(1).min() < 1e-12
    assert draw([150.0]) == draw(150.0) != draw(150.0, rng)


def test_a_classifier_learns_labels_of_any_kind():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2))
    labels = np.where(X[:, 0] > 0, "right", "left")
    net = BayesianClassifier(X, labels, hidden=8, classes=["left", "right", "up"]).fit(
        chains=2, effort=0.4, seed=0
    )
    assert net.posterior(torch.tensor([[1.5, 0.0]])).mean[0, 1] > 0.85
    draw = net.instance(rng)
    chosen = draw(np.tile([0.1, 0.0], (4000, 1)), rng)
    assert np.mean(chosen == "right") == pytest.approx(draw([0.1, 0.0])[1], abs=0.03)


def test_bad_input_is_named():
    with pytest.raises(bt.DataError, match="two classes"):
        BayesianClassifier([[0.0], [1.0]], [1, 1])
    with pytest.raises(bt.DataError, match="row 1"):
        BayesianRegressor([[0.0], [1.0]], [1, np.nan])
    with pytest.raises(bt.SettingError, match="fit"):
        BayesianRegressor([[0.0], [1.0]], [1, 2]).instance(np.random.default_rng(0))
