"""Any BoTorch model, in the form in which the criteria and the likelihood take a Gaussian process.

A model's posterior is taken as the prior of a process that has seen no runs, so every formula for
a `Factorisation` holds as it stands. A posterior that is not normal is matched by its moments.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import torch
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.utils.sampling import manual_seed
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, BlockInterleavedLinearOperator
from torch import Tensor

from botwin.errors import SettingError
from botwin.models.gp.factorisation import Factorisation, has_closed_form
from botwin.models.gp.kernels import log_rbf

_SAMPLES = 64  # of a posterior that gives nothing else
_AT_ONCE, _JOINTLY = 2048, 256  # points of one call: for their means; on each side of a covariance
_FLOOR_LENGTH = 0.3  # that of the smooth error which is added


class PosteriorFactorisation(Factorisation):
    """A model's mean and covariance, by way of its ``posterior``. Outputs count as independent.

    Args:
        model: The model. Each member of a list is read in closed form, if it has one.
        columns: The number of its inputs, if that is known.

    Attributes:
        floor: The ``m`` variances of a smooth error that is added to the model's. At first, none.
    """

    def __init__(self, model: Model, columns: int | None = None) -> None:
        members = [*model.models] if isinstance(model, ModelList) else [model]
        self._parts = [Factorisation(e) if has_closed_form(e) else _ByPosterior(e) for e in members]
        tensors = chain(model.parameters(), model.buffers())
        device = next(tensors, torch.zeros((), device="cpu")).device
        like, m = torch.zeros((), dtype=torch.float64, device=device), model.num_outputs
        self._columns, self._transform, self._whole = columns, None, None
        self.train, self.L = like.new_zeros(0, columns or 0), like.new_zeros(m, 0, 0)
        self.alpha, self.offset, self.scale = (
            like.new_zeros(m, 0),
            like.new_zeros(m),
            like.new_ones(m),
        )
        self.floor = like.new_zeros(m)
        self.noise = torch.cat([(each.noise * each.scale**2).to(like) for each in self._parts])

    def mean(self, Z: Tensor) -> Tensor:
        """As for `Factorisation`."""
        means = torch.cat([each.mean(each.transform(Z)).to(Z) for each in self._parts])
        return self.offset.unsqueeze(-1) + self.scale.unsqueeze(-1) * means

    def prior(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the model's ``... x m x a x b`` posterior covariances."""
        if not (A.shape[-2] and B.shape[-2]):
            return A.new_zeros(*A.shape[:-2], len(self.scale), A.shape[-2], B.shape[-2])
        parts = [each.covariance(A, B).to(A) for each in self._parts]
        smooth = log_rbf(A / _FLOOR_LENGTH, B / _FLOOR_LENGTH).exp().unsqueeze(-3)
        return torch.cat(parts, dim=-3) + self.floor.view(-1, 1, 1) * smooth

    def whiten(self, Z: Tensor) -> Tensor:
        """Return nothing, ``m x 0 x k``, since it has no runs of its own."""
        return Z.new_zeros(len(self.scale), 0, len(Z))


class _ByPosterior:
    """As much of a `Factorisation` as one model's ``posterior`` can give."""

    def __init__(self, model: Model) -> None:
        self._model = model.eval()
        floats = (e for e in chain(model.parameters(), model.buffers()) if e.is_floating_point())
        self._like = next(floats, torch.zeros((), dtype=torch.float64, device="cpu"))
        self.scale = self._like.new_ones(model.num_outputs)
        self.noise = torch.zeros_like(self.scale)
        with suppress(AttributeError, RuntimeError):  # it may have no Gaussian likelihood
            self.noise += model.likelihood.noise.detach().reshape(len(self.scale), -1).mean(1)

    def transform(self, X: Tensor) -> Tensor:
        return X.to(self._like)

    def mean(self, X: Tensor) -> Tensor:
        parts = []
        for part in X.split(_AT_ONCE):
            with self._posterior(part) as posterior:
                parts.append(_mean(posterior, part))
        return torch.cat(parts).T

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        if A is B and A.shape[-2] <= 2 * _JOINTLY:
            return self._among(A)
        rows = []
        for a in A.split(_JOINTLY, dim=-2):
            count = a.shape[-2]
            joined = (torch.cat([a, b], dim=-2) for b in B.split(_JOINTLY, dim=-2))
            rows.append(torch.cat([self._among(e)[..., :count, count:] for e in joined], dim=-1))
        return torch.cat(rows, dim=-2)

    def _among(self, X: Tensor) -> Tensor:
        flat, parts = X.reshape(-1, *X.shape[-2:]), []
        for part in flat.split(max(1, _AT_ONCE // X.shape[-2])):
            with self._posterior(part) as posterior:
                parts.append(_covariance(posterior, part))
        return torch.cat(parts).reshape(*X.shape[:-2], -1, X.shape[-2], X.shape[-2])

    @contextmanager
    def _posterior(self, X: Tensor) -> Iterator[Posterior]:
        """Leave inference mode, or what the model caches could not be differentiated later."""
        with_gradient = torch.is_grad_enabled() and X.requires_grad
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            yield self._model.posterior(self.transform(X.clone()))


def _mean(posterior: Any, X: Tensor) -> Tensor:
    """Return the ``... x q x m`` means at ``... x q x d`` points, over any members of a mixture."""
    try:
        mean = posterior.mean
    except (AttributeError, NotImplementedError):
        return _samples(posterior).mean(-3)
    return mean.mean(-3) if mean.dim() > X.dim() else mean


def _covariance(posterior: Any, X: Tensor) -> Tensor:
    """Return each output's covariance, ``... x m x q x q``, at ``... x q x d`` points."""
    if isinstance(posterior, PosteriorList):
        return torch.cat([_covariance(each, X) for each in posterior.posteriors], dim=-3)
    if not isinstance(posterior, GPyTorchPosterior):
        return _scatter(_samples(posterior))
    normal, (q, m) = posterior.distribution, posterior.mean.shape[-2:]
    whole = normal.lazy_covariance_matrix
    if not isinstance(normal, MultitaskMultivariateNormal):
        blocks = whole.to_dense().unsqueeze(-3)
    elif isinstance(whole, BlockDiagLinearOperator | BlockInterleavedLinearOperator):
        blocks = whole.base_linear_op.to_dense()
    elif normal._interleaved:
        dense = whole.to_dense().unflatten(-1, (q, m)).unflatten(-3, (q, m))
        blocks = torch.einsum("...ajbj->...jab", dense)
    else:
        dense = whole.to_dense().unflatten(-1, (m, q)).unflatten(-3, (m, q))
        blocks = torch.einsum("...jajb->...jab", dense)
    if posterior.mean.dim() > X.dim():  # a mixture
        return blocks.mean(-4) + _scatter(posterior.mean)
    return blocks


def _samples(posterior: Posterior) -> Tensor:
    """Return ``... x s x q x m`` members of an ensemble, or else draws, the same at every call."""
    if isinstance(posterior, EnsemblePosterior):
        return posterior.values
    with manual_seed(0):
        return posterior.rsample(torch.Size([_SAMPLES])).movedim(0, -3)


def _scatter(samples: Tensor) -> Tensor:
    gaps = samples - samples.mean(-3, keepdim=True)
    return torch.einsum("...saj,...sbj->...jab", gaps, gaps) / max(samples.shape[-3] - 1, 1)


def factorisation_of(model: Any, columns: int | None = None) -> Factorisation:
    """Return the factorisation that a model keeps, or its closed form, or else its posterior's."""
    if hasattr(type(model), "factorisation"):
        return model.factorisation
    if not isinstance(model, Model):
        raise SettingError(f"The model must be a BoTorch model, not {model!r:.60}.")
    with suppress(NotImplementedError, AttributeError):  # not every model has a batch shape
        if model.batch_shape and not (model._is_ensemble or hasattr(model, "ensemble_weights")):
            raise SettingError("The model must be a single one, not a batch of them.")
    return (
        Factorisation(model) if has_closed_form(model) else PosteriorFactorisation(model, columns)
    )
