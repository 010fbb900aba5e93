"""Counts, against SciPy's probabilities, a direct maximum and a posterior on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import botwin as bt
from botwin.calibration.record import restore_result
from botwin.noise.counts import Counts, count_quantile
from botwin.simulation.session import Session
from tests.cli.launch import Running

T = np.linspace(0, 10, 200)
RANGES = {"size": (1, 20), "floor": (0.05, 2)}


def decay(t, size, floor):
    return size * np.exp(-0.6 * t) + floor


def curve(**options):
    return bt.Problem(lambda **p: decay(T, **p), grid={"t": T}, parameters=RANGES, **options)


FORMS = {
    "curve": curve,
    "points": lambda: bt.Problem(decay, inputs={"t": (0, 10)}, parameters=RANGES),
    "dynamic": lambda: bt.Problem(decay, time="t", parameters=RANGES),
}


def poisson(seed=0):
    return np.random.default_rng(seed).poisson(decay(T, 8, 0.5))


def central(values, weights):
    return np.interp([0.05, 0.95], (weights.cumsum() - weights / 2) / weights.sum(), values)


@pytest.mark.parametrize("dispersion", [None, 1e-3, 0.4, 30])
def test_the_probabilities_are_scipys(dispersion):
    y, mean = np.array([0.0, 1, 7, 150, 40_000]), np.array([0.3, 2, 0.1, 170, 39_500])
    noise = Counts(np.ones(5, bool), np.zeros(5), np.ones(5), readings=y)
    right = stats.poisson.logpmf(y, mean)
    if dispersion:
        noise = noise.having(dispersion=np.log(dispersion))
        right = stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    assert noise.pointwise((y - mean)[None], noise.point)[0] == pytest.approx(right, abs=1e-6)


def test_quantiles_are_counts_at_any_size():
    mean = np.array([0, 0.01, 3, 500, 1e12])
    right = stats.poisson.ppf(0.95, mean[1:4])
    found = count_quantile(mean, mean, 0.95)
    assert [*found[:4]] == [0, *right]
    assert found[4] - 1e12 == pytest.approx(1.645e6, rel=0.01)


@pytest.mark.parametrize("form", FORMS)
def test_low_counts_get_the_poisson_maximum_and_posterior(form):
    y = poisson()
    result = bt.calibrate(FORMS[form](), {"t": T, "y": y}, noise_model="counts", seed=0)
    best = minimize(
        lambda p: -stats.poisson.logpmf(y, decay(T, *p)).sum(), [8, 0.5], bounds=RANGES.values()
    )
    assert [*result.estimate.values()] == pytest.approx(best.x, rel=0.02)
    sizes, floors = np.linspace(5, 12, 80), np.linspace(0.15, 1, 80)
    logs = stats.poisson.logpmf(y, decay(T, sizes[:, None, None], floors[:, None])).sum(-1)
    weights = np.exp(logs - logs.max())
    assert result.interval()["size"] == pytest.approx(central(sizes, weights.sum(1)), abs=0.15)
    assert result.interval()["floor"] == pytest.approx(central(floors, weights.sum(0)), abs=0.02)
    assert "Poisson counts" in str(result)
    assert not result.warnings

    found = result.predict({"t": T[[0, -1]]})
    assert found["y_lower"].iloc[1] == 0
    for name, share in {"y_lower": 0.05, "y_upper": 0.95}.items():
        assert (found[name] % 1 == 0).all()
        assert abs(found[name] - stats.poisson.ppf(share, found["y"])).max() <= 1


def test_overdispersion_is_sampled_and_survives_saving(tmp_path):
    t = T[::5]
    shape = np.exp(-0.2 * t)
    y = np.random.default_rng(1).negative_binomial(2, 2 / (2 + 30 * shape))
    problem = bt.Problem(lambda a: a * shape, grid={"t": t}, parameters={"a": (5, 80)})
    result = bt.calibrate(problem, {"t": t, "y": y}, noise_model="counts", seed=0, path=tmp_path)
    a, r = np.linspace(5, 80, 300), np.geomspace(0.1, 100, 100)[:, None, None]
    logs = stats.nbinom.logpmf(y, r, r / (r + a[:, None] * shape)).sum(-1)
    right = central(a, np.exp(logs - logs.max()).sum(0))
    assert result.interval()["a"] == pytest.approx(right, abs=0.6)
    assert "overdispersed" in str(result)
    with Session(problem, 1, tmp_path, read_only=True, document="calibration") as session:
        reopened = restore_result(problem, session.log.runs, session.saved)
    assert reopened.interval() == result.interval()
    pd.testing.assert_frame_equal(reopened.predict({"t": t}), result.predict({"t": t}))


@pytest.mark.filterwarnings("ignore::botwin.BoundWarning")
@pytest.mark.parametrize("rows", [30, 5000])
def test_no_events_give_the_rule_of_three(rows):
    t = np.arange(rows)
    problem = bt.Problem(
        lambda total: np.full(rows, total / rows), grid={"t": t}, parameters={"total": (0, 50)}
    )
    result = bt.calibrate(problem, {"t": t, "y": 0 * t}, noise_model="counts", seed=0)
    assert result.estimate["total"] < 0.1
    assert result.interval()["total"][1] == pytest.approx(-np.log(0.05), rel=0.1)
    assert (result.predict({"t": [3]}, noise=False) >= 0).all(axis=None)


@pytest.mark.filterwarnings("ignore::botwin.BoundWarning")
def test_zeros_are_not_put_down_to_overdispersion():
    problem = bt.Problem(
        lambda t, a: a * np.exp(-t), inputs={"t": (0, 10)}, parameters={"a": (0, 5)}
    )
    result = bt.calibrate(problem, {"t": T, "y": 0 * T}, noise_model="counts", seed=0)
    assert result.interval()["a"][1] == pytest.approx(-np.log(0.05) / np.exp(-T).sum(), rel=0.15)


def test_huge_counts_and_means_of_zero():
    shape = 1e10 * np.sin(T).clip(0)
    y = np.random.default_rng(2).poisson(2 * shape)
    problem = bt.Problem(lambda a: a * shape, grid={"t": T}, parameters={"a": (1, 3)})
    result = bt.calibrate(problem, {"t": T, "y": y}, noise_model="counts", seed=0)
    right = stats.gamma.interval(0.9, y.sum() + 1, scale=1 / shape.sum())
    assert result.interval()["a"] == pytest.approx(right, abs=0.08 * np.ptp(right))


def test_counts_beside_a_continuous_output():
    level = 8 * T + np.random.default_rng(3).normal(0, 20, len(T))
    y = poisson()
    problem = bt.Problem(
        lambda size, floor: {"y": decay(T, size, floor), "level": size * T},
        grid={"t": T},
        parameters=RANGES,
        outputs=["y", "level"],
    )
    data = {"t": T, "y": y, "level": level}
    result = bt.calibrate(problem, data, noise_model={"y": "counts"}, seed=0)

    def cost(p):
        squares = ((level - p[0] * T) ** 2).sum()
        return len(T) / 2 * np.log(squares) - stats.poisson.logpmf(y, decay(T, *p)).sum()

    best = minimize(cost, [8, 0.5], bounds=RANGES.values())
    assert [*result.estimate.values()] == pytest.approx(best.x, rel=0.01)
    assert result.noise["level"] == pytest.approx(20, rel=0.15)


def test_a_wild_count_is_named():
    y = poisson()
    y[150] = 60
    with pytest.warns(bt.OutlierWarning, match="counted in full"):
        bt.calibrate(curve(), {"t": T, "y": y}, noise_model="counts", seed=0)


def test_low_counts_under_a_log_are_warned_of():
    with pytest.warns(bt.NoiseWarning, match='noise_model="counts"'):
        bt.calibrate(curve(log_outputs={"y": 1}), {"t": T, "y": poisson()}, seed=0)


@pytest.mark.parametrize(
    ("cell", "words"), [(-1, "is negative"), (2.5, "not a whole number"), ("<3", "is a limit")]
)
def test_a_reading_that_is_no_count_is_refused(cell, words):
    y = poisson().astype(object)
    y[7] = cell
    with pytest.raises(bt.DataError, match=f"7.*{words}"):
        bt.calibrate(curve(), {"t": T, "y": y}, noise_model="counts")


@pytest.mark.parametrize(
    ("declared", "given", "words"),
    [
        ({"log_outputs": {"y": 1}}, {}, "out of log_outputs"),
        ({"angles": {"y": 24}}, {}, "out of angles"),
        ({}, {"noise": 1}, "out of noise"),
        ({}, {"detection_limits": {"y": (1, None)}}, "out of detection_limits"),
        ({}, {"discrepancy": True}, "no discrepancy"),
        ({}, {"method": "paper"}, "default method"),
        ({}, {"noise_model": {"z": "counts"}}, "names 'z'"),
        ({}, {"noise_model": "poisson"}, "must be one of"),
    ],
)
def test_what_counts_cannot_have_is_refused(declared, given, words):
    problem, settings = curve(**declared), {"noise_model": "counts"} | given
    with pytest.raises(bt.SettingError, match=words):
        bt.calibrate(problem, {"t": T, "y": poisson()}, **settings)
    with pytest.raises(bt.SettingError, match=words):
        bt.Twin(problem, **settings)


@pytest.mark.journey
def test_the_twin_file_declares_counts_and_angles(tmp_path):
    (tmp_path / "model.py").write_text("def f(x, k):\n    return {'n': k * x, 'h': k % 360}\n")
    (tmp_path / "twin.toml").write_text(
        """
        simulator = { python = "model.py:f" }
        inputs = { x = [0, 1] }
        parameters = { k = [0, 9] }
        data = { outputs = ["n", "h"], angles = { h = 360 } }
        calibration = { state = "state", noise_model = { n = "counts" } }
        """
    )
    rng = np.random.default_rng(0)
    data = {"x": T / 10, "n": rng.poisson(T / 5), "h": rng.normal(2, 5, len(T)) % 360}
    pd.DataFrame(data).to_csv(tmp_path / "data.csv", index=False)
    for command in ("calibrate", "status"):
        arguments = [command, "twin.toml", *["data.csv"] * (command == "calibrate")]
        status, printed, errors = Running(arguments, tmp_path).wait()
        assert status == 0, errors
        assert "Poisson" in printed
