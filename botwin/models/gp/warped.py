"""An emulator that learns its own coordinates, for a simulator of single readings.

Such a simulator often depends on a combination of an input and a parameter, such as a position
less an offset or the logs of a rate and a time. It is also often steeper at one end of a range.
A stationary kernel must treat either as roughness in every direction and at every place.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botwin.models.gp import evidence, kernels
from botwin.models.gp.emulator import Emulator
from botwin.problem.ranges import Array

_BEND = 1.5  # the prior's standard deviation: at that bend one end is 4.5 times as steep
_FURTHEST = 4.0  # of their prior's standard deviations, that a bend or a shear may go
_AMPLE = 15  # runs for each column. With fewer the priors tighten, as a warp could explain anything
_STEPS = {False: 50, True: 12}  # of a full fit, and of a quick one


class WarpedEmulator(Emulator):
    """An `Emulator` with a `WarpedKernel`, for a deterministic simulator.

    The bends and the shear are fitted with the lengthscales, under normal priors about zero. Only
    the RBF family is sheared, since no other then predicts over a grid by one matrix product.
    Periodic columns are left as they are.
    """

    _kernel_type = kernels.WarpedKernel

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self._subset_batch_dict["covar_module.base_kernel.warp"] = -3

    def hyperparameters(self) -> dict[str, Any]:
        """As for `Emulator`."""
        return super().hyperparameters() | {"warp": self.covar_module.base_kernel.warp.tolist()}

    def restore(self, saved: Mapping[str, Any]) -> Self:
        """As for `Emulator`."""
        warp = self.covar_module.base_kernel.warp
        warp.copy_(warp.new_tensor(saved["warp"]))
        return super().restore(saved)

    def _climb(
        self, family: str, Z: Tensor, targets: Tensor, *, quick: bool
    ) -> list[evidence.Hyperparameters]:
        base, d = self.covar_module.base_kernel, Z.shape[1]
        centre, spread = prior(family, base.periodic.cpu().numpy(), len(Z))
        logs, warps = base.lengthscale.log().reshape(-1, 1, d), base.warp.reshape(-1, d + 1, d)
        lasts = torch.cat([logs, warps], dim=1).cpu().numpy()
        fresh = [np.vstack([each, centre[1:]]) for each in evidence.cold_starts(d)]
        bounds = np.tile([-_FURTHEST, _FURTHEST], (centre.size, 1))
        bounds[:d] = (np.array(evidence.LOG_BOUNDS) - centre[0, 0]) / spread[0, 0]
        fits = []
        for y, last in zip(targets, lasts, strict=True):
            at = partial(evaluate, family, Z, base.periodic, y, nugget=self._nugget)
            # A fresh start always looks worse than a fitted one, so each has a climb of its own.
            groups = [[last]] * self._fitted + [fresh] * (not quick)
            climbs = [
                evidence.climb(
                    at,
                    [
                        ((each - centre) / np.where(spread, spread, np.inf)).ravel()
                        for each in group
                    ],
                    bounds,
                    len(y),
                    _STEPS[quick] * int(y.any()),
                )
                for group in groups
            ]
            fits.append(max(climbs, key=lambda fit: fit.log_evidence))
        return fits

    def _adopt(self, family: str, fits: Sequence[evidence.Hyperparameters]) -> None:
        super()._adopt(family, fits)
        if fits[0].warp is not None:
            warp = self.covar_module.base_kernel.warp
            warp.copy_(warp.new_tensor(np.array([fit.warp for fit in fits])).view_as(warp))


def prior(family: str, periodic: Array, runs: int) -> tuple[Array, Array]:
    """Return the ``(d + 2) x d`` means and spreads of the log lengthscales, bends and shear."""
    d, straight = len(periodic), ~periodic
    centre, spread = np.zeros((2, d + 2, d))
    centre[0], spread[0] = kernels.lengthscale_prior(d)
    spread[1] = _BEND * straight
    if family == "rbf":  # all the other columns together move one by about its own size
        spread[2:] = np.outer(straight, straight) * (1 - np.eye(d)) / math.sqrt(d)
    spread[1:] *= min(1.0, runs / (_AMPLE * d)) ** 3
    return centre, spread


def evaluate(
    family: str, U: Tensor, periodic: Tensor, y: Tensor, z: Array, nugget: float
) -> tuple[evidence.Hyperparameters, Array]:
    """Return the best fit at ``z``, which is standardised by the `prior`, and its gradient."""
    centre, spread = prior(family, periodic.cpu().numpy(), len(y))
    values = centre + spread * z.reshape(centre.shape)
    lengthscale, warp = U.new_tensor(np.exp(values[0])), U.new_tensor(values[1:])
    V = kernels.bent(U, warp[0]) - 0.5
    Z = V + V @ warp[1:]
    if family == "rbf" and not periodic.any():
        Z = Z / lengthscale
        fit, W = evidence.profiled(kernels.log_rbf(Z, Z).exp(), y, nugget)
        pull = W @ Z - W.sum(1, keepdim=True) * Z
        by_logs = -(pull * Z).sum(0)
    else:
        r = kernels.pairwise_distances(Z, Z, periodic) / lengthscale.view(-1, 1, 1)
        fit, W = evidence.profiled(kernels.correlation(family, r, dim=0), y, nugget)
        slopes = kernels.slope(family, r) * W
        by_logs = -0.5 * (slopes * r).sum((1, 2))
        pull = (slopes * (Z.T.unsqueeze(2) - Z.T.unsqueeze(1)).sign()).sum(2).T
    pull = pull / lengthscale
    by_bends = ((pull + pull @ warp[1:].T) * kernels.bent_slope(U, warp[0])).sum(0)
    gradient = torch.vstack([by_logs, by_bends, V.T @ pull]).cpu().numpy()
    value = fit.log_evidence - 0.5 * float(z @ z)
    fit = replace(fit, log_lengthscale=values[0], log_evidence=value, warp=values[1:])
    return fit, (gradient * spread).ravel() - z
