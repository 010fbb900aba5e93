import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import approx_fprime
from torch.testing import assert_close

import botwin as bt
from botwin.models import Emulator
from botwin.models.gp import climbing, evidence
from botwin.models.gp.grids import Grid, ProductGrid
from botwin.models.gp.kernels import FAMILIES
from botwin.surrogate.slices import Slices
from tests.helpers import sobol, two_outputs, wave

X, TEST = sobol(30, 2), sobol(20, 2, seed=1)


def moments(model, points=TEST):
    with torch.no_grad():
        posterior = model.posterior(points)
        return posterior.mean, posterior.variance


def refactored(model, rows):
    """The same hyperparameters on some of the runs, by GPyTorch's own algebra."""
    other = copy.deepcopy(model).train()
    other.set_train_data(other.train_inputs[0][..., rows, :], other.train_targets[..., rows], False)
    return other


@pytest.mark.parametrize("family", FAMILIES)
def test_the_kernel_is_a_product_of_gpytorchs(family):
    kernel, expected = Emulator(X, wave(X), kernel=family).fit().covar_module.base_kernel, 1
    for i in range(2):
        factor = RBFKernel() if family == "rbf" else MaternKernel(int(family[-2]) / 2)
        factor.double().lengthscale = kernel.lengthscale[0, i]
        expected = expected * factor(X[:, i], TEST[:, i]).to_dense()
    assert_close(kernel(X, TEST).to_dense(), expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_evidence_gradient_matches_finite_differences(family):
    Y, at = torch.cat([wave(X), X[:, :1] ** 2], 1).T, np.log([0.15, 0.3, 1e-3])
    problems = evidence.Evidence(FAMILIES, X, (True, False), Y, 1e-8)
    gradients = problems(np.tile(at, (6, 1)), np.arange(6))[1]
    for i in 2 * FAMILIES.index(family) + np.arange(2):
        numerical = approx_fprime(at, lambda x, i=i: problems(x[None], i[None])[0][0], 1e-6)
        np.testing.assert_allclose(gradients[i], numerical, rtol=1e-3)


def test_botorchs_own_fit_finds_little_better():
    model = Emulator(X, wave(X), kernel="matern52").fit()
    ours = moments(model)[0]
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(moments(model)[0], ours, atol=0.03, rtol=0)
    assert_close(model.factorisation.predict(TEST), moments(model))


def test_the_evidence_chooses_the_kernel_by_smoothness():
    Z = sobol(60, 2)
    assert Emulator(Z, wave(Z)).fit().kernel == "rbf"
    assert Emulator(Z, (Z[:, 0] - 0.4).abs() + Z[:, 1]).fit().kernel.startswith("matern")


def test_it_is_far_more_accurate_than_the_stock_model_on_a_smooth_function():
    Z = sobol(80, 2)
    stock = SingleTaskGP(Z, wave(Z))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    ours, theirs = ((moments(m)[0] - wave(TEST)).std() for m in (Emulator(Z, wave(Z)).fit(), stock))
    assert ours < theirs / 5


@pytest.mark.parametrize("f", [wave, two_outputs])
def test_an_update_extends_the_factor_to_what_gpytorch_computes(f):
    model, new = Emulator(5 * X, f(X), bounds=[[0, 0], [5, 5]]).fit(), sobol(4, 2, seed=2)
    lengthscale = model.covar_module.base_kernel.lengthscale.clone()
    model.update(5 * new[:1], f(new[:1])).update(5 * new[1:], f(new[1:]))
    assert torch.equal(lengthscale, model.covar_module.base_kernel.lengthscale)
    assert_close(
        model.factorisation.predict(5 * TEST), moments(model, 5 * TEST), rtol=1e-5, atol=1e-7
    )
    assert_close(moments(model, 5 * new)[0], f(new), rtol=0, atol=1e-3)


@pytest.mark.parametrize("f", [wave, two_outputs])
def test_leave_one_out_matches_leaving_one_out(f):
    model = Emulator(X, f(X)).fit()
    (mean, variance), (means, variances) = (
        model.leave_one_out(),
        model.factorisation.predict_without_each(TEST),
    )
    for i in (0, 17):
        without = refactored(model, torch.arange(30) != i)
        assert_close((mean[[i]], variance[[i]]), moments(without, X[[i]]), rtol=1e-4, atol=1e-7)
        assert_close((means[i], variances[i]), moments(without), rtol=1e-4, atol=1e-7)


def test_the_diagnostic_passes_a_smooth_function_and_fails_noise():
    Z = sobol(50, 2)
    noise = torch.randn(50, 1, generator=torch.Generator().manual_seed(0))
    assert Emulator(Z, torch.cat([wave(Z), noise], 1)).fit().diagnose().passed == (True, False)


@pytest.mark.parametrize("q", [0, 1])
@pytest.mark.parametrize("kind", [Grid, ProductGrid])
def test_slices_match_the_posterior(q, kind):
    model = Emulator(X, two_outputs(X), periodic=[1]).fit()
    inputs, theta = TEST[:5, :q], TEST[5:8, q:]
    slices = Slices(kind(model.factorisation, inputs), np.ones(theta.shape[1]))
    for g, row in enumerate(theta):
        row = row.clone().requires_grad_()
        posterior = model.posterior(torch.cat([inputs, row.expand(5, -1)], 1))
        covariance = posterior.distribution.covariance_matrix.detach()
        gradient = torch.autograd.grad(posterior.mean[2, 1], row)[0]
        np.testing.assert_allclose(slices.mean(theta.numpy())[g], posterior.mean.detach())
        np.testing.assert_allclose(
            slices.variance(theta.numpy())[g], posterior.variance.detach(), 1e-6
        )
        factor = slices.error_factor(theta.numpy()[[g]])[:, 1]
        np.testing.assert_allclose(factor @ factor.T, covariance[5:, 5:], atol=1e-5)
        np.testing.assert_allclose(slices.linearise(row.detach().numpy())[1][2, 1], gradient, 1e-4)


def test_repeated_and_nearly_repeated_runs_fit():
    Z = torch.cat([X[:10]] * 3 + [X[:1] + 1e-12])
    assert_close(moments(Emulator(Z, wave(Z)).fit(), X[:10])[0], wave(X[:10]), atol=1e-4, rtol=0)


def test_any_array_type_gives_the_same_model():
    Z = (X * 64).round()
    Y = (100 * wave(Z / 64)).round()
    expected = moments(Emulator(Z, Y).fit(), 64 * TEST)
    attached = Y.clone().requires_grad_() * 1
    for data in [
        (Z.float(), Y.float()),
        (Z.long(), Y.int()),
        (Z.tolist(), Y.numpy()),
        (Z, attached),
    ]:
        assert_close(moments(Emulator(*data).fit(), 64 * TEST), expected)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e-9])
def test_a_constant_output_and_a_constant_column(value):
    Z = torch.cat([X, torch.full((30, 1), 7.0)], 1)
    model = Emulator(
        Z, torch.cat([0 * X[:, :1] + value, wave(X)], 1), bounds=[[0, 0, 5], [1, 1, 9]]
    ).fit()
    mean, variance = moments(model, Z[:5] + torch.tensor([0, 0, 1e-6]))
    assert_close(mean, torch.cat([0 * X[:5, :1] + value, wave(X[:5])], 1), atol=1e-4, rtol=0)
    assert variance.isfinite().all()
    assert model.diagnose().passed[0]


@pytest.mark.parametrize("f", [wave, two_outputs])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e-12, 0), (1, 1e6)])
def test_units_do_not_matter(f, scale, shift):
    mean, variance = moments(Emulator(X, f(X)).fit())
    model = Emulator(X, shift + scale * f(X)).fit()
    other = moments(model)
    assert_close(
        ((other[0] - shift) / scale, other[1] / scale**2), (mean, variance), rtol=1e-3, atol=1e-5
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = model.posterior(TEST[[0, 0]]).sample(torch.Size([2000]))
    assert_close(draws.std(0)[0] / scale, variance[0].sqrt(), rtol=0.1, atol=0)


def test_a_periodic_column_joins_its_ends():
    angle = torch.linspace(10, 350, 12).unsqueeze(1)
    model = Emulator(angle, angle.deg2rad().sin(), bounds=[[0], [360]], periodic=[0]).fit()
    mean, _ = moments(model, torch.tensor([[1.0], [361.0], [359.0]]))
    assert mean.flatten().tolist() == pytest.approx([0.01745, 0.01745, -0.01745], abs=1e-3)


def test_it_works_with_botorchs_own_tools():
    model = Emulator(X, wave(X), kernel="matern32").fit()
    assert LogExpectedImprovement(model, 0.9)(TEST.unsqueeze(1)).isfinite().all()
    assert qNegIntegratedPosteriorVariance(model, TEST)(TEST[:3].unsqueeze(1)).shape == (3,)
    told = model.condition_on_observations(TEST[:2], wave(TEST[:2]))
    assert_close(told.factorisation.predict(TEST[:2])[0], wave(TEST[:2]), atol=1e-5, rtol=0)
    loaded = Emulator(X, wave(X))
    loaded.load_state_dict(model.state_dict())
    assert_close(moments(loaded), moments(model))
    assert_close(moments(pickle.loads(pickle.dumps(model))), moments(model))
    both = Emulator(X, two_outputs(X)).fit()
    assert_close(both.posterior(TEST, output_indices=[1]).mean, moments(both)[0][:, 1:])


def test_tensors_follow_the_inputs_device():
    Y = two_outputs(X)
    with torch.device("meta"):
        model = Emulator(X[:25], Y[:25], periodic=[0]).fit().update(X[25:], Y[25:])
        assert moments(model)[0].device.type == model.leave_one_out()[0].device.type == "cpu"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"train_Y": torch.full((30, 1), torch.nan)}, "Y has a value that is not finite in row 0"),
        ({"train_Y": torch.ones(29, 1)}, "n x d points and n x m outputs"),
        ({"kernel": "matern5"}, "Did you mean 'matern52'"),
        ({"bounds": [[0, 1], [1, 0]]}, "column 1 are reversed"),
        ({"periodic": [2]}, "from 0 to 1"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(bt.BotwinError, match=cause):
        Emulator(**{"train_X": X, "train_Y": wave(X)} | changes)


def several():
    return torch.cat([wave(X), (X[:, :1] - 0.4).abs(), X.sum(1, keepdim=True) ** 2], 1)


@pytest.mark.parametrize("batched", [True, False])
def test_outputs_fitted_together_are_fitted_as_they_are_alone(batched, monkeypatch):
    if not batched:  # as with a SciPy that BoTorch's batched optimiser does not know
        monkeypatch.setattr(climbing, "SCIPY_UNTESTED_VERSION", 0)
    together = Emulator(X, several(), kernel="matern52").fit().hyperparameters()["lengthscale"]
    for y, found in zip(several().T, together, strict=True):
        alone = Emulator(X, y, kernel="matern52").fit().hyperparameters()["lengthscale"]
        np.testing.assert_allclose(found, alone[0], rtol=1e-3)


def test_giving_up_hopeless_families_saves_work_and_changes_no_fit(monkeypatch):
    counts, call = [], evidence.Evidence.__call__
    monkeypatch.setattr(
        evidence.Evidence, "__call__", lambda e, x, i: counts.append(len(i)) or call(e, x, i)
    )
    raced, quick = Emulator(X, several()).fit().hyperparameters(), sum(counts)
    monkeypatch.setattr(evidence, "_BEHIND", np.inf)
    whole = Emulator(X, several()).fit().hyperparameters()
    assert raced["kernel"] == whole["kernel"]
    np.testing.assert_allclose(raced["lengthscale"], whole["lengthscale"], rtol=1e-6)
    assert quick < sum(counts) - quick


def test_a_state_dict_brings_its_periodic_columns():
    source, other = Emulator(X, wave(X), periodic=[0]).fit(), Emulator(X, wave(X))
    other.load_state_dict(source.state_dict())
    assert_close(other.factorisation.predict(TEST), source.factorisation.predict(TEST))
