"""The mean and variance of the unnormalised posterior under the emulator (Lemma 3.1 of Sürer)."""

from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botwin.acquisition.lookahead import safe_log
from botwin.models.field.covariance import Kernel
from botwin.models.field.likelihood import FieldLikelihood
from botwin.models.gp.implicit import factorisation_of
from botwin.models.tensors import as_log_weights, as_parameters


@torch.no_grad()
def log_posterior_moments(
    model: Model,
    field_X: Tensor,
    field_Y: Tensor,
    noise: Any,
    theta: Tensor,
    *,
    log_prior: Any = None,
    discrepancy_kernel: Kernel | None = None,
    loadings: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the logs of the mean and the variance of ``p(y | θ) p(θ)``, each of size ``r``.

    The mean is ``N(y; μ, Σ + S) p(θ)``. ``theta`` is ``r x p``; the other arguments are those of
    `PosteriorEIVAR`.

    Examples:
        >>> from botwin.models import Emulator
        >>> X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(50)
        >>> model = Emulator(X, torch.sin(10 * X[:, :1] - 5 * X[:, 1:])).fit()
        >>> x, theta = torch.tensor([[0.1], [0.3], [0.5]]), torch.linspace(0, 1, 11).unsqueeze(-1)
        >>> log_mean, _ = log_posterior_moments(model, x, torch.sin(10 * x - 3), 0.04, theta)
        >>> round(float(theta[log_mean.argmax()]), 1)
        0.6
    """
    gp = factorisation_of(model)
    theta = as_parameters("theta", theta, gp.train)
    field = FieldLikelihood(
        gp,
        field_X,
        field_Y,
        noise,
        theta[0],
        discrepancy_kernel=discrepancy_kernel,
        loadings=loadings,
    )
    log_mean, log_variance = likelihood_moments(field, theta)
    prior = as_log_weights("log_prior", log_prior, theta)
    return log_mean + prior, log_variance + 2 * prior


@torch.no_grad()
def likelihood_moments(field: FieldLikelihood, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return the logs of the likelihood's mean and variance at ``r x p`` parameters.

    In the eigenbasis of the whitened ``S``, the ratio of the second moment to the squared mean is a
    product of terms that stay accurate as ``S`` vanishes. The paper's difference does not.
    """
    r, outside = field.residuals(theta)
    s, vectors = torch.linalg.eigh(field.uncertainty(theta))
    s, r2 = s.clamp_min(0), (r.unsqueeze(-2) @ vectors).squeeze(-2).square()
    log_mean = (field.constant - 0.5 * (outside + (r2 / (1 + s) + s.log1p()).sum(-1))).sum(-1)
    terms = r2 * s / ((1 + s) * (1 + 2 * s)) + 0.5 * (s.square() / (1 + 2 * s)).log1p()
    return log_mean, 2 * log_mean + log_expm1(terms.sum((-2, -1)))


def log_expm1(x: Tensor) -> Tensor:
    """Return ``log(eˣ − 1)`` for ``x ≥ 0``, without overflow."""
    return x + safe_log(-torch.expm1(-x))
