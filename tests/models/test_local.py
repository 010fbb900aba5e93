import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler

import botwin as bt
from botwin.acquisition import CalibrationIMSE
from botwin.models import LocalEmulator
from botwin.models.gp.anchored import AnchoredGP
from botwin.models.gp.bends import Bends
from tests.helpers import sobol

X = sobol(14, 3) - 0.5
LOGS = np.array([-0.5, 0.2, -1.0, -1.0, -2.0, -3.0, -6.0, 0.3, -0.8, 0.0])
BENDS = Bends(*torch.tensor([[0.0, 1.5, 0.0], [4.0, 1.5, 3.0]]).double())


def changes(X):
    return torch.stack([torch.sin(2 * X.sum(1)), X[:, 0] * X[:, 1].exp(), X[:, 2] ** 2], 1)


def emulator(X=X, logs=LOGS, **options):
    return AnchoredGP(X, changes(X).square().sum(1), logs, **options)


def predict(model, points):
    return model.features(points) @ model.coefficients(changes(model.train_X))


@pytest.mark.parametrize("shear", [[], [0.4, -0.7, 0.2]])
def test_the_evidences_gradient_and_the_slopes_are_those_of_finite_differences(shear):
    logs = np.append(LOGS, shear)
    model, Y, steps = emulator(logs=logs, bends=BENDS), changes(X), 1e-6 * np.eye(len(logs))
    ahead, behind = ([model.negative_evidence(logs + s * h, Y)[0] for h in steps] for s in (1, -1))
    expected = (np.array(ahead) - behind) / 2e-6
    np.testing.assert_allclose(model.negative_evidence(logs, Y)[1], expected, atol=1e-5)
    x, h = X.new_tensor([0.1, -0.2, 0.3]), 1e-6 * torch.eye(3)
    slopes = (predict(model, x + h.double()) - predict(model, x - h.double())) / 2e-6
    found = model.slopes(x[None])[0].T @ model.weights(model.coefficients(Y))
    torch.testing.assert_close(found, slopes, atol=1e-5, rtol=1e-5)


def test_it_is_ordinary_kriging_of_the_anchor_and_the_other_runs():
    model, points = emulator(logs=np.append(LOGS[:6], -60), local=False), sobol(5, 3, seed=1) - 0.5
    runs, Y = (torch.cat([0 * each[:1], each]).numpy() for each in (X, changes(X)))

    def variogram(a):
        squares = (((a[:, None] - runs) / np.exp(LOGS[:3])) ** 2).sum(-1)
        return np.column_stack(
            [np.exp(-1) * squares + 2 * np.sqrt(1 + squares) - 2, np.ones(len(a))]
        )

    system, sides = np.vstack([variogram(runs), [1] * 15 + [0]]), variogram(points.numpy())
    weights = np.linalg.solve(system, sides.T).T
    np.testing.assert_allclose(predict(model, points), weights[:, :-1] @ Y, atol=1e-6)
    variance = model.variance(points, model.features(points))
    np.testing.assert_allclose(variance, (weights * sides).sum(1), atol=1e-7)


def test_it_keeps_its_precision_when_the_runs_crowd():
    runs, points = torch.cat([X, 1e-6 * X]), 1e-6 * (sobol(5, 3, seed=1) - 0.5)
    model = emulator(runs, None).fit(changes(runs), 30)
    assert (predict(model, points) - changes(points)).abs().max() < 1e-10


def test_imse_on_it_is_the_fall_in_variance_that_a_run_gives():
    logs, points = np.append(LOGS[:6], -60), sobol(6, 3, seed=1) - 0.5
    before, after = (emulator(e, logs, local=False) for e in (X, torch.cat([X, points[:1] / 2])))
    old, new = (each.variance(points, each.features(points)).mean() for each in (before, after))
    score = CalibrationIMSE(before, points, points[:, :0])(points[None, :1] / 2)
    assert score.exp().item() == pytest.approx(float(old - new), rel=1e-4)


def test_it_finds_the_logs_that_straighten_a_product():
    bends, X = Bends(*torch.ones(2, 2).double()), sobol(30, 2) - 0.5  # whose origin is at −1
    Y = torch.sin(3 * (1 + X).prod(1, keepdim=True).log()) * torch.tensor([1.0, -2.0])
    model = AnchoredGP(X, Y.square().sum(1), bends=bends).fit(Y, 200)
    np.testing.assert_allclose(model.logs[-2:], -1, atol=0.1)


def test_a_shear_finds_the_one_combination_that_sets_a_phase():
    def waves(X):
        phase = X @ X.new_tensor([2.0, -2.0, 3.0, 1.0])
        return torch.stack([phase.sin(), phase.cos() - 1], 1)

    runs = sobol(40, 4) - 0.5
    points = 0.8 * (sobol(50, 4, seed=1) - 0.5)
    Y = waves(runs)

    def error(model):
        return (model.features(points) @ model.coefficients(Y) - waves(points)).std()

    plain = AnchoredGP(runs, Y.square().sum(1)).fit(Y, 100)
    sheared = AnchoredGP(runs, Y.square().sum(1), sheared=True).fit(Y, 100)
    reopened = AnchoredGP(runs, Y.square().sum(1), sheared.logs)
    assert error(sheared) < error(plain) / 5
    assert error(reopened) == error(sheared)


def test_the_public_model_interpolates_with_errors_that_are_correlated_as_the_runs_are():
    Y = torch.cat([changes(X), 2 * changes(X)[:, :1]], 1)
    model, points = LocalEmulator(X, Y, anchor=3).fit(), 0.8 * (sobol(20, 3, seed=1) - 0.5)
    torch.testing.assert_close(model.posterior(X[3:4]).mean, Y[3:4], atol=1e-3, rtol=0)
    posterior = model.posterior(points)
    z = (posterior.mean[:, :3] - changes(points)) / posterior.variance[:, :3].sqrt()
    assert 0.2 < z.square().mean().sqrt() < 2.5
    draws = SobolQMCNormalSampler(torch.Size([512]), seed=0)(posterior)
    torch.testing.assert_close(draws[..., 3], 2 * draws[..., 0])
    torch.testing.assert_close(draws.var(0), posterior.variance, rtol=0.2, atol=0)
    one = model.posterior(points, output_indices=[1])
    torch.testing.assert_close(one.variance, posterior.variance[:, 1:2])


def test_a_criterion_on_the_public_model_is_that_of_its_own_process():
    model, points = LocalEmulator(X, changes(X)[:, :1]).fit(), sobol(6, 3, seed=1) - 0.5
    covariance = model.posterior(points).distribution.covariance_matrix
    score = CalibrationIMSE(model, points[1:], points[1:, :0])(points[None, :1])
    expected = covariance[0, 1:].square().mean() / covariance[0, 0]
    assert score.exp().item() == pytest.approx(expected.item(), rel=1e-6)


@pytest.mark.parametrize(
    ("runs", "options", "words"),
    [(X[:1], {}, "two points or more"), (X, {"anchor": 14}, "one of the 14 rows")],
)
def test_the_public_model_refuses_what_it_cannot_use(runs, options, words):
    with pytest.raises(bt.BotwinError, match=words):
        LocalEmulator(runs, changes(runs), **options)
