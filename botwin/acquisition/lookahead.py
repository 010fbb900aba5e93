"""The base of criteria that score what new runs would teach, whatever their outputs."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from botwin.models.cholesky import safe_cholesky
from botwin.models.gp.grids import Grid
from botwin.models.gp.implicit import factorisation_of
from botwin.models.moving import Movable
from botwin.models.tensors import as_tensor

_CHUNK = 1_000_000  # elements in the largest intermediate array
_LEAST_NOISE = 1e-13  # relative to the prior variance: below it, rounding decides the sign


@dataclass(frozen=True)
class Runs:
    """``b`` sets of ``q`` candidate runs.

    Attributes:
        Z: The ``bq x d`` transformed points.
        V: Their ``m x bq x n`` whitened prior covariances with the model's runs.
        C: The ``m x b x q x q`` Cholesky factors of each set's standardised posterior covariance,
            with the nugget.
    """

    Z: Tensor
    V: Tensor
    C: Tensor


@dataclass(frozen=True)
class Reference:
    """``r`` points whose covariance the runs would lower.

    Attributes:
        prior: Maps ``z x d`` points to their ``m x z x r`` prior covariances with these.
        V: Their ``m x n x r`` whitened prior covariances with the model's runs.
    """

    prior: Callable[[Tensor], Tensor]
    V: Tensor


@dataclass(frozen=True)
class GridPrior:
    """The prior covariances of a `Reference` that pairs every input with every parameter value."""

    grid: Grid
    theta: Tensor
    mixing: Tensor | None

    def __call__(self, Z: Tensor) -> Tensor:
        """Return them with the parameters varying slowest, or fastest if the inputs are mixed."""
        if self.mixing is not None:
            return self.grid.mixed_towards(self.theta, Z, self.mixing).flatten(2)
        return self.grid.towards(self.theta, Z).flatten(2)


class LookaheadAcquisition(Movable, AcquisitionFunction):
    """A log-valued criterion computed from the low-rank update of a GP's covariance.

    Running the simulator at ``q`` points Z lowers the posterior covariance of reference points R by
    ``UᵀU``, whatever the outputs turn out to be, where

        U = C⁻¹ cov(Z, R),   CCᵀ = cov(Z, Z) + v I

    and ``v`` is the nugget. A subclass turns ``U`` into a score. Pending points join Z, so the
    score is that of the whole set.

    The model is read at construction. Build a new criterion after refitting or updating it.

    Args:
        model: Any BoTorch model. An `Emulator` or a ``SingleTaskGP`` is read in closed form.
        X_pending: ``k x d`` points that are running but have no outputs yet.
    """

    _log = True

    def __init__(self, model: Model, X_pending: Tensor | None) -> None:
        super().__init__(model)
        self._gp = factorisation_of(model)
        self._width = 0  # elements that a subclass works on for each candidate and output
        self.set_X_pending(X_pending)

    @concatenate_pending_points
    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map ``batch x q x d`` candidates to ``batch`` scores. Larger is better."""
        gp = self._gp
        gp.check_columns("The candidates", X.shape[-1])
        Z = gp.transform(X.reshape(-1, *X.shape[-2:]))
        work = len(gp.scale) * Z.shape[1] * (1 + gp.train.numel() + self._width)
        size = max(1, _CHUNK // work)
        scores = [self._score(self._runs(part)) for part in Z.split(size)]
        return torch.cat(scores).reshape(X.shape[:-2])

    @abstractmethod
    def _score(self, runs: Runs) -> Tensor:
        """Return ``b`` finite scores."""

    def _tensor(self, name: str, values: Any) -> Tensor:
        return as_tensor(name, values, self._gp.train.device).to(self._gp.train)

    @torch.no_grad()
    def _grid_reference(self, grid: Grid, theta: Tensor, mixing: Tensor | None = None) -> Reference:
        """Refer to a grid's points, or to ``m x k x g x n`` combinations of its inputs."""
        V = grid.whiten(theta)
        V = V if mixing is None else torch.einsum("mign,mkgn->mikg", V, mixing)
        return Reference(GridPrior(grid, theta, mixing), V.flatten(2))

    def _update(self, runs: Runs, reference: Reference) -> Tensor:
        """Return ``U``, ``m x b x q x r``, in the outputs' units."""
        C, prior = runs.C / self._gp.scale.view(-1, 1, 1, 1), reference.prior(runs.Z)
        if C.shape[-1] == 1 and not prior.requires_grad:  # scoring many at once: in place
            return prior.contiguous().baddbmm_(runs.V, reference.V, alpha=-1).unsqueeze(2).div_(C)
        cross = torch.baddbmm(prior, runs.V, reference.V, alpha=-1).unflatten(1, C.shape[1:3])
        return torch.linalg.solve_triangular(C, cross, upper=False)

    def _runs(self, sets: Tensor) -> Runs:
        gp, Z = self._gp, sets.flatten(0, 1)
        V = gp.whiten(Z).mT
        prior, by_set = gp.prior(sets, sets).transpose(0, 1), V.unflatten(1, sets.shape[:2])
        least = max(_LEAST_NOISE, 100 * torch.finfo(Z.dtype).eps)
        noise = (
            prior.detach().diagonal(dim1=-2, dim2=-1).mul(least).maximum(gp.noise.view(-1, 1, 1))
        )
        if sets.shape[1] == 1:
            own = (prior - by_set.square().sum(-1, keepdim=True)).clamp_min(0)
            return Runs(Z, V, (own + noise.unsqueeze(-1)).sqrt())
        return Runs(Z, V, safe_cholesky(prior - by_set @ by_set.mT, noise)[0])


def safe_log(x: Tensor) -> Tensor:
    """Return ``log x``, finite with a finite gradient at zero."""
    return (x + torch.finfo(x.dtype).tiny ** 0.5).log()
