"""Very many readings of a simulator of single ones, averaged over cells of nearby inputs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly

MOST_ROWS = 4000  # that are used as they are
_CELLS = 1000


class Bins:
    """Gives each row to the nearest of an even sample of them.

    A cell's reading is the prediction at its own row, plus the mean residual of all its rows. So
    the simulator need not be flat across a cell: only its change with the parameters must be.
    """

    def __init__(self, X: Array) -> None:
        X = np.column_stack([X, np.zeros(len(X))])  # there may be no inputs
        distinct = np.unique(X, axis=0)
        centres = distinct[evenly(len(distinct), _CELLS)]
        self._cell, self._X = KDTree(centres).query(X)[1], centres[:, :-1]

    def averaged(
        self, observed: ObservationModel, predict: Callable[[Array], Array] | None, scale: Array
    ) -> tuple[ObservationModel, Array, Array]:
        """Average the rows' readings by their weights.

        Args:
            observed: The readings.
            predict: Maps ``n x q`` inputs to ``n x m`` predictions near the estimate, if any.
            scale: The standard deviations of the readings, which the cells take as known.

        Returns:
            The cells' readings; each output's standardised sum of squares within the cells; and
            how many more readings it has than cells.
        """
        weights, filled = observed.weights / scale**2, self._summed(observed.seen) > 0
        residuals = observed.residuals(predict(observed.X) if predict else np.zeros(1))
        precision = np.where(filled, self._summed(weights), weights.max(0))
        means = self._summed(weights * residuals) / precision
        within = (weights * (residuals - means[self._cell]) ** 2).sum(0)
        Y = np.where(filled, means + (predict(self._X) if predict else 0), np.nan)
        cells = ObservationModel(self._X, Y, precision**-0.5, known=True)
        return cells, within, observed.seen.sum(0) - filled.sum(0)

    def for_design(
        self, observed: ObservationModel, predict: Callable[[Array], Array] | None
    ) -> ObservationModel:
        """Return the cells under the noise that is known, or else that which they show within.

        Correlated noise is taken as the independent noise that would leave a mean as uncertain.
        """
        if observed.noises or observed.stated.all():
            scale = observed.shape * np.sqrt(observed.redundancy)
            return self.averaged(observed, predict, scale)[0]
        scale = np.where(observed.stated, observed.shape, 1.0)
        cells, within, spare = self.averaged(observed, predict, scale)
        noise, least = np.sqrt(within / spare.clip(1)), 1e-9 * np.nanstd(observed.Y, 0) + 1e-150
        levels = np.where(observed.stated, 1.0, np.where(noise > 0, noise, least))
        return replace(cells, shape=cells.shape * levels)

    def _summed(self, values: Array) -> Array:
        return np.array([np.bincount(self._cell, each, len(self._X)) for each in values.T]).T
