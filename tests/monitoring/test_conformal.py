import numpy as np
import pytest
import torch

import botwin as bt
from botwin.models import Emulator
from botwin.monitoring import (
    AdaptiveAlpha,
    ConformalIntervals,
    JackknifeMonitor,
    WidthChart,
    conformal_quantile,
    jackknife_plus,
)
from tests.helpers import sobol, wave


def test_18_scores_are_too_few_for_95_percent_and_19_give_the_largest():
    assert conformal_quantile(np.arange(18), 0.05) == np.inf
    assert conformal_quantile(np.arange(19), 0.05) == 18


def test_the_quantile_covers_exactly_its_rank_of_all_orderings():
    values = np.arange(25.0)
    hits = [values[i] <= conformal_quantile(np.delete(values, i), 0.2) for i in range(25)]
    assert np.mean(hits) == 0.8


@pytest.mark.parametrize("missed", [True, False])
def test_a_level_driven_past_0_or_1_gives_no_nan(missed):
    alpha, rng = AdaptiveAlpha(0.1, gamma=0.5), np.random.default_rng(0)
    for _ in range(50):
        alpha.update(missed)
    assert not 0 <= alpha.value <= 1
    lower, upper = jackknife_plus(
        rng.random((20, 3)), np.ones((20, 3)), rng.random(20) / 9, alpha.value
    )
    assert (lower <= upper).all()
    assert np.isinf(upper).all() == missed == np.isinf(conformal_quantile([1, 2], alpha.value))


def test_jackknife_plus_takes_the_ranks_of_eq_6():
    rng = np.random.default_rng(0)
    mean, spread, scores = rng.random(29), rng.random(29), rng.random(29)
    lower, upper = jackknife_plus(mean, spread, scores, 0.1)
    assert (lower[0], upper[0]) == (
        sorted(mean - scores * spread)[2],
        sorted(mean + scores * spread)[26],
    )


def test_intervals_keep_their_coverage_while_the_scale_drifts():
    rng, intervals, hits = np.random.default_rng(0), ConformalIntervals(0.8), []
    for t in range(1500):
        scores = abs(rng.standard_t(3, 2)) * (1 + t / 500)
        hits += list(scores <= intervals.radius)
        intervals.update(scores)
    assert np.mean(hits) == pytest.approx(0.8, abs=0.015)


def test_the_chart_follows_eqs_8_and_9():
    widths, chart = [*np.random.default_rng(0).uniform(1, 1.2, 30), 1.9, 2.1, 2.3], WidthChart()
    for t, width in enumerate(widths):
        found = chart.update(width)
        if t:
            mean, spread, total = np.mean(widths[: t + 1]), np.std(widths[: t + 1], ddof=1), 0
            for each in widths[: t + 1]:
                total = max(0, each - mean - spread + total)
            assert (found.statistic, found.threshold) == pytest.approx((total, mean + 2 * spread))
    assert (found.alarm, found.onset) == (True, 30)
    assert not chart.update(2.3).alarm
    with pytest.raises(bt.DataError, match="widest finite"):
        chart.update(np.inf)


def test_the_papers_monitor_covers_and_then_signals():
    Z, rng = sobol(60, 2), np.random.default_rng(0)

    def batch(theta, n):
        x = rng.random((n, 1))
        return x, np.sin(10 * x - 5 * theta) + 0.1 * rng.standard_normal((n, 1))

    model, hits = Emulator(Z, wave(Z)).fit(), []
    with torch.device("meta"):
        monitor = JackknifeMonitor(model, [0.3], *batch(0.3, 5))
        assert np.isinf(monitor.forecast([[0.5]])[2]).all()
    for _ in range(40):
        x, y = batch(0.3, 4)
        _, lower, upper = monitor.forecast(x, y)
        hits += list((lower <= y) & (y <= upper))
        monitor.update(x, y)
    assert np.mean(hits) == pytest.approx(0.9, abs=0.04)
    monitor = JackknifeMonitor(model, [0.3], *batch(0.3, 30))
    found = [monitor.update(*batch(0.3 if t < 12 else 0.8, 4)).alarm for t in range(20)]
    assert not any(found[:12])
    assert any(found[12:])


def test_discarding_takes_the_wild_scores_that_came_just_before():
    intervals = ConformalIntervals(0.9)
    intervals.reset([*np.linspace(0, 2, 30), 14.0])
    intervals.update([14.0] * 10)
    intervals.discard(10)
    assert intervals.radius <= 2
