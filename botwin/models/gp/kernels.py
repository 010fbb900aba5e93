"""Kernels that are a product of one factor for each column."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

FAMILIES = ("rbf", "matern52", "matern32")


def distances(a: Tensor, b: Tensor, periodic: Tensor) -> Tensor:
    """Return the distance in each column: the chord in those that wrap around at 1.

    Args:
        a: ``... x d`` points.
        b: ``... x d`` points that broadcast with ``a``.
        periodic: ``d`` booleans.
    """
    gap = a - b
    if periodic.any():
        gap = torch.where(periodic, torch.sin(math.pi * gap) / math.pi, gap)
    return gap.abs()


def pairwise_distances(a: Tensor, b: Tensor, periodic: Tensor) -> Tensor:
    """Return the ``... x d x n x k`` distances of ``... x n x d`` and ``... x k x d`` points."""
    a, b = a.mT.contiguous(), b.mT.contiguous()  # long rows are several times faster
    return distances(a.unsqueeze(-1), b.unsqueeze(-2), periodic.view(-1, 1, 1))


def correlation(family: str, r: Tensor, dim: int = -1) -> Tensor:
    """Multiply a family's factors over ``dim``, at distances ``r`` in lengthscales."""
    if family == "rbf":
        return r.square().sum(dim).mul(-0.5).exp()
    s = r * math.sqrt(5 if family == "matern52" else 3)
    polynomial = 1 + s * (1 + s / 3) if family == "matern52" else 1 + s
    return (polynomial * torch.exp(-s)).prod(dim)


def elasticity(family: str, r: Tensor) -> Tensor:
    """Return the derivative of each factor's log by the log of its lengthscale."""
    if family == "rbf":
        return r.square()
    if family == "matern32":
        return 3 * r.square() / (1 + math.sqrt(3) * r)
    s = math.sqrt(5) * r
    return s.square() * (1 + s) / (3 + s * (3 + s))


def lengthscale_prior(dim: int) -> tuple[float, float]:
    """Return the mean and standard deviation of a log lengthscale in the unit cube.

    The median grows as √dim, as distances in the cube do. The spread is narrow enough that a few
    runs cannot dismiss a column, which no later run would then be sent to test.
    """
    return math.log(0.4 * math.sqrt(dim)), 0.7


class SeparableKernel(Kernel):
    """The correlation ``Π_i f(|x_i − x'_i| / ℓ_i)`` on the unit cube.

    ``f(r)`` is ``exp(−r²/2)`` for ``"rbf"``, ``(1 + √5 r + 5r²/3) exp(−√5 r)`` for ``"matern52"``
    and ``(1 + √3 r) exp(−√3 r)`` for ``"matern32"``. A periodic column measures distance along the
    chord of a circle, which keeps every family positive definite.

    GPyTorch's Matérn kernel is radial. A product lets a prediction over a grid of inputs and
    parameters be one matrix multiplication.

    Args:
        periodic: ``d`` booleans.
        batch_shape: As for any GPyTorch kernel.
    """

    has_lengthscale = True

    def __init__(self, periodic: Tensor, batch_shape: torch.Size) -> None:
        centre, spread = lengthscale_prior(len(periodic))
        super().__init__(
            ard_num_dims=len(periodic),
            batch_shape=batch_shape,
            # GPyTorch's density is over ℓ and not its log, which the shift makes up for.
            lengthscale_prior=LogNormalPrior(centre + spread**2, spread),
        )
        self.register_buffer("periodic", periodic)
        self.register_buffer("family_index", torch.tensor(0, device=periodic.device))

    @property
    def family(self) -> str:
        """The name of ``f``. It is kept in a buffer, so that ``state_dict`` carries it."""
        return FAMILIES[int(self.family_index)]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        """Return the ``... x n x k`` correlations of ``... x n x d`` and ``... x k x d`` points."""
        if diag:
            return correlation(self.family, distances(x1, x2, self.periodic) / self.lengthscale)
        r = pairwise_distances(x1, x2, self.periodic) / self.lengthscale.mT.unsqueeze(-1)
        return correlation(self.family, r, dim=-3)
