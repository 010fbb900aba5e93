"""A belief in plain terms: the state, what is drifting, and what the latest change did."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botwin.errors import UnexplainedChangeWarning
from botwin.filtering.batch import Batch
from botwin.filtering.observation import GAUSSIAN
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import latest
from botwin.problem.ranges import Array, Space
from botwin.twin.projection import AHEAD
from botwin.twin.step import CHANGED, DRIFTING, STEADY, UNEXPLAINED, UNKNOWN

OPEN = 10  # batches for which a change names the state, and its description may be revised
ESTABLISHED = 3  # batches, before a verdict on a change is given
SPARE = 8  # readings beyond the parameters, likewise
SURE = 0.99  # the probability that a slope or a bias needs, to be named
MATERIAL = 1.5  # times the usual error, for a rise to be a fault
BEYOND_CHANCE = 3.5  # standard errors of its log, likewise
JUMPED = 2.0  # standard errors, for a parameter to be named as having jumped


@dataclass(frozen=True)
class Change:
    """The latest alarm or maintenance.

    Attributes:
        onset: The batch at which it began.
        noticed: That at which it was announced.
        declared: Whether it was maintenance.
        usual: The ``m`` sizes of the errors before it, or NaN once they are back to that.
        searched: Whether the whole range has been searched since.
    """

    onset: int
    noticed: int
    declared: bool
    usual: Array
    searched: bool = False


def typical_error(batches: Sequence[Batch], outputs: int) -> Array:
    """Return the ``m`` sizes of some batches' errors, or NaN: the median of each batch's own."""
    judged = [np.ma.masked_invalid(e.fit.errors) for e in batches if e.fit is not None]
    sizes = np.ma.vstack([np.ma.masked_all(outputs), *(abs(each).mean(0) for each in judged)])
    return GAUSSIAN * np.ma.median(sizes, axis=0).filled(np.nan)


def enough_readings(tracker: Tracker, onset: int) -> bool:
    """Say whether the readings since a batch can show both the parameters and the noise."""
    since = tracker.since(onset)
    return bool(sum(each.seen.sum() for each in since) >= tracker.model.space.dim + SPARE)


def established(tracker: Tracker, onset: int) -> bool:
    """Say whether enough has been seen since a batch to tell what has happened."""
    batches = len(tracker.window) - tracker.index(onset)
    return batches >= ESTABLISHED and enough_readings(tracker, onset)


def rises(tracker: Tracker, change: Change, *, known: bool = False) -> Array:
    """Return how many times their old size the latest errors since a change are, or else 0.

    To count, a rise must be material, and beyond chance unless it is already ``known``.
    """
    if np.isnan(change.usual).all():
        return np.zeros(len(change.usual))
    count = max(len(latest(tracker.window, 2 * SPARE)), ESTABLISHED)
    # A dynamic simulator's first batch has the change for only some of its rows.
    batches = tracker.window[tracker.index(change.onset) + tracker.model.dynamic :][-count:]
    last = tracker.window[-1]
    variance = last.linear.variance
    if last.memory is not None:  # as much of a transient as was left in the middle one
        shocks = np.tensordot(tracker.current.weights, tracker.current.shocks, 1)
        doubt = tracker.model.transient(shocks[len(batches) // 2 :])
        variance = variance + last.linear.jacobian**2 @ doubt
    code_variance = (variance / last.size**2).mean(0)
    expected = np.sqrt(change.usual**2 + code_variance + tracker.model.least_noise(last) ** 2)
    ratios = np.nan_to_num(typical_error(batches, len(change.usual)) / expected)
    readings = sum(each.measured.sum(0) for each in batches) / tracker.model.inflation
    chance = np.exp(BEYOND_CHANCE / np.sqrt(np.maximum(readings, 1)))
    return np.where(ratios > np.maximum(MATERIAL, 1.0 if known else chance), ratios, 0.0)


def symptom(tracker: Tracker, change: Change | None, names: Sequence[str], *, known: bool) -> str:
    """Put in words what no parameter value explains, if anything. A ``known`` fault needs less."""
    belief, layout = tracker.current, tracker.model.layout
    if belief.weights @ belief.biased > (0.5 if known else SURE):
        biases = belief.weights @ belief.means[:, layout.bias]
        j = int(abs(biases / tracker.noise(tracker.window[-1]).mean(0)).argmax())
        return f"the readings of {names[j]!r} are off by about {biases[j]:+.3g}"
    if change is None:
        return ""
    ratios = rises(tracker, change, known=known)
    if not ratios.any():
        return ""
    name = names[int(ratios.argmax())]
    return f"the best fit misses {name!r} by {ratios.max():.1f} times as much as before"


def unexplained(symptom: str) -> UnexplainedChangeWarning:
    """Tell the user of a symptom."""
    return UnexplainedChangeWarning(
        f"No parameter value explains the change: {symptom}. Check the sensors, the parameters' "
        "ranges, and what the simulator leaves out."
    )


def drift(tracker: Tracker, posterior: MixturePosterior) -> dict[str, dict[str, float]]:
    """Return each drifting parameter's ``slope``, in its units for a tick.

    A slope must be sure of its sign, and large enough to move the readings by half their noise
    within the steps that a projection looks ahead.
    """
    space, batches = tracker.model.space, tracker.window[-ESTABLISHED:]
    slopes = posterior.median[space.dim :]
    effects = np.vstack([each.linear.jacobian / tracker.noise(each)[..., None] for each in batches])
    least = 0.5 / (AHEAD * np.sqrt((effects**2).mean(0).max(0)) + 1e-300)
    signs = np.pad(np.sign(slopes), (space.dim, 0))
    below = posterior.below(signs * np.pad(np.minimum(least, 1.0), (space.dim, 0)) / 10)
    sure = np.where(signs > 0, 1 - below, below)[space.dim :] > SURE
    found = {}
    for i in np.flatnonzero(sure & (abs(slopes) > least)):
        name = space.free[i]
        found[name] = {"slope": float(_unit(space, name, posterior.theta) * slopes[i])}
    return found


def _unit(space: Space, name: str, theta: Array) -> float:
    """Return the derivative of a parameter in its place in the cube."""
    each = space[name]
    if each.log:
        return float(space.point(theta)[name] * np.log(each.high / each.low))
    return each.high - each.low


def described(
    tracker: Tracker, change: Change, symptom: str, drifting: Sequence[str]
) -> dict[str, Any]:
    """Return what a change amounts to, as far as is known."""
    space, window = tracker.model.space, tracker.window
    first, last = (
        max(tracker.index(change.onset - ESTABLISHED), 1),
        tracker.index(change.noticed + ESTABLISHED),
    )
    jumps = np.array([e.fit.shocks[: space.dim] for e in window[first:last] if e.fit])
    smoothed = tracker.smoothed()
    scores = jumps / (smoothed[first:last, 1] ** 2 + 1e-300)
    jumped = np.flatnonzero(scores.sum(0) > JUMPED**2)
    onset = (
        first + int(scores.sum(1).argmax()) if len(jumped) else max(tracker.index(change.onset), 1)
    )
    names, settled = [space.free[i] for i in jumped], established(tracker, change.onset)
    ends = onset - 1, onset + (tracker.model.dynamic and onset + 1 < len(window))

    if symptom and settled:
        kind = UNEXPLAINED
    elif not settled and (symptom or not names):
        kind = UNKNOWN
    elif names:
        kind = CHANGED
        began, ended = _span_of_jump(tracker, change, jumped, last)
        ends = min(ends[0], began - 1), max(ends[1], ended)
    else:
        ends = first - 1, len(window) - 1
        (start, end), deviations = smoothed[[*ends]].swapaxes(0, 1)
        moved = abs(space.difference(end, start)) > BEYOND_CHANCE * np.hypot(*deviations)
        names = [name for i, name in enumerate(space.free) if moved[i] or name in drifting]
        kind = DRIFTING if names else STEADY
    before, after = (space.point(space.confine(smoothed[index, 0])) for index in ends)
    return {
        "step": window[onset].step,
        "kind": kind,
        "moved": {name: [before[name], after[name]] for name in names},
        "declared": change.declared,
        "symptom": symptom if kind == UNEXPLAINED else "",
    }


def _span_of_jump(tracker: Tracker, change: Change, jumped: Array, stop: int) -> tuple[int, int]:
    """Return the first and last of the window's batches over which a jump's timing is in doubt.

    Args:
        tracker: The filter.
        change: The change.
        jumped: The indices of the parameters that jumped.
        stop: The index of the first batch that is too late to be part of it.
    """
    before = tracker.window[: tracker.index(change.onset)]
    earlier = [i + 1 for i, each in enumerate(before) if each.alarmed]
    first = min(max(1, len(before) - OPEN, *earlier), stop - 1)
    fits = [each.fit for each in tracker.window[first:stop]]
    squares = np.cumsum([each.shocks[jumped].sum() if each else 0.0 for each in fits])
    began, ended = first + squares.searchsorted(squares[-1] * np.array([0.05, 0.95]))
    return int(began), int(ended)


def state(change: dict[str, Any] | None, *, faulty: bool, doubtful: bool, drifting: bool) -> str:
    """Name the state, given the description of any change that is still open."""
    kind = change["kind"] if change else None
    if faulty:
        return UNEXPLAINED
    if doubtful or kind == UNKNOWN:
        return UNKNOWN
    if kind == CHANGED:
        return CHANGED
    return DRIFTING if drifting else STEADY
