"""`DataWorth` scores measurements and not runs, so it has a contract of its own."""

import numpy as np
import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from torch.testing import assert_close

import botwin as bt
from botwin.acquisition import DataWorth
from tests.acquisition.contract import fitted, scaled
from tests.helpers import sobol

THETA = torch.special.ndtri(sobol(1024, 2).clamp(1e-4, 1 - 1e-4))
LINE = GenericDeterministicModel(lambda Z: Z[..., 1:2] + Z[..., :1] * Z[..., 2:])
NOISE = torch.tensor([0.5], dtype=torch.float64)
X = torch.tensor([[-1.0], [0.5], [2.0]], dtype=torch.float64)


def closed_form(X, noise):
    design = torch.cat([torch.ones_like(X), X], 1)
    after = torch.linalg.inv(torch.eye(2) + design.T @ torch.linalg.solve(noise, design))
    return float(1 - after.diagonal().mean())


@pytest.mark.parametrize("simulated", [0, 512])
@pytest.mark.parametrize("q", [1, 3])
def test_a_linear_model_has_the_closed_form(q, simulated):
    worth = DataWorth(LINE, THETA, NOISE, theta=THETA, simulated=simulated)
    expected = closed_form(X[:q], 0.5 * torch.eye(q).double())
    assert float(worth(X[:q]).exp()) == pytest.approx(expected, abs=0.01)


def test_the_noise_may_be_correlated():
    def noise(X):
        return (-(X - X.mT).abs() / 3).exp()

    worth = DataWorth(LINE, THETA, noise, theta=THETA)
    assert float(worth(X).exp()) == pytest.approx(closed_form(X, noise(X)), abs=0.01)


def test_it_finds_what_a_linear_analysis_cannot():
    """The target is the square of what is read, with which it has no correlation."""
    model, noise = GenericDeterministicModel(lambda Z: Z[..., :1] * Z[..., 1:2]), 0.1
    scores = [
        float(
            DataWorth(model, THETA[:, 0] ** 2, torch.tensor([noise]), theta=THETA, simulated=s)(
                X[:1]
            ).exp()
        )
        for s in (0, 512)
    ]
    assert scores == pytest.approx([0, (1 / (1 + noise)) ** 2], abs=0.07)


def test_batches_pending_points_and_gradients():
    worth = DataWorth(LINE, THETA[:64] ** 3, NOISE, theta=THETA[:64])
    sets = sobol(12, 1).view(2, 3, 2, 1)
    assert_close(worth(sets), torch.cat([worth(e) for e in sets.flatten(0, 1)]).view(2, 3))
    assert torch.autograd.gradcheck(worth, sets[0].clone().requires_grad_(), atol=1e-4)
    joint = worth(X)
    worth.X_pending = X[1:]
    assert_close(worth(X[:1]), joint)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
def test_botorch_optimises_it_to_the_ends_of_a_line():
    worth, bounds = (
        DataWorth(LINE, THETA[:256], NOISE, theta=THETA[:256]),
        X.new_tensor([[-1], [1]]),
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        best, _ = optimize_acqf(worth, bounds, 2, num_restarts=2, raw_samples=16, sequential=True)
    assert np.sort(best.numpy().ravel()) == pytest.approx([-1, 1], abs=0.01)


@pytest.mark.parametrize("kind", ["emulator", "stock, two outputs"])
def test_it_takes_a_gp_on_its_own_device_and_leaves_the_random_state(kind):
    model, points = fitted(kind), scaled(sobol(32, 2))
    noise, state = torch.ones(model.num_outputs), torch.get_rng_state()
    with torch.device("meta"):
        score = DataWorth(model, points[:, 1], noise, theta=points[:, 1:])(points[:2, None, :1])
    assert ((score < 0) & score.isfinite()).all()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": THETA[:1]}, "targets"),
        ({"theta": THETA[:5]}, "theta"),
        ({"noise": -NOISE}, "noise"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(bt.SettingError, match=message):
        DataWorth(LINE, **{"targets": THETA, "noise": NOISE, "theta": THETA} | options)
