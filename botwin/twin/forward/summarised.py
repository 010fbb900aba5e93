"""The forward model of a random system's twin, which filters scores in place of readings.

A realisation's readings are neither independent nor Gaussian, but the score of its synthetic
likelihood has a known mean and covariance, whatever their distribution. So each batch is reduced to
its score at the expected parameters, as ``p`` readings ``u = R (θ − θ₀) + ε`` with unit noise.
``RᵀR`` is the batch's Fisher information. That is linear, and the filter takes it as it is. A batch
keeps ``R`` and ``θ₀`` as its inputs, and so outlasts the emulator that it was scored by.

Reference: Alsing and Wandelt, "Generalized massive optimal data compression" (2018).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear
from scipy.special import chdtri

from botwin.calibration.synthetic import checks
from botwin.calibration.synthetic import settings as synthetic
from botwin.calibration.synthetic.evidence import Evidence
from botwin.calibration.synthetic.misfit import is_unlike
from botwin.calibration.synthetic.posterior import modes_of
from botwin.calibration.synthetic.realisations import Realisations
from botwin.calibration.synthetic.region import Region
from botwin.calibration.synthetic.rounds import RoundPlanner
from botwin.calibration.synthetic.sampling import SyntheticDensity
from botwin.calibration.synthetic.wave import Wave
from botwin.data.observations import Observations
from botwin.errors import BudgetWarning
from botwin.filtering.batch import Batch, Linearisation
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.tracker import Tracker
from botwin.interfaces import Prediction
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import normal_sobol, redrawn
from botwin.simulation.runs import failures
from botwin.storage.records import Record, pack, unpack
from botwin.surrogate.domain import Domain
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.forward import settings
from botwin.twin.forward.base import TwinModel

_DRAWS = 64  # around the expected parameters, which stand for one batch's posterior
_RESCORED = 2, 4, 8  # the counts of a regime's batches at which they are all scored again
_AGAIN = 0.05  # the chance at which a batch is unlike the runs, if the last one was


class Summarised(TwinModel):
    """Scores batches, and keeps runs around the parameters.

    All the runs of a regime share one budget. It is renewed by an alarm, or when the twin has moved
    to where the runs tell much less than they did.

    Attributes:
        readings: The latest batches as they came. Their ``size`` is the sensors' stated noise, and
            their ``positions`` number their realisations.
        region: That of the runs which are in use.
        excess: The ``m`` standard deviations of the noise that the first calibration had to add.
        unlike: For how many batches in a row the readings have been unlike the runs.
    """

    def __init__(self, context: CalibratingContext, counted: Array) -> None:
        super().__init__(context)
        self._surrogate, self._counted = context.surrogate, counted
        self.readings: list[Batch] = []
        self.region, self.excess, self.unlike = Region.whole(self._space), 0.0 * counted, 0
        self._first_run: int | None = None
        self._errors: list[float] = []  # the emulator's, in the latest batches' standard errors
        self._least_error, self._renewed = np.inf, False
        self._rescored = False  # in this step
        self._stale: tuple[int, Array] | None = None  # the step to score again from, and where

    def record(self) -> Record:
        """Return its region, its budget and its record."""
        return pack(
            "summarised",
            self,
            region=pack("region", self.region),
            first_run=self._first_run,
            errors=self._errors,
            least_error=self._least_error,
        )

    def resume(self, record: Record) -> None:
        """Take up a `record`."""
        values = unpack("summarised", record)
        self.region = Region(self._space, **unpack("region", values["region"]))
        self.excess, self.unlike, self.shift = values["excess"], values["unlike"], values["shift"]
        self._first_run, self._errors = values["first_run"], list(values["errors"])
        self._least_error = values["least_error"]

    def predict(self, rows: Batch, theta: Array) -> Prediction:
        """Return the scores' means, which are linear in the parameters."""
        root, at = np.hsplit(rows.X, 2)
        none = np.zeros((len(rows), 1))
        return Linearisation(at[0], none, root[:, None], none).predict(self._space, theta)

    @serial_blas()
    def scored(self, readings: Batch, theta: Array) -> Batch:
        """Return the latest batch as its score at ``p`` parameters, and note how it fitted."""
        batch, unlike = self._scored(readings, theta)
        self.unlike = self.unlike + 1 if unlike else 0
        return batch

    def brought_up_to_date(self, batches: Sequence[Batch]) -> list[Batch]:
        """Score again any batches that a calibration has just placed elsewhere."""
        if self._stale is None:
            return list(batches)
        (since, theta), self._stale = self._stale, None
        own, found = {each.step: each for each in self.readings if each.step >= since}, []
        for batch in batches:
            if batch.step in own:
                again, unlike = self._scored(own[batch.step], theta)
                line = Linearisation.of(theta, self.predict(again, theta[None]))
                batch = replace(batch, X=again.X, Y=again.Y, linearisation=line)
                self.unlike *= unlike or batch.step < batches[-1].step
            found.append(batch)
        return found

    def learn(self, rows: Sequence[Batch], theta: Array) -> bool:
        """Calibrate to the batches since a change, unless the region still serves them.

        The filter's estimate alone cannot tell: far from where they were taken, scores may point
        where it will not follow.
        """
        root, at = np.hsplit(np.vstack([each.X for each in rows]), 2)
        gaps = self._space.difference(at, theta[-1])
        scores = np.concatenate([each.Y[:, 0] for each in rows]) + (root * gaps).sum(1)
        information = root.T @ root + np.diag(self._space.prior_precision)
        pointed = theta[-1] + np.linalg.solve(information, root.T @ scores)
        moved = self.region.distances(np.array([theta[-1], pointed])).max() > settings.OFF_CENTRE
        if not (moved or self.unlike):
            return False
        self.calibrate(rows, theta[-1], stated=False)
        return True

    def calibrate(
        self, batches: Sequence[Batch], start: Array | None, *, stated: bool
    ) -> tuple[list[Array], Array]:
        """Calibrate as `calibrate` would, but less finely, and take up that region."""
        surrogate, first = self._surrogate, len(self._surrogate.runs)
        readings = [each for each in self.readings if each.step >= batches[0].step]
        options = replace(self._context.options, budget=self.allowance)
        planner = RoundPlanner(
            surrogate, self._realisations(readings), options, settings.RANDOM_AIM
        )
        self._context.drive(planner, surrogate.runs, options.budget)
        last = planner.latest()
        with serial_blas():
            density = SyntheticDensity(last.wave.likelihood, Domain(surrogate))
            guesses = [theta for theta, _ in modes_of(density, last.wave.likelihood.draws)]
        self.region, self._errors, self._least_error = last.region, [], np.inf
        self._rescored = True
        self.warnings += failures(surrogate.runs[first:])
        if not (last.settled and last.passed):
            self.warnings += checks.of_design(last)
        if start is None:
            self.excess = last.wave.excess
            self.warnings += checks.of_misfit(surrogate.problem, last.wave)
        else:
            self._stale = readings[0].step, guesses[0]
        return guesses, np.ones(1)

    def follow(self, tracker: Tracker, posterior: MixturePosterior, since: int | None) -> bool:
        """Move the region with the estimate, and make a round of runs if it needs one.

        A regime's first batches were scored at a rough estimate, so they are scored again as it
        improves, as in Fisher scoring. Later ones keep their scores.
        """
        latest = tracker.window[-1]
        if latest.declared and not self._rescored and self.learn([latest], posterior.theta[None]):
            return True
        if self.region.distances(posterior.theta[None])[0] > settings.OFF_CENTRE:
            self.region = replace(self.region, centre=posterior.theta)
        age = tracker.taken if since is None else len(tracker.since(since))
        mixed = since is None and any(each.alarmed or each.declared for each in tracker.window)
        if age in _RESCORED and not (mixed or self._rescored):
            first = tracker.window[-age].step
            self._stale = (first, posterior.theta)
            self._rescored = True
            with serial_blas():
                tracker.window = self.brought_up_to_date(tracker.window)
                tracker.refilter(first)
            return True
        if len(self._errors) == settings.JUDGED:
            error = float(np.median(self._errors))
            self._least_error = min(self._least_error, error)
            if error > max(2 * self._least_error, settings.RANDOM_AIM):
                self.renew()
        own = posterior.covariance.diagonal()
        in_estimate = np.sqrt((np.diagonal(self.shift * np.ones((1, 1))) / own).max())
        if in_estimate > settings.AIM[1] and self.allowance:
            self._add_round()
        elif in_estimate > 1 and self._errors[-1] > 1:
            self.warnings.append(
                BudgetWarning(
                    "The runs tell less than one batch does, so the intervals are wide, and a "
                    "change may be missed or imagined. Raise the budget."
                )
            )
        return False

    def renew(self) -> None:
        """Start a new budget, unless this step already has."""
        if not self._renewed:
            self._first_run, self._renewed = len(self._surrogate.runs), True
            self._errors, self._least_error = self._errors[-1:], np.inf

    @property
    def allowance(self) -> int:
        """What is left of the budget. Imported runs cost nothing."""
        runs = len(self._surrogate.runs)
        self._first_run = runs if self._first_run is None else self._first_run
        return max(0, self._first_run + self._context.options.budget - runs)

    def _add_round(self) -> None:
        """Run draws from the region, at inputs like the latest."""
        surrogate, space, region = self._surrogate, self._space, self.region
        first, options = len(surrogate.runs), self._context.options
        count = min(self.allowance, max(synthetic.ROUND, options.budget // settings.ROUNDS))
        rng = np.random.default_rng([options.seed, 1, first])

        def draw(count: int) -> Array:
            return region.centre + rng.standard_normal((count, space.dim)) @ region.root

        X = self._realisations(self.readings).X
        inputs = X[np.resize(rng.permutation(len(X)), count)]
        points = np.hstack([inputs, redrawn(space, draw, count, space.confine(region.centre))])
        self._context.run([surrogate.problem.space.point(each) for each in points])
        self.warnings += failures(surrogate.runs[first:])

    def _scored(self, readings: Batch, theta: Array) -> tuple[Batch, bool]:
        """Return a batch's score, and whether it is unlike the runs. Note the emulator's error."""
        space, p = self._space, self._space.dim
        data = self._realisations([readings])
        evidence = Evidence(self._surrogate, data, self._context.options.seed)
        evidence.update()
        around = normal_sobol(_DRAWS, p) @ self.region.root / np.sqrt(synthetic.HEAT)
        draws = space.confine(theta + np.vstack([np.zeros(p), around]))
        wave = Wave.fitted(evidence, self.region, draws, self.excess)
        residuals, jacobian, error_factor = wave.likelihood.linearised(theta)

        # Rows of zeros, so that there are at least as many residuals as parameters.
        basis, root = np.linalg.qr(np.vstack([jacobian, np.zeros((p, p))]))
        basis = basis[: len(residuals)]
        pulls = jacobian.T @ error_factor
        prior = np.diag(space.prior_precision)
        self.shift = _least_covariance(root.T @ root, pulls, prior)
        error = np.sqrt(np.trace(pulls.T @ np.linalg.solve(root.T @ root + prior, pulls)) / p)
        self._errors = [*self._errors, float(error)][-settings.JUDGED :]

        X, ones = np.hstack([root, np.tile(theta, (p, 1))]), np.ones((p, 1))
        scores = (basis.T @ residuals)[:, None]
        batch = Batch(readings.step, readings.elapsed, X, scores, 0 * ones, ones, ones.cumsum())
        chance = _AGAIN if self.unlike else synthetic.BY_CHANCE
        beyond = _beyond_ranges(space, theta, root, scores[:, 0]) > chdtri(p, chance)
        return batch, bool(beyond) or is_unlike(evidence, wave, chance)

    def _realisations(self, batches: Sequence[Batch]) -> Realisations:
        """Return those of some batches as they came. None spans two."""
        X, Y, side, size = (
            np.vstack([getattr(each, name) for each in batches])
            for name in ("X", "Y", "side", "size")
        )
        numbers = np.concatenate(
            [each.positions * len(batches) + i for i, each in enumerate(batches)]
        )
        rows = Observations(X, Y, side, size, pd.RangeIndex(len(X)), np.arange(len(X)), numbers)
        return Realisations.of(self._surrogate.problem, rows, self._counted)


def _least_covariance(information: Array, pulls: Array, prior: Array) -> Array:
    """Return the parameters' covariance after endless batches, which share the emulator's error.

    Args:
        information: The ``p x p`` Fisher information of one batch.
        pulls: A ``p x c`` factor of the covariance that the emulator's error gives its score.
        prior: The ``p x p`` precision of the prior.
    """
    known = information @ np.linalg.pinv(pulls @ pulls.T, hermitian=True) @ information
    return np.asarray(np.linalg.inv(prior + known))


def _beyond_ranges(space: Space, theta: Array, root: Array, scores: Array) -> float:
    """Return the χ² of a batch's scores at ``p`` parameters that no others in range can remove."""
    free = np.where(space.periodic, np.inf, 0.0)
    best = lsq_linear(root, scores, (-theta - free, 1 - theta + free), method="bvls")
    return float(2 * best.cost)
