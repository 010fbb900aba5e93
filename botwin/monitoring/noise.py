"""What residuals look like while nothing changes: their centre, scale and correlation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.problem.ranges import Array

DOF = 4.0  # of the Student t that stands for the noise, whatever its true tails
LOCATION_INFORMATION = (DOF + 1) / (DOF + 3)
SCALE_INFORMATION = 2 * DOF / (DOF + 3)  # about the log scale
OUTLIER = 4.0  # a residual beyond this many scales says nothing about the next one

_FREQUENCIES = np.arange(1, 7)
_PRIORS = np.array([0.0, 0.01, 0.1, 1.0, 10.0])  # variances of a curve, weighed by their evidence
_PRIOR_ODDS = np.log([30.0, 1.0, 1.0, 1.0, 0.1])  # no curve at all is the usual case
_LEVEL_VARIANCE = 0.6**2  # of the step in the log scale at a change


def t_weights(z: Array) -> Array:
    """Return the weight of each standardised residual in a Student-t fit."""
    return (DOF + 1) / (DOF + z * z)


@dataclass(frozen=True)
class NoiseModel:
    """One output's residuals as ``centre(x) + scale(x) z``, with ``z`` a heavy-tailed AR(1) series.

    The centre stands for what the simulator gets wrong. It and the log scale are each a constant
    and a sum of smooth curves, one in the rank of each input, which are shrunk away unless the
    evidence is for them. A new regime has few readings, so only the constants start afresh.

    Attributes:
        offset: The centre's constant.
        bias: The coefficients of its curves.
        fitted: How many coefficients the centre is worth.
        level: The typical scale, as that of a Student t.
        shape: The coefficients of the log scale's curves.
        level_variance: The uncertainty of the level's log.
        correlation: The lag-one autocorrelation of ``z``.
        innovation: The scale of what remains of ``z`` once its predecessor is known.
        knots: ``k x q`` quantiles of the inputs.
    """

    offset: float
    bias: Array
    fitted: float
    level: float
    shape: Array
    level_variance: float
    correlation: float
    innovation: float
    knots: Array

    def at(self, inputs: Array) -> tuple[Array, Array]:
        """Return the centres and the scales at ``n x q`` inputs."""
        features = _features(inputs, self.knots)
        return self.offset + features @ self.bias, self.level * np.exp(features @ self.shape)

    @classmethod
    def fit(
        cls, inputs: Array, residuals: Array, current: Array, floor: float, last_bias: Array
    ) -> Self:
        """Learn from ``n`` residuals in time order, by Fisher scoring in blocks.

        Args:
            inputs: ``n x q`` values that the centre and scale may depend on.
            residuals: Those of earlier regimes are centred, and at the level that held last.
            current: The mask of the present regime's rows.
            floor: The least scale.
            last_bias: The curves of the centre in the regime before.
        """
        knots = np.sort(inputs, axis=0)[np.linspace(0, len(inputs) - 1, 17).round().astype(int)]
        features, group, count = _features(inputs, knots), current.astype(int), int(current.sum())
        mean_features, own = features.mean(0), features[current]
        centred = features - mean_features
        basis = np.linalg.eigh(SCALE_INFORMATION * centred.T @ centred)
        target = residuals[current] - own @ last_bias
        # One or two readings cannot give a centre and a scale both, so the offset is shrunk.
        kept = count / (count + 1.0)
        offset, change = kept * float(np.median(target)) if count else 0.0, 0 * last_bias
        errors = residuals.copy()
        errors[current] = target - offset

        distance = abs(errors)
        levels = np.full(2, np.log(max(1.3 * np.median(distance), 0.1 * distance.mean(), floor)))
        tie = (count < len(current)) / _LEVEL_VARIANCE
        information = SCALE_INFORMATION * np.bincount(group, minlength=2) + [1e-9, tie + 1e-9]
        shape, curved = np.zeros(features.shape[1]), 0.0
        for sweep in range(8):
            curve = centred @ shape
            scale = np.maximum(np.exp(levels[group] + curve), floor)
            z = errors / scale
            weights = t_weights(z)
            score = weights * z * z - 1
            pulls = np.bincount(group, score, minlength=2)
            pulls[1] += tie * (levels[0] - levels[1]) + (count > 0) + curved
            step = pulls / information
            levels = np.maximum(levels + step, np.log(floor))
            working = SCALE_INFORMATION * (curve - step[group]) + score
            shape = _smoothed(*basis, working @ centred)[0]
            if count and sweep % 2:
                unit = float(np.exp(levels[1]))
                precision = (weights * (unit / scale) ** 2)[current]
                efficiency = (1 - (rho := _serial(z)[0])) / (1 + rho)
                offset, change, curved = _centre(own, target, precision, efficiency, unit)
                offset *= kept
                errors[current] = target - offset - own @ change

        correlation, innovation = _serial(errors / scale)
        return cls(
            offset=offset,
            bias=last_bias + change,
            fitted=1 + curved,
            level=max(float(np.exp(levels[1] - mean_features @ shape)), floor),
            shape=shape,
            level_variance=float(min(1 / information[1], 1.0)),
            correlation=correlation,
            innovation=innovation,
            knots=knots,
        )


def no_curves(inputs: int) -> Array:
    """Return the coefficients of flat curves in this many inputs."""
    return np.zeros(inputs * len(_FREQUENCIES))


def _features(inputs: Array, knots: Array) -> Array:
    """Return cosines of each input's rank, damped so that the prior favours smooth curves."""
    grid = np.linspace(0, 1, len(knots))
    ranks = np.empty_like(inputs)
    for i, (column, known) in enumerate(zip(inputs.T, knots.T, strict=True)):
        # From both sides, so that tied values take the middle of their ranks.
        ranks[:, i] = np.interp(column, known, grid) + np.interp(-column, -known[::-1], grid[::-1])
    waves = np.cos(0.5 * np.pi * ranks[..., None] * _FREQUENCIES) / _FREQUENCIES**1.25
    return waves.reshape(len(inputs), inputs.shape[1] * len(_FREQUENCIES))


def _centre(
    features: Array, target: Array, precision: Array, efficiency: float, unit: float
) -> tuple[float, Array, float]:
    """Fit a free constant and shrunk curves, with each reading worth a share of its precision."""
    mean_features, mean = (
        precision @ features / precision.sum(),
        precision @ target / precision.sum(),
    )
    centred = features - mean_features
    weighted = centred.T * (precision * efficiency)
    curves, freedom = _smoothed(
        *np.linalg.eigh(weighted @ centred), weighted @ (target - mean) / unit
    )
    return float(mean - unit * mean_features @ curves), unit * curves, freedom


def _smoothed(values: Array, vectors: Array, score: Array) -> tuple[Array, float]:
    """Return ridge coefficients averaged over priors, and their degrees of freedom.

    ``values`` and ``vectors`` are the eigensystem of the information.
    """
    projection, signal = score @ vectors, _PRIORS[:, None] * values.clip(0)
    gain = _PRIORS[:, None] / (1 + signal)
    evidence = _PRIOR_ODDS + 0.5 * (gain * projection**2 - np.log1p(signal)).sum(1)
    weights = np.exp(evidence - evidence.max())
    gain = (weights / weights.sum()) @ gain
    return vectors @ (gain * projection), float(gain @ values.clip(0))


def _serial(z: Array) -> tuple[float, float]:
    """Return a robust lag-one correlation, and the scale of the innovations."""
    usable = (abs(z[1:]) < OUTLIER) & (abs(z[:-1]) < OUTLIER)
    now, before = z[1:][usable], z[:-1][usable]
    if len(now) < 4 or not now.any() or not before.any():
        return 0.0, 1.0
    raw = float(now @ before / np.sqrt((now @ now) * (before @ before)))
    # What chance alone would give is shrunk away, and a negative correlation is not relied on.
    significance = len(now) * raw**2 / max(1 - raw**2, 1e-6)
    correlation = float(np.clip(raw * significance / (1 + significance), 0.0, 0.98))
    return correlation, float(np.sqrt(max(1 - 2 * correlation * raw + correlation**2, 1e-3)))
