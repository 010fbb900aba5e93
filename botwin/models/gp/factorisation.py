"""The posterior of an exact GP, held as one Cholesky factor."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean
from torch import Tensor

from botwin.errors import SettingError
from botwin.models.cholesky import safe_cholesky
from botwin.models.gp.kernels import SeparableKernel
from botwin.models.gp.product import Factor, Product


class Factorisation:
    """``K = LLᵀ`` for an `Emulator` or a stock ``SingleTaskGP``, with what follows from it.

    Covariances come from triangular solves and not from ``posterior`` or ``fantasize``. That avoids
    their overhead, their absolute variance floors, and the wrong gradients of ``fast_pred_var``.

    Outputs are independent and sit in a batch dimension of size ``m``. Unless a method says
    otherwise, points are in the model's transformed space and values in its standardised units.

    Attributes:
        train: ``n x d`` training points.
        L: The ``m x n x n`` factor.
        noise: ``m`` noise variances that a new run would have.
        offset: ``m`` means of the outcome transform.
        scale: ``m`` standard deviations of the outcome transform.
    """

    def __init__(self, model: Any) -> None:
        if model.training:
            model.eval()
        original = model._original_train_inputs
        self._columns: int | None = (model.train_inputs[0] if original is None else original).shape[
            -1
        ]
        m, train = model.num_outputs, model.train_inputs[0].detach()
        self.train = train if m == 1 else train[0]
        transform = getattr(model, "outcome_transform", None)
        self.offset = train.new_zeros(m) if transform is None else transform.means.reshape(m)
        self.scale = train.new_ones(m) if transform is None else transform.stdvs.reshape(m)
        self._copy_kernel(model)
        with torch.no_grad():
            noise = model.likelihood.noise.reshape(m, -1)
            self.noise = noise.mean(-1)
            K = self.prior(self.train, self.train)
            self.L = safe_cholesky(K, noise)[0]
            self._solve(model.train_targets.reshape(m, -1))

    @torch.no_grad()
    def _copy_kernel(self, model: Any) -> None:
        """Copy the prior, so that a refit cannot reach it: as plain tensors if it is botwin's."""
        kernel, mean, m = model.covar_module, model.mean_module, model.num_outputs
        base = getattr(kernel, "base_kernel", None)
        transform: Any = getattr(model, "input_transform", None)
        self._whole: Factor | None = None
        if (
            isinstance(base, SeparableKernel)
            and type(transform) is Normalize
            and type(mean) is ConstantMean
        ):
            lengthscale = base.lengthscale.reshape(m, -1, 1, 1)
            warp = getattr(base, "warp", None)
            self._whole = Factor(
                base.family,
                lengthscale,
                base.wraps,
                transform.bounds,
                self.train,
                None if warp is None else warp.reshape(m, *warp.shape[-2:]).clone(),
            )
            self._variance, self._constant = (
                kernel.outputscale.reshape(m, 1, 1),
                mean.constant.reshape(m, 1).clone(),
            )
            self._transform: Callable[[Tensor], Tensor] | None = self._whole.normalise
        else:
            self._kernel, self._mean, self._transform = deepcopy((kernel, mean, transform))
            self._kernel.requires_grad_(False)
            self._mean.requires_grad_(False)

    @cached_property
    def product(self) -> Product | None:
        """The kernel in a form that splits by columns, if it does."""
        if self._whole is None:
            return None
        m = len(self.scale)
        return Product(
            replace(self._whole, train=self.train),
            variance=self._variance,
            level=(self.offset + self.scale * self._constant[:, 0]).view(m, 1, 1),
            weights=(self.scale.unsqueeze(-1) * self.alpha).unsqueeze(-1),
        )

    def check_columns(self, description: str, count: int) -> None:
        """Raise an error unless points with this many columns fit the model."""
        if self._columns not in (None, count):
            raise SettingError(
                f"{description} have {count} columns, but the model has {self._columns}: "
                "its design inputs, then its parameters."
            )

    def mean(self, Z: Tensor) -> Tensor:
        """Return the ``m x k`` means at ``k x d`` points, in the outputs' units."""
        mean = self._prior_mean(Z) + (self.alpha.unsqueeze(-2) @ self.prior(self.train, Z)).squeeze(
            -2
        )
        return self.offset.unsqueeze(-1) + self.scale.unsqueeze(-1) * mean

    def transform(self, X: Tensor) -> Tensor:
        """Map ``... x k x d`` points from the user's space to the model's."""
        X = X.to(self.train)
        return X if self._transform is None else self._transform(X)

    def prior(self, A: Tensor, B: Tensor) -> Tensor:
        """Return ``... x m x a x b`` prior covariances of ``... x a x d`` and ``... x b x d``."""
        if self._whole is not None:
            return self._variance * self._whole(A, B)
        with settings.lazily_evaluate_kernels(False):
            return self._kernel(A.unsqueeze(-3), B.unsqueeze(-3)).to_dense()

    def whiten(self, Z: Tensor) -> Tensor:
        """Return ``L⁻¹ k(train, Z)``, ``m x n x k``, for ``k x d`` points.

        The posterior covariance of two points is their prior one less the dot product of these.
        """
        return torch.linalg.solve_triangular(self.L, self.prior(self.train, Z), upper=False)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the ``... x m x a x b`` posterior covariances of two sets, in the user's units."""
        same, A = A is B, self.transform(A)
        B = A if same else self.transform(B)

        def whitened(Z: Tensor) -> Tensor:
            V = self.whiten(Z.reshape(-1, Z.shape[-1]))
            return V.unflatten(-1, Z.shape[:-1]).movedim((0, 1), (-3, -2))

        left = whitened(A)
        explained = left.mT @ (left if same else whitened(B))
        return (self.prior(A, B) - explained) * self.scale.square().view(-1, 1, 1)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``... x q x m`` means at ``... x q x d`` points, and their `covariance`."""
        mean = self.mean(self.transform(X).reshape(-1, self.transform(X).shape[-1]))
        return mean.T.reshape(*X.shape[:-1], -1), self.covariance(X, X)

    @torch.no_grad()
    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``k x m`` mean and variance at ``k x d`` points, all in the user's units."""
        Z = self.transform(X)
        V = self.whiten(Z)
        each = Z.unsqueeze(-2)
        prior = self.prior(each, each).flatten(1).T
        variance = (prior - V.square().sum(-2)).clamp_min(0)
        return self.mean(Z).T, self.scale.square() * variance.T

    @torch.no_grad()
    def predict_without_each(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Predict as `predict` does with each training point left out in turn: ``n x k x m``.

        With ``w = K⁻¹k``, leaving out point j subtracts ``w_j α_j / (K⁻¹)_jj`` from the mean and
        adds ``w_j² / (K⁻¹)_jj`` to the variance.
        """
        mean, variance = self.predict(X)
        w = torch.cholesky_solve(self.prior(self.train, self.transform(X)), self.L).permute(1, 2, 0)
        precision = torch.cholesky_inverse(self.L).diagonal(dim1=-2, dim2=-1).T.unsqueeze(1)
        return (
            mean - self.scale * w * self.alpha.T.unsqueeze(1) / precision,
            variance + self.scale.square() * w.square() / precision,
        )

    @torch.no_grad()
    def extended(self, Z: Tensor, targets: Tensor) -> Self | None:
        """Append ``k x d`` points in O(n²k), given all ``m x (n + k)`` targets.

        Returns:
            A new factorisation, or None if the noise is too small to keep it positive definite.
        """
        V = self.whiten(Z)
        noise = torch.diag_embed(self.noise.unsqueeze(-1).expand(-1, len(Z)))
        corner, failed = torch.linalg.cholesky_ex(self.prior(Z, Z) + noise - V.mT @ V)
        if failed.any():
            return None
        new = copy(self)
        vars(new).pop("product", None)
        new.train = torch.cat([self.train, Z])
        top = torch.cat([self.L, torch.zeros_like(V)], dim=-1)
        new.L = torch.cat([top, torch.cat([V.mT, corner], dim=-1)], dim=-2)
        new._solve(targets)
        return new

    def _prior_mean(self, Z: Tensor) -> Tensor:
        if self._whole is not None:
            return self._constant
        m = len(self.noise)
        return self._mean(Z if m == 1 else Z.expand(m, *Z.shape)).reshape(m, len(Z))

    def _solve(self, targets: Tensor) -> None:
        residual = (targets - self._prior_mean(self.train)).unsqueeze(-1)
        white = torch.linalg.solve_triangular(self.L, residual, upper=False)
        self.alpha = torch.linalg.solve_triangular(self.L.mT, white, upper=True).squeeze(-1)


def has_closed_form(model: Any) -> bool:
    """Say whether a model is one exact GP, which a `Factorisation` can stand for."""
    gaussian = (GaussianLikelihood, FixedNoiseGaussianLikelihood)
    transform = getattr(model, "outcome_transform", None)
    return (
        isinstance(model, SingleTaskGP)
        and type(model).forward is SingleTaskGP.forward
        and type(model).posterior.__module__.startswith(("botorch.", "botwin."))
        and isinstance(model.likelihood, gaussian)
        and not (model.batch_shape or model._is_ensemble)
        and (transform is None or type(transform) is Standardize)
    )
