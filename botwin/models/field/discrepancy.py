"""A Gaussian process for what the simulator gets wrong (Kennedy and O'Hagan, modular form)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botwin.models.cholesky import pivoted_cholesky
from botwin.models.field.covariance import Covariance
from botwin.models.gp.kernels import pairwise_distances

_RATES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
_FITTED_ROWS = 200  # the hyperparameters are fitted to at most this many readings
_FAINT = 30.0  # times the least noise
_FREQUENCIES = 512  # of a function that is drawn from it
_RANK = 128  # of the discrepancy's covariance across the readings


@dataclass(frozen=True)
class DiscrepancyKernel:
    """``σ_b² exp(−λ ‖x − x'‖₁)`` on the unit cube. Call it on ``a x q`` and ``b x q`` inputs.

    Attributes:
        variance: ``σ_b²``, in the output's units.
        rate: ``λ``.
        periodic: For each of the ``q`` inputs, whether it wraps around.
    """

    variance: float
    rate: float
    periodic: tuple[bool, ...]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the ``a x b`` covariances."""
        return self.variance * pairwise_distances(a, b, self.periodic).sum(0).mul(-self.rate).exp()

    def fourier_features(self, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
        """Return a map from ``n x q`` inputs to features, whose products are about the kernel.

        They are Rahimi and Recht's. This kernel's frequencies have a Cauchy distribution, which is
        sampled evenly in each input.
        """
        ranks = np.array([rng.permutation(_FREQUENCIES) for _ in self.periodic])
        frequencies = self.rate * np.tan(np.pi * ((ranks + 0.5) / _FREQUENCIES - 0.5))
        wraps = np.array(self.periodic)
        frequencies[wraps] = 2 * np.pi * np.round(frequencies[wraps] / (2 * np.pi))

        def features(X: Tensor) -> Tensor:
            phases = X @ X.new_tensor(frequencies)
            waves = torch.cat([phases.cos(), phases.sin()], dim=1)
            return waves * math.sqrt(self.variance / _FREQUENCIES)

        return features

    def fit(
        self, X: Tensor, residuals: Tensor, noise: Tensor, jacobian: Tensor, *, known: bool
    ) -> tuple[Self, float]:
        """Return the likeliest kernel, and the likeliest factor on the noise.

        The likelihood is searched on a grid, through one eigendecomposition for each ``λ``.

        Args:
            X: ``d x q`` inputs.
            residuals: ``d`` readings less the emulator's mean.
            noise: ``d`` noise variances, up to the factor.
            jacobian: The ``d x p`` derivative of the mean, times the parameters' prior standard
                deviation. They are integrated out, so that what they absorbed is allowed for. Give
                no columns for the plain likelihood.
            known: Hold the factor at 1.
        """
        rows = (
            torch.linspace(0, len(X) - 1, min(len(X), _FITTED_ROWS), device=X.device).round().long()
        )
        X, root = X[rows], noise[rows].sqrt().unsqueeze(-1)
        columns = torch.cat([residuals[rows].unsqueeze(-1), jacobian[rows]], dim=1) / root
        # Readings of next to no weight, such as censored ones, must not set the scale.
        unit, p = float(root.clamp_max(_FAINT * root.min()).square().mean()), jacobian.shape[1]
        size = max(float(columns[:, 0].square().mean()), 1.0)
        ratios = size * torch.logspace(-4 - math.log10(size), 6, 61, dtype=X.dtype, device=X.device)
        eye, best = torch.eye(p, dtype=X.dtype, device=X.device), (math.inf, self, 1.0)
        for rate in _RATES:
            kernel = replace(self, variance=unit, rate=rate)
            values, vectors = torch.linalg.eigh(kernel(X, X) / root / root.T)
            spread, rotated = 1 + ratios.unsqueeze(-1) * values.clamp_min(0), vectors.T @ columns
            gram = rotated.T @ (rotated / spread.unsqueeze(-1))
            factor = torch.ones_like(ratios)
            for _ in range(1 if known else 3):
                H = gram[:, 1:, 1:] + factor.view(-1, 1, 1) * eye
                explained = (gram[:, :1, 1:] @ torch.linalg.solve(H, gram[:, 1:, :1])).flatten()
                squares = (gram[:, 0, 0] - explained).clamp_min(1e-12)
                fitted = p - factor * torch.linalg.inv(H).diagonal(dim1=-2, dim2=-1).sum(-1)
                if not known:
                    factor = squares / (len(X) - fitted).clamp_min(0.5)
            H = gram[:, 1:, 1:] / factor.view(-1, 1, 1) + eye
            cost = squares / factor + len(X) * factor.log() + spread.log().sum(-1) + H.logdet()
            # Without replicates the likelihood is flat between little noise and none: prefer some.
            cost = cost + 0.1 * (ratios / size).log().clamp_min(0).square()
            if float(cost[i := int(cost.argmin())]) < best[0]:
                variance = unit * float(ratios[i] * factor[i])
                best = float(cost[i]), replace(kernel, variance=variance), float(factor[i])
        return best[1:]


class Discrepancy:
    """One output's discrepancy ``b(x)``, ready to be conditioned on any residuals.

    Its covariance across the readings has rank at most 128, which is exact for that many distinct
    inputs. Beyond that, what is left out counts as noise, and the cost stays linear.

    Args:
        kernel: Its prior.
        X: The ``d x q`` inputs of the readings.
        noise: Their ``d`` noise variances.

    Attributes:
        covariance: ``Σᵉ``, that of the noise and the discrepancy together.
    """

    def __init__(self, kernel: DiscrepancyKernel, X: Tensor, noise: Tensor) -> None:
        variance = torch.full_like(noise, kernel.variance)
        F, pivots = pivoted_cholesky(lambda i: kernel(X, X[i : i + 1])[:, 0], variance, _RANK, 1e-9)
        left_out = (variance - F.square().sum(1)).clamp_min(0)
        self._adopt(kernel, X[pivots], F[pivots].tril(), F, noise + left_out)

    @classmethod
    def from_parts(cls, kernel: DiscrepancyKernel, *parts: Tensor) -> Self:
        """Rebuild one from its `parts`."""
        (rebuilt := cls.__new__(cls))._adopt(kernel, *parts)
        return rebuilt

    def parts(self) -> dict[str, Tensor]:
        """Return the inducing inputs, their covariance's root, the readings' features and noise."""
        return {
            "inducing": self._inducing,
            "root": self._L,
            "features": self._F,
            "noise": self._noise,
        }

    def _adopt(
        self, kernel: DiscrepancyKernel, inducing: Tensor, L: Tensor, F: Tensor, noise: Tensor
    ) -> None:
        self.kernel, self._inducing, self._L, self._F, self._noise = kernel, inducing, L, F, noise
        self.covariance = Covariance(noise, F)
        self._gain = self.covariance.solve(F)

    def weights(self, residuals: Tensor) -> Tensor:
        """Condition on ``d x g`` residuals. The means are `features` times the result."""
        return self._gain.T @ residuals

    def features(self, X: Tensor) -> Tensor:
        """Return the ``n x k`` features of ``n x q`` inputs."""
        return torch.linalg.solve_triangular(self._L, self.kernel(self._inducing, X), upper=False).T

    def variance(self, X: Tensor) -> Tensor:
        """Return the ``n`` variances that remain at ``n x q`` inputs."""
        features = self.features(X)
        explained = ((features @ (self._F.T @ self._gain)) * features).sum(1)
        return (self.kernel.variance - explained).clamp_min(0)

    def deviations(self, count: int, rng: np.random.Generator) -> Callable[[Tensor, Any], Tensor]:
        """Draw whole functions about the mean, by pathwise conditioning (Wilson and others, 2020).

        A function is drawn from the prior, and its values at the inducing inputs are replaced by a
        draw of their posterior.

        Returns:
            A map from ``n x q`` inputs and an index of ``g`` functions to their ``n x g`` values.
        """
        waves, rank = self.kernel.fourier_features(rng), len(self._L)
        amplitudes = self._L.new_tensor(rng.standard_normal((2 * _FREQUENCIES, count)))
        at_inducing = waves(self._inducing) @ amplitudes
        of_prior = torch.linalg.solve_triangular(self._L, at_inducing, upper=False)
        explained, directions = torch.linalg.eigh(self._F.T @ self._gain)
        root = directions * (1 - explained).clamp_min(0).sqrt()
        updates = root @ root.new_tensor(rng.standard_normal((rank, count))) - of_prior

        def values(X: Tensor, which: Any) -> Tensor:
            return waves(X) @ amplitudes[:, which] + self.features(X) @ updates[:, which]

        return values
