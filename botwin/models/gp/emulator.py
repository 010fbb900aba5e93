"""A Gaussian process made for deterministic simulators."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from botorch.cross_validation import loo_cv
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.posteriors import Posterior
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botwin.errors import DataError, SettingError
from botwin.models.gp import evidence
from botwin.models.gp.diagnostics import EmulatorDiagnostics
from botwin.models.gp.factorisation import Factorisation
from botwin.models.gp.kernels import FAMILIES, SeparableKernel
from botwin.models.gp.posteriors import with_relative_floor
from botwin.models.tensors import as_bounds, as_runs
from botwin.models.threads import serial_blas
from botwin.problem.settings import check_choice, check_probability

KERNELS = ("auto", *FAMILIES)
_ROUNDINGS = 50  # of the output scale, for the nugget of a model that is not in float64


class Emulator(SingleTaskGP):
    """A GP over (inputs, parameters) that interpolates a deterministic simulator.

    Each output is ``μ + GP(0, s² k)`` with a `SeparableKernel` ``k`` and a nugget ``g s²``. Unlike
    a stock ``SingleTaskGP`` it has an output scale and no noise floor, and nothing in it depends
    on the outputs' units. Outputs are independent, and share a kernel family. A fit costs O(n³) a
    gradient and an `update` O(n²).

    Args:
        train_X: ``n x d`` points: the design inputs, then the parameters. Any array type is taken,
            and held as float64 on its own device.
        train_Y: ``n x m`` outputs.
        bounds: The ``2 x d`` declared range of the columns. By default, the unit cube if the points
            lie in it, and otherwise their extent.
        kernel: ``"rbf"``, ``"matern52"``, ``"matern32"``, or ``"auto"`` for the one with the
            greatest evidence.
        periodic: The columns whose two bounds are the same point.
        nugget: ``g``. It is raised only when a factorisation needs it.
        noisy: Learn ``g``, for a stochastic simulator. Its noise is taken to be the same
            everywhere. Replicates are rows like any other, and pin it down.

    Examples:
        >>> X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(40)
        >>> model = Emulator(X, torch.sin(10 * X[:, :1] - 5 * X[:, 1:])).fit()
        >>> model.kernel, model.diagnose().passed
        ('rbf', (True,))
    """

    _kernel_type = SeparableKernel

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        *,
        bounds: Any = None,
        kernel: str = "auto",
        periodic: Sequence[int] = (),
        nugget: float = 1e-10,
        noisy: bool = False,
    ) -> None:
        X, Y = as_runs(train_X, train_Y)
        check_choice("kernel", kernel, KERNELS)
        nugget = check_probability("nugget", nugget)
        d, m = X.shape[1], Y.shape[1]
        if not set(periodic) <= set(range(d)):
            raise SettingError(f"periodic must list columns from 0 to {d - 1}, not {periodic}.")
        batch = torch.Size([m] if m > 1 else [])
        with torch.device(X.device):  # GPyTorch makes its parameters on the default device
            wraps = torch.tensor([i in periodic for i in range(d)])
            super().__init__(
                X,
                Y,
                likelihood=GaussianLikelihood(
                    noise_constraint=GreaterThan(nugget * noisy, transform=None), batch_shape=batch
                ),
                covar_module=ScaleKernel(self._kernel_type(wraps, batch), batch_shape=batch),
                input_transform=Normalize(d, bounds=as_bounds(bounds, X, wraps)),
                outcome_transform=Standardize(m),
            )
        self.likelihood.raw_noise.requires_grad_(noisy)
        self.noisy = noisy
        self._families = FAMILIES if kernel == "auto" else (kernel,)
        self._nugget = nugget
        self._fitted = False
        self._kept: tuple[Factorisation, Tensor] | None = None
        self._subset_batch_dict = {
            "mean_module.raw_constant": -1,
            "covar_module.raw_outputscale": -1,
            "covar_module.base_kernel.raw_lengthscale": -3,
            "likelihood.noise_covar.raw_noise": -2,
        }
        self._standardise(Y)
        prior = evidence.Hyperparameters(evidence.cold_starts(d)[0], 0.0, 1.0, nugget, np.nan)
        self._adopt(self._families[0], [prior] * m)

    @property
    def kernel(self) -> str:
        """The kernel family in use."""
        return self.covar_module.base_kernel.family

    @property
    def scatter(self) -> Tensor:
        """The ``m`` variances of a run about the mean: its noise, or else the nugget."""
        return self.factorisation.noise * self.factorisation.scale.square()

    @torch.no_grad()
    @serial_blas()
    def fit(self, *, quick: bool = False) -> Self:
        """Maximise the evidence in place, starting from the last fit if there was one.

        Args:
            quick: After the first fit, only climb from where it ended: try no other kernel family
                and no fresh start.
        """
        if self.training:
            self.eval()
        self._standardise(self._runs()[1])
        targets = self.train_targets.reshape(self.num_outputs, -1)
        quick = quick and self._fitted
        families = [self.kernel] if quick else self._families
        climbed = self._climb(families, self._first(self.train_inputs[0]), targets, quick=quick)
        fits = dict(zip(families, climbed, strict=True))
        varies = targets.any(dim=1).tolist()
        family = max(fits, key=lambda name: np.dot(varies, [f.log_evidence for f in fits[name]]))
        self._adopt(family, fits[family])
        self._fitted = True
        return self

    @torch.no_grad()
    def update(self, X: Any, Y: Any) -> Self:
        """Add ``k x d`` points and their ``k x m`` outputs in place, without a refit."""
        old_X, _ = self._runs()
        X, Y = (each.to(old_X) for each in as_runs(X, Y))
        if (X.shape[1], Y.shape[1]) != (old_X.shape[1], self.num_outputs):
            raise DataError(
                f"The emulator has {old_X.shape[1]} columns and {self.num_outputs} outputs, "
                f"but the new runs have {X.shape[1]} and {Y.shape[1]}."
            )
        old = self.factorisation
        targets = self.train_targets.reshape(self.num_outputs, -1)
        targets = torch.cat([targets, ((Y - old.offset) / old.scale).T], dim=1)
        self.train()
        self.set_train_data(
            *self._transform_tensor_args(torch.cat([old_X, X]), targets.T)[:2], False
        )
        self.eval()
        new = old.extended(old.transform(X), targets)
        if new is None:
            return self.fit(quick=True)
        self._kept = (new, self._fingerprint())
        return self

    def hyperparameters(self) -> dict[str, Any]:
        """Return the result of the last fit as plain lists, for `restore`."""
        m, scaled, transform = self.num_outputs, self.covar_module, self.outcome_transform
        values = {
            "lengthscale": scaled.base_kernel.lengthscale.reshape(m, -1),
            "variance": scaled.outputscale.reshape(m),
            "mean": self.mean_module.constant.reshape(m),
            "noise": self.likelihood.noise.reshape(m),
            "offset": transform.means.reshape(m),
            "scale": transform.stdvs.reshape(m),
        }
        return {"kernel": self.kernel} | {name: each.tolist() for name, each in values.items()}

    @torch.no_grad()
    def restore(self, saved: Mapping[str, Any]) -> Self:
        """Take up `hyperparameters`, as if it had been fitted to them."""
        Y = self._runs()[1]
        self._scale_outputs(Y, *(Y.new_tensor([saved[name]]) for name in ("offset", "scale")))
        columns = zip(
            *(saved[name] for name in ("lengthscale", "mean", "variance", "noise")), strict=True
        )
        fits = [
            evidence.Hyperparameters(np.log(ls), mean, s2, noise / s2, np.nan)
            for ls, mean, s2, noise in columns
        ]
        self._adopt(saved["kernel"], fits)
        self._fitted = True
        return self

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the ``n x m`` mean and variance of each run given the others, in closed form."""
        kept = self.factorisation
        with torch.no_grad(), torch.device(kept.train.device):
            normal = loo_cv(self, untransform=False).posterior.distribution
        variance = normal.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        mean = normal.mean.reshape(variance.shape)
        return kept.offset + kept.scale * mean, kept.scale.square() * variance

    def diagnose(self) -> EmulatorDiagnostics:
        """Cross-validate the emulator against its own runs."""
        noise = self.scatter * self.noisy
        return EmulatorDiagnostics.from_predictions(self._runs()[1], *self.leave_one_out(), noise)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """Return the posterior at ``batch x q x d`` points, as any BoTorch model does."""
        if output_indices is not None:
            subset = self.subset_output(output_indices)
            return subset.posterior(X, None, observation_noise, posterior_transform)
        X = X.to(self.train_targets)
        scale = self.outcome_transform.stdvs.flatten()
        floor = (
            max(1e-13, 10 * torch.finfo(X.dtype).eps)
            * scale.square()
            * self.covar_module.outputscale.detach()
        )
        posterior = with_relative_floor(super().posterior(X, None, observation_noise), floor)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    @property
    def factorisation(self) -> Factorisation:
        """The Cholesky factor, kept until the data or a hyperparameter changes by any route."""
        if self.training:
            self.eval()
        now = self._fingerprint()
        if self._kept is None or not torch.equal(self._kept[1], now):
            self._kept = (Factorisation(self), now)
        return self._kept[0]

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """Return the arguments for one of Ax's datasets. Any noise that it states is learned."""
        stated = training_data.Yvar is not None and bool(training_data.Yvar.gt(0).any())
        return {"train_X": training_data.X, "train_Y": training_data.Y, "noisy": stated} | options

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        """Take the data along to a device or a type, with a nugget that the type can bear."""
        super()._apply(fn)
        inputs: Tensor | None = self._original_train_inputs
        self._original_train_inputs: Any = None if inputs is None else fn(inputs)
        self._kept, noise = None, self.likelihood.raw_noise
        self._clear_cache()
        if noise.dtype != torch.float64:
            least = (
                _ROUNDINGS * torch.finfo(noise.dtype).eps * self.covar_module.outputscale.detach()
            )
            noise.data = noise.data.maximum(least.view_as(noise))
        return self

    def _climb(
        self, families: Sequence[str], Z: Tensor, targets: Tensor, *, quick: bool
    ) -> list[list[evidence.Hyperparameters]]:
        """Fit each family to ``m x n`` standardised outputs at ``n x d`` points of the cube."""
        base = self.covar_module.base_kernel
        last = base.lengthscale.reshape(self.num_outputs, -1)
        if self.noisy:
            nuggets = self.likelihood.noise.flatten() / self.covar_module.outputscale.flatten()
            last = torch.column_stack([last, nuggets])
        fresh = [] if quick else evidence.cold_starts(Z.shape[1], self.noisy)
        problems = evidence.Evidence(families, Z, base.wraps, targets, self._nugget)
        return problems.maximise(last.double().log().cpu().numpy(), fresh)

    def _fingerprint(self) -> Tensor:
        """Return all that the factor depends on as one vector, to be compared in one step."""
        base = self.covar_module.base_kernel
        state = (
            self.train_inputs[0],
            self.train_targets,
            self.outcome_transform.stdvs,
            self.outcome_transform.means,
            self.mean_module.raw_constant,
            self.likelihood.raw_noise,
            self.covar_module.raw_outputscale,
            base.raw_lengthscale,
            *base.buffers(recurse=False),
        )
        return torch.cat([each.detach().flatten() for each in state])

    def _first(self, X: Tensor) -> Tensor:
        """Drop the copies of the training points that BoTorch makes for each output."""
        return X if X.dim() == 2 else X[0]

    def _runs(self) -> tuple[Tensor, Tensor]:
        """Return the training points and outputs in the user's units."""
        X = self._original_train_inputs if self._has_transformed_inputs else self.train_inputs[0]
        targets = self.train_targets.reshape(self.num_outputs, -1).T
        return self._first(X), self.outcome_transform.untransform(targets)[0]

    def _standardise(self, Y: Tensor) -> None:
        """Set the outcome transform, judging "constant" by the output's own size."""
        mean, spread = Y.mean(0, keepdim=True), Y.std(0, correction=0, keepdim=True)
        varies = spread > 1e-14 * mean.abs()
        spread = torch.where(varies, spread, torch.where(mean == 0, 1.0, mean.abs()))
        self._scale_outputs(torch.where(varies, Y, mean), mean, spread)

    def _scale_outputs(self, Y: Tensor, mean: Tensor, spread: Tensor) -> None:
        transform = self.outcome_transform.eval()
        transform.means, transform.stdvs, transform._stdvs_sq = mean, spread, spread.square()
        targets = ((Y - mean) / spread).T
        self.set_train_data(targets=targets.reshape(self.train_targets.shape))

    def _adopt(self, family: str, fits: Sequence[evidence.Hyperparameters]) -> None:
        def column(values: list[Any], like: Tensor) -> Tensor:
            return like.new_tensor(np.array(values)).reshape(like.shape)

        scaled, base = self.covar_module, self.covar_module.base_kernel
        self._clear_cache()  # GPyTorch's predictions
        base.family_index.fill_(FAMILIES.index(family))
        base.lengthscale = column([np.exp(f.log_lengthscale) for f in fits], base.raw_lengthscale)
        scaled.outputscale = column([f.variance for f in fits], scaled.raw_outputscale)
        mean, noise = self.mean_module.raw_constant, self.likelihood.raw_noise
        mean.data = column([f.mean for f in fits], mean)
        noise.data = column([f.variance * f.nugget for f in fits], noise)
        if self.training:
            self.eval()
