"""An emulator at fixed design inputs, as a cheap function of the parameters."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from botwin.models.emulator import Emulator
from botwin.models.kernels import correlation, pairwise_distances
from botwin.problem.ranges import Array

_CHUNK = 4_000_000  # elements in the largest intermediate array


class SplitKernel:
    """An emulator's kernel as a factor for the inputs and one for the parameters, ``k = k_x k_θ``.

    Args:
        emulator: The model. Later changes to it are not seen here.
        q: How many of its columns are design inputs. It may be zero.
    """

    @torch.no_grad()
    def __init__(self, emulator: Emulator, q: int) -> None:
        kept, base, m = (
            emulator.factorisation,
            emulator.covar_module.base_kernel,
            emulator.num_outputs,
        )
        self.L, self.scale, self._family = kept.L, kept.scale, base.family
        self.variance = emulator.covar_module.outputscale.reshape(m, 1, 1)
        self.level = kept.offset + kept.scale * emulator.mean_module.constant.reshape(m)
        self.weights = (kept.scale.unsqueeze(-1) * kept.alpha).unsqueeze(1)
        lengthscale = base.lengthscale.reshape(m, -1, 1, 1)
        self._inputs, self._parameters = (
            (kept.train[:, part].mT.contiguous().mT, base.periodic[part], lengthscale[:, part])
            for part in (slice(0, q), slice(q, None))
        )

    def of_inputs(self, X: Array, other: Array | None = None) -> Tensor:
        """Return ``s² k_x``, ``m x n x k``, from ``n`` inputs to ``k`` others or to the runs."""
        train, *rest = self._inputs
        towards = train if other is None else self._tensor(other)
        return self.variance * self._factor(self._tensor(X), towards, *rest)

    def of_parameters(self, theta: Array) -> Tensor:
        """Return ``k_θ``, ``m x g x runs``, from ``g`` parameter values to the runs."""
        return self._factor(self._tensor(theta), *self._parameters)

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.array(array, dtype=float)).to(self.L.device)

    def _factor(self, a: Tensor, b: Tensor, periodic: Tensor, lengthscale: Tensor) -> Tensor:
        rows = max(1, _CHUNK // max(1, b.numel() * len(lengthscale)))
        if len(a) > rows:
            return torch.cat(
                [self._factor(part, b, periodic, lengthscale) for part in a.split(rows)], 1
            )
        return correlation(self._family, pairwise_distances(a, b, periodic) / lengthscale, dim=1)


class Slices:
    """The predictions at ``n`` design inputs for any number of parameter values.

    The inputs' factor of the kernel is computed once, after which the means for ``g`` parameter
    values are one matrix product. Arguments and results are NumPy arrays; points are in the
    emulator's unit cube and values in the outputs' units.

    Args:
        kernel: The emulator.
        X: ``n x q`` design inputs.

    Attributes:
        spread: The ``m`` standard deviations of the outputs over the runs.
    """

    @torch.inference_mode()
    def __init__(self, kernel: SplitKernel, X: Array) -> None:
        self._kernel, self._X = kernel, X
        self._cross = kernel.of_inputs(X)
        self._weighted = (self._cross * kernel.weights).mT
        self.spread: Array = kernel.scale.cpu().numpy()
        self._linearised: tuple[bytes, Array, Array] | None = None
        self._variance: tuple[bytes, Array] | None = None

    @torch.inference_mode()
    def mean(self, theta: Array) -> Array:
        """Return the ``g x n x m`` means at ``g x p`` parameter values."""
        mean = self._kernel.of_parameters(theta) @ self._weighted
        return (mean.permute(1, 2, 0) + self._kernel.level).cpu().numpy()

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """Return the ``n x m`` mean at ``p`` parameters, and its ``n x m x p`` derivative."""
        if self._linearised is None or self._linearised[0] != theta.tobytes():
            p, step = len(theta), 1e-4
            means = self.mean(theta + step * np.vstack([np.zeros(p), np.eye(p), -np.eye(p)]))
            jacobian = (means[1 : p + 1] - means[p + 1 :]).transpose(1, 2, 0) / (2 * step)
            self._linearised = theta.tobytes(), means[0], jacobian
        return self._linearised[1:]

    @torch.inference_mode()
    def variance(self, theta: Array) -> Array:
        """Return the ``g x n x m`` variances at ``g x p`` parameter values."""
        if self._variance is None or self._variance[0] != theta.tobytes():
            explained = torch.cat([V.square().sum(-1) for V in self._whitened(theta)], dim=1)
            variance = (self._kernel.variance - explained).clamp_min(0).permute(1, 2, 0)
            self._variance = theta.tobytes(), variance.cpu().numpy() * self.spread**2
        return self._variance[1]

    @torch.inference_mode()
    def covariance(self, theta: Array) -> Array:
        """Return the ``g x m x n x n`` covariances across the inputs, at each parameter value."""
        prior = self._kernel.of_inputs(self._X, self._X).unsqueeze(1)
        prior.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12)  # outweighs rounding in the difference
        covariance = prior - torch.cat([V @ V.mT for V in self._whitened(theta)], dim=1)
        return covariance.transpose(0, 1).cpu().numpy() * self.spread[:, None, None] ** 2

    def _whitened(self, theta: Array) -> Iterator[Tensor]:
        """Yield ``L⁻¹k`` as ``m x g x n x runs``, a few parameter values at a time."""
        size = max(1, _CHUNK // max(1, self._cross.numel()))
        for part in self._kernel.of_parameters(theta).split(size, dim=1):
            k = part.unsqueeze(2) * self._cross.unsqueeze(1)
            V = torch.linalg.solve_triangular(self._kernel.L, k.flatten(1, 2).mT, upper=False)
            yield V.mT.reshape(k.shape)
