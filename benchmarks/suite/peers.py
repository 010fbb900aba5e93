"""How many runs least-squares solvers need to come within ``p`` of a curve's best chi-squared.

Both solvers work in the unit cube, with its bounds and the reference noise. One that ends short
of the target starts again from a random point, and every run counts.
"""

import contextlib
import zlib

import numpy as np
from scipy.optimize import least_squares

FAILED = 1e6  # each residual of a failed run
STEP = 1e-6  # of a finite difference: SciPy's own would be lost in an ODE solver's error
RADIUS = 0.1  # of DFO-LS's first trust region


def start(case, seed):
    """Return the centre of the cube for seed 0, and otherwise a point in [0.1, 0.9]^p."""
    return np.random.default_rng(seed).uniform(0.1, 0.9, case.p) if seed else np.full(case.p, 0.5)


class Differenced:
    """A function on the cube, with forward differences that reuse its last value."""

    def __init__(self, function):
        self.function, self.point, self.value = function, None, None

    def __call__(self, u):
        if not np.array_equal(u, self.point):
            self.point, self.value = np.array(u), self.function(u)
        return self.value.copy()

    def jacobian(self, u):
        here, steps = self(u), np.where(u + STEP > 1, -STEP, STEP)
        return np.transpose([self.function(u + step) - here for step in np.diag(steps)]) / steps


class _Finished(Exception):
    """Stops a solver at the target or at the end of the budget."""


def _count(solve, case, u0, budget):
    if case.kind != "curve":
        raise ValueError(f"{case.name} is not a curve, so one run does not give its residuals.")
    runs, reached = 0, None

    def residuals(u):
        nonlocal runs, reached
        if runs >= budget:
            raise _Finished
        runs += 1
        values = case.residuals(u)
        if not np.isfinite(values).all():
            return np.full(len(values), FAILED)
        if values @ values - case.reference["chi2"] <= case.p:
            reached = runs
            raise _Finished
        return values

    u = np.array(u0, dtype=float)
    rng = np.random.default_rng(zlib.crc32(u.tobytes()))
    with contextlib.suppress(_Finished):
        while True:
            solve(residuals, u)
            u = rng.uniform(0.1, 0.9, case.p)
    return reached


def dfols_runs(case, u0, budget):
    """Return the runs that DFO-LS needs to reach an excess of ``p``, or None."""
    import dfols

    def solve(residuals, u):
        bounds = np.zeros(case.p), np.ones(case.p)
        most = max(budget, case.p + 2)
        dfols.solve(
            residuals, u, bounds=bounds, rhobeg=RADIUS, rhoend=1e-4, maxfun=most, do_logging=False
        )

    return _count(solve, case, u0, budget)


def scipy_runs(case, u0, budget):
    """Return the runs that SciPy's ``least_squares`` needs to reach an excess of ``p``, or None."""

    def solve(residuals, u):
        function = Differenced(residuals)
        least_squares(function, u, function.jacobian, (0, 1), ftol=1e-4, xtol=1e-6)

    return _count(solve, case, u0, budget)
