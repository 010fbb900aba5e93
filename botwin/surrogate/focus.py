"""Focusing an emulator on outputs like the readings, when it then does better near the estimate.

A stationary emulator takes its lengthscales and its size from the whole range. Where the simulator
is far larger elsewhere, those make it needlessly unsure, or wrong, where it matters.
"""

import numpy as np

from botwin.problem.ranges import Array
from botwin.surrogate.compression import band_around, log_slope
from botwin.surrogate.surrogate import Surrogate


def refocus(surrogate: Surrogate, centres: Array, Y: Array) -> bool:
    """Compress the outputs or not, as best predicts the nearer runs. Say whether that is new.

    Args:
        surrogate: One of single readings.
        centres: The ``k x p`` parameters of the modes.
        Y: The ``n x m`` readings.
    """
    if (band := band_around(Y)) is None:
        return False
    space = surrogate.problem.parameters
    gaps = space.difference(surrogate.parameters[~surrogate.failed, None], centres) / space.widths
    distances = (gaps**2).sum(-1).min(1)
    near = distances <= np.median(distances)

    def score(each: Surrogate) -> float:
        Z, mean, variance = (part[near] for part in each.leave_one_out())
        logs = -3 * np.log1p((Z - mean) ** 2 / variance / 5) - np.log(variance) / 2  # of a t
        return float((logs + log_slope(Z, each.band)).sum())

    other = surrogate.with_band(band if surrogate.band is None else None)
    if better := score(other) > score(surrogate):
        surrogate.become(other)
    return better
