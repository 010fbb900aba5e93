import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from scipy import integrate, stats

import botwin as bt
from botwin.acquisition import LogRootFindingEI, LogRootFindingPI, RootFindingUCB
from tests.acquisition.contract import AcquisitionContract, fitted, scaled

TARGET, BEST = 5.5, 0.4


class RootContract(AcquisitionContract):
    kinds = ("emulator", "stock")
    tolerance = 0.03  # several points are scored by quasi-random draws

    def draws(self, model, X):
        normal = model.posterior(X).distribution
        mean, covariance = normal.mean.numpy(), normal.covariance_matrix.numpy()
        return mean, np.random.default_rng(0).multivariate_normal(mean, covariance, 200_000)


class TestUCB(RootContract):
    def build(self, model, **options):
        return RootFindingUCB(model, beta=4.0, target=TARGET, **options)

    def brute_force(self, model, X):
        mean, draws = self.draws(model, X)
        return (np.sqrt(2 * np.pi) * abs(draws - mean) - abs(mean - TARGET)).max(1).mean()


class TestEI(RootContract):
    def build(self, model, **options):
        return LogRootFindingEI(model, TARGET + 3, TARGET, **options)

    def brute_force(self, model, X):
        return np.log((3 - abs(self.draws(model, X)[1] - TARGET).min(1)).clip(0).mean())


class TestPI(RootContract):
    def build(self, model, **options):
        return LogRootFindingPI(model, TARGET + 2, TARGET, **options)

    def brute_force(self, model, X):
        return np.log(np.mean(abs(self.draws(model, X)[1] - TARGET).min(1) < 2))


@torch.no_grad()
@pytest.mark.parametrize("band", [1e-9, 1e-4, 0.3, 5.0])
@pytest.mark.parametrize("away", [0.0, 2.0, 30.0])
def test_one_point_is_exact_in_the_tails_and_for_thin_bands(band, away):
    model, X = fitted("stock"), scaled([[0.32, 0.58]])
    mean, sd = model.posterior(X).mean.item(), model.posterior(X).variance.sqrt().item()
    target, b = mean + away * sd, band * sd
    peak = stats.norm.logpdf(max(away - band, 0))

    def log_integral(weight):
        def integrand(u):
            return weight(u) * np.exp(stats.norm.logpdf(away + band * u) - peak)

        return np.log(band * integrate.quad(integrand, -1, 1, points=[0], epsabs=0)[0]) + peak

    assert RootFindingUCB(model, 9.0, target)(X).item() == pytest.approx((3 - away) * sd)
    for criterion, weight in [
        (LogRootFindingPI, np.ones_like),
        (LogRootFindingEI, lambda u: b * (1 - abs(u))),
    ]:
        assert criterion(model, target + b, target)(X).item() == pytest.approx(
            log_integral(weight), abs=1e-3
        )


def test_several_outputs_need_a_transform():
    model, X = fitted("emulator, two outputs"), scaled([[0.3, 0.6]])
    with pytest.raises(bt.SettingError, match="posterior_transform"):
        RootFindingUCB(model)
    second = ScalarizedPosteriorTransform(X.new_tensor([0.0, 1.0]))
    score = RootFindingUCB(model, 0.0, posterior_transform=second)(X)
    assert score.item() == pytest.approx(-model.posterior(X).mean[0, 1].abs().item())
