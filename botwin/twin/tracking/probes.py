"""The parameter values that a twin's detector looks out for."""

import numpy as np

from botwin.calibration.inference.estimate import Estimate
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import matrix_root, normal_sobol, sobol

_COUNT = 64  # nearby, and as many anywhere


def probes(space: Space, fit: Estimate, baseline: Array) -> Array:
    """Return values that shift a reading by ½ to 6 times the noise, and values over the range.

    Smaller moves are left to the refinement. Each row keeps its meaning from batch to batch.
    """
    directions = normal_sobol(_COUNT, space.dim)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    readings = float((fit.precision * fit.scale**2).sum())
    steps = np.geomspace(0.5, 6, _COUNT)[:, None] * directions
    near = baseline + steps @ matrix_root(readings * fit.covariance)
    anywhere = sobol(_COUNT, space.dim)
    gaps = space.difference(anywhere, baseline)
    close = ((gaps @ fit.information) * gaps).sum(1) < 0.25 * readings
    return space.confine(np.vstack([near, np.where(close[:, None], near, anywhere)]))
