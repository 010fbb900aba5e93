"""Conformal quantiles, and a level that adapts to recent misses (Gibbs and Candès)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from botwin.errors import SettingError
from botwin.monitoring.arrays import as_floats
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count, check_probability
from botwin.storage.records import Record, pack, unpack

_WILD = 8.0  # times the median score


def conformal_rank(count: int, alpha: float) -> int:
    """Return ``⌈(1 − α)(count + 1)⌉``, unmoved by the rounding in ``1 − α``."""
    return math.ceil((1 - alpha) * (count + 1) - 1e-9)


def order_statistic(values: Array, rank: int) -> Array:
    """Return the ``rank``-th smallest along the first axis: −∞ below rank 1, ∞ past the last."""
    if not 1 <= rank <= len(values):
        return np.full(values.shape[1:], np.inf if rank >= 1 else -np.inf)
    return np.partition(values, rank - 1, axis=0)[rank - 1]


def conformal_quantile(scores: Any, alpha: float) -> float:
    """Return a bound that a new, exchangeable score exceeds with probability at most ``alpha``.

    It is infinite if there are too few scores, as it is for ``alpha <= 0``. For ``alpha >= 1`` it
    is the least score. Scores that are NaN are left out.

    Examples:
        >>> conformal_quantile(range(1, 19), 0.05), conformal_quantile(range(1, 20), 0.05)
        (inf, 19.0)
    """
    values = as_floats("scores", scores).ravel()
    values = values[~np.isnan(values)]
    return float(order_statistic(values, max(1, conformal_rank(len(values), alpha))))


class AdaptiveAlpha:
    """A miscoverage level that falls after a miss and rises after a hit (eq. 7).

    Used as the level of each next interval, it makes the long-run miss rate equal ``alpha`` for
    any data. It is not clipped: below 0 it asks for an infinite interval.

    Args:
        alpha: The miss rate to aim for.
        gamma: The step size.

    Attributes:
        value: The level for the next interval.
    """

    def __init__(self, alpha: float = 0.1, *, gamma: float = 0.05) -> None:
        self.alpha = self.value = check_probability("alpha", alpha)
        if not 0 <= gamma < math.inf:
            raise SettingError(f"gamma must be a finite number of at least 0, not {gamma!r}.")
        self.gamma = gamma

    def update(self, missed: float, weight: float = 1.0) -> None:
        """Take one miss or hit, or the share of misses among ``weight`` readings."""
        self.value += self.gamma * weight * (self.alpha - float(missed))


class ConformalIntervals:
    """The half-width of forecast intervals on a stream, in units of any noise scale.

    Give it ``|error| / scale`` for each forecast. The next interval is ``mean ± radius x scale``,
    which follows input-dependent noise as well as the scale does, and keeps its coverage even if
    the scale is wrong. The radius is infinite only while there are too few scores for ``level``.

    Args:
        level: The coverage to aim for.
        gamma: The step of the adaptive level, for each score.
        memory: How many of the latest scores are kept.

    Examples:
        >>> intervals = ConformalIntervals(0.9)
        >>> intervals.reset(abs(np.random.default_rng(0).standard_normal(1000)))
        >>> round(intervals.radius, 1)
        1.6
    """

    def __init__(self, level: float = 0.9, *, gamma: float = 0.01, memory: int = 1000) -> None:
        alpha = 1 - check_probability("level", level)
        self._alpha = AdaptiveAlpha(alpha, gamma=gamma)
        self._memory = max(check_count("memory", memory), math.ceil(10 / alpha))
        self._scores: Array = np.empty(0)

    @property
    def radius(self) -> float:
        """The multiple of the scale that the next forecast's error should stay within."""
        if conformal_rank(len(self._scores), self._alpha.alpha) > len(self._scores):
            return math.inf
        return conformal_quantile(self._scores, max(self._alpha.value, 1 / (len(self._scores) + 1)))

    def update(self, scores: Any) -> None:
        """Take the scores of a batch that was forecast with the present radius."""
        new, radius, alpha = _present(scores), self.radius, self._alpha
        if len(new) and radius < math.inf:
            # A large batch is one verdict, and the level stays where it can soon recover from.
            alpha.update(float(np.mean(new > radius)), min(len(new), 10))
            alpha.value = float(
                np.clip(alpha.value, 0, min(3 * alpha.alpha, (1 + alpha.alpha) / 2))
            )
        self._scores = np.concatenate([self._scores, new])[-self._memory :]

    def reset(self, scores: Any = ()) -> None:
        """Replace the scores, for instance by the leave-one-out ones of a first fit."""
        self._scores = _present(scores)[-self._memory :]

    def discard(self, count: int) -> None:
        """Forget the latest ``count`` scores, which a change since put right had spoiled.

        Wild scores just before them go too, as the change may have begun late in the batch before.
        """
        keep = max(len(self._scores) - count, math.ceil(1 / self._alpha.alpha))
        kept = self._scores[:keep]
        ordinary = np.flatnonzero(kept <= _WILD * np.median(kept)) if len(kept) else [-1]
        self._scores = kept[: max(ordinary[-1] + 1, math.ceil(1 / self._alpha.alpha))]


def _present(scores: Any) -> Array:
    values = abs(as_floats("scores", scores).ravel())
    return values[~np.isnan(values)]


def normal_radius(intervals: ConformalIntervals) -> float:
    """Return the radius that has their coverage if errors are normal, for want of any scores."""
    return float(ndtri(1 - intervals._alpha.alpha / 2))


def intervals_record(intervals: ConformalIntervals) -> Record:
    """Return what some intervals have learned."""
    return pack("intervals", alpha=intervals._alpha.value, scores=intervals._scores)


def resume_intervals(intervals: Sequence[ConformalIntervals], records: Sequence[Record]) -> None:
    """Give each of some intervals what another had learned."""
    for each, record in zip(intervals, records, strict=True):
        values = unpack("intervals", record)
        each._alpha.value, each._scores = values["alpha"], values["scores"]
