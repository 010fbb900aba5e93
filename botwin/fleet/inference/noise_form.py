"""Which features a fleet's noise has, as the residuals of all its units together show.

The residuals are those at a draw of the parameters, and not at their best fit. Under the right
model those are distributed just as the noise is, however few readings a unit has (Johnson,
"Bayesian model assessment using pivotal quantities", 2007). So the choice can be left to `select`.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from botwin.fleet.inference import settings
from botwin.fleet.inference.noise import FleetNoise, Sharing
from botwin.fleet.inference.readings import Forward, Readings
from botwin.noise.counts import Counts, fit_counts
from botwin.noise.fitting import Regression
from botwin.noise.model import Noise
from botwin.noise.selection import Finding, Setting, as_given, select
from botwin.noise.series import ROWS, Axis
from botwin.noise.settings import GROSS, NORMAL_MEDIAN
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_LEAST = 1e-10  # of the readings' size: the noise of exact data


class Features(Enum):
    """What the residuals are searched for."""

    NONE = auto()
    GROWTH = auto()  # with the units' own levels ignored, since they would hide it
    ALL = auto()


def plain_noise(readings: Readings, output: int, *, counted: bool) -> Noise:
    """Return independent noise of any stated size, or else of a level that is yet to be fitted."""
    pooled = readings.pooled
    y = pooled.Y[:, output]
    side = pooled.side[:, output]
    seen = ~np.isnan(y)
    if counted:
        return Counts(seen, side, np.sqrt(1 + np.nan_to_num(y)), readings=np.nan_to_num(y))
    if pooled.sd is not None and not np.isnan(pooled.sd[:, output]).all():
        stated = pooled.sd[:, output]
        return Noise(seen, side, np.where(np.isnan(stated), np.nanmedian(stated), stated))
    noise = Noise(seen, side, np.ones(len(y)))
    return noise.having(level=0.0) if seen.any() else noise


def read_residuals(
    forward: Forward, noise: FleetNoise, output: int, theta: Array, features: Features
) -> Finding:
    """Fit the noise of one output afresh. A unit whose level is far from the rest has no say.

    Args:
        forward: The emulator, and the readings.
        noise: ``g`` draws of the present model.
        output: Its number.
        theta: ``g x U x p`` draws of the parameters. Of a unit that has its own level, the one with
            the least is taken, in which a spike has dragged the fit least.
        features: What to look for.
    """
    readings = forward.readings
    units = np.arange(len(readings))
    best = noise.factors.clip(0).argmin(0)
    theta = forward.space.confine(theta[best, units])

    mean, slopes = (each[..., output] for each in forward.linearise(theta))
    plain = plain_noise(readings, output, counted=isinstance(noise.model, Counts))
    y = np.where(plain.used, readings.pooled.Y[:, output], mean)
    size = np.median(abs(y[plain.used])) or abs(mean).max() or 1.0
    least = _LEAST * size / np.median(plain.size)
    regression = Regression(y - mean, slopes.T * forward.space.widths, least)
    if isinstance(plain, Counts):
        return fit_counts(regression, plain, y)
    if features is Features.NONE:
        return _as_given(regression, plain)

    # The log of each row's level of noise, over that of the median unit.
    levels = noise.factors[best, units]
    median = np.quantile(levels[noise.sharing.counts > 0], 0.5, method="lower")
    factors = (levels - median)[readings.owners]
    far = plain.used & (abs(factors) > np.log(settings.NOISY))

    axes = []
    if features is Features.ALL:
        regression = replace(regression, residuals=regression.residuals * np.exp(-factors))
        y = np.where(factors == 0, y, mean + regression.residuals)
        problem = forward.surrogates[0].problem
        axes = [_axis(problem, readings, along, plain.used) for along in _orders(problem)]
    emulator_error = np.sqrt(forward.variance(theta[None])[0, :, output])
    setting = Setting(readings.pooled.X, y, emulator_error, axes)
    found = select(regression, replace(plain, used=plain.used & ~far), setting)

    model = found.fit.noise
    gross = _gross_errors(found, readings, output, mean)
    if features is Features.GROWTH:
        gross = np.zeros_like(gross)
        model = model.having(tail=None)
    model = replace(model, used=model.used | far | (found.outliers & ~gross))
    return replace(found, fit=replace(found.fit, noise=model), outliers=gross)


def _gross_errors(found: Finding, readings: Readings, output: int, mean: Array) -> Array:
    """Return the mask of those of a finding's ``N`` outliers that are to be set aside.

    They must be few among their unit's readings, or the unit would drift away from them and bear
    the verdict out. They must also be far from the predictions ``mean`` under the fleet's noise,
    since a quiet unit's own level is never sure enough to condemn a reading.
    """
    shares = np.bincount(readings.owners, found.outliers) / readings.counts[:, output].clip(1)
    few = (shares <= settings.GROSS_SHARE)[readings.owners]
    model = found.fit.noise
    far = abs(readings.pooled.Y[:, output] - mean) > GROSS * model.scales(model.point)[0]
    return np.asarray(found.outliers & few & far)


def transplanted(noise: FleetNoise, forward: Forward, output: int, mean: Array) -> FleetNoise:
    """Return a fleet's noise over the rows of other units, none of which is yet an exception.

    Args:
        noise: Its draws.
        forward: Has the other units' readings.
        output: Its number.
        mean: The ``N`` predictions of those.
    """
    readings = forward.readings
    old = noise.model
    model = plain_noise(readings, output, counted=isinstance(old, Counts))
    if "level" in model.values:  # so it states none. The fleet's may have been assumed.
        model = replace(model, size=np.median(old.size) * model.size)
    model = replace(model, values=old.values)
    if old.growth is not None:
        model = replace(model, growth=replace(old.growth, u=old.growth.at(readings.pooled.X, mean)))
    if old.axis is not None:
        problem = forward.surrogates[0].problem
        along = old.axis.along
        step = np.ptp(_coordinate(noise.sharing.readings, along)) / np.ptp(old.axis.position)
        axis = Axis(along, _coordinate(readings, along) / step, _series(problem, readings, along))
        model = replace(model, axis=axis)
    factors = np.zeros((len(noise.factors), len(readings)))
    return replace(noise, sharing=Sharing(readings, model), factors=factors)


def _as_given(regression: Regression, plain: Noise) -> Finding:
    """Return plain noise. An unknown level is the median residual's, which resists spikes."""
    found = as_given(regression, plain)
    if "level" not in plain.values:
        return found
    size = np.median(abs(regression.residuals / plain.size)[plain.used]) / NORMAL_MEDIAN
    model = plain.having(level=np.log(max(size, regression.least)))
    return replace(found, fit=replace(found.fit, noise=model))


def _orders(problem: Problem) -> list[int]:
    """Return what a unit's noise might be correlated along. Records have no time in common."""
    return [ROWS] if problem.source else [*range(problem.inputs.dim), ROWS]


def _axis(problem: Problem, readings: Readings, along: int, seen: Array) -> Axis:
    series = _series(problem, readings, along)
    return Axis.of(along, _coordinate(readings, along), series, np.flatnonzero(seen))


def _coordinate(readings: Readings, along: int) -> Array:
    """Return an input, or each row's index among those of its unit."""
    if along != ROWS:
        return readings.pooled.X[:, along]
    indices = [each.places.argsort().argsort() for each in readings.units]
    return np.concatenate(indices).astype(float)


def _series(problem: Problem, readings: Readings, along: int) -> Array:
    """Number the independent series: one for each unit, and for each line of its grid."""
    if problem.curve is None or along == ROWS:
        return readings.owners
    lines = np.column_stack([readings.owners, np.delete(readings.pooled.X, along, axis=1)])
    return np.unique(lines, axis=0, return_inverse=True)[1].ravel()
