"""Learning the noise model from a fit, and handing it to the design as a Gaussian one."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.observations.model import LEAST_NOISE, ObservationModel
from botwin.noise.counts import fit_counts
from botwin.noise.fitting import Regression
from botwin.noise.model import Noise
from botwin.noise.selection import Finding, Setting, as_given, select, unmeasured
from botwin.noise.series import Axis, axes
from botwin.problem.ranges import Array
from botwin.sampling.points import matrix_root
from botwin.surrogate.surrogate import Surrogate

ROUNDS = 4  # of learning and refitting on the emulator, when no run is to follow
_GROWTH = 1.4  # in the number of runs, before the residuals are read again
_MOVED = 0.3  # standard errors from where a model was learned, at which its weights are stale


class NoiseLearner:
    """Keeps the model of some measurements up with the fit to them.

    Args:
        given: The measurements, under independent Gaussian noise.
        choosing: Whether to take up what the residuals support, or only to look at them.

    Attributes:
        observed: The measurements under the present model. It is ``given`` until that is found
            wanting, so clean data is calibrated exactly as if the noise were known to be plain.
        learned_at: The number of runs when the residuals were last read.
        plain_fits: The parameters of the last fit under plain noise that it was shown, if any.
    """

    def __init__(self, given: ObservationModel, *, choosing: bool) -> None:
        self.given = self.observed = given
        self.choosing, self.learned_at = choosing, 0
        self._censored = bool(np.any(given.side))
        self._counted = np.broadcast_to(given.counted, given.Y.shape[1])
        self._declared = self._censored or bool(self._counted.any())  # not to be plain
        self._findings: list[Finding] = []  # if they were chosen freely
        self.plain_fits: list[Array] = []
        self._centre: Estimate | None = None  # the fit that the model was expected to lead to

    @property
    def adapts(self) -> bool:
        """Whether the model depends on the fit."""
        return self.choosing or self._declared

    @property
    def departs(self) -> bool:
        """Whether the residuals have led it away from plain noise, unless it never was."""
        return self.observed is not self.given and not self._declared

    @property
    def chosen(self) -> bool:
        """Whether the present model was chosen freely."""
        return bool(self._findings)

    def due(self, surrogate: Surrogate, theta: Array, *, now: bool = False) -> bool:
        """Say whether to `learn`: at intervals, after a move, or ``now`` if anything is new."""
        runs, last = len(surrogate.runs), self.learned_at
        if now:
            return self.adapts and (runs > last or self.chosen != self.choosing)
        return (
            self.adapts and runs > last and (runs > _GROWTH * last or self.stale(surrogate, theta))
        )

    def stale(self, surrogate: Surrogate, theta: Array) -> bool:
        """Say whether the fit has ended up away from where the model's weights hold."""
        if self._centre is None or self.observed is self.given:
            return False
        gap = surrogate.problem.parameters.difference(theta, self._centre.theta)
        return bool(gap @ self._centre.information @ gap > _MOVED**2)

    def learn(
        self,
        surrogate: Surrogate,
        fit: Estimate,
        overconfidence: float,
        *,
        freely: bool = True,
        object_to_correlation: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Read the residuals of a fit to `observed`, and say whether that has changed.

        Args:
            surrogate: The emulator.
            fit: The estimate.
            overconfidence: The factor on the emulator's variance that its tests call for.
            freely: False to allow for nothing but censoring and counts, as the fit may be false.
            object_to_correlation: Is asked before plain noise gives way to correlated noise, which
                is what a false fit leaves too. If it says so, nothing is changed.
        """
        freely, before = freely and self.choosing, self.observed
        self.learned_at, self._findings = len(surrogate.runs), []
        if not (freely or self._declared):
            return False
        findings, shift = self._read(surrogate, fit, overconfidence, freely=freely)
        if not self.departs:
            self.plain_fits = [fit.theta]
            if any("correlation" in each.support for each in findings) and object_to_correlation():
                return False
        self._findings = findings if freely else []
        self.observed = observed = self._adopted(findings, fit)
        if observed is not self.given:
            slices, space = surrogate.slices(observed.X), surrogate.problem.parameters
            self._centre = linearised(slices, observed, space, space.confine(fit.theta + shift))
        return observed is not before

    def findings(self, surrogate: Surrogate, fit: Estimate, overconfidence: float) -> list[Finding]:
        """Return what the residuals of a final fit show, whether or not it was taken up."""
        return self._findings or self._read(surrogate, fit, overconfidence, freely=True)[0]

    @cached_property
    def axes(self) -> list[list[Axis]]:
        """For each output, those along which its noise might be correlated."""
        given = self.given
        masks = {each.tobytes(): each for each in given.seen.T}
        found = {key: list(axes(given.X, given.times, seen)) for key, seen in masks.items()}
        return [found[each.tobytes()] for each in given.seen.T]

    def _read(
        self, surrogate: Surrogate, fit: Estimate, overconfidence: float, *, freely: bool
    ) -> tuple[list[Finding], Array]:
        """Fit each output's noise, with the prior and the other outputs holding the parameters."""
        given, space = self.given, surrogate.problem.parameters
        slices = surrogate.slices(given.X)
        mean, jacobian = slices.linearise(fit.theta)
        doubt = np.sqrt(max(overconfidence, 1.0) * slices.variance(fit.theta[None])[0])
        if fit.discrepancy is not None:
            mean = mean + fit.discrepancy.mean(given.X)
        residuals, sizes = given.residuals(mean), np.broadcast_to(given.shape, mean.shape)
        sides = np.broadcast_to(given.side, mean.shape)
        information = np.einsum("nmp,nmq->mpq", jacobian, fit.influence, optimize=True)
        pulls = np.einsum("nm,nmp->mp", fit.residuals, fit.influence)
        prior_pull = -space.penalty_quadratic(fit.theta)[0]
        prior = np.linalg.inv(space.prior_root @ space.prior_root.T)
        edge = np.where(space.periodic, 0, np.sign(fit.theta - 0.5))
        edge *= abs(fit.theta - 0.5) > 0.5 - 1e-4 * space.widths
        findings, shifts = [], []
        for j, seen in enumerate(given.seen.T):
            others = np.arange(len(pulls)) != j
            precision = prior + information[others].sum(0)
            plain = Noise(seen, sides[:, j], sizes[:, j])
            if not seen.any():
                findings.append(unmeasured(plain, space.dim))
                continue
            plain = plain if given.stated[j] else plain.having(level=0.0)
            y = given.Y[seen, j]
            spread = float(np.median(abs(y - np.median(y)))) or slices.spread[j]
            least = max(LEAST_NOISE * spread, 1e-14 * np.median(abs(y))) / np.median(sizes[seen, j])
            free = np.ones(space.dim, dtype=bool)
            for _ in range(2):  # again, without the parameters that would go through their bounds
                root = np.zeros((space.dim, free.sum()))
                root[free] = matrix_root(np.linalg.pinv(precision[free][:, free], hermitian=True))
                start = root @ root.T @ (prior_pull + pulls[others].sum(0))
                J, offset = jacobian[:, j] @ root, jacobian[:, j] @ start
                regression = Regression(residuals[:, j] - offset, J, least)
                along = self.axes[j] if fit.discrepancy is None and freely else []
                setting = Setting(
                    given.X, np.where(seen, given.Y[:, j], mean[:, j]), doubt[:, j], along
                )
                if self._counted[j]:
                    found = fit_counts(regression, plain, setting.y)
                elif freely:
                    found = select(regression, plain, setting)
                else:
                    found = as_given(regression, plain)
                shift = start + root @ found.fit.shift
                if not (held := shift * edge > 0).any():
                    break
                free = ~held
            explained = fit.discrepancy is not None and found.excess < 1
            findings.append(replace(found, excess=1.0) if explained else found)
            shifts.append(shift)
        return findings, np.mean(shifts, axis=0)

    def _adopted(self, findings: list[Finding], fit: Estimate) -> ObservationModel:
        """Return the Gaussian model with the slope and the curvature of those that were found."""
        given, noises = self.given, [each.fit.noise for each in findings]
        used = np.column_stack([each.used for each in noises])
        if not self._declared and not any(each.support or each.excess > 1 for each in findings):
            if not self.observed.noises and (used == self.observed.seen).all():
                return self.observed
            aside = replace(given, Y=np.where(used, given.Y, np.nan), given=given)
            return given if (used == given.seen).all() else aside
        if fit.discrepancy is not None:  # it has taken some of the noise out of the residuals
            for j, variance in enumerate(fit.discrepancy.variance(given.X).mean(0)):
                if "level" in noises[j].values:
                    total = (
                        math.exp(2 * noises[j].values["level"]) + variance / noises[j].size[0] ** 2
                    )
                    noises[j] = noises[j].having(level=math.log(total) / 2)
        Y, weights = np.where(used, given.Y, np.nan), np.ones(used.shape)
        shape = np.column_stack([each.scales(each.point)[0] for each in noises])
        for j, (noise, found) in enumerate(zip(noises, findings, strict=True)):
            e = found.fit.innovations
            [pull], [weight] = noise.slopes(e[None], noise.point)
            weights[noise.rows, j] = weight
            limited = noise.rows[(k := noise.measured) :]
            Y[limited, j] += shape[limited, j] * (pull / weight - e)[k:]
        # Censored readings' stand-ins say nothing of the level, so it is held where it was found.
        return replace(
            given,
            Y=Y,
            shape=shape,
            known=self._censored | given.known,
            noises=tuple(noises),
            reweighting=weights,
            given=given,
        )
