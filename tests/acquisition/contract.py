"""What every acquisition function must do. Inherit the contract and fill in two methods."""

import copy
from functools import cache

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.optimize import optimize_acqf_cyclic, optimize_acqf_discrete_local_search
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botwin.models import Emulator
from tests.helpers import sobol, two_outputs, wave

# Not the unit square, so that a forgotten input transform shows.
BOUNDS = torch.tensor([[-2.0, 10.0], [3.0, 30.0]], dtype=torch.float64)


def scaled(cube):
    return BOUNDS[0] + (BOUNDS[1] - BOUNDS[0]) * torch.as_tensor(cube, dtype=torch.float64)


@cache
def fitted(kind):
    Z = sobol(14, 2)
    Y = 5 + 3 * (two_outputs(Z) if "two" in kind else wave(Z))
    if kind.startswith("emulator"):
        return Emulator(scaled(Z), Y, bounds=BOUNDS).fit()
    noise = torch.full_like(Y, 0.01) if "fixed" in kind else None
    model = SingleTaskGP(scaled(Z), Y, noise, input_transform=Normalize(2, bounds=BOUNDS))
    with torch.random.fork_rng(), torch.enable_grad():
        torch.manual_seed(0)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def refitted(model, X, Y=None):
    """The model with more runs and the same hyperparameters, factorised from scratch."""
    new, m = copy.deepcopy(model).train(), model.num_outputs
    targets = torch.zeros(m, len(X), dtype=X.dtype)
    if Y is not None:
        targets = ((Y - model.outcome_transform.means) / model.outcome_transform.stdvs).T
    inputs, old = new.train_inputs[0], new.train_targets
    new.set_train_data(
        torch.cat([inputs, X.expand(*inputs.shape[:-2], -1, -1)], dim=-2),
        torch.cat([old, targets.reshape(*old.shape[:-1], -1)], dim=-1),
        strict=False,
    )
    if new.likelihood.noise.shape[-1] > 1:
        noise = new.likelihood.noise
        new.likelihood.noise = torch.cat([noise, noise.mean().expand(len(X))])
    return new


class AcquisitionContract:
    kinds = (
        "emulator",
        "emulator, two outputs",
        "stock",
        "stock, fixed noise",
        "stock, two outputs",
    )

    def build(self, model, **options):
        """Return the criterion. Any tensor that it needs must be made on the CPU explicitly."""
        raise NotImplementedError

    def brute_force(self, model, X):
        """Return its value at ``q x d`` points, by refitting and by none of its own algebra."""
        raise NotImplementedError

    tolerance = 1e-5

    def pytest_generate_tests(self, metafunc):
        if "kind" in metafunc.fixturenames:
            metafunc.parametrize("kind", self.kinds)

    @pytest.mark.parametrize("q", [1, 3])
    def test_matches_a_brute_force_refit(self, kind, q):
        X = scaled([[0.32, 0.58], [0.75, 0.66], [0.1, 0.45]][:q])
        with torch.no_grad():
            expected = float(self.brute_force(fitted(kind), X))
            assert float(self.build(fitted(kind))(X)) == pytest.approx(expected, abs=self.tolerance)

    @pytest.mark.parametrize("q", [1, 2])
    def test_the_gradient_matches_finite_differences(self, kind, q):
        X = scaled(sobol(2 * q, 2, seed=3).view(2, q, 2)).requires_grad_()
        assert torch.autograd.gradcheck(self.build(fitted(kind)), X, eps=1e-5, atol=1e-4, rtol=1e-3)

    @pytest.mark.parametrize("shape", [(1,), (5, 1), (2, 5, 3)])
    def test_batched_equals_looped(self, shape):
        acquisition = self.build(fitted("emulator"))
        X = scaled(sobol(torch.Size(shape).numel(), 2, seed=4).view(*shape, 2))
        looped = torch.cat([acquisition(each) for each in X.reshape(-1, shape[-1], 2)])
        assert_close(acquisition(X), looped.reshape(shape[:-1] or (1,)))

    def test_chunks_change_nothing(self, monkeypatch):
        acquisition, X = self.build(fitted("emulator")), scaled(sobol(6, 2, seed=4).view(3, 2, 2))
        whole = acquisition(X)
        monkeypatch.setattr("botwin.acquisition.lookahead._CHUNK", 1)
        assert_close(acquisition(X), whole)

    def test_pending_points_count_however_they_are_set(self):
        model, X = fitted("emulator"), scaled(sobol(3, 2, seed=5))
        joint = self.build(model)(X)
        by_setter, by_assignment = self.build(model), self.build(model)
        by_setter.set_X_pending(X[1:])
        by_assignment.X_pending = X[1:]
        for acquisition in (self.build(model, X_pending=X[1:]), by_setter, by_assignment):
            assert_close(acquisition(X[:1]), joint)

    def test_is_finite_at_a_run_a_pending_point_and_the_corners(self, kind):
        pending = scaled([[0.4, 0.6]])
        X = torch.cat([scaled(sobol(14, 2)[:2]), pending, BOUNDS]).unsqueeze(1)
        for options, points in [({}, X), ({"X_pending": pending}, X), ({}, X.repeat(1, 2, 1))]:
            points = points.clone().requires_grad_()
            values = self.build(fitted(kind), **options)(points)
            assert values.isfinite().all()
            assert torch.autograd.grad(values.sum(), points)[0].isfinite().all()

    @pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
    @pytest.mark.parametrize(
        "route", ["joint", "sequential", "cyclic", "discrete", "local", "mixed"]
    )
    def test_every_optimiser_gives_three_distinct_good_points(self, route):
        acquisition = self.build(fitted("emulator"))
        smooth = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 15}}
        levels = list(scaled(torch.linspace(0, 1, 12).unsqueeze(1)).T)
        optimise = {
            "joint": lambda: optimize_acqf(acquisition, BOUNDS, 3, **smooth),
            "sequential": lambda: optimize_acqf(acquisition, BOUNDS, 3, sequential=True, **smooth),
            "cyclic": lambda: optimize_acqf_cyclic(
                acquisition, BOUNDS, 3, cyclic_options={"maxiter": 2}, **smooth
            ),
            "discrete": lambda: optimize_acqf_discrete(
                acquisition, 3, scaled(sobol(128, 2, 6)), unique=False
            ),
            "local": lambda: optimize_acqf_discrete_local_search(
                acquisition, levels, 3, num_restarts=2, raw_samples=32
            ),
            "mixed": lambda: optimize_acqf_mixed(
                acquisition, BOUNDS, 3, fixed_features_list=[{0: -1.0}, {0: 1.5}], **smooth
            ),
        }[route]
        with torch.random.fork_rng():
            torch.manual_seed(0)
            X, _ = optimise()
        assert X.shape == (3, 2)
        assert torch.pdist(X / (BOUNDS[1] - BOUNDS[0])).min() > 1e-3
        acquisition.set_X_pending(None)
        assert acquisition(X) > acquisition(scaled(sobol(60, 2, seed=7).view(20, 3, 2))).median()

    def test_tensors_follow_the_models_device(self, kind):
        model, X = fitted(kind), scaled(sobol(4, 2).view(2, 2, 2) / 2).requires_grad_()
        with torch.device("meta"):
            values = self.build(model, X_pending=X[0, :1].detach() + 0.1)(X)
            assert torch.autograd.grad(values.sum(), X)[0].device.type == "cpu"

    def test_leaves_the_model_and_the_random_state_alone(self):
        model, X = fitted("stock"), scaled(sobol(3, 2, seed=8))
        before = torch.get_rng_state(), model.posterior(X).mean
        acquisition = self.build(model)
        assert torch.equal(acquisition(X), acquisition(X))
        assert_close((torch.get_rng_state(), model.posterior(X).mean), before)
