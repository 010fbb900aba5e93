"""The calibration loop of Sürer, Chen and Shashaani (Algorithm 2), as published."""

from collections.abc import Sequence

import numpy as np

from botwin.calibration.design import references, space_filling
from botwin.calibration.design.choosing import Focus, by_criterion
from botwin.calibration.design.conclusion import Conclusion
from botwin.calibration.design.mode import Mode
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.inference import checks
from botwin.calibration.inference.density import Widening
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, estimate
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.observations.learning import ROUNDS, NoiseLearner
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import residuals_of
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.simulation.runs import Point
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate

_THOROUGH = 4  # starts of the last search, besides two for each parameter


class PaperPlanner:
    """Looks only at the current estimate, over the whole range of the inputs, to the last run.

    Args:
        surrogate: The runs so far and their emulator.
        observed: The measurements.
        options: How to choose.
    """

    def __init__(
        self, surrogate: Surrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        self.surrogate, self.options, self._space = surrogate, options, surrogate.problem.parameters
        self._noise = NoiseLearner(observed, choosing=False)  # which only allows for censoring
        self._starts = space_filling.starts(self._space, options)

    def satisfied(self) -> bool:
        """Never stop before the budget is spent."""
        return False

    @serial_blas()
    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose up to ``count`` points: the initial design first, then by the criterion."""
        surrogate, options, observed = self.surrogate, self.options, self._noise.observed
        running, asked = surrogate.cube(pending), len(surrogate.runs) + len(pending)
        rng = np.random.default_rng([options.seed, 1, asked])
        if options.criterion.factory is None and asked >= options.initial:
            points = space_filling.fixed_design(surrogate, options, observed.X, asked)
        elif space_filling.is_complete(surrogate, options):
            fit = self._estimate(1 if self._starts else 2)
            self._starts, draws = [fit.theta], fit.theta[None]
            at_field = options.criterion.name == "eivar"
            X_ref = (references.field_inputs if at_field else references.range_inputs)(observed.X)
            focus = Focus(observed, lambda: fit, draws, draws, lambda: fit.theta, X_ref)
            points = by_criterion(surrogate, options, focus, count, running, rng)
        else:
            points = space_filling.first_runs(surrogate, options, None, count, running, rng)
        return [surrogate.problem.space.point(row) for row in points[:count]]

    @serial_blas()
    def estimate(self) -> Estimate:
        """Return the plain least-squares fit on the emulator's mean (eq. 4)."""
        surrogate, searches = self.surrogate, _THOROUGH + 2 * self._space.dim
        fit = self._estimate(searches)
        for _ in range(ROUNDS if self._noise.adapts else 0):
            self._noise.learn(surrogate, fit, Widening.of(surrogate).variance)
            self._starts = [fit.theta]
            fit = self._estimate(0)
            if not self._noise.stale(surrogate, fit.theta):
                break
        return fit

    @serial_blas()
    def conclusion(self) -> Conclusion:
        """Return that estimate, and what cross-validation can say of it."""
        fit, surrogate, domain = self.estimate(), self.surrogate, Domain(self.surrogate)
        residuals = residuals_of(surrogate, Whitener(self._noise.observed, fit.discrepancy))
        inflation = Widening.of(surrogate).variance
        likelihood = Likelihood.of(residuals, self._space)
        seed = [self.options.seed, 10]
        mode = Mode(likelihood, fit.theta, domain.allows, inflation, seed, tails=True)
        error = mode.standard_errors(surrogate.resolution)
        warnings = [*checks.cross_validation(surrogate)]
        if error > self.options.acceptable:
            warnings.append(checks.unsettled(error))
        converged = not warnings
        warnings += checks.at_failures(self._space, fit, domain)
        widening, notes = Widening(inflation, error, mode.draws), [checks.unverified(surrogate)]
        return Conclusion(fit, self._noise, converged, warnings, False, widening, notes)

    def _estimate(self, searches: int) -> Estimate:
        surrogate, observed = self.surrogate, self._noise.observed
        slices, allowed = surrogate.slices(observed.X), Domain(surrogate).surely_allows
        starts: list[Array] = self._starts
        fit = estimate(
            slices, observed, self._space, starts=starts, searches=searches, allowed=allowed
        )
        if self.options.discrepancy:
            return with_discrepancy(surrogate, observed, fit, refit=False, restricted=False)
        return fit
