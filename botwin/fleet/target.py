"""The posteriors of some units together, as the target of the planner.

An error ``e`` in a unit's predictions, in units of its noise, moves its posterior by no more than
about ``|e|`` standard errors (Stuart and Teckentrup, "Posterior consistency for Gaussian process
approximations of Bayesian posterior distributions", 2018). That length, averaged over the unit's
draws and shared among its parameters, is the unit's error. Each run lowers the sum of their squares
as far as it can.

An error that is small for each unit may be the same for them all, and then it does not average
away: the population's mean and the shared parameters are known far better than any one unit is.
That common error is measured too, by the sandwich formula, from the error in their score
``Jᵀr``. One part of it is the error in the residuals ``r``. The other is that in the slopes ``J``,
which is the larger along a ridge, where the true slopes are nearly zero. The runs stop when the
units' errors and the common one are all small.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from botwin.calibration.design.choosing import Focus
from botwin.calibration.design.planner import Errand
from botwin.calibration.design.references import COUNT
from botwin.calibration.design.verification import Trial, Verification
from botwin.calibration.design.wild import WildRuns
from botwin.calibration.inference.estimate import linearised
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.fleet.inference import settings
from botwin.fleet.inference.readings import Forward, Readings
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, farthest_first, matrix_root, systematic
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.slices import Slices
from botwin.surrogate.surrogate import Surrogate

_MEASURED = 4  # draws of each unit at which its error is measured
_NEAR = 0.1  # of the spread of the draws, within which a run is at the estimate
_PATCHES = 8  # of a local emulator, for the units that do not belong
_UNITS = 16  # that stand for all, where the common error is measured
_INPUTS = 32  # likewise
_SAMPLES = 48  # draws of the emulator's error there
_ROWS = 200  # that a patch is fitted for


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """Where ``U`` units with ``N`` rows are thought to be.

    Attributes:
        theta: ``g x U x p`` draws, within the ranges.
        belongs: The mask of the units that belong to the population.
        scales: The ``N x m`` scales of their noise.
        influence: ``N x m x p``, the `Response.influence`.
        displacements: ``p x U x p``, the `Response.displacements`.
        own: How many of the parameters are not shared.
    """

    theta: Array
    belongs: Array
    scales: Array
    influence: Array
    displacements: Array
    own: int


class UnitsTarget:
    """Measures one emulator's error at the draws of the units that it serves.

    Args:
        surrogate: The runs, and their emulator.
        readings: The units'.
        verification: The emulator's record so far, which is added to.
    """

    ready = True
    _now: Whereabouts

    def __init__(
        self, surrogate: Surrogate, readings: Readings, verification: Verification
    ) -> None:
        self.surrogate = surrogate
        self.verification = verification
        self._readings = readings
        self._space = surrogate.problem.parameters
        self._wild = WildRuns(surrogate.problem, readings.pooled.X, readings.pooled.Y)
        self._stated: tuple[Array, float] | None = None  # the squares of both kinds of error
        self._estimate: Array | None = None  # as it was last given to be checked

    def follow(self, now: Whereabouts) -> None:
        """Aim at some new draws."""
        self._now = now
        self._stated = None

    def wild(self, first: int) -> set[int]:
        """As for `Examinee`. Earlier runs have been judged."""
        found = self._wild.among(self.surrogate.runs)
        return {*self.surrogate.wild, *(index for index in found if index >= first)}

    def trial(self, index: int) -> Trial:
        """As for `Examinee`. Every run is for some unit."""
        at_estimate = False
        space = self._space
        if self._estimate is not None:
            spread = space.difference(self._now.theta, self._estimate).std((0, 1))
            gap = space.difference(self.surrogate.parameters[index], self._estimate)
            at_estimate = bool((abs(gap) <= _NEAR * spread + 1e-6).all())
        return Trial.of(self.surrogate, index, self._noise**2, at_estimate)

    def learn(self, first: int) -> None:
        """Spread a local emulator over the units. Any other catches up by itself."""
        self._stated = None
        if isinstance(self.surrogate, LocalSurrogate):
            X = self._readings.pooled.X
            self.surrogate.cover(self._clusters(), X[evenly(len(X), _ROWS)], self._noise)

    def errand(self, left: int, *, spare: bool = False) -> Errand | None:
        """Return none, since the chains keep track of the modes."""
        return None

    def reconsider(self) -> None:
        """Do nothing, since the chains learn the noise."""

    def error(self) -> float:
        """As for `Target`."""
        errors = self.unit_errors()
        typical = max(np.sqrt(np.mean(errors**2)), self.common_error())
        return float(max(typical / settings.AIM, errors.max() / settings.WORST))

    def unit_errors(self) -> Array:
        """Return each unit's error in its standard errors, as the emulator's tests show it."""
        return np.sqrt(self.verification.inflation(1.0) * self._measured()[0])

    def common_error(self) -> float:
        """Return that in the mean and the shared parameters, along their worst direction."""
        return float(np.sqrt(self.verification.inflation(1.0) * self._measured()[1]))

    def _measured(self) -> tuple[Array, float]:
        """Return the squares of both, from the variance that the emulator states.

        There is none for a unit that is known more finely than any number of runs could resolve.
        """
        readings = self._readings
        now = self._now
        if self._stated is None:
            forward = Forward(readings, [self.surrogate] * len(readings))
            ratios = forward.variance(now.theta[:_MEASURED]).mean(0) / now.scales**2
            by_row = (ratios * ~np.isnan(readings.pooled.Y)).sum(1)
            spread = self._space.difference(now.theta, now.theta[0]).std(0) / self._space.widths
            open_ = spread.max(1) >= self.surrogate.resolution
            of_units = np.bincount(readings.owners, by_row) / now.own * open_
            self._stated = of_units, self._common_variance() if open_.sum() > 1 else 0.0
        return self._stated

    def _common_variance(self) -> float:
        """Draw the emulator's error jointly, at a few units and inputs that stand for the rest."""
        readings = self._readings
        now = self._now
        theta = self._now.theta[0]
        units, like_unit = farthest_first(self._space.difference(theta, theta[0]), _UNITS)
        rows, like_row = farthest_first(readings.pooled.X, _INPUTS)
        slices = self.surrogate.slices(readings.pooled.X[rows])

        def gathered(by_row: Array) -> Array:
            sums = np.zeros((len(units), len(rows), *by_row.shape[1:]))
            np.add.at(sums, (like_unit[readings.owners], like_row), by_row)
            return sums

        moves = np.tensordot(self._drawn_errors(slices, theta[units]), gathered(now.influence), 3)
        of_residuals = moves.T @ moves / _SAMPLES

        weights = np.sqrt(gathered(~np.isnan(readings.pooled.Y) / now.scales**2))

        def cross_variogram(steps: Array) -> Array:
            """Return the ``p x p`` one of ``p x units x p`` steps, summed over the readings."""
            stepped = self._space.confine(theta[units] + steps)
            points = np.stack([theta[units], *stepped], axis=1)
            errors = self._drawn_errors(slices, points) * weights[:, None]
            changes = (errors[:, :, 1:] - errors[:, :, :1]).swapaxes(0, 2).reshape(len(steps), -1)
            return changes @ changes.T / _SAMPLES

        # What is left over a step of zero is the emulator's nugget, which is no error in a slope.
        steps = now.displacements[:, units]
        root = matrix_root(cross_variogram(steps) - cross_variogram(0 * steps))
        of_slopes = root @ root.T  # that difference, without any negative eigenvalues
        return float(np.linalg.eigvalsh(of_residuals + of_slopes)[-1])

    @torch.inference_mode()
    def _drawn_errors(self, slices: Slices, theta: Array) -> Array:
        """Return ``samples x ... x q x n x m`` draws, joint over ``... x q x p`` parameters."""
        joint = slices.joint(self.surrogate.tensor(theta))
        normal = np.random.default_rng(0).standard_normal((_SAMPLES, *theta.shape[:-1], joint.rank))
        return joint.errors(self.surrogate.tensor(normal)).cpu().numpy()

    def focus(self, rng: np.random.Generator) -> Focus:
        """Return pairs of a reading's inputs and a draw of its unit, the worse units more often."""
        readings = self._readings
        theta = self._now.theta
        space = self._space
        weights = (self.unit_errors() ** 2 + 1e-300) / np.bincount(readings.owners)
        rows = systematic(weights[readings.owners], COUNT, rng)
        if isinstance(self.surrogate, LocalSurrogate):  # whose first draw chooses the patch
            rows = rows[np.argsort(-self.unit_errors()[readings.owners[rows]], kind="stable")]
        draws = theta[rng.integers(len(theta), size=COUNT), readings.owners[rows]]

        X = readings.pooled.X[rows]
        observed = ObservationModel(X, readings.pooled.Y[rows], self._noise, known=True)
        every = theta.reshape(-1, space.dim)
        gaps = space.difference(every, every[0])
        typical = every[((gaps - np.median(gaps, axis=0)) ** 2).sum(1).argmin()]
        fit = partial(linearised, self.surrogate.slices(X), observed, space, typical)

        def estimate() -> Array:
            self._estimate = typical
            return typical

        some = every[evenly(len(every), 4 * COUNT)]
        return Focus(observed, fit, draws, some, estimate, X_ref=X, aligned=True)

    @property
    def _noise(self) -> Array:
        return np.asarray(np.median(self._now.scales, axis=0))

    def _clusters(self) -> list[Array]:
        """Return the draws of the units that belong, and then of each cluster of the others."""
        theta = self._now.theta
        belongs = self._now.belongs
        p = self._space.dim
        clusters = [theta[:, belongs].reshape(-1, p)] if belongs.any() else []
        if not belongs.all():
            others = theta[:, ~belongs]
            numbers = farthest_first(others[0], _PATCHES)[1]
            clusters += [others[:, numbers == each].reshape(-1, p) for each in np.unique(numbers)]
        return clusters
