"""The covariance of measurements about the simulator, in forms that are cheap to whiten."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from botwin.errors import SettingError
from botwin.models.tensors import as_tensor

Kernel: TypeAlias = Callable[[Tensor, Tensor], Any]


class Covariance:
    """``Σ = diag(variance) + UUᵀ`` for one output's ``d`` readings, at a cost linear in ``d``.

    Args:
        variance: ``d`` positive variances.
        U: A ``d x k`` factor, if there is more than noise.

    Attributes:
        diagonal: The diagonal of Σ.
        log_determinant: ``log |Σ|``.
    """

    def __init__(self, variance: Tensor, U: Tensor | None = None) -> None:
        self._root = variance.sqrt().unsqueeze(-1)
        self.diagonal, self.log_determinant = variance, variance.log().sum()
        self._directions: Tensor | None = None
        if U is not None and U.numel():
            self._directions, s, _ = torch.linalg.svd(U / self._root, full_matrices=False)
            self._shrink = (1 - (1 + s.square()).rsqrt()).unsqueeze(-1)
            self.diagonal = variance + U.square().sum(-1)
            self.log_determinant = self.log_determinant + s.square().log1p().sum()

    def whiten(self, A: Tensor) -> Tensor:
        """Return ``WA`` for ``d x k`` columns, where ``WᵀW = Σ⁻¹``."""
        return self._correlated(A / self._root)

    def solve(self, A: Tensor) -> Tensor:
        """Return ``Σ⁻¹A``."""
        return self._correlated(self.whiten(A)) / self._root

    def precisions(self) -> Tensor:
        """Return the diagonal of ``Σ⁻¹``."""
        kept, Q = 1 / self._root[:, 0].square(), self._directions
        return kept if Q is None else kept * (1 - Q.square() @ (1 - (1 - self._shrink[:, 0]) ** 2))

    def _correlated(self, A: Tensor) -> Tensor:
        Q = self._directions
        return A if Q is None else A - Q @ (self._shrink * (Q.mT @ A))


class DenseCovariance(Covariance):
    """Any positive definite ``d x d`` matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self._L, failed = torch.linalg.cholesky_ex(matrix)
        scale = matrix.diagonal().abs().sqrt()
        if ((matrix - matrix.mT).abs() > 1e-6 * scale * scale.unsqueeze(-1)).any():
            raise SettingError("The noise matrix is not symmetric, so not positive definite.")
        if failed or (self._L.diagonal() < 1e-7 * scale).any():
            raise SettingError(
                "The noise matrix is not positive definite: its least eigenvalue is "
                f"{float(torch.linalg.eigvalsh(matrix)[0]):.3g}. It must be a covariance matrix, "
                "with some independent noise in every reading."
            )
        self.diagonal, self.log_determinant = matrix.diagonal(), 2 * self._L.diagonal().log().sum()

    def whiten(self, A: Tensor) -> Tensor:
        """As for `Covariance`."""
        return torch.linalg.solve_triangular(self._L, A, upper=False)

    def solve(self, A: Tensor) -> Tensor:
        """As for `Covariance`."""
        return torch.cholesky_solve(A, self._L)


def covariances(noise: Any, X: Tensor, seen: Tensor, kernel: Kernel | None) -> list[Covariance]:
    """Return each output's covariance over the readings that it has.

    Args:
        noise: One variance, ``d`` variances, a ``d x d`` matrix, or ``m x d x d`` matrices. Ready
            `Covariance` objects, which hold any discrepancy already, are passed through.
        X: The ``d x q`` inputs.
        seen: The ``d x m`` mask of the readings.
        kernel: The covariance function of a discrepancy, to add to the noise.
    """
    if isinstance(noise, list) and noise and isinstance(noise[0], Covariance):
        return noise
    (d, m), given = seen.shape, as_tensor("noise", noise, X.device).to(X)
    if given.shape not in ((), (1,), (d,), (d, d), (m, d, d)):
        raise SettingError(
            f"noise must be one variance, {d} variances or a {d} x {d} covariance matrix, "
            f"not {list(given.shape)}."
        )
    if given.dim() < 2 and (given <= 0).any():
        raise SettingError("The noise is not positive definite: every variance must be above 0.")
    if given.dim() < 2 and kernel is None:
        return [Covariance(given.expand(d)[rows]) for rows in seen.T]
    matrices = (given if given.dim() > 1 else given.expand(d).diag()).expand(m, d, d)
    if kernel is not None:
        matrices = matrices + evaluate(kernel, X, X)
    chosen = [matrix[rows][:, rows] for matrix, rows in zip(matrices, seen.T, strict=True)]
    return [
        Covariance(each.diagonal()) if _positive_diagonal(each) else DenseCovariance(each)
        for each in chosen
    ]


def evaluate(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """Call a GPyTorch kernel or a plain function, and return its ``(m x) a x b`` values."""
    return kernel(a, b).to_dense().detach().to(a)


def _positive_diagonal(matrix: Tensor) -> bool:
    return bool((matrix.diagonal() > 0).all() and matrix.count_nonzero() == len(matrix))
