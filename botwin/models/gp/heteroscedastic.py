"""An emulator of a random simulator: the mean of a run, and its covariance, as functions.

Each output has one GP for its mean and one for the log of its variance (Kersting and others, 2007).
They are fitted in turn, as the two halves of a double generalised linear model are (Smyth, 1989):
the mean by `Kriging` under the present variances, and the log variance to the squared residuals,
with the degrees of freedom that the mean has left them. The outputs' correlation is a kernel
average of the standardised residuals' products.

References: Kersting, Plagemann, Pfaff and Burgard, "Most likely heteroscedastic Gaussian process
regression" (2007). Smyth, "Generalized linear models with varying dispersion" (1989). Yin, Geng, Li
and Wang, "Nonparametric covariance model" (2010).
"""

from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botwin.errors import DataError, SettingError
from botwin.models.gp.diagnostics import EmulatorDiagnostics
from botwin.models.gp.kernels import log_rbf
from botwin.models.gp.kriging import Kriging, Replicates, first_logs
from botwin.models.gp.posteriors import independent_normals
from botwin.models.tensors import as_bounds, as_runs
from botwin.models.threads import serial_blas

_KEPT = "values", "weights", "logs", "variance"  # of each `Kriging`
_STEPS = 25, 10, 8  # of each search for hyperparameters, in each round of the two fits
_LEAST_VARIANCE = 1e-10  # of a standardised output
# Where all the runs have one value, as a count of zero, the variance would fall without end. So it
# has a floor: this much of its average, times the share of the runs that have the commonest value.
_TIED = 0.25
_BANDWIDTHS = 1e3, 0.5, 0.25, 0.12  # of the correlation, in the unit cube
_WORTH = 3.0  # nats that a finite one must gain
_PRIOR_RUNS = 10.0  # that the overall correlation counts as, in each local one


@dataclass(frozen=True)
class RunModel:
    """A fitted `HeteroscedasticEmulator`, factorised: of the unit cube, in standardised outputs.

    Attributes:
        mean: The GPs of the ``m`` means.
        log_variance: Those of the logs of a run's variances.
        products: For each of the ``n`` sites, the ``m x m`` sum of its runs' standardised products.
        counts: The ``n`` numbers of runs.
        bandwidth: That of the correlation's kernel.
    """

    mean: Kriging
    log_variance: Kriging
    products: Tensor
    counts: Tensor
    bandwidth: Tensor

    def correlation(self, Z: Tensor) -> Tensor:
        """Return the ``... x k x m x m`` correlations of a run's outputs at ``... x k x d``."""
        weights = log_rbf(Z / self.bandwidth, self.mean.sites / self.bandwidth).exp()
        return _pooled(weights, self.products, self.counts)

    def covariance(self, Z: Tensor) -> Tensor:
        """Return the ``... x k x m x m`` covariances of a run."""
        deviation = (self.log_variance.mean(Z) / 2).exp()
        return self.correlation(Z) * deviation.unsqueeze(-1) * deviation.unsqueeze(-2)


class HeteroscedasticEmulator(Model):
    """A GP for a random simulator, whose scatter depends on where it is run.

    `posterior` is that of the mean of a run, or with ``observation_noise=True`` of a new run.
    Equal rows of ``train_X`` are replicates. A fit is cubic in the distinct rows, and all but free
    in the replicates.

    Args:
        train_X: ``n x d`` points, at least three of them distinct.
        train_Y: ``n x m`` outputs, a row to a run.
        bounds: The ``2 x d`` range of the columns. By default, the unit cube if the points lie in
            it, and otherwise their extent.

    Examples:
        >>> X = torch.linspace(0, 1, 30).repeat(20).unsqueeze(-1)
        >>> noise = torch.randn(X.shape, generator=torch.Generator().manual_seed(0))
        >>> model = HeteroscedasticEmulator(X, torch.sin(3 * X) + (0.1 + X) * noise).fit()
        >>> deviations = model.run_covariance(torch.tensor([[0.1], [0.7]])).sqrt()
        >>> deviations.flatten().round(decimals=1).tolist()
        [0.2, 0.8]
    """

    bounds: Tensor
    sites: Tensor
    counts: Tensor
    averages: Tensor
    within: Tensor
    offset: Tensor
    scale: Tensor
    ties: Tensor
    bandwidth: Tensor
    products: Tensor

    def __init__(self, train_X: Any, train_Y: Any, *, bounds: Any = None) -> None:
        super().__init__()
        X, Y = as_runs(train_X, train_Y)
        self.register_buffer("bounds", as_bounds(bounds, X, torch.zeros_like(X[0]).bool()))
        sites, site, counts = X.unique(dim=0, return_inverse=True, return_counts=True)
        if len(sites) < 3:
            raise DataError("A heteroscedastic emulator needs runs at three points or more.")
        spread = Y.std(0, correction=0)
        self.register_buffer("offset", Y.mean(0))
        self.register_buffer("scale", torch.where(spread > 1e-14 * self.offset.abs(), spread, 1.0))
        commonest = [each.unique(return_counts=True)[1].max() for each in Y.T]
        self.register_buffer("ties", (torch.stack(commonest).to(Y) - 1) / len(Y))
        Y = (Y - self.offset) / self.scale

        (n, _), m = sites.shape, Y.shape[1]
        averages = Y.new_zeros(n, m).index_add(0, site, Y) / counts.unsqueeze(-1)
        gaps = Y - averages[site]
        within = Y.new_zeros(n, m, m).index_add(0, site, gaps.unsqueeze(-1) * gaps.unsqueeze(-2))
        self.register_buffer("sites", self.to_cube(sites))
        self.register_buffer("counts", counts.to(Y))
        self.register_buffer("averages", averages.T.contiguous())
        self.register_buffer("within", within)

        self.register_buffer("bandwidth", Y.new_tensor(_BANDWIDTHS[0]))
        self.register_buffer("products", torch.diag_embed(self.counts.unsqueeze(-1).expand(n, m)))
        ones = torch.ones_like(self.averages)
        for part, values in (("mean", self.averages), ("log_variance", 0 * ones)):
            self._keep(part, Kriging(self.sites, values, ones, first_logs(sites, m), ones[:, 0]))

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return len(self.averages)

    @property
    def batch_shape(self) -> torch.Size:
        """It is a single model."""
        return torch.Size()

    @torch.no_grad()
    @serial_blas()
    def fit(self) -> Self:
        """Fit the means and the variances in turn, in place, and then the correlation."""
        sites, counts, averages = self.sites.double(), self.counts.double(), self.averages.double()
        within = self.within.double().diagonal(dim1=1, dim2=2).T
        model, relative = self.factorised(), torch.ones_like(averages)
        mean, log_variance = model.mean, model.log_variance
        for steps in _STEPS:
            replicates = Replicates((within / relative).sum(1), int(counts.sum()) - len(sites))
            mean = Kriging.fitted(sites, averages, relative / counts, mean.logs, steps, replicates)
            errors, variances = mean.leave_one_out()
            left = (mean.noise / variances).clamp(1e-6, 1)  # 1 less each site's leverage
            squares = within + counts * (left * errors).square()
            freedom = counts - 1 + left
            floor = _TIED * self.ties * squares.sum(1) / freedom.sum(1) + _LEAST_VARIANCE
            squares = squares + floor.unsqueeze(-1) * freedom
            present = (mean.noise * counts).clamp_min(_LEAST_VARIANCE)
            log_variance = _log_variances(log_variance, present, squares, freedom, steps)
            logs = log_variance.mean(sites).T
            relative = (logs - logs.mean(1, keepdim=True)).exp()
        self._keep("mean", mean)
        self._keep("log_variance", log_variance)

        deviations = (logs.T / 2).exp()
        residuals = (errors * (counts * left).sqrt()).T
        products = self.within + residuals.unsqueeze(-1) * residuals.unsqueeze(-2)
        products = products / (deviations.unsqueeze(-1) * deviations.unsqueeze(-2))
        self.products = products.to(self.products)
        self.bandwidth = self.bandwidth.new_tensor(_bandwidth(sites, products, counts))
        return self

    def factorised(self) -> RunModel:
        """Return it ready for many predictions. It keeps no factor, which could go stale."""
        mean, log_variance = (self._kept(part) for part in ("mean", "log_variance"))
        rest = (each.double() for each in (self.products, self.counts, self.bandwidth))
        return RunModel(mean, log_variance, *rest)

    def to_cube(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to the unit cube of its bounds."""
        if X.shape[-1] != self.bounds.shape[1]:
            raise SettingError(f"The model has {self.bounds.shape[1]} columns, not {X.shape[-1]}.")
        low, high = self.bounds.double()
        return (X.to(low) - low) / (high - low)

    def run_covariance(self, X: Tensor) -> Tensor:
        """Return the ``batch x q x m x m`` covariances of a run, at ``batch x q x d`` points."""
        covariance = self.factorised().covariance(self.to_cube(X))
        return covariance.to(self.scale) * self.scale.outer(self.scale)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """Return the normal posterior at ``batch x q x d`` points, with independent outputs.

        Args:
            X: The points.
            output_indices: The outputs that are wanted, if not all.
            observation_noise: True adds the variance of a run, and a ``batch x q x m`` tensor adds
                itself. `run_covariance` has the outputs' correlation too.
            posterior_transform: As for any BoTorch model.
        """
        model, Z = self.factorised(), self.to_cube(X)
        mean = self.offset + self.scale * model.mean.mean(Z)
        covariance = model.mean.covariance(Z, Z) * self.scale.square().view(-1, 1, 1)
        if observation_noise is True:
            observation_noise = model.log_variance.mean(Z).exp() * self.scale.square()
        if isinstance(observation_noise, Tensor):
            covariance = covariance + torch.diag_embed(observation_noise.expand_as(mean).mT)
        chosen = slice(None) if output_indices is None else output_indices
        parts = mean[..., chosen], covariance[..., chosen, :, :]
        posterior = independent_normals(*(each.to(self.scale) for each in parts))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def diagnose(self) -> EmulatorDiagnostics:
        """Cross-validate the average at each distinct point against the others."""
        mean = self.factorised().mean
        errors, variances = mean.leave_one_out()
        scale = self.scale.double()
        averages = mean.values.T * scale
        noise = mean.noise.mean(1) * scale.square()
        return EmulatorDiagnostics.from_predictions(
            averages, averages - errors.T * scale, variances.T * scale.square(), noise
        )

    def _keep(self, part: str, kriging: Kriging) -> None:
        for name in _KEPT:
            self.register_buffer(f"{part}_{name}", getattr(kriging, name).to(self.sites).clone())

    def _kept(self, part: str) -> Kriging:
        kept = (self.get_buffer(f"{part}_{name}").double() for name in _KEPT)
        return Kriging(self.sites.double(), *kept)


def _log_variances(
    last: Kriging, present: Tensor, squares: Tensor, freedom: Tensor, steps: int
) -> Kriging:
    """Take a step of Fisher scoring for the log variances.

    It works on the cube roots of the squares, which are nearly normal (Wilson and Hilferty, 1931),
    so that one wild run does not rule it. The level is then set so that the squares are right on
    average, whatever their distribution.

    Args:
        last: The GPs of the step before.
        present: The ``m x n`` variances to step from.
        squares: The ``m x n`` sums of squared residuals.
        freedom: Their degrees of freedom.
        steps: The most for the search for hyperparameters.
    """
    half = freedom.clamp_min(0.5) / 2
    expected = (torch.lgamma(half + 1 / 3) - torch.lgamma(half) - half.log() / 3).exp()
    working = present.log() + 3 * ((squares / freedom / present) ** (1 / 3) / expected - 1)
    fitted = Kriging.fitted(last.sites, working, 2 / freedom, last.logs, steps)
    ratios = (squares / fitted.mean(last.sites).T.exp()).sum(1) / freedom.sum(1)
    values = working + ratios.log().unsqueeze(-1)
    return Kriging(last.sites, values, fitted.weights, fitted.logs, fitted.variance)


def _pooled(weights: Tensor, products: Tensor, counts: Tensor) -> Tensor:
    """Return the correlations under ``... x n`` weights of the sites, shrunk to the overall one."""
    identity = torch.eye(products.shape[-1], dtype=products.dtype, device=products.device)
    overall = (products.sum(0) + identity) / (counts.sum() + 1)
    sums = torch.tensordot(weights, products, 1) + _PRIOR_RUNS * overall
    sizes = sums.diagonal(dim1=-2, dim2=-1).sqrt()
    return sums / (sizes.unsqueeze(-1) * sizes.unsqueeze(-2))


def _bandwidth(sites: Tensor, products: Tensor, counts: Tensor) -> float:
    """Return the bandwidth under which each site is likeliest, given the others."""

    def cost(bandwidth: float) -> float:
        weights = log_rbf(sites / bandwidth, sites / bandwidth).exp().fill_diagonal_(0.0)
        correlations = _pooled(weights, products, counts)
        squares = torch.linalg.solve(correlations, products).diagonal(dim1=1, dim2=2).sum()
        penalty = _WORTH * (bandwidth < _BANDWIDTHS[0])
        return float(squares + counts @ torch.logdet(correlations)) / 2 + penalty

    return min(_BANDWIDTHS, key=cost)
