"""Importance scores from bagged regression trees over instance numbers (Ghasemloo, Eckman and Li).

Instance numbers are unordered, so a node orders a factor's levels by their means before it looks
for the best cut, which finds the best of all subsets. All the trees grow together, a depth at a
time, and a depth costs one sort for each factor.
"""

import numpy as np

from botwin.problem.ranges import Array

_CELLS = 400_000  # of trees times configurations, that are grown at once


def tree_scores(rows: Array, Y: Array, trees: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the mean scores of the factors and then the noise, and the trees' mean TSS.

    A factor's score is the sum of squares that its splits remove, over their number. The noise's is
    the residual sum of squares over its degrees of freedom. Each tree's are scaled to add up to 1.

    Args:
        rows: ``c x L`` instance numbers.
        Y: ``c x n`` outputs, with NaN for a failure.
        trees: How many. Each has a resample of the runs, unless there is only one.
        rng: Draws the resamples.
    """
    rows, which = np.unique(rows, axis=0, return_inverse=True)
    seen = ~np.isnan(Y)
    y, cell = Y[seen], np.broadcast_to(which.reshape(-1, 1), Y.shape)[seen]
    if not len(y) or np.ptp(y) == 0:
        return np.zeros(rows.shape[1] + 1), 0.0
    y, scores, totals = y - y.mean(), [], []
    for group in np.array_split(np.arange(trees), -(-trees * len(rows) // _CELLS)):
        picks = [rng.integers(len(y), size=len(y)) if trees > 1 else slice(None) for _ in group]
        count, total, squares = (
            np.array([np.bincount(cell[p], y[p] ** power, len(rows)) for p in picks])
            for power in (0, 1, 2)
        )
        residual = (squares - total**2 / count.clip(1)).sum(1).clip(0)
        removed, splits = grow(rows, count, total)
        dof = (len(y) - (count > 0).sum(1)).clip(1)
        scores.append(np.column_stack([removed / splits.clip(1), residual / dof]))
        totals.append(residual + removed.sum(1))
    every = np.vstack(scores)
    shares = every / every.sum(1, keepdims=True).clip(1e-300)
    return shares.mean(0), float(np.concatenate(totals).mean())


def grow(rows: Array, count: Array, total: Array) -> tuple[Array, Array]:
    """Grow trees until each distinct row is a leaf.

    Args:
        rows: ``c x L`` levels.
        count: ``t x c`` numbers of runs that each tree has at each row.
        total: The sums of their outputs.

    Returns:
        For each tree and factor, the sum of squares removed and the number of splits.
    """
    tree, row = np.nonzero(count)
    w, s, node = count[tree, row], total[tree, row], tree
    removed, splits = np.zeros((2, len(count), rows.shape[1]))
    while True:
        _, node, sizes = np.unique(node, return_inverse=True, return_counts=True)
        keep = sizes[node] > 1
        if not keep.any():
            return removed, splits
        _, first, node = np.unique(node[keep], return_index=True, return_inverse=True)
        tree, row, w, s = tree[keep], row[keep], w[keep], s[keep]
        gains, sides = zip(*(_best_cuts(node, levels[row], w, s) for levels in rows.T), strict=True)
        # Small nodes often split as well on several factors. No factor may always win the tie.
        turn = (np.arange(len(gains))[:, None] + row[first] + tree[first]) % len(gains)
        factor = (np.array(gains) * (1 + 1e-9 * turn)).argmax(0)
        np.add.at(removed, (tree[first], factor), np.max(gains, axis=0))
        np.add.at(splits, (tree[first], factor), 1)
        node = 2 * node + np.array(sides)[factor[node], np.arange(len(node))]


def _best_cuts(node: Array, level: Array, w: Array, s: Array) -> tuple[Array, Array]:
    """Return each node's best gain on one factor (−1 if it has one level), and each row's side."""
    span = int(level.max()) + 1
    keys, cell = np.unique(node * span + level, return_inverse=True)
    owner, weight, total = keys // span, np.bincount(cell, w), np.bincount(cell, s)
    all_weight = np.bincount(owner, weight)
    total = total - weight * (np.bincount(owner, total) / all_weight)[owner]
    order = np.lexsort((total / weight, owner))
    left = weight[order].cumsum() - (all_weight.cumsum() - all_weight)[owner]
    right = all_weight[owner] - left
    # Each node's centred totals add up to zero, so one running sum serves them all.
    gain = np.where(right > 0, total[order].cumsum() ** 2 * (1 / left + 1 / right.clip(1)), -1.0)
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    best, places = np.maximum.reduceat(gain, starts), np.arange(len(keys))
    cut = np.minimum.reduceat(np.where(gain == best[owner], places, len(keys)), starts)
    side = np.empty(len(keys), dtype=int)
    side[order] = places > cut[owner]
    return best, side[cell]
