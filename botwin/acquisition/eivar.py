"""The expected integrated variance of the posterior (Sürer), in low-rank form and in logs."""

import math
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botwin.acquisition.lookahead import LookaheadAcquisition, Runs
from botwin.acquisition.moments import log_expm1
from botwin.errors import SettingError
from botwin.models.cholesky import log_diagonal, safe_cholesky
from botwin.models.field.covariance import Kernel, evaluate
from botwin.models.field.likelihood import FieldLikelihood
from botwin.models.gp.grids import grid
from botwin.models.tensors import as_log_weights, as_parameters


class _EIVAR(LookaheadAcquisition):
    """What the two criteria share: ``M = LLᵀ`` at each reference θ, factored once."""

    @torch.no_grad()
    def _prepare(self, field: FieldLikelihood, theta: Tensor) -> None:
        r, outside = field.residuals(theta)
        L = safe_cholesky(field.uncertainty(theta), 1.0)[0]
        self._r = torch.linalg.solve_triangular(L, r.unsqueeze(-1), upper=False)
        squares = self._r.square().sum((-2, -1)) + outside
        self._log_density = (field.constant - 0.5 * squares - log_diagonal(L)).sum(-1)
        self._B = torch.linalg.solve_triangular(L, field.B.expand(len(L), -1, -1, -1), upper=False)
        self._components = field.loadings is not None
        self._width = len(theta) * field.B.shape[-1]

    def _whitened(self, U: Tensor) -> Tensor:
        """Map ``U`` at the field to ``W = L⁻¹BUᵀ``, ``r x m x b x columns x k``."""
        (r, m, k, width), (_, b, q, _) = self._B.shape, U.shape
        if self._components:  # each score's runs are columns of their own
            U = U.reshape(m, width, b, q, r).permute(4, 0, 2, 1, 3).unsqueeze(-1)
            return (U * self._B.mT[:, :, None, :, None]).flatten(3, 4)
        return (U.reshape(m, b * q, r, width).permute(2, 0, 1, 3) @ self._B.mT).view(r, m, b, q, k)


def _exponent(A: Tensor, b: Tensor) -> Tensor:
    """Return ``bᵀ(I + A)⁻¹b − ½ logdet(I − A²)`` for ``... x c x c`` and ``... x c x 1`` arrays.

    The eigenvalues of ``A`` lie in [0, 1), but may round to 1 where the noise is tiny.
    """
    least = 100 * torch.finfo(A.dtype).eps
    if A.shape[-1] == 1:
        a, b = A[..., 0, 0].clamp(max=1 - least), b[..., 0, 0]
        return b.square() / (1 + a) - 0.5 * torch.log1p(-a.square())
    eye = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(eye + A), b, upper=False)
    L, _ = safe_cholesky(eye - A @ A, least)
    # A logarithm near 1 loses a small A, for which the first term of its series is exact enough.
    size = A.square().sum((-2, -1))
    return white.square().sum((-2, -1)) + torch.where(size < 1e-7, size / 2, -log_diagonal(L))


class PosteriorEIVAR(_EIVAR):
    """The log of the expected fall in the posterior's variance, averaged over reference θ (A^p).

    With ``Σ + S = LLᵀ``, ``w = L⁻¹ cov(field, z) / √(s²(z) + v)``, ``r = L⁻¹(y − μ)``, ``a = w·w``
    and ``b = w·r``, a run at z is expected to lower the variance of ``p(y | θ) p(θ)`` by

        p(θ)² N(y; μ, Σ + S)² expm1(b² / (1 + a) − ½ log(1 − a²)).

    Maximising this maximises the paper's eq. 13, which is the same plus a constant, and no
    candidate needs a factorisation. Replicates cost nothing. Beyond 48 distinct field inputs the
    emulator's error between them is interpolated, so the cost is linear in ``d``.

    Args:
        model: Any BoTorch model. An `Emulator` or a ``SingleTaskGP`` is read in closed form.
        field_X: ``d x q`` inputs of the measurements.
        field_Y: ``d x m`` measurements, with NaN for a missing one.
        noise: Their covariance Σ: ``d x d``, ``m x d x d``, ``d`` variances, or one variance.
        theta_ref: ``r x p`` parameters to average over.
        log_prior: ``r`` values of ``log p(θ)``, or a function from ``theta_ref`` to them.
        log_weights: ``r`` log importance weights: ``−log q(θ)`` for references drawn from ``q``. A
            uniform set misses a narrow posterior, so draw near it and weight.
        discrepancy_kernel: A covariance function of the inputs, which is added to ``noise``.
        loadings: For a model of a curve's component scores, over the parameters alone: the
            ``m x d x c`` map from each output's ``c`` scores to its readings.
        X_pending: ``k x (q + p)`` points that are running but have no outputs yet.

    Examples:
        >>> from botwin.models import Emulator
        >>> X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(30)
        >>> model = Emulator(X, torch.sin(10 * X[:, :1] - 5 * X[:, 1:])).fit()
        >>> x, theta = torch.tensor([[0.1], [0.3], [0.5]]), torch.linspace(0, 1, 50).unsqueeze(-1)
        >>> eivar = PosteriorEIVAR(model, x, torch.sin(10 * x - 3), 0.04 * torch.eye(3), theta)
        >>> near, far = eivar(torch.tensor([[[0.3, 0.6]], [[0.9, 0.1]]]))
        >>> bool(near > far)
        True
    """

    def __init__(
        self,
        model: Model,
        field_X: Tensor,
        field_Y: Tensor,
        noise: Any,
        theta_ref: Tensor,
        *,
        log_prior: Any = None,
        log_weights: Tensor | None = None,
        discrepancy_kernel: Kernel | None = None,
        loadings: Tensor | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, X_pending)
        theta = as_parameters("theta_ref", theta_ref, self._gp.train)
        field = FieldLikelihood(
            self._gp,
            field_X,
            field_Y,
            noise,
            theta[0],
            discrepancy_kernel=discrepancy_kernel,
            loadings=loadings,
        )
        self._prepare(field, theta)
        mixing = None if self._components else self._B.permute(1, 2, 0, 3).contiguous()
        self._field_reference = self._grid_reference(field.errors, theta, mixing)
        self._r_by_row = self._r[..., 0].permute(1, 2, 0).contiguous()[:, None, None]
        weights = as_log_weights("log_weights", log_weights, theta) - math.log(len(theta))
        prior = as_log_weights("log_prior", log_prior, theta)
        self._log_weights = 2 * (self._log_density + prior) + weights
        if not self._log_weights.isfinite().any():
            raise SettingError("The prior has no mass at any point of theta_ref.")

    def _score(self, runs: Runs) -> Tensor:
        U = self._update(runs, self._field_reference)
        if self._components:
            W = self._whitened(U).permute(1, 2, 3, 4, 0)
        else:  # whitened already
            W = U.unflatten(-1, (-1, len(self._B)))
        b = (W * self._r_by_row).sum(-2).mT.unsqueeze(-1)
        if W.shape[2] == 1:  # with the references last, the sum runs along long rows
            A = (W * W).sum(-2).mT.unsqueeze(-1)
        else:
            A = torch.einsum("mbckr,mbekr->mbrce", W, W)
        return (self._log_weights + log_expm1(_exponent(A, b).sum(0))).logsumexp(-1)


class FieldEIVAR(_EIVAR):
    """The log of the expected fall in that variance at θ̂, averaged over new field inputs (A^y).

    For each reference input it is `PosteriorEIVAR` at θ̂ with one more reading there, whose value
    is taken to be its forecast (eq. 14). The extra row joins ``L`` by its Schur complement. The
    forecast is the emulator's mean, plus that of the discrepancy if there is one. The factor
    ``p(θ̂)²`` is the same for every candidate, and is left out.

    Args:
        model: Any BoTorch model. An `Emulator` or a ``SingleTaskGP`` is read in closed form.
        field_X: ``d x q`` inputs of the measurements.
        field_Y: ``d x m`` measurements, with NaN for a missing one.
        noise: Their covariance, as for `PosteriorEIVAR`.
        theta: The ``p`` parameters θ̂.
        X_ref: ``r x q`` inputs to average over.
        noise_ref: The noise variance of a reading there: one number, ``r`` of them, or ``m x r``.
            By default, the mean of the field's.
        discrepancy_kernel: A covariance function of the inputs, which is added to the noise at the
            field's inputs and the reference ones, and links the two.
        loadings: As for `PosteriorEIVAR`.
        loadings_ref: The same at ``X_ref``, ``m x r x c``.
        X_pending: ``k x (q + p)`` points that are running but have no outputs yet.
    """

    def __init__(
        self,
        model: Model,
        field_X: Tensor,
        field_Y: Tensor,
        noise: Any,
        theta: Tensor,
        X_ref: Tensor,
        *,
        noise_ref: Any = None,
        discrepancy_kernel: Kernel | None = None,
        loadings: Tensor | None = None,
        loadings_ref: Tensor | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, X_pending)
        theta, X_ref = self._tensor("theta", theta).reshape(1, -1), self._tensor("X_ref", X_ref)
        field = FieldLikelihood(
            self._gp,
            field_X,
            field_Y,
            noise,
            theta[0],
            discrepancy_kernel=discrepancy_kernel,
            loadings=loadings,
        )
        if X_ref.shape[1:] != field.X.shape[1:] or not len(X_ref):
            raise SettingError(f"X_ref must be r x {field.X.shape[1]}, not {list(X_ref.shape)}.")
        if (loadings is None) != (loadings_ref is None):
            raise SettingError("Give both loadings and loadings_ref, or neither.")
        self._prepare(field, theta)
        self._field_reference = self._grid_reference(field.errors, theta)
        with torch.no_grad():
            G, own_noise = self._beyond_the_field(field, X_ref, noise_ref, discrepancy_kernel)
            if loadings_ref is None:
                variance, cross = self._errors_at(field, theta, X_ref, G)
            else:
                self._G = self._tensor("loadings_ref", loadings_ref) - G
                cross = self._G * field.errors.variance(theta).view(len(G), 1, -1)
                variance = (cross * self._G).sum(-1)
        self._link = cross @ self._B[0].mT
        self._spread = (own_noise + (variance - self._link.square().sum(-1)).clamp_min(0)).sqrt()
        self._r_ref = -(self._link @ self._r[0]).squeeze(-1) / self._spread
        row = -0.5 * (self._r_ref.square() + math.log(2 * math.pi)) - self._spread.log()
        self._log_weights = 2 * (self._log_density + row.sum(0)) - math.log(len(X_ref))
        self._width += len(X_ref) * (G.shape[-1] if self._components else 1)

    def _beyond_the_field(
        self, field: FieldLikelihood, X_ref: Tensor, noise_ref: Any, kernel: Kernel | None
    ) -> tuple[Tensor, Tensor]:
        """Split off the part of a new reading that the field's readings foretell.

        Returns:
            The ``m x r x l`` weights of the field's errors in it, and the ``m x r`` variances of
            the noise and discrepancy that remain.
        """
        (m, d, width), r = field.P.shape, len(X_ref)
        links, prior = X_ref.new_zeros(m, d, 0), X_ref.new_zeros(m, r)
        typical = torch.stack([each.diagonal.mean() for each in field.covariances]).nan_to_num(1.0)
        if kernel is not None:
            links = evaluate(kernel, field.X, X_ref).expand(m, d, r)
            prior = evaluate(kernel, X_ref, X_ref).diagonal(dim1=-2, dim2=-1).expand(m, r)
            if noise_ref is None:
                typical = typical - evaluate(kernel, field.X, field.X).diagonal(
                    dim1=-2, dim2=-1
                ).mean(-1)
        noise = typical.unsqueeze(-1) if noise_ref is None else self._tensor("noise_ref", noise_ref)
        if noise.shape not in ((), (1,), (r,), (m, 1), (m, r)) or (noise <= 0).any():
            raise SettingError(f"noise_ref must be one positive variance, or {r} of them.")
        G, foretold = X_ref.new_zeros(m, r, width), torch.zeros_like(prior)
        for j, rows in enumerate(field.seen.T if kernel is not None else ()):
            gain = field.covariances[j].solve(links[j, rows])
            G[j], foretold[j] = gain.T @ field.P[j, rows], (gain * links[j, rows]).sum(0)
        return G, noise + (prior - foretold).clamp_min(0)

    def _errors_at(
        self, field: FieldLikelihood, theta: Tensor, X_ref: Tensor, G: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the ``m x r`` variances of ``e(x) − Ge``, and its covariances with ``e``."""
        there = grid(self._gp, X_ref)
        self._G, self._reference = G, self._grid_reference(there, theta)
        cross = (
            there.own(theta, field.errors.X)[:, 0] - self._reference.V.mT @ self._field_reference.V
        )
        cross = cross * self._gp.scale.square().view(-1, 1, 1)
        net = cross - G @ field.errors.covariance(theta)[:, 0]
        return there.variance(theta)[:, 0] - (G * (cross + net)).sum(-1), net

    def _score(self, runs: Runs) -> Tensor:
        U = self._update(runs, self._field_reference)
        W = self._whitened(U)[0]
        if self._components:
            by_score = U.reshape(len(W), -1, *U.shape[1:3]).transpose(1, 2).unsqueeze(-1)
            u = (by_score * self._G.mT[:, None, :, None]).flatten(2, 3)
        else:
            u = self._update(runs, self._reference) - U @ self._G.mT.unsqueeze(1)
        w = ((u - W @ self._link.mT.unsqueeze(1)) / self._spread[:, None, None]).mT.unsqueeze(-1)
        A = (W @ W.mT).unsqueeze(2) + w * w.mT
        b = (W @ self._r[0].unsqueeze(1)).unsqueeze(2) + w * self._r_ref[:, None, :, None, None]
        return (self._log_weights + log_expm1(_exponent(A, b).sum(0))).logsumexp(-1)
