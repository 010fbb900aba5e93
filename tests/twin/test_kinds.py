"""Twins whose readings are counts, or angles."""

import numpy as np
import pytest

import botwin as bt

T = np.linspace(0, 10, 20)


def decay(t, size):
    return size * np.exp(-0.6 * (t % 10.5)) + 0.1


def heading(t, offset):
    return (offset + 10 * np.sin(t)) % 360


def problem_of(function, form, **settings):
    if form == "curve":
        return bt.Problem(lambda **p: function(T, **p), grid={"t": T}, **settings)
    if form == "dynamic":
        return bt.Problem(function, time="t", **settings)
    return bt.Problem(function, inputs={"t": (0, 10)}, **settings)


def times(form, step):
    return T + 10.5 * step * (form == "dynamic")


@pytest.mark.parametrize("form", ["curve", "points", "dynamic"])
def test_a_twin_of_low_counts_rests_and_then_sees_a_jump(form, tmp_path):
    problem, rng = problem_of(decay, form, parameters={"size": (0.5, 20)}), np.random.default_rng(0)
    batches = [
        {"t": (t := times(form, step)), "y": rng.poisson(decay(t, 3 if step < 20 else 12))}
        for step in range(24)
    ]
    with bt.Twin(problem, noise_model="counts", seed=0, path=tmp_path) as twin:
        assert not any(twin.update(each).alarm for each in batches[:20])
    y = np.mean([each["y"] for each in batches[:20]], axis=0)
    sizes = np.linspace(2, 4, 200)[:, None]
    best = sizes[(y * np.log(decay(T, sizes)) - decay(T, sizes)).sum(1).argmax(), 0]
    assert twin.estimate["size"] == pytest.approx(best, abs=0.3)
    bounds = twin.forecasts[["y_lower", "y_upper"]].dropna()
    assert ((bounds >= 0) & (bounds % 1 == 0)).all(axis=None)

    with pytest.raises(bt.StateError, match="noise_model"):
        bt.Twin(problem, noise_model="auto", path=tmp_path)
    with bt.Twin(problem, path=tmp_path) as twin:
        assert sum(twin.update(each).alarm for each in batches[20:]) == 1
        assert twin.estimate["size"] == pytest.approx(12, abs=2)


@pytest.mark.parametrize("form", ["curve", "points", "dynamic"])
def test_a_twin_follows_a_heading_across_north(form, tmp_path):
    problem = problem_of(heading, form, parameters={"offset": (-60, 60)}, angles={"y": 360})
    rng, alarms = np.random.default_rng(0), []
    for first, offset in ((0, -3), (6, 25)):
        with bt.Twin(problem, seed=0, path=tmp_path) as twin:
            for step in range(first, first + 6):
                t = times(form, step)
                y = (heading(t, offset) + rng.normal(0, 3, len(t))) % 360
                alarms.append(twin.update({"t": t, "y": y}).alarm)
            assert twin.estimate["offset"] == pytest.approx(offset, abs=1.5)
    assert [*np.flatnonzero(alarms)] == [6]
    assert twin.history["y_rmse"][1:6].max() < 5
    assert twin.forecasts["y_measured"].between(0, 360).all()
    assert not problem.bearings


def test_a_twin_of_a_curve_that_winds():
    def spin(t, rate):
        return rate * t % 360

    problem = problem_of(spin, "curve", parameters={"rate": (60, 120)}, angles={"y": 360})
    twin, rng = bt.Twin(problem, seed=0), np.random.default_rng(0)
    for rate in [90] * 6 + [95] * 3:
        twin.update({"t": T, "y": (spin(T, rate) + rng.normal(0, 3, len(T))) % 360})
    assert twin.history["alarm"].sum() == 1
    assert twin.estimate["rate"] == pytest.approx(95, abs=0.3)


@pytest.mark.journey
@pytest.mark.filterwarnings("ignore::botwin.BotwinWarning")
def test_a_twin_that_turns_about_warns_of_its_cut():
    problem = problem_of(heading, "curve", parameters={"offset": (-20, 200)}, angles={"y": 360})
    twin, rng = bt.Twin(problem, seed=0), np.random.default_rng(0)
    for offset in range(0, 170, 10):
        step = twin.update({"t": T, "y": (heading(T, offset) + rng.normal(0, 3, len(T))) % 360})
    assert any("cuts its circle" in str(each) for each in step.warnings)
