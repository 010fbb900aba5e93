"""What may happen between two batches. Each event is a Gaussian shock to part of the state.

| Kind | What happens | Is it a change, which calls for an alarm? |
|---|---|---|
| jump | One parameter takes a new value, or all of them do | Yes |
| slope change | The slope of one parameter changes, or those of all do | Unless it is slight |
| bias | A sensor begins to read off | Yes |
| rise, fall | An output's noise grows or shrinks severalfold | A rise is |
| outlier | One batch is off by a little or a lot, and the next is as before | No |

These are the states of the multi-process model in Harrison and Stevens, "Bayesian forecasting"
(1976), with the sensors and the noise added.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.filtering.resolution import Resolution
from botwin.problem.ranges import Array

CHANGES = {*settings.RATES} - {"fall", "outlier", "small outlier", "slight slope change"}
_SEPARATE = 6  # outputs, beyond which they share their events


@dataclass(frozen=True)
class Event:
    """A Gaussian shock to some parts of the state.

    Attributes:
        kind: One of those that have a rate in `settings`.
        share: Its share of that kind's rate.
        indices: The parts.
        deviation: The shock's standard deviations.
        mean: Its means.
        replaces: Whether it takes the place of the old values. Otherwise it is added to them.
        delay: The share of the batch that passes before it, for a dynamic simulator.
    """

    kind: str
    share: float
    indices: Array
    deviation: Array | float
    mean: Array | float = 0.0
    replaces: bool = False
    delay: float = 0.0


def jumps(
    model: StateSpace, now: Array, batch: Batch, free: Array, errors: Array
) -> Iterator[Event]:
    """Yield the jumps. Narrow Gaussians along a range let Gauss-Newton find a distant value.

    Their prior is non-local: it has little weight within what one batch can tell apart. Smaller
    moves could never be ruled out, and are left to the random walk.

    Args:
        model: The model.
        now: The ``p`` values before the jump.
        batch: The batch that comes after it.
        free: The indices of the parameters that may jump.
        errors: The ``p`` standard errors that a usual batch leaves in them.
    """
    space, value = model.space, model.layout.value
    if not len(free):
        return
    tiles = settings.TILES[model.dynamic]
    edges = np.linspace(0, 1, 2 * tiles + 1)[:, None] * np.ones(space.dim)
    edges = space.from_prior(edges.clip(1e-3, 1 - 1e-3))
    centres, widths = edges[1::2], np.diff(edges[::2], axis=0)
    centres = now + space.difference(centres, now)
    for i in free:
        share, least = 1 / (2 * len(free)), settings.LEAST_JUMP * errors[i]
        near = max(settings.NEAR_JUMP * space.widths[i], 1.5 * least)
        for move in (-near, near):
            yield Event("jump", share / 2, value[[i]], min(near / 2, near - least), move)
        for centre, width in zip(centres[:, i], widths[:, i], strict=True):
            if abs(centre - now[i]) > least:
                yield Event("jump", share / tiles, value[[i]], width / 2, centre, replaces=True)
    moves = [np.zeros(space.dim), *(space.difference(each, now) for each in batch.guesses)]
    size = settings.JOINT_JUMP * space.widths[free]
    for move in moves:
        yield Event("joint jump", 1 / len(moves), value[free], size, move[free])


def slope_changes(model: StateSpace, free: Array, elapsed: float) -> Iterator[Event]:
    """Yield them. Their sizes are for a batch, so that none passes for a jump over a gap."""
    slope, unit = model.layout.slope, model.space.widths / max(model.pace, elapsed)
    if not len(free):
        return
    for kind, size in settings.SLOPES.items():
        groups = [free] if kind == "joint slope change" else free[:, None]
        for group in groups:
            yield Event(kind, 1 / len(groups), slope[group], size * unit[group])


def faults(model: StateSpace, free: Array, resolution: Resolution) -> Iterator[Event]:
    """Yield the events that befall the sensors, the noise, or a single batch.

    A bias that the parameters could make instead is left to them, since no reading could tell.
    """
    layout, outputs = model.layout, np.arange(len(model.spread))
    groups = outputs[:, None] if len(outputs) <= _SEPARATE else [outputs]
    rise, deviation = settings.RISE
    for group in groups:
        if (distinct := group[resolution.biases[group]]).size:
            yield Event("bias", 1 / len(groups), layout.bias[distinct], model.spread[distinct])
        yield Event("rise", 1 / len(groups), layout.level[group], deviation, rise)
        yield Event("fall", 1 / len(groups), layout.level[group], deviation, -rise)
    yield Event("outlier", 0.5, layout.level_effect, rise)
    yield Event("outlier", 0.5, layout.effect[free], settings.JOINT_JUMP * model.space.widths[free])
    for i in free:
        size = settings.SMALL_OUTLIER * resolution.errors[i]
        yield Event("small outlier", 1 / len(free), layout.effect[[i]], size)
