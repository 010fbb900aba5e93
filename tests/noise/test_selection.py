import numpy as np
import pytest

from botwin.noise.fitting import Regression
from botwin.noise.growth import SIZE
from botwin.noise.model import Noise
from botwin.noise.selection import Setting, select
from botwin.noise.series import ROWS, axes
from tests.helpers import autoregressive

X = np.linspace(0, 1, 200)


def found(r, inputs=X, *, times=None, side=0, sd=None, doubt=0.0, mean=None):
    inputs, seen = np.c_[inputs], np.ones(len(r), dtype=bool)
    J, mean = 100 * np.c_[seen, inputs], 10 + 20 * inputs[:, 0] if mean is None else mean
    plain = Noise(seen, side * np.ones(len(r)), (sd or 1.0) * seen, {} if sd else {"level": 0.0})
    setting = Setting(inputs, mean + r, doubt * seen, list(axes(inputs, times, seen)))
    return select(Regression(r, J, 1e-7), plain, setting)


def white(seed, count=200):
    return np.random.default_rng(seed).standard_normal(count)


def test_clean_noise_is_nearly_always_left_plain():
    findings = [found(white(seed, n), X[:n]) for seed in range(50) for n in (15, 60)]
    assert sum(bool(each.support) or each.outliers.any() for each in findings) <= 8


@pytest.mark.parametrize(
    ("errors", "features"),
    [
        (autoregressive(0.7, 200, 0), {"correlation"}),
        (np.random.default_rng(0).standard_t(3, 200), {"tails"}),
        (white(0) * (1 + 9 * X), {"growth"}),
        (white(0) * (10 - 9 * X), {"growth"}),
        (autoregressive(0.7, 200, 0) * (1 + 9 * X), {"correlation", "growth"}),
    ],
)
def test_each_feature_is_found_and_no_other(errors, features):
    assert set(found(errors).support) == features


def test_gross_errors_neither_hide_a_correlation_nor_join_it():
    errors = autoregressive(0.8, 200, 1)
    alike = np.corrcoef(errors[1:], errors[:-1])[0, 1]
    errors[[20, 21, 150]] += -9999, -9999, 15
    finding = found(errors)
    assert np.flatnonzero(finding.outliers).tolist() == [20, 21, 150]
    noise = finding.fit.noise
    assert noise.correlation(noise.point)[0].item() == pytest.approx(alike, abs=0.05)


def test_a_smooth_misfit_has_an_independent_part():
    noise = found(white(0) + 2 * np.sin(12 * X)).fit.noise
    assert noise.values["white"] > -2.5
    assert noise.values["length"] > np.log(10)


def test_the_axis_may_be_the_rows_or_an_input_within_each_experiment():
    shuffled = np.random.default_rng(0).permutation(X)
    by_rows = found(autoregressive(0.7, 200, 0), shuffled, times=np.arange(200.0))
    assert by_rows.fit.noise.axis.along == ROWS
    errors = np.concatenate([autoregressive(0.7, 50, seed) for seed in range(4)])
    axis = found(errors, np.c_[np.repeat(np.arange(4) / 3, 50), np.tile(X[::4], 4)]).fit.noise.axis
    assert (axis.along, axis.series.max()) == (1, 3)


def test_readings_that_escape_a_limit_are_not_taken_for_correlated():
    mean = 20 * np.exp(-8 * X)
    readings = [mean + white(seed) for seed in range(12)]
    findings = [found(np.maximum(y, 0.3) - mean, side=-1 * (y < 0.3), mean=mean) for y in readings]
    assert sum("correlation" in each.support for each in findings) <= 2


def test_near_a_limit_correlated_readings_are_thinned():
    mean = 20 * np.exp(-4 * X)
    y = mean + autoregressive(0.8, 200, 0)
    noise = found(np.maximum(y, 1) - mean, side=-1 * (y < 1), mean=mean).fit.noise
    assert noise.used[:50].all()
    assert noise.used[150:].mean() < 0.4


def test_the_emulators_error_is_not_taken_for_noise():
    smooth = np.sin(12 * X) + 0.1 * white(0)
    assert found(smooth).support
    assert not found(smooth, doubt=0.7).support


def test_one_exact_reading_does_not_pay_for_a_size_that_falls_to_nothing():
    for seed in range(5):
        assert "growth" not in found(np.r_[0, white(seed, 29)], X[:30] * 6).support


@pytest.mark.parametrize(("sd", "excess"), [(1.0, 1), (1.2, 1), (0.2, 5), (10, 0.1), (1e4, 1)])
def test_a_stated_size_is_held_unless_it_is_too_small(sd, excess):
    finding = found(white(0), sd=sd)
    assert finding.excess == pytest.approx(excess, rel=0.1)
    assert ("level" in finding.fit.noise.values) == (excess > 1)


def test_a_pile_is_never_fitted_with_no_noise():
    mean = 10 + 20 * X
    finding = found(np.maximum(mean + white(0), 14) - mean)
    assert len(finding.piled) > 30
    assert not finding.support


def test_a_stuck_sensor_is_named_and_hides_no_correlation():
    mean = 10 + 20 * X
    y = mean + autoregressive(0.8, 200, 0)
    y[100:108] = y[100]
    finding = found(y - mean, mean=mean)
    assert (finding.piled, "correlation" in finding.support) == ([*range(100, 108)], True)


def test_a_rounded_plateau_that_the_fit_misses_is_no_pile_but_a_limit_is():
    mean = 20 + 30 * np.maximum(X - 0.3, 0)
    y = (mean - 0.8 * np.cos(3 * X) ** 2 * (X > 0.3) - 0.5 + 0.03 * white(0)).round(1)
    assert not found(y - mean, mean=mean).piled
    assert found(np.maximum(y, 20.5) - mean, mean=mean).piled


def test_a_count_is_no_surer_than_its_rounding():
    mean = 200 * np.exp(-12 * X)
    noise = found(np.random.default_rng(0).poisson(mean) - mean, mean=mean).fit.noise
    assert (noise.growth.driver, "tail" in noise.values) == (SIZE, False)
    assert noise.scales(noise.point).min() > 0.1


def test_skewed_noise_is_fitted_by_its_mean():
    errors = np.random.default_rng(0).exponential(size=200) - 1
    finding = found(errors)
    assert not finding.support
    assert finding.fit.residuals.mean() == pytest.approx(0, abs=0.01)


def test_coarsely_rounded_readings_are_no_outliers():
    for mean in (20.25 * (1 - np.exp(-30 * X)), 20.2 + 0 * X):
        finding = found((mean + 0.3 * white(0)).round() - mean, mean=mean)
        assert not finding.support
        assert not finding.outliers.any()
