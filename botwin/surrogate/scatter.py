"""A random simulator's own scatter about its mean, drawn by resampling the runs.

A draw is the residual of a run that is near in its inputs and parameters: the nearest-neighbour
bootstrap. So it has the skew, the correlation and the rare events of the simulator itself. A curve
takes all its points from one run. Other rows are independent, and each residual is scaled to its
own row's variance.

Reference: Lall and Sharma, "A nearest neighbor bootstrap for resampling hydrologic time series"
(1996).
"""

from functools import cached_property

import numpy as np

from botwin.models.gp.heteroscedastic import HeteroscedasticEmulator
from botwin.models.gp.kriging import Kriging
from botwin.problem.grid import interpolate
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate

_FEWEST, _SHARE = 60, 0.5  # of the runs, that a draw may come from: a tail needs many
_ROWS = 1000  # whose neighbours are found at once


class Scatter:
    """The residuals of a surrogate's runs, as they are now.

    Args:
        surrogate: The runs, and the emulator of their mean.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._problem = surrogate, surrogate.problem
        self._runs = surrogate.successes
        self._points = surrogate.cube([run.point for run in self._runs])

    def draws(self, X: Array, theta: Array, mean: Array, shares: Array) -> Array:
        """Return ``g x n x m`` draws of what a run adds to its mean.

        Args:
            X: ``n x q`` inputs.
            theta: ``g x p`` parameters.
            mean: The ``g x n x m`` means there. An output that is never negative stays so.
            shares: ``g x n`` uniform numbers, which choose the runs. One column may serve all rows.
        """
        near = self._neighbours(X, theta)
        rows = np.arange(len(near))
        donors = near[rows, (shares[:, : len(near)] * near.shape[1]).astype(int)]
        if self._problem.curve is not None:
            residuals = self._along_curves(X)[donors[:, 0]]
        else:
            residuals = self._standardised[donors] * self._deviations(X, theta)
        return np.maximum(residuals, self.floor - mean)

    def deviations(self, X: Array, theta: Array) -> Array:
        """Return the ``n x m`` standard deviations of a run, over ``g x p`` parameters."""
        if self._problem.curve is None:
            return np.sqrt(np.mean(self._deviations(X, theta) ** 2, axis=0))
        return np.sqrt(np.mean(self._along_curves(X)[self._neighbours(X, theta)[0]] ** 2, axis=0))

    @cached_property
    def floor(self) -> Array:
        """The ``m`` least outputs: 0 for one that no run has had below that, or else −inf."""
        return np.where(self._plain & (self._curves >= 0).all((0, 1)), 0.0, -np.inf)

    def realised(self, values: Array) -> Array:
        """Return ``... x m`` draws, rounded for each output whose runs are all whole numbers."""
        whole = (self._curves == self._curves.round()).all((0, 1))
        return np.where(whole & self._plain, values.round(), values)

    @property
    def _plain(self) -> Array:
        """The mask of the ``m`` outputs that are modelled as they are given."""
        problem = self._problem
        return ~np.isin(problem.outputs, [*problem.log_outputs, *problem.angles])

    def _neighbours(self, X: Array, theta: Array) -> Array:
        """Return the ``n x k`` runs that are nearest each row, or ``1 x k`` for a curve."""
        space, X = self._problem.space, X[:1] if self._problem.curve else X
        centre = theta[0] + np.median(self._problem.parameters.difference(theta, theta[0]), axis=0)
        points = self._surrogate.points(X, np.tile(centre, (len(X), 1)))
        scales = space.difference(self._points, points[0]).std(0) + 1e-12
        count, found = max(_FEWEST, round(_SHARE * len(self._runs))), []
        for part in np.array_split(points, -(-len(points) // _ROWS)):
            gaps = space.difference(part[:, None], self._points) / scales
            found.append(np.sort((gaps**2).sum(-1).argsort(kind="stable")[:, :count]))
        return np.vstack(found)

    def _along_curves(self, X: Array) -> Array:
        """Return every run's residuals at ``n x q`` points of the curves."""
        assert self._problem.curve is not None
        matched = self._problem.curve.match(X)
        outputs = np.array([interpolate(each, matched) for each in self._curves])
        return outputs - self._surrogate.slices(X).mean(self._points)

    def _deviations(self, X: Array, theta: Array) -> Array:
        """Return the ``g x n x m`` standard deviations of single rows."""
        model, tensor = self._variances, self._surrogate.tensor
        logs = self._log_variances.mean_over(tensor(X), tensor(theta))
        return ((logs / 2).exp() * model.scale).cpu().numpy()

    @cached_property
    def _curves(self) -> Array:
        return np.array([self._surrogate.by_point(run) for run in self._runs])

    @cached_property
    def _residuals(self) -> Array:
        """Those of single rows, each from the emulator of the others."""
        outputs, mean, _ = self._surrogate.leave_one_out()
        return outputs - mean

    @cached_property
    def _variances(self) -> HeteroscedasticEmulator:
        points = self._surrogate.tensor(self._points)
        bounds = np.outer([0, 1], np.ones(points.shape[1]))
        return HeteroscedasticEmulator(points, self._residuals, bounds=bounds).fit()

    @cached_property
    def _log_variances(self) -> Kriging:
        return self._variances.factorised().log_variance

    @cached_property
    def _standardised(self) -> Array:
        logs = self._log_variances.mean(self._surrogate.tensor(self._points))
        return self._residuals / ((logs / 2).exp() * self._variances.scale).cpu().numpy()
