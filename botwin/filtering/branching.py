"""From a belief to the hypotheses about what has happened just before a batch.

Every hypothesis goes on as if nothing had. Beside them, one is born for each of the `events`, from
a collapsed belief, as in a generalised pseudo-Bayesian filter. Only a jump is born of the whole
belief. Any other event is born of one mode, or else it could cross to another for free.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from botwin.filtering import events, settings
from botwin.filtering.batch import Batch
from botwin.filtering.events import CHANGES, Event
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace, diagonal_matrices
from botwin.filtering.resolution import Resolution
from botwin.problem.ranges import Array

_ALIKE = 3.0  # standard deviations, within which hypotheses are one mode
_ELSEWHERE = 4.0  # standard deviations, beyond which going back to the start is a jump
_RIVAL = 0.02  # the weight that a hypothesis or a second mode needs, to give birth


@dataclass(frozen=True)
class Branches:
    """``h`` hypotheses about what has just happened.

    Attributes:
        hypotheses: Their mixture.
        shocked: The ``h x 2p`` mask of the values and the slopes that each has just changed.
        delays: The ``h`` shares of the batch that pass before their jumps.
    """

    hypotheses: Mixture
    shocked: Array
    delays: Array


def _rates(happening: list[Event]) -> Array:
    return np.array([settings.RATES[each.kind] * each.share for each in happening])


def first_hypotheses(model: StateSpace, batch: Batch) -> Branches:
    """Return the prior: nothing moves; it may; it is drifting; or it is at another guess.

    The first three are of any fleet's population. The guesses are then for a unit that is not.
    """
    priors = [model.prior(batch, each) for each in batch.guesses]
    if model.start is not None:
        priors.insert(0, model.prior_in_fleet(batch, batch.guesses[0]))
    count, p = len(priors), model.space.dim
    resting = Mixture(
        log_weights=np.zeros(count),
        means=np.array([mean for mean, _ in priors]),
        covariances=np.array([covariance for _, covariance in priors]),
        onsets=np.zeros((count, settings.HORIZON)),
        shocks=np.zeros((count, settings.HORIZON, 2 * p)),
        paths=np.zeros((count, settings.HORIZON, p)),
        biased=np.zeros(count),
    )
    slopes = [*events.slope_changes(model, np.flatnonzero(model.moving), 0.0)]
    rates = _rates(slopes)
    rates *= settings.DRIFTING_AT_FIRST / max(rates.sum(), 1e-300)
    drifting = _born(model, batch, resting[:1], slopes, rates)[0]
    drifting = replace(drifting, onsets=np.zeros_like(drifting.onsets))
    shares = np.full(count, 1.0 if model.start is None else model.start.exceptions)
    shares[0] = (1 - np.exp(drifting.log_weights).sum()) / 2
    prior = Mixture.joined(resting[:1].weighted(shares[0]), resting.weighted(shares), drifting)
    return Branches(prior, np.zeros((len(prior), 2 * p), dtype=bool), np.zeros(len(prior)))


def branched(model: StateSpace, belief: Mixture, batch: Batch, resolution: Resolution) -> Branches:
    """Return the hypotheses about what has happened just before a batch.

    Args:
        model: The model.
        belief: That after the batch before.
        batch: The new batch.
        resolution: That of a usual batch.
    """
    belief = _aged(belief)
    parent = _parent(belief)
    free = np.flatnonzero(model.moving & resolution.visible)
    jumping = np.array(batch.declared, dtype=int) if batch.declared else free
    jumps = [
        *events.jumps(model, parent.means[0, model.layout.value], batch, jumping, resolution.errors)
    ]
    if model.dynamic:
        delays = np.arange(settings.DELAYS) / settings.DELAYS
        jumps = [replace(e, share=e.share / len(delays), delay=d) for e in jumps for d in delays]
    others = [
        *events.slope_changes(model, free, batch.elapsed),
        *events.faults(model, free, resolution),
    ]

    ticks = min(batch.elapsed / model.pace, settings.HORIZON)
    jump_rates = ticks * _rates(jumps)
    other_rates = min(ticks, 1) * _rates(others)
    if batch.declared:
        jump_rates = settings.DECLARED / 2 * np.array([each.share for each in jumps])
    births = [_born(model, batch, parent, jumps, jump_rates)]
    quiet = np.full(len(belief), 1 - min(jump_rates.sum(), settings.DECLARED))
    other_rates *= quiet[0] / max(2 * other_rates.sum(), 1)
    for members in _clusters(model, belief):
        births.append(_born(model, batch, _parent(belief[members]), others, other_rates))
        quiet[members] -= other_rates.sum()
    born = Mixture.joined(*(each for each, _ in births))
    shocked = np.vstack([each for _, each in births])

    survivors = belief.weighted(quiet * (1 - settings.REPAIR * belief.biased))
    still = _shared(model, survivors[:1], parent)
    old = Mixture.joined(still, survivors[1:], _repaired(model, belief))
    delays = np.zeros(len(old) + len(born))
    delays[len(old) :][: len(jumps)] = [each.delay for each in jumps]
    return Branches(Mixture.joined(old, born), np.pad(shocked, ((len(old), 0), (0, 0))), delays)


def _parent(belief: Mixture) -> Mixture:
    """Collapse a belief. Its light hypotheses give only their weight.

    Most are changes of slope that have yet to be ruled out. Once merged, they never could be.
    """
    heavy = belief.weights >= _RIVAL * belief.weights.max()
    return belief[heavy].collapsed().weighted(1 / (belief.weights @ heavy))


def _clusters(model: StateSpace, belief: Mixture) -> Iterator[Array]:
    """Yield the masks of the hypotheses around the likeliest, and around its main rival, if any."""
    indices = np.append(model.layout.value, model.layout.level)
    means, variances = belief.means[:, indices], belief.variances[:, indices]
    left = np.ones(len(belief), dtype=bool)
    for _ in range(2):
        if belief.weights @ left < _RIVAL:
            return
        centre = (belief.weights * left).argmax()
        reach = _ALIKE**2 * variances[centre] + 1e-30
        near = ((means - means[centre]) ** 2 <= reach) & (variances <= reach)
        members = left & near.all(1) & (abs(belief.biased - belief.biased[centre]) < 0.5)
        left = left & ~members
        yield members


def _aged(belief: Mixture) -> Mixture:
    """Move each hypothesis's past one batch back."""
    past = {name: np.roll(getattr(belief, name), 1, 1) for name in ("onsets", "shocks", "paths")}
    for values in past.values():
        values[:, 0] = 0.0
    return replace(belief, **past)


def _born(
    model: StateSpace, batch: Batch, parent: Mixture, happening: list[Event], rates: Array
) -> tuple[Mixture, Array]:
    """Return a hypothesis for each event, and the mask of the values and slopes that it shocked."""
    layout, count = model.layout, len(happening)
    kept = np.ones((count, layout.size))
    shift, added = np.zeros((2, count, layout.size))
    for row, event in enumerate(happening):
        kept[row, event.indices] = not event.replaces
        shift[row, event.indices] = event.mean
        added[row, event.indices] = np.square(event.deviation)
    means = kept * parent.means + shift
    if batch.memory is not None:  # one time constant gives only a rough idea of a transient
        moves = added[:, layout.value] + (means - parent.means)[:, layout.value] ** 2
        added[:, layout.output] = settings.TRANSIENT**2 * moves @ batch.memory.jacobian.T**2
    covariances = kept[:, :, None] * parent.covariances * kept[:, None, :]

    changes = np.array([event.kind in CHANGES for event in happening], dtype=bool)
    biases = np.array([event.kind == "bias" for event in happening], dtype=bool)
    just_now = np.eye(1, settings.HORIZON)
    born = Mixture(
        log_weights=parent.log_weights.repeat(count),
        means=means,
        covariances=covariances + diagonal_matrices(added),
        onsets=np.where(changes[:, None], just_now, parent.onsets),
        shocks=parent.shocks.repeat(count, axis=0),
        paths=parent.paths.repeat(count, axis=0),
        biased=np.where(biases, 1.0, parent.biased),
    )
    shocked = ((added > 0) | (kept == 0))[:, layout.motion]
    return born.weighted(rates), shocked


def _repaired(model: StateSpace, belief: Mixture) -> Mixture:
    """Return the hypothesis that a sensor's bias has just ended."""
    biased = _parent(belief.weighted(settings.REPAIR * belief.biased))
    kept = np.ones(model.layout.size)
    kept[model.layout.bias] = 0.0
    covariances = biased.covariances * np.outer(kept, kept)
    return replace(biased, means=kept * biased.means, covariances=covariances, biased=np.zeros(1))


def _shared(model: StateSpace, still: Mixture, parent: Mixture) -> Mixture:
    """Give the hypothesis that nothing has moved a fixed share (Herbster and Warmuth, 1998)."""
    value = model.layout.value
    gaps = (still.means - parent.means)[0, value]
    variances = (still.variances + parent.variances)[0, value]
    elsewhere = (gaps**2 > _ELSEWHERE**2 * variances).any()
    onsets = np.eye(1, settings.HORIZON) if elsewhere else parent.onsets
    share = replace(still, log_weights=np.log([settings.RETURN]), onsets=onsets)
    return Mixture.joined(still, share).collapsed()
