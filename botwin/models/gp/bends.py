"""A power of each parameter, learned by the evidence: input warping (Snoek and others, 2014).

The family is Box and Cox's. It turns a product of parameters into a sum, so that their ridge is
straight. It turns a log range back into a rate or a time, so that a plateau which ends in a cliff
is a line.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

PLAIN_BEND = 3.0  # the log of the ratio of the slopes at a range's two ends, for a power of 1
_STEEPEST = 18.0  # the largest exponent, beyond which the warp is flat


@dataclass(frozen=True)
class Bends:
    """``w = (exp(bs) − 1) / b`` for each of ``p`` offsets ``x``, where ``s = log(1 + cx) / c``.

    With ``b = c + t u``, a power of ``t = 0`` leaves an offset as it is.

    Attributes:
        inverse_origin: The ``p`` values of ``c``: one over the distance back to a parameter's own
            zero. It is 0 for one whose offsets are logs already, or that has no such zero.
        unit: The ``p`` values of ``u``. With 0, an offset is never bent.
    """

    inverse_origin: Tensor
    unit: Tensor

    @classmethod
    def plain(cls, like: Tensor, unit: float = PLAIN_BEND) -> Self:
        """Return those of the columns of ``n x p`` offsets, of whose origins nothing is known."""
        return cls(like.new_zeros(like.shape[1]), like.new_full(like.shape[1:], unit))

    def logs(self, X: Tensor) -> Tensor:
        """Return ``s`` for ``... x p`` offsets."""
        c = self.inverse_origin.clamp_min(1e-30)
        return (c * X).clamp_min(1e-6 - 1).log1p() / c

    def __call__(self, X: Tensor, powers: Tensor) -> Tensor:
        """Return ``w`` for ``... x p`` offsets and ``p`` powers."""
        b = self._rates(powers)
        return (b * self.logs(X)).clamp_max(_STEEPEST).expm1() / b

    def slopes(self, X: Tensor, powers: Tensor) -> Tensor:
        """Return ``dw / dx``."""
        s = self.logs(X)
        return (powers * self.unit * s).exp() * (self._rates(powers) * s < _STEEPEST)

    def by_powers(self, X: Tensor, powers: Tensor) -> Tensor:
        """Return ``dw / dt``."""
        b, s = self._rates(powers), self.logs(X)
        y = (b * s).clamp_max(_STEEPEST)
        exact = (y * y.exp() * (y < _STEEPEST) - y.expm1()) / b.square()
        return self.unit * torch.where(y.abs() < 1e-4, s.square() * (0.5 + y / 3), exact)

    def _rates(self, powers: Tensor) -> Tensor:
        b = self.inverse_origin + powers * self.unit
        return torch.where(b.abs() < 1e-12, 1e-12, b)
