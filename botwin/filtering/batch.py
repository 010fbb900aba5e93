"""A batch of readings, as the filter sees it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from botwin.interfaces import Prediction
from botwin.problem.ranges import Array, Space


@dataclass(frozen=True)
class Linearisation:
    """The forward model near one value of the parameters.

    Attributes:
        at: The ``p`` parameters.
        mean: The ``n x m`` outputs there.
        jacobian: Their ``n x m x p`` derivatives.
        variance: The ``n x m`` variances of the forward model's own error.
    """

    at: Array
    mean: Array
    jacobian: Array
    variance: Array

    @classmethod
    def of(cls, at: Array, prediction: Prediction) -> Self:
        """Keep a prediction that was made for one value."""
        return cls(at, prediction.mean[0], prediction.jacobian[0], prediction.variance[0])

    def predict(self, space: Space, theta: Array) -> Prediction:
        """Return the straight line's outputs at ``g x p`` parameters."""
        moves = space.difference(theta, self.at)
        mean = self.mean + np.einsum("nmp,gp->gnm", self.jacobian, moves)
        jacobian = np.broadcast_to(self.jacobian, (len(theta), *self.jacobian.shape))
        return Prediction(mean, jacobian, np.broadcast_to(self.variance, mean.shape))


@dataclass(frozen=True)
class Memory:
    """How a dynamic simulator's outputs depend on where they stood before the batch.

    Attributes:
        at: The ``p`` parameters of the trajectory that was run.
        output: Its ``m`` outputs at the row before the batch.
        jacobian: Their ``m x p`` derivatives.
        decays: The ``n x m x 2`` factors that are left of a slow mode and a fast one.
        shares: The ``m x 2`` shares that those have of a difference in the outputs.
    """

    at: Array
    output: Array
    jacobian: Array
    decays: Array
    shares: Array

    @cached_property
    def retention(self) -> Array:
        """The ``n x m`` shares of a new difference at that row which are left at each row."""
        return (self.decays * self.shares).sum(-1)

    def gap(self, space: Space, theta: Array, output: Array) -> Array:
        """Return how far ``g x m`` outputs are from the trajectories' at ``g x p`` parameters."""
        return output - self.output - space.difference(theta, self.at) @ self.jacobian.T


@dataclass
class Fit:
    """What the filter has made of a batch.

    Attributes:
        level: The ``m`` logs of its noise, over the usual.
        own_level: Those that its own readings show, with no regard for the other batches.
        errors: The ``n x m`` readings less the simulator and any bias, over their stated sizes.
            A limit or a gross error is NaN.
        bias: The ``m`` sensors' biases.
        shocks: The expected squares of the events at it: ``p`` jumps, and then ``p`` of slope.
    """

    level: Array
    own_level: Array
    errors: Array
    bias: Array
    shocks: Array


@dataclass(frozen=True)
class Batch:
    """``n`` rows of ``m`` outputs, in time order.

    Attributes:
        step: Its number.
        elapsed: The time since the batch before.
        X: ``n x q`` inputs.
        Y: ``n x m`` readings, with NaN for one that is missing.
        side: ``n x m``: −1 where that is a limit which the reading is below, 1 above, or else 0.
        size: The ``n x m`` stated standard deviations, or ones.
        positions: How many rows each is after the last row of the batch before.
        origin: The position of that row in a dynamic simulator's record.
        linearisation: The forward model at the latest estimate for this batch.
        memory: What a dynamic simulator carries into it.
        declared: The indices of the parameters that are known to have been worked on before it.
        guesses: ``k x p`` parameters that a search has found to fit it.
        projection: The ``p x mf`` moves of the parameters that best mimic each of the discrepancy's
            basis functions, over the latest rows up to its own. None if they are not taken out.
        previous: The projection of the batch before.
        alarmed: Whether it is part of a change that has been announced.
        fit: What the filter has made of it.
    """

    step: int
    elapsed: float
    X: Array
    Y: Array
    side: Array
    size: Array
    positions: Array
    origin: float = 0.0
    linearisation: Linearisation | None = None
    memory: Memory | None = None
    declared: tuple[int, ...] = ()
    guesses: tuple[Array, ...] = ()
    projection: Array | None = None
    previous: Array | None = None
    alarmed: bool = False
    fit: Fit | None = None

    def __len__(self) -> int:
        return len(self.Y)

    @cached_property
    def seen(self) -> Array:
        """The ``n x m`` mask of the readings."""
        return ~np.isnan(self.Y)

    @cached_property
    def measured(self) -> Array:
        """The mask of those that are values, and not limits."""
        return self.seen & (self.side == 0)

    @cached_property
    def centred_positions(self) -> Array:
        """The ``n`` positions about the batch's middle, scaled to a variance of about 1."""
        shares = (self.positions - 0.5) / self.positions[-1]
        return np.sqrt(12) * (shares - 0.5)

    @property
    def linear(self) -> Linearisation:
        """Its linearisation, which it must have."""
        assert self.linearisation is not None
        return self.linearisation

    @property
    def fitted(self) -> Fit:
        """What the filter has made of it, which it must have."""
        assert self.fit is not None
        return self.fit

    @property
    def residuals(self) -> Array:
        """The ``n x m`` values less the outputs at the linearisation, or NaN."""
        return np.where(self.measured, self.Y - self.linear.mean, np.nan)

    def unfitted(self) -> Self:
        """Return its readings alone."""
        readings = self.X, self.Y, self.side, self.size, self.positions
        return type(self)(self.step, self.elapsed, *readings, self.origin)

    def part(self, rows: Array | slice) -> Self:
        """Return some of its rows."""
        line, memory, fit = self.linearisation, self.memory, self.fit
        if line is not None:
            line = Linearisation(line.at, line.mean[rows], line.jacobian[rows], line.variance[rows])
        return replace(
            self,
            X=self.X[rows],
            Y=self.Y[rows],
            side=self.side[rows],
            size=self.size[rows],
            positions=self.positions[rows],
            linearisation=line,
            memory=memory and replace(memory, decays=memory.decays[rows]),
            fit=fit and replace(fit, errors=fit.errors[rows]),
        )
