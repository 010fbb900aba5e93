"""Which features a fleet's noise has, as the residuals of all its units together show.

The residuals are those at a draw of the parameters, and not at their best fit. Under the right
model those are distributed just as the noise is, however few readings a unit has (Johnson,
"Bayesian model assessment using pivotal quantities", 2007). So the choice can be left to `select`.
"""

from dataclasses import replace

import numpy as np

from botwin.calibration.inference.observations.model import LEAST_NOISE
from botwin.fleet.inference.noise import FleetNoise, Sharing
from botwin.fleet.inference.readings import Forward, Readings
from botwin.noise.counts import Counts, fit_counts
from botwin.noise.fitting import Regression
from botwin.noise.model import Noise
from botwin.noise.selection import Finding, Setting, as_given, select
from botwin.noise.series import ROWS, Axis
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array


def plain_noise(readings: Readings, output: int, *, counted: bool) -> Noise:
    """Return independent noise of any stated size, or else of a level that is yet to be fitted."""
    pooled = readings.pooled
    y, side = pooled.Y[:, output], pooled.side[:, output]
    seen = ~np.isnan(y)
    if counted:
        return Counts(seen, side, np.sqrt(1 + np.nan_to_num(y)), readings=np.nan_to_num(y))
    if pooled.sd is not None and not np.isnan(pooled.sd[:, output]).all():
        stated = pooled.sd[:, output]
        return Noise(seen, side, np.where(np.isnan(stated), np.nanmedian(stated), stated))
    noise = Noise(seen, side, np.ones(len(y)))
    return noise.having(level=0.0) if seen.any() else noise


def read_residuals(
    forward: Forward, noise: FleetNoise, output: int, theta: Array, *, freely: bool
) -> Finding:
    """Fit the noise of one output afresh.

    Args:
        forward: The emulator, and the readings.
        noise: The present model, whose first draw says which units have a level of their own.
        output: Its number.
        theta: A ``U x p`` draw of the parameters.
        freely: Whether to look for correlation, growth, heavy tails and gross errors.
    """
    readings, pooled = forward.readings, forward.readings.pooled
    mean, slopes = (each[..., output] for each in forward.linearise(theta))
    plain = plain_noise(readings, output, counted=isinstance(noise.model, Counts))
    y = np.where(plain.used, pooled.Y[:, output], mean)

    factors = noise.factors[0] - np.median(noise.factors[0, noise.sharing.counts > 0])
    residuals = (y - mean) * np.exp(-factors[readings.owners])
    size = np.median(abs(y[plain.used])) or abs(mean).max() or 1.0
    least = 1e-3 * LEAST_NOISE * size / np.median(plain.size)
    regression = Regression(residuals, slopes.T * forward.space.widths, least)
    if isinstance(plain, Counts):
        return fit_counts(regression, plain, y)
    if not freely:
        return as_given(regression, plain)
    doubt = np.sqrt(forward.variance(theta[None])[0, :, output])
    problem = forward.surrogates[0].problem
    axes = [_axis(problem, readings, along, plain.used) for along in _orders(problem)]
    return select(regression, plain, Setting(pooled.X, y, doubt, axes))


def transplanted(noise: FleetNoise, forward: Forward, output: int, mean: Array) -> FleetNoise:
    """Return a fleet's noise over the rows of other units, none of which is yet an exception.

    Args:
        noise: Its draws.
        forward: Has the other units' readings.
        output: Its number.
        mean: The ``N`` predictions of those.
    """
    readings, old = forward.readings, noise.model
    model = plain_noise(readings, output, counted=isinstance(old, Counts))
    model = replace(model, values=old.values)
    if old.growth is not None:
        model = replace(model, growth=replace(old.growth, u=old.growth.at(readings.pooled.X, mean)))
    if old.axis is not None:
        problem, along = forward.surrogates[0].problem, old.axis.along
        step = np.ptp(_coordinate(noise.sharing.readings, along)) / np.ptp(old.axis.position)
        axis = Axis(along, _coordinate(readings, along) / step, _series(problem, readings, along))
        model = replace(model, axis=axis)
    factors = np.zeros((len(noise.factors), len(readings)))
    return replace(noise, sharing=Sharing(readings, model), factors=factors)


def _orders(problem: Problem) -> list[int]:
    """Return what a unit's noise might be correlated along. Records have no time in common."""
    return [ROWS] if problem.source else [*range(problem.inputs.dim), ROWS]


def _axis(problem: Problem, readings: Readings, along: int, seen: Array) -> Axis:
    series = _series(problem, readings, along)
    return Axis.of(along, _coordinate(readings, along), series, np.flatnonzero(seen))


def _coordinate(readings: Readings, along: int) -> Array:
    """Return an input, or each row's place among those of its unit."""
    if along != ROWS:
        return readings.pooled.X[:, along]
    places = [each.places.argsort().argsort() for each in readings.units]
    return np.concatenate(places).astype(float)


def _series(problem: Problem, readings: Readings, along: int) -> Array:
    """Number the independent series: one for each unit, and for each line of its grid."""
    if problem.curve is None or along == ROWS:
        return readings.owners
    lines = np.column_stack([readings.owners, np.delete(readings.pooled.X, along, axis=1)])
    return np.unique(lines, axis=0, return_inverse=True)[1].ravel()
