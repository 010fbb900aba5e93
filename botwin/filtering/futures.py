"""Drawing paths of the state: from a belief, on through the batches to come.

This is the state-space model run forwards with random shocks, if no event comes between.
"""

from dataclasses import replace

import numpy as np

from botwin.filtering.filter import predicted
from botwin.filtering.tracker import Tracker
from botwin.problem.ranges import Array
from botwin.sampling.points import matrix_root

_SPARE = 4  # times the draws that are wanted, since some fall outside the ranges


class Futures:
    """``g`` paths of the state, which are drawn as far ahead as they are asked for.

    Args:
        tracker: The filter.
        count: ``g``.
        rng: Their randomness. It is used tick by tick, so a longer path begins with a shorter one.
        valid: ``p`` parameters that obey any constraint.
        added: The ``p x p`` covariance that the forward model's error gives the parameters.

    Attributes:
        first: The ``g x d`` states at the next batch.
    """

    def __init__(
        self,
        tracker: Tracker,
        count: int,
        rng: np.random.Generator,
        valid: Array,
        added: Array | float = 0.0,
    ) -> None:
        self._model, (self._rng, self._row_rng) = tracker.model, rng.spawn(2)
        model, layout, last = tracker.model, tracker.model.layout, tracker.window[-1]
        batch = replace(last, elapsed=model.tick, previous=last.projection)
        belief = predicted(model, tracker.current, batch)
        covariances = belief.covariances.copy()
        covariances[:, layout.value[:, None], layout.value] += added

        hypotheses = rng.choice(len(belief), _SPARE * count, p=belief.weights)
        states = belief.means[hypotheses]
        for index in np.unique(hypotheses):
            own = hypotheses == index
            states[own] += rng.standard_normal((own.sum(), layout.size)) @ _root(covariances[index])
        kept = np.argsort(~self._is_valid(states), kind="stable")[:count]

        self.first = self._latest = states[kept]
        self._sizes = np.median(last.size, axis=0)
        self._noise = np.median(tracker.noise(last), axis=0)
        self._innovations = np.empty((0, count, len(self._sizes)))
        self._serial: tuple[bytes, Array] | None = None
        self._moves = hypotheses[kept, None] > 0
        self._theta = [self._parameters(self.first, np.tile(valid, (count, 1)))]
        self._lasting = [self.first[:, layout.lasting]]

    def until(self, ticks: int) -> tuple[list[Array], list[Array]]:
        """Return the ``g x p`` parameters at each of so many batches, and the lasting errors."""
        model, rng = self._model, self._rng
        step = model.transition(np.array([model.tick]))
        while len(self._theta) < ticks:
            motion, renewal = rng.standard_normal((2, *self._latest.shape))
            moved = self._latest + self._moves * np.sqrt(step.motion) * motion
            self._latest = moved @ step.matrix[0].T + np.sqrt(step.renewal) * renewal
            self._theta.append(self._parameters(self._latest, self._theta[-1]))
            self._lasting.append(self._latest[:, model.layout.lasting])
        return self._theta[:ticks], self._lasting[:ticks]

    def serial(self, positions: Array) -> Array:
        """Return the ``g x n x m`` correlated part of the noise, at rows so far from the last."""
        if self._serial is not None and self._serial[0] == positions.tobytes():
            return self._serial[1]
        known, (drawn, *shape) = self._model.variances, self._innovations.shape
        more = self._row_rng.standard_normal((max(len(positions) - drawn, 0), *shape))
        self._innovations = np.concatenate([self._innovations, more])
        kept = np.exp(-np.diff(positions, prepend=0)[:, None] / known.length)
        renewal = self._noise * np.sqrt(known.correlated * (1 - kept**2))
        path = [self.first[:, self._model.layout.serial] * self._sizes]
        for row in range(len(positions)):
            path.append(kept[row] * path[-1] + renewal[row] * self._innovations[row])
        self._serial = positions.tobytes(), np.stack(path[1:], axis=1)
        return self._serial[1]

    def _values(self, states: Array) -> Array:
        """Return the parameters that are in force in some states, with their random effects."""
        layout = self._model.layout
        return states[:, layout.value] + states[:, layout.effect]

    def _is_valid(self, states: Array) -> Array:
        space, theta = self._model.space, self._values(states)
        return space.contains(theta) & space.allows(space.confine(theta))

    def _parameters(self, states: Array, before: Array) -> Array:
        """Return those values within the ranges. Any that break the constraint stay as before."""
        theta = self._model.space.confine(self._values(states))
        return np.where(self._model.space.allows(theta)[:, None], theta, before)


def _root(covariance: Array) -> Array:
    """Return ``R`` with ``RᵀR`` a covariance, whose variances may differ by many decades."""
    scales = np.sqrt(covariance.diagonal().clip(0))
    divisors = np.where(scales > 0, scales, 1.0)
    return matrix_root(covariance / np.outer(divisors, divisors)) * scales
