"""The evidence that the system has changed, and when.

The belief has the odds of a change within the horizon. Divided by the rate of changes, they are the
statistic of Shiryaev and Roberts: the sum of the likelihood ratios of a change at each batch. If
the model were known, an alarm whenever that passes ``1 / rate`` would be false at no more than that
rate. The model is learned, so the statistic is divided by a margin.

Reference: Pollak, "Average run lengths of an optimal method of detecting a change in distribution"
(1987).
"""

import math
from collections.abc import Sequence

import numpy as np

from botwin.filtering import events, settings
from botwin.filtering.batch import Batch
from botwin.filtering.mixture import Mixture

_RATE = math.fsum(settings.RATES[kind] for kind in events.CHANGES)


def change(belief: Mixture, batches: Sequence[Batch], after: int) -> tuple[float, int]:
    """Return the probability of a change since some step, and the likeliest step of its onset.

    A change that has had only one reading does not count, since that may be a spike.

    Args:
        belief: That after the batches.
        batches: The window.
        after: The last step whose changes do not count.
    """
    latest = batches[::-1][: settings.HORIZON]
    readings = np.cumsum([each.seen.sum() for each in latest])
    counted = (readings > 1) & np.array([each.step > after for each in latest])
    onsets = counted * (belief.weights @ belief.onsets[:, : len(latest)])
    return float(onsets.sum()), latest[onsets.argmax()].step


def statistic(probability: float) -> float:
    """Return the log of the statistic, for the probability of a change."""
    odds = max(probability, 1e-12) / max(1 - probability, 1e-12)
    return math.log(odds / _RATE / settings.MARGIN)
