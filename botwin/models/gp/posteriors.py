"""Posteriors in the forms that botwin's models need, whose variance has no absolute floor.

GPyTorch rounds variances up to 1e-10, and jitters a singular covariance by 1e-8 before sampling.
Both swamp an output whose whole spread is 1e-6.
"""

from collections.abc import Callable

import torch
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from botwin.models.cholesky import safe_cholesky


class _Normal(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        variance = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return variance.clamp_min(torch.finfo(variance.dtype).tiny).expand(self.loc.shape)


class _MultitaskNormal(MultitaskMultivariateNormal, _Normal):
    """Its parent reshapes the flat variance, which it now takes from `_Normal`."""


def with_relative_floor(posterior: GPyTorchPosterior, floor: Tensor) -> GPyTorchPosterior:
    """Return the same posterior with ``floor``, one variance for each output, on its diagonal."""
    normal = posterior.distribution
    covariance = normal.lazy_covariance_matrix
    if not isinstance(normal, MultitaskMultivariateNormal):
        return GPyTorchPosterior(_Normal(normal.mean, covariance.add_diagonal(floor)))
    q, interleaved = normal.mean.shape[-2], normal._interleaved
    if isinstance(covariance, BlockDiagLinearOperator):  # as BoTorch's cached roots need it
        blocks = covariance.base_linear_op.add_diagonal(floor.unsqueeze(-1).expand(-1, q))
        covariance = BlockDiagLinearOperator(blocks)
    else:
        diagonal = floor.repeat(q) if interleaved else floor.repeat_interleave(q)
        covariance = covariance.add_diagonal(diagonal)
    return GPyTorchPosterior(_MultitaskNormal(normal.mean, covariance, interleaved=interleaved))


def independent_normals(mean: Tensor, covariance: Tensor) -> GPyTorchPosterior:
    """Return the posterior with ``... x q x m`` means and ``... x m x q x q`` covariances."""
    root = safe_cholesky(covariance, torch.finfo(mean.dtype).tiny ** 0.5)[0]
    blocks = DenseLinearOperator(root @ root.mT)
    if mean.shape[-1] == 1:
        return GPyTorchPosterior(_Normal(mean[..., 0], blocks[..., 0, :, :]))
    whole = BlockDiagLinearOperator(blocks)
    return GPyTorchPosterior(_MultitaskNormal(mean, whole, interleaved=False))


class _Separable(RootLinearOperator):
    """``(AAᵀ) ⊗ (BBᵀ)``, whose diagonal and samples never need the whole matrix."""

    def _diagonal(self) -> Tensor:
        if not isinstance(self.root, KroneckerProductLinearOperator):  # it has been sliced
            return super()._diagonal()
        left, right = (each.to_dense().square().sum(-1) for each in self.root.linear_ops)
        return (left.unsqueeze(-1) * right.unsqueeze(-2)).flatten(-2)


def separable_normal(mean: Tensor, root: Tensor, loadings: Tensor) -> GPyTorchPosterior:
    """Return the posterior whose covariance is that of the points times that of the outputs.

    Args:
        mean: The ``... x q x m`` means.
        root: A ``... x q x q`` factor of the points' covariance.
        loadings: An ``m x l`` factor of the outputs', with ``l`` at most ``m``.
    """
    if mean.shape[-1] == 1:
        covariance = DenseLinearOperator(root @ root.mT * loadings.square().sum())
        return GPyTorchPosterior(_Normal(mean[..., 0], covariance))
    factors = root, loadings.expand(*root.shape[:-2], -1, -1)
    whole = KroneckerProductLinearOperator(*map(DenseLinearOperator, factors))
    return GPyTorchPosterior(_MultitaskNormal(mean, _Separable(whole)))


class MappedNormal(TransformedPosterior):
    """Any function of standard normal variables, which BoTorch's samplers can then supply.

    Args:
        shape: That of one draw, ``... x q x m``.
        rank: The number of variables for each of the ``q`` points.
        draws: Maps ``samples x ... x q x rank`` variables to draws.
        moments: Returns the mean and the variance.
        like: A tensor of the right type, on the right device.
    """

    def __init__(
        self,
        shape: torch.Size,
        rank: int,
        draws: Callable[[Tensor], Tensor],
        moments: Callable[[], tuple[Tensor, Tensor]],
        like: Tensor,
    ) -> None:
        zeros = like.new_zeros(*shape[:-2], shape[-2] * rank)
        standard = MultivariateNormal(zeros, DiagLinearOperator(zeros + 1))
        super().__init__(
            GPyTorchPosterior(standard),
            sample_transform=lambda z: draws(z[..., 0].unflatten(-1, (-1, rank))),
            mean_transform=lambda *_: moments()[0],
            variance_transform=lambda *_: moments()[1],
        )
        self._shape = shape

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return sample_shape + self._shape
