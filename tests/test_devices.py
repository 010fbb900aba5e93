"""Every model and entry point on a chosen device. The criteria's contract checks those."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

import botwin as bt
from botwin import models
from botwin.acquisition import CalibrationIMSE, LogKnowledgeGradient, PosteriorEIVAR, RootFindingUCB
from botwin.attribution.submodels import as_submodel
from botwin.examples import queues
from tests.helpers import bend, bend_data, lenient, sobol, unit_problem, wave

pytestmark = lenient
Z, CANDIDATES = sobol(12, 2), [{"rate": 1.5}, {"rate": 3.0}]


def emulator(device):
    return models.Emulator(Z.to(device), wave(Z).to(device)).fit()


def criteria(device):
    model, x = emulator(device), Z[:3, :1].to(device)
    built = (
        CalibrationIMSE(model, x[0], x),
        PosteriorEIVAR(model, x, x, 0.1, x),
        RootFindingUCB(model),
        LogKnowledgeGradient(model, Z[:5] / 2),
    )
    return torch.cat([each(Z[:2].to(device) / 3) for each in built])


def belief(model, device):
    for i in range(8):
        model.update(i % 2, Z[i].numpy())
    posterior = model.posterior(Z.new_tensor([[0], [1]]).to(device))
    return posterior.rsample(torch.Size([2])) * 0 + posterior.variance


def network(kind, device):
    labels = (Z[:, 0] > 0.5).to(device)
    model = kind(Z.to(device), labels, hidden=4).fit(chains=1, effort=0, seed=0)
    return model.posterior(Z.to(device)).mean + float(
        np.sum(model.instance(np.random.default_rng(0))([0.5, 0.5]))
    )


def local(device):
    model = models.LocalEmulator(Z.to(device), torch.cat([Z, wave(Z)], 1).to(device)).fit()
    return model.posterior(Z[:2].to(device) / 3).rsample(torch.Size([2]))


def in_a_loop(device, **options):
    result = bt.calibrate(
        unit_problem(bend), bend_data(), budget=12, device=device, seed=0, **options
    )
    theta = Z[:2, :1].to(device)
    return result.readings_model().posterior(theta).mean[:, 0] + result.log_posterior(theta)


def twin(kind, device, **options):
    made = kind(unit_problem(bend), budget=12, seed=0, device=device, **options)
    return [made.update(bend_data(seed=t)).estimate["theta"] for t in range(2)]


def selection(device, method):
    def queue(rate, x, rng):
        return queues.mm1(rate + x, rng)

    options = {"decisions": {"x": (0, 1)}, "target": {"x": [0, 1], "y": [1, 0.3]}, "method": method}
    return bt.select(
        queue, candidates=CANDIDATES, budget=14, device=device, seed=0, **options
    ).probability


def questions(device):
    problem, rows = unit_problem(bend), {"x": [0.2, 0.9]}
    result = bt.calibrate(problem, bend_data(), budget=12, discrepancy=True, device=device, seed=0)

    def total(rows):
        return rows["y"].sum()

    found = bt.quantity(result, total, rows, budget=4)
    choice = bt.decide(
        result, total, {"x": (0, 1)}, margin=lambda e: 2 - total(e), cvar=0.8, budget=6
    )
    chosen = bt.next_measurements(result, rows, target=found, budget=2)
    indices = bt.sensitivity(problem, budget=12, device=device, seed=0)
    return [found.estimate, choice.value, chosen["x"].item(), indices.total["y"]["x"]]


def random_system(device):
    problem = bt.Problem(lambda a, rng: rng.normal(a), parameters={"a": (-2, 2)})
    result = bt.calibrate(problem, {"y": [0.1, 0.5]}, budget=60, device=device, seed=0)
    found = bt.quantity(result, lambda rows: rows["y"].sum(), budget=10)
    return [result.estimate["a"], result.predict()["y"].item(), found.estimate]


def fleet(device):
    data = bend_data() | {"serial": np.arange(20) % 2}
    found = bt.calibrate_fleet(unit_problem(bend), data, unit="serial", device=device, seed=0)
    return [found[0].estimate["theta"], found.new_unit(bend_data()).estimate["theta"]]


def heteroscedastic(device):
    X = Z.to(device)
    model = models.HeteroscedasticEmulator(X, torch.cat([Z, wave(Z)], 1).to(device)).fit()
    return model.posterior(X[:2], observation_noise=True).mean + model.run_covariance(X[:2])[:, 0]


USES = {
    "a random system": random_system,
    "a fleet": fleet,
    "heteroscedastic": heteroscedastic,
    "questions": questions,
    "criteria": criteria,
    "local": local,
    "a result in a loop": in_a_loop,
    "a supplied model": lambda d: in_a_loop(d, model=lambda X, Y: models.Emulator(X, Y).fit()),
    "function draws": lambda d: as_submodel("f", emulator(d), 0).instance(np.random.default_rng(0))(
        [0.1, 0.2]
    ),
    "summaries": lambda d: belief(models.SummaryBelief(2), d),
    "paths": lambda d: belief(models.PathBelief(2), d),
    "shared": lambda d: belief(models.SharedBelief([[0], [1]]), d),
    "time": lambda d: models.TimeIndexGP().predict(Z.to(d), {0: 1.0}).mean,
    "lagged": lambda d: models.LaggedGP().predict(Z.to(d)).mean,
    "joint": lambda d: models.JointGP().predict(Z.to(d)).mean,
    "regressor": lambda d: network(models.BayesianRegressor, d),
    "classifier": lambda d: network(models.BayesianClassifier, d),
    "calibrate": lambda d: bt.calibrate(
        unit_problem(bend), bend_data(), budget=12, discrepancy=True, device=d, seed=0
    ).predict({"x": [0.5]}),
    "twin": lambda d: twin(bt.Twin, d),
    "predictive twin": lambda d: twin(bt.PredictiveTwin, d, scenarios=5),
    "find_root": lambda d: (
        bt.find_root(
            lambda x: x**3 - 0.2, parameters={"x": (0, 1)}, batch_size=2, device=d, seed=0
        ).value
    ),
    "select": lambda d: [selection(d, method) for method in ("default", "paper")],
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "device",
    [
        "cpu",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
        ),
    ],
)
def test_tensors_follow_the_device(use, device):
    """With ``meta`` as the default, a tensor that is made without its input's device fails."""
    with torch.device("meta") if device == "cpu" else nullcontext():
        result = USES[use](device)
    if isinstance(result, torch.Tensor):
        assert result.device.type == device
        result = result.detach().cpu()
    assert np.isfinite(np.asarray(result)).all()
