import numpy as np
import pytest
import torch

from botwin.acquisition import CalibrationIMSE
from botwin.models.gp.anchored import AnchoredGP
from botwin.sampling.metropolis import crank_nicolson
from tests.helpers import sobol

X = sobol(14, 3) - 0.5
LOGS = np.array([-0.5, 0.2, -1.0, -1.0, -2.0, -3.0, -6.0])


def changes(X):
    return torch.stack([torch.sin(2 * X.sum(1)), X[:, 0] * X[:, 1].exp(), X[:, 2] ** 2], 1)


def emulator(X=X, logs=LOGS, **options):
    return AnchoredGP(X, changes(X).square().sum(1), logs, **options)


def predict(model, points):
    return model.features(points) @ model.coefficients(changes(model.train_X))


def test_the_evidences_gradient_and_the_slopes_are_those_of_finite_differences():
    model, Y, steps = emulator(), changes(X), 1e-6 * np.eye(7)
    ahead, behind = ([model.negative_evidence(LOGS + s * h, Y)[0] for h in steps] for s in (1, -1))
    expected = (np.array(ahead) - behind) / 2e-6
    np.testing.assert_allclose(model.negative_evidence(LOGS, Y)[1], expected, atol=1e-5)
    x, h = X.new_tensor([0.1, -0.2, 0.3]), 1e-6 * torch.eye(3)
    slopes = (model.features(x + h.double()) - model.features(x - h.double())).T / 2e-6
    torch.testing.assert_close(model.slopes(x), slopes, atol=1e-5, rtol=1e-5)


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


def test_the_crank_nicolson_moves_reach_a_density_unlike_their_own():
    def exponential(x):
        return np.where((x > 0).all(1), -2 * x.sum(1), -np.inf)

    draws = crank_nicolson(
        exponential, np.ones((4000, 2)), np.eye(2), 150, np.random.default_rng(0)
    )
    np.testing.assert_allclose([draws.mean(0), draws.std(0)], 0.5, rtol=0.08)
