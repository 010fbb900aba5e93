"""BoTorch models that botwin did not make, in `calibrate` and `Twin`, and after a kill.

A result is right if the least-squares fit on the true simulator lies within its 90% intervals. Its
coverage is of the parameters that made the data.
"""

import tempfile
import time
import warnings

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.ensemble import EnsembleModel
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from scipy.optimize import curve_fit

import botwin as bt
from benchmarks.harness import across, arguments, device, show
from botwin.models import BayesianRegressor

DOUBTS = bt.BudgetWarning | bt.EmulatorWarning
QUICKLY = {"optimizer_kwargs": {"options": {"maxiter": 40}}, "warning_handler": lambda _: True}


def own_kernel(X, Y):
    batch = torch.Size([Y.shape[1]] if Y.shape[1] > 1 else [])
    matern = MaternKernel(ard_num_dims=X.shape[1], batch_shape=batch)
    mean = LinearMean(X.shape[1], batch_shape=batch)
    model = SingleTaskGP(
        X, Y, covar_module=ScaleKernel(matern, batch_shape=batch), mean_module=mean
    )
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **QUICKLY).model


def model_list(X, Y):
    members = [SingleTaskGP(X, column) for column in Y.split(1, dim=1)]
    for each in members:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(each.likelihood, each), **QUICKLY)
    return ModelListGP(*members)


def variational(X, Y):
    model = SingleTaskVariationalGP(X, Y, num_outputs=Y.shape[1], inducing_points=min(len(X), 24))
    objective = VariationalELBO(model.likelihood, model.model, num_data=len(X))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(100):
        optimiser.zero_grad()
        objective(model.model(X), Y.squeeze(-1)).neg().backward()
        optimiser.step()
    return model


class RandomFeatures(EnsembleModel):
    """Eight networks with random hidden layers, each fitted by ridge regression."""

    def __init__(self, X, Y):
        super().__init__()
        self._num_outputs = Y.shape[1]
        self.register_buffer("first", 1.5 * torch.randn(8, X.shape[1] + 1, 100).to(X))
        H = self.hidden(X)
        gram = H @ H.mT + 1e-6 * torch.eye(len(X)).to(X)
        self.register_buffer("second", H.mT @ torch.linalg.solve(gram, Y.expand(8, -1, -1)))

    def hidden(self, X):
        return ((X - 0.5).unsqueeze(-3) @ self.first[:, 1:] + self.first[:, :1] / 2).tanh()

    def forward(self, X):
        return self.hidden(X) @ self.second


def regressor(X, Y):
    return BayesianRegressor(X, Y, hidden=16).fit(chains=2, effort=0.3)


MODELS = {
    "botwin's own": None,
    "own kernel and mean": own_kernel,
    "ModelListGP": model_list,
    "variational GP": variational,
    "ensemble": RandomFeatures,
    "BayesianRegressor": regressor,
}
TIMES, NOISE = np.linspace(0.1, 3, 25), 0.08
RANGES = {"size": (1, 4), "rate": (0.2, 2)}


def decay(t, size, rate):
    return size * np.exp(-rate * t)


class Killed(BaseException):
    """Stands in for the end of a process."""


def problem_of(kind, calls, last=np.inf):
    def counted(t=TIMES, **parameters):
        if len(calls) >= last:
            raise Killed
        calls.append((np.sum(t), *parameters.values()))
        return decay(t, **parameters)

    where = {"grid": {"t": TIMES}} if kind == "curve" else {"inputs": {"t": (0, 3)}}
    return bt.Problem(counted, parameters=RANGES, **where)


def measured(truth, rng):
    return {"t": TIMES, "y": decay(TIMES, *truth) + NOISE * rng.standard_normal(len(TIMES))}


def scored(interval, truth, batches):
    t, y = (np.concatenate([each[name] for each in batches]) for name in "ty")
    best, covariance = curve_fit(decay, t, y, truth)
    low, high = np.transpose([*interval.values()])
    return {
        "right": bool(((low <= best) & (best <= high)).all()),
        "covered": 100 * np.mean((low <= truth) & (truth <= high)),
        "width": np.median((high - low) / (3.29 * covariance.diagonal() ** 0.5)),
    }


def interrupted(job, kind, after):
    """Do a job that is killed at one of its runs, and then again. Count the runs made twice."""
    calls = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = job(problem_of(kind, calls, after), folder)
        except Killed:
            found = job(problem_of(kind, calls), folder)
    return found | {"runs": len(calls), "repeated": len(calls) - len(set(calls))}


def calibration(name, kind, seed):
    rng, start = np.random.default_rng(seed), time.process_time()
    truth = rng.uniform([1.5, 0.5], [3.5, 1.7])
    data = measured(truth, rng)

    def job(problem, folder):
        options = {"model": MODELS[name], "batch_size": 3, "device": device(), "seed": seed}
        result = bt.calibrate(problem, data, path=folder, **options)
        warned = any(isinstance(each, DOUBTS) for each in result.warnings)
        verdicts = {"verified": result.verified, "or warned": result.verified or warned}
        return scored(result.interval(), truth, [data]) | verdicts

    found = interrupted(job, kind, 12)
    return {"model": name, "kind": kind, **found, "seconds": time.process_time() - start}


def twin(name, kind, seed):
    """Follow ten batches, with a step in the rate at the sixth."""
    rng, start = np.random.default_rng(seed), time.process_time()
    before = rng.uniform([1.5, 0.5], [3.5, 0.9])
    after = before + np.array([0, 0.6])
    batches = [measured(before if i < 5 else after, rng) for i in range(10)]

    def job(problem, folder):
        options = {"model": MODELS[name], "batch_size": 3, "device": device(), "seed": seed}
        with bt.Twin(problem, path=folder, **options) as followed:
            steps = [followed.update(each) for each in batches[len(followed.history) :]]
            alarms = followed.history["alarm"].to_numpy()
            warned = any(isinstance(w, DOUBTS) for each in steps for w in each.warnings)
            verdicts = {"noticed": alarms[5:].any(), "false alarms": alarms[:5].sum()}
            return scored(followed.interval(), after, batches[5:]) | verdicts | {"warned": warned}

    found = interrupted(job, kind, 12)
    return {"model": name, "kind": kind, **found, "seconds": time.process_time() - start}


if __name__ == "__main__":
    args = arguments(__doc__, 4, ["calibrate", "twin"])
    jobs = [(name, kind, s) for name in MODELS for kind in ("points", "curve") for s in args.seeds]
    for part, function in {"calibrate": calibration, "twin": twin}.items():
        if part in args.only:
            groups = across(function, jobs).groupby(["model", "kind"], sort=False)
            table = groups.sum()
            table["covered"] = groups["covered"].mean()
            table[["width", "runs", "seconds"]] = groups[["width", "runs", "seconds"]].median()
            show(f"{part}, in {len(args.seeds)} seeds", table.round(2))
