"""An emulator at fixed design inputs, as a NumPy function of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botwin.interfaces import Prediction
from botwin.models.cholesky import safe_cholesky
from botwin.models.gp.grids import Grid, grid
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, farthest_first

_AVERAGED = 16  # parameter values over which the error's covariance is averaged
_WATCHED = 12  # inputs that stand for them all
_CLUSTERS, _COLUMNS = 48, 480  # the most inputs at which it is worked out: for an output, in all


@dataclass(frozen=True)
class Joint:
    """The normal distribution of ``n x m`` predictions at ``... x q`` parameter values together.

    Attributes:
        mean: The ``... x q x n x m`` means.
        variance: Their variances.
        rank: How many standard normal variables a draw takes, for each parameter value.
        errors: Maps ``samples x ... x q x rank`` such variables to the draws, less the mean.
    """

    mean: Tensor
    variance: Tensor
    rank: int
    errors: Callable[[Tensor], Tensor]


class Slices:
    """The predictions at ``n`` design inputs for any number of parameter values.

    Arguments and results are arrays. The last derivative and the last variance are remembered,
    since a twin asks for each several times in a step.

    Args:
        grid: The emulator at those inputs.
        widths: The scale of each parameter in the cube, which sizes the steps of a derivative.

    Attributes:
        spread: The ``m`` standard deviations of the outputs over the runs.
    """

    def __init__(self, grid: Grid, widths: Array) -> None:
        self._grid, self.widths = grid, widths
        self.spread: Array = grid.gp.scale.cpu().numpy()
        self._linearised: tuple[bytes, Array, Array] | None = None
        self._variances: tuple[bytes, Array] | None = None

    @torch.inference_mode()
    def mean(self, theta: Array) -> Array:
        """Return the ``g x n x m`` means at ``g x p`` parameter values."""
        return self._mean(self._tensor(theta)).permute(1, 2, 0).cpu().numpy()

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """Return the ``n x m`` mean at ``p`` parameters, and its ``n x m x p`` derivative."""
        if self._linearised is None or self._linearised[0] != theta.tobytes():
            p, step = len(theta), 1e-4 * self.widths
            means = self.mean(theta + step * np.vstack([np.zeros(p), np.eye(p), -np.eye(p)]))
            jacobian = (means[1 : p + 1] - means[p + 1 :]).transpose(1, 2, 0) / (2 * step)
            self._linearised = theta.tobytes(), means[0], jacobian
        return self._linearised[1:]

    def predict(self, theta: Array) -> Prediction:
        """Return the means, their derivatives and the variances, at ``g x p`` parameter values."""
        return Prediction(*self.tangents(theta), self.variance(theta))

    def tangents(self, theta: Array) -> tuple[Array, Array]:
        """Return the ``g x n x m`` means, and their ``g x n x m x p`` forward differences."""
        (g, p), step = theta.shape, 1e-4 * self.widths
        points = theta[:, None] + step * np.eye(p + 1, p, k=-1)
        means = self.mean(points.reshape(-1, p))
        means = means.reshape(g, p + 1, *means.shape[1:])
        jacobian = np.moveaxis(means[:, 1:] - means[:, :1], 1, -1) / step
        return means[:, 0], jacobian

    @torch.inference_mode()
    def variance(self, theta: Array) -> Array:
        """Return the ``g x n x m`` variances at ``g x p`` parameter values."""
        if self._variances is None or self._variances[0] != theta.tobytes():
            variance = self._variance(self._tensor(theta)).permute(1, 2, 0)
            self._variances = theta.tobytes(), variance.cpu().numpy()
        return self._variances[1]

    @torch.inference_mode()
    def typical_variance(self, theta: Array) -> Array:
        """Return the ``g x m`` variances averaged over a few of the inputs, which costs little."""
        return self._few.variance(self._tensor(theta)).mean(2).T.cpu().numpy()

    def joint(self, theta: Tensor) -> Joint:
        """Return the distribution at ``... x q x p`` parameters, differentiably."""
        X, q = self._grid.X, theta.shape[-2]
        inputs = X.expand(*theta.shape[:-1], -1, -1)
        points = torch.cat([inputs, theta.unsqueeze(-2).expand(*inputs.shape[:-1], -1)], dim=-1)
        mean, covariance = self._grid.gp.joint(points.flatten(-3, -2))
        root, m = safe_cholesky(covariance, 1e-300)[0], mean.shape[-1]

        def errors(normal: Tensor) -> Tensor:
            columns = normal.unflatten(-1, (-1, m)).flatten(-3, -2).mT
            return torch.einsum("...ij,...j->...i", root, columns).mT.unflatten(-2, (q, -1))

        variance = root.square().sum(-1).mT.unflatten(-2, (q, -1))
        return Joint(mean.unflatten(-2, (q, -1)), variance, len(X) * m, errors)

    @cached_property
    def _few(self) -> Grid:
        X = self._grid.X
        return grid(self._grid.gp, X[evenly(len(X), _WATCHED).tolist()])

    @torch.inference_mode()
    def error_factor(self, theta: Array) -> Array:
        """Return ``U``, ``n x m x l``, where ``UUᵀ`` is the covariance of the emulator's error.

        It is averaged over some of ``g x p`` parameter values. Among many inputs, the error is
        taken to be the same within small clusters of them.
        """
        theta = theta[evenly(len(theta), _AVERAGED)]
        centres, cluster = self._clusters
        covariance = centres.covariance(self._tensor(theta)).mean(1)
        values, vectors = torch.linalg.eigh(covariance)
        roots = (vectors * values.clamp_min(0).sqrt().unsqueeze(1)).cpu().numpy()[:, cluster]
        if len(centres.X) < len(cluster):  # a centre may be a run's own input, and flatter the rest
            own = self.variance(theta[: _AVERAGED // 4]).mean(0).T
            roots *= np.sqrt(np.maximum(own / (roots**2).sum(2).clip(1e-300), 1.0))[..., None]
        return _side_by_side(roots)

    @cached_property
    def _clusters(self) -> tuple[Grid, Array]:
        """The emulator at the clusters' centres, and the number of each input's cluster."""
        X, gp = self._grid.X.cpu().numpy(), self._grid.gp
        rows, cluster = farthest_first(X, min(_CLUSTERS, _COLUMNS // len(gp.scale)))
        return grid(gp, self._tensor(X[rows])), cluster

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.array(array, dtype=float)).to(self._grid.X.device)

    def _mean(self, theta: Tensor) -> Tensor:
        return self._grid.mean(theta)

    def _variance(self, theta: Tensor) -> Tensor:
        return self._grid.variance(theta)


class CurveSlices(Slices):
    """`Slices` of curves, from an emulator of their principal components' scores.

    Args:
        grid: The emulator of ``m c`` scores, at its one, empty, input.
        widths: As for `Slices`.
        offset: The ``m x n`` mean curves at the inputs.
        loadings: The ``m x n x c`` components there.
        leftover: The ``m x n`` variances of what the components leave out.
        spread: The ``m`` typical standard deviations of the curves.
    """

    def __init__(
        self,
        grid: Grid,
        widths: Array,
        offset: Tensor,
        loadings: Tensor,
        leftover: Tensor,
        spread: Array,
    ) -> None:
        super().__init__(grid, widths)
        self.offset, self.loadings, self._leftover, self.spread = offset, loadings, leftover, spread

    @torch.inference_mode()
    def typical_variance(self, theta: Array) -> Array:
        """As for `Slices`."""
        scores = self._by_output(self._grid.variance(self._tensor(theta)))
        variance = (scores * self.loadings.square().mean(1, keepdim=True)).sum(-1).T
        return (variance + self._leftover.mean(1)).cpu().numpy()

    @torch.inference_mode()
    def error_factor(self, theta: Array) -> Array:
        """As for `Slices`. What the components leave out counts as one more of them."""
        theta = theta[evenly(len(theta), _AVERAGED)]
        variance = self._by_output(self._grid.variance(self._tensor(theta))).mean(1, keepdim=True)
        factors = [self.loadings * variance.sqrt(), self._leftover.sqrt().unsqueeze(-1)]
        return _side_by_side(torch.cat(factors, dim=-1).cpu().numpy())

    def joint(self, theta: Tensor) -> Joint:
        """As for `Slices`."""
        scores, m = super().joint(theta), len(self.loadings)

        def curves(values: Tensor, loadings: Tensor) -> Tensor:
            return torch.einsum(
                "...mc,mnc->...nm", values[..., 0, :].unflatten(-1, (m, -1)), loadings
            )

        return Joint(
            self.offset.T + curves(scores.mean, self.loadings),
            curves(scores.variance, self.loadings.square()),
            scores.rank,
            lambda normal: curves(scores.errors(normal), self.loadings),
        )

    def _by_output(self, scores: Tensor) -> Tensor:
        return scores.reshape(len(self.loadings), -1, scores.shape[1]).mT

    def _mean(self, theta: Tensor) -> Tensor:
        return self.offset.unsqueeze(1) + self._by_output(self._grid.mean(theta)) @ self.loadings.mT

    def _variance(self, theta: Tensor) -> Tensor:
        variance = self._by_output(self._grid.variance(theta)) @ self.loadings.mT.square()
        return variance + self._leftover.unsqueeze(1)


def _side_by_side(factors: Array) -> Array:
    """Join the ``m x n x c`` factors of independent outputs into one, ``n x m x mc``."""
    m, n, c = factors.shape
    joined = np.zeros((n, m, m, c))
    joined[:, range(m), range(m)] = factors.swapaxes(0, 1)
    return joined.reshape(n, m, m * c)
