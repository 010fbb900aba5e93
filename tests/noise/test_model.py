import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.special import expit

from botwin.noise.fitting import Fit, Regression
from botwin.noise.growth import SIZE, Growth, drivers
from botwin.noise.model import Noise
from botwin.noise.series import Axis
from botwin.surrogate.serial import SerialCovariance

RNG, N = np.random.default_rng(0), 40
T, SERIES, SIZES = RNG.uniform(0, 30, N), RNG.integers(2, size=N), RNG.uniform(0.5, 2, N)
USED, R = np.arange(N) % 7 > 0, RNG.standard_normal(N)


def correlated(**values):
    return Noise(USED, np.zeros(N), SIZES, values, Axis(0, T, SERIES))


def dense(noise):
    values = noise.values
    white = expit(values["white"]) if "white" in values else 0
    alike = np.exp(-abs(T[:, None] - T) / np.exp(values["length"])) * (SERIES[:, None] == SERIES)
    scale = SIZES * np.exp(values["level"])
    return (((1 - white) * alike + white * np.eye(N)) * np.outer(scale, scale))[USED][:, USED]


@pytest.mark.parametrize("white", [{}, {"white": -1.0}])
def test_uneven_steps_gaps_and_series_match_the_dense_density(white):
    noise, lengths = correlated(level=0.3, length=0.0, **white), np.array([-1.0, 0.5, 3.0])
    found = noise.log_density(np.tile(R[noise.rows], (3, 1)), noise.sets(3, length=lengths))
    exact = [stats.multivariate_normal(cov=dense(noise.having(length=e))) for e in lengths]
    np.testing.assert_allclose(found, [each.logpdf(R[USED]) for each in exact])


def test_the_criteria_get_the_same_covariance():
    noise = correlated(level=0.3, length=1.0, white=-1.0)
    scale = torch.tensor(noise.scales(noise.point)[0, USED])
    covariance, eye = SerialCovariance(noise, scale, scale**0), torch.eye(USED.sum()).double()
    np.testing.assert_allclose(covariance.solve(eye), np.linalg.inv(dense(noise)), atol=1e-10)
    assert float(covariance.log_determinant) == pytest.approx(np.linalg.slogdet(dense(noise))[1])


@pytest.mark.parametrize("tail", [{}, {"tail": 0.25}])
def test_tails_growth_and_limits_match_scipy(tail):
    side, mean = np.resize([0.0, 0, -1, 0, 1], N), np.linspace(1, 5, N)
    growth = Growth.of(SIZE, drivers(np.empty((N, 0)), mean))
    values = {"level": 0.2, "ratio": np.log(10), "bend": 1.0, **tail}
    noise = Noise(np.ones(N, dtype=bool), side, SIZES, values, growth=growth)
    [scale] = noise.scales(noise.point)
    assert (scale / SIZES)[-1] / (scale / SIZES)[0] == pytest.approx(10)
    law = stats.t(4, scale=scale) if tail else stats.norm(scale=scale)
    exact = np.select([side < 0, side > 0], [law.logcdf(R), law.logsf(R)], law.logpdf(R)).sum()
    assert noise.log_density(R[None, noise.rows], noise.point) == pytest.approx(exact)
    e, step = R[None, noise.rows], 1e-6 * np.eye(N)
    numeric = (noise.standard(e - step, noise.point) - noise.standard(e + step, noise.point)) / 2e-6
    np.testing.assert_allclose(noise.slopes(e, noise.point)[0], numeric.T, atol=1e-6)


def test_a_stated_size_is_the_standard_deviation_whatever_the_tails():
    noise = Noise(np.ones(1, dtype=bool), np.zeros(1), np.array([3.0]), {"tail": 0.2})

    def weighted(r):
        return r**2 * np.exp(noise.log_density(np.array([[r]]), noise.point)[0])

    assert integrate.quad(weighted, -np.inf, np.inf)[0] == pytest.approx(9)


def test_the_evidence_integrates_the_parameters_out():
    J = 3 * np.column_stack([np.ones(N), T / 30])
    fit = Fit.of(Regression(R, J, 1e-9), correlated(level=0.0, length=1.0, white=0.0))

    def exact(noise):
        return stats.multivariate_normal(cov=dense(noise) + J[USED] @ J[USED].T).logpdf(R[USED])

    assert fit.evidence == pytest.approx(exact(fit.noise), abs=1e-6)
    nearby = [fit.noise.having(level=fit.noise.values["level"] + each) for each in (-0.02, 0.02)]
    assert max(map(exact, nearby)) < fit.evidence
