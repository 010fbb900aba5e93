"""Fitting a noise model's unknowns, with a linearised simulator's parameters integrated out."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from botwin.noise.model import Noise, Values
from botwin.problem.ranges import Array

_GRIDS = (7, 5, 5)  # values of each unknown: over its range, and then twice around the best
_CHUNK = 2_000_000  # elements in the largest intermediate array
_MOST_ROWS, _BLOCK = 4000, 100  # that the unknowns are fitted to, and in a row of them


@dataclass(frozen=True)
class Regression:
    """``residuals = jacobian @ shift + noise``, where the shift is standard normal beforehand.

    Attributes:
        residuals: One output's ``n`` readings, or limits, less their predictions.
        jacobian: ``n x p``.
        least: The smallest level that the noise may have.
    """

    residuals: Array
    jacobian: Array
    least: float


@dataclass(frozen=True)
class Fit:
    """A noise model with its likeliest level and shift.

    Attributes:
        regression: What it is fitted to.
        noise: The model.
        shift: The ``p`` coefficients.
        information: Their ``p x p`` precision.
        evidence: The log likelihood with them integrated out, by Laplace's method. That is REML,
            which allows for the pattern that a fit takes out of its own residuals.
    """

    regression: Regression
    noise: Noise
    shift: Array
    information: Array
    evidence: float

    @classmethod
    def of(cls, regression: Regression, noise: Noise) -> Self:
        """Fit from no shift, which may be very far off."""
        p = regression.jacobian.shape[1]
        return cls(regression, noise, np.zeros(p), np.eye(p), -np.inf).under(noise, steps=200)

    @property
    def residuals(self) -> Array:
        """What the shift leaves, at all ``n`` rows."""
        return self.regression.residuals - self.regression.jacobian @ self.shift

    @property
    def level(self) -> float:
        """The scale of the innovations, over any stated size."""
        return float(self.noise.level(self.noise.point).item())

    @property
    def innovations(self) -> Array:
        """The same, standardised and whitened, at the model's rows."""
        noise = self.noise
        e = noise.innovations(self.residuals[None, noise.rows], noise.point)[0]
        return (e / noise.level(noise.point))[0]

    def under(self, noise: Noise, steps: int = 30) -> Self:
        """Refit the level and the shift under another model."""
        evidence, level, shift, information = self._profiled(noise, noise.point, 1, steps)
        if "level" in noise.values:
            noise = noise.having(level=np.log(level[0]))
        return type(self)(self.regression, noise, shift[0], information[0], float(evidence[0]))

    def tuned(self, noise: Noise, *names: str) -> Self:
        """Refit under another model, with the best values of some of its unknowns."""
        sample, limits = _thinned(noise), np.array([noise.bounds(name) for name in names])
        box, cells = limits, len(sample.rows) * (len(self.shift) + 1)
        for count in _GRIDS:
            grid = np.array([*product(*(np.linspace(low, high, count) for low, high in box))])
            scores = []
            for part in np.array_split(grid, min(len(grid), len(grid) * cells // _CHUNK + 1)):
                values = sample.sets(len(part), **dict(zip(names, part.T, strict=True)))
                evidence = self._profiled(sample, values, len(part), 3)[0]
                scores.append(evidence + sample.log_prior(values)[:, 0])
            best = grid[np.nan_to_num(np.concatenate(scores), nan=-np.inf).argmax()]
            reach = 0.8 * np.ptp(box, axis=1, keepdims=True) / (count - 1)
            box = (best[:, None] + reach * [-1, 1]).clip(limits[:, :1], limits[:, 1:])
        return self.under(noise.having(**dict(zip(names, best, strict=True))))

    def _profiled(
        self, noise: Noise, values: Values, count: int, steps: int
    ) -> tuple[Array, Array, Array, Array]:
        """Reweight least squares for ``count`` sets of values at once, from the present shift."""
        regression, rows, k, p = self.regression, noise.rows, noise.measured, len(self.shift)
        columns = np.vstack([self.residuals[rows], regression.jacobian[rows].T])[:, None]
        columns, determinant = noise.innovations(columns.repeat(count, axis=1), values)
        r, J, free = columns[0], columns[1:].transpose(1, 0, 2), "level" in values
        level = abs(r[:, : k or None]).mean(1, keepdims=True) if free else noise.level(values)
        level = np.maximum(level, regression.least * free) * np.ones((count, 1))
        step, left, censored = np.zeros((count, p, 1)), r, len(rows) - k
        for _ in range(steps):
            pull, weight = noise.slopes(left / level, values)
            H = (J * (weight / level**2)[:, None]) @ J.swapaxes(1, 2) + np.eye(p)
            inverse = _inverse(H)
            gradient = J @ (pull / level)[..., None] - step - self.shift[:, None]
            step = step + (change := inverse @ gradient)
            left, moved = r - (step.swapaxes(1, 2) @ J)[:, 0], (change * gradient).sum()
            if free:
                pull, weight = noise.slopes(e := left / level, values)
                fitted = p - np.einsum("gii->g", inverse)[:, None]
                # Dividing by the weights' sum has the same fixed point, and reaches it sooner.
                mean = weight[:, :k].mean(1, keepdims=True) if not censored else 1.0
                freedom = np.maximum(k + censored - fitted, 0.5) * mean
                ratio = ((pull * e).sum(1, keepdims=True) + censored) / freedom
                level, before = np.maximum(level * np.sqrt(ratio.clip(0)), regression.least), level
                moved += k * (np.log(level / before) ** 2).sum()
            if moved < 1e-3:
                break
        shift, weight = self.shift + step[..., 0], noise.slopes(left / level, values)[1]
        H = (J * (weight * noise.efficiency(values) / level**2)[:, None]) @ J.swapaxes(
            1, 2
        ) + np.eye(p)
        likelihood = (noise.standard(left / level, values) - k * np.log(level) - determinant)[:, 0]
        return likelihood - ((shift**2).sum(1) + np.linalg.slogdet(H)[1]) / 2, level[:, 0], shift, H


def _inverse(H: Array) -> Array:
    """Invert ``g x p x p`` precisions whose prior may be lost to rounding."""
    return np.linalg.inv(H + 1e-13 * H * np.eye(H.shape[-1]))


def _thinned(noise: Noise) -> Noise:
    """Keep blocks of neighbouring readings, which show both the short and the long correlations."""
    if (count := len(noise.rows)) <= _MOST_ROWS:
        return noise
    starts = np.linspace(0, count - _BLOCK, _MOST_ROWS // _BLOCK).astype(int)
    used = np.zeros_like(noise.used)
    used[noise.rows[(starts[:, None] + np.arange(_BLOCK)).ravel()]] = True
    return replace(noise, used=used)
