"""Readings that are counts, whose mean is the simulator's output.

A count is Poisson, or else negative binomial, with the variance ``mean + α mean²``. For a given
dispersion ``α`` both are exponential families. So least squares, with each reading weighted by the
variance at its fitted mean, has the likelihood's slope and its expected curvature. That is
iteratively reweighted least squares, and it lets the design treat counts as Gaussian readings of
known size. The posterior uses the true probabilities.

References: McCullagh and Nelder, "Generalized Linear Models" (1989). Cox and Reid, "Parameter
orthogonality and approximate conditional inference" (1987). Loader, "Fast and accurate
computation of binomial probabilities" (2000).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from botwin.noise import settings
from botwin.noise.fitting import Fit, Regression
from botwin.noise.model import Noise, Values
from botwin.noise.selection import Finding
from botwin.problem.ranges import Array

_POISSON = -100.0  # the log of a dispersion that no count could show
_DISPERSIONS = 0.01, 100.0  # the least, over the largest count; and the greatest
_LEAST_TOTAL = 0.01  # of the means over a record: an emulator's may be zero, or just below
_REWEIGHTINGS, _SETTLED = 60, 1e-3  # at most; and the change in the variances' logs that ends them
_CONTINUOUS = 1e6  # a mean beyond which a count's quantiles are those of a gamma distribution
_STIRLING = 100.0  # beyond which one term of that series is exact to 10⁻⁸


@dataclass(frozen=True, kw_only=True)
class Counts(Noise):
    """Independent counts. Its ``size`` is their standard deviation at the fit.

    Its only unknown is ``dispersion``, the log of ``α``. Without that they are Poisson.

    Attributes:
        readings: The ``n`` counts, from which a residual gives the mean.
    """

    readings: Array

    def bounds(self, name: str) -> tuple[float, float]:
        """Return the range of the dispersion, over which its prior is uniform."""
        least, most = _DISPERSIONS
        largest = self.readings[self.rows].max(initial=1.0)
        return math.log(least / largest), math.log(most)

    def variance(self, mean: Array, values: Values) -> Array:
        """Return the ``g x n`` variances of counts with ``n`` or ``g x n`` means."""
        mean = mean.clip(0)
        return mean + _dispersion(values) * mean**2

    def working_variance(self, mean: Array, values: Values) -> Array:
        """Return the `variance` by which readings are weighted.

        No record can tell from zero a mean that would give it less than one count in all. Such a
        mean is raised to that, so that no weight is infinite.
        """
        return self.variance(mean.clip(1 / len(self.rows)), values)

    def log_density(self, residuals: Array, values: Values) -> Array:
        """As for `Noise`."""
        return self.pointwise(residuals, values).sum(1)

    def pointwise(self, residuals: Array, values: Values) -> Array:
        """Return the ``g x n`` log probabilities, in a form that is exact for any size of count.

        Each is that of the count under a mean equal to itself, less half its deviance.
        """
        counts, shape = self.readings[self.rows], 1 / _dispersion(values)
        excess = np.maximum(-residuals, _LEAST_TOTAL / len(counts) - counts)  # of the mean
        logs = counts * np.log1p(excess / counts.clip(1))
        logs = logs - (counts + shape) * np.log1p(excess / (counts + shape))
        distinct, places = np.unique(counts, return_inverse=True)
        return logs + _saturated(distinct, shape)[:, places]


def fit_counts(regression: Regression, plain: Noise, readings: Array) -> Finding:
    """Fit Poisson counts, or negative binomial ones if the evidence clears its bar.

    A record of next to no events is Poisson, since a large dispersion could explain zeros under any
    mean.

    Args:
        regression: The linearised simulator.
        plain: Says which rows have a reading.
        readings: The ``n`` counts, with the simulator's output in any gaps.
    """
    regression = replace(regression, least=0.0)
    noise = Counts(plain.used, plain.side, plain.size, readings=readings)
    fit = poisson = _reweighted(regression, noise)
    legible = readings[noise.rows].sum() >= settings.FEW_COUNTS
    for _ in range(2 if legible else 0):  # enough, as the dispersion is orthogonal to the means
        fit = _reweighted(regression, noise.having(dispersion=_likeliest_dispersion(fit)))
    if fit.evidence - poisson.evidence < settings.OVERDISPERSED:
        fit = poisson
    return Finding(fit, _improbable(fit), legible=bool(legible))


def count_quantile(mean: Array, variance: Array, share: float) -> Array:
    """Return a quantile of the negative binomial counts that have some means and variances."""
    mean = mean.clip(1e-12)
    ratio = np.maximum(variance / mean, 1 + 1e-6)
    small = mean.clip(max=_CONTINUOUS)
    exact = stats.nbinom.ppf(share, small / (ratio - 1), 1 / ratio)
    continuous = stats.gamma.ppf(share, mean / ratio, scale=ratio).round()
    return np.where(mean < _CONTINUOUS, exact, continuous)


def _reweighted(regression: Regression, noise: Counts) -> Fit:
    """Find the shift by iteratively reweighted least squares.

    Each pass moves the variances halfway in their logs, since whole steps can cycle near zero.
    """
    rows, identity = noise.rows, np.eye(regression.jacobian.shape[1])
    J, start = regression.jacobian[rows], noise.readings - regression.residuals
    [variance] = noise.working_variance(start, noise.point)
    for _ in range(_REWEIGHTINGS):
        weighted = J.T / variance[rows]
        information = weighted @ J + identity
        shift = np.linalg.lstsq(information, weighted @ regression.residuals[rows], rcond=None)[0]
        [wanted] = noise.working_variance(start + regression.jacobian @ shift, noise.point)
        if abs(np.log(wanted / variance)).max() < _SETTLED:
            break
        variance = np.sqrt(variance * wanted)
    fit = Fit(regression, replace(noise, size=np.sqrt(variance)), shift, information, np.nan)
    return replace(fit, evidence=_evidence(fit, noise.point))


def _evidence(fit: Fit, values: Values) -> float:
    """Return the log likelihood with the shift integrated out: Cox and Reid's adjusted profile."""
    noise = _counts_of(fit)
    residuals, J = fit.residuals[noise.rows], fit.regression.jacobian[noise.rows]
    [variance] = noise.working_variance(noise.readings[noise.rows] - residuals, values)
    information = J.T / variance @ J + np.eye(len(fit.shift))
    penalty = fit.shift @ fit.shift + np.linalg.slogdet(information)[1]
    return float(noise.log_density(residuals[None], values)[0] - penalty / 2)


def _likeliest_dispersion(fit: Fit) -> float:
    def cost(log: float) -> float:
        return -_evidence(fit, {"dispersion": np.full((1, 1), log)})

    bounds = fit.noise.bounds("dispersion")
    return float(minimize_scalar(cost, bounds=bounds, options={"xatol": 0.01}).x)


def _improbable(fit: Fit) -> Array:
    """Return the mask of the counts that are as far out as a gross error of Gaussian noise."""
    noise = _counts_of(fit)
    mean = (noise.readings - fit.residuals).clip(_LEAST_TOTAL / len(noise.rows))
    [variance] = noise.variance(mean, noise.point)
    tail = min(stats.norm.sf(settings.GROSS), settings.FALSE_OUTLIER / len(noise.rows) / 2)
    low, high = (count_quantile(mean, variance, share) for share in (tail, 1 - tail))
    return np.asarray(noise.used & ((noise.readings < low) | (noise.readings > high)))


def _counts_of(fit: Fit) -> Counts:
    assert isinstance(fit.noise, Counts)
    return fit.noise


def _dispersion(values: Values) -> Array:
    return np.exp(values.get("dispersion", np.full((1, 1), _POISSON)))


def _saturated(counts: Array, shape: Array) -> Array:
    """Return the ``g x n`` log probabilities of counts at their means, for ``g x 1`` of 1 / α."""
    y = counts.clip(1)
    remainders = _stirling_error(y + shape) - _stirling_error(shape) - _stirling_error(y)
    logs = remainders - np.log(2 * np.pi * y * (1 + y / shape)) / 2
    return np.where(counts > 0, logs, 0.0)


def _stirling_error(x: Array) -> Array:
    """Return what Stirling's formula leaves out of ``log Γ(x)``."""
    small = x.clip(max=_STIRLING)
    exact = gammaln(small) - (small - 0.5) * np.log(small) + small - math.log(2 * math.pi) / 2
    return np.where(x < _STIRLING, exact, 1 / (12 * x))
