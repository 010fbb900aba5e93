"""Whether the data is like the runs, and how much noise it takes to make it so.

The summaries are chosen to tell of the parameters, so they hide a misfit. Two posterior predictive
checks look for one, each against the runs' own scatter.

- The realisations' mean statistics, apart from what a change of the parameters could explain.
- The realisations' scatter about the emulator's mean, under the parameters that suit it best.

Data that fails either has noise that the user has not stated, or is of a system that the simulator
cannot match. Either way the runs are given white noise until they are like it, which is the model
error of Wilkinson (2013), and widens the posterior.

Reference: Wilkinson, "Approximate Bayesian computation (ABC) gives exact results under the
assumption of model error" (2013).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri

from botwin.calibration.synthetic import settings
from botwin.calibration.synthetic.evidence import Evidence
from botwin.calibration.synthetic.regression import quadratic, residuals
from botwin.calibration.synthetic.wave import Wave
from botwin.problem.ranges import Array

_LADDER = [2.0**k for k in range(-6, 2)]  # noises to try, over the size of the data's residuals
_REFINEMENTS = 2**0.5, 2**0.25
_ORDINARY = 0.25  # the chance of a run's being as far out as the data, once there is enough noise
_MARGIN = 1.25  # on the farthest run, since the chance that is asked for is finer than 1 in them
_SHRINKAGE = 0.02  # of the statistics' correlations
_CURVED = 0.25  # the share of the runs' scatter about a plane that may be the mean's curvature
_RESAMPLES = 2000


def explained(evidence: Evidence, fit: Callable[[Array], Wave]) -> Wave:
    """Return the wave with no excess noise if that will do, or else with about the least.

    Args:
        evidence: The data and the runs.
        fit: Makes a wave, given the ``m`` standard deviations of that noise.
    """
    plain = fit(np.zeros(len(evidence.problem.outputs)))
    if not is_unlike(evidence, plain):
        return plain
    sizes = _residual_sizes(evidence, plain)

    @cache
    def tried(factor: float) -> tuple[float, float, Wave]:
        wave = fit(factor * sizes)
        return max(_surprise(evidence, wave, _ORDINARY), 1.0), factor, wave

    # Too much noise is unlike the data too, so bisection could miss the right amount.
    passing = (each for each in _LADDER if tried(each)[0] == 1)
    best = next(passing, None) or min(_LADDER, key=tried)
    for ratio in _REFINEMENTS:
        best = min([best / ratio, best, best * ratio], key=tried)
    return tried(best)[2]


def is_unlike(evidence: Evidence, wave: Wave, chance: float = settings.BY_CHANCE) -> bool:
    """Say whether the data fails either check, as a run would with about some ``chance``."""
    return _surprise(evidence, wave, chance) > _MARGIN


def _surprise(evidence: Evidence, wave: Wave, chance: float) -> float:
    """Return the data's squared distance, over that which the runs pass with some ``chance``."""
    if wave.likelihood.emulator is None:  # the runs are all the same, or those of a regime are
        gaps = np.nan_to_num(wave.measured - wave.statistics[0])
        return 0.0 if wave.split is not None or np.allclose(gaps, 0) else np.inf
    of_scatter = _of_scatter(evidence, wave, chance)
    return of_scatter if evidence.inputs else max(of_scatter, _of_mean(evidence, wave, chance))


def _of_mean(evidence: Evidence, wave: Wave, chance: float) -> float:
    """Test the Mahalanobis distance across the statistics' slopes in the parameters."""
    transform = wave.summariser.transform
    runs, measured = transform(wave.statistics), transform(wave.measured)
    # A statistic that is mostly one value, as a rare count is, has no scale to be judged by.
    spread = (runs != np.median(runs, axis=0)).mean(0) > 0.5
    runs, measured = runs[:, spread], measured[:, spread]
    points = wave.likelihood.region.offsets(evidence.theta[wave.emulated])
    (n, f), p, r = runs.shape, points.shape[1], len(measured)
    if f <= p:
        return 0.0
    basis = np.column_stack([np.ones(n), points])
    coefficients = np.linalg.lstsq(basis, runs)[0]
    left = runs - basis @ coefficients
    scatter = left.T @ left
    scatter += np.diag(_SHRINKAGE * scatter.diagonal() + 1e-20 * n)
    whitener = np.linalg.inv(np.linalg.cholesky(scatter)).T
    slopes, left = coefficients[1:] @ whitener, left @ whitener

    # Each run is judged by the others' scatter, as the data is.
    leverages = (left**2).sum(1) + (np.linalg.qr(basis)[0] ** 2).sum(1)
    of_runs = (residuals(slopes.T, left.T) ** 2).sum(0) / (1 - leverages).clip(1 / n) ** 2
    across = residuals(slopes.T, (measured.mean(0) - coefficients[0]) @ whitener)
    of_data = across @ across / max(1 / r, _CURVED)
    return float(of_data / (np.quantile(of_runs, 1 - chance) + 1e-300))


def _of_scatter(evidence: Evidence, wave: Wave, chance: float) -> float:
    """Test the mean square of the realisations' scores, against resamples of the runs'."""
    likelihood = wave.likelihood
    of_runs = np.mean(likelihood.scores(evidence.points[wave.emulated], wave.summaries) ** 2, 1)
    own, freedom = likelihood.least_mean_square(), likelihood.freedom
    count, rng = min(len(likelihood.X), len(of_runs)), np.random.default_rng(0)
    bound = np.quantile(rng.choice(of_runs, (_RESAMPLES, count)).mean(1), 1 - chance)
    doubt = np.exp(-ndtri(chance) * np.sqrt(2 / freedom))  # in the emulator's variance
    return float(own / (bound * doubt + 1e-300))


def _residual_sizes(evidence: Evidence, wave: Wave) -> Array:
    """Return the ``m`` root mean squares of the readings, about a quadratic fit to the runs."""
    data, likelihood, q = evidence.data, wave.likelihood, evidence.inputs
    points, outputs = evidence.points[wave.emulated], evidence.outputs[wave.emulated]
    at_data = np.hstack([data.X, np.tile(likelihood.draws[0], (len(data), 1))])
    basis, own = (
        quadratic(np.hstack([each[:, :q], likelihood.region.offsets(each[:, q:])]))
        for each in (points, at_data)
    )
    fitted = own @ np.linalg.lstsq(basis, outputs.reshape(len(points), -1))[0]
    squares = np.ma.masked_invalid(data.values - fitted.reshape(data.values.shape)) ** 2
    return np.sqrt(squares.mean((0, 1)).filled(0.0))
