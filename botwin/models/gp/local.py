"""The local emulator, as a BoTorch model."""

from typing import Any, Self

import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botwin.errors import DataError, SettingError
from botwin.models.cholesky import safe_cholesky
from botwin.models.gp.anchored import FIRST_FIT, AnchoredGP, squared_sizes
from botwin.models.gp.bends import Bends
from botwin.models.gp.posteriors import separable_normal
from botwin.models.tensors import as_bounds, as_runs
from botwin.models.threads import serial_blas


class LocalEmulator(Model):
    """A GP for many outputs at once, which is most accurate near one of its runs.

    It is what `calibrate` fits to a simulator that returns a whole curve. All the outputs share one
    kernel (Gu and Berger, 2016), so thousands cost little more than one, and their errors are
    correlated as the runs' changes are. The kernel is a linear trend and a multiquadric, of a
    learned warp of each column. A run is believed less the farther it lies from the anchor, by as
    much as the evidence calls for.

    Args:
        train_X: ``n x d`` points.
        train_Y: ``n x m`` outputs. The fit weighs them as they are, so put them in like units.
        anchor: The row of the run at the centre, such as the best so far.
        bounds: The ``2 x d`` range of the columns. By default, the unit cube if the points lie in
            it, and otherwise their extent.

    Examples:
        >>> X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(30).double()
        >>> t = torch.linspace(0, 1, 500)
        >>> model = LocalEmulator(X, X[:, :1] * torch.exp(-X[:, 1:] * t), anchor=0).fit()
        >>> mean = model.posterior(torch.tensor([[0.5, 0.5]])).mean
        >>> tuple(mean.shape), round(float(mean[0, -1]), 2)
        ((1, 500), 0.3)
    """

    train_X: Tensor
    train_Y: Tensor
    bounds: Tensor
    hyperparameters: Tensor

    def __init__(self, train_X: Any, train_Y: Any, *, anchor: int = 0, bounds: Any = None) -> None:
        super().__init__()
        X, Y = as_runs(train_X, train_Y)
        if not isinstance(anchor, int) or not -len(X) <= anchor < len(X):
            raise SettingError(f"anchor must be one of the {len(X)} rows, not {anchor!r}.")
        others = (X[anchor] != X).any(1)
        if not others.any():
            raise DataError("A local emulator needs runs at two points or more.")
        self.register_buffer("train_X", torch.cat([X[[anchor]], X[others]]))
        self.register_buffer("train_Y", torch.cat([Y[[anchor]], Y[others]]))
        self.register_buffer(
            "bounds", as_bounds(bounds, X, X.new_zeros(X.shape[1], dtype=torch.bool))
        )
        self.register_buffer("hyperparameters", X.new_tensor(self._process(None).logs))

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return self.train_Y.shape[1]

    @property
    def batch_shape(self) -> torch.Size:
        """It is a single model."""
        return torch.Size()

    @serial_blas()
    def fit(self) -> Self:
        """Maximise the evidence in place, starting from the last fit."""
        process = self._process(self.hyperparameters).fit(self._changes, 3 * FIRST_FIT)
        self.hyperparameters = self.hyperparameters.new_tensor(process.logs)
        return self

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """Return the normal posterior at ``batch x q x d`` points. A run has no noise."""
        if isinstance(observation_noise, Tensor):
            raise SettingError(
                "A local emulator is of a deterministic simulator: it takes no noise."
            )
        process = self._process(self.hyperparameters)
        chosen = slice(None) if output_indices is None else output_indices
        coefficients = process.coefficients(self._changes[:, chosen])
        features, covariance = process.joint(self._offsets(X))
        mean = self.train_Y[0, chosen] + features @ coefficients
        loadings = torch.linalg.qr(coefficients, mode="r").R.T / len(coefficients) ** 0.5
        parts = mean, safe_cholesky(covariance)[0], loadings
        posterior = separable_normal(*(each.to(self.train_Y) for each in parts))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    @property
    def _changes(self) -> Tensor:
        return self.train_Y[1:].double() - self.train_Y[0]

    def _offsets(self, X: Tensor) -> Tensor:
        if X.shape[-1] != self.train_X.shape[1]:
            raise SettingError(f"The model has {self.train_X.shape[1]} columns, not {X.shape[-1]}.")
        low, high = self.bounds.double()
        return (X.to(low) - self.train_X[0]) / (high - low)

    def _process(self, hyperparameters: Tensor | None) -> AnchoredGP:
        """Factor the covariance. That is cheap, and so nothing is kept that could go stale."""
        offsets = self._offsets(self.train_X[1:])
        logs = None if hyperparameters is None else hyperparameters.double().cpu().numpy()
        return AnchoredGP(offsets, squared_sizes(self._changes), logs, bends=Bends.plain(offsets))
