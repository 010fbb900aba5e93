"""One output's noise: its size, its correlation, its tails, and readings beyond a limit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy.special import expit, gammaln, log_ndtr, stdtr

from botwin.noise.growth import Growth
from botwin.noise.series import Axis, Filter
from botwin.problem.ranges import Array

Values: TypeAlias = Mapping[str, Array]  # ``g x 1`` values of each unknown

LEVEL_SPAN = 4 * math.log(10)  # the log of the noise is uniform over four decades
_SHORTEST = 0.3  # steps: a correlation of 0.04 between neighbours
_BOUNDS = {
    "white": (-7.0, 5.0),  # the logit of the independent share
    "tail": (0.02, 0.45),  # 1 / ν: from all but Gaussian, to the heaviest with a useful variance
    "bend": (0.05, 2.0),
}


@dataclass(frozen=True)
class Noise:
    """``residual = level x size x growth x z``, where the innovations of ``z`` are Student t.

    Each feature is there only if its unknowns are. A censored reading adds the probability of
    being beyond its limit, and is taken as independent of the rest.

    Attributes:
        used: The mask of the ``n`` rows that it describes.
        side: −1 for a reading below its limit, 1 for one above, and otherwise 0.
        size: The ``n`` stated standard deviations, or ones.
        values: The unknowns. ``level``, ``length`` and ``ratio`` are logs: see also `bounds`.
            With no ``level``, ``size`` is the marginal standard deviation.
        axis: That of the correlation.
        growth: What the size follows.
    """

    used: Array
    side: Array
    size: Array
    values: dict[str, float] = field(default_factory=dict)
    axis: Axis | None = None
    growth: Growth | None = None

    def having(self, **values: float | None) -> Self:
        """Return it with some unknowns set, and without those that are None."""
        merged = {**self.values, **values}
        return replace(self, values={k: float(v) for k, v in merged.items() if v is not None})

    @cached_property
    def _arranged(self) -> tuple[Array, Array]:
        measured = np.flatnonzero(self.used & (self.side == 0))
        return (measured, np.empty(0)) if self.axis is None else self.axis.arranged(measured)

    @property
    def measured(self) -> int:
        """How many of its readings are not censored."""
        return len(self._arranged[0])

    @cached_property
    def rows(self) -> Array:
        """Its rows: the measured ones in the order of the axis, and then the censored ones."""
        return np.append(self._arranged[0], np.flatnonzero(self.used & (self.side != 0)))

    @property
    def tied(self) -> bool:
        """Whether two readings are at one place of the axis."""
        return bool((self._arranged[1] == 0).any())

    @cached_property
    def extents(self) -> Array:
        """The length of each series, in steps."""
        starts = np.isinf(gaps := self._arranged[1])
        return np.bincount(starts.cumsum(), np.where(starts, 0, gaps))

    @property
    def point(self) -> Values:
        """Its own values, as one set."""
        return self.sets(1)

    def sets(self, count: int, **varied: Array) -> Values:
        """Return ``count`` sets of its values, with some that vary."""
        every: dict[str, Array | float] = {**self.values, **varied}
        return {name: np.broadcast_to(each, count)[:, None] for name, each in every.items()}

    def bounds(self, name: str) -> tuple[float, float]:
        """Return the range of an unknown."""
        if name == "level":
            return self.values[name] - LEVEL_SPAN / 2, self.values[name] + LEVEL_SPAN / 2
        if name == "length":
            return math.log(_SHORTEST), math.log(self.extents.max(initial=10 * _SHORTEST))
        if name == "ratio" and self.growth is not None:
            return -self.growth.most, self.growth.most
        return _BOUNDS[name]

    def log_prior(self, values: Values) -> Array:
        """Return the ``g x 1`` log densities. The correlation and the share have arcsine priors."""
        white = values.get("white", np.zeros((1, 1)))
        return -0.5 * values.get("length", 0.0) - 0.5 * abs(white) - np.log1p(np.exp(-abs(white)))

    def level(self, values: Values) -> Array:
        """Return the ``g x 1`` scales of the innovations, over the size."""
        if "level" in values:
            return np.exp(values["level"])
        return np.sqrt(1 - 2 * values.get("tail", np.zeros((1, 1))))

    def log_growth(self, values: Values, u: Array | None = None) -> Array:
        """Return the ``g x n`` logs of the growth: at its `rows`, or at another ``u``."""
        if self.growth is None:
            return np.zeros((1, 1))
        u = self.growth.u[self.rows] if u is None else u
        return self.growth.log_size(u, values["ratio"], values["bend"])

    def scales(self, values: Values) -> Array:
        """Return the ``g x n`` scales at every row, used or not."""
        u = None if self.growth is None else self.growth.u
        return self.level(values) * self.size * np.exp(self.log_growth(values, u))

    def filter(self, values: Values) -> Filter | None:
        """Return what whitens the measured readings, if they are correlated."""
        if self.axis is None:
            return None
        white = expit(values["white"]) if "white" in values else None
        return Filter(self._arranged[1], np.exp(values["length"]), white)

    def correlation(self, values: Values) -> tuple[Array, Array]:
        """Return that of neighbours a step apart, and how many readings are worth one."""
        if self.axis is None:
            return np.zeros((1, 1)), np.ones((1, 1))
        phi = np.exp(-np.exp(-values["length"]))
        alike = phi * (expit(-values["white"]) if "white" in values else 1.0)
        return alike, 1 + 2 * alike / (1 - phi)

    def innovations(self, A: Array, values: Values) -> tuple[Array, Array]:
        """Whiten ``... x g x n`` residuals at its `rows`, apart from the level.

        Returns:
            The innovations, and the ``g x 1`` log determinants of the map back.
        """
        logs, k = np.log(self.size[self.rows]) + self.log_growth(values), self.measured
        A, determinant = A * np.exp(-logs), logs[:, :k].sum(1, keepdims=True)
        if (serial := self.filter(values)) is not None:
            A[..., :k] = serial.whiten(A[..., :k])
            determinant = determinant + np.log(serial.root).sum(1, keepdims=True)
        return A, determinant

    def log_density(self, residuals: Array, values: Values) -> Array:
        """Return the ``g`` log likelihoods of ``g x n`` residuals at its `rows`."""
        (e, determinant), level = self.innovations(residuals, values), self.level(values)
        return (self.standard(e / level, values) - self.measured * np.log(level) - determinant)[
            :, 0
        ]

    def pointwise(self, residuals: Array, values: Values) -> Array:
        """Split `log_density` among the readings, ``g x n``: each given the ones before it."""
        e, level, k = self.innovations(residuals, values)[0], self.level(values), self.measured
        logs = self.log_densities(e / level, values)
        logs[:, :k] -= (np.log(level * self.size[self.rows]) + self.log_growth(values))[:, :k]
        if (serial := self.filter(values)) is not None:
            logs[:, :k] -= np.log(serial.root)
        return logs

    def standard(self, e: Array, values: Values) -> Array:
        """Return the ``g x 1`` log likelihoods of ``g x n`` standardised innovations."""
        return self.log_densities(e, values).sum(1, keepdims=True)

    def log_densities(self, e: Array, values: Values) -> Array:
        """Return those of each of them."""
        k, tail = self.measured, values.get("tail")
        logs = _log_pdf(e[:, :k], tail)
        if k < e.shape[1]:
            logs = np.hstack([logs, _log_cdf(-self.side[self.rows[k:]] * e[:, k:], tail)])
        return logs

    def slopes(self, e: Array, values: Values) -> tuple[Array, Array]:
        """Return each innovation's pull, ``−d log p / de``, and its weight in least squares."""
        k, tail = self.measured, values.get("tail")
        weight = np.ones_like(e) if tail is None else (1 + tail) / (1 + tail * e * e)
        pull = weight * e
        if k < e.shape[1]:
            side = self.side[self.rows[k:]]
            margin = -side * e[:, k:]
            hazard = np.exp(_log_pdf(margin, tail) - _log_cdf(margin, tail))
            curvature = hazard * (hazard - side * pull[:, k:])
            weight[:, k:] = np.maximum(curvature, hazard / (abs(margin) + 1)).clip(1e-8, 1.5)
            pull[:, k:] = side * hazard
        return pull, weight

    def efficiency(self, values: Values) -> Array:
        """Return the Fisher information of a reading, over its mean weight."""
        tail = values.get("tail", np.zeros((1, 1)))
        return (1 + tail) / (1 + 3 * tail)


def _log_pdf(e: Array, tail: Array | None) -> Array:
    if tail is None:
        return -0.5 * (e * e + math.log(2 * math.pi))
    half = 0.5 / tail
    constant = gammaln(half + 0.5) - gammaln(half) + 0.5 * np.log(tail / math.pi)
    return constant - (half + 0.5) * np.log1p(tail * e * e)


def _log_cdf(e: Array, tail: Array | None) -> Array:
    return log_ndtr(e) if tail is None else np.log(stdtr(1 / tail, e).clip(1e-300))
