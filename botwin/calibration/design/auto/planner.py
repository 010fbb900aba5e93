"""What the default design does next, for any kind of simulator.

It has one rule for stopping: wherever the posterior could be, the emulator's error must be small
beside the uncertainty that the data leaves, and the last runs must have borne that out.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from botwin import display
from botwin.calibration.design import settings
from botwin.calibration.design.auto.verification import Trial, Verification
from botwin.calibration.design.auto.wild import WildRuns
from botwin.calibration.design.conclusion import Conclusion
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.inference import checks
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.likelihood import Widening
from botwin.calibration.inference.observations.learning import ROUNDS, NoiseLearner
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.errors import BotwinWarning, BudgetWarning, EmulatorWarning
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.points import made_valid
from botwin.simulation.runs import Point
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate


class Need(Enum):
    """What a run can be for."""

    DESCEND = auto()  # step towards an optimum
    SEARCH = auto()  # look where another mode cannot be ruled out
    REFINE = auto()  # improve the emulator in the posterior
    EDGE = auto()  # find where, within the posterior, runs begin to fail
    VERIFY = auto()  # test the emulator there


class AutoPlanner(ABC):
    """The order of business. A subclass keeps the emulator, and chooses the runs for each need.

    It learns from runs that it did not propose as from those that it did, so it can take over
    from any point.

    Attributes:
        limit: The number of runs at which the budget ends.
        verification: The emulator's record in the posterior.
    """

    _least_ratio = 1.0  # the most that its record can lower the emulator's stated variance to

    def __init__(
        self, surrogate: Surrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        self.surrogate, self.observed, self.options = surrogate, observed, options
        self.limit = len(surrogate.runs) + options.budget
        self._space, self._domain = surrogate.problem.parameters, Domain(surrogate)
        self.noise = NoiseLearner(observed, choosing=options.choosing_noise)
        self.verification = Verification(self._fewest_trials)
        self._wild = WildRuns(surrogate.problem, observed.X, observed.Y)
        self._seen, self._fitted, self._edge_runs = 0, False, 0
        self._beyond_tried = False  # whether a run has gone past the edge that holds the estimate

    @serial_blas()
    def satisfied(self) -> bool:
        """Say whether to stop before the budget is spent."""
        self._catch_up()
        if not (self.options.stop_early and self._fitted) or self._need(self._seen):
            return False
        self._learn_noise(now=True)
        return self._need(self._seen) is None

    @serial_blas()
    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose up to ``count`` points, given those that are still running."""
        self._catch_up()
        running, asked = self.surrogate.cube(pending), self._seen + len(pending)
        rng = np.random.default_rng([self.options.seed, 1, asked])
        if not self._fitted:
            points = self._first_runs(count, running, rng)
        else:
            need = self._need(asked) or (Need.REFINE if asked % 3 else Need.SEARCH)
            if need is not Need.DESCEND and self.limit - asked <= max(
                count, settings.CHECKS, self.verification.lacking
            ):
                need = Need.VERIFY
            points = self._runs_for(need, count, running, rng)
            points = self._unrepeated(points[:count], running, rng)
        return [self.surrogate.problem.space.point(row) for row in points[:count]]

    @serial_blas()
    def conclusion(self) -> Conclusion:
        """Return the estimate from the runs so far, and say how far it can be relied on."""
        self._catch_up(final=True)
        self._learn_noise(now=True)
        fit, ratio = self._known_to_run(self._final_estimate()), self.verification.variance_ratio
        checked, error = not self.verification.lacking, self._error()
        accurate = error <= self.options.acceptable and not self._unfinished()
        converged = accurate and checked and self._searched_enough()
        warnings = [
            *self._shortfalls(fit, error, checked=checked, converged=converged),
            *checks.at_failures(self._space, fit, self._domain),
        ]
        if ratio is None:
            ratio = max(self.surrogate.diagnose().z_rms) ** 2
        notes = [self._check_note(error) if checked else checks.unverified(self.surrogate)]
        notes += [self._search_note()]
        if wild := len(self.surrogate.wild):
            notes += [
                f"{display.runs(wild)} gave outputs far beyond the readings, and were unused."
            ]
        widening = Widening(float(np.clip(ratio, 1, 1e6)), float(error))
        return Conclusion(fit, converged, warnings, accurate and checked, widening, notes)

    def _unrepeated(self, points: Array, running: Array, rng: np.random.Generator) -> Array:
        """Nudge the parameters of any point that has been run, as one on a bound may have."""
        surrogate, p = self.surrogate, self._space.dim
        if surrogate.problem.stochastic:
            return points
        space = surrogate.problem.space
        taken = np.vstack([surrogate.visited, running])
        for point in points:
            if abs(space.difference(taken, point) / space.widths).max(1).min() < 1e-12:
                size = 0.1 * self._space.difference(self._draws(), point[-p:]).std(0)
                steps = np.geomspace(1, 1e4, 256)[:, None] * rng.standard_normal((256, p))
                tries = point[-p:] + steps * (size + 1e-9 * self._space.widths)
                valid = self._space.contains(tries) & self._domain.allows(tries)
                theta = made_valid(self._space, self._space.confine(tries[[valid.argmax()]]), rng)
                point = np.append(point[:-p], theta)
            taken = np.vstack([taken, point])
        return taken[-len(points) :]

    def _known_to_run(self, fit: Estimate) -> Estimate:
        """Move an estimate that might yet fail to a run that did not, if one is as good as it."""
        if not self._domain.could_fail(fit.theta[None])[0]:
            return fit
        theta = self.surrogate.parameters[~self.surrogate.failed]
        gaps = self._space.difference(theta, fit.theta).T
        distances = (np.linalg.solve(fit.covariance, gaps) * gaps).sum(0)
        near = distances.min() < settings.NEAR**2
        return replace(fit, theta=theta[distances.argmin()]) if near else fit

    def _need(self, asked: int) -> Need | None:
        """Return the most pressing need, or None if the rule for stopping is met."""
        left = self.limit - asked
        if self._descending(left):
            return Need.DESCEND
        error = self._error()
        # A search is of more use on a fair emulator, but must not wait for one that never comes.
        if (error <= self.options.acceptable or self._search_first(left)) and self._searching(left):
            return Need.SEARCH
        if len(self._at_the_edge()):
            return Need.EDGE
        if error > self.options.aim:
            return Need.REFINE
        return Need.VERIFY if self.verification.lacking else None

    def _error(self) -> float:
        """Return the emulator's error in the posterior, as its latest trials show it to be."""
        ratio = self.verification.variance_ratio
        return self._stated_error() * np.sqrt(1 if ratio is None else max(ratio, self._least_ratio))

    def _catch_up(self, *, final: bool = False) -> None:
        runs = self.surrogate.runs
        many = len(runs) - self._seen > self.options.batch_size + settings.RECORD
        if many and not (self._fitted or self.surrogate.begun):
            # The last of many runs at once are held back, to be predicted from the rest.
            runs[:], held = runs[: -settings.RECORD], runs[-settings.RECORD :]
            try:
                self._take_in(final=False)
            finally:
                runs += held
        if len(runs) > self._seen or (final and not self._fitted):
            self._take_in(final=final)

    def _take_in(self, *, final: bool) -> None:
        surrogate, wild = self.surrogate, self._wild.among(self.surrogate.runs)
        if self._fitted:
            for place in range(self._seen, len(surrogate.runs)):
                if surrogate.runs[place].outputs and place not in wild:
                    self.verification.add(self._trial(place))
        surrogate.set_aside(wild)
        self._domain, first = Domain(surrogate), self._seen * self._fitted
        self._seen = len(surrogate.runs)
        if (ready := self._ready()) or final:
            self._refit(first)
        self._fitted = ready
        if ready and self._near_an_optimum():
            self._learn_noise()

    def _learn_noise(self, *, now: bool = False) -> None:
        """Read the residuals if that is due, and go on under any new noise model."""
        noise, space = self.noise, self._space
        waited = noise.choosing and not noise.chosen and self._trusted()
        if not noise.due(self.surrogate, self._leader(), now=now or waited):
            return
        for _ in range(ROUNDS):
            old, ratio = self._whole_fit(), self.verification.variance_ratio or 1.0
            if not noise.learn(
                self.surrogate, old, ratio, freely=now or noise.chosen or self._trusted()
            ):
                return
            observed = self.observed = noise.observed
            self._wild = WildRuns(self.surrogate.problem, observed.X, observed.Y)
            self._observe()
            new = self._whole_fit()
            gap = space.difference(new.theta, old.theta)
            if gap @ new.information @ gap > settings.within_posterior(space.dim):
                self.verification = Verification(self._fewest_trials)  # those runs were elsewhere
            if not (noise.stale(self.surrogate, new.theta) and (now or self._near_an_optimum())):
                return

    def _failing(self, count: int) -> bool:
        """Say whether so many runs in a row have failed. Many more would end the calibration."""
        return bool(self.surrogate.failed[-count:].all())

    def _at_the_edge(self) -> Array:
        """Return the parameters to try, if it is unclear how much of the posterior is valid."""
        if not self._domain.has_region or self._failing(2 * settings.STUMBLES):
            return np.empty((0, self._space.dim))
        if not self._beyond_tried:  # failures that were accidents can seem to be a region
            beyond = self._unhindered()[None]
            if not self._domain.allows(beyond)[0]:
                return beyond
        safety = self._domain.safety(draws := self._draws())
        if safety.min() > 1 + safety.std() / 2 or self._edge_runs >= settings.EDGE_RUNS * (
            self._space.dim + 1
        ):
            return draws[:0]
        doubtful = self._domain.could_fail(draws)
        order = safety[doubtful].argsort()
        order = np.roll(order, -(len(order) // 2))  # the middle one halves the doubt either way
        return draws[doubtful][order] if doubtful.mean() > settings.DOUBTFUL_DRAWS else draws[:0]

    def _chosen_parameters(self, need: Need, count: int, running: Array) -> Array:
        """Return the parameters of runs at the edge, or of the check: the estimate and draws."""
        if need is Need.EDGE:
            theta = self._at_the_edge()[len(running) :][:count]
            self._beyond_tried |= not self._domain.allows(theta).all()
            self._edge_runs += len(theta)
            if len(theta):
                return theta
        rng = np.random.default_rng([self.options.seed, 8, self._seen + len(running)])
        draws, best = rng.permutation(self._draws()), self._estimate_now()
        gaps = self._space.difference(draws, best)
        distances = (gaps @ np.linalg.pinv(gaps.T @ gaps) * gaps).sum(1) * len(gaps)
        draws = draws[distances >= np.quantile(distances, 0.5)]  # the outer half tests more
        lacking = self.verification.lacking - len(running)
        last = self.limit - self._seen - len(running) <= count
        if self.options.stop_early and not last:
            count = min(count, max(lacking, 1))
        theta = np.resize(draws, (count, self._space.dim))
        if last or (not self.verification.at_estimate and 0 < lacking <= count):
            theta[-1] = best
        return theta

    def _shortfalls(
        self, fit: Estimate, error: float, *, checked: bool, converged: bool
    ) -> Iterator[BotwinWarning]:
        if self._unfinished():
            yield BudgetWarning(
                "The fit was still improving when the runs ended, so the estimate and its "
                "intervals may be far off. Raise the budget, or give a better start."
            )
        elif error > self.options.acceptable:
            size = f"Its error could move the answer by about {error:.2g} standard errors"
            if self._stated_error() <= self.options.acceptable or error > 3 * self._stated_error():
                yield EmulatorWarning(
                    f"The emulator failed its check on the simulator. {size}, and the intervals "
                    "are widened for it. Raise the budget, or check the simulator for noise and "
                    "jumps."
                )
            else:
                yield BudgetWarning(
                    f"The emulator is not yet accurate. {size}, and the intervals are widened for "
                    "it. Raise the budget."
                )
            yield from checks.cross_validation(self.surrogate)
            yield from checks.coarse_rounding(self.surrogate, fit)
        elif not converged:
            undone = "look for other modes" if checked else "verify the estimate on the simulator"
            yield BudgetWarning(f"Too few runs were left to {undone}. Raise the budget.")

    def _check_note(self, error: float) -> str:
        count, ratio = len(self.verification.latest), self.verification.variance_ratio or 0.0
        verdict = "Verified" if error <= self.options.acceptable else "Not verified"
        return (
            f"{verdict}: the last {count} "
            "runs, at the estimate and in the posterior, were predicted beforehand with errors "
            f"{np.sqrt(ratio):.1f} times their stated size. The emulator's error there is about "
            f"{error:.2g} standard errors; elsewhere it may be far larger."
        )

    @property
    def _fewest_trials(self) -> int:
        return settings.CHECKS

    def _near_an_optimum(self) -> bool:
        """Say whether the residuals are those of an optimum, and worth reading."""
        return True

    def _trusted(self) -> bool:
        """Say whether a pattern in them should be put down to the noise, and not to the search."""
        return True

    def _descending(self, left: int) -> bool:
        """Say whether a descent should have the next run."""
        return False

    def _unfinished(self) -> bool:
        """Say whether the best fit is still a long way from its optimum."""
        return False

    @abstractmethod
    def _ready(self) -> bool:
        """Say whether there are enough runs to fit to."""

    @abstractmethod
    def _first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return points of the cube to run until then."""

    @abstractmethod
    def _trial(self, place: int) -> Trial | None:
        """Compare a new run with its prediction, if it lies in the posterior."""

    @abstractmethod
    def _refit(self, first: int) -> None:
        """Learn from the runs that begin at this place."""

    @abstractmethod
    def _observe(self) -> None:
        """Fit the same runs again, as the measurements have a new noise model."""

    @abstractmethod
    def _leader(self) -> Array:
        """Return the parameters of the best fit so far."""

    @abstractmethod
    def _whole_fit(self) -> Estimate:
        """Return that fit to all the readings."""

    @abstractmethod
    def _runs_for(self, need: Need, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return points of the cube that meet a need."""

    @abstractmethod
    def _stated_error(self) -> float:
        """Return the emulator's own idea of its error, in standard errors, at the worst mode."""

    @abstractmethod
    def _search_first(self, left: int) -> bool:
        """Say whether the search must go ahead of an emulator that is not yet accurate."""

    @abstractmethod
    def _searching(self, left: int) -> bool:
        """Say whether a value that cannot be ruled out should have the next run."""

    @abstractmethod
    def _searched_enough(self) -> bool:
        """Say whether the search has ended, or at least had its fair share of the budget."""

    @abstractmethod
    def _search_note(self) -> str:
        """Say how widely it looked."""

    @abstractmethod
    def _draws(self) -> Array:
        """Return valid parameters that stand for the posterior."""

    @abstractmethod
    def _estimate_now(self) -> Array:
        """Return the best parameters that are surely valid."""

    @abstractmethod
    def _unhindered(self) -> Array:
        """Return the best parameters under the constraint alone."""

    @abstractmethod
    def _final_estimate(self) -> Estimate:
        """Return the fit to report, with the other modes."""
