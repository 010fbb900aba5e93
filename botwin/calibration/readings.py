"""A result's emulator and its posterior density, in the user's units, for a loop of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior as BotorchPosterior
from torch import Tensor

from botwin.calibration.inference.posterior import Posterior
from botwin.errors import SettingError, listing
from botwin.models.gp.posteriors import MappedNormal
from botwin.problem.ranges import Array, Space
from botwin.surrogate.compression import expand_tensor

_STEP = 0.01  # of a difference, in standard errors of a parameter with the others held
_NODES = 15  # of the quadrature for the moments of an output that is modelled on another scale


class ReadingsModel(Model):
    """Maps the free parameters to some readings, both in the user's units.

    Its variance is the emulator's, as its tests call for. A fitted discrepancy is in its mean.

    Args:
        posterior: The calibration.
        X: The ``n x q`` inputs of the readings, in the unit cube.
        cells: The row and the output of each reading.
    """

    def __init__(self, posterior: Posterior, X: Array, cells: tuple[Array, Array]) -> None:
        super().__init__()
        surrogate, discrepancy = posterior.surrogate, posterior.fit.discrepancy
        self._surrogate, self._slices, self._cells = surrogate, surrogate.slices(X), cells
        self._offset = surrogate.tensor(0.0 if discrepancy is None else discrepancy.mean(X))
        self._spread = posterior.widening.variance**0.5

    @property
    def num_outputs(self) -> int:
        """The number of readings."""
        return len(self._cells[0])

    @property
    def batch_shape(self) -> torch.Size:
        """It is a single model."""
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> BotorchPosterior:
        """Return the posterior of the readings, with no noise, at ``batch x q x p`` parameters."""
        if observation_noise is not False:
            raise SettingError("This model has no noise. For a new measurement, use predict.")
        theta = _to_cube(self._surrogate.problem.parameters, X.to(self._offset))
        joint = self._slices.joint(theta)
        mean, chosen = joint.mean + self._offset, output_indices or slice(None)
        rows, outputs = (each[chosen].tolist() for each in self._cells)

        def readings(errors: Tensor) -> Tensor:
            return self._in_units(mean + self._spread * errors)[..., rows, outputs]

        def moments() -> tuple[Tensor, Tensor]:
            nodes, weights = map(mean.new_tensor, np.polynomial.hermite_e.hermegauss(_NODES))
            shape = (-1, *[1] * mean.dim())
            values = readings(nodes.view(shape) * joint.variance.clamp_min(1e-300).sqrt())
            weights = (weights / weights.sum()).view(shape[:-1])
            centre = (weights * values).sum(0)
            return centre, (weights * (values - centre).square()).sum(0)

        shape = torch.Size([*theta.shape[:-1], len(rows)])
        found = MappedNormal(shape, joint.rank, lambda z: readings(joint.errors(z)), moments, mean)
        return found if posterior_transform is None else posterior_transform(found, X=X)

    def _in_units(self, Y: Tensor) -> Tensor:
        problem = self._surrogate.problem
        columns = [*expand_tensor(Y, self._surrogate.band).unbind(-1)]
        for name, shift in problem.log_outputs.items():
            j = problem.outputs.index(name)
            columns[j] = columns[j].exp() - shift
        return torch.stack(columns, dim=-1)


def log_posterior(posterior: Posterior, values: Any) -> Tensor:
    """Return the log density at ``... x p`` free parameters, in the user's units."""
    space = posterior.surrogate.problem.parameters
    device = values.device if isinstance(values, Tensor) else "cpu"
    values = torch.as_tensor(values, dtype=torch.float64, device=device)
    low, high = values.new_tensor([[space[e].low, space[e].high] for e in space.free]).T
    _check_columns(space, values)
    inside = ((low <= values) & (values <= high)) | values.new_tensor(space.periodic).bool()
    values = torch.where(inside, values, low)
    steps = _STEP / np.linalg.norm(np.linalg.inv(posterior.root()), axis=0)
    logs = _Differenced.apply(_to_cube(space, values), posterior.log_density_inside, steps)
    logarithmic = np.flatnonzero(space.logarithmic).tolist()
    return torch.where(inside.all(-1), logs - values[..., logarithmic].log().sum(-1), -torch.inf)


class _Differenced(torch.autograd.Function):
    """A NumPy function of ``g x p`` points, with derivatives of any order by central differences.

    A prior may be any SciPy distribution or plain function, which torch cannot see into.
    """

    @staticmethod
    def forward(ctx: Any, X: Tensor, function: Callable[[Array], Array], steps: Array) -> Tensor:
        ctx.save_for_backward(X)
        ctx.arguments = function, steps
        values = function(X.detach().reshape(-1, X.shape[-1]).cpu().numpy())
        return X.new_tensor(values).reshape(X.shape[:-1])

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor, None, None]:
        [X], steps = ctx.saved_tensors, outer[0].new_tensor(ctx.arguments[1])
        ahead = _Differenced.apply(X.unsqueeze(-2) + steps.diag(), *ctx.arguments)
        behind = _Differenced.apply(X.unsqueeze(-2) - steps.diag(), *ctx.arguments)
        slopes = ((ahead - behind) / (2 * steps)).nan_to_num(0, 0, 0)
        return outer[0].unsqueeze(-1) * slopes, None, None


def _check_columns(space: Space, values: Tensor) -> None:
    if values.shape[-1:] != (space.dim,):
        raise SettingError(
            f"The last dimension must hold {listing(space.free)}, in that order, but the shape is "
            f"{list(values.shape)}."
        )


def _to_cube(space: Space, values: Tensor) -> Tensor:
    """Do `Space.to_cube` for ``... x p`` values, differentiably, and with no regard for bounds."""
    _check_columns(space, values)
    columns = []
    for name, column in zip(space.free, values.unbind(-1), strict=True):
        each = space[name]
        if each.log:
            column = (column / each.low).log() / np.log(each.high / each.low)
        else:
            column = (column - each.low) / (each.high - each.low)
        columns.append(column % 1.0 if each.periodic else column)
    return torch.stack(columns, dim=-1)
