"""The noise of one output across a fleet.

The units share one `Noise`, in the form that their residuals together support. Any unit may instead
have a level of its own, with heavy tails: a worn sensor, a spike, or a simulator that does not fit
it. That is a spike-and-slab prior on the log of a factor, whose share is learned. So one bad unit
widens only its own intervals, and units that all differ each get their own level.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from botwin.fleet.inference import settings
from botwin.fleet.inference.population import accepted, drawn_share
from botwin.fleet.inference.readings import Readings
from botwin.noise.counts import Counts
from botwin.noise.model import Noise, Values
from botwin.noise.settings import NORMAL_MEDIAN
from botwin.problem.ranges import Array

_MEAN_LOG = -0.635  # of the size of a standard normal variable
_FURTHEST = 200.0  # of a log factor, beyond which it would overflow

# The proposal of a unit's own level. These bear on how fast the chains mix, and not on where to.
_UNUSUAL = 3.0  # standard deviations, from which a residual is unusual
_CHANCES = 0.6, 0.1  # of proposing one: if a unit's residuals are unusual, and if not
_LEAST_STEP = 0.2  # of its log: about what heavy tails change its best value by


@dataclass(frozen=True, eq=False)
class Sharing:
    """One output's noise model over the rows of ``U`` units, apart from its unknowns' values.

    Attributes:
        readings: The rows.
        model: Its values are those that were last fitted, which set the unknowns' ranges.
    """

    readings: Readings
    model: Noise

    @cached_property
    def owners(self) -> Array:
        """The unit of each of the model's rows."""
        return self.readings.owners[self.model.rows]

    @cached_property
    def adder(self) -> csr_array:
        """What sums over the model's rows, unit by unit."""
        return self.readings.adder(self.model.rows)

    @cached_property
    def measured(self) -> Array:
        """The mask of the model's rows that are not censored."""
        return np.arange(len(self.owners)) < self.model.measured

    @cached_property
    def counts(self) -> Array:
        """How many of those each unit has."""
        return self.adder @ self.measured.astype(float)

    @cached_property
    def bounds(self) -> Array:
        """The ``2 x v`` ends of the unknowns' ranges."""
        return np.reshape([self.model.bounds(name) for name in self.model.values], (-1, 2)).T


@dataclass(frozen=True, eq=False)
class FleetNoise:
    """``g`` draws of one output's noise.

    Attributes:
        sharing: The model.
        unknowns: The ``g x v`` values of its unknowns, in their order.
        factors: The ``g x U`` logs of each unit's level over the fleet's. Most are exactly 0.
        exceptions: The ``g`` shares of the units that have a level of their own.
    """

    sharing: Sharing
    unknowns: Array
    factors: Array
    exceptions: Array

    @classmethod
    def alike(cls, sharing: Sharing, count: int) -> Self:
        """Return ``count`` copies of a model's own values, with no unit an exception."""
        unknowns = np.tile([*sharing.model.values.values()], (count, 1)).reshape(count, -1)
        share = settings.EXCEPTIONS[0] / sum(settings.EXCEPTIONS)
        factors = np.zeros((count, len(sharing.readings)))
        return cls(sharing, unknowns, factors, np.full(count, share))

    def __getitem__(self, which: Array | slice) -> Self:
        return replace(
            self,
            unknowns=self.unknowns[which],
            factors=self.factors[which],
            exceptions=self.exceptions[which],
        )

    def joined(self, *others: Self) -> Self:
        """Return its draws, followed by those of some others."""
        every = self, *others
        return replace(
            self,
            unknowns=np.concatenate([each.unknowns for each in every]),
            factors=np.concatenate([each.factors for each in every]),
            exceptions=np.concatenate([each.exceptions for each in every]),
        )

    @property
    def model(self) -> Noise:
        """The noise model."""
        return self.sharing.model

    @property
    def values(self) -> Values:
        """The unknowns, as the model takes them."""
        return dict(zip(self.model.values, self.unknowns.T[..., None], strict=True))

    def typical(self) -> Self:
        """Return one draw that has the medians of them all."""
        return replace(
            self,
            unknowns=np.median(self.unknowns, axis=0, keepdims=True),
            factors=np.median(self.factors, axis=0, keepdims=True),
            exceptions=np.median(self.exceptions, keepdims=True),
        )

    def scales(self) -> Array:
        """Return the ``g x N`` scales of the noise at every row."""
        factors = np.exp(self.factors[:, self.sharing.readings.owners])
        return self.model.scales(self.values) * factors

    def log_likelihoods(self, residuals: Array) -> Array:
        """Return the ``g x U`` log likelihoods of ``g x N`` residuals, under ``g`` draws or one."""
        sharing = self.sharing
        values = self.values
        if not len(sharing.owners):
            return np.zeros((len(residuals), len(sharing.readings)))
        factors = self.factors[:, sharing.owners]
        scaled = residuals[:, self.model.rows] * np.exp(-factors)
        logs = self.model.pointwise(scaled, values)
        if factors.any():
            logs = np.where(factors == 0, logs, self.model.pointwise(scaled, self._heavy(values)))
        return (sharing.adder @ logs.T).T - sharing.counts * self.factors

    def quadratic(self, residuals: Array, slopes: Array) -> tuple[Array, Array]:
        """Return the Gauss-Newton model of each unit's log likelihood, under the first draw.

        Args:
            residuals: The ``N`` readings less their predictions.
            slopes: The predictions' ``p x N`` derivatives.

        Returns:
            The ``U x p`` gradients, and the ``U x p x p`` information.
        """
        sharing = self.sharing
        model = self.model
        values = self[:1].values
        p = len(slopes)
        factors = self.factors[0, sharing.owners]
        if isinstance(model, Counts) and len(model.rows):
            [variance] = model.working_variance(np.nan_to_num(model.readings - residuals), values)
            model = replace(model, size=np.sqrt(variance))
        columns = np.vstack([residuals, slopes])[:, None, model.rows]
        white = model.innovations(columns, values)[0] / model.level(values) * np.exp(-factors)
        usual = model.slopes(white[0], values)
        heavy = model.slopes(white[0], self._heavy(values))
        [score], [weight] = np.where(factors == 0, usual, heavy)
        J = white[1:, 0].T
        products = (J * weight[:, None])[:, :, None] * J[:, None]
        information = sharing.adder @ products.reshape(len(J), p * p)
        return sharing.adder @ (J * score[:, None]), information.reshape(-1, p, p)

    def solve(self, slopes: Array) -> Array:
        """Return ``p x N`` values times the noise's inverse covariance, in the first draw."""
        model = self.model
        scales = self[:1].scales()[0]
        solved = np.zeros_like(slopes)
        measured = model.rows[: model.measured]
        solved[:, model.rows] = (slopes / scales)[:, model.rows]
        if (serial := model.filter(self[:1].values)) is not None:
            solved[:, measured] = serial.transposed(serial.whiten(solved[:, None, measured]))[:, 0]
        return solved / scales

    def rescaled(self, residuals: Array) -> Self:
        """Put any unknown level where the median of ``g x N`` residuals would have it.

        That is no valid move of a chain, but it follows an emulator that has just improved.
        """
        if "level" not in self.model.values:
            return self
        sizes = abs(self._standardised(residuals)[:, self.sharing.measured])
        change = np.log(np.median(sizes, axis=1) / NORMAL_MEDIAN + 1e-300)
        is_level = np.array(list(self.model.values)) == "level"
        unknowns = (self.unknowns + change[:, None] * is_level).clip(*self.sharing.bounds)
        return replace(self, unknowns=unknowns)

    def with_new_unknowns(self, residuals: Array, root: Array, rng: np.random.Generator) -> Self:
        """Take a step of a random walk, whose ``v x v`` covariance has this ``root``."""
        if not self.model.values:
            return self
        low, high = self.sharing.bounds
        lengths = 10 ** rng.uniform(-0.5, 0.5, (len(self.unknowns), 1))
        tried = self.unknowns + lengths * rng.standard_normal(self.unknowns.shape) @ root.T
        inside = ((low <= tried) & (tried <= high)).all(1)
        moved = replace(self, unknowns=tried.clip(low, high))
        taken = inside & accepted(moved._log_density(residuals) - self._log_density(residuals), rng)
        return replace(self, unknowns=np.where(taken[:, None], tried, self.unknowns))

    def with_proposed_factors(self, residuals: Array, rng: np.random.Generator) -> Self:
        """Draw each unit's level as its ``g x N`` residuals suggest: the fleet's, or its own."""
        chance, centre, scale = self._suggested(residuals)
        own = centre + scale * rng.standard_cauchy(centre.shape)
        taken = (rng.random(centre.shape) < chance) & (abs(own) < _FURTHEST)
        return replace(self, factors=np.where(taken, own, 0.0))

    def log_weight_of_factors(self, residuals: Array) -> Array:
        """Return the ``g x U`` logs of the factors' prior over `with_proposed_factors`' density."""
        chance, centre, scale = self._suggested(residuals)
        share = self.exceptions[:, None]
        if_own = np.log(share / chance.clip(1e-300)) + _log_t(self.factors)
        if_own += np.log(np.pi * scale * (1 + ((self.factors - centre) / scale) ** 2))
        if_not = np.log1p(-share * (chance > 0)) - np.log1p(-chance)
        return np.where(self.factors == 0, if_not, if_own)

    def with_new_share(self, rng: np.random.Generator) -> Self:
        """Draw the share of exceptions from its full conditional."""
        counts = np.count_nonzero(self.factors, axis=1)
        return replace(self, exceptions=drawn_share(counts, self.factors.shape[1], rng))

    def _suggested(self, residuals: Array) -> tuple[Array, Array, Array]:
        """Return the ``g x U`` chances of proposing an own level, and its logs' centres and scales.

        Counts have none, since their mean sets their size.
        """
        sharing = self.sharing
        counts = self.sharing.counts.clip(1)
        scale = np.hypot(1.5 / np.sqrt(counts), _LEAST_STEP)
        if isinstance(self.model, Counts) or not len(sharing.owners):
            return np.zeros_like(self.factors), np.zeros_like(self.factors), scale
        standardised = self._standardised(residuals) * sharing.measured
        sizes = (np.log(abs(standardised) + 1e-3) - _MEAN_LOG) * sharing.measured
        centre = (sharing.adder @ sizes.T).T / counts
        spiked = (sharing.adder @ (abs(standardised) > _UNUSUAL).T.astype(float)).T > 0
        return np.where(spiked | (abs(centre) > scale), *_CHANCES), centre, scale

    def _log_density(self, residuals: Array) -> Array:
        return self.log_likelihoods(residuals).sum(1) + self.model.log_prior(self.values)[:, 0]

    def _standardised(self, residuals: Array) -> Array:
        """Return the ``g x n`` innovations at the model's rows, over the fleet's level."""
        innovations = self.model.innovations(residuals[:, self.model.rows], self.values)[0]
        return innovations / self.model.level(self.values)

    def _heavy(self, values: Values) -> Values:
        """Return the values of a unit's own noise, whose level is a scale even if it was stated."""
        tail = np.maximum(values.get("tail", np.zeros((1, 1))), settings.OWN_TAIL)
        return {**values, "tail": tail, "level": np.log(self.model.level(values))}


def _log_t(z: Array) -> Array:
    freedom = settings.OWN_LEVEL_FREEDOM
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(freedom * np.pi) / 2
    return constant - (freedom + 1) / 2 * np.log1p(z**2 / freedom)
