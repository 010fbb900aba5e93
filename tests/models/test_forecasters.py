import numpy as np
import pytest
from scipy.signal import lfilter

from botwin.models import JointGP, LaggedGP, TimeIndexGP
from botwin.models.forecasting.regression import OutputRegression

KINDS = [TimeIndexGP, LaggedGP, JointGP]


def series(rows, columns, seed=0):
    return lfilter(
        [1], [1, -0.9], np.random.default_rng(seed).standard_normal((rows, columns)), axis=0
    )


def test_the_papers_forecast_is_that_of_the_likeliest_dense_gp():
    y, t, fits = series(6, 1)[:, 0], np.arange(7.0), []
    for length in np.geomspace(0.1, 10, 13):
        for nugget in (1e-4, 0.01, 0.1, 1.0):  # a huge constant term stands for an unknown mean
            K = np.exp(-0.5 * ((t - t[:, None]) / length) ** 2) + nugget * np.eye(7) + 1e7
            weights, squares = (
                np.linalg.solve(K[:6, :6], K[:6, 6]),
                y @ np.linalg.solve(K[:6, :6], y),
            )
            loss = 5 * np.log(squares) + np.linalg.slogdet(K[:6, :6])[1]
            fits.append((loss, weights @ y, np.sqrt(squares / 5 * (K[6, 6] - weights @ K[:6, 6]))))
    forecast = TimeIndexGP(method="paper").predict(y[:, None])
    assert (forecast.mean[0], forecast.scale[0]) == pytest.approx(min(fits)[1:], rel=1e-3)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_batch_equals_its_series_one_by_one_and_its_intervals_cover(kind):
    values = series(60, 150)
    forecast = kind().predict(values[:-1])
    assert kind().predict(values[:-1, 7:8]).mean[0] == pytest.approx(forecast.mean[7])
    low, high = forecast.interval(0.9)
    assert 0.8 < np.mean((low < values[-1]) & (values[-1] < high)) < 0.97


@pytest.mark.parametrize("kind", KINDS)
def test_north_gaps_units_and_constants(kind):
    values = series(12, 2)
    values[[3, 10], 0] = np.nan
    plain = kind().predict(values)
    awkward = np.column_stack([values[:, 0] % 360, 1e6 + 1e-3 * values[:, 1]])
    turned = kind().predict(awkward, periods={0: 360})
    assert (turned.mean[0] - plain.mean[0] + 180) % 360 == pytest.approx(180)
    np.testing.assert_allclose(turned.scale, plain.scale * [1, 1e-3], rtol=1e-4)
    for rows in (1, 2, 8):
        still = kind().predict(np.full((rows, 2), 3.0))
        np.testing.assert_allclose(still.sample(5, np.random.default_rng(0)), 3)


def test_the_joint_gp_draws_related_series_together():
    base = series(24, 1)
    draws = JointGP().predict(np.hstack([base, -2 * base])).sample(500, np.random.default_rng(0))
    assert np.corrcoef(draws.T)[0, 1] < -0.8


def test_the_regression_is_least_squares_on_the_complete_rows():
    rng = np.random.default_rng(0)
    Z, last = rng.random((50, 2)), 1e6 + rng.normal(size=(50, 2))
    Y = 1e5 + 0.9 * last + Z @ [[1, 2], [3, 4]] + 0.1 * rng.normal(size=(50, 2))
    Y[5, 1], model = np.nan, OutputRegression(2, 2)
    np.testing.assert_array_equal(model.predict(Z[:1], last[0])[0], last[:1])
    for rows in np.split(np.arange(50), 5):
        model.update(Z[rows], last[rows], Y[rows])
    design = np.delete(np.column_stack([np.ones(50), Z, last[:, 1] - 1e6]), 5, 0)
    beta, [squares], *_ = np.linalg.lstsq(design, np.delete(Y[:, 1], 5))
    mean, sd = model.predict(Z[:1], last[0])
    assert (mean[0, 1], sd[1]) == pytest.approx((design[0] @ beta, np.sqrt(squares / 45)), abs=0.01)
