"""The forward model as the likelihood sees it: whitened residuals, as a function of the parameters.

`ReadingResiduals` has a coordinate for each reading, and serves for any emulator. A local emulator
predicts by combinations of runs, so `PatchResiduals` needs no more coordinates than there are
runs, and its cost hardly depends on the number of readings.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol, Self

import numpy as np

from botwin.calibration.inference.misfit import Misfit, Whitener
from botwin.problem.ranges import Array
from botwin.surrogate.local import LocalSurrogate, Patch, nearest_patch
from botwin.surrogate.slices import Slices
from botwin.surrogate.surrogate import Surrogate

_ALIKE = 100.0  # χ² for each parameter, within which a run is like the best one, however far off


class Residuals(Protocol):
    """The predictions less the readings, whitened, in ``k`` coordinates."""

    @property
    def misfit(self) -> Misfit:
        """What scores them."""

    def __call__(self, theta: Array) -> Array:
        """Return the ``g x k`` residuals at ``g x p`` parameters."""

    def jacobians(self, theta: Array) -> Array:
        """Return their ``g x k x p`` derivatives."""

    def squared_errors(self, theta: Array) -> Array:
        """Return roughly the ``g x m`` sums of each output's `variances`, at little cost."""

    def variances(self, theta: Array) -> Array:
        """Return the ``g x k`` variances of the emulator's error in them."""

    def error_factor(self, theta: Array) -> Array:
        """Return a ``k x l`` factor of that error's covariance, averaged over ``g x p`` values."""


class ReadingResiduals:
    """The `Residuals` of an emulator at the measurements' inputs, one for each reading."""

    def __init__(self, slices: Slices, whiten: Whitener) -> None:
        self._slices, self._whiten = slices, whiten
        observed = whiten.observed
        self._precision = observed.weights / np.square(observed.shape)
        if whiten.discrepancy is not None:
            self._precision = observed.seen / whiten.discrepancy.total_variances()
        self.misfit = Misfit.of(whiten, slices.spread**2 * self._precision.max(0))

    def __call__(self, theta: Array) -> Array:
        """As for `Residuals`."""
        return self._whiten(self._slices.mean(theta) - self._whiten.observed.Y)

    def jacobians(self, theta: Array) -> Array:
        """As for `Residuals`."""
        slices = self._slices
        found = (
            slices.linearise(theta[0])[1][None] if len(theta) == 1 else slices.tangents(theta)[1]
        )
        return self._whiten(np.moveaxis(found, -1, 1)).swapaxes(1, 2)

    def squared_errors(self, theta: Array) -> Array:
        """As for `Residuals`."""
        return self._slices.typical_variance(theta) * self._precision.sum(0)

    def variances(self, theta: Array) -> Array:
        """As for `Residuals`, with no regard for the correlation between readings."""
        variances = self._slices.variance(theta) * self._precision
        return variances.swapaxes(1, 2)[:, self._whiten.observed.seen.T]

    def error_factor(self, theta: Array) -> Array:
        """As for `Residuals`."""
        return self._whiten(np.moveaxis(self._slices.error_factor(theta), -1, 0)).T


class RunBasis:
    """Each run's whitened residuals, in an orthonormal basis of those of all the runs.

    It is built by Gram-Schmidt, an output at a time, and is empty until `update`.

    Args:
        surrogate: The runs.
        whiten: The measurements.

    Attributes:
        theta: The ``n x p`` parameters of the runs.
        vectors: Their ``n x k`` coordinates, which are zero for a run that failed.
        misfit: What scores those.
        costs: Each run's negative log posterior density, or infinity if it is of no use.
    """

    def __init__(self, surrogate: LocalSurrogate, whiten: Whitener) -> None:
        self.surrogate, self.whiten = surrogate, whiten
        self.space = surrogate.problem.parameters
        self.matched = surrogate.match(whiten.observed.X)
        self._counts = whiten.observed.seen.sum(0)
        self._bases: list[list[Array]] = [[] for _ in self._counts]
        self._outputs = np.empty(0, dtype=int)
        self.misfit = replace(Misfit.of(whiten, 0.0 * self._counts), outputs=self._outputs)
        self.vectors = np.empty((0, 0))
        self.theta = np.empty((0, self.space.dim))
        self.costs = np.empty(0)

    def update(self) -> Self:
        """Catch up with the surrogate's runs."""
        surrogate, failed = self.surrogate, self.surrogate.failed
        early = len(self.vectors) - failed[: len(self.vectors)].sum() <= self.space.dim
        for index in range(len(self.vectors), len(surrogate.runs)):
            self.vectors = np.pad(self.vectors, ((0, 1), (0, 0)))
            if surrogate.runs[index].outputs:
                residuals = surrogate.at([index], self.matched)[0] - self.whiten.observed.Y
                white = self.whiten(residuals.clip(-1e100, 1e100))
                for output, each in enumerate(np.split(white, self._counts.cumsum()[:-1])):
                    self._add(output, each)
        self.misfit = replace(self.misfit, outputs=self._outputs)
        if early:  # the first runs say what is ordinary
            first = self.misfit.squares(self.vectors[~failed][: self.space.dim + 1])
            least = np.where(first > 0, first, first.max(0, initial=0)).min(0, initial=1e200)
            floor = Misfit.of(self.whiten, least / self._counts.clip(1)).floor
            self.misfit = replace(self.misfit, floor=floor)
        self.theta = surrogate.parameters
        usable = ~failed & self.space.allows(self.theta)
        costs = self.misfit.cost(self.vectors) + self.space.penalty(self.theta)
        self.costs = np.where(usable, costs, np.inf)
        return self

    def patch_around(self, anchor: int, logs: Array | None, *, local: bool = True) -> Patch:
        """Fit a local emulator around one of the runs, starting from any earlier ``logs``."""
        here = self.vectors[anchor]
        changes = (self.vectors - here) * self.misfit.weights(here)
        alike = (changes**2).sum(1) < _ALIKE * self.space.dim
        return Patch.around(
            self.surrogate, self.theta, anchor, changes.__getitem__, logs, local=local, also=alike
        )

    def _add(self, output: int, residuals: Array) -> None:
        """Project the latest run's residuals, and extend the basis by what is left of them."""
        basis, size = self._bases[output], np.linalg.norm(residuals)
        coordinates = np.zeros(len(basis))
        for _ in range(2):  # the second pass restores the orthogonality that rounding spoils
            for i, direction in enumerate(basis):
                share = direction @ residuals
                coordinates[i] += share
                residuals = residuals - share * direction
        self.vectors[-1, self._outputs == output] = coordinates
        left = np.linalg.norm(residuals)
        if left > 1e-14 * size and len(basis) < len(residuals):
            basis.append(residuals / left)
            self.vectors = np.pad(self.vectors, ((0, 0), (0, 1)))
            self.vectors[-1, -1] = left
            self._outputs = np.append(self._outputs, output)


class PatchResiduals:
    """The `Residuals` of the nearest of some local emulators, in a `RunBasis` as it now stands."""

    def __init__(self, basis: RunBasis, patches: Sequence[Patch]) -> None:
        self.misfit, self._patches = basis.misfit, patches
        self._anchors = [basis.vectors[each.anchor] for each in patches]
        self._coefficients = [
            patch.coefficients(basis.vectors[patch.others] - anchor)
            for patch, anchor in zip(patches, self._anchors, strict=True)
        ]

    def __call__(self, theta: Array) -> Array:
        """As for `Residuals`."""
        residuals = np.empty((len(theta), len(self.misfit.outputs)))
        for i, rows in nearest_patch(self._patches, theta):
            features = self._patches[i].features(theta[rows])
            residuals[rows] = self._anchors[i] + features @ self._coefficients[i]
        return residuals

    def jacobians(self, theta: Array) -> Array:
        """As for `Residuals`."""
        jacobians = np.empty((len(theta), len(self.misfit.outputs), theta.shape[1]))
        for i, rows in nearest_patch(self._patches, theta):
            jacobians[rows] = self._patches[i].jacobians(theta[rows], self._coefficients[i])
        return jacobians

    def squared_errors(self, theta: Array) -> Array:
        """As for `Residuals`."""
        return self.misfit.squares(np.sqrt(self.variances(theta)))

    def variances(self, theta: Array) -> Array:
        """As for `Residuals`."""
        variances = np.empty((len(theta), len(self.misfit.outputs)))
        for i, rows in nearest_patch(self._patches, theta):
            sizes = (self._coefficients[i] ** 2).mean(0)
            variances[rows] = self._patches[i].variance(theta[rows])[:, None] * sizes
        return variances

    def error_factor(self, theta: Array) -> Array:
        """As for `Residuals`."""
        factors = []
        for i, rows in nearest_patch(self._patches, theta):
            share = self._patches[i].variance(theta[rows]).sum() / len(theta)
            factors.append(self._coefficients[i].T * np.sqrt(share / len(self._coefficients[i])))
        return np.hstack(factors)


def residuals_of(surrogate: Surrogate, whiten: Whitener) -> Residuals:
    """Return a surrogate's residuals in the form that costs least."""
    if isinstance(surrogate, LocalSurrogate):
        return PatchResiduals(RunBasis(surrogate, whiten).update(), surrogate.patches)
    return ReadingResiduals(surrogate.slices(whiten.observed.X), whiten)
