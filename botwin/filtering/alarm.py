"""The evidence that the system has changed, and when.

A change is whichever of these a user would want to hear of:

- A jump, a sensor's bias or a rise in the noise. These are `events`, and the belief has their odds.
- A large move that was not foreseen a few batches ago. Sparse readings cannot tell a jump from a
  drift that sets in swiftly, and it does not matter which it was.
- A lasting, severalfold rise in the forecasts' errors, whatever the model makes of it.

The statistic is the log Bayes factor of any of them within the horizon, against none.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from botwin.filtering import events, settings
from botwin.filtering.batch import Batch
from botwin.filtering.filter import predicted
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace
from botwin.problem.ranges import Array

PRIOR_ODDS = float(events.PRIOR_RATES @ events.CHANGES) * settings.HORIZON
_USUAL = 4  # batches that must show the usual error, and that its prior scatter is worth
_FEWEST = 3  # readings in each of the two batches, so that spikes alone cannot do it
_SCATTER = 0.4  # of an error's log from batch to batch, beforehand


def evidence(
    model: StateSpace,
    belief: Mixture,
    batches: Sequence[Batch],
    announced: int,
    earlier: tuple[Mixture, Sequence[Batch]] | None,
) -> tuple[float, int]:
    """Return the statistic, and the step at which the change most likely began.

    Args:
        model: The model.
        belief: That after the batches.
        batches: The window.
        announced: The last step whose changes have had their alarm.
        earlier: A belief from after that step, and the batches since it, if there is one.
    """
    onsets = onset_probabilities(belief, batches, announced)
    unchanged, by_onset = 1 - onsets.sum(1), belief.weights @ onsets
    onset = batches[int(by_onset.argmax()) - len(by_onset)].step
    undated = by_onset.sum() < 0.5
    if earlier is not None:
        before, since = earlier
        unchanged *= 1 - unforeseen(model, before, sum(each.elapsed for each in since), belief)
        if undated and len(since) > 1:  # a drift is dated by its largest step
            path = np.array([each.linear.at for each in since])
            steps = abs(model.space.difference(path[1:], path[:-1])).max(1)
            onset = since[1 + int(steps.argmax())].step
    risen = errors_risen([each for each in batches if each.step > announced])
    if undated and risen > 0.5:
        onset = batches[-2].step
    probability = float(np.clip(belief.weights @ unchanged * (1 - risen), 1e-12, 1 - 1e-12))
    return math.log((1 - probability) / probability / PRIOR_ODDS), onset


def errors_risen(batches: Sequence[Batch]) -> float:
    """Return the probability that an output's forecast errors rose two batches ago, and stayed up.

    Before a rise, the logs of their sizes are normal, about the median of the earlier batches'.
    """
    sizes = [each.forecast_error for each in batches if each.forecast_error is not None]
    if len(sizes) < _USUAL + 2:
        return 0.0
    (rise, deviation), odds = settings.RISE, 0.0
    counts = np.minimum(*(each.measured.sum(0) for each in batches[-2:]))
    for column, count in zip(np.log(np.transpose(sizes) + 1e-300), counts, strict=True):
        usual = column[:-2][np.isfinite(column[:-2])]
        if len(usual) < _USUAL or count < _FEWEST:
            continue
        gaps = usual - np.median(usual)
        variance = (_USUAL * _SCATTER**2 + gaps @ gaps) / (_USUAL + len(usual))
        variance = max(variance, 1 / count)  # a few readings scatter that much by chance
        # The lesser of the two decides, so that one wild batch does not.
        excess = max(column[-2:].min() - np.median(usual), 0.0)
        null, other = variance / 2, variance / 2 + deviation**2
        ratio = (excess**2 / null - (excess - rise) ** 2 / other + math.log(null / other)) / 2
        odds += settings.RATES["rise"] / len(sizes[0]) * math.exp(min(ratio, 50.0))
    return odds / (1 + odds)


def onset_probabilities(belief: Mixture, batches: Sequence[Batch], announced: int) -> Array:
    """Return the ``h x k`` probabilities that the latest change came at each of the last batches.

    Those up to the step that is ``announced`` have had their alarm, and do not count. Nor does a
    change that has had only one reading, which may be a spike.
    """
    latest = batches[::-1][: settings.HORIZON]
    readings = np.cumsum([each.seen.sum() for each in latest])
    counted = (readings > 1) & np.array([each.step > announced for each in latest])
    return (belief.onsets[:, : len(latest)] * counted)[:, ::-1]


def unforeseen(model: StateSpace, earlier: Mixture, elapsed: float, belief: Mixture) -> Array:
    """Return each hypothesis's probability of being far from where an earlier one was heading.

    That is for the parameter and the direction in which such a move is likeliest.
    """
    value, space = model.layout.value, model.space
    foreseen, likeliest = predicted(model, earlier, elapsed), earlier.log_weights.argmax()
    moves = space.difference(belief.means[:, value], foreseen.means[likeliest, value])
    deviations = np.sqrt(belief.variances[:, value] + foreseen.variances[likeliest, value] + 1e-300)
    least = settings.LARGE_MOVE * space.widths
    beyond = ndtr(np.hstack([(moves - least) / deviations, (-moves - least) / deviations]))
    return beyond[:, (belief.weights @ beyond).argmax()]
