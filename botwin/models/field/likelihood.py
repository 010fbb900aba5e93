"""The likelihood of field measurements, with the emulator's uncertainty included."""

import math
from typing import Any

import torch
from torch import Tensor

from botwin.errors import DataError
from botwin.models.cholesky import log_diagonal, pivoted_cholesky, safe_cholesky
from botwin.models.field.covariance import Kernel, covariances
from botwin.models.gp.factorisation import Factorisation
from botwin.models.gp.grids import grid
from botwin.models.tensors import as_tensor

INDUCING = 48  # the most inputs at which the emulator's error is modelled
_CHUNK = 500_000  # elements in the largest intermediate array


class FieldLikelihood:
    """``N(y; μ(θ), Σ + S(θ))`` for each output, reduced to a few whitened dimensions.

    The emulator's error at the ``d`` field inputs is written ``Pe``, where ``e`` is its error at
    ``l`` of them. With ``WᵀW = Σ⁻¹`` and ``WP = QB``, the density depends on ``S`` only through
    ``M = I + BSBᵀ`` and ``r = QᵀW(y − μ)``, both of size ``k ≤ l``. That is exact, replicates
    included, for up to `INDUCING` distinct inputs. Beyond that, ``P`` interpolates by the kernel
    from the inputs that a pivoted Cholesky factorisation picks. The mean is always exact.

    Args:
        gp: The model.
        field_X: ``d x q`` inputs.
        field_Y: ``d x m`` readings, with NaN for a missing one.
        noise: As for `covariances`.
        theta: Any ``p`` parameters, at which the kernel is read to choose the inputs.
        discrepancy_kernel: A covariance to add to the noise.
        loadings: For a model of ``m c`` component scores with no design inputs, the ``m x d x c``
            map from each output's scores to its readings. ``P`` is then this map.

    Attributes:
        errors: The model at the ``l`` inputs.
        B: ``m x k x l`` (or ``m x k x c``) whitened maps from the errors.
        counts: The ``m`` numbers of readings.
    """

    @torch.no_grad()
    def __init__(
        self,
        gp: Factorisation,
        field_X: Any,
        field_Y: Any,
        noise: Any,
        theta: Tensor,
        *,
        discrepancy_kernel: Kernel | None = None,
        loadings: Any = None,
    ) -> None:
        self.gp, like = gp, gp.train
        self.X = as_tensor("field_X", field_X, like.device).to(like)
        Y = as_tensor("field_Y", field_Y, like.device, gaps=True).to(like)
        self.Y = Y.unsqueeze(-1) if Y.dim() == 1 else Y
        self.loadings = (
            None if loadings is None else as_tensor("loadings", loadings, like.device).to(like)
        )
        self._check(theta)
        self.seen = ~self.Y.isnan()
        self.counts = self.seen.sum(0)
        self.covariances = covariances(noise, self.X, self.seen, discrepancy_kernel)
        if self.loadings is None:
            self.means = grid(gp, self.X)
            inducing, self.P = self._interpolation(theta.unsqueeze(0))
            self.errors = grid(gp, inducing)
        else:
            self.means = self.errors = grid(gp, self.X[:1, :0])
            self.P = self.loadings

        m, _, width = self.P.shape
        k = min(width, max(1, int(self.counts.max())))
        self.B, self._Q = like.new_zeros(m, k, width), []
        for j, (rows, covariance) in enumerate(zip(self.seen.T, self.covariances, strict=True)):
            Q, B = torch.linalg.qr(covariance.whiten(self.P[j, rows]))
            self.B[j, : len(B)] = B
            self._Q.append(torch.nn.functional.pad(Q, (0, k - Q.shape[1])))
        determinants = torch.stack([each.log_determinant for each in self.covariances])
        self.constant = -0.5 * (determinants + self.counts.to(like) * math.log(2 * math.pi))

    def mean(self, theta: Tensor) -> Tensor:
        """Return the ``m x g x d`` predictions of the readings at ``g x p`` parameters."""
        mean = self.means.mean(theta)
        if self.loadings is None:
            return mean
        return mean.view(len(self.loadings), -1, len(theta)).mT @ self.loadings.mT

    def residuals(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``r``, ``g x m x k``, and the ``g x m`` sums of squares that it leaves out."""
        inside, outside = [], []
        for j, mean in enumerate(self.mean(theta)):
            rows = self.seen[:, j]
            white = self.covariances[j].whiten((self.Y[:, j] - mean).T[rows])
            inside.append(white.T @ self._Q[j])
            outside.append((white - self._Q[j] @ inside[-1].T).square().sum(0))
        return torch.stack(inside, dim=1), torch.stack(outside, dim=1)

    def uncertainty(self, theta: Tensor) -> Tensor:
        """Return ``BSBᵀ``, ``g x m x k x k``."""
        if self.loadings is None:
            left = self.B @ self.errors.covariance(theta).transpose(0, 1)
        else:
            variance = self.errors.variance(theta).view(len(self.B), -1, len(theta))
            left = self.B * variance.permute(2, 0, 1).unsqueeze(-2)
        return left @ self.B.mT

    @torch.no_grad()
    def log_density(
        self, theta: Tensor, noise_factor: Tensor | None = None, emulator_factor: float = 1.0
    ) -> Tensor:
        """Return the ``g`` log likelihoods, with Σ and ``S`` multiplied by factors.

        Args:
            theta: ``g x p`` parameters.
            noise_factor: ``g x m`` factors on each output's Σ.
            emulator_factor: A factor on ``S``.
        """
        factor = theta.new_ones(len(theta), len(self.B)) if noise_factor is None else noise_factor
        size = max(1, _CHUNK // (self.Y.numel() + self.B.numel()))
        values = []
        for part, c in zip(theta.split(size), factor.split(size), strict=True):
            r, outside = self.residuals(part)
            L, _ = safe_cholesky(
                self.uncertainty(part) * (emulator_factor / c)[..., None, None], 1.0
            )
            white = torch.linalg.solve_triangular(L, r.unsqueeze(-1), upper=False)
            squares = (white.square().sum((-2, -1)) + outside) / c + self.counts * c.log()
            values.append((self.constant - 0.5 * squares - log_diagonal(L)).sum(-1))
        return torch.cat(values)

    def _interpolation(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``l x q`` inducing inputs, and ``P``, ``m x d x l``."""
        m, X = self.Y.shape[1], self.X
        distinct, which = X[:1], X.new_zeros(len(X), dtype=torch.long)
        if X.shape[1]:
            distinct, which = X.unique(dim=0, return_inverse=True)
        if len(distinct) <= INDUCING:
            eye = torch.eye(len(distinct), dtype=X.dtype, device=X.device)
            return distinct, eye[which].expand(m, -1, -1)
        everywhere = grid(self.gp, distinct)
        variance = everywhere.diagonal(theta).expand(m, 1, len(distinct))[:, 0]
        unit = variance.amax(1, keepdim=True)
        _, pivots = pivoted_cholesky(
            lambda i: (everywhere.own(theta, distinct[[i]])[:, 0, :, 0] / unit).sum(0),
            (variance / unit).sum(0),
            INDUCING,
            tolerance=1e-13,
        )
        cross = everywhere.own(theta, distinct[pivots])[:, 0] / unit.unsqueeze(-1)
        eye = torch.eye(len(pivots), dtype=X.dtype, device=X.device)
        P = torch.linalg.solve(cross[:, pivots] + 1e-14 * len(pivots) * eye, cross.mT).mT
        return distinct[pivots], P[:, which]

    def _check(self, theta: Tensor) -> None:
        X, Y, outputs = self.X, self.Y, len(self.gp.scale)
        if X.dim() != 2 or Y.dim() != 2 or len(X) != len(Y) or not len(X):
            raise DataError(
                f"field_X must be d x q and field_Y d x m, not {list(X.shape)} and {list(Y.shape)}."
            )
        if self.loadings is None:
            self.gp.check_columns("field_X and the parameters together", X.shape[1] + len(theta))
            if Y.shape[1] != outputs:
                raise DataError(
                    f"field_Y has {Y.shape[1]} columns, but the model {outputs} outputs."
                )
        else:
            self.gp.check_columns("With loadings, the parameters", len(theta))
            if self.loadings.shape != (expected := (Y.shape[1], len(Y), outputs // Y.shape[1])):
                raise DataError(
                    f"loadings must be {list(expected)}, not {list(self.loadings.shape)}."
                )
