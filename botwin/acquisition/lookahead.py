"""The base of criteria that score what new runs would teach about fixed reference points."""

from abc import abstractmethod
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from botwin.models.factorisation import factorisation_of
from botwin.models.tensors import as_tensor
from botwin.problem.errors import SettingError

_CHUNK = 2_000_000  # elements in the largest intermediate array
_LEAST_NOISE = 1e-13  # relative to the prior variance: below it, rounding decides the sign


class LookaheadAcquisition(AcquisitionFunction):
    """A log-valued criterion computed from the low-rank update of a GP's covariance.

    Running the simulator at ``q`` points Z lowers the posterior covariance of the reference points
    R by ``UᵀU``, whatever the outputs turn out to be, where

        U = C⁻¹ cov(Z, R),   CCᵀ = cov(Z, Z) + v I

    and ``v`` is the nugget. A subclass turns ``U`` into a score. Pending points join Z, so the
    score is that of the whole set.

    The model is read at construction. Build a new criterion after refitting or updating it.

    Args:
        model: An `Emulator`, or a ``SingleTaskGP`` with its transforms.
        X_pending: ``k x d`` points that are running but have no outputs yet.
    """

    _log = True

    def __init__(self, model: Model, X_pending: Tensor | None) -> None:
        super().__init__(model)
        self._gp = factorisation_of(model)
        self.set_X_pending(X_pending)

    @concatenate_pending_points
    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map ``batch x q x d`` candidates to ``batch`` scores. Larger is better."""
        self._check_columns("The candidates", X)
        Z = self._gp.transform(X.reshape(-1, *X.shape[-2:]))
        m, n, r = self._white_reference.shape
        size = max(1, _CHUNK // (m * (n + r) * Z.shape[-2:].numel()))
        scores = [self._score(self._update(part)) for part in Z.split(size)]
        return torch.cat(scores).reshape(X.shape[:-2])

    @abstractmethod
    def _score(self, U: Tensor) -> Tensor:
        """Map ``b x m x q x r`` factors, in the outputs' units, to ``b`` finite scores."""

    def _tensor(self, name: str, values: Any) -> Tensor:
        return as_tensor(name, values, self._gp.train.device).to(self._gp.train)

    @torch.no_grad()
    def _set_reference(self, description: str, points: Tensor) -> None:
        """Freeze the ``r x d`` reference points."""
        self._check_columns(description, points)
        self._reference = self._gp.transform(points)
        self._white_reference = self._gp.whiten(self._reference)

    def _check_columns(self, description: str, points: Tensor) -> None:
        original = self.model._original_train_inputs
        d = (self._gp.train if original is None else original).shape[-1]
        if points.shape[-1] != d:
            raise SettingError(
                f"{description} have {points.shape[-1]} columns, but the model has {d}: "
                "its design inputs, then its parameters."
            )

    def _update(self, Z: Tensor) -> Tensor:
        gp, (b, q, d) = self._gp, Z.shape
        flat = Z.reshape(-1, d)
        V = gp.whiten(flat).mT
        cross = gp.prior(flat, self._reference) - V @ self._white_reference
        cross, V = (each.unflatten(1, (b, q)).transpose(0, 1) for each in (cross, V))
        prior = gp.prior(Z, Z)
        floor = max(_LEAST_NOISE, 100 * torch.finfo(Z.dtype).eps) * prior.diagonal(dim1=-2, dim2=-1)
        noise = torch.maximum(gp.noise.unsqueeze(-1), floor.detach())
        own = prior - V @ V.mT
        if q == 1:
            U = cross * (own.clamp_min(0) + noise.unsqueeze(-1)).rsqrt()
        else:
            U = torch.linalg.solve_triangular(_cholesky(own, noise), cross, upper=False)
        return U * gp.scale.view(-1, 1, 1)


def _cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """Factor ``covariance + diag(noise)``, raising the noise of only those matrices that fail."""
    for _ in range(12):
        L, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(noise))
        if not failed.any():
            break
        noise = torch.where(failed.bool().unsqueeze(-1), 10 * noise, noise)
    return L
