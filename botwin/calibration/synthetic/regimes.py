"""Runs that fall into two distinct kinds, as when an epidemic either takes off or dies out.

No one normal distribution describes both. But for any set ``A`` of realisations that holds ``y``,

    p(y | θ) = P(A | θ) p(y | θ, A),

so a classifier gives the first factor, and the emulator needs only the runs in ``A``: a hurdle
model. ``A`` is the regime that most of the measured realisations are in. Any others count by the
first factor alone. The identity holds wherever the line is drawn, so a false split brings no bias.

Reference: Cragg, "Some statistical models for limited dependent variables" (1971).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, log_expit

from botwin.calibration.synthetic import settings
from botwin.calibration.synthetic.regression import quadratic, residuals
from botwin.calibration.synthetic.summaries import PowerTransform
from botwin.problem.ranges import Array

_PRIOR = 0.05, 0.3, 1.0  # the precisions of the classifier's constant, slopes and curvatures
_NEWTON_STEPS = 20
_WINSOR = 3.0  # standard deviations


@dataclass(frozen=True)
class Split:
    """A plane that parts the regimes, among the transformed statistics.

    Attributes:
        transform: That of the statistics.
        direction: The plane's normal, towards the regime that is emulated.
        threshold: Its offset.
    """

    transform: PowerTransform
    direction: Array
    threshold: float

    @classmethod
    def found(
        cls, transform: PowerTransform, statistics: Array, points: Array, measured: Array
    ) -> Self | None:
        """Cut the runs where they scatter most, by Otsu's method, if that leaves a clear gap.

        Args:
            transform: That of the statistics.
            statistics: The runs' ``n x f`` statistics.
            points: Their ``n x p`` whitened parameters.
            measured: The ``r x f`` statistics of the data.
        """
        features, basis = transform(statistics), quadratic(points)
        if not features.size:
            return None
        direction = np.linalg.svd(residuals(basis, features), full_matrices=False)[2][0]
        scores = features @ direction
        threshold = _otsu(scores)
        design = np.column_stack([scores > threshold, basis])
        gap = np.linalg.lstsq(design, scores)[0][0]
        if abs(gap) <= settings.SEPARATE * residuals(design, scores).std():
            return None
        sign = 1 if np.mean(transform(measured) @ direction > threshold) >= 0.5 else -1
        return cls(transform, sign * direction, sign * threshold)

    def __call__(self, statistics: Array) -> Array:
        """Return the mask of the ``n x f`` statistics that are of the emulated regime."""
        return self.transform(statistics) @ self.direction > self.threshold


@dataclass(frozen=True)
class Hurdle:
    """The likelihood of the regimes that the measured realisations are in.

    Attributes:
        coefficients: Those of the log odds of the emulated regime, on a `quadratic`.
        inside: How many realisations are in it.
        outside: How many are not.
    """

    coefficients: Array
    inside: int
    outside: int

    @classmethod
    def fitted(cls, points: Array, runs: Array, measured: Array) -> Self:
        """Fit a logistic regression, with a normal prior, by Newton's method.

        Args:
            points: The runs' ``n x p`` whitened parameters.
            runs: The mask of those in the emulated regime.
            measured: That of the realisations.
        """
        basis, p = quadratic(points), points.shape[1]
        prior = np.diag(np.repeat(_PRIOR, [1, p, basis.shape[1] - p - 1]))
        coefficients = np.zeros(len(prior))
        for _ in range(_NEWTON_STEPS):
            chances = expit(basis @ coefficients)
            curvature = basis.T * (chances * (1 - chances)) @ basis + prior
            gradient = basis.T @ (runs - chances) - prior @ coefficients
            coefficients = coefficients + np.linalg.solve(curvature, gradient)
        return cls(coefficients, int(measured.sum()), int((~measured).sum()))

    def log_likelihood(self, points: Array) -> Array:
        """Return it at ``g x p`` whitened parameters."""
        odds = quadratic(points) @ self.coefficients
        return np.asarray(self.inside * log_expit(odds) + self.outside * log_expit(-odds))

    def standardised(self, points: Array) -> tuple[Array, Array, Array]:
        """Return Pearson's residual at the first of ``g x p`` points, as `linearised` takes it.

        It is winsorised, since one realisation of a rare regime is no change in the parameters.
        """
        count = self.inside + self.outside
        chances = expit(quadratic(points) @ self.coefficients)
        deviation = np.sqrt(count * chances[0] * (1 - chances[0])) + 1e-12
        residual = np.clip((self.inside - count * chances[:1]) / deviation, -_WINSOR, _WINSOR)
        return residual, count * chances[:, None] / deviation, np.zeros((1, 0))


def _otsu(scores: Array) -> float:
    """Return the threshold that leaves the least variance within the two sides."""
    ordered, n = np.sort(scores), len(scores)
    below, sums = np.arange(1, n), ordered.cumsum()[:-1]
    between = below * (n - below) * (sums / below - (ordered.sum() - sums) / (n - below)) ** 2
    return float(ordered[between.argmax() :][:2].mean())
