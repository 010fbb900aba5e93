"""The calibration loop of Sürer, Chen and Shashaani (Algorithm 2), as published."""

import numpy as np

from botwin.calibration.design import references
from botwin.calibration.design.planner import Assessment, CalibrationPlanner
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.surrogate.domain import Domain


class PaperPlanner(CalibrationPlanner):
    """Looks only at the current estimate, over the whole range of the inputs, to the last run."""

    _reach = 0.0

    def satisfied(self) -> bool:
        """Never stop before the budget is spent."""
        return False

    @serial_blas()
    def conclude(self) -> Estimate:
        """Return the plain least-squares fit on the emulator's mean (eq. 4)."""
        return self._estimate(self._thorough, allowed=Domain(self.surrogate).surely_allows)

    def _reference_inputs(self, X: Array) -> Array:
        if self.options.criterion.name == "eivar":
            return super()._reference_inputs(X)
        return references.range_inputs(X)

    def _with_discrepancy(self, fit: Estimate) -> Estimate:
        return with_discrepancy(self.surrogate, self.observed, fit, refit=False, restricted=False)

    def _assess(self) -> Assessment:
        return Assessment(self._estimate(1 if self._starts else 2))

    def _with_influential(self, X_ref: Array, fit: Estimate, rng: np.random.Generator) -> Array:
        return X_ref
