from itertools import combinations

import numpy as np
import pytest

from botwin.attribution.trees import grow, tree_scores


def exhaustive(rows, count, total, removed, splits):
    """Try every subset of every factor's levels."""
    best = None
    for factor, levels in enumerate(rows.T):
        for size in range(1, len(set(levels))):
            for subset in combinations(set(levels), size):
                left = np.isin(levels, subset)
                gain = sum(total[s].sum() ** 2 / count[s].sum() for s in (left, ~left))
                if best is None or gain > best[0]:
                    best = gain, factor, left
    if best is not None:
        removed[best[1]] += best[0] - total.sum() ** 2 / count.sum()
        splits[best[1]] += 1
        for side in (best[2], ~best[2]):
            exhaustive(rows[side], count[side], total[side], removed, splits)


def test_a_tree_makes_the_best_split_of_unordered_levels():
    rng, rows = np.random.default_rng(0), np.indices((5, 4, 3)).reshape(3, -1).T
    count = rng.integers(1, 4, (3, len(rows))).astype(float)
    total = count * (rng.normal(size=(3, 5))[:, rows[:, 0]] + rng.normal(size=count.shape))
    for ours, w, s in zip(np.stack(grow(rows, count, total), 1), count, total, strict=True):
        expected = np.zeros((2, 3))
        exhaustive(rows, w, s, *expected)
        np.testing.assert_allclose(ours, expected)


def test_the_scores_are_mean_squares_with_the_corrected_degrees_of_freedom():
    Y = np.array([[0.0, 2.0], [4.0, 6.0], [11.0, 13.0]])
    scores, tss = tree_scores(np.array([[2], [0], [1]]), Y, 1, np.random.default_rng(0))
    assert tss == pytest.approx(130)
    np.testing.assert_allclose(scores, np.array([124 / 2, 6 / 3]) / 64)
