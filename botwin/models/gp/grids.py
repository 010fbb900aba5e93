"""A GP at every pairing of fixed design inputs with parameter values."""

from collections.abc import Iterator

import torch
from torch import Tensor

from botwin.models.gp.factorisation import Factorisation
from botwin.models.gp.kernels import log_rbf

_CHUNK = 500_000  # elements in the largest intermediate array
_LARGEST_EXPONENT = 600.0  # floats end near exp(709)


class Grid:
    """Predictions at ``n`` design inputs for any ``g x p`` parameters, in the outputs' units.

    Args:
        gp: The model.
        X: ``n x q`` design inputs. ``q`` may be zero.
    """

    def __init__(self, gp: Factorisation, X: Tensor) -> None:
        self.gp, self.X = gp, X

    def towards(self, theta: Tensor, Z: Tensor) -> Tensor:
        """Return ``m x z x g x n`` standardised prior covariances with transformed points ``Z``."""
        return self.gp.prior(Z, self._points(theta).flatten(0, 1)).unflatten(-1, (len(theta), -1))

    def mixed_towards(self, theta: Tensor, Z: Tensor, mixing: Tensor) -> Tensor:
        """Return `towards`, ``m x z x k x g``, of ``m x k x g x n`` combinations of the inputs."""
        return torch.einsum("mzgn,mkgn->mzkg", self.towards(theta, Z), mixing)

    def own(self, theta: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the ``m x g x n x k`` standardised prior covariances with ``k`` other inputs.

        They are the grid's own inputs by default. The ``g`` dimension may be broadcast.
        """
        points = self._points(theta)
        others = points if other is None else Grid(self.gp, other)._points(theta)
        return self.gp.prior(points, others).transpose(0, 1)

    def diagonal(self, theta: Tensor) -> Tensor:
        """Return standardised prior variances that broadcast to ``m x g x n``."""
        points = self._points(theta).unsqueeze(-2)
        return self.gp.prior(points, points)[..., 0, 0].permute(2, 0, 1)

    def mean(self, theta: Tensor) -> Tensor:
        """Return the ``m x g x n`` means."""
        points = self._points(theta).flatten(0, 1)
        size = max(1, _CHUNK // max(1, self.gp.train.numel() * len(self.gp.scale)))
        means = torch.cat([self.gp.mean(part) for part in points.split(size)], dim=1)
        return means.unflatten(1, (len(theta), -1))

    def whiten(self, theta: Tensor) -> Tensor:
        """Return ``L⁻¹ k(runs, grid)``, ``m x runs x g x n``."""
        k = self._towards_runs(theta)
        return torch.linalg.solve_triangular(self.gp.L, k.flatten(2), upper=False).reshape(k.shape)

    def variance(self, theta: Tensor) -> Tensor:
        """Return the ``m x g x n`` variances."""
        parts = [
            self.diagonal(part) - self.whiten(part).square().sum(1) for part in self._parts(theta)
        ]
        return torch.cat(parts, dim=1).clamp_min(0) * self.gp.scale.square().view(-1, 1, 1)

    def covariance(self, theta: Tensor) -> Tensor:
        """Return the ``m x g x n x n`` covariances across the inputs, at each parameter value."""
        parts = []
        for part in self._parts(theta):
            prior, V = self.own(part).clone(), self.whiten(part).transpose(1, 2).contiguous()
            prior.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-13)  # outweighs rounding in the difference
            parts.append(prior - V.mT @ V)
        return torch.cat(parts, dim=1) * self.gp.scale.square().view(-1, 1, 1, 1)

    def _towards_runs(self, theta: Tensor) -> Tensor:
        return self.towards(theta, self.gp.train)

    def _parts(self, theta: Tensor) -> Iterator[Tensor]:
        yield from theta.split(max(1, _CHUNK // max(1, self.gp.alpha.numel() * len(self.X))))

    def _points(self, theta: Tensor) -> Tensor:
        g, n = len(theta), len(self.X)
        return self.gp.transform(
            torch.cat([self.X.expand(g, n, -1), theta.unsqueeze(1).expand(g, n, -1)], -1)
        )


class ProductGrid(Grid):
    """A `Grid` for a kernel that is a product, ``k = k_x k_θ``, as an `Emulator`'s is.

    The inputs' factor is computed once, after which the means are one matrix product.
    """

    def __init__(self, gp: Factorisation, X: Tensor) -> None:
        super().__init__(gp, X)
        assert gp.product is not None
        self._product, q = gp.product, X.shape[1]
        self._inputs, self._parameters = (
            self._product.columns(slice(q)),
            self._product.columns(slice(q, None)),
        )
        self._unit = self._inputs.normalise(X)
        self._cross = self._product.variance * self._inputs(self._inputs.train, self._unit)
        self._weighted = self._cross * self._product.weights

    def towards(self, theta: Tensor, Z: Tensor) -> Tensor:
        """As for `Grid`."""
        inputs, parameters = self._factors(theta, Z)
        return parameters.unsqueeze(-1) * inputs.unsqueeze(-2)

    def mixed_towards(self, theta: Tensor, Z: Tensor, mixing: Tensor) -> Tensor:
        """As for `Grid`."""
        inputs, parameters = self._factors(theta, Z)
        mixed = (inputs @ mixing.flatten(1, 2).mT).unflatten(-1, mixing.shape[1:3])
        return mixed.mul_(parameters.unsqueeze(-2))

    def own(self, theta: Tensor, other: Tensor | None = None) -> Tensor:
        """As for `Grid`."""
        others = self._unit if other is None else self._inputs.normalise(other)
        return (self._product.variance * self._inputs(self._unit, others)).unsqueeze(1)

    def diagonal(self, theta: Tensor) -> Tensor:
        """As for `Grid`."""
        return self._product.variance

    def mean(self, theta: Tensor) -> Tensor:
        """As for `Grid`."""
        return torch.baddbmm(self._product.level, self._from_parameters(theta), self._weighted)

    def _towards_runs(self, theta: Tensor) -> Tensor:
        return self._from_parameters(theta).mT.unsqueeze(-1) * self._cross.unsqueeze(-2)

    def _factors(self, theta: Tensor, Z: Tensor) -> tuple[Tensor, Tensor]:
        q = self.X.shape[1]
        inputs = self._product.variance * self._inputs(Z[:, :q], self._unit)
        return inputs, self._parameters(Z[:, q:], self._parameters.normalise(theta))

    def _from_parameters(self, theta: Tensor) -> Tensor:
        return self._parameters(self._parameters.normalise(theta), self._parameters.train)


class ShearedGrid(Grid):
    """A `Grid` for a warped RBF kernel, whose shear keeps it from being a product.

    The warped point is a sum, ``a(x) + b(θ)``. So its correlation with a run at ``z`` is
    ``exp(−|a − z|²/2) exp(b·z − |b|²/2) exp(−a·b)``, and the means are still one matrix product.
    """

    def __init__(self, gp: Factorisation, X: Tensor) -> None:
        super().__init__(gp, X)
        assert gp.product is not None
        self._product, whole = gp.product, gp.product.whole
        self._origin = whole.bounds[:, X.shape[1] :].mean(0, keepdim=True)
        self._runs, self._a = (
            whole.features(whole.train),
            whole.features(self._points(self._origin)[0]),
        )
        weights = self._product.variance * self._product.weights
        self._cross = log_rbf(self._runs, self._a)
        self._weighted = self._cross.exp() * weights

    def diagonal(self, theta: Tensor) -> Tensor:
        """As for `Grid`."""
        return self._product.variance

    def own(self, theta: Tensor, other: Tensor | None = None) -> Tensor:
        """As for `Grid`. It is the same for all parameters."""
        return super().own(self._origin, other)

    def mean(self, theta: Tensor) -> Tensor:
        """As for `Grid`."""
        towards_runs, towards_inputs = self._exponents(theta)
        means = towards_runs.exp() @ self._weighted * towards_inputs.exp() + self._product.level
        size = towards_runs.abs().amax(-1) + towards_inputs.abs().amax(-1)
        if (far := size.amax(0) > _LARGEST_EXPONENT).any():
            means[:, far] = super().mean(theta[far])
        return means

    def _towards_runs(self, theta: Tensor) -> Tensor:
        towards_runs, towards_inputs = self._exponents(theta)
        logs = self._cross.unsqueeze(2) + towards_runs.mT.unsqueeze(3)
        return logs.add_(towards_inputs.unsqueeze(1)).exp_().mul_(self._product.variance[..., None])

    def _exponents(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``m x g x runs`` values of ``b·z − |b|²/2``, and ``m x g x n`` of ``−a·b``."""
        whole = self._product.whole
        points = torch.cat([self.X[:1].expand(len(theta), -1), theta], 1)
        b = whole.features(whole.normalise(points)) - self._a[:, :1]
        return b @ self._runs.mT - 0.5 * b.square().sum(-1, keepdim=True), -b @ self._a.mT


def grid(gp: Factorisation, X: Tensor) -> Grid:
    """Return the fastest grid that the model allows."""
    if gp.product is None:
        return Grid(gp, X)
    whole = gp.product.whole
    sheared = whole.warp is not None and whole.family == "rbf"
    return ShearedGrid(gp, X) if sheared else ProductGrid(gp, X)
