"""Measurements under the noise that fits and criteria work with."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from botwin.noise.model import Noise
from botwin.noise.series import Filter
from botwin.problem.ranges import Array

LEAST_NOISE = 1e-7  # of the output's spread, so that an exact fit has finite weights


@dataclass(frozen=True)
class ObservationModel:
    """Measurements, with what is assumed about their noise.

    The noise in a reading has the scale ``level x shape``, with one level for each output. Unless
    it is known, the level is estimated, which is also what weighs outputs against each other.

    With `noises`, this is the Gaussian model whose log density has their slope and curvature at
    the fit that they were learned from. A censored reading then has a stand-in in ``Y``.

    Attributes:
        X: ``n x q`` inputs in the unit cube.
        Y: ``n x m`` outputs, with NaN for a missing reading.
        shape: Noise scales that broadcast to ``n x m``.
        known: Whether the level is known to be 1: for all the outputs, or for each.
        least_noise: For each output, a standard deviation that is assumed at the least.
        side: ``n x m``: −1 for a reading that is below a limit, and 1 for one above.
        times: The rows' places in time, unless the inputs order them.
        noises: Each output's model, unless all are plain.
        reweighting: The ``n x m`` weights that those give the innovations.
        given: The measurements as they came, if they differ from these.
        counted: Whether the readings are counts: for all the outputs, or for each.
    """

    X: Array
    Y: Array
    shape: Array | float = 1.0
    known: Array | bool = False
    least_noise: Array | float = 0.0
    side: Array | float = 0.0
    times: Array | None = None
    noises: tuple[Noise, ...] = ()
    reweighting: Array | float = 1.0
    given: "ObservationModel | None" = None
    counted: Array | bool = False

    def with_counts(self, counted: Array) -> Self:
        """Return it with a mask of outputs as counts, sized by themselves until there is a fit."""
        counted = counted & self.seen.any(0)
        if not counted.any():
            return self
        sizes = np.sqrt(1 + np.where(self.seen & counted, self.Y, 0.0))
        return replace(
            self,
            shape=np.where(counted, sizes, self.shape),
            known=self.stated | counted,
            least_noise=np.where(counted, 0.0, self.least_noise),
            counted=counted,
        )

    @property
    def measured(self) -> "ObservationModel":
        """The measurements as they came."""
        return self.given or self

    @property
    def stated(self) -> Array:
        """The mask of the ``m`` outputs whose level is known."""
        return np.broadcast_to(self.known, self.Y.shape[1])

    @property
    def virtual(self) -> Array:
        """The mask of the ``m`` outputs that have no readings."""
        return np.asarray(~self.measured.seen.any(0))

    @property
    def redundancy(self) -> Array:
        """For each output, how many of its correlated readings are worth one independent one."""
        counts = [each.correlation(each.point)[1].item() for each in self.noises]
        return np.array(counts) if counts else np.ones(self.Y.shape[1])

    @cached_property
    def _filters(self) -> list[tuple[int, Array, Filter]]:
        """Each correlated output, with its measured rows in order and what whitens them."""
        return [
            (j, each.rows[: each.measured], serial)
            for j, each in enumerate(self.noises)
            if (serial := each.filter(each.point)) is not None
        ]

    def whiten(self, z: Array) -> Array:
        """Return ``Wz``, the weighted innovations of ``... x n x m`` standardised residuals."""
        if not self.noises:
            return z
        z = z.copy()
        for j, rows, serial in self._filters:
            z[..., rows, j] = serial.whiten(z[..., None, rows, j])[..., 0, :]
        return z * np.sqrt(self.reweighting)

    def solve(self, z: Array) -> Array:
        """Return ``WᵀWz``."""
        z = self.whiten(z) * np.sqrt(self.reweighting)
        for j, rows, serial in self._filters:
            z[..., rows, j] = serial.transposed(z[..., None, rows, j])[..., 0, :]
        return z

    def typical(self, residuals: Array, scale: Array) -> Array:
        """Return each output's standard deviation under a fit, as a root mean square.

        Args:
            residuals: The fit's ``n x m`` residuals.
            scale: Its ``n x m`` noise scales.
        """
        variance = (scale**2 * self.seen).sum(0) / self.seen.sum(0).clip(1)
        for j, noise in enumerate(self.noises):
            rows = noise.rows[: noise.measured]
            if not len(noise.rows):
                continue
            if "level" not in noise.values:
                variance[j] = np.mean(noise.size[noise.rows] ** 2)
            elif "tail" in noise.values:
                variance[j] *= np.mean((residuals / scale)[rows, j] ** 2)
        return np.where(np.ptp(scale, axis=0) + len(self.noises) > 0, np.sqrt(variance), scale[0])

    def unable_to_show_noise(self, parameters: int) -> Array:
        """Return the mask of the outputs whose readings so many parameters could fit exactly."""
        verdicts = []
        for y, seen in zip(self.Y.T, self.seen.T, strict=True):
            rows = np.unique(np.column_stack([self.X, y])[seen], axis=0)
            few = 0 < len(rows) <= parameters
            verdicts.append(few and len({*map(tuple, rows[:, :-1])}) == len(rows))
        return np.array(verdicts)

    @cached_property
    def seen(self) -> Array:
        """The ``n x m`` mask of the readings that are present."""
        return ~np.isnan(self.Y)

    def residuals(self, mean: Array) -> Array:
        """Return the readings less ``... x n x m`` predictions, with zero where one is missing."""
        return np.where(self.seen, self.Y - mean, 0.0)

    @property
    def weights(self) -> Array:
        """How much each of the ``n x m`` readings counts: less for an outlier, and 0 for a gap."""
        return self.seen * self.reweighting

    def level(self, residuals: Array, spread: Array, fitted: float = 0.0) -> Array:
        """Estimate the ``m`` levels from the ``n x m`` residuals of so many ``fitted`` parameters.

        The ``m`` sizes of the outputs' ``spread`` over the runs set the least that they can be.
        An output with no readings gets its spread, so that it has no say in the design.
        """
        count = self.seen.sum(0)
        unread = spread / np.broadcast_to(self.shape, self.Y.shape).max(0)
        if self.stated.all():
            return np.where(count > 0, 1.0, unread)
        squares = (self.whiten(residuals / self.shape) ** 2).sum(0)
        freedom = np.maximum(count - fitted * count / count.sum(), 0.5)
        level = np.sqrt(squares / freedom) + LEAST_NOISE * unread
        level = np.where(self.stated, 1.0, np.maximum(level, self.least_noise))
        return np.where(count > 0, level, unread)

    def excess(self, standardised: Array) -> Array:
        """Return the ``m`` factors by which ``n x m`` residuals exceed any stated variance."""
        if not self.stated.any():
            return np.ones(len(self.stated))
        squares = (self.whiten(standardised) ** 2).sum(0) / self.seen.sum(0).clip(1)
        return np.where(self.stated, np.maximum(squares, 1.0), 1.0)
