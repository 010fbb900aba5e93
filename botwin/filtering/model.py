"""The state-space model: how parameters move, and how a simulator is wrong.

The readings of batch ``t`` at inputs ``x`` are

    y = f(x, value) + Jacobian · effect + discrepancy(x) + lasting + bias + noise.

- Each parameter's ``value`` is a local linear trend: a random walk, plus a ``slope`` that is a
  random walk too. Its ``effect`` is a random effect, drawn afresh for each batch. So is its
  ``slope_effect``, a trend along the batch's rows, which could otherwise pass for a discrepancy.
- The ``discrepancy`` is a smooth function of the inputs, whose coefficients change slowly.
- The ``lasting`` error is an Ornstein-Uhlenbeck process in time.
- A sensor's ``bias`` is zero until an event gives it one.
- The noise is correlated from row to row. For a dynamic simulator, ``serial`` carries that into the
  next batch. The log of its size is a random walk, ``level``, plus a random ``level_effect``.
- A dynamic simulator's ``output`` at the last row fades into the next batch, so a change in the
  parameters takes effect gradually. It has a fast mode and a ``slow`` one.

All of it is linear and Gaussian, apart from ``f``, the noise's level and tails, and the `events`.

Readings cannot tell the parameters from the part of the discrepancy that those could mimic. So
unless the discrepancy is to be forecast, the mixture holds the values that fit best without it:
``value + B c``, for coefficients ``c`` and their projection ``B`` on the Jacobian over the latest
inputs. What is left of the discrepancy is orthogonal to that Jacobian. This is only a change of
coordinates, but the simulator is then linearised where the readings say that it should be.

References: Tuo and Wu, "Efficient calibration for imperfect computer models" (2015). Plumlee,
"Bayesian calibration of inexact computer models" (2017).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from botwin.basis import basis_size, features
from botwin.filtering import settings
from botwin.filtering.batch import Batch, Memory
from botwin.interfaces import Prediction
from botwin.problem.ranges import Array, Space


class Layout:
    """The indices of each part of the state, for ``p`` parameters and ``m`` outputs.

    Attributes:
        slope_effect: Empty for a curve, whose rows are of one time, and for a dynamic simulator.
        discrepancy: ``m x f``, for ``f`` basis functions.
        lasting: The lasting error at the end of the batch.
        lasting_before: That at its start. Only a dynamic simulator has it, and the next two.
        output: The simulator's outputs at the last row.
        slow: The part of their gap from the trajectories that is in the slow mode.
        size: The length ``d`` of the state.
    """

    def __init__(self, p: int, m: int, f: int, *, dynamic: bool, simultaneous: bool) -> None:
        self.size = 0
        self.value = self._next(p)
        self.slope = self._next(p)
        self.effect = self._next(p)
        self.slope_effect = self._next(0 if dynamic or simultaneous else p)
        self.bias = self._next(m)
        self.level = self._next(m)
        self.level_effect = self._next(m)
        self.serial = self._next(m)
        self.lasting = self._next(m)
        self.lasting_before = self._next(m if dynamic else 0)
        self.output = self._next(m if dynamic else 0)
        self.slow = self._next(m if dynamic else 0)
        self.discrepancy = self._next(m * f).reshape(m, f)

    @property
    def motion(self) -> Array:
        """The values, and then the slopes."""
        return np.append(self.value, self.slope)

    @property
    def memory(self) -> Array:
        """The parts that a dynamic simulator hands on to the next batch."""
        return np.append(self.output, self.slow)

    @property
    def carried(self) -> Array:
        """Those, after the part that the noise hands on."""
        return np.append(self.serial, self.memory)

    def _next(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)


@dataclass(frozen=True)
class Variances:
    """The model's hyperparameters, which `learning` finds.

    Attributes:
        walk: The ``p`` variances that a unit of time adds to the values.
        slope_walk: Those that it adds to the slopes.
        effect: Those of the random effects.
        slope_effect: Those that a trend along a batch's rows gives the values, on average.
        noise: The ``m`` standard deviations of the noise, over any stated ones.
        correlated: The shares of its variance that are correlated from row to row.
        length: The rows over which that correlation falls by a factor of e.
        growth: The ``m x (q + 1)`` slopes of the noise's log, along each input and the output.
        ends: The ``m x (q + 1) x 2`` values of those, beyond which it grows no further.
        lasting: The ``m`` variances of the lasting error.
        fading: The rates at which that fades.
        discrepancy: The variances of the discrepancy.
        renewal: The variances that a unit of time adds to it, as it forgets its old shape.
        level_walk: The variances that a batch adds to the noise's log.
        level_effect: Those of that log's random effect.
    """

    walk: Array
    slope_walk: Array
    effect: Array
    slope_effect: Array
    noise: Array
    correlated: Array
    length: Array
    growth: Array
    ends: Array
    lasting: Array
    fading: Array
    discrepancy: Array
    renewal: Array
    level_walk: Array
    level_effect: Array

    @property
    def forgetting(self) -> Array:
        """The ``m`` rates at which the discrepancy forgets its shape."""
        return self.renewal / (2 * self.discrepancy + 1e-100)

    @classmethod
    def plain(cls, p: int, m: int, q: int) -> Self:
        """Return independent noise of unit size, and nothing else."""
        zeros, ones = np.zeros(m), np.ones(m)
        return cls(
            walk=np.zeros(p),
            slope_walk=np.zeros(p),
            effect=np.zeros(p),
            slope_effect=np.zeros(p),
            noise=ones,
            correlated=zeros,
            length=settings.LENGTH * ones,
            growth=np.zeros((m, q + 1)),
            ends=np.zeros((m, q + 1, 2)),
            lasting=zeros,
            fading=settings.FADING * ones,
            discrepancy=zeros,
            renewal=zeros,
            level_walk=zeros,
            level_effect=zeros,
        )


@dataclass(frozen=True)
class Transition:
    """The step ``x' = F (x + u) + w``, over each of ``T`` times.

    Attributes:
        matrix: The ``T x d x d`` matrices ``F``.
        motion: The ``T x d`` variances of ``u``, which moves the parameters.
        renewal: Those of ``w``, which renews the errors.
    """

    matrix: Array
    motion: Array
    renewal: Array


@dataclass(frozen=True)
class Start:
    """What a fleet says of one of its units, before any reading of that.

    Attributes:
        mean: The ``p`` parameters of a typical unit.
        covariance: Their ``p x p`` covariance between units, with the doubt about that mean.
        exceptions: The probability that a unit is not like the others, and may be anywhere.
        noise: The ``m`` sizes of the units' noise, or NaN.
        jitter: From 0 to 1, how much this unit puts off learning its variances again. That costs
            several batches' time, so a fleet's twins should not all do it on one day.
    """

    mean: Array
    covariance: Array
    exceptions: float
    noise: Array
    jitter: float = 0.0


@dataclass(frozen=True)
class StateSpace:
    """The model.

    Attributes:
        space: The parameters' ranges and priors.
        moving: The mask of the ``p`` parameters that may change.
        diffuse: Their ``p`` prior variances.
        spread: The ``m`` sizes of the outputs' changes over the ranges.
        stated: The mask of the outputs whose noise is known to be as stated.
        rounding: The steps to which their readings are rounded, or zero.
        functions: How many basis functions each output's discrepancy has.
        box: The ``2 x q`` corners of the inputs that those span.
        dynamic: Whether the simulator has a memory.
        simultaneous: Whether a batch's rows are points of one curve, and not a stretch of time.
        robust: Whether the noise may have heavy tails, correlation and a size that varies.
        tick: The median time between batches.
        pace: The mean, which the events' rates and sizes are for.
        inflation: For each output, how many of its readings count as one, if they are not whitened.
        variances: The hyperparameters.
        counted: The mask of the outputs that are counts.
        start: What is known from a fleet, if anything.
    """

    space: Space
    moving: Array
    diffuse: Array
    spread: Array
    stated: Array
    rounding: Array
    functions: int
    box: Array
    dynamic: bool
    simultaneous: bool
    robust: bool
    tick: float
    pace: float
    inflation: Array
    variances: Variances
    counted: Array | bool = False
    start: Start | None = None

    @classmethod
    def plain(cls, space: Space, spread: Array, *, inputs: int) -> Self:
        """Return that of single readings at so many inputs, before anything has been learned."""
        m = len(spread)
        return cls(
            space,
            moving=np.ones(space.dim, dtype=bool),
            diffuse=1 / space.prior_precision,
            spread=spread,
            stated=np.zeros(m, dtype=bool),
            rounding=np.zeros(m),
            functions=basis_size(inputs, m),
            box=np.outer([0.0, 1.0], np.ones(inputs)),
            dynamic=False,
            simultaneous=False,
            robust=True,
            tick=1.0,
            pace=1.0,
            inflation=np.ones(m),
            variances=Variances.plain(space.dim, m, inputs),
        )

    @cached_property
    def layout(self) -> Layout:
        """Where each part is in the state."""
        sizes = self.space.dim, len(self.spread), self.functions
        return Layout(*sizes, dynamic=self.dynamic, simultaneous=self.simultaneous)

    def prior(self, batch: Batch, theta: Array) -> tuple[Array, Array]:
        """Return the ``d`` means and ``d x d`` covariance of the state before any reading.

        A uniform prior is a Gaussian of its variance, centred on ``theta`` so that it has no pull.
        """
        layout, space, known = self.layout, self.space, self.variances
        mean = np.zeros(layout.size)
        mean[layout.value] = theta + space.believed * space.difference(space.prior_median, theta)
        variance = np.zeros(layout.size)
        variance[layout.value] = self.diffuse
        variance[layout.level] = ~self.stated
        variance[layout.serial] = known.correlated * known.noise**2
        variance[layout.lasting] = known.lasting
        variance[layout.discrepancy] = known.discrepancy[..., None]
        if batch.memory is not None:
            mean[layout.output] = batch.memory.output
            variance[layout.output] = batch.memory.jacobian**2 @ variance[layout.value]
        covariance, deviation = np.diag(variance), np.sqrt(self.diffuse)
        values = np.ix_(layout.value, layout.value)
        covariance[values] = space.prior_correlation * np.outer(deviation, deviation)
        return mean, covariance

    def prior_in_fleet(self, batch: Batch, theta: Array) -> tuple[Array, Array]:
        """Return the `prior` of a unit that is like the others of its fleet."""
        assert self.start is not None
        mean, covariance = self.prior(batch, theta)
        value = self.layout.value
        mean[value] = theta + self.space.difference(self.start.mean, theta)
        covariance[np.ix_(value, value)] = self.start.covariance
        return mean, covariance

    def transition(self, elapsed: Array) -> Transition:
        """Return the step over each of ``T`` times, if no event comes between."""
        layout, known, elapsed = self.layout, self.variances, elapsed[:, None]
        lasting = np.exp(-elapsed * known.fading)
        shape = np.exp(-elapsed * known.forgetting)

        kept = np.ones((len(elapsed), layout.size))
        kept[:, layout.slope] = self.moving
        kept[:, layout.effect] = 0.0
        kept[:, layout.slope_effect] = 0.0
        kept[:, layout.level_effect] = 0.0
        kept[:, layout.lasting_before] = 0.0
        kept[:, layout.lasting] = lasting
        kept[:, layout.discrepancy] = shape[..., None]
        F = diagonal_matrices(kept)
        F[:, layout.value, layout.slope] = self.moving * elapsed
        if self.dynamic:
            F[:, layout.lasting_before, layout.lasting] = 1.0

        motion = np.zeros_like(kept)
        motion[:, layout.value] = self.moving * known.walk * elapsed
        motion[:, layout.slope] = self.moving * known.slope_walk * elapsed

        renewal = np.zeros_like(kept)
        renewal[:, layout.effect] = known.effect
        if layout.slope_effect.size:
            renewal[:, layout.slope_effect] = known.slope_effect
        renewal[:, layout.level] = known.level_walk
        renewal[:, layout.level_effect] = known.level_effect
        renewal[:, layout.lasting] = known.lasting * (1 - lasting**2)
        renewal[:, layout.discrepancy] = (known.discrepancy * (1 - shape**2))[..., None]
        return Transition(F, motion, renewal)

    def advance(
        self, mean: Array, covariance: Array, batch: Batch, moves: Array
    ) -> tuple[Array, Array]:
        """Predict ``h`` Gaussians over best-fit states to a batch. Each ``moves``, or does not."""
        step = self.transition(np.array([batch.elapsed]))
        now = self.best_fit(batch.projection)
        back = self.best_fit(None if batch.previous is None else -batch.previous)
        F = now @ step.matrix[0] @ back
        covariance = covariance + diagonal_matrices(moves[:, None] * step.motion)
        return mean @ F.T, F @ covariance @ F.T + now * step.renewal @ now.T

    def transient(self, shocks: Array) -> Array:
        """Return the ``... x p`` variances that a dynamic simulator's jumps add to the effects.

        The modes give only a rough idea of a jump's transient, and their error looks like a
        different size of jump. As a random effect, it cannot be taken for the parameter's value.

        Args:
            shocks: The ``... x L x 2p`` expected squares of the events at a batch, and before it.
        """
        shares = settings.TRANSIENT ** np.arange(1, shocks.shape[-2] + 1)
        return shares**2 @ shocks[..., : self.space.dim]

    def best_fit(self, projection: Array | None) -> Array:
        """Return the ``d x d`` map that adds the discrepancy's projection to the values."""
        layout, mapping = self.layout, np.eye(self.layout.size)
        if projection is not None:
            mapping[layout.value[:, None], layout.discrepancy.ravel()] = projection
        return mapping

    def basis(self, batch: Batch) -> Array:
        """Return the discrepancy's ``n x f`` basis functions. Beyond the box they are held."""
        shares = (batch.X - self.box[0]) / (self.box[1] - self.box[0])
        return features(shares.clip(0, 1), self.functions)

    def error_design(self, batch: Batch) -> Array:
        """Return the ``n x m x d`` derivative of the simulator's error in the state."""
        layout, outputs = self.layout, np.arange(len(self.spread))
        design = np.zeros((len(batch), len(outputs), layout.size))
        design[:, outputs, layout.bias] = 1.0
        design[:, outputs, layout.lasting] = 1.0
        if self.dynamic:  # whose rows are spread through the time since the last batch
            share = (batch.positions / batch.positions[-1])[:, None]
            design[:, outputs, layout.lasting] = share
            design[:, outputs, layout.lasting_before] = 1 - share
        if self.functions:
            basis = self.basis(batch)
            design[:, outputs[:, None], layout.discrepancy] = basis[:, None]
        return design

    def orthogonal(self, batch: Batch, design: Array, jacobian: Array) -> Array:
        """Take out of an `error_design` the part of the discrepancy that the parameters can mimic.

        Args:
            batch: The rows, with their ``projection``.
            design: ``n x m x d``.
            jacobian: The simulator's ``h x n x m x p`` derivatives, in ``h`` states.

        Returns:
            The ``h x n x m x d`` designs.
        """
        designs = np.repeat(design[None], len(jacobian), axis=0)
        if batch.projection is not None:
            designs[..., -self.layout.discrepancy.size :] -= jacobian @ batch.projection
        return designs

    def projection(self, batch: Batch) -> Array:
        """Return the ``p x mf`` least-squares fit of the Jacobian to each basis function."""
        jacobian = batch.linear.jacobian
        weighted = jacobian * (batch.seen / (batch.size * self.variances.noise) ** 2)[..., None]
        precision = np.tensordot(weighted, jacobian, ((0, 1), (0, 1)))
        overlap = (weighted.T @ self.basis(batch)).reshape(self.space.dim, -1)
        return np.linalg.solve(precision + np.diag(self.space.prior_precision), overlap)

    def simulated(self, batch: Batch, state: Array, prediction: Prediction) -> tuple[Array, Array]:
        """Return the simulator's ``h x n x m`` outputs in ``h`` states, and their derivatives.

        Args:
            batch: The rows.
            state: ``h x d``.
            prediction: The forward model's, at those states' values.
        """
        layout, mean, jacobian = self.layout, prediction.mean, prediction.jacobian
        design = np.zeros((*mean.shape, layout.size))
        if (memory := batch.memory) is not None:
            gap = memory.gap(self.space, state[:, layout.value], state[:, layout.output])
            # What is already in the slow mode is not shared out again.
            slower = memory.decays[..., 0] - memory.retention
            mean = mean + memory.retention * gap[:, None] + slower * state[:, None, layout.slow]
            design[..., np.arange(len(self.spread)), layout.slow] = slower
            jacobian = jacobian - memory.retention[..., None] * memory.jacobian
            design[..., np.arange(len(self.spread)), layout.output] = memory.retention
        design[..., layout.value] = jacobian
        design[..., layout.effect] = jacobian
        if layout.slope_effect.size:
            design[..., layout.slope_effect] = jacobian * batch.centred_positions[:, None, None]
        effects = np.append(layout.effect, layout.slope_effect)
        return mean + np.einsum("hnme,he->hnm", design[..., effects], state[:, effects]), design

    def remembered(
        self, memory: Memory, state: Array, simulated: Array, design: Array
    ) -> tuple[Array, Array]:
        """Return what a dynamic simulator hands on: its last outputs, and the slow mode's gap.

        Args:
            memory: What it carried into the batch.
            state: ``h x d``.
            simulated: The outputs in those states, as `simulated` gives them.
            design: Their derivative.

        Returns:
            The ``h x 2m`` values, and their ``h x 2m x d`` derivative.
        """
        layout, outputs = self.layout, np.arange(len(self.spread))
        new, old = memory.decays[-1, :, 0] * memory.shares.T
        theta = state[:, layout.value] + state[:, layout.effect]
        gap = memory.gap(self.space, theta, state[:, layout.output])
        slow = new * gap + old * state[:, layout.slow]

        of_slow = np.zeros((len(state), len(outputs), layout.size))
        of_slow[:, outputs, layout.output] = new
        of_slow[:, outputs, layout.slow] = old
        of_slow[..., layout.value] = of_slow[..., layout.effect] = -new[:, None] * memory.jacobian
        return np.hstack([simulated[:, -1], slow]), np.hstack([design[:, -1], of_slow])

    def growth_drivers(self, batch: Batch) -> Array:
        """Return a batch's ``n x m x (q + 1)`` `drivers`, from −½ to ½ between their ``ends``."""
        low, high = self.variances.ends[..., 0], self.variances.ends[..., 1]
        shares = ((drivers(batch) - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
        return np.where(high > low, shares - 0.5, 0.0)

    def sized(self, batch: Batch) -> Batch:
        """Return a linearised batch whose counts have the sizes that their means give them.

        That is Poisson quasi-likelihood: the noise is then the root of the overdispersion.
        """
        if not np.any(self.counted):
            return batch
        sizes = np.sqrt(batch.linear.mean.clip(0) + settings.COUNT_OFFSET)
        return replace(batch, size=np.where(self.counted, sizes, batch.size))

    def noise_shape(self, batch: Batch) -> Array:
        """Return the ``n x m`` sizes of the noise, over its ``noise`` and its level."""
        return batch.size * np.exp((self.variances.growth * self.growth_drivers(batch)).sum(-1))

    def growth_beyond(self, batch: Batch) -> Array:
        """Return the ``n x m`` factors on that, if it rose on in a line beyond the ``ends``."""
        low, high = self.variances.ends[..., 0], self.variances.ends[..., 1]
        shares = (drivers(batch) - low) / np.where(high > low, high - low, np.inf)
        rise = (self.variances.growth * (shares - shares.clip(0, 1))).clip(0)
        return 1 + rise.sum(-1)

    def least_noise(self, batch: Batch) -> Array:
        """Return the ``m`` sizes below which the noise is not followed, over any stated ones."""
        least = np.maximum(settings.LEAST_NOISE * self.spread, self.rounding / np.sqrt(12))
        return np.where(self.counted, 1.0, least / np.median(batch.size, axis=0))

    @property
    def tail(self) -> float:
        """The reciprocal of the noise's degrees of freedom."""
        return settings.TAIL if self.robust else 0.0


def drivers(batch: Batch) -> Array:
    """Return the ``n x m x (q + 1)`` inputs and outputs that the noise may grow with."""
    inputs = np.repeat(batch.X[:, None], batch.Y.shape[1], axis=1) * (batch.memory is None)
    return np.dstack([inputs, batch.linear.mean])


def diagonal_matrices(values: Array) -> Array:
    """Return the ``... x d x d`` matrices that have some ``... x d`` diagonals."""
    return values[..., None] * np.eye(values.shape[-1])


def diagonals(matrices: Array) -> Array:
    """Return the ``... x d`` diagonals of ``... x d x d`` matrices."""
    return matrices.diagonal(axis1=-2, axis2=-1)
