"""Which run would do most to settle the contest between the leading candidate and its rivals."""

import numpy as np
from scipy.special import log_ndtr, softmax

from botwin.problem.ranges import Array


def contest_scores(gaps: Array, covariance: Array, noise: Array, pending: Array) -> Array:
    """Score a run of each of ``M`` candidates. Larger is better.

    Local time keeps running the leader long after its mean is known well enough. Here each rival's
    lag behind the leader is weighted by the chance that it is negative, and a run is scored by the
    share of those lags' variances that it would remove, whichever candidates it informs.

    Args:
        gaps: The means less the target.
        covariance: Their ``M x M`` covariance.
        noise: The variances of one run.
        pending: The candidates that are running.
    """
    for j in pending:
        covariance = covariance - np.outer(covariance[j], covariance[j]) / (
            covariance[j, j] + noise[j]
        )
    leader = int(abs(gaps).argmin())
    lags = np.diag(signs := np.where(gaps < 0, -1.0, 1.0))
    lags[:, leader] -= signs[leader]
    lags = np.delete(lags, leader, 0)
    cross = lags @ covariance
    variances = (cross * lags).sum(1).clip(1e-300)
    weights = softmax(log_ndtr(-(lags @ gaps / np.sqrt(variances)).clip(0, 1e6)))
    return (weights / variances) @ cross**2 / (covariance.diagonal() + noise)
