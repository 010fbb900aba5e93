"""Active learning for calibration (Algorithm 2): fit, estimate, and choose the next runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botwin.calibration import sampling, stopping
from botwin.calibration.criteria import FACTORIES, FIXED_DESIGNS, DesignState, Factory
from botwin.calibration.estimation import Estimate, Field, estimate
from botwin.calibration.feasibility import Feasibility
from botwin.calibration.options import DesignOptions
from botwin.calibration.search import maximise
from botwin.calibration.surrogate import Surrogate
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.simulation.runner import Point

_REFERENCE = 96  # reference points of a criterion
_REPRESENTATIVE = 32  # distinct inputs that are taken to stand for those to come


@dataclass(frozen=True)
class Assessment:
    """Where a calibration stands.

    Attributes:
        fit: The estimate.
        error: The emulator's error near it.
        rival: A value that may fit better for all the emulator knows, once that error is small.
        settled: Whether more runs could no longer change the estimate.
    """

    fit: Estimate
    error: stopping.EmulatorError | None = None
    rival: Array | None = None
    settled: bool = False


class CalibrationPlanner:
    """Chooses the runs that calibrate a simulator to one set of measurements.

    Args:
        surrogate: The runs so far and their emulator.
        field: The measurements.
        options: How to choose.
        X_ref: Inputs at which predictions matter. By default, those of the measurements.
        start: An earlier estimate.
        tolerance: When to stop.
        least: Runs to make before stopping, however sure the emulator is.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        field: Field,
        options: DesignOptions,
        *,
        X_ref: Array | None = None,
        start: Array | None = None,
        tolerance: stopping.Tolerance = stopping.FINAL,
        least: int = 0,
    ) -> None:
        self.surrogate, self.field, self.options = surrogate, field, options
        self._problem, self._tolerance = surrogate.problem, tolerance
        if options.published:
            self._X_ref = sampling.sobol(_REFERENCE, self._problem.inputs.dim)
        else:
            self._X_ref = reference_inputs(field.X if X_ref is None else X_ref)
        self._least = len(surrogate.runs) + least
        self._starts = [] if start is None else [start]
        self._assessed: tuple[int, Assessment] | None = None
        self._fixed: tuple[int, Array] | None = None

    def satisfied(self) -> bool:
        """Say whether to stop before the budget is spent."""
        adaptive = self.options.criterion not in FIXED_DESIGNS
        may = self.options.stop_early and adaptive and len(self.surrogate.runs) >= self._least
        return may and self._ready() and self.assess().settled

    @serial_blas()
    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose up to ``count`` points: the initial design first, then by the criterion."""
        space, options = self._problem.space, self.options
        asked = len(self.surrogate.runs) + len(pending)
        rng = np.random.default_rng([options.seed, 1, asked])
        if asked < options.initial:
            initial = np.random.default_rng([options.seed, 0])
            points = sampling.latin_hypercube(options.initial, space.dim, initial)[asked:][:count]
        elif options.criterion == "lhs":
            points = self._hypercube(asked, rng)[:count]
        elif options.criterion == "random":
            points = rng.random((count, space.dim))
        elif not self._ready():
            points = self._far_from_runs(count, pending, rng)
        else:
            points = self._by_criterion(count, pending, rng)
        return [space.point(row) for row in points]

    @serial_blas()
    def assess(self) -> Assessment:
        """Estimate the parameters from the runs so far, and judge the emulator there."""
        count = len(self.surrogate.runs)
        if self._assessed is None or self._assessed[0] != count:
            self._assessed = count, self._assess()
            self._starts = [self._assessed[1].fit.theta]
        return self._assessed[1]

    @serial_blas()
    def conclude(self) -> Estimate:
        """Return the estimate from a more thorough search than each step can afford."""
        return estimate(
            self.surrogate.slices(self.field.X),
            self.field,
            self._problem.parameters,
            starts=self._starts,
            searches=4 + self._problem.parameters.dim,
            cautious=not self.options.published,
        )

    def _ready(self) -> bool:
        """Say whether there are enough runs, with enough variety, to learn from."""
        successes = self.surrogate.successes
        return (
            len(self.surrogate.runs) >= self.options.initial
            and len(successes) >= max(2, (self.options.initial + 1) // 2)
            and any(run.outputs != successes[0].outputs for run in successes)
        )

    def _assess(self) -> Assessment:
        surrogate, field = self.surrogate, self.field
        fit = estimate(
            surrogate.slices(field.X), field, self._problem.parameters, starts=self._starts
        )
        if self.options.published:
            return Assessment(fit)
        error = stopping.emulator_error(surrogate, field, fit, self._X_ref)
        excess = max(error.over(self._tolerance), 1e-9) * np.sqrt(surrogate.overconfidence)
        if excess > 1 and error.in_predictions > 0.1:
            return Assessment(fit, error)
        rival = stopping.rival(surrogate, field, fit, self._tolerance.margin)
        settled = bool(rival is None and excess <= 1) and all(surrogate.emulator.diagnose().passed)
        return Assessment(fit, error, rival, settled)

    def _hypercube(self, asked: int, rng: np.random.Generator) -> Array:
        """Return the unused rows of a Latin hypercube that fills the rest of the budget."""
        if self._fixed is None or asked >= self._fixed[0] + len(self._fixed[1]):
            size = self.options.budget - (asked if asked < self.options.budget else 0)
            self._fixed = asked, sampling.latin_hypercube(size, self._problem.space.dim, rng)
        return self._fixed[1][asked - self._fixed[0] :]

    def _far_from_runs(
        self, count: int, pending: Sequence[Point], rng: np.random.Generator
    ) -> Array:
        space = self._problem.space
        taken = self.surrogate.cube([*(run.point for run in self.surrogate.runs), *pending])
        candidates = sampling.shifted_sobol(256, space.dim, rng)
        preference = np.where(Feasibility(self.surrogate)(candidates), 1.0, 0.01)
        for _ in range(count):
            room = (space.difference(candidates[:, None], taken) ** 2).sum(-1).min(1)
            taken = np.vstack([taken, candidates[(room * preference).argmax()]])
        return taken[-count:]

    def _by_criterion(
        self, count: int, pending: Sequence[Point], rng: np.random.Generator
    ) -> Array:
        surrogate, space, now = self.surrogate, self._problem.parameters, self.assess()
        X_ref, fit = self._X_ref, now.fit
        if now.rival is None and not self.options.published:
            X_ref = np.vstack([X_ref[::2], self._influential(fit, len(X_ref) // 2, rng)])
        theta_ref = np.tile(fit.theta if now.rival is None else now.rival, (len(X_ref), 1))
        if now.rival is None and not self.options.published:
            draws = rng.permutation(sampling.normal_sobol(len(X_ref), space.dim))
            theta_ref = space.confine(
                theta_ref + 1.5 * draws @ sampling.matrix_root(fit.covariance)
            )
        arrays = (fit.theta, X_ref, theta_ref, self.field.X, self.field.Y, fit.scale**2)
        state = DesignState(surrogate.emulator, *map(surrogate.tensor, arrays))
        criterion = self.options.criterion
        factory: Factory = FACTORIES[criterion] if isinstance(criterion, str) else criterion
        return maximise(
            factory(state),
            surrogate.tensor(self._candidates(np.hstack([X_ref, theta_ref]), rng)),
            count,
            surrogate.tensor(surrogate.cube(pending)),
            Feasibility(surrogate),
        )

    def _influential(self, fit: Estimate, count: int, rng: np.random.Generator) -> Array:
        """Draw the field's inputs in proportion to their leverage on the estimate."""
        leverage = (fit.precision * fit.variance_of(fit.jacobian)).sum(1) + 1e-12
        positions = (np.arange(count) + rng.random()) / count * leverage.sum()
        return self.field.X[leverage.cumsum()[:-1].searchsorted(positions)]

    def _candidates(self, reference: Array, rng: np.random.Generator) -> Array:
        """Mix the reference points, points at all distances from them, and the whole cube."""
        space = self._problem.space
        near = np.tile(reference, (2, 1))
        near += 10 ** rng.uniform(-2, -0.5, (len(near), 1)) * rng.standard_normal(near.shape)
        everywhere = sampling.shifted_sobol(128, space.dim, rng)
        return np.vstack([reference, space.confine(near), everywhere])


def reference_inputs(X: Array) -> Array:
    """Return inputs like ``X``, mixed with the rest of the range if ``X`` shows too few of them."""
    distinct = len(np.unique(X[sampling.evenly(len(X), 10 * _REFERENCE)], axis=0))
    uniform = round(_REFERENCE / 2 * max(0.0, 1 - distinct / _REPRESENTATIVE))
    rows = np.linspace(0, len(X) - 1, _REFERENCE - uniform).round().astype(int)
    return np.vstack([X[rows], sampling.sobol(_REFERENCE, X.shape[1])[:uniform]])
