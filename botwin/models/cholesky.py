"""Cholesky factors of matrices that rounding may have spoiled, or that are too large to form."""

from collections.abc import Callable
from typing import Any

import linear_operator
import torch
from torch import Tensor

_TENFOLD_RISES = 20  # from rounding's size to beyond the matrix's own


def safe_cholesky(matrix: Tensor, jitter: Tensor | float = 0.0) -> tuple[Tensor, Tensor | float]:
    """Factor ``matrix + diag(jitter)``, raising the jitter of only those matrices that fail.

    It rises relative to each matrix's own diagonal, and silently. ``psd_safe_cholesky`` adds an
    absolute amount, which would swamp a small output, and warns.

    Args:
        matrix: ``... x n x n`` matrices that only rounding keeps from being positive semidefinite.
        jitter: A number, or ``... x n`` of them.

    Returns:
        The factors, and the jitter that they needed.
    """
    for _ in range(_TENFOLD_RISES):
        jittered = matrix.clone()
        jittered.diagonal(dim1=-2, dim2=-1).add_(jitter)
        L, failed = torch.linalg.cholesky_ex(jittered)
        if not failed.any():
            break
        size = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1, keepdim=True)
        raised = 10 * (torch.finfo(matrix.dtype).eps * size).clamp_min(jitter)
        jitter = torch.where(failed.bool().unsqueeze(-1), raised, jitter)
    return L, jitter


def log_diagonal(L: Tensor) -> Tensor:
    """Return half the log determinant of ``LLᵀ``."""
    return L.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _ByRows(linear_operator.LinearOperator):
    """Just as much of a symmetric matrix as a pivoted factorisation asks for."""

    def __init__(self, diagonal: Tensor, *, row: Callable[[int], Tensor]) -> None:
        super().__init__(diagonal, row=row)
        self._known_diagonal, self._row = diagonal, row

    def _size(self) -> torch.Size:
        return self._known_diagonal.shape * 2

    def _diagonal(self) -> Tensor:
        return self._known_diagonal

    def __getitem__(self, index: Any) -> Tensor:
        return self._row(int(index[0])).unsqueeze(0)


def pivoted_cholesky(
    row: Callable[[int], Tensor], diagonal: Tensor, most: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Factor a kernel matrix as ``FFᵀ`` by linear_operator, without ever forming it.

    Args:
        row: Returns one row of the ``d x d`` matrix.
        diagonal: Its diagonal.
        most: The greatest rank.
        tolerance: The mean unexplained share of the largest variance at which to stop.

    Returns:
        The ``d x k`` factor, and the ``k`` rows at which it is exact and lower triangular.
    """
    if not len(diagonal):
        return diagonal.new_empty(0, 0), diagonal.new_empty(0, dtype=torch.long)
    matrix = _ByRows(diagonal, row=row)
    F, order = matrix.pivoted_cholesky(most, tolerance * len(diagonal), return_pivots=True)
    return F, order[: F.shape[1]]
