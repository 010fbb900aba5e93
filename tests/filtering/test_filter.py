"""The filter against dense Gaussian algebra, quadrature and sampling."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from botwin.basis import features
from botwin.filtering import settings
from botwin.filtering.batch import Batch, Linearisation, Memory
from botwin.filtering.branching import branched
from botwin.filtering.kalman import Smoother
from botwin.filtering.learning import learned
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.resolution import Resolution
from botwin.filtering.tempering import tempered
from botwin.filtering.update import updated
from botwin.filtering.window import likely_rows
from botwin.interfaces import Prediction
from botwin.monitoring import MixtureDetector
from botwin.problem.ranges import Space
from botwin.twin.uncertainty import Uncertainty
from tests.helpers import autoregressive

SPACE = Space({"k": (0, 1)})
KNOWN = {
    "walk": 1e-4,
    "slope_walk": 1e-5,
    "effect": 4e-4,
    "slope_effect": 3e-4,
    "noise": 0.05,
    "correlated": 0.6,
    "length": 3,
}
KNOWN |= {"lasting": 1e-3, "fading": 0.25, "discrepancy": 2e-3, "renewal": 2e-4}


def model_with(inputs=1, **values):
    model = StateSpace.plain(SPACE, np.ones(1), inputs=inputs)
    known = {name: np.full(1, float(value)) for name, value in values.items()}
    return replace(model, variances=replace(model.variances, **known))


def batch_of(step, x, y, elapsed=1.0):
    """The readings of ``k (1 + x)``, linearised at 0.5."""
    line = Linearisation(np.array([0.5]), 0.5 + 0.5 * x, (1 + x)[..., None], 0 * x)
    return Batch(step, elapsed, x, y, 0 * y, np.ones(y.shape), np.arange(1.0, len(y) + 1), 0, line)


def dense_covariances(model, batches):
    """Return those of the values and of the readings, and between them, from each part's own."""
    gaps = np.array([each.elapsed for each in batches])
    t, which = gaps.cumsum(), np.repeat(range(len(batches)), [len(each) for each in batches])
    since = (t[:, None] - t + gaps).clip(0) * np.tri(len(t))  # how long each slope has acted
    values = 1 / 12 + np.outer(t, t) * settings.FIRST_SLOPE**2 / 12
    values = (
        values
        + KNOWN["walk"] * np.minimum.outer(t, t)
        + KNOWN["slope_walk"] * since * gaps @ since.T
    )
    x, apart = np.vstack([each.X for each in batches]), abs(t[which, None] - t[which])
    J, basis = np.eye(len(t))[which] * (1 + x), features(x, model.functions)
    rows = [abs(np.subtract.outer(each.positions, each.positions)) for each in batches]
    serial = block_diag(*(np.exp(-each / KNOWN["length"]) for each in rows))
    share, effects = KNOWN["correlated"], KNOWN["effect"] * np.eye(len(t))
    readings = J @ (values + effects) @ J.T + KNOWN["lasting"] * np.exp(-apart * KNOWN["fading"])
    places = np.hstack([np.arange(1 - len(e), len(e), 2) / len(e) for e in batches])
    trends = np.sqrt(3) * places[:, None] * J
    readings += KNOWN["slope_effect"] * trends @ trends.T
    readings += KNOWN["discrepancy"] * basis @ basis.T * np.exp(-apart * 0.05)
    readings += KNOWN["noise"] ** 2 * (share * serial + (1 - share) * np.eye(len(x)))
    return values, readings, values @ J.T


def uneven_batches():
    rng, batches = np.random.default_rng(0), []
    for step, (gap, rows) in enumerate(zip([0, 1, 3, 0.5, 1, 2], [6, 1, 4, 7, 3, 5], strict=True)):
        x = rng.random((rows, 1))
        batches.append(batch_of(step, x, 0.52 * (1 + x) + rng.normal(0, 0.05, x.shape), gap))
    return batches


def test_the_kalman_filter_and_smoother_match_one_dense_gaussian():
    model, batches = model_with(**KNOWN), uneven_batches()
    values, readings, across = dense_covariances(model, batches)
    errors = np.vstack([each.residuals for each in batches])[:, 0]

    found = Smoother(model, batches, np.zeros((6, 2))).smooth(model.variances)
    expected = stats.multivariate_normal(cov=readings).logpdf(errors)
    assert found.evidence - len(errors) / 2 * np.log(2 * np.pi) == pytest.approx(expected, abs=1e-3)
    gain = np.linalg.solve(readings, across.T).T
    np.testing.assert_allclose(found.means[:, 0], 0.5 + gain @ errors, atol=1e-5)
    variances = (values - gain @ across.T).diagonal()
    np.testing.assert_allclose(found.covariances[:, 0, 0], variances, 1e-3)


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_smoothers_gradient_matches_finite_differences(dynamic):
    model, batches = replace(model_with(**KNOWN), dynamic=dynamic), uneven_batches()
    growth = {"growth": np.array([[0.5, -1.0]]), "ends": np.array([[[0, 1], [0.5, 0.9]]])}
    model = replace(model, variances=(known := replace(model.variances, **growth)))
    for t, batch in enumerate(batches if dynamic else ()):
        decays = np.exp(-batch.positions[:, None, None] / [8, 2])
        edge = np.array([0.5]), np.array([0.7]), np.array([[1.2]])
        batches[t] = replace(batch, memory=Memory(*edge, decays, np.array([[0.3, 0.7]])))
    smoother = Smoother(model, batches, np.outer(np.arange(6) == 3, [0.01, 0]))
    for name, gradient in smoother.gradient(known, smoother.smooth(known)).items():
        for index in np.ndindex(gradient.shape):
            step = np.zeros(gradient.shape)
            step[index] = 1e-4 * getattr(known, name)[index]
            ends = [replace(known, **{name: getattr(known, name) + e}) for e in (-step, step)]
            low, high = (smoother.smooth(each).evidence for each in ends)
            assert gradient[index] == pytest.approx((high - low) / (2 * step[index]), 1e-3), name


def hypotheses(model, means, deviations, weights):
    h, d = len(means), model.layout.size
    states, covariances = np.zeros((h, d)), np.zeros((h, d, d))
    states[:, 0], covariances[:, 0, 0] = means, np.square(deviations)
    past = (np.zeros((h, settings.HORIZON, *shape)) for shape in ([], [2], [1]))
    return Mixture(np.log(weights), states, covariances, *past, np.zeros(h))


def test_the_update_matches_quadrature_on_a_curved_model_with_a_spike_and_a_limit():
    rng, x = np.random.default_rng(1), np.linspace(0.1, 1, 40)[:, None]
    y = np.sin(4 * 0.3 * x) + rng.normal(0, 0.05, x.shape)
    y[7], y[-1], side = 3.0, 0.85, np.eye(40, 1, -39)
    model = model_with(inputs=0, noise=0.05)

    def forward(theta, which=None):
        angle = 4 * theta[:, None] * x
        return Prediction(np.sin(angle), (4 * x * np.cos(angle))[..., None], 0 * angle)

    line = Linearisation.of(np.array([0.3]), forward(np.array([[0.3]])))
    batch = Batch(0, 1.0, x[:, :0], y, side, np.ones(y.shape), np.arange(1.0, 41), 0, line)
    centres, deviations = np.array([0.33, 0.2]), np.array([0.02, 0.2])
    posterior, *_ = updated(
        model, hypotheses(model, centres, deviations, [0.5, 0.5]), batch, forward
    )

    grid = np.linspace(0.25, 0.35, 2001)
    noise = stats.t(5, forward(grid[:, None]).mean[..., 0], 0.05 * 0.75**0.5)
    logs = np.delete(noise.logpdf(y.T), [7, 39], 1).sum(1) + noise.logsf(y.T)[:, -1]
    joint = stats.norm.pdf(grid, centres[:, None], deviations[:, None]) * np.exp(logs - logs.max())
    means = joint @ grid / joint.sum(1)
    spreads = np.sqrt(joint @ grid**2 / joint.sum(1) - means**2)
    np.testing.assert_allclose(posterior.weights, joint.sum(1) / joint.sum(), atol=0.02)
    np.testing.assert_allclose(posterior.means[:, 0], means, atol=0.2 * spreads.min())
    np.testing.assert_allclose(posterior.variances[:, 0] ** 0.5, spreads, rtol=0.15)


def test_reduction_keeps_the_moments_the_first_hypothesis_and_a_light_distant_mode():
    rng, model = np.random.default_rng(0), model_with()
    means = np.append(rng.normal(0.3, 0.01, 59), 0.8)
    whole = hypotheses(
        model, means, np.full(60, 0.01), np.append(rng.random(59), 1e-3)
    ).normalised()
    reduced = whole.reduced(np.array([0]))
    assert len(reduced) == settings.HYPOTHESES
    assert (reduced.means[0, 0], reduced.means[:, 0].max()) == (means[0], pytest.approx(0.8))
    mean = reduced.weights @ reduced.means[:, 0]
    assert mean == pytest.approx(np.average(means, weights=whole.weights))
    second = reduced.weights @ (reduced.means[:, 0] ** 2 + reduced.variances[:, 0])
    assert second == pytest.approx(whole.weights @ means**2 + 1e-4)


def test_a_jump_is_not_born_with_the_slope_of_a_light_hypothesis():
    model, batch = model_with(noise=0.05), uneven_batches()[1]
    belief = hypotheses(model, np.full(3, 0.5), np.full(3, 0.01), [0.2, 0.799, 0.001])
    belief.covariances[2, 1, 1] = 0.01**2
    branches = branched(model, belief, batch, Resolution.of(model, [batch]))
    jumps = branches.hypotheses[branches.shocked[:, 0]]
    assert not jumps.variances[:, model.layout.slope].any()
    assert np.exp(jumps.log_weights).sum() == pytest.approx(0.0035, rel=0.2)


def test_the_best_fit_is_least_squares_on_the_simulator_and_its_discrepancy():
    model, x = model_with(noise=0.01), np.linspace(0, 1, 50)[:, None]
    layout, batch = model.layout, batch_of(0, x, 0 * x)
    state = np.zeros(layout.size)
    state[layout.value] = 0.4
    state[layout.discrepancy] = np.random.default_rng(0).normal(0, 0.1, model.functions)
    readings = 0.4 * (1 + x) + model.error_design(batch) @ state

    batch = replace(batch, projection=model.projection(batch))
    best = model.best_fit(batch.projection) @ state
    assert best[layout.value] == pytest.approx(np.linalg.lstsq(1 + x, readings)[0][0], abs=1e-5)
    left = model.orthogonal(batch, model.error_design(batch), batch.linear.jacobian[None])[0]
    np.testing.assert_allclose(best[layout.value] * (1 + x) + left @ best, readings)


@pytest.mark.parametrize(("creep", "least", "most"), [(0.0, 0.05, 0.06), (1.0, 0.9, 1.0)])
def test_the_last_batch_stands_for_the_next_as_far_as_the_inputs_creep(creep, least, most):
    rng = np.random.default_rng(0)
    inputs = [creep * t / 20 + 0.02 * rng.random((30, 1)) for t in range(20)]
    weights = likely_rows([batch_of(t, x, x) for t, x in enumerate(inputs)]).size ** -2
    assert least - 1e-6 < weights[-30:].sum() / weights.sum() < most


def test_learning_finds_the_variances_that_made_the_readings():
    rng, batches = np.random.default_rng(0), []
    for step in range(50):
        x = rng.random((20, 1))
        y = (0.5 + rng.normal(0, 0.03)) * (1 + x) + 0.05 * autoregressive(0.6, 20, step)[:, None]
        batches.append(batch_of(step, x, y))
    found = learned(model_with(noise=0.1), batches)
    assert found.effect.item() ** 0.5 == pytest.approx(0.03, rel=0.3)
    assert found.noise.item() == pytest.approx(0.05, rel=0.15)
    assert (found.correlated * np.exp(-1 / found.length)).item() == pytest.approx(0.6, abs=0.1)
    assert max(found.walk.item(), found.discrepancy.item()) < 1e-4


@pytest.mark.parametrize(("rho", "inflation"), [(0.3, 1), (0.9, 19)])
def test_errors_that_run_on_are_tempered_by_their_autocorrelation_time(rho, inflation):
    errors, x = autoregressive(rho, 6000, 0).reshape(-1, 100, 1), np.zeros((100, 1))
    batches = [batch_of(step, x, 0.5 + each) for step, each in enumerate(errors)]
    found = tempered(replace(model_with(), dynamic=True), batches)
    assert found.inflation.item() == pytest.approx(inflation, rel=0.25)


def two_modes():
    covariances = np.array([np.diag([4e-4, 1e-6]), np.diag([1e-4, 0.0])])
    moving = np.array([[1e-5], [0.0]])
    means = np.array([[0.3, 0.002], [0.7, 0.0]])
    found = MixturePosterior(
        np.array([0.5]), np.array([0.7, 0.3]), means, covariances, moving, 0 * moving
    )
    return found.centred(SPACE)


@pytest.mark.parametrize(
    "posterior",
    [two_modes(), two_modes().after(20), Uncertainty(np.array([0.4]), np.array([[4e-4]]), 5.0)],
    ids=["mixture", "projected", "student"],
)
def test_a_posteriors_draws_density_intervals_and_modes_agree(posterior):
    grid = np.linspace(0, 1, 20_001)
    density = np.exp(posterior.log_density(SPACE, grid[:, None]))
    below = density.cumsum() / density.sum()
    draws = posterior.sample(SPACE, 4000, np.random.default_rng(0))[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 0.01
    ends = np.interp([0.05, 0.95], below, grid)
    assert posterior.intervals(SPACE, 0.9)["k"] == pytest.approx(ends, abs=1e-3)
    peaks = grid[1:-1][(density[1:-1] > density[:-2]) & (density[1:-1] > density[2:])]
    assert np.sort(posterior.modes[:, 0]) == pytest.approx(peaks, abs=1e-3)
    assert posterior.log_density(SPACE, np.array([[1.1]])) == -np.inf


def test_the_alarm_on_its_own_passes_over_a_spike_and_a_drift_and_finds_a_rise():
    rng, detector, found = np.random.default_rng(0), MixtureDetector(), []
    for t in range(30):
        residuals = rng.normal([0.05 * t, 100], [1, 30 if t >= 24 else 3], (8, 2))
        residuals[0] += 50 * (t == 10), np.nan
        found.append(detector.update(residuals[: 0 if t == 5 else 8]))
    assert [each.onset for each in found if each.alarm] == [24]
