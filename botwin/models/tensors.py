"""Turning what a user passes to a model or a criterion into checked float64 tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botwin.errors import DataError, SettingError


def as_tensor(
    name: str, values: Any, device: torch.device | None = None, *, gaps: bool = False
) -> Tensor:
    """Return a finite, detached float64 copy, on ``device`` or else where the values are.

    With ``gaps``, NaN is allowed.
    """
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(values, dtype=float))
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must be an array of numbers: {error}.") from None
    tensor = values.detach().to(device or values.device, torch.float64, copy=True)
    if (bad := tensor.isinf() if gaps else ~tensor.isfinite()).any():
        row = int(torch.atleast_1d(bad).nonzero()[0, 0])
        raise DataError(f"{name} has a value that is not finite in row {row}.")
    return tensor


def as_parameters(name: str, values: Any, like: Tensor) -> Tensor:
    """Return ``r x p`` parameter values."""
    theta = as_tensor(name, values, like.device).to(like)
    if theta.dim() != 2 or not theta.numel():
        raise SettingError(f"{name} must be r x p, not {list(theta.shape)}.")
    return theta


def as_log_weights(name: str, values: Any, theta: Tensor) -> Tensor:
    """Return ``r`` logs, given as an array, a function of ``r x p`` parameters, or None."""
    if values is None:
        return theta.new_zeros(len(theta))
    values = values(theta) if callable(values) else values
    logs = torch.as_tensor(values, dtype=theta.dtype, device=theta.device).detach().flatten()
    if len(logs) != len(theta) or not (logs < torch.inf).all():
        raise SettingError(f"{name} must be {len(theta)} numbers or −inf, one for each value of θ.")
    return logs


def as_runs(X: Any, Y: Any) -> tuple[Tensor, Tensor]:
    """Return ``n x d`` points and ``n x m`` outputs. A flat ``Y`` is one output."""
    X = as_tensor("X", X)
    Y = as_tensor("Y", Y, X.device)
    Y = Y.unsqueeze(-1) if Y.dim() == 1 else Y
    if X.dim() != 2 or Y.dim() != 2 or len(X) != len(Y) or 0 in (*X.shape, *Y.shape):
        raise DataError(
            f"Runs must be n x d points and n x m outputs, not {list(X.shape)} and {list(Y.shape)}."
        )
    return X, Y


def as_bounds(bounds: Any, X: Tensor, periodic: Tensor) -> Tensor:
    """Return ``2 x d`` bounds with a positive width, inferred from ``X`` if there are none."""
    if bounds is None:
        low, high = X.aminmax(dim=0)
        if low.min() >= 0 and high.max() <= 1:
            low, high = torch.zeros_like(low), torch.ones_like(high)
        elif periodic.any():
            raise SettingError("A periodic column needs bounds, which give its period.")
    else:
        bounds = as_tensor("bounds", bounds, X.device)
        if bounds.shape != (2, X.shape[1]):
            raise SettingError(f"bounds must be 2 x {X.shape[1]}, not {list(bounds.shape)}.")
        low, high = bounds
        if (low > high).any():
            raise SettingError(
                f"The bounds of column {int((low > high).nonzero()[0])} are reversed."
            )
    return torch.stack([low, torch.where(high > low, high, low + low.abs().clamp_min(1))])


def checked_device(device: torch.device | str | None) -> torch.device:
    """Return the device that the user named, if it works. By default it is the CPU."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=device or "cpu").device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise SettingError(f"The device {device!r} cannot be used: {error}") from None
