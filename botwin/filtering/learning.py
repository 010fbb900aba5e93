"""Learning the model's variances from the latest batches, by empirical Bayes.

The Kalman filter gives the likelihood of the readings with the whole state integrated out, and its
smoother gives the gradient. L-BFGS maximises that likelihood times the variances' prior.

A variance ``v`` that may well be zero is searched as ``log(1 + v / v₀)``, where ``v₀`` is about
the least that the readings could show. Its penalty is in proportion to that, which is a Pareto
prior, and steeper at first: a part of the model is there only as far as the readings ask for it.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.kalman import Smoother, gaussian
from botwin.filtering.model import StateSpace, Variances, drivers
from botwin.filtering.resolution import standard_errors
from botwin.filtering.rounding import lasting_rounding
from botwin.problem.ranges import Array

_DIFFERENCE = 1e-6  # the step of the finite differences
_PASSES = 50  # of the smoother, at most
_CONVERGED = 0.001  # nats that a pass must gain
_PARETO = 1.0  # the shape of that prior
_VAGUE = 3.0  # the deviation of the log of a noise of which nothing is known
_RARE = 15  # batches for each jump that is allowed for, beyond the first two
_SPARSE = 2.0  # the rate of the Laplace prior on the slopes of the noise's log
_LEVEL_WALKS = np.geomspace(0.01, 0.4, 7) ** 2
_LEVEL_EFFECTS = np.geomspace(0.1, 1.0, 7) ** 2


@dataclass(frozen=True)
class _Unknown:
    """How one field of `Variances` is searched.

    Attributes:
        name: The field.
        start: Where the search begins, in its own coordinates.
        decode: Maps those to the field's values.
        bounds: Those of the search.
        penalty: Gives minus the log prior densities.
        curvature: Roughly that of the log posterior, by which the search is scaled.
    """

    name: str
    start: Array
    decode: Callable[[Array], Array]
    bounds: tuple[Array | float, Array | float]
    penalty: Callable[[Array], Array]
    curvature: Array | float = 1.0


def _unknowns(model: StateSpace, batches: Sequence[Batch]) -> list[_Unknown]:
    """List the unknowns, with their priors."""
    known, pace = model.variances, model.pace
    size = np.median(np.vstack([each.size for each in batches]), axis=0)
    noise, spread = size * known.noise, model.spread / size
    rows = float(np.median([len(each) for each in batches]))
    readings = 1 + sum(each.seen.sum(0) for each in batches) / model.inflation
    errors = standard_errors(model, batches) ** 2

    def variance(
        name: str, least: Array, start: Array, high: Array | None = None, low: Array | float = 0.0
    ) -> _Unknown:
        lowest = np.log1p(low / least)
        return _Unknown(
            name,
            np.log1p(start / least),
            decode=lambda u: least * np.expm1(u),
            bounds=(lowest, lowest + 20.0 if high is None else np.log1p(high / least)),
            penalty=lambda u: _PARETO * u - _PARETO * np.expm1(-u),
        )

    def lognormal(
        name: str,
        median: Array | float,
        deviation: Array | float,
        low: Array | float,
        high: Array | float,
    ) -> _Unknown:
        return _Unknown(
            name,
            np.log(getattr(known, name)),
            decode=np.exp,
            bounds=(np.log(low), np.log(high)),
            penalty=lambda u: ((u - np.log(median)) / deviation) ** 2 / 2,
        )

    usual, doubt = _expected_noise(model, size)
    usual = np.where(model.stated | model.counted, 1.0, usual)
    sizes = lognormal("noise", usual, doubt, model.least_noise(batches[-1]), 1e6 * spread)
    # A variance that starts too small has no gradient, and another takes its place for good. So
    # each kind of motion starts as large as the largest has been.
    motion = np.max([errors, known.effect, known.walk * pace, known.slope_walk * pace**3], axis=0)
    mean_error = noise**2 * model.inflation / rows
    lasting = np.maximum(known.lasting, mean_error)
    found = [
        replace(sizes, curvature=readings),
        variance("lasting", 0.1 * mean_error, lasting, low=lasting_rounding(model, batches)),
        lognormal("fading", settings.FADING / pace, 1.0, 0.01 / pace, 2 / pace),
        variance("effect", 0.3 * errors, motion),
        variance("walk", 0.02 * errors / pace, motion / pace),
        variance("slope_walk", 1e-3 * errors / pace**3, motion / pace**3),
    ]
    if model.layout.slope_effect.size and len(batches) > 1:
        # A parameter moves no further within a batch than between two. Any more is the noise's.
        path = np.array([each.linear.at for each in batches])
        moves = np.median(model.space.difference(path[1:], path[:-1]) ** 2, axis=0)
        found.append(variance("slope_effect", 0.3 * errors, moves, moves))
    if model.functions:
        fastest = settings.RENEWAL * noise**2 / pace
        found.append(variance("discrepancy", 0.02 * noise**2, known.discrepancy.clip(noise**2)))
        found.append(variance("renewal", 0.01 * fastest, 0.1 * fastest, fastest))
    if not model.robust:
        return found

    # A tempered output keeps the correlation that it was given, and a stated noise its shape.
    tempered, share = model.inflation > 1, -np.log1p(-known.correlated)
    longest = max(rows, 2 * settings.LENGTH)  # an error that outlasts a batch is not noise
    lengths = np.where(tempered, known.length, [[0.5], [longest]])
    steepest = np.where(model.stated, 0.0, 4.0)[:, None]
    return [
        *found,
        _Unknown(
            "correlated",
            share,
            decode=lambda u: -np.expm1(-u),
            bounds=(tempered * share, np.where(tempered, share, 10.0)),
            penalty=lambda u: -np.expm1(-u),
            curvature=1 + readings / 10,
        ),
        replace(lognormal("length", settings.LENGTH, 1.5, *lengths), curvature=1 + readings / 50),
        _Unknown(
            "growth",
            known.growth,
            decode=np.asarray,
            bounds=(-steepest, steepest),
            penalty=lambda u: _SPARSE * np.hypot(u, 0.1),  # rounded, to have a gradient at zero
            curvature=10 + readings[:, None] / 10,
        ),
    ]


def _expected_noise(model: StateSpace, size: Array) -> tuple[Array, Array]:
    """Return the median of each noise's prior over a ``size``, and the deviation of its log."""
    assumed = settings.ASSUMED_NOISE * (model.spread / size)
    if model.start is None:
        return assumed, np.full(len(size), _VAGUE)
    unknown = np.isnan(model.start.noise) | model.stated | model.counted
    usual = np.where(unknown, assumed, model.start.noise / size)
    return usual, np.where(unknown, _VAGUE, settings.LIKE_THE_FLEET)


def first_variances(model: StateSpace, batches: Sequence[Batch]) -> Variances:
    """Return the model's variances with noise of the residuals' size, to search from."""
    scores = np.vstack([each.residuals / each.size for each in batches])
    noise = _expected_noise(model, np.median(batches[-1].size, axis=0))[0]
    for j, own in enumerate(scores.T):
        own = own[np.isfinite(own)]
        if len(own) > model.space.dim:
            noise[j] = max(1.48 * np.median(abs(own)), 1e-3 * noise[j])
    return replace(model.variances, noise=np.where(model.counted, noise.clip(1), noise))


def learned(model: StateSpace, batches: Sequence[Batch], held: Collection[str] = ()) -> Variances:
    """Return the likeliest variances, searching from the model's own. Some may be ``held``."""
    batches = [_without_onset(gaussian(model, each)) for each in batches]
    if not any(each.seen.any() for each in batches):
        return model.variances
    model = replace(model, variances=replace(model.variances, ends=_ends(model, batches)))
    smoother = Smoother(model, batches, _trimmed_shocks(model, batches))
    unknowns = [each for each in _unknowns(model, batches) if each.name not in held]
    variances = _likeliest(smoother, model.variances, unknowns)
    walk, effect = _level_variances(batches, model.inflation)
    return replace(variances, level_walk=walk, level_effect=effect)


def against_stated(
    model: StateSpace, batches: Sequence[Batch]
) -> tuple[StateSpace, dict[int, float]]:
    """Hold a model's stated noises at their size, unless the learned ones are surely larger.

    Returns:
        The model. And by output, the learned noise over a stated one that it contradicts.
    """
    nats, too_small, too_large = settings.CONTRADICTED
    ratios, counts = model.variances.noise, sum(each.measured.sum(0) for each in batches)
    sure = counts * (ratios**2 - 1 - 2 * np.log(ratios)) / 2 > nats
    wrong = model.stated & sure & ((ratios > too_small) | (ratios < 1 / too_large))
    exact = ratios < 1 / too_large**3  # made-up data, which is no reason to warn
    stated = model.stated & ~(wrong & (ratios > 1))
    variances = replace(model.variances, noise=np.where(stated, 1.0, ratios))
    contradicted = {int(j): float(ratios[j]) for j in np.flatnonzero(wrong & ~exact)}
    return replace(model, stated=stated, variances=variances), contradicted


def _ends(model: StateSpace, batches: Sequence[Batch]) -> Array:
    """Return the ends of the bulk of the values that each output's noise may grow with.

    The batches of a change do not count, or errors that came with new inputs would seem foreseen.
    """
    batches = [each for each in batches if not each.alarmed] or batches
    values = np.vstack([drivers(each) for each in batches])
    seen = np.vstack([each.seen for each in batches])
    ends = model.variances.ends.copy()
    for j in np.flatnonzero(seen.any(0)):
        ends[j] = np.quantile(values[seen[:, j], j], [0.03, 0.97], axis=0).T
    return ends


def _likeliest(smoother: Smoother, known: Variances, unknowns: list[_Unknown]) -> Variances:
    """Maximise the evidence times the prior, over some fields of the variances."""

    def flat(parts: Sequence[Array | float]) -> Array:
        pairs = zip(parts, unknowns, strict=True)
        return np.concatenate([np.broadcast_to(a, b.start.shape).ravel() for a, b in pairs])

    scale = np.sqrt(flat([each.curvature for each in unknowns]))
    ends = np.cumsum([each.start.size for each in unknowns])[:-1]

    def decoded(point: Array) -> tuple[Variances, Array]:
        """Return the variances at a point of the search, and the penalty of each number."""
        values, penalties = {}, []
        for unknown, part in zip(unknowns, np.split(point / scale, ends), strict=True):
            part = part.reshape(unknown.start.shape)
            values[unknown.name] = unknown.decode(part)
            penalties.append(unknown.penalty(part))
        return replace(known, **values), flat(penalties)

    def cost(point: Array) -> tuple[float, Array]:
        variances, penalties = decoded(point)
        smoothed = smoother.smooth(variances)
        gradient = smoother.gradient(variances, smoothed)
        # Each number decodes on its own, so one step gives every derivative of the chain rule.
        stepped, stepped_penalties = decoded(point + _DIFFERENCE)
        names = [each.name for each in unknowns]
        gains = [gradient[k] * (getattr(stepped, k) - getattr(variances, k)) for k in names]
        slopes = (stepped_penalties - penalties - flat(gains)) / _DIFFERENCE
        return penalties.sum() - smoothed.evidence, slopes

    low, high = (scale * flat([each.bounds[side] for each in unknowns]) for side in (0, 1))
    start = (scale * flat([each.start for each in unknowns])).clip(low, high)
    return decoded(_minimum(cost, start, np.column_stack([low, high])))[0]


def _minimum(cost: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array) -> Array:
    """Minimise a cost in nats, which comes with its gradient, by L-BFGS."""
    first: list[float] = []

    def relative(point: Array) -> tuple[float, Array]:
        """Keep the cost near 10⁴, which turns SciPy's relative tolerance into an absolute one."""
        value, gradient = cost(point)
        first.append(value)
        return np.nan_to_num(value - first[0], nan=1e6) + 1e4, np.nan_to_num(gradient)

    options = {"maxfun": _PASSES, "ftol": _CONVERGED / 1e4, "gtol": 0.1}
    best = minimize(relative, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(best.x)


def _without_onset(batch: Batch) -> Batch:
    """Leave out a dynamic simulator's readings during a change, which may have begun at any row."""
    if batch.memory is None or not (batch.alarmed or batch.declared):
        return batch
    return replace(batch, Y=np.full(batch.Y.shape, np.nan))


def _trimmed_shocks(model: StateSpace, batches: Sequence[Batch]) -> Array:
    """Return the ``T x 2p`` shocks that are allowed for. Any other must pass as a random walk.

    They are the declared jumps, and the largest of the others. Jumps that come more often than
    changes plausibly do are a way of moving, and have to be learned as one.
    """
    p, shocks = model.space.dim, np.zeros((len(batches), 2 * model.space.dim))
    for row, batch in zip(shocks, batches, strict=True):
        if batch.fit is not None:
            row[:p] = batch.fit.shocks[:p]
    declared = np.array([bool(each.declared) for each in batches])
    sizes = np.where(declared, 0.0, (shocks[:, :p] / model.diffuse).sum(1))
    lesser = np.argsort(-sizes, kind="stable")[2 + len(batches) // _RARE :]
    shocks[lesser[~declared[lesser]]] = 0.0
    return shocks


def _level_variances(batches: Sequence[Batch], inflation: Array) -> tuple[Array, Array]:
    """Return the ``m`` likeliest variances of the noise's log: its random walk, and its effect.

    They come from a scalar Kalman filter of each batch's own estimate, on a grid.
    """
    walk, effect = (each.reshape(-1, 1) for each in np.meshgrid(_LEVEL_WALKS, _LEVEL_EFFECTS))
    mean, variance = np.zeros_like(inflation), np.ones_like(inflation)
    cost = _PARETO * np.log(walk * effect) / 2 + np.zeros_like(inflation)
    for batch in batches:
        if batch.fit is None:
            continue
        count = batch.seen.sum(0) / inflation
        shown = count >= 3
        variance = variance + shown * (walk + batch.alarmed)
        total = variance + effect + 1 / np.maximum(count, 1)
        error = batch.fit.own_level - mean
        cost += shown * (np.log(total) / 2 + 3 * np.log1p(error**2 / total / 4))
        gain = shown * variance / total
        mean = mean + gain * error
        variance = variance * (1 - gain)
    best = cost.argmin(0)
    return walk[best, 0], effect[best, 0]
