"""The filter on a stream: its belief, the latest batches, and the evidence of a change.

The recursion takes the forward model and the variances as given, but both improve as the stream
goes on. So the tracker keeps a belief from a few batches back, and filters the batches since then
again when either has changed. That is also how an event is declared in hindsight.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from botwin.filtering import alarm, settings
from botwin.filtering.batch import Batch, Fit, Linearisation
from botwin.filtering.filter import filter_step, predicted
from botwin.filtering.forecast import forecast
from botwin.filtering.kalman import smoothed
from botwin.filtering.learning import against_stated, first_variances, learned
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace, diagonal_matrices, diagonals
from botwin.filtering.observation import errors_at
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.resolution import Resolution
from botwin.filtering.rounding import rounded
from botwin.filtering.tempering import tempered
from botwin.filtering.window import (
    batch_means,
    latest,
    likely_rows,
    thinned,
    usual_gaps,
    within_size,
)
from botwin.interfaces import ForwardModel
from botwin.problem.ranges import Array


@dataclass
class Checkpoint:
    """The belief just before the batch numbered ``step``, or None if that is the first."""

    step: int
    belief: Mixture | None


@dataclass
class Tracker:
    """Follows a stream of batches.

    Attributes:
        model: The state-space model.
        forward: The forward model.
        window: The latest batches.
        belief: That after the last of them.
        checkpoints: The latest two.
        learned_at: How many batches it had taken when it last learned its variances.
        taken: How many it has taken.
        announced: The last batch whose changes have had their alarm.
        with_discrepancy: Whether forecasts include the discrepancy. Otherwise the parameters that
            it reports are those that fit best without one.
        contradicted: By output, how many times its stated size the noise has just proved to be.
    """

    model: StateSpace
    forward: ForwardModel[Batch]
    window: list[Batch] = field(default_factory=list)
    belief: Mixture | None = None
    checkpoints: list[Checkpoint] = field(default_factory=list)
    learned_at: int = 0
    taken: int = 0
    announced: int = -1
    with_discrepancy: bool = False
    contradicted: dict[int, float] = field(default_factory=dict)

    @property
    def current(self) -> Mixture:
        """The belief, which it must have."""
        assert self.belief is not None
        return self.belief

    @property
    def likeliest(self) -> Array:
        """The ``p`` values of the heaviest hypothesis."""
        return self.current.means[self.current.log_weights.argmax(), self.model.layout.value]

    def linearised(self, batch: Batch, theta: Array) -> Batch:
        """Return a batch with the forward model's tangent at some parameters."""
        theta = self.model.space.confine(theta)
        line = Linearisation.of(theta, self.forward.predict(batch, theta[None]))
        return self.model.sized(replace(batch, linearisation=line))

    def begin(self, batches: list[Batch], guesses: list[Array]) -> None:
        """Start from the prior, with some batches and the parameters that may fit them."""
        batches = within_size([thinned(each, settings.READINGS // 2) for each in batches])
        self.window = [self.linearised(each, guesses[0]) for each in batches]
        self.amend(batches[0].step, guesses=tuple(guesses))
        self.checkpoints = [Checkpoint(batches[0].step, None)]
        self.taken, self.announced = len(batches), batches[-1].step
        self.model = replace(self.model, variances=first_variances(self.model, self.window))
        for index in range(len(self.window)):
            self._project(index)
        self.relearn()

    def add(self, batch: Batch) -> None:
        """Take one more linearised batch."""
        if batch.step >= self.checkpoints[-1].step + settings.CHECKPOINT:
            self._relinearise()  # while the earlier checkpoint's batches are still in reach
            self.checkpoints = [self.checkpoints[-1], Checkpoint(batch.step, self.belief)]
        batch = replace(batch, alarmed=batch.step <= self.announced)
        if batch.declared:
            self.announced = batch.step + settings.SAME_CHANGE
        self.window = within_size([*self.window, thinned(batch, settings.READINGS // 2)])
        tick, pace = usual_gaps(self.window)
        self.model = replace(self.model, tick=tick, pace=pace)
        self.taken += 1
        self._project(len(self.window) - 1)
        self._filter(len(self.window) - 1)

    def refilter(self, since: int | None = None) -> None:
        """Filter again from the last checkpoint before a batch, or else from the earliest."""
        before = [each for each in self.checkpoints if since is not None and each.step <= since]
        start = before[-1] if before else self.checkpoints[0]
        self.belief = start.belief
        for index in range(self.index(start.step), len(self.window)):
            for checkpoint in self.checkpoints:
                if checkpoint.step == self.window[index].step:
                    checkpoint.belief = self.belief
            self._filter(index)

    @property
    def due(self) -> bool:
        """Whether it is time to learn the variances again, which waits for a suspected change."""
        jitter = 0.0 if self.model.start is None else self.model.start.jitter
        growth, most = np.multiply(settings.RELEARN, 1 + settings.JITTER * jitter)
        late = self.taken >= min(growth * self.learned_at, self.learned_at + most)
        return bool(late) and self.suspected() is None

    def relearn(self) -> None:
        """Learn the variances from the window, and filter its latest batches under them.

        A suspected change must not hide in the variances that it is tested by. So its batches are
        marked as a change's, and the variances of the parameters' motion are held.
        """
        self._centre_levels()
        self._relinearise()
        old, layout = self.model.variances, self.model.layout
        window, held = self.window, []
        if (onset := self.suspected()) is None:
            self.learned_at = self.taken
        else:
            held = ["walk", "slope_walk"]
            onset -= self.model.dynamic  # it may have come in the last rows of the batch before
            window = [replace(each, alarmed=each.alarmed or each.step >= onset) for each in window]
        self.model = tempered(rounded(self.model, window), window)
        new = learned(self.model, window, held)
        self.model, contradicted = against_stated(replace(self.model, variances=new), window)
        self.contradicted |= contradicted
        if (belief := self.checkpoints[0].belief) is not None:
            # What has turned out to be larger than was thought is that much less well known.
            added = np.zeros(layout.size)
            added[layout.lasting] = new.lasting - old.lasting
            added[layout.discrepancy] = (new.discrepancy - old.discrepancy)[:, None]
            mapping = self.model.best_fit(self.since(self.checkpoints[0].step)[0].previous)
            covariances = belief.covariances + mapping * added.clip(0) @ mapping.T
            self.checkpoints[0].belief = replace(belief, covariances=covariances)
        self.refilter()

    def index(self, step: int) -> int:
        """Return how many of the window's batches come before a step."""
        return sum(each.step < step for each in self.window)

    def since(self, step: int) -> list[Batch]:
        """Return the window's batches from a step on."""
        return self.window[self.index(step) :]

    def amend(self, step: int, **changes: object) -> None:
        """Change what is known of the first batch from a step on."""
        index = self.index(step)
        self.window[index] = replace(self.window[index], **changes)  # type: ignore[arg-type]

    def evidence(self) -> tuple[float, int]:
        """Return the statistic of a change that has had no alarm, and its likeliest onset."""
        probability, onset = alarm.change(self.current, self.window, self.announced)
        return alarm.statistic(probability), onset

    def suspected(self) -> int | None:
        """Return the onset of any recent change that is likelier than not, but has had no alarm."""
        if self.belief is None:
            return None
        recent = max(self.announced, self.checkpoints[0].step - 1)
        probability, onset = alarm.change(self.belief, self.window, recent)
        return onset if probability > 0.5 else None

    def confirm(self, threshold: float) -> tuple[float, int]:
        """Return the `evidence` under variances that are learned afresh, and note any alarm."""
        if self.evidence()[0] > threshold:
            self.relearn()
        statistic, onset = self.evidence()
        if statistic > threshold:
            for index in range(self.index(onset), len(self.window)):
                self.window[index] = replace(self.window[index], alarmed=True)
            self.announced = self.window[-1].step + settings.SAME_CHANGE
        return statistic, onset

    def declare(self, onset: int) -> int:
        """Allow for a jump at a batch, or at the earliest that can be filtered again. Return it."""
        onset = max(onset, self.checkpoints[0].step, self.window[0].step + 1)
        self.amend(onset, declared=tuple(np.flatnonzero(self.model.moving).tolist()))
        self.announced = max(self.announced, onset)
        self.refilter(onset)
        return onset

    def restate(self, sd: Array) -> None:
        """Put the window's noise in terms of ``n x m`` stated deviations, if it has had none."""
        unstated = np.all([(each.size == 1).all(0) for each in self.window], axis=0)
        known = self.model.variances
        for j in np.flatnonzero(unstated & (sd != 1).any(0) & ~np.isnan(sd).all(0)):
            factors = np.where(np.arange(sd.shape[1]) == j, np.nanmedian(sd[:, j]), 1.0)
            self.window = [replace(each, size=each.size * factors) for each in self.window]
            known = replace(known, noise=known.noise / factors)
        self.model = replace(self.model, variances=known)

    def noise(self, batch: Batch) -> Array:
        """Return the ``n x m`` standard deviations that a batch's noise would have now."""
        level = self.current.mean[self.model.layout.level]
        return self.model.noise_shape(batch) * self.model.variances.noise * np.exp(level)

    def error_size(self, batch: Batch) -> Array:
        """Return those of the noise and the discrepancy together."""
        return np.sqrt(self.noise(batch) ** 2 + self.model.variances.discrepancy)

    def forecast(self, batch: Batch, virtual: Array | bool = False) -> tuple[Array, Array]:
        """Return the ``n x m`` means and deviations of a linearised batch that is yet to come."""
        projection = self.window[-1].projection
        batch = replace(batch, projection=projection, previous=projection)
        prior = predicted(self.model, self.current, batch)
        return forecast(self.model, prior, batch, partial(self.forward.predict, batch), virtual)

    def posterior(self, valid: Array, added: Array | float = 0.0) -> MixturePosterior:
        """Return what is known of the parameters now.

        An estimate is for the middle of its batch, and is in use until the next batch comes. So
        the distribution is that of the values from then until half a tick after the last reading,
        which is the mean time of use. It includes the random effects.

        Args:
            valid: ``p`` parameters that obey any constraint.
            added: The ``p x p`` covariance that the forward model's error gives them.
        """
        model, p, known = self.model, self.model.space.dim, self.model.variances
        belief, motion = self.current, model.layout.motion
        units = np.repeat([1.0, model.tick], p)
        means = units * belief.means[:, motion]
        covariances = np.outer(units, units) * belief.covariances[:, motion[:, None], motion]
        moves = (np.arange(len(belief)) > 0)[:, None] * model.moving
        walk, slope_walk = moves * known.walk * model.tick, moves * known.slope_walk * model.tick**3
        last = self.window[-1]  # the best fit also moves with the inputs
        moved = belief.means @ (model.best_fit(last.projection) - model.best_fit(last.previous)).T
        speeds = means[:, p:] + moved[:, model.layout.value]
        squared_speeds = speeds**2 + diagonals(covariances)[:, p:] + slope_walk
        span = 0.5 if model.simultaneous else 1.0  # in ticks; a curve's readings take no time
        squared_moves = squared_speeds * span**2 / 3 + walk * span / 2
        spread = model.moving * (known.effect + known.slope_effect + squared_moves)
        covariances[:, :p, :p] += added + diagonal_matrices(spread)
        found = MixturePosterior(valid, belief.weights, means, covariances, walk, slope_walk)
        return found.centred(model.space)

    def smoothed(self) -> Array:
        """Return the ``T x 2 x p`` means and deviations of the parameters through the window."""
        found = smoothed(self.model, self.window)
        value = self.model.layout.value
        mappings = np.array([self.model.best_fit(each.projection)[value] for each in self.window])
        means = np.einsum("tpd,td->tp", mappings, found.means)
        variances = diagonals(mappings @ found.covariances @ mappings.mT).clip(0)
        return np.stack([means, np.sqrt(variances)], axis=1)

    def smoothed_steps(self) -> list[tuple[int, Array]]:
        """Return each filtered batch's number with its part of `smoothed`."""
        pairs = zip(self.window, self.smoothed(), strict=True)
        return [(batch.step, each) for batch, each in pairs if batch.fit is not None]

    def cut(self) -> list[tuple[int, Array]]:
        """Drop the oldest batches if it is time, and return their last `smoothed_steps`."""
        kept, most = settings.WINDOW
        if len(self.window) < most:
            return []
        dropped, self.window = self.smoothed_steps()[:-kept], self.window[-kept:]
        return dropped

    def _relinearise(self) -> None:
        """Take the latest batches' tangents again, along the likeliest hypothesis's path.

        Each was taken where the belief then was, which may since have proved to be the wrong mode.
        """
        if self.belief is None:
            return
        path = self.belief.paths[self.belief.log_weights.argmax()]
        for lag, theta in enumerate(path[: len(self.since(self.checkpoints[0].step))], start=1):
            self.window[-lag] = self.linearised(self.window[-lag], theta)

    def _centre_levels(self) -> None:
        """Move the noise's usual level into its variance, since only their product counts."""
        judged = [each.fit for each in self.window if each.fit is not None]
        if not judged:
            return
        usual = np.mean([each.level for each in judged], axis=0) * ~self.model.stated
        for each in judged:
            each.level, each.own_level = each.level - usual, each.own_level - usual
        if (belief := self.checkpoints[0].belief) is not None:
            means = belief.means.copy()
            means[:, self.model.layout.level] -= usual
            self.checkpoints[0].belief = replace(belief, means=means)
        known = self.model.variances
        self.model = replace(
            self.model, variances=replace(known, noise=known.noise * np.exp(usual))
        )

    def _project(self, index: int) -> None:
        """Give one of the window's batches its projection, over the latest rows up to its own.

        Each batch is weighted by the noise's growth, but not each row, so that the best fit is
        still that of least squares.
        """
        if self.with_discrepancy or not self.model.functions:
            return
        batch = self.window[index]
        batches = latest(self.window[: index + 1], settings.BEST_FIT)
        likely = likely_rows(batches)
        rows = replace(self.linearised(likely, batch.linear.at), size=likely.size)
        growth = batch_means(self.model.noise_shape(rows) / rows.size, batches)
        projection = self.model.projection(replace(rows, size=growth * rows.size))
        previous = self.window[index - 1].projection if index else projection
        self.window[index] = replace(batch, projection=projection, previous=previous)

    def _filter(self, index: int) -> None:
        """Update the belief with one of the window's batches, and note what it makes of that."""
        model, layout, batch = self.model, self.model.layout, self.window[index]
        recent = self.window[max(index - settings.USUAL, min(index, 1)) : index + 1]
        forward = partial(self.forward.predict, batch)
        resolution = Resolution.of(model, recent)
        belief, simulated = filter_step(model, self.belief, batch, forward, resolution)
        before, self.belief = self.belief or belief, belief

        state = belief.mean
        state[layout.serial] = before.mean[layout.serial]
        batch = self.linearised(batch, self.likeliest)
        level = state[layout.level] + state[layout.level_effect]
        bias = state[layout.bias] * (belief.weights @ belief.biased > 0.5)
        shocks = np.tensordot(belief.weights, belief.shocks, 1)
        fit = Fit(level, *errors_at(model, batch, state, simulated), bias, shocks[0])
        self.window[index] = replace(batch, fit=fit)
        for lag in range(1, min(index + 1, settings.HORIZON)):
            if (earlier := self.window[index - lag].fit) is not None:
                earlier.shocks = shocks[lag]
