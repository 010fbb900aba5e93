"""The Gaussian density of whitened residuals, with a noise level for each output.

It is the one formula by which a run, an emulated value and a posterior draw are all scored. With
``S`` an output's sum of squares over its ``n`` readings, and ``v`` its variance, the cost is

    ½ Σ (S / v + n log v).

A level that is not known takes its best value, ``v = S / n``. That gives ``½ Σ n log S``, which is
also what is left when the level is integrated out under Jeffreys' prior.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from botwin.calibration.inference.observations.model import LEAST_NOISE, ObservationModel
from botwin.problem.ranges import Array
from botwin.surrogate.discrepancies import Discrepancies

_ROUNDING = 1e-12  # of the readings' size: an exact fit ends somewhere


@dataclass(frozen=True)
class Whitener:
    """Makes the errors of some measurements independent and alike, apart from each output's level.

    Attributes:
        observed: The measurements.
        discrepancy: A discrepancy, whose covariance then counts with the noise's.
    """

    observed: ObservationModel
    discrepancy: Discrepancies | None = None

    def __call__(self, values: Array) -> Array:
        """Map ``... x n x m`` values to ``... x k``, one for each reading, output by output."""
        observed = self.observed
        values = np.where(observed.seen, values, 0.0)
        if self.discrepancy is None:
            white = observed.whiten(values / observed.shape)
        else:
            columns = np.moveaxis(values.reshape(-1, *observed.Y.shape), 0, -1)
            white = np.moveaxis(self.discrepancy.whiten(columns), -1, 0).reshape(values.shape)
        by_output = white.swapaxes(-1, -2).reshape(*white.shape[:-2], -1)
        return by_output if observed.seen.all() else by_output[..., observed.seen.T.ravel()]


@dataclass(frozen=True)
class Misfit:
    """Scores vectors of ``k`` whitened residuals, which belong to ``m`` outputs.

    Attributes:
        outputs: The output of each of the ``k`` coordinates.
        counts: The ``m`` numbers of readings, which may be more than the coordinates.
        floor: What is added to each sum of squares, so that an exact fit has a finite cost.
        held: The ``m`` variances that are known or are being held fixed, with NaN for the rest.
    """

    outputs: Array
    counts: Array
    floor: Array
    held: Array

    @classmethod
    def of(cls, whiten: Whitener, ordinary: Array) -> Self:
        """Return that of some measurements, with a coordinate for each reading.

        Args:
            whiten: The measurements.
            ordinary: The ``m`` mean squares of an ordinary run's whitened residuals. They give a
                scale to readings that are all alike, as zeros are.
        """
        observed = whiten.observed
        counts = observed.seen.sum(0)
        columns = np.split(whiten(observed.Y), counts.cumsum()[:-1])
        variance = np.array([each.var() if len(each) else 0.0 for each in columns])
        variance = np.where(variance > 0, variance, ordinary)
        size = np.array([each @ each for each in columns])
        assumed = observed.least_noise if whiten.discrepancy is None else 0.0
        floor = counts * (LEAST_NOISE**2 * variance + assumed**2) + _ROUNDING**2 * size + 1e-200
        held = np.where(observed.stated, 1.0, np.nan)
        return cls(np.repeat(np.arange(len(counts)), counts), counts, floor, held)

    @property
    def learned(self) -> Array:
        """The mask of the ``k`` coordinates whose noise is not held."""
        return np.isnan(self.held)[self.outputs]

    def squares(self, vectors: Array) -> Array:
        """Return each output's sum of squares, ``... x m``, for ``... x k`` residuals."""
        return vectors**2 @ (self.outputs[:, None] == np.arange(len(self.counts)))

    def variances(self, vectors: Array) -> Array:
        """Return the ``... x m`` noise variances: those that are held, or else the likeliest."""
        return self._variances(self.squares(vectors))

    def weights(self, vector: Array) -> Array:
        """Return the ``k`` factors that put some residuals in units of their noise."""
        return self.variances(vector)[self.outputs] ** -0.5

    def held_at(self, vector: Array) -> Self:
        """Return it with the noise held where some residuals put it. Costs then differ by χ²/2."""
        return replace(self, held=self.variances(vector))

    def cost(self, vectors: Array, factors: Array | float = 1.0) -> Array:
        """Return minus the log density of ``g x k`` residuals, with any factors on `variances`."""
        squares = self.squares(vectors)
        variances = factors * self._variances(squares)
        return 0.5 * ((squares + self.floor) / variances + self.counts * np.log(variances)).sum(-1)

    def _variances(self, squares: Array) -> Array:
        likeliest = np.where(self.counts > 0, (squares + self.floor) / self.counts.clip(1), 1.0)
        return np.where(np.isnan(self.held), likeliest, self.held)
