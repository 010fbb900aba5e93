"""The noise model: how measurements are taken to scatter about the simulator."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botwin.problem.ranges import Array

_LEAST_NOISE = 1e-7  # of the output's spread, so that an exact fit has finite weights


@dataclass(frozen=True)
class ObservationModel:
    """Measurements, with what is assumed about their noise.

    The noise in a reading has the scale ``level x shape``, with one level for each output. Unless
    it is known, the level is estimated, which is also what weighs outputs against each other.

    Attributes:
        X: ``n x q`` inputs in the unit cube.
        Y: ``n x m`` outputs, with NaN for a missing reading.
        shape: Noise scales that broadcast to ``n x m``.
        prior_sample_size: The weight, in readings, of the belief that the level is 1. Infinite if
            it is known.
        dof: The degrees of freedom of Student-t noise. Infinite for Gaussian noise.
        inflation: The readings' count over their effective sample size.
        anchor: Parameters to stay near in directions that the readings say little about. They pull
            with `RANGE_PRECISION`.
        least_noise: For each output, a standard deviation that is assumed at the least.
    """

    X: Array
    Y: Array
    shape: Array | float = 1.0
    prior_sample_size: float = 0.0
    dof: float = math.inf
    inflation: float = 1.0
    anchor: Array | None = None
    least_noise: Array | float = 0.0

    def unable_to_show_noise(self, parameters: int) -> Array:
        """Return the mask of the outputs whose readings so many parameters could fit exactly."""
        verdicts = []
        for y, seen in zip(self.Y.T, self.seen.T, strict=True):
            rows = np.unique(np.column_stack([self.X, y])[seen], axis=0)
            few = len(rows) <= parameters
            verdicts.append(few and len({*map(tuple, rows[:, :-1])}) == len(rows))
        return np.array(verdicts)

    @cached_property
    def seen(self) -> Array:
        """The ``n x m`` mask of the readings that are present."""
        return ~np.isnan(self.Y)

    @property
    def efficiency(self) -> float:
        """The Fisher information about location in one reading of unit scale."""
        return 1.0 if math.isinf(self.dof) else (self.dof + 1) / (self.dof + 3)

    def residuals(self, mean: Array) -> Array:
        """Return the readings less ``... x n x m`` predictions, with zero where one is missing."""
        return np.where(self.seen, self.Y - mean, 0.0)

    def weights(self, z: Array) -> Array:
        """Return how much each standardised residual counts: less for an outlier."""
        return self.seen * (1.0 if math.isinf(self.dof) else (self.dof + 1) / (self.dof + z * z))

    def level(self, residuals: Array, spread: Array, fitted: float = 0.0) -> Array:
        """Estimate the ``... x 1 x m`` levels, given that ``fitted`` parameters were fitted."""
        if math.isinf(self.prior_sample_size):
            return np.ones_like(residuals[..., :1, :])
        r, count = residuals / self.shape, self.seen.sum(0)
        freedom = np.maximum(count - fitted * count / count.sum() + self.prior_sample_size, 0.5)
        floor = _LEAST_NOISE * spread / np.broadcast_to(self.shape, self.Y.shape).max(0)
        weighted = r * r
        for _ in range(1 if math.isinf(self.dof) else 6):
            level = (
                np.sqrt((weighted.sum(-2, keepdims=True) + self.prior_sample_size) / freedom)
                + floor
            )
            if not math.isinf(self.dof):
                weighted = self.weights(r / level) * r * r
        return np.where(count > 0, np.maximum(level, self.least_noise), floor / _LEAST_NOISE)

    def cost(self, residuals: Array, spread: Array) -> Array:
        """Return the negative log likelihood of ``... x n x m`` residuals, at their best level."""
        level = self.level(residuals, spread)
        z2 = (residuals / (self.shape * level)) ** 2
        terms = z2 if math.isinf(self.dof) else (self.dof + 1) * np.log1p(z2 / self.dof)
        prior_sample_size = 0.0 if math.isinf(self.prior_sample_size) else self.prior_sample_size
        levels = (self.seen.sum(0) + prior_sample_size) * np.log(
            level
        ) + 0.5 * prior_sample_size / level**2
        return 0.5 * terms.sum((-2, -1)) + levels.sum((-2, -1))
