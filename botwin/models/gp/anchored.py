"""A Gaussian process for thousands of outputs near one run.

All the outputs share one kernel, as in Gu and Berger's parallel partial emulator (2016), so one
factorisation serves them all. What is modelled is the change from an anchor run at ``x = 0``. With
``z = w(x) / ℓ``, for a learned warp ``w`` and after any `Shear`, its covariance is

    s² [γ(z) + γ(z') − γ(z − z')],   γ(z) = λ|z|² + 2(√(1 + |z|²) − 1).

λ is the weight of a linear trend, and the rest is the multiquadric. This form keeps its relative
precision however near the anchor the runs crowd, which a stationary kernel does not.

What makes it local is that a run is believed less, by a nugget, the farther it lies from the anchor
in the parameters or in the outputs. The evidence decides by how much: not at all for a simulator
that is alike everywhere. A third nugget, the same for every run, takes up a solver's own error.
"""

import math
from typing import Self

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from botwin.models.cholesky import log_diagonal, safe_cholesky
from botwin.models.gp.bends import Bends
from botwin.models.gp.factorisation import Factorisation
from botwin.models.gp.kernels import lengthscale_prior
from botwin.models.gp.shear import Shear
from botwin.problem.ranges import Array

# The prior means and spreads of the logs of λ and the nuggets for distance, change and roughness.
_WEIGHTS = np.array([(-1.0, 2.0), (-2.0, 3.0), (-4.0, 3.0), (-14.0, 4.0)])
_LENGTH_SPREADS = 1.0, 0.5  # of the log lengthscales: all together, and each apart

_POWER_SPREAD = 0.5  # of the prior of each warp's power
_SHEAR_SPREAD = 0.5  # and of each entry of a shear
_AMPLE = 6  # runs for each parameter and one more, under which those priors tighten
_INDEPENDENT = 2.0  # the outputs of a run count as so many in the evidence, being much alike
_NONE = 1e-12  # of the largest change in the outputs: what arithmetic makes of no change
FIRST_FIT, REFIT = 30, 8  # evaluations of the evidence, from the prior and from the last fit
_JITTER = 1e-11  # of each run's own prior variance


def squared_sizes(changes: Tensor) -> Tensor:
    """Return those of ``n x k`` changes in the outputs, counting none as the least that is seen.

    A simulator that rounds shows no change where the true one is merely small. Taken as exact,
    such runs would need no nugget, and the evidence would favour an emulator that is flat.
    """
    sizes = changes.square().sum(1)
    seen = sizes[sizes > _NONE**2 * sizes.max()]
    return sizes.clamp_min(seen.min()) if len(seen) else sizes


class AnchoredGP(torch.nn.Module):
    """The covariance that all the outputs share. To a criterion it is a model of one output.

    Outputs are predicted as ``features(x) @ coefficients(Y)``, with the covariance
    ``variance(x) · CᵀC / n`` for the coefficients ``C``. Any linear map of the outputs, such as
    their interpolation to other inputs, is predicted in the same way.

    Args:
        X: ``n x p`` offsets of the other runs from the anchor, in widths of the ranges.
        change: The ``n`` squared sizes of their changes in the outputs, in any units.
        logs: The logs of the ``p`` lengthscales and the four weights, and then any ``p`` powers of
            the warp, and any entries of a shear. By default, the prior's.
        bends: The family of warps. By default there is none.
        local: False for an emulator of the whole range, with no nugget for distance.
        sheared: Whether to learn a shear, even if ``logs`` has none.

    Attributes:
        L: The ``n x n`` Cholesky factor of the runs' covariance, over ``s²``.
        roughness: The variance of the solver's own error, over ``s²``.
    """

    num_outputs = 1

    def __init__(
        self,
        X: Tensor,
        change: Tensor,
        logs: Array | None = None,
        *,
        bends: Bends | None = None,
        local: bool = True,
        sheared: bool = False,
    ) -> None:
        super().__init__()
        self.train_X, self._local, p = X, local, X.shape[1]
        self._centre = np.r_[np.full(p, lengthscale_prior(p)[0]), _WEIGHTS[:, 0], np.zeros(p)]
        if sheared or (logs is not None and len(logs) > len(self._centre)):
            self._centre = np.append(self._centre, np.zeros(math.comb(p, 2)))
        self._bends = bends or Bends.plain(X, 0.0)
        # A warp keeps its slope of 1 at the middle run, so that it leaves a lengthscale as it was.
        self._pivot = self._bends.unit * self._bends.logs(X).median(0).values
        self._typical = float(X.square().sum(1).median())
        self._change = (change / change.median().clamp_min(1e-300)).clamp_max(1e30).square()
        self._adopt(self._centre if logs is None else np.append(logs, self._centre[len(logs) :]))

    @torch.no_grad()
    def fit(self, Y: Tensor, steps: int) -> Self:
        """Climb the evidence of ``n x k`` changes in the outputs, by a few evaluations."""
        n, p = self.train_X.shape
        if n <= p or not Y.any():  # any plane fits
            return self
        together, apart = _LENGTH_SPREADS
        # With few runs a warp or a shear could explain anything, so their priors are tighter.
        entries = len(self._centre) - 2 * p - 4
        of_shapes = np.r_[np.full(p, _POWER_SPREAD), np.full(entries, _SHEAR_SPREAD)]
        of_shapes *= min(1.0, n / (_AMPLE * (p + 1))) ** 3
        spreads = np.r_[np.ones(p + 4), of_shapes]
        precision = np.diag(np.r_[np.zeros(p), _WEIGHTS[:, 1] ** -2, of_shapes**-2])
        precision[:p, :p] = np.linalg.inv(apart**2 * np.eye(p) + together**2)
        Y = torch.linalg.qr(Y.T, mode="r").R.T if Y.shape[1] > n else Y

        def loss(point: Array) -> tuple[float, Array]:
            gap = point * spreads
            value, gradient = self.negative_evidence(self._centre + gap, Y)
            value = _INDEPENDENT * value + gap @ precision @ gap / 2
            return value / n, (_INDEPENDENT * gradient + precision @ gap) * spreads / n

        reach = np.r_[np.full(p + 1, 7.0), np.full(3, 20.0), np.full(p + entries, 6.0)]
        start = ((self.logs - self._centre) / spreads).clip(-reach, reach)
        options, bounds = {"maxfun": steps, "maxls": 5}, np.column_stack([-reach, reach])
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        self._adopt(self._centre + found.x * spreads)
        return self

    def negative_evidence(self, logs: Array, Y: Tensor) -> tuple[float, Array]:
        """Return minus the log evidence of one typical output, at the best s², and its gradient."""
        n, p = self.train_X.shape
        powers, factors, shear = self._scaling(logs)
        unsheared = self._bends(self.train_X, powers) * factors
        shearing = unsheared.new_tensor(shear.matrix)
        Z = unsheared @ shearing
        squares, gram, slopes, nuggets, L = self._factor(logs, Z)
        inverse = torch.cholesky_inverse(L)
        solved = torch.cholesky_solve(Y, L)
        scale = float((solved * Y).sum()) / n
        W = inverse - solved @ solved.T / scale
        linear, far = math.exp(logs[p]), math.exp(logs[p + 1]) * self._local
        own, between = W.diagonal(), W * slopes
        by_square = 2 * W.sum(1) * (1 + squares).rsqrt() - 2 * between.sum(1)
        by_square += 3 * far * own * squares.square()
        by_z = by_square.unsqueeze(1) * Z + 2 * (linear * W + between) @ Z
        by_shear = shear.by_entries((unsheared.T @ by_z).cpu().numpy())
        by_z = by_z @ shearing
        by_scale = (by_z * unsheared).sum(0)
        by_power = (by_z * self._bends.by_powers(self.train_X, powers)).sum(0) * factors
        by_power = 2 * (by_power - self._pivot * by_scale)
        by_nugget = torch.stack([own @ nuggets[0], own @ nuggets[1], (own + W.sum(1)) @ nuggets[2]])
        by_length = -2 * by_scale - 4 * by_nugget[1:].sum() / p
        by_linear = 2 * linear * (W * gram).sum()[None]
        gradient = torch.cat([by_length, by_linear, by_nugget, by_power]) / 2
        value = n / 2 * math.log(scale) + float(log_diagonal(L))
        return value, np.append(gradient.cpu().numpy(), by_shear)

    def coefficients(self, Y: Tensor) -> Tensor:
        """Return the ``n x k`` coefficients of any ``n x k`` changes from the anchor."""
        return torch.linalg.solve_triangular(self.L, Y, upper=False)

    def features(self, X: Tensor) -> Tensor:
        """Return the ``g x n`` features of ``g x p`` offsets."""
        cross = _covariance(self._Z, self._scaled(X), self._linear)[0] + self.roughness
        return self.coefficients(cross).T

    def variance(self, X: Tensor, features: Tensor) -> Tensor:
        """Return the ``g`` variances at offsets with these features, over ``s²``."""
        squares = self._scaled(X).square().sum(1)
        prior = 2 * (self._linear * squares + _multiquadric(squares))
        left = (prior + self.roughness - features.square().sum(1)).clamp_min(0)
        return left + self._far * squares**3 + self.roughness + _JITTER * prior

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features of ``... x q x p`` offsets, and their ``... x q x q`` covariance."""
        flat = X.reshape(-1, X.shape[-1])
        features = self.features(flat)
        variance = self.variance(flat, features).view(X.shape[:-1])
        features = features.view(*X.shape[:-1], -1)
        covariance = self.prior(X, X) - features @ features.mT
        nuggets = variance - covariance.diagonal(dim1=-2, dim2=-1)
        return features, covariance + torch.diag_embed(nuggets)

    def slopes(self, X: Tensor) -> Tensor:
        """Return the ``g x n x p`` derivatives of the prior covariances of ``g x p`` offsets.

        Those of the predictions are these times the `weights`.
        """
        z = self._scaled(X).unsqueeze(1)
        gaps = z - self._Z
        own = z * (1 + z.square().sum(-1, keepdim=True)).rsqrt()
        bend = own - gaps * (1 + gaps.square().sum(-1, keepdim=True)).rsqrt()
        chain = self._bends.slopes(X, self._powers) * self._factors
        return 2 * (self._linear * self._Z + bend) @ self._shear * chain.unsqueeze(1)

    def weights(self, coefficients: Tensor) -> Tensor:
        """Return ``K⁻¹Y``, ``n x k``, for the `coefficients` of some changes ``Y``."""
        return torch.linalg.solve_triangular(self.L.T, coefficients, upper=True)

    def leave_one_out(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return each run's ``n x k`` errors when it is left out, and their variances."""
        precision = torch.cholesky_inverse(self.L).diagonal().unsqueeze(1)
        scale = self.coefficients(Y).square().mean(0)
        return torch.cholesky_solve(Y, self.L) / precision, scale / precision

    @property
    def factorisation(self) -> "_Factor":
        """The covariance in the form that the criteria take."""
        return _Factor(self)

    def prior(self, A: Tensor, B: Tensor) -> Tensor:
        """Return ``... x a x b`` prior covariances of ``... x a x p`` and ``... x b x p``."""
        return _covariance(self._scaled(A), self._scaled(B), self._linear)[0] + self.roughness

    def _scaling(self, logs: Array) -> tuple[Tensor, Tensor, Shear]:
        """Return the ``p`` powers of the warp, the ``p`` factors on ``w``, and the shear."""
        p = self.train_X.shape[1]
        values = self.train_X.new_tensor(logs)
        powers = values[p + 4 : 2 * p + 4]
        factors = (-values[:p] - powers * self._pivot).exp()
        return powers, factors, Shear(logs[2 * p + 4 :], p)

    def _scaled(self, X: Tensor) -> Tensor:
        return (self._bends(X, self._powers) * self._factors) @ self._shear

    def _factor(self, logs: Array, Z: Tensor) -> tuple[Tensor, ...]:
        """Factor the covariance of the runs, whose ``n x p`` scaled offsets are ``Z``."""
        p = self.train_X.shape[1]
        linear, far, changed, rough = np.exp(logs[p : p + 4]).tolist()
        K, gram, apart = _covariance(Z, Z, linear)
        squares, unit = gram.diagonal(), self._typical**2 * math.exp(-4 * logs[:p].mean())
        nuggets = torch.stack(
            [
                far * self._local * squares**3,
                changed * self._local * unit * self._change,
                torch.full_like(squares, rough * unit),
            ]
        )
        # The anchor has the solver's error too, and passes it to every change.
        L, _ = safe_cholesky(K + rough * unit, nuggets.sum(0) + _JITTER * K.diagonal())
        return squares, gram, (1 + apart).rsqrt(), nuggets, L

    def _adopt(self, logs: Array) -> None:
        p = self.train_X.shape[1]
        self.logs = logs
        self._powers, self._factors, shear = self._scaling(logs)
        self._shear = self.train_X.new_tensor(shear.matrix)
        self._Z = self._scaled(self.train_X)
        *_, nuggets, self.L = self._factor(logs, self._Z)
        self._linear, self._far = math.exp(logs[p]), math.exp(logs[p + 1]) * self._local
        self.roughness = float(nuggets[2, 0])


class _Factor(Factorisation):
    """A `AnchoredGP`'s covariance, as the criteria see it."""

    def __init__(self, model: AnchoredGP) -> None:
        self._model, self.train, self._transform = model, model.train_X, None
        self._columns, self.scale = self.train.shape[1], self.train.new_ones(1)
        self.noise = self.scale * model.roughness
        self.L = model.L.unsqueeze(0)

    def prior(self, A: Tensor, B: Tensor) -> Tensor:
        return self._model.prior(A, B).unsqueeze(-3)


def _multiquadric(squares: Tensor) -> Tensor:
    return 2 * squares / (1 + (1 + squares).sqrt())  # 2(√(1 + r²) − 1), with nothing cancelled


def _covariance(A: Tensor, B: Tensor, linear: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the covariances of scaled offsets, their dot products and their squared distances."""
    a, b, gram = A.square().sum(-1).unsqueeze(-1), B.square().sum(-1).unsqueeze(-2), A @ B.mT
    apart = (a + b - 2 * gram).clamp_min(0)
    return (
        2 * linear * gram + _multiquadric(a) + _multiquadric(b) - _multiquadric(apart),
        gram,
        apart,
    )
