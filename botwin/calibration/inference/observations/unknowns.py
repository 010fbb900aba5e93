"""The noise's unknowns, as columns of the sampler's cube."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.noise.counts import Counts
from botwin.noise.model import LEVEL_SPAN, Noise, Values
from botwin.problem.ranges import RANGE_PRECISION, Array

_STEP = 0.01  # of an unknown's range, for the curvature of its likelihood


class Levels:
    """A factor on each output's covariance, if its level is ``free``. The rest is as it was fitted.

    Attributes:
        dim: The number of columns.
    """

    def __init__(self, observed: ObservationModel, fit: Estimate, *, free: bool = True) -> None:
        self._observed, self._fit = observed, fit
        self.dim = observed.Y.shape[1] * (free and not observed.stated.all())

    def guess(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of a rough posterior."""
        counts = (self._observed.seen.sum(0) * ~self._observed.stated)[: self.dim].clip(1)
        return np.full(self.dim, 0.5), np.diag(1 / (2 * counts * LEVEL_SPAN**2))

    def factors(self, cube: Array) -> Array:
        """Return the ``g x m`` factors of ``g x dim`` points."""
        if not self.dim:
            return np.ones((len(cube), self._observed.Y.shape[1]))
        learned = np.equal(self._observed.least_noise, 0) & ~self._observed.stated
        return np.exp(2 * LEVEL_SPAN * (cube - 0.5) * learned)

    def typical(self, cube: Array) -> Array:
        """Return the ``g x m`` standard deviations of the noise over the readings."""
        return self._observed.typical(self._fit.residuals, self._fit.scale) * np.sqrt(
            self._changes(cube)
        )

    def pointwise(self, residuals: Array, cube: Array) -> Array:
        """Return the log likelihood of each of ``g x n x m`` residuals, at ``g x dim`` points.

        Under correlated noise it is given the readings before, so that the sum is the whole. Under
        a discrepancy it is given all the others (Bürkner and others, 2021).
        """
        fit, noises = self._fit, self._observed.noises
        if noises and fit.discrepancy is None:
            logs = np.zeros_like(residuals)
            for j, (noise, values) in enumerate(zip(noises, self._values(cube), strict=True)):
                logs[:, noise.rows, j] = noise.pointwise(residuals[:, noise.rows, j], values)
            return logs
        precisions = fit.scale**-2
        if fit.discrepancy is not None:
            precisions = fit.discrepancy.precisions()
            solved = fit.discrepancy.solve(np.moveaxis(residuals, 0, -1))
            residuals = np.moveaxis(solved, -1, 0) / precisions
        precisions = precisions / self.factors(cube)[:, None]
        return (np.log(precisions / (2 * np.pi)) - precisions * residuals**2) / 2

    def variance(self, cube: Array, X: Array, mean: Array, stated: Array) -> Array:
        """Return the ``g x n x m`` variances of new readings, as a mixture of normals.

        Args:
            cube: ``g x dim`` draws, in random order.
            X: ``n x q`` inputs.
            mean: The ``n x m`` predictions there.
            stated: The ``n x m`` standard deviations that came with them, or NaN. An output
                that has had no readings has no other noise.
        """
        observed, fit = self._observed, self._fit
        unread, of_sensor = observed.virtual, np.nan_to_num(stated) ** 2
        if not observed.noises:
            scale = np.where(np.isnan(stated), observed.typical(fit.residuals, fit.scale), stated)
            return np.where(unread, of_sensor, self.factors(cube)[:, None] * scale**2)
        columns, shares = [], (np.arange(len(cube))[:, None] + 0.5) / len(cube)
        for j, (noise, values) in enumerate(zip(observed.noises, self._values(cube), strict=True)):
            if isinstance(noise, Counts):
                variances = noise.working_variance(mean[:, j], values)
                columns.append(np.broadcast_to(variances, (len(cube), len(X))))
                continue
            usual = np.nan if unread[j] else np.sqrt(np.mean(noise.size[noise.rows] ** 2))
            scale = noise.level(values) * np.where(np.isnan(stated[:, j]), usual, stated[:, j])
            if noise.growth is not None:
                scale = scale * np.exp(noise.log_growth(values, noise.growth.at(X, mean[:, j])))
            if (tail := values.get("tail")) is not None:
                scale = scale * _reach(noise, fit.residuals[:, j])
                scale = scale / np.sqrt(tail * chdtri(1 / tail, shares))
            columns.append(np.broadcast_to(scale**2, (len(cube), len(X))))
        return np.where(unread, of_sensor, np.stack(columns, axis=-1) * self._refitted(cube))

    def count_variances(self, cube: Array, means: Array) -> dict[int, Array]:
        """Return by output the ``g x n`` variances of any counts, at ``g x n x m`` means."""
        pairs = zip(self._observed.noises, self._values(cube), strict=True)
        return {
            j: noise.variance(means[..., j], values)
            for j, (noise, values) in enumerate(pairs)
            if isinstance(noise, Counts)
        }

    def _values(self, cube: Array) -> list[Values]:
        return [each.sets(len(cube)) for each in self._observed.noises]

    def _changes(self, cube: Array) -> Array:
        return self.factors(cube)

    def _refitted(self, cube: Array) -> Array:
        """Return the ``g x 1 x m`` factors on the variances that the models were fitted with."""
        return self.factors(cube)[:, None] * (self._fit.scale / self._observed.shape)[0] ** 2


class Unknowns(Levels):
    """Every unknown of every output's `Noise`, each over its own bounds."""

    def __init__(self, observed: ObservationModel, fit: Estimate) -> None:
        super().__init__(observed, fit)
        noises = observed.noises
        self._bounds = [np.reshape([*map(e.bounds, e.values)], (-1, 2)).T for e in noises]
        self._splits = np.cumsum([len(each.values) for each in noises])
        self.dim = int(self._splits[-1])

    def log_density(self, residuals: Array, cube: Array) -> Array:
        """Return the ``g`` log likelihoods of ``g x n x m`` residuals, with the unknowns' prior."""
        pairs = enumerate(zip(self._observed.noises, self._values(cube), strict=True))
        return sum(
            (
                noise.log_density(residuals[:, noise.rows, j], values)
                + noise.log_prior(values)[:, 0]
                for j, (noise, values) in pairs
            ),
            np.zeros(len(cube)),
        )

    def guess(self) -> tuple[Array, Array]:
        """Return the fitted values, and the inverse of the curvature there."""
        observed, centres, covariances = self._observed, [], []
        residuals = observed.measured.Y - observed.Y + self._fit.residuals
        for j, (noise, (low, high)) in enumerate(zip(observed.noises, self._bounds, strict=True)):
            centre = ((np.array([*noise.values.values()]) - low) / (high - low)).clip(0.05, 0.95)
            steps, k = _STEP * np.eye(len(centre)), len(centre)
            signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])[..., None, None, None]
            cube = (centre + signs[:, 0] * steps[:, None] + signs[:, 1] * steps).reshape(
                4 * k * k, k
            )
            centres.append(centre)
            if k:
                r = np.tile(residuals[noise.rows, j], (len(cube), 1))
                f = noise.log_density(r, _named(noise, low + cube * (high - low))).reshape(4, k, k)
                values, vectors = np.linalg.eigh((f[1] + f[2] - f[0] - f[3]) / (4 * _STEP**2))
                covariances.append(vectors / (values.clip(0) + 2 * RANGE_PRECISION) @ vectors.T)
        return np.concatenate(centres), block_diag(np.empty((0, 0)), *covariances)

    def factors(self, cube: Array) -> Array:
        """Return ones: the levels are among the unknowns."""
        return np.ones((len(cube), len(self._bounds)))

    def _values(self, cube: Array) -> list[Values]:
        parts = zip(
            self._observed.noises, self._bounds, np.split(cube, self._splits, 1), strict=False
        )
        return [_named(noise, low + part * (high - low)) for noise, (low, high), part in parts]

    def _changes(self, cube: Array) -> Array:
        pairs = zip(self._observed.noises, self._values(cube), strict=True)
        logs = [
            v.get("level", np.zeros((len(cube), 1))) - e.values.get("level", 0) for e, v in pairs
        ]
        return np.exp(2 * np.hstack(logs))

    def _refitted(self, cube: Array) -> Array:
        return np.ones(1)


def _named(noise: Noise, columns: Array) -> Values:
    return dict(zip(noise.values, columns.T[..., None], strict=True))


def _reach(noise: Noise, residuals: Array) -> float:
    """Return how much wider than its heavy-tailed innovations a series of their sums spreads."""
    if noise.axis is None:
        return 1.0
    rows, k = noise.rows, noise.measured
    e = noise.innovations(residuals[None, rows], noise.point)[0] / noise.level(noise.point)
    z = residuals[rows] / noise.scales(noise.point)[0, rows]
    return float(np.quantile(abs(z[:k]), 0.9) / np.quantile(abs(e[0, :k]), 0.9))
