"""The worth of measurements that have not been made: the variance that they would remove.

Given joint draws of a target ``t`` and of what some sensors would read without noise, the expected
fall in the target's variance is ``Var E[t | readings]``, which is the preposterior analysis of
Raiffa and Schlaifer (1961). The best linear estimate of ``t`` gives most of it in closed form. That
is all of it if the draws are Gaussian, and is what linear data-worth analysis finds.

The rest is what a better estimate gains on simulated readings. That estimate is the posterior mean
under a Gaussian mixture with a component at each draw, shrunk so as to keep the draws' covariance
(West, 1993). The components are wide enough that their weights never collapse, however many or
precise the readings. Each simulated reading is left out of its own estimate, so that no gain is
imagined.
"""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from botwin.acquisition.lookahead import safe_log
from botwin.errors import SettingError
from botwin.models.moving import Movable
from botwin.models.tensors import as_tensor

_CHUNK = 4_000_000  # elements in the largest intermediate array
_COMPONENTS = 1024  # of the mixture, at the most


class DataWorth(Movable, AcquisitionFunction):
    """The log of the share of a target's variance that measurements are expected to remove.

    A candidate is where to *measure*, and so has only the design inputs. It reads every output of
    the model. Pending points are measurements that have been chosen already, and the score is that
    of the whole set. With several targets it is the mean of their shares.

    Args:
        model: Any BoTorch model of the design inputs and then the parameters, whose mean is used.
            Without ``theta``, an ensemble of the design inputs alone, with a member for each draw.
        targets: ``g`` or ``g x t`` draws of what is to be known: a quantity, or the parameters.
        noise: The ``m`` variances of the readings. Or a function from ``b x q x d`` candidates to
            the ``b x qm x qm`` covariance of theirs, with the outputs varying fastest.
        theta: The ``g x p`` parameters of those draws.
        simulated: How many sets of readings are simulated. With 0 the analysis is linear.
        X_pending: ``k x d`` measurements that are chosen but not made.

    Examples:
        >>> from botorch.models.deterministic import GenericDeterministicModel
        >>> line = GenericDeterministicModel(lambda Z: Z[..., :1] * Z[..., 1:])
        >>> slopes = torch.special.ndtri(torch.linspace(0.001, 0.999, 500).double())[:, None]
        >>> worth = DataWorth(line, slopes, torch.tensor([1.0]), theta=slopes)
        >>> worth(torch.tensor([[[1.0]], [[3.0]]])).exp().round(decimals=1).tolist()
        [0.5, 0.9]
    """

    _log = True

    def __init__(
        self,
        model: Model,
        targets: Tensor,
        noise: Tensor | Callable[[Tensor], Tensor],
        *,
        theta: Tensor | None = None,
        simulated: int = 512,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model)
        targets = as_tensor("targets", targets)
        if targets.dim() not in (1, 2) or len(targets) < 2:
            raise SettingError(f"targets must be g or g x t draws, not {list(targets.shape)}.")
        targets = targets.reshape(len(targets), -1)
        centred = targets - targets.mean(0)
        self._targets = centred / centred.square().mean(0).sqrt().clamp_min(1e-300)
        self._theta = None if theta is None else as_tensor("theta", theta, targets.device)
        if self._theta is not None and self._theta.shape[:-1] != targets.shape[:1]:
            raise SettingError(f"theta must be {len(targets)} x p, with a row for each target's.")
        self._noise = noise if callable(noise) else as_tensor("noise", noise, targets.device)
        if isinstance(self._noise, Tensor) and (
            self._noise.shape != (model.num_outputs,) or not (self._noise > 0).all()
        ):
            raise SettingError(f"noise must be {model.num_outputs} positive variances.")
        self._simulated = min(simulated, len(targets), _COMPONENTS)
        self.set_X_pending(X_pending)

    @concatenate_pending_points
    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map ``batch x q x d`` candidates to ``batch`` scores. Larger is better."""
        sets = X.reshape(-1, *X.shape[-2:]).to(self._targets)
        readings = X.shape[-2] * self.model.num_outputs
        work = len(self._targets) * (readings + self._simulated)
        shares = [self._share(self._whitened(each)) for each in sets.split(max(1, _CHUNK // work))]
        return safe_log(torch.cat(shares)).reshape(X.shape[:-2])

    def _whitened(self, X: Tensor) -> Tensor:
        """Return the ``b x g x k`` centred draws of the readings, on a scale with unit noise."""
        if self._theta is None:
            values = self.model.posterior(X).values
        else:
            shape = len(X), len(self._theta), X.shape[1], -1
            points = torch.cat([X[:, None].expand(shape), self._theta[:, None].expand(shape)], -1)
            values = self.model.posterior(points.unsqueeze(-2)).mean.squeeze(-2)
        if values.shape[1] != len(self._targets):
            raise SettingError(
                f"The ensemble has {values.shape[1]} members, for {len(self._targets)} draws."
            )
        values = values - values.mean(1, keepdim=True)
        if isinstance(self._noise, Tensor):
            return (values / self._noise.sqrt()).flatten(2)
        root = torch.linalg.cholesky(self._noise(X))
        return torch.linalg.solve_triangular(root, values.flatten(2).mT, upper=False).mT

    def _share(self, Z: Tensor) -> Tensor:
        """Return the ``b`` shares, given what `_whitened` does."""
        T, eye = self._targets, torch.eye(Z.shape[-1], dtype=Z.dtype, device=Z.device)
        covariance, cross = Z.mT @ Z / len(T), Z.mT @ T / len(T)
        gain = torch.linalg.solve(covariance + eye, cross)
        linear = (gain * cross).sum(1)
        if not self._simulated:
            return linear.mean(-1)

        readings = Z[:, : self._simulated] + self._normal(Z.shape[-1])
        errors = T[: self._simulated] - readings @ gain
        corrections = self._posterior_means(Z, readings, covariance, cross) - readings @ gain
        further = (2 * errors * corrections - corrections.square()).mean(1)
        return (linear + further.clamp_min(0)).clamp_max(1).mean(-1)

    def _posterior_means(
        self, Z: Tensor, readings: Tensor, covariance: Tensor, cross: Tensor
    ) -> Tensor:
        """Return the mixture's ``b x s x t`` estimates from ``b x s x k`` readings.

        Its bandwidth is Silverman's, for as many dimensions as the readings can resolve.
        """
        T, Z = self._targets[:_COMPONENTS], Z[:, :_COMPONENTS]
        eye = torch.eye(Z.shape[-1], dtype=Z.dtype, device=Z.device)
        resolved = torch.linalg.solve(covariance + eye, covariance).diagonal(dim1=1, dim2=2).sum(1)
        width = ((4 / ((resolved + 2) * len(T))) ** (2 / (resolved + 4))).view(-1, 1, 1)
        shrink, root = (1 - width).sqrt(), torch.linalg.cholesky(width * covariance + eye)

        centres, points = (
            torch.linalg.solve_triangular(root, each.mT, upper=False).mT
            for each in (shrink * Z, readings)
        )
        logs = torch.baddbmm(-centres.square().sum(-1).unsqueeze(1) / 2, points, centres.mT)
        logs.diagonal(dim1=1, dim2=2).fill_(-torch.inf)
        gain = torch.cholesky_solve(width * cross, root)
        return logs.softmax(-1) @ (shrink * (T - Z @ gain)) + readings @ gain

    def _normal(self, count: int) -> Tensor:
        """Return the simulated noise of so many readings, which is always the same."""
        generator = torch.Generator(device="cpu").manual_seed(0)
        shape = count, self._simulated
        normal = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        return normal.T.to(self._targets)
