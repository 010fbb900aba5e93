"""The measurement update: an iterated extended Kalman filter for each hypothesis.

Each hypothesis's state is written ``x = mean + S z``, where ``S Sᵀ`` is its covariance and ``z`` is
standard normal. Gauss-Newton steps find the ``z`` that is likeliest given the batch, with the
readings reweighted for their Student-t noise. Laplace's method there gives the new covariance, and
the evidence by which the hypothesis's weight is multiplied.

Reference: Bell and Cathey, "The iterated Kalman filter update as a Gauss-Newton method" (1993).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace, diagonal_matrices
from botwin.filtering.observation import Observation, gross_errors
from botwin.filtering.rounding import without_repeats
from botwin.interfaces import Prediction
from botwin.noise.model import Noise
from botwin.problem.ranges import Array

_LOGS = 50.0  # the noise's log is held within this, which only a wild iterate could pass


@dataclass(frozen=True)
class _Expansion:
    """The log posterior of ``h`` hypotheses, to second order about some values of ``z``.

    Attributes:
        z: Those ``h x d`` values.
        value: The ``h`` log densities.
        gradient: ``h x d``.
        curvature: The ``h x d x d`` matrices of reweighted least squares.
        inverse: Their inverses.
        information: The expected curvatures, which are less.
        simulated: As in `Innovations`.
        carried: Likewise.
        carried_design: Likewise.
        noise: The ``h x m`` standard deviations of the noise.
    """

    z: Array
    value: Array
    gradient: Array
    curvature: Array
    inverse: Array
    information: Array
    simulated: Array
    carried: Array
    carried_design: Array
    noise: Array

    def overwrite(self, which: Array, other: "_Expansion") -> None:
        """Put later expansions in the place of some of these."""
        for name, values in vars(other).items():
            getattr(self, name)[which] = values


class _Likelihood:
    """That of one batch, for any hypotheses."""

    def __init__(
        self, model: StateSpace, batch: Batch, forward: Callable[[Array, Array], Prediction]
    ) -> None:
        self._model, self._forward = model, forward
        apart = gross_errors(model, batch)
        self.observation = Observation(model, without_repeats(model, batch), apart)
        side = self.observation.side
        tails = {"tail": model.tail} if model.tail else {}
        self._noise = Noise(np.ones(len(side), dtype=bool), side, np.ones(len(side)), tails)
        self._values = self._noise.point
        self._outputs = self.observation.outputs[self._noise.rows]
        self._powers = self.observation.powers[self._noise.rows]
        self._measured = side[self._noise.rows] == 0
        self.least_noise = np.minimum(model.least_noise(batch), model.variances.noise)

    def expanded(
        self, which: Array, mean: Array, root: Array, z: Array, *, warming: bool
    ) -> _Expansion:
        """Expand the log posterior about ``h x d`` values of ``z``, for some hypotheses.

        While ``warming``, the level is left alone and the residuals are scaled by their median.
        That is the robust start of an M-estimate, from which a distant fit can still be found.
        """
        model, layout, noise, rows = self._model, self._model.layout, self._noise, self._noise.rows
        state = _state(model, mean, root, z)
        prediction = self._forward(model.space.confine(state[:, layout.value]), which)
        innovations = self.observation.linearised(state, prediction)
        level = (state[:, layout.level] + state[:, layout.level_effect]).clip(-_LOGS, _LOGS)
        deviation = model.variances.noise * np.exp(level)

        # A Student t with this scale has the information of a Gaussian with that deviation.
        efficiency = noise.efficiency(self._values).item()
        own = efficiency * deviation[:, self._outputs] ** 2
        scale = np.sqrt(own + innovations.code_variance[:, rows])
        errors = innovations.residuals[:, rows] / scale
        densities = noise.log_densities(errors, self._values) - np.log(scale) * self._measured
        if model.robust:  # any reading may be a gross error, of any size
            gross = np.log(settings.GROSS_SHARE / (scale * (abs(errors) + settings.GROSS)))
            densities = np.logaddexp(densities, np.where(self._measured, gross, -np.inf))
        value = densities @ self._powers - (z**2).sum(1) / 2

        bulk = np.maximum(np.median(abs(errors), axis=1, keepdims=True), 1.0) if warming else 1.0
        influence, weight = (
            each * self._powers for each in noise.slopes(errors / bulk, self._values)
        )
        design = innovations.design[:, rows] @ root / scale[..., None]
        gradient = np.einsum("hnd,hn->hd", design, influence * bulk) - z
        curvature = design.mT @ (design * weight[..., None])

        # The level is orthogonal to the rest, and each output's counts as one more reading.
        shares = (own / scale**2)[..., None] * np.eye(len(model.spread))[self._outputs]
        squares = np.einsum("hn,hnm->hm", influence * errors / bulk, shares)
        counts = (self._measured * self._powers) @ shares
        # Readings that fit exactly still count as having the least noise.
        squares = np.maximum(squares, counts * (self.least_noise / deviation) ** 2)
        of_level = root[:, layout.level] + root[:, layout.level_effect]
        precision = (counts + squares) / (1 + 3 * model.tail)
        rest = np.eye(layout.size) + of_level.mT @ (of_level * precision[..., None])
        inverse = np.linalg.inv(curvature + rest)
        if not warming:
            fitted = ((design @ inverse) * design).sum(-1) * weight
            excess = squares - counts + np.einsum("hn,hnm->hm", fitted, shares)
            gradient += np.einsum("hmd,hm->hd", of_level, excess)
        return _Expansion(
            z=z,
            value=value,
            gradient=gradient,
            curvature=curvature + rest,
            inverse=inverse,
            information=efficiency * curvature + rest,
            simulated=innovations.simulated,
            carried=innovations.carried,
            carried_design=innovations.carried_design,
            noise=deviation,
        )


def updated(
    model: StateSpace, prior: Mixture, batch: Batch, forward: Callable[[Array, Array], Prediction]
) -> tuple[Mixture, Array, Array]:
    """Condition each hypothesis on a batch, and weigh it by its evidence.

    Args:
        model: The model.
        prior: The hypotheses, predicted to the batch.
        batch: The batch.
        forward: Gives the forward model's prediction of it at ``h x p`` parameters, for the
            hypotheses with these indices.

    Returns:
        The hypotheses that are still worth having, and their indices in ``prior``. And the
        simulator's ``n x m`` outputs, averaged over them.
    """
    likelihood, space = _Likelihood(model, batch, forward), model.space
    means, roots = prior.means, square_roots(prior.covariances)
    z = _within_bounds(model, means, roots, np.zeros_like(means), np.eye(model.layout.size))
    active = np.arange(len(prior))
    found = likelihood.expanded(active, means, roots, z, warming=True)
    z, gains = _stepped(model, means, roots, found)
    for _ in range(settings.ITERATIONS):
        mean, root = means[active], roots[active]
        latest = likelihood.expanded(active, mean, root, z[active], warming=False)
        z[active], gains[active] = _stepped(model, mean, root, latest)
        found.overwrite(active, latest)
        scores = prior.log_weights + found.value
        hopeful = scores + 4 * gains > scores.max() - settings.NEGLIGIBLE
        active = np.flatnonzero(hopeful & (gains > settings.CONVERGED))
        if not len(active):
            break

    kept = np.flatnonzero(scores >= min(scores.max() - 2 * settings.NEGLIGIBLE, scores[1:].max()))
    kept = np.union1d(kept, [0])
    root, information = roots[kept], found.information[kept]
    state = _state(model, means[kept], root, z[kept])
    covariance = root @ np.linalg.solve(information, root.mT)
    peak = found.value[kept] + gains[kept].clip(max=settings.CONVERGED)
    evidence = peak - np.linalg.slogdet(information)[1] / 2
    valid = space.allows(space.confine(state[:, model.layout.value]))
    evidence -= settings.NEGLIGIBLE * ~valid

    lowest = np.log(likelihood.least_noise / model.variances.noise)
    state[:, model.layout.level] = state[:, model.layout.level].clip(lowest)

    design = found.carried_design[kept]
    last_step = root @ (z - found.z)[kept, :, None]
    state[:, model.layout.carried] = found.carried[kept] + (design @ last_step)[..., 0]
    covariance = likelihood.observation.carried_covariance(covariance, design, found.noise[kept])
    posterior = replace(
        prior[kept],
        log_weights=prior.log_weights[kept] + evidence,
        means=state,
        covariances=(covariance + covariance.mT) / 2,
    )
    return posterior, kept, np.tensordot(posterior.weights, found.simulated[kept], 1)


def _stepped(model: StateSpace, mean: Array, root: Array, found: _Expansion) -> tuple[Array, Array]:
    """Return the ``h x d`` values of ``z`` after a Gauss-Newton step, and its ``h`` gains."""
    peak = found.z + (found.inverse @ found.gradient[..., None])[..., 0]
    step = _within_bounds(model, mean, root, peak, found.inverse) - found.z
    moves = (root[:, model.layout.value] @ step[..., None])[..., 0] / model.space.widths
    step /= np.maximum(abs(moves).max(1, keepdims=True) / settings.STRIDE, 1.0)
    return found.z + step, (step[:, None] @ found.curvature @ step[..., None]).ravel() / 2


def square_roots(covariances: Array) -> Array:
    """Return Cholesky factors of ``h x d x d`` covariances, some of whose variances may be zero."""
    deviations = np.sqrt(np.einsum("hdd->hd", covariances).clip(1e-200))
    correlations = covariances / (deviations[:, :, None] * deviations[:, None, :])
    try:
        roots = np.linalg.cholesky(correlations + 1e-10 * np.eye(covariances.shape[-1]))
    except np.linalg.LinAlgError:  # rounding has left one slightly indefinite
        values, vectors = np.linalg.eigh(correlations.clip(-1, 1))
        roots = vectors * np.sqrt(values.clip(0))[:, None, :]
    return deviations[:, :, None] * roots


def _state(model: StateSpace, mean: Array, root: Array, z: Array) -> Array:
    state, value = mean + (root @ z[..., None])[..., 0], model.layout.value
    state[:, value] = np.where(model.space.periodic, state[:, value], state[:, value].clip(0, 1))
    return state


def _within_bounds(
    model: StateSpace, mean: Array, root: Array, z: Array, covariance: Array
) -> Array:
    """Return the likeliest ``z`` whose values are within their ranges, by an active set.

    ``covariance`` is that of ``z`` about the given one.
    """
    space, of_value = model.space, root[:, model.layout.value]
    values = mean[:, model.layout.value] + (of_value @ z[..., None])[..., 0]
    held, targets, moved = np.zeros(values.shape, dtype=bool), values, z
    current = values
    while (beyond := (abs(current - 0.5) > 0.5) & ~space.periodic & ~held).any():
        held = held | beyond
        targets = np.where(beyond, current.clip(0, 1), targets)
        across = covariance @ of_value.mT * held[:, None, :]
        among = of_value @ across * held[:, :, None] + diagonal_matrices(~held + 1e-30)
        multipliers = np.linalg.solve(among, (targets - values)[..., None])
        moved = z + (across @ multipliers)[..., 0]
        current = mean[:, model.layout.value] + (of_value @ moved[..., None])[..., 0]
    return moved
