"""Active learning for calibration (Algorithm 2): fit, estimate, and choose the next runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botwin.calibration import designs, references, sampling, stopping
from botwin.calibration.criteria import CRITERIA, DesignState, imse
from botwin.calibration.discrepancy import with_discrepancy
from botwin.calibration.estimation import Estimate, Field, estimate
from botwin.calibration.feasibility import Feasibility
from botwin.calibration.likelihood import reading_covariances
from botwin.calibration.options import DesignOptions
from botwin.calibration.search import maximise
from botwin.calibration.surrogate import Surrogate
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.simulation.runs import Point

_THOROUGH = 4  # starts of a thorough search, besides two for each parameter
_SHARING = 8.0  # nats behind the best within which an optimum has a share of the posterior
_REPLICATE_BONUS = 0.005  # nats that a stochastic run may give up to repeat an earlier point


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
        criterion = options.criterion
        if options.published and criterion.name != "eivar":
            self._X_ref = references.range_inputs(field.X)
        else:
            self._X_ref = criterion.inputs(field.X if X_ref is None else X_ref)
        self._least = len(surrogate.runs) + least
        self._starts = [] if start is None else [start]
        self._assessed: tuple[int, Assessment] | None = None

    def satisfied(self) -> bool:
        """Say whether to stop before the budget is spent."""
        adaptive = self.options.criterion.factory is not None
        may = self.options.stop_early and adaptive and len(self.surrogate.runs) >= self._least
        return may and self._ready() and self.assess().settled

    @serial_blas()
    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose up to ``count`` points: the initial design first, then by the criterion."""
        space, options = self._problem.space, self.options
        asked = len(self.surrogate.runs) + len(pending)
        rng = np.random.default_rng([options.seed, 1, asked])
        if asked < options.initial:
            points = designs.initial_design(self.surrogate, options)[asked:][:count]
        elif options.criterion.factory is None:
            points = designs.fixed_design(self.surrogate, options, self.field.X, asked)[:count]
        elif not self._ready():
            taken = self.surrogate.cube([*(run.point for run in self.surrogate.runs), *pending])
            points = designs.far_from(self.surrogate, taken, count, rng)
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
        searches = _THOROUGH + 2 * self._problem.parameters.dim
        fit = self._estimate(searches, cautious=not self.options.published)
        if fit.bias is not None and not self.options.published:
            fit = with_discrepancy(self.surrogate, self.field, fit, searches=2)
        return fit

    def _estimate(self, searches: int, *, cautious: bool = False) -> Estimate:
        surrogate, field, space = self.surrogate, self.field, self._problem.parameters
        fit = estimate(
            surrogate.slices(field.X),
            field,
            space,
            starts=self._starts,
            searches=searches,
            cautious=cautious,
        )
        if self.options.discrepancy:
            fit = with_discrepancy(surrogate, field, fit, published=self.options.published)
        return fit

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
        fit = self._estimate(1 if self._starts else 2)
        if self.options.published:
            return Assessment(fit)
        error = stopping.emulator_error(surrogate, field, fit, self._X_ref)
        excess = max(error.over(self._tolerance), 1e-9) * np.sqrt(surrogate.overconfidence)
        if excess > 1 and error.in_predictions > self._tolerance.noise / 2:
            return Assessment(fit, error)
        rival = stopping.rival(surrogate, field, fit, self._tolerance.margin)
        if rival is None and excess <= 1 and self._tolerance.margin:
            rival = self._neglected_mode()
        settled = bool(rival is None and excess <= 1) and all(surrogate.diagnose().passed)
        return Assessment(fit, error, rival, settled)

    def _neglected_mode(self) -> Array | None:
        """Return another optimum that shares the posterior, if the emulator is too poor there."""
        fit = self._estimate(_THOROUGH + 2 * self._problem.parameters.dim)
        for mode in references.local_modes(self.surrogate, self.field, fit, _SHARING):
            error = stopping.emulator_error(self.surrogate, self.field, mode, self._X_ref)
            if error.over(self._tolerance) > 1.5:
                return mode.theta
        return None

    def _by_criterion(
        self, count: int, pending: Sequence[Point], rng: np.random.Generator
    ) -> Array:
        surrogate, criterion, now = self.surrogate, self.options.criterion, self.assess()
        X_ref = self._X_ref
        if criterion.name == "auto" and now.error is not None:
            doubt = now.error.in_estimate**2 * surrogate.overconfidence
            if doubt > self._tolerance.standard_errors**2:
                criterion, X_ref = CRITERIA["eivar"], references.field_inputs(self.field.X)
        assert criterion.factory is not None
        factory = criterion.factory
        if now.rival is not None and criterion.parameters != "range":
            # EIVAR gives a long shot no weight, so it would never be settled.
            factory = factory if criterion.name == "custom" else imse
            theta_ref, log_weights = np.tile(now.rival, (len(X_ref), 1)), np.zeros(len(X_ref))
        else:
            theta_ref, log_weights = self._parameters(criterion.parameters, now, rng)
            if criterion.inputs is references.likely_inputs and not self.options.published:
                influential = references.influential_inputs(
                    self.field, now.fit, len(X_ref) // 2, rng
                )
                X_ref = np.vstack([X_ref[::2], influential])
        candidates, bonus = self._candidates(X_ref, theta_ref, rng)
        return maximise(
            factory(self._state(now.fit, X_ref, theta_ref, log_weights)),
            surrogate.tensor(candidates),
            count,
            surrogate.tensor(surrogate.cube(pending)),
            Feasibility(surrogate),
            bonus=surrogate.tensor(bonus),
            # IMSE is smooth, and in so few columns the candidates are dense enough.
            polish=factory is not imse or self._problem.space.dim > 2,
        )

    def _parameters(
        self, where: str, now: Assessment, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the reference parameters and their log weights."""
        space, fit = self._problem.parameters, now.fit
        if where == "posterior" and now.error is not None:
            return references.uncertain_parameters(
                self.surrogate, self.field, fit, now.error.shift, rng
            )
        if where != "estimate":
            theta = sampling.shifted_sobol(references.COUNT, self._X_ref.shape[1] + space.dim, rng)[
                :, -space.dim :
            ]
        else:
            draws = rng.permutation(sampling.normal_sobol(references.COUNT, space.dim))
            reach = 0.0 if self.options.published else 1.5
            theta = space.confine(fit.theta + reach * draws @ sampling.matrix_root(fit.covariance))
        return theta, np.zeros(len(theta))

    def _state(
        self, fit: Estimate, X_ref: Array, theta_ref: Array, log_weights: Array
    ) -> DesignState:
        surrogate, field, tensor = self.surrogate, self.field, self.surrogate.tensor
        offset, loadings = surrogate.linear_map(field.X)
        return DesignState(
            model=surrogate.emulator,
            theta=tensor(fit.theta),
            X_ref=tensor(X_ref),
            theta_ref=tensor(theta_ref),
            log_prior=tensor(self._problem.parameters.log_prior(theta_ref).sum(-1)),
            log_weights=tensor(log_weights),
            field_X=tensor(field.X),
            field_Y=tensor(field.Y) - offset,
            noise=tensor(np.mean(fit.scale**2, axis=0)),
            covariance=reading_covariances(surrogate, field, fit),
            discrepancy_kernel=None if fit.bias is None else fit.bias.kernel,
            loadings=loadings,
            loadings_ref=surrogate.linear_map(X_ref)[1],
        )

    def _candidates(
        self, X_ref: Array, theta_ref: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Mix the field's inputs and the reference ones, points near those, and the whole cube.

        Returns:
            The candidates, and a bonus on each one's score.
        """
        surrogate, space = self.surrogate, self._problem.space
        inputs = np.vstack([X_ref, rng.permutation(references.field_inputs(self.field.X))])
        paired = surrogate.points(inputs, np.resize(theta_ref, (len(inputs), theta_ref.shape[1])))
        near = paired + 10 ** rng.uniform(-2.5, -0.5, (len(paired), 1)) * rng.standard_normal(
            paired.shape
        )
        everywhere = sampling.shifted_sobol(128, space.dim, rng)
        fresh = np.vstack([paired, space.confine(near), everywhere])
        if self._problem.curve:  # scoring costs more, and there are fewer columns to cover
            fresh = fresh[::3]
        fresh = np.unique(fresh, axis=0)
        again = surrogate.cube(
            [run.point for run in surrogate.successes if self._problem.stochastic]
        )
        bonus = np.repeat([0.0, _REPLICATE_BONUS], [len(fresh), len(again)])
        return np.vstack([fresh, again]), bonus
