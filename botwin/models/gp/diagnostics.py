"""What leave-one-out predictions say about an emulator."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class EmulatorDiagnostics:
    """Leave-one-out summaries, each with a value for every output.

    Attributes:
        rmse: The root mean squared error, in the output's units.
        explained: The share of the output's variance that is predicted (Q²); 1 is perfect.
        z_rms: The root mean square of the errors over their stated standard deviations. It is
            near 1 for honest error bars and larger for overconfident ones.
        coverage: The share of runs inside their 95% interval.
    """

    rmse: tuple[float, ...]
    explained: tuple[float, ...]
    z_rms: tuple[float, ...]
    coverage: tuple[float, ...]

    @property
    def passed(self) -> tuple[bool, ...]:
        """Whether each output is at least half explained, with errors under thrice those stated."""
        return tuple(q >= 0.5 and z <= 3 for q, z in zip(self.explained, self.z_rms, strict=True))

    @classmethod
    def from_predictions(cls, Y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> Self:
        """Summarise ``n x m`` outputs against their leave-one-out means and variances.

        The ``m`` variances of a stochastic simulator's own ``noise`` are not held against it.
        """
        mse, spread = (Y - mean).square().mean(0), Y.var(0, correction=0)
        z = (Y - mean) / variance.sqrt()
        varies = spread > (1e-12 * Y.abs().amax(0)).square()
        return cls(
            rmse=tuple(mse.sqrt().tolist()),
            explained=tuple(
                torch.where(varies, 1 - (mse - noise).clamp_min(0) / spread, 1.0).tolist()
            ),
            z_rms=tuple(z.square().mean(0).sqrt().tolist()),
            coverage=tuple((z.abs() <= 1.96).double().mean(0).tolist()),
        )
