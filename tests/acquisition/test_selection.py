import copy

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from botwin.acquisition import LogKnowledgeGradient, LogLocalTime
from botwin.models import PathBelief, SummaryBelief
from botwin.models.beliefs.student import log_excess
from tests.acquisition.contract import AcquisitionContract, refitted, scaled
from tests.helpers import sobol

REFERENCE = scaled(sobol(12, 2, seed=11))


def local_time(gap, sd):
    return integrate.quad(
        lambda y: (y - abs(gap)) * stats.norm.pdf(y, 0, sd), abs(gap), abs(gap) + 10 * sd, epsabs=0
    )[0]


def given_the_later(model, X):
    """Yield each point, with the model that has had those after it."""
    for i in range(len(X)):
        later = X[i + 1 :]
        yield (
            X[i : i + 1],
            refitted(model, later, model.posterior(later).mean) if len(later) else model,
        )


class TestLocalTime(AcquisitionContract):
    kinds, tolerance = ("emulator", "stock"), 1e-4

    def build(self, model, **options):
        return LogLocalTime(model, 5.5, **options)

    def brute_force(self, model, X):
        beliefs = [each.posterior(x) for x, each in given_the_later(model, X)]
        return np.log(
            [local_time(b.mean.item() - 5.5, b.variance.sqrt().item()) for b in beliefs]
        ).mean()


class TestKnowledgeGradient(AcquisitionContract):
    kinds, tolerance = ("emulator", "stock"), 1e-3

    def build(self, model, **options):
        return LogKnowledgeGradient(model, REFERENCE, **options)

    def brute_force(self, model, X):
        z, total = np.linspace(-12, 12, 40_001), 0
        for x, each in given_the_later(model, X):
            reading, now = each.posterior(x, observation_noise=True), each.posterior(REFERENCE).mean
            moved = (
                refitted(each, x, reading.mean + reading.variance.sqrt()).posterior(REFERENCE).mean
            )
            lines = now.numpy() + (moved - now).numpy() * z
            total += np.log(
                np.trapezoid((lines.max(0) - lines[now.argmax()]) * stats.norm.pdf(z), z)
            )
        return total / len(X)


def test_local_time_adds_up_over_the_real_systems_decisions():
    rng, knots = np.random.default_rng(0), np.array([[0.0], [1.0]])
    belief = SummaryBelief(2, knots=knots)
    for x in rng.random(8):
        belief.update(1, x + rng.normal(0, 0.3), [x])
    posterior = belief.posterior(torch.tensor([[0.0, 1], [1.0, 1]]))
    gaps, sds = posterior.mean[:, 0].numpy() - [0.1, 0.8], posterior.variance[:, 0].sqrt().numpy()
    score = LogLocalTime(belief, [0.1, 0.8], X_ref=knots)(torch.tensor([[0.5, 1.0]]))
    assert score.exp().item() == pytest.approx(sum(map(local_time, gaps, sds)))


@pytest.mark.parametrize("maximize", [True, False])
def test_the_corrected_proposition_5_matches_monte_carlo(maximize):
    """Draw the truth from the belief, a path from the truth, and update by Proposition 4."""
    rng, knots, rho, L = np.random.default_rng(1), np.linspace(0, 1, 3)[:, None], 0.6, 2
    R, belief = (
        rho ** abs(np.subtract.outer(range(L), range(L))),
        PathBelief(1, correlation=rho, knots=knots),
    )
    for x in [0.1, 0.5, 0.9]:
        belief.update(0, rng.multivariate_normal(np.zeros(L), R), [x])
    points = torch.tensor([[0.0, 0], [0.5, 0], [1.0, 0], [0.8, 0]], dtype=torch.float64)
    exact = LogKnowledgeGradient(copy.deepcopy(belief), points[:3], maximize=maximize)(points[3:])

    moments, count = belief.moments(points), 400_000
    (_, variance, dof, _), mean = belief._scalars[0], moments.mean.numpy()
    shape, ones = moments.scale.numpy() / variance, np.linalg.solve(R, np.ones(L))
    sigma = np.sqrt(variance * dof / rng.chisquare(dof, (count, 1)))
    truth = mean + sigma * rng.multivariate_normal(np.zeros(4), shape, count)
    paths = truth[:, 3:] + sigma * rng.multivariate_normal(np.zeros(L), R, count)
    gain = np.linalg.solve(shape[3, 3] + R, np.ones((L, 1)) * shape[3, :3])
    updated, sign = mean[:3] + (paths - mean[3]) @ gain, 1 if maximize else -1
    rise = (sign * updated).max(1) - sign * updated[:, (sign * mean[:3]).argmax()]
    assert moments.noise[3].item() == pytest.approx(variance / ones.sum())
    assert exact.exp().item() == pytest.approx(rise.mean(), abs=4 * rise.std() / count**0.5)


@pytest.mark.parametrize(("c", "dof"), [(0.0, 3.0), (2.0, 2.5), (9.0, 40.0), (50.0, 3000.0)])
def test_the_tail_of_a_t_in_logs(c, dof):
    at = stats.t.logpdf(c, dof)
    tail = integrate.quad(lambda u: u * np.exp(stats.t.logpdf(c + u, dof) - at), 0, np.inf)[0]
    assert log_excess(torch.tensor(c).double(), torch.tensor(dof)).item() == pytest.approx(
        np.log(tail) + at, abs=3e-3
    )
