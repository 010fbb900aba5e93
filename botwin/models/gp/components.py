"""Principal components of simulated curves."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_MOST = 12  # components of one output: each is a GP to fit


@dataclass(frozen=True)
class Components:
    """``curve ≈ mean + basis @ scores`` for each of ``m`` outputs with ``n`` points.

    Attributes:
        mean: The ``m x n`` mean curves.
        basis: ``m x n x c`` orthonormal components.
        leftover: The ``m x n`` variances of what they leave out of the runs.
        spread: The ``m`` root mean variances of the curves.
    """

    mean: Tensor
    basis: Tensor
    leftover: Tensor
    spread: Tensor

    @classmethod
    def of(cls, curves: Tensor, share: float = 1e-9, *, noisy: bool = False) -> Self:
        """Decompose ``runs x m x n`` curves, leaving out at most a ``share`` of their variance.

        If they are ``noisy``, the components that are noise are dropped too.
        """
        mean = curves.mean(0)
        centred = (curves - mean).transpose(0, 1)
        _, values, vectors = torch.linalg.svd(centred, full_matrices=False)
        tail = values.square().flip(-1).cumsum(-1).flip(-1)
        wanted = tail > share * tail[:, :1]
        if noisy and values.shape[1] > 4:
            wanted &= values > 1.5 * values.median(-1, keepdim=True).values
        count = max(1, min(int(wanted.sum(-1).max()), _MOST, len(curves) - 1))
        basis = vectors[:, :count].mT
        # A component's sign is arbitrary, and must not hang on rounding.
        basis = basis * basis.gather(1, basis.abs().argmax(1, keepdim=True)).sign()
        leftover = (centred - centred @ basis @ basis.mT).square().mean(1)
        spread = centred.square().mean((1, 2)).sqrt()
        spread = spread.where(spread > 0, mean.abs().amax(1)).where(mean.any(1) | (spread > 0), 1.0)
        return cls(mean, basis, leftover * (not noisy), spread)

    def scores(self, curves: Tensor) -> Tensor:
        """Map ``runs x m x n`` curves to ``runs x mc`` scores."""
        return torch.einsum("rmn,mnc->rmc", curves - self.mean, self.basis).flatten(1)
