"""One-step forecasts of many series by Gaussian processes, all fitted as one batch.

With ``K = s²(R + gI)``, the constant mean and ``s²`` integrate out in closed form. The lengthscale
and ``g`` are tried on a grid, so a fit is one batched Cholesky factorisation and has no iterations.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from botwin.errors import DataError
from botwin.models.tensors import as_tensor
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count, check_method, check_probability

_NUGGETS = (1e-4, 0.01, 0.1, 1.0)
_PAPERS_LENGTHS = np.geomspace(0.1, 10, 13)
_LENGTHS = (1.0, 3.0, 10.0, 50.0)  # each for a smooth kernel, and for a rough one


@dataclass(frozen=True)
class Forecast:
    """A Student t for the next value of each of ``c`` series. One with no history has NaN.

    Attributes:
        mean: ``c`` centres. A periodic one lies within half a period of the last reading.
        scale: ``c`` scales.
        dof: ``c`` degrees of freedom.
        correlation: A ``c x c`` matrix, or None if the series are independent.
    """

    mean: Array
    scale: Array
    dof: Array
    correlation: Array | None = None

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """Return the lower and the upper ends."""
        reach = stdtrit(self.dof, 0.5 + check_probability("level", level) / 2) * self.scale
        return self.mean - reach, self.mean + reach

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x c`` scenarios."""
        normal = rng.standard_normal((count, len(self.mean)))
        if self.correlation is None:
            return self.mean + self.scale * normal * self._stretch(rng, normal.shape)
        mixed = normal @ np.linalg.cholesky(self.correlation).T
        return self.mean + self.scale * mixed * self._stretch(rng, (count, 1), self.dof[:1])

    def _stretch(self, rng: np.random.Generator, shape: Any, dof: Array | None = None) -> Array:
        dof = self.dof if dof is None else dof
        return np.sqrt(dof / rng.chisquare(dof, shape))


class Forecaster(ABC):
    """Forecasts the next row of a table from its latest rows.

    Args:
        window: How many rows it learns from: by default 24, or the paper's 6.
        method: ``"default"`` averages over smooth and rough kernels and their hyperparameters, and
            forecasts with a t. ``"paper"`` takes the likeliest RBF kernel, with a lengthscale of
            0.1 to 10, and forecasts with a normal.
    """

    def __init__(self, window: int | None = None, *, method: str = "default") -> None:
        self._published = check_method(method)
        default = 6 if self._published else 24
        self.window = default if window is None else check_count("window", window, 3)

    @torch.no_grad()
    def predict(self, history: Any, periods: Mapping[int, float] | None = None) -> Forecast:
        """Forecast the row that follows ``n x c`` evenly spaced rows.

        Args:
            history: The rows, oldest first, with NaN for a gap. The work is done on its device.
            periods: For each column that is circular, its period.
        """
        rows = as_tensor("history", history, gaps=True)
        if rows.dim() != 2 or not rows.numel():
            raise DataError(f"history must be n x c, not {list(rows.shape)}.")
        series = rows[-self.window :].T
        for column, period in (periods or {}).items():
            seen = ~series[column].isnan()
            values = series[column, seen].cpu().numpy()[::-1]
            series[column, seen] = series.new_tensor(np.unwrap(values, period=period)[::-1].copy())
        centre = series.nanmean(1, keepdim=True)
        size = (series - centre).square().nanmean(1, keepdim=True).sqrt()
        standard = (series - centre) / torch.where(size > 1e-13 * centre.abs(), size, 1.0)
        unit = self._forecast(standard)
        level, spread = centre[:, 0].cpu().numpy(), size[:, 0].cpu().numpy()
        dof = np.full_like(unit.dof, 1e9) if self._published else unit.dof
        return Forecast(level + spread * unit.mean, spread * unit.scale, dof, unit.correlation)

    @abstractmethod
    def _forecast(self, series: Tensor) -> Forecast:
        """Forecast ``c x n`` standardised series."""

    def _fit(self, distances: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        """Fit ``c x n`` outputs at each of ``h`` hyperparameters, and predict at one more point.

        Args:
            distances: ``c x (n + 1) x (n + 1)`` between the points and, last, the new one.
            y: The outputs, with NaN for a gap.

        Returns:
            The ``h x c`` log evidences, means, and variances over ``s²``; the ``h x c x n``
            whitened residuals; and the ``c`` degrees of freedom.
        """
        seen, n = ~y.isnan(), y.shape[1]
        r = distances / y.new_tensor(_PAPERS_LENGTHS if self._published else _LENGTHS).view(
            -1, 1, 1, 1
        )
        R = (-0.5 * r.square()).clamp_min(-200).exp()
        R = R if self._published else torch.cat([R, (-r).exp()])
        nuggets = y.new_tensor(_NUGGETS).repeat_interleave(len(R)).view(-1, 1, 1)
        kept = torch.cat([seen, torch.ones_like(seen[:, :1])], 1)
        R = (R * (kept.unsqueeze(-1) & kept.unsqueeze(-2))).repeat(len(_NUGGETS), 1, 1, 1)
        L = torch.linalg.cholesky(
            R[..., :n, :n] + torch.diag_embed(torch.where(seen, nuggets, 1.0))
        )
        sides = torch.stack(torch.broadcast_tensors(y.nan_to_num(), seen.to(y), R[..., :n, n]), -1)
        white, one, k = torch.linalg.solve_triangular(L, sides, upper=False).unbind(-1)
        weight = one.square().sum(-1).clamp_min(1e-12)
        level = (white * one).sum(-1) / weight
        residuals = white - level.unsqueeze(-1) * one
        dof = (seen.sum(1) - 1).clamp_min(1).to(y)
        evidence = -0.5 * (dof * (residuals.square().sum(-1) + 1e-12).log() + weight.log())
        evidence -= L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        left = 1 + nuggets[..., 0] - k.square().sum(-1) + (1 - (k * one).sum(-1)).square() / weight
        return evidence, level + (k * residuals).sum(-1), left, residuals, dof

    def _separately(self, distances: Tensor, y: Tensor) -> Forecast:
        evidence, means, left, residuals, dof = self._fit(distances, y)
        weights = (evidence * (1e6 if self._published else 1)).softmax(0)
        mean = (weights * means).sum(0)
        variance = left * residuals.square().sum(-1) / dof + (means - mean).square()
        scale = (weights * variance).sum(0).sqrt()
        return Forecast(*(each.cpu().numpy() for each in (mean, scale, dof)))


class TimeIndexGP(Forecaster):
    """An independent GP over time for each series.

    Examples:
        >>> weather = [[350, 1.0], [354, 1.2], [358, 1.1], [2, 1.2]]
        >>> forecast = TimeIndexGP().predict(weather, periods={0: 360})
        >>> forecast.mean.round().tolist()
        [5.0, 1.0]
    """

    def _forecast(self, series: Tensor) -> Forecast:
        return self._separately(_time_gaps(series), series)


class LaggedGP(Forecaster):
    """An independent GP for each series, from its previous values to the next.

    Args:
        window: As for any `Forecaster`.
        lags: How many previous values are its inputs.
        method: As for any `Forecaster`.
    """

    def __init__(
        self, window: int | None = None, *, lags: int = 2, method: str = "default"
    ) -> None:
        super().__init__(window, method=method)
        self.lags = check_count("lags", lags)
        check_count("window", self.window, lags + 2)

    def _forecast(self, series: Tensor) -> Forecast:
        if series.shape[1] < self.lags + 2:
            return self._separately(_time_gaps(series), series)
        inputs = _filled(series).unfold(1, self.lags, 1)
        distances = (inputs.unsqueeze(1) - inputs.unsqueeze(2)).norm(dim=-1)
        forecast = self._separately(distances, series[:, self.lags :])
        known = (~series[:, self.lags :].isnan()).any(1).cpu().numpy()
        return Forecast(forecast.mean, np.where(known, forecast.scale, 1.0), forecast.dof)


class JointGP(Forecaster):
    """One multi-output GP over time for all the series, with the covariance ``B ⊗ R``.

    ``B`` is the covariance of the whitened residuals. With fewer rows than series that is singular,
    so a tenth of it is moved to its diagonal. Gaps are interpolated.
    """

    def _forecast(self, series: Tensor) -> Forecast:
        evidence, means, left, residuals, dof = self._fit(_time_gaps(series), _filled(series))
        best = evidence.sum(1).argmax()
        B = (residuals[best] @ residuals[best].T / dof[0]).cpu().numpy()
        size = np.sqrt(B.diagonal())
        correlation = 0.9 * B / np.outer(size + 1e-12, size + 1e-12)
        np.fill_diagonal(correlation, 1.0)
        mean, share, counts = (each.cpu().numpy() for each in (means[best], left[best], dof))
        return Forecast(mean, size * np.sqrt(share), counts, correlation)


def _time_gaps(series: Tensor) -> Tensor:
    times = torch.arange(series.shape[1] + 1, dtype=series.dtype, device=series.device)
    return (times - times.unsqueeze(1)).abs().unsqueeze(0)


def _filled(series: Tensor) -> Tensor:
    """Interpolate each series across its gaps."""
    rows, times = series.cpu().numpy().copy(), np.arange(series.shape[1])
    for row in rows:
        seen = ~np.isnan(row)
        row[:] = np.interp(times, times[seen], row[seen]) if seen.any() else 0.0
    return series.new_tensor(rows)
