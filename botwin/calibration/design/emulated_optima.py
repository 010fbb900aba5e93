"""The optima of an emulator of the whole range, for a simulator of single readings or any model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from botwin.calibration.design import settings, space_filling
from botwin.calibration.design.mode import Mode
from botwin.calibration.design.optima import Allowance, Optima
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, estimate
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.modes import local_modes
from botwin.calibration.inference.observations.binning import MOST_ROWS, Bins
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import residuals_of
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly
from botwin.surrogate.compression import expand
from botwin.surrogate.focus import refocus
from botwin.surrogate.surrogate import Surrogate

_SPANNING = 32  # distinct inputs that are taken to span those at which predictions matter
_OVERVIEW = 48  # rows on which the whole range is judged


class EmulatedOptima(Optima):
    """Starts with a space-filling design, and finds the optima again after each batch of runs."""

    X_ref: Array

    def __init__(
        self, surrogate: Surrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        super().__init__(surrogate, observed, options)
        self._bins = Bins(observed.X) if len(observed.X) > MOST_ROWS else None
        self.sample = self._bins.for_design(observed, None) if self._bins else observed
        self.X_ref = options.criterion.inputs(self.sample.X)
        self.allowance = Allowance(0, options.budget // 6, options.budget // 3)
        self._fits: list[Estimate] = []
        self._revised_at = 0
        # The other criteria are the papers', and work on the plain emulator of the whole cube.
        self._adapting = options.criterion.name == "auto" and surrogate.adaptable
        if options.criterion.name == "auto" and not surrogate.begun:
            self._shape_emulator()

    def ready(self) -> bool:
        """As for `Optima`."""
        return space_filling.is_complete(self.surrogate, self.options)

    def first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return a Latin hypercube: for the default design, at measured inputs."""
        own = self.options.criterion.name == "auto" and not self.options.space_filling
        X = self.sample.X if own else None
        return space_filling.first_runs(self.surrogate, self.options, X, count, running, rng)

    def learn(self, first: int, modes: Sequence[Mode]) -> None:
        """As for `Optima`."""
        self._adopt(self._estimate(1 if self._fits else 3))

    def revise(self, *, accurate: Callable[[], bool]) -> bool:
        """Choose the emulator's scale again, and average any cells about the present fit."""
        runs = len(self.surrogate.runs)
        if runs < settings.GROWTH * self._revised_at:
            return False
        self._revised_at, rescaled = runs, False
        if self._adapting and not (self.options.lasting or accurate()):
            centres = np.array([each.theta for each in self._fits])
            wanted = expand(self.surrogate.mean(self.X_ref, centres[0]), self.surrogate.band)
            rescaled = refocus(self.surrogate, centres, np.vstack([self.observed.Y, wanted]))
        if changed := rescaled or self._bins is not None:
            self.reweigh(self.observed)
        return changed

    def reweigh(self, observed: ObservationModel) -> None:
        """As for `Optima`."""
        self.observed = self.sample = observed
        if self._bins:
            predict = partial(self.surrogate.mean, theta=self._fits[0].theta)
            self.sample = self._bins.for_design(observed, predict)
        self._adopt(self._estimate(1))

    def peaks(self) -> list[tuple[Array, Likelihood]]:
        """As for `Optima`."""
        whiten = Whitener(self.sample, self._fits[0].discrepancy)
        likelihood = Likelihood.of(residuals_of(self.surrogate, whiten), self._space)
        return [(each.theta, likelihood) for each in self._fits]

    def fit(self, *, whole: bool) -> Estimate:
        """As for `Optima`."""
        best, *others = self._fits
        if not (whole and self._bins):
            return best
        fit = self._fit_to(self.observed, [best.theta], 0)
        return replace(fit, others=tuple(each.theta for each in others))

    def surest(self, index: int, mode: Mode) -> Array:
        """Return the mode itself, since only sure values were searched."""
        return mode.theta

    def final(self, modes: Sequence[Mode]) -> Estimate:
        """Return the fit from a more thorough search than each step can afford."""
        self._adopt(self._estimate(self._thorough))
        fit = self.fit(whole=True)
        if fit.discrepancy is None:
            return fit
        # It was learned about the fit of plain least squares, and is now learned about its own.
        allowed = self.domain.surely_allows
        return with_discrepancy(self.surrogate, self.observed, fit, searches=2, allowed=allowed)

    def overview(self) -> tuple[Likelihood, Array]:
        """Judge the range on a sample of the rows, as if their errors were independent."""
        sample, best = self.sample, self._fits[0]
        rows = evenly(len(sample.X), _OVERVIEW)
        variances = best.scale**2 / np.where(sample.seen, sample.weights, 1.0)
        variances = variances * sample.excess(best.residuals / best.scale)
        if best.discrepancy is not None:
            variances = variances + [part.kernel.variance for part in best.discrepancy.parts]
        few = ObservationModel(sample.X[rows], sample.Y[rows], variances[rows] ** 0.5, known=True)
        likelihood = Likelihood.of(residuals_of(self.surrogate, Whitener(few)), self._space)
        found = self._estimate(self._thorough)
        return likelihood, np.array([found.theta, *found.others])

    def legible(self, *, accurate: Callable[[], bool]) -> bool:
        """Among very many readings, even a small error of the emulator's is a clear pattern."""
        return not self._bins or accurate()

    @property
    def _thorough(self) -> int:
        return 2 + self._space.dim

    def _shape_emulator(self) -> None:
        """Let it learn a warp, and take its scales from the extent of the prior and the data."""
        surrogate, X = self.surrogate, self.observed.X
        q = surrogate.problem.space.dim - self._space.dim
        surrogate.warped = self._adapting
        surrogate.box[:, q:] = self._space.bulk
        distinct = len(np.unique(X[evenly(len(X), 10 * _SPANNING)], axis=0)) if q else 0
        if distinct >= _SPANNING and not self.options.lasting:
            extent = np.array([X.min(0), X.max(0)])
            narrow = (np.ptp(extent, axis=0) > 0) & (np.ptp(extent, axis=0) < 0.7)
            surrogate.box[:, :q] = np.where(narrow, extent, surrogate.box[:, :q])

    def _estimate(self, searches: int) -> Estimate:
        starts = [each.theta for each in self._fits]
        starts = starts or space_filling.starts(self._space, self.options)
        return self._fit_to(self.sample, starts, searches)

    def _fit_to(self, observed: ObservationModel, starts: list[Array], searches: int) -> Estimate:
        surrogate, allowed = self.surrogate, self.domain.surely_allows
        fit = estimate(
            surrogate.slices(observed.X),
            observed,
            self._space,
            starts=starts,
            searches=searches,
            cautious=True,
            allowed=allowed,
        )
        if self.options.discrepancy:
            fit = with_discrepancy(surrogate, observed, fit, allowed=allowed)
        return fit

    def _adopt(self, fit: Estimate) -> None:
        modes = local_modes(self.surrogate, self.sample, fit, settings.SHARING)
        self._fits = modes[: settings.MOST_MODES]
