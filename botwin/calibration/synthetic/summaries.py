"""From many statistics of a run to a few summaries, which are nearly normal.

Each statistic is put through the power transformation under which it is most nearly linear in the
parameters (Box and Cox, 1964; Yeo and Johnson, 2000). If there are more of them than parameters,
each parameter is then regressed on them, and the fitted values are the summaries: semi-automatic
ABC (Fearnhead and Prangle, 2012). The regression is cross-fitted. No run's summaries come from a
fit that has seen it, so they scatter as the measurements' do.

Any function of a realisation is a valid summary. A poor one costs precision, and brings no bias.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.calibration.synthetic import settings
from botwin.calibration.synthetic.regression import cross_fitted, residuals
from botwin.problem.ranges import Array
from botwin.sampling.points import matrix_root

_POWERS = np.linspace(-1.0, 3.0, 9)
_WORTH = 2.0  # nats that a power must gain over none
_WINSOR = 4.0  # standard deviations, beyond which a statistic of a curve counts for no more


@dataclass(frozen=True)
class PowerTransform:
    """Standardises each of ``f`` statistics, transforms it, and standardises it again.

    Attributes:
        centre: The statistics' medians.
        spread: Their standard deviations, which are infinite for one that never varies.
        powers: Yeo and Johnson's.
        offset: The means after that.
        scale: The standard deviations after it.
    """

    centre: Array
    spread: Array
    powers: Array
    offset: Array
    scale: Array

    @classmethod
    def fitted(cls, statistics: Array, points: Array) -> Self:
        """Fit to the ``n x f`` statistics of runs at ``n x d`` points. NaN counts as the median."""
        centre = np.ma.median(np.ma.masked_invalid(statistics), axis=0).filled(0.0)
        gaps, n = np.nan_to_num(statistics - centre), len(statistics)
        spread = np.where(gaps.std(0) > 1e-13 * abs(centre), gaps.std(0), np.inf)
        z, basis = gaps / spread, np.column_stack([np.ones(n), points])
        slopes = (np.sign(z) * np.log1p(abs(z))).sum(0)
        scores = []
        for power in _POWERS:
            squares = (residuals(basis, _yeo_johnson(z, power)) ** 2).sum(0) + 1e-300
            scores.append((power - 1) * slopes - n / 2 * np.log(squares) + _WORTH * (power == 1))
        powers = _POWERS[np.argmax(scores, axis=0)]
        moved = _yeo_johnson(z, powers)
        return cls(centre, spread, powers, moved.mean(0), moved.std(0) + 1e-300)

    @property
    def varying(self) -> Array:
        """The mask of the statistics that are kept."""
        return np.isfinite(self.spread)

    def __call__(self, statistics: Array) -> Array:
        """Return those that vary, of ``n x f`` statistics."""
        z = np.nan_to_num(statistics - self.centre) / self.spread
        return ((_yeo_johnson(z, self.powers) - self.offset) / self.scale)[:, self.varying]


@dataclass(frozen=True)
class Summariser:
    """Maps statistics to summaries.

    Attributes:
        transform: The first step.
        most: The size at which a transformed statistic is winsorised.
        matrix: The ``f x s`` map from those to the summaries.
    """

    transform: PowerTransform
    most: float
    matrix: Array

    @classmethod
    def fitted(cls, statistics: Array, points: Array, *, inputs: int) -> tuple[Self, Array]:
        """Learn summaries from some runs.

        Rows that have inputs of their own keep a summary for each statistic: which combination of
        them tells most would depend on those inputs.

        Args:
            statistics: The runs' ``n x f`` statistics.
            points: Their ``n x d`` inputs and whitened parameters.
            inputs: How many of those columns are inputs.

        Returns:
            The map, and the runs' ``n x s`` summaries.
        """
        transform = PowerTransform.fitted(statistics, points)
        summaries = transform(statistics)
        most, matrix = np.inf, np.eye(summaries.shape[1])
        if inputs or not matrix.size:
            return cls(transform, most, matrix), summaries
        if summaries.shape[1] > points.shape[1]:
            sites = np.unique(points, axis=0, return_inverse=True)[1].ravel()
            most, folds = _WINSOR, sites % settings.FOLDS
            summaries, matrix = cross_fitted(summaries.clip(-most, most), points, folds)
        # The emulator's outputs are independent, and so their scatter is made uncorrelated.
        scatter = residuals(np.column_stack([np.ones(len(points)), points]), summaries)
        covariance = scatter.T @ scatter / len(scatter)
        whitener = np.linalg.pinv(matrix_root(covariance), rtol=1e-7, hermitian=True)
        return cls(transform, most, matrix @ whitener), summaries @ whitener

    def __call__(self, statistics: Array) -> Array:
        """Return the ``n x s`` summaries of ``n x f`` statistics."""
        return self.transform(statistics).clip(-self.most, self.most) @ self.matrix


def _yeo_johnson(z: Array, powers: Array | float) -> Array:
    own = np.where(z >= 0, powers, 2 - powers) + 1e-9  # at 0 the formula is 0/0, and a log
    return np.asarray(np.sign(z) * np.expm1(own * np.log1p(abs(z))) / own)
