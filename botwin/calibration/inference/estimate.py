"""The global least-squares estimate on the emulator's mean (eq. 4), and the noise level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.multistart import local_optima
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import ReadingResiduals
from botwin.problem.ranges import Array, Space
from botwin.surrogate.discrepancies import Discrepancies
from botwin.surrogate.slices import Slices


@dataclass(frozen=True)
class Estimate:
    """A fit, with its local linear model.

    Attributes:
        theta: ``p`` parameters in the unit cube.
        residuals: ``n x m`` readings less predictions, with zero where one is missing.
        jacobian: The ``n x m x p`` derivative of the predictions.
        scale: The ``n x m`` noise scales.
        precision: The ``n x m`` information in each reading, with zero where one is missing.
        influence: ``Σ⁻¹J``, ``n x m x p``: how an error in each reading pulls on the parameters.
        prior: The ``p`` precisions that are known without data.
        others: Other local optima that the search met.
        discrepancy: The discrepancy, if there is one. It has been taken off the residuals.
    """

    theta: Array
    residuals: Array
    jacobian: Array
    scale: Array
    precision: Array
    influence: Array
    prior: Array
    others: tuple[Array, ...] = ()
    discrepancy: Discrepancies | None = None

    @cached_property
    def information(self) -> Array:
        """The ``p x p`` information in the readings."""
        return np.tensordot(self.jacobian, self.influence, ((0, 1), (0, 1)))

    @cached_property
    def covariance(self) -> Array:
        """The ``p x p`` covariance of the estimate, kept finite by the prior."""
        root = np.sqrt(np.outer(self.prior, self.prior))
        values, vectors = np.linalg.eigh(self.information / root)
        return (vectors / (values.clip(0) + 1)) @ vectors.T / root

    def variance_of(self, jacobian: Array) -> Array:
        """Return the variance that the estimate's error gives predictions with this derivative."""
        return np.maximum(((jacobian @ self.covariance) * jacobian).sum(-1), 0.0)


def estimate(
    slices: Slices,
    observed: ObservationModel,
    space: Space,
    *,
    starts: Sequence[Array] = (),
    searches: int = 2,
    cautious: bool = False,
    allowed: Callable[[Array], Array] | None = None,
) -> Estimate:
    """Find the best fit over the whole range of the parameters: the mode, if there is a prior.

    Args:
        slices: The emulator at the field's inputs.
        observed: The measurements.
        space: The parameters' ranges.
        starts: As for `local_optima`, and so are the rest.
        searches: How many starts to add.
        cautious: Whether the emulator's variance counts against a value.
        allowed: Says which values are valid.
    """
    likelihood = Likelihood.of(ReadingResiduals(slices, Whitener(observed)), space)
    best, *others = local_optima(likelihood, starts, searches, allowed, cautious=cautious)
    return linearised(slices, observed, space, best, tuple(others))


def linearised(
    slices: Slices,
    observed: ObservationModel,
    space: Space,
    theta: Array,
    others: tuple[Array, ...] = (),
) -> Estimate:
    """Describe the fit at ``theta``."""
    mean, jacobian = slices.linearise(theta)
    residuals = observed.residuals(mean)
    level = observed.level(residuals, slices.spread, fitted=len(theta))
    scale = np.broadcast_to(level * observed.shape, residuals.shape)
    precision = observed.seen / scale**2
    prior = space.prior_precision
    root = np.sqrt(precision)
    influence = np.moveaxis(root * observed.solve(root * np.moveaxis(jacobian, 2, 0)), 0, 2)
    precision = precision * observed.reweighting
    return Estimate(theta, residuals, jacobian, scale, precision, influence, prior, others)
