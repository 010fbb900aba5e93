import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import botwin as bt
from botwin.acquisition import EmulatorVariance, FieldEIVAR, PosteriorEIVAR, log_posterior_moments
from botwin.models import Emulator
from tests.acquisition.contract import AcquisitionContract, fitted, refitted, scaled
from tests.helpers import sobol, two_outputs, wave

FIELD = torch.tensor([[0.1, 0.6], [0.3, 0.6], [0.3, 0.6], [0.8, 0.6]], dtype=torch.float64)
FIELD_X, THETA = scaled(FIELD)[:, :1], scaled(FIELD)[0, 1:]
FIELD_Y = 5 + 3 * two_outputs(FIELD) + torch.tensor([[0.2], [-0.4], [0.1], [0.3]])
BASE = 0.3 * torch.eye(4, dtype=torch.float64) + 0.05
NOISE = torch.stack([BASE, 1e4 * BASE])
THETA_REF, X_REF = scaled(sobol(6, 2, seed=9))[:, 1:], scaled(sobol(5, 2, seed=9))[:, :1]
LOG_PRIOR = -0.5 * ((THETA_REF[:, 0] - 20) / 6) ** 2


def at(X, theta):
    return torch.cat([X, theta.expand(len(X), -1)], dim=1)


def joint(model, points):
    """The mean and covariance of all the outputs at some points, one output after another."""
    normal = model.posterior(points).distribution
    return normal.loc, normal.covariance_matrix


def squared_mean_after(y, noise, mean, before, after):
    """The varying term of the paper's eq. 12, as printed."""
    phi = before - after
    density = MultivariateNormal(mean, 0.5 * (noise + before + phi), validate_args=False).log_prob(
        y
    )
    return (density - len(y) * np.log(2 * np.sqrt(np.pi)) - 0.5 * (noise + after).logdet()).exp()


def fall(y, noise, mean, before, after):
    return squared_mean_after(y, noise, mean, before, after) - squared_mean_after(
        y, noise, mean, before, before
    )


def data(model):
    m = model.num_outputs
    return {"field_X": FIELD_X, "field_Y": FIELD_Y[:, :m], "noise": NOISE[:m] if m > 1 else BASE}


class TestPosteriorEIVAR(AcquisitionContract):
    def build(self, model, **options):
        return PosteriorEIVAR(
            model, **data(model), theta_ref=THETA_REF, log_prior=LOG_PRIOR, **options
        )

    def brute_force(self, model, X):
        m, later = model.num_outputs, refitted(model, X)
        y, noise = FIELD_Y[:, :m].T.flatten(), torch.block_diag(*NOISE[:m])
        falls = [
            fall(y, noise, *joint(model, at(FIELD_X, t)), joint(later, at(FIELD_X, t))[1])
            for t in THETA_REF
        ]
        return (torch.stack(falls) * (2 * LOG_PRIOR).exp()).mean().log()


class TestFieldEIVAR(AcquisitionContract):
    kernel = None

    def build(self, model, **options):
        return FieldEIVAR(
            model,
            **data(model),
            theta=THETA,
            X_ref=X_REF,
            discrepancy_kernel=self.kernel,
            **options,
        )

    def brute_force(self, model, X):
        m, later, falls = model.num_outputs, refitted(model, X), []
        for x in X_REF:
            inputs = torch.cat([FIELD_X, x[None]])
            mean, before = joint(model, at(inputs, THETA))
            bias = 0 if self.kernel is None else self.kernel(inputs, inputs).to_dense()
            noises = [torch.block_diag(each, each[:1, :1]) + bias for each in NOISE[:m]]
            ys = []
            for y, mu, noise in zip(FIELD_Y.T[:m], mean.view(m, 5), noises, strict=True):
                forecast = mu[4] + noise[4, :4] @ torch.linalg.solve(noise[:4, :4], y - mu[:4])
                ys += [y, forecast[None]]
            after = joint(later, at(inputs, THETA))[1]
            falls.append(fall(torch.cat(ys), torch.block_diag(*noises), mean, before, after))
        return torch.stack(falls).mean().log()


class TestFieldEIVARWithDiscrepancy(TestFieldEIVAR):
    kinds = ("emulator, two outputs", "stock")
    kernel = RBFKernel().double()


class TestEmulatorVariance(AcquisitionContract):
    def build(self, model, **options):
        return EmulatorVariance(model, **options)

    def brute_force(self, model, X):
        return model.posterior(X, observation_noise=True).distribution.covariance_matrix.logdet()


@torch.no_grad()
def test_lemma_3_1_and_the_expected_fall_match_monte_carlo():
    model, theta, z = fitted("emulator"), THETA[None] + 1, scaled([[0.25, 0.62]])
    mean, covariance = joint(model, torch.cat([at(FIELD_X, theta), z]))
    rng = np.random.default_rng(0)
    draws = torch.tensor(rng.multivariate_normal(mean, covariance, 400_000, method="eigh"))
    likelihood = MultivariateNormal(FIELD_Y[:, 0], BASE).log_prob(draws[:, :4]).exp()
    log_mean, log_variance = log_posterior_moments(model, **data(model), theta=theta)
    assert_close(
        torch.cat([log_mean, log_variance]).exp(),
        torch.stack([likelihood.mean(), likelihood.var()]),
        rtol=0.02,
        atol=0,
    )
    # The fall is the variance that the run's output explains.
    explained = likelihood[draws[:, 4].argsort()].view(200, -1).mean(1).var()
    assert_close(
        PosteriorEIVAR(model, **data(model), theta_ref=theta)(z).exp()[0],
        explained,
        rtol=0.05,
        atol=0,
    )


def test_a_missing_reading_is_as_if_omitted_and_noise_takes_any_form():
    model, X, Y = (
        fitted("emulator"),
        scaled(sobol(5, 2, seed=2)).unsqueeze(1),
        FIELD_Y[:, :1].clone(),
    )
    expected = PosteriorEIVAR(model, FIELD_X[1:], Y[1:], 0.25 * torch.eye(3), THETA_REF)(X)
    Y[0] = torch.nan
    for noise in (0.25, [0.25] * 4, 0.25 * np.eye(4)):
        assert_close(PosteriorEIVAR(model, FIELD_X, Y, noise, THETA_REF)(X), expected)


@pytest.mark.parametrize("kind", ["rbf", "matern32", "stock"])
def test_many_distinct_inputs_are_approximated_closely(kind):
    Z, x, z = sobol(25, 2), sobol(300, 1, seed=1), torch.tensor([[0.42, 0.61]], dtype=torch.float64)
    model = SingleTaskGP(Z, wave(Z)) if kind == "stock" else Emulator(Z, wave(Z), kernel=kind).fit()
    theta, noise = (
        torch.tensor([[0.6]], dtype=torch.float64),
        0.04 * torch.eye(300, dtype=torch.float64),
    )
    y = wave(at(x, theta)) + 0.2 * torch.tensor(np.random.default_rng(0).standard_normal((300, 1)))
    with torch.no_grad():
        exact = fall(
            y[:, 0], noise, *joint(model, at(x, theta)), joint(refitted(model, z), at(x, theta))[1]
        ).log()
        assert float(PosteriorEIVAR(model, x, y, noise, theta)(z)) == pytest.approx(
            float(exact), abs=0.5 if "matern" in kind else 0.01
        )


@torch.no_grad()
def test_loadings_give_the_criteria_of_the_readings_that_they_make():
    T, z = sobol(7, 1), torch.tensor([[0.55], [0.2]], dtype=torch.float64)
    model = Emulator(
        T, torch.cat([(9 * T).sin(), (7 * T).cos(), (5 * T).sin(), T**3], 1), kernel="matern32"
    ).fit()
    loadings, new = torch.tensor(np.random.default_rng(0).standard_normal((2, 5, 2))).split(
        [4, 1], dim=1
    )
    theta, later = torch.tensor([[0.5]], dtype=torch.float64), refitted(model, z)
    mean, before = joint(model, theta)
    Y = (torch.block_diag(*loadings) @ mean).view(2, 4).T + 0.1

    def exact(maps, y):
        D = torch.block_diag(*maps)
        noise = 0.05 * torch.eye(len(D), dtype=torch.float64)
        return fall(y, noise, D @ mean, D @ before @ D.T, D @ joint(later, theta)[1] @ D.T).log()

    ours = PosteriorEIVAR(model, FIELD_X, Y, 0.05, theta, loadings=loadings)(z)
    assert_close(ours[0], exact(loadings, Y.T.flatten()))
    ours = FieldEIVAR(
        model, FIELD_X, Y, 0.05, theta, X_REF[:1], loadings=loadings, loadings_ref=new
    )(z)
    y = torch.cat([Y, (torch.block_diag(*new) @ mean)[None]]).T.flatten()
    assert_close(ours[0], exact(torch.cat([loadings, new], dim=1), y))


def test_thousands_of_readings_with_tiny_noise_stay_finite():
    Z, x = sobol(20, 2), sobol(3000, 1, seed=1)
    model, y = Emulator(Z, 1e-6 * wave(Z)).fit(), 1e-6 * wave(at(x, torch.tensor([0.6])))
    for criterion in (
        PosteriorEIVAR(model, x, y, 1e-24, sobol(9, 1)),
        FieldEIVAR(model, x, y, 1e-24, [0.6], x[:9]),
    ):
        for q in (1, 2):
            assert criterion(sobol(6, 2, seed=2).view(-1, q, 2)).isfinite().all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"noise": -BASE}, "not positive definite"),
        ({"noise": torch.ones(4, 4)}, "not positive definite"),
        ({"noise": BASE.tril()}, "not symmetric"),
        ({"noise": 0.0}, "above 0"),
        ({"noise": torch.eye(3)}, "4 x 4"),
        ({"log_prior": torch.full((6,), -torch.inf)}, "no mass"),
        ({"field_Y": FIELD_Y}, "2 columns"),
        ({"theta_ref": THETA_REF.repeat(1, 2)}, "3 columns, but the model has 2"),
    ],
)
def test_bad_input(changes, cause):
    model = fitted("emulator")
    with pytest.raises(bt.BotwinError, match=cause):
        PosteriorEIVAR(model, **data(model) | {"theta_ref": THETA_REF} | changes)
