"""Sampling many chains of a network's weights at once, each with a standard normal prior."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

Loss: TypeAlias = Callable[[Tensor], Tensor]  # from c x w weights to c negative log likelihoods

_LEAPS = 25
_ACCEPTANCE = 0.75


def _gradient(loss: Loss, weights: Tensor, anchors: Tensor | float) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        values = loss(weights := weights.detach().requires_grad_())
        [gradient] = torch.autograd.grad(values.sum(), weights)
    gap = weights.detach() - anchors
    return values.detach() + gap.square().sum(1) / 2, gradient + gap


def anchored(loss: Loss, anchors: Tensor, steps: int) -> Tensor:
    """Descend from each prior draw, with the prior centred on it.

    Directions that the data does not reach keep their prior spread, which short chains from one
    optimum would never find.
    """
    weights = anchors.clone()
    optimiser = torch.optim.Adam([weights], betas=(0.9, 0.99))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.1 * min(1.0, 2.02 - 2 * step / steps)
        weights.grad = _gradient(loss, weights, anchors)[1]
        with torch.device("cpu"):  # where Adam keeps its count
            optimiser.step()
    return weights.detach()


def hamiltonian(
    loss: Loss, weights: Tensor, transitions: int, keep: int, generator: torch.Generator
) -> Tensor:
    """Run Hamiltonian Monte Carlo from ``c x w`` weights, and return ``keep * c`` draws.

    Each chain tunes its step in the first half of the transitions, and is sampled in the second.
    """

    def random(draw: Callable[..., Tensor], like: Tensor) -> Tensor:
        return draw(like.shape, generator=generator, dtype=like.dtype, device=like.device)

    energy, gradient = _gradient(loss, weights, 0.0)
    size, draws = torch.full_like(energy, 0.005), []
    for t in range(transitions):
        step = (size * (0.5 + 0.5 * random(torch.rand, size))).unsqueeze(1)
        momentum, trial, force = random(torch.randn, weights), weights, gradient
        before = energy + momentum.square().sum(1) / 2
        for _ in range(_LEAPS if t >= 8 else 3):  # short ones first, to find the step's scale
            momentum = momentum - step / 2 * force
            trial = trial + step * momentum
            potential, force = _gradient(loss, trial, 0.0)
            momentum = momentum - step / 2 * force
        chance = (
            (before - potential - momentum.square().sum(1) / 2).clamp_max(0).exp().nan_to_num(0)
        )
        taken = random(torch.rand, chance) < chance
        energy = torch.where(taken, potential, energy)
        weights, gradient = (
            torch.where(taken.unsqueeze(1), *pair) for pair in ((trial, weights), (force, gradient))
        )
        if t < transitions // 2:
            size = size * ((chance - _ACCEPTANCE) * (2.0 if t < 8 else 0.6)).exp()
        else:
            draws.append(weights)
    return torch.cat(draws[:: -max(1, len(draws) // keep)][:keep])
