"""What BoTorch expects of a model. A stock ``SingleTaskGP`` is held to it beside ours."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

import botwin as bt
from botwin import acquisition
from botwin.models import (
    BayesianClassifier,
    BayesianRegressor,
    Emulator,
    HeteroscedasticEmulator,
    LocalEmulator,
    PathBelief,
    SharedBelief,
    SummaryBelief,
)
from tests.acquisition.contract import fitted
from tests.acquisition.test_constructors import OPTIONS, points_of
from tests.helpers import sobol, two_outputs, wave

Z, POINTS = sobol(24, 2), sobol(6, 2, seed=1).view(2, 3, 2) * torch.tensor([1.0, 2.0]).double()
NOISE = 0.3 * Z[:, :1] * torch.tensor(np.random.default_rng(0).standard_normal((24, 1)))
BELIEF = {"knots": [[0.0], [0.5], [1.0]]}


def by_evidence(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def taught(belief):
    rng = np.random.default_rng(0)
    for k in range(24):
        belief.update(k % 3, k % 3 + rng.standard_normal(9), [k // 6 / 3])
    return belief


def sampled(network):
    return network.fit(chains=2, effort=0.1, seed=0)


# Each is a way to build a model, and a way to fit it.
MODELS = {
    "stock": (lambda: SingleTaskGP(Z, wave(Z)), by_evidence),
    "stock, two outputs": (lambda: SingleTaskGP(Z, two_outputs(Z)), by_evidence),
    "emulator": (lambda: Emulator(Z, wave(Z), bounds=[[0, 0], [1, 2]]), Emulator.fit),
    "emulator, two outputs": (lambda: Emulator(Z, two_outputs(Z)), Emulator.fit),
    "local": (lambda: LocalEmulator(Z, wave(Z), bounds=[[0, 0], [1, 2]]), LocalEmulator.fit),
    "local, two outputs": (lambda: LocalEmulator(Z, two_outputs(Z)), LocalEmulator.fit),
    "random": (lambda: HeteroscedasticEmulator(Z, wave(Z) + NOISE), HeteroscedasticEmulator.fit),
    "random, two outputs": (
        lambda: HeteroscedasticEmulator(Z, two_outputs(Z) + NOISE),
        HeteroscedasticEmulator.fit,
    ),
    "summary": (lambda: SummaryBelief(3, **BELIEF), taught),
    "paths": (lambda: PathBelief(3, **BELIEF), taught),
    "shared": (lambda: SharedBelief([[0], [1], [2]], decisions=1), taught),
    "regressor": (lambda: BayesianRegressor(Z, wave(Z), hidden=4), sampled),
    "classifier": (lambda: BayesianClassifier(Z, wave(Z) > 0, hidden=4), sampled),
}
_fitted = {}


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


@pytest.fixture
def model(name):
    if name not in _fitted:
        build, fit = MODELS[name]
        _fitted[name] = fit(build())
    return copy.deepcopy(_fitted[name])


def assert_same(one, other, points=POINTS, tolerance=1e-9):
    a, b = one.posterior(POINTS), other.posterior(points)
    size = a.mean.detach().abs().amax((0, 1))
    for x, y in [(a.mean, b.mean), (a.variance.sqrt(), b.variance.sqrt())]:
        assert ((x - y).abs() <= tolerance * size).all()


def test_the_posterior_has_its_shapes_and_its_samples_its_moments(model):
    posterior, shape = model.posterior(POINTS), (2, 3, model.num_outputs)
    assert posterior.mean.shape == posterior.variance.shape == shape
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = posterior.rsample(torch.Size([2000]))
    assert draws.shape == (2000, *shape)
    assert ((draws.mean(0) - posterior.mean).abs() <= 0.15 * posterior.variance.sqrt()).all()


def test_a_state_dict_carries_the_fit_through_a_file(model, name):
    torch.save(model.state_dict(), file := io.BytesIO())
    fresh = MODELS[name][0]()
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_same(model, fresh.eval())
    assert_same(model, pickle.loads(pickle.dumps(model)))


def test_it_works_in_single_precision(model):
    single = copy.deepcopy(model).to(torch.float32)
    assert_same(model, single, POINTS.float(), 0.05)


def tensors_in(value, seen):
    if isinstance(value, torch.Tensor):
        yield value
    elif id(value) not in seen:
        seen[id(value)] = value
        parts = getattr(value, "__dict__", {}) if not isinstance(value, type) else {}
        parts = value if isinstance(value, dict) else parts | getattr(value, "keywords", {})
        for each in value if isinstance(value, list | tuple) else parts.values():
            yield from tensors_in(each, seen)


@pytest.mark.parametrize(
    "name", [each for each in MODELS if each.startswith(("emu", "loc", "ran", "reg", "cla"))]
)
def test_no_tensor_stays_behind_on_the_old_device(model):
    model.posterior(POINTS), getattr(model, "factorisation", None)
    assert {each.device.type for each in tensors_in(model.to("meta"), {}) if each.dim()} == {"meta"}


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_criterion_takes_all_that_it_has_worked_out_along(kind):
    criterion = getattr(acquisition, kind)(copy.deepcopy(fitted("stock")), **OPTIONS[kind])
    points = points_of(kind)[:, None]
    expected, single = criterion(points), copy.deepcopy(criterion).float()
    assert single(points.float()).tolist() == pytest.approx(expected.tolist(), rel=0.05)
    own = {k: v for k, v in vars(criterion.to("meta")).items() if k != "_modules"}
    assert {each.device.type for each in tensors_in(own, {}) if each.dim()} <= {"meta"}


@pytest.mark.parametrize("name", [each for each in MODELS if "two" in each])
@pytest.mark.filterwarnings("error::botorch.exceptions.warnings.BotorchWarning")
def test_noisy_expected_improvement_on_several_outputs(model, monkeypatch):
    # On a new machine, BoTorch would first spend most of a minute compiling a faster kernel.
    module = "botorch.acquisition.multi_objective.logei"
    monkeypatch.setattr(f"{module}._load_attempted", True, raising=False)
    weights, sampler = torch.tensor([1.0, 0.01]).double(), SobolQMCNormalSampler(torch.Size([16]))
    for criterion in (
        qLogNoisyExpectedImprovement(model, Z[:5], sampler, LinearMCObjective(weights)),
        qLogNoisyExpectedHypervolumeImprovement(model, [-2, -200], Z[:5], copy.deepcopy(sampler)),
    ):
        assert criterion(POINTS).isfinite().all()


@pytest.mark.parametrize("build", [SingleTaskGP, lambda *data: Emulator(*data, noisy=True)])
def test_botorch_s_own_fit_learns_the_noise(build):
    points = sobol(150, 1)
    Y = torch.sin(5 * points) + 0.2 * torch.tensor(np.random.default_rng(0).normal(size=(150, 1)))
    model = by_evidence(build(points, Y))
    both = (model.posterior(points[:1], observation_noise=each).variance for each in (True, False))
    assert torch.sub(*both).sqrt().item() == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("kind", [each for each in OPTIONS if each.startswith(("Log", "Root"))])
@pytest.mark.parametrize("q", [1, 3])
def test_a_criterion_is_averaged_over_a_saas_ensemble(kind, q):
    taus = torch.tensor([0.1, 1.0]).double()
    members = [taus, taus[:1], taus[1:]]
    models = [EnsembleMapSaasSingleTaskGP(Z, wave(Z), num_taus=len(e), taus=e) for e in members]
    for model, lengths in zip(models, members, strict=True):
        model.covar_module.base_kernel.lengthscale = (0.2 + lengths.view(-1, 1, 1)).expand(-1, 1, 2)
    options = OPTIONS[kind] | ({"X_ref": Z[:4]} if "X_ref" in OPTIONS[kind] else {})
    whole, *parts = (getattr(acquisition, kind)(e, **options)(POINTS[:, :q] / 2) for e in models)
    mean = torch.stack(parts).mean(0) if "UCB" in kind else (torch.logaddexp(*parts) - np.log(2))
    torch.testing.assert_close(whole, mean)


def test_states_from_the_first_release_still_load():
    network = sampled(MODELS["regressor"][0]())
    saved, fresh = network.state_dict(), MODELS["regressor"][0]()
    del saved["y_scale"]
    fresh.load_state_dict(saved)
    assert_same(network, fresh)
    with pytest.warns(bt.BotwinWarning, match="has no runs"):
        SummaryBelief(3).load_state_dict({})
    with pytest.raises(bt.SettingError, match="SummaryBelief with 3 candidates"):
        SummaryBelief(2).load_state_dict(SummaryBelief(3).state_dict())


def test_an_ensemble_alone_warns_that_it_is_no_posterior():
    with pytest.warns(bt.SamplerWarning, match="no posterior"):
        MODELS["classifier"][0]().fit(method="ensemble", chains=2)
