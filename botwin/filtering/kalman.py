"""The plain Kalman filter and smoother of the model, along the batches' linearisations.

They take the noise to be Gaussian and independent between batches, and each event as a Gaussian
shock of a given size. That is enough to learn the variances and to look back, and it is far cheaper
than the mixture. The backward pass is Bryson and Frazier's, which inverts no covariance, since many
are singular. It also gives the gradient of the log likelihood in the variances.

Reference: Koopman and Shephard, "Exact score for time series models in state space form" (1992).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace, Variances, diagonal_matrices, diagonals
from botwin.filtering.observation import gross_errors
from botwin.filtering.rounding import without_repeats
from botwin.noise.series import Filter
from botwin.problem.ranges import Array

_DIFFERENCE = 1e-5  # the relative step of a finite difference


@dataclass(frozen=True)
class Smoothed:
    """The states of ``T`` batches, given all their readings.

    Attributes:
        means: ``T x d``.
        covariances: ``T x d x d``.
        evidence: The log likelihood of the readings, up to a constant.
        of_decay: Its ``T x d`` derivatives in the diagonal of each `Transition`'s matrix.
        of_motion: Those in each transition's ``motion``. The first is also that in the prior.
        of_renewal: Those in each transition's ``renewal``.
    """

    means: Array
    covariances: Array
    evidence: float
    of_decay: Array
    of_motion: Array
    of_renewal: Array


def gaussian(model: StateSpace, batch: Batch) -> Batch:
    """Return a batch as Gaussian noise can take it: with no limit, gross error, repeat or bias."""
    usable = without_repeats(model, batch).measured & ~gross_errors(model, batch)
    Y = np.where(usable, batch.Y, np.nan)
    return replace(batch, Y=Y if batch.fit is None else Y - batch.fit.bias)


class Smoother:
    """The linear Gaussian model of some batches, for any variances.

    Each batch's state is measured from an origin at its linearisation, which keeps rounding small.

    Args:
        model: The model.
        batches: ``T`` batches that are `gaussian`.
        shocks: The ``T x 2p`` variances that events add to the values and the slopes.
    """

    def __init__(self, model: StateSpace, batches: Sequence[Batch], shocks: Array) -> None:
        layout = model.layout
        self._model, self._first = model, batches[0]
        self._elapsed = np.array([each.elapsed for each in batches])
        self._origins = _origins(model, batches)

        self._shocks = np.zeros_like(self._origins)
        self._shocks[:, layout.motion] = shocks
        first_slopes = model.moving * settings.FIRST_SLOPE / model.tick
        self._shocks[0, layout.slope] += first_slopes**2 * model.diffuse

        # A batch hands on the state ``handed + handover @ (state − origin)``.
        self._handed = self._origins.copy()
        self._handover = np.tile(np.eye(layout.size), (len(batches), 1, 1))
        rows = []
        for t, (batch, origin) in enumerate(zip(batches, self._origins[:, None], strict=True)):
            prediction = batch.linear.predict(model.space, origin[:, layout.value])
            simulated, design = model.simulated(batch, origin, prediction)
            rows.append(_readings(model, batch, simulated[0], design[0]))
            if batch.memory is not None:
                handed, handover = model.remembered(batch.memory, origin, simulated, design)
                self._handed[t, layout.memory] = handed[0]
                self._handover[t, layout.memory] = handover[0]
                jumps = batch.memory.jacobian**2 @ shocks[t, : model.space.dim]
                self._shocks[t, layout.output] = settings.TRANSIENT**2 * jumps

        ends = np.cumsum([0, *(len(each[0]) for each in rows)])
        self._batches = [slice(*pair) for pair in pairwise(ends)]
        columns = map(np.concatenate, zip(*rows, strict=True))
        (
            self._outputs,
            self._gaps,
            self._columns,
            self._code_variance,
            self._drivers,
            self._levels,
        ) = columns
        self._powers = 1 / model.inflation[self._outputs]

    def smooth(self, variances: Variances) -> Smoothed:
        """Filter forwards from the prior, and smooth backwards."""
        model = replace(self._model, variances=variances)
        whitened, volumes = self._whitened(variances)
        noise = self._noise(variances) + self._code_variance
        scaled = whitened * np.sqrt(self._powers / noise)[:, None]
        products = np.array([scaled[rows].T @ scaled[rows] for rows in self._batches])
        precisions, gradients = products[:, :-1, :-1], products[:, :-1, -1]
        step = model.transition(self._elapsed)
        motion = diagonal_matrices(step.motion + self._shocks)
        renewal = diagonal_matrices(step.renewal)
        F, identity = step.matrix, np.eye(model.layout.size)

        mean, covariance = model.prior(self._first, self._first.linear.at)
        forwards = []
        for t, precision in enumerate(precisions):
            before = mean, covariance + motion[t]
            predicted = F[t] @ mean - self._origins[t]
            covariance = F[t] @ before[1] @ F[t].T + renewal[t]

            stiffness = identity + covariance @ precision
            kept = np.linalg.inv(stiffness)
            score = (gradients[t] - precision @ predicted) @ kept
            move = covariance @ score
            covariance = kept @ covariance
            covariance = (covariance + covariance.T) / 2
            forwards.append((*before, stiffness, kept, score, move, predicted + move, covariance))

            mean = self._handed[t] + self._handover[t] @ (predicted + move)
            covariance = self._handover[t] @ covariance @ self._handover[t].T
        earlier, spreads, stiffness, kept, scores, moves, means, covariances = map(
            np.array, zip(*forwards, strict=True)
        )
        misfit = np.hstack([-means, np.ones((len(means), 1))])
        squares = np.einsum("ti,tij,tj->", misfit, products, misfit) + (scores * moves).sum()
        volume = np.log(noise) @ self._powers + np.linalg.slogdet(stiffness)[1].sum()
        evidence = -(squares + volume) / 2 - volumes.sum()

        # The score and the information of all the readings from a batch on, in its prediction.
        information = precisions @ kept
        onward = F[1:] @ self._handover[:-1]
        for t in reversed(range(len(onward))):
            later_score = scores[t + 1] @ onward[t]
            later_information = onward[t].T @ information[t + 1] @ onward[t]
            scores[t] += later_score @ kept[t]
            information[t] += kept[t].T @ later_information @ kept[t]
            means[t] += covariances[t] @ later_score
            covariances[t] -= covariances[t] @ later_information @ covariances[t]

        earlier_scores = np.einsum("ti,tij->tj", scores, F)
        earlier = earlier + np.einsum("tij,tj->ti", spreads, earlier_scores)
        return Smoothed(
            means=means + self._origins,
            covariances=covariances,
            evidence=float(evidence),
            of_decay=scores * earlier - diagonals(information @ F @ spreads),
            of_motion=(earlier_scores**2 - diagonals(F.mT @ information @ F)) / 2,
            of_renewal=(scores**2 - diagonals(information)) / 2,
        )

    def gradient(self, variances: Variances, smoothed: Smoothed) -> dict[str, Array]:
        """Return the derivatives of the evidence in each of the variances that it depends on."""
        layout, elapsed = self._model.layout, self._elapsed[:, None]

        def of_process(indices: Array, variance: Array, rate: Array) -> tuple[Array, Array]:
            """Return those in the variances and rates of ``m x k`` Ornstein-Uhlenbeck processes."""
            decay = np.exp(-elapsed * rate)
            of_renewal = smoothed.of_renewal[:, indices].sum(-1)
            of_prior = smoothed.of_motion[0, indices].sum(-1)
            of_decay = smoothed.of_decay[:, indices].sum(-1) - 2 * variance * decay * of_renewal
            of_variance = of_prior + (of_renewal * (1 - decay**2)).sum(0)
            return of_variance, -(of_decay * elapsed * decay).sum(0)

        of_motion = self._elapsed @ smoothed.of_motion
        lasting = of_process(layout.lasting[:, None], variances.lasting, variances.fading)
        discrepancy = of_process(layout.discrepancy, variances.discrepancy, variances.forgetting)
        of_renewal = discrepancy[1] / (2 * variances.discrepancy + 1e-100)
        return self._noise_gradient(variances, smoothed) | {
            "walk": of_motion[layout.value] * self._model.moving,
            "slope_walk": of_motion[layout.slope] * self._model.moving,
            "effect": smoothed.of_renewal[:, layout.effect].sum(0),
            "slope_effect": smoothed.of_renewal[:, layout.slope_effect].sum(0),
            "lasting": lasting[0],
            "fading": lasting[1],
            "discrepancy": discrepancy[0] - 2 * variances.forgetting * of_renewal,
            "renewal": of_renewal,
        }

    def _noise_gradient(self, variances: Variances, smoothed: Smoothed) -> dict[str, Array]:
        """By Fisher's identity, it is that of the readings' expected log density."""
        misfit = np.hstack([self._origins - smoothed.means, np.ones((len(self._origins), 1))])
        moments = misfit[:, :, None] * misfit[:, None, :]
        moments[:, :-1, :-1] += smoothed.covariances

        steps = {
            "correlated": _DIFFERENCE * (1 - variances.correlated),
            "length": _DIFFERENCE * variances.length,
        }
        stepped = [replace(variances, **{k: getattr(variances, k) + steps[k]}) for k in steps]
        whitened, volumes = map(
            np.array, zip(*map(self._whitened, [variances, *stepped]), strict=True)
        )
        pairs = zip(self._batches, moments, strict=True)
        squares = np.hstack([(whitened[:, i] @ each * whitened[:, i]).sum(-1) for i, each in pairs])

        own = self._noise(variances)
        noise = own + self._code_variance
        by_output = self._outputs == np.arange(len(variances.noise))[:, None]
        logs = -(squares * self._powers / noise / 2 + volumes) @ by_output.T
        of_log_size = self._powers * own / noise * (squares[0] / noise - 1)
        return {
            "noise": by_output @ of_log_size / variances.noise,
            "growth": by_output @ (of_log_size[:, None] * self._drivers),
            "correlated": (logs[1] - logs[0]) / steps["correlated"],
            "length": (logs[2] - logs[0]) / steps["length"],
        }

    def _whitened(self, variances: Variances) -> tuple[Array, Array]:
        """Return the ``N x (d + 1)`` whitened design and residuals, and ``N`` log determinants."""
        length = variances.length[None, self._outputs]
        white = 1 - variances.correlated[None, self._outputs]
        whitener = Filter(self._gaps, length, white)
        return whitener.whiten(self._columns.T[:, None])[:, 0].T, np.log(whitener.root[0])

    def _noise(self, variances: Variances) -> Array:
        """Return the ``N`` variances of the noise, over the stated ones."""
        growth = (variances.growth[self._outputs] * self._drivers).sum(1)
        return (variances.noise[self._outputs] * np.exp(self._levels + growth)) ** 2


def _origins(model: StateSpace, batches: Sequence[Batch]) -> Array:
    """Return the ``T x d`` states at the batches' linearisations. Periodic values are unwrapped."""
    path = np.array([each.linear.at for each in batches])
    moves = model.space.difference(path[1:], path[:-1])
    origins = np.zeros((len(batches), model.layout.size))
    origins[:, model.layout.value] = np.vstack([path[:1], moves]).cumsum(0)
    if model.dynamic:
        origins[:, model.layout.output] = [each.memory.output for each in batches]  # type: ignore[union-attr]
    return origins


def _readings(
    model: StateSpace, batch: Batch, simulated: Array, design: Array
) -> tuple[Array, ...]:
    """List a batch's ``N`` readings, output by output.

    Args:
        model: The model.
        batch: The batch.
        simulated: The ``n x m`` outputs at its origin.
        design: Their ``n x m x d`` derivative.

    Returns:
        Their outputs. The gaps before them, which are infinite where no correlation reaches. Their
        ``N x (d + 1)`` design and residuals, and the forward model's variances, over their stated
        sizes. What their noise grows with, and its level.
    """
    outputs, rows = np.nonzero(batch.seen.T)
    gaps = np.diff(batch.positions[rows], prepend=-np.inf)
    gaps[(np.diff(outputs, prepend=-1) > 0) | (model.inflation[outputs] > 1)] = np.inf
    columns = np.dstack([design + model.error_design(batch), batch.Y - simulated])
    columns /= batch.size[..., None]
    code_variance = batch.linear.variance / batch.size**2
    by_reading = (
        each[rows, outputs] for each in (columns, code_variance, model.growth_drivers(batch))
    )
    levels = np.zeros(len(model.spread)) if batch.fit is None else batch.fit.level
    return outputs, gaps, *by_reading, levels[outputs]


def smoothed(model: StateSpace, batches: Sequence[Batch]) -> Smoothed:
    """Return some batches' states, with each event as a Gaussian shock of its expected size."""
    none = np.zeros(2 * model.space.dim)
    shocks = np.array([none if each.fit is None else each.fit.shocks for each in batches])
    smoother = Smoother(model, [gaussian(model, each) for each in batches], shocks)
    return smoother.smooth(model.variances)
