"""Very many readings of a simulator of single ones, averaged over cells of nearby inputs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from botwin.calibration.inference.noise import ObservationModel
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly

MOST_ROWS = 4000  # that are used as they are
_CELLS = 1000


class Bins:
    """Gives each row to the nearest of an even sample of them.

    A cell's reading is the prediction at its own row, plus the mean residual of all its rows. So
    the simulator need not be flat across a cell: only its change with the parameters must be.
    """

    def __init__(self, observed: ObservationModel) -> None:
        self._observed = observed
        X = np.column_stack([observed.X, np.zeros(len(observed.X))])  # there may be no inputs
        distinct = np.unique(X, axis=0)
        centres = distinct[evenly(len(distinct), _CELLS)]
        self._cell, self._X = KDTree(centres).query(X)[1], centres[:, :-1]
        self._counts = self._summed(observed.seen)

    def averaged(
        self, predict: Callable[[Array], Array] | None, scale: Array
    ) -> tuple[ObservationModel, Array]:
        """Return the cells' readings, and each output's standardised scatter within the cells.

        Args:
            predict: Maps ``n x q`` inputs to ``n x m`` predictions near the estimate, if any.
            scale: The ``m`` standard deviations of one reading, which the cells take as known.
        """
        observed, counts = self._observed, self._counts
        residuals = observed.residuals(predict(observed.X) if predict else np.zeros(1))
        means = self._summed(residuals) / counts.clip(1)
        within = (((residuals - means[self._cell]) * observed.seen / scale) ** 2).sum(0)
        Y = np.where(counts > 0, means + (predict(self._X) if predict else 0), np.nan)
        shape = scale / np.sqrt(counts.clip(1))
        return replace(observed, X=self._X, Y=Y, shape=shape, prior_sample_size=np.inf), within

    @property
    def spare(self) -> Array:
        """For each output, how many more readings there are than cells."""
        return self._counts.sum(0) - (self._counts > 0).sum(0)

    def _summed(self, values: Array) -> Array:
        return np.array([np.bincount(self._cell, each, len(self._X)) for each in values.T]).T


def binned_for_design(
    bins: Bins, observed: ObservationModel, predict: Callable[[Array], Array] | None
) -> ObservationModel:
    """Return the cells under the noise that was given, or else that which they show within."""
    m = observed.Y.shape[1]
    if np.isinf(observed.prior_sample_size):
        return bins.averaged(predict, observed.shape * np.ones(m))[0]
    cells, within = bins.averaged(predict, np.ones(m))
    noise = np.sqrt(within / bins.spare.clip(1))
    return replace(
        cells,
        shape=cells.shape * np.where(noise > 0, noise, 1e-9 * np.nanstd(observed.Y, 0) + 1e-150),
    )
