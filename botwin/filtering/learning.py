"""Learning the model's variances from the latest batches, by penalised marginal likelihood.

The Kalman filter gives the likelihood of one output's readings with the whole state integrated out.
L-BFGS maximises it, with a gradient from one pass over many sets of variances at once.

A variance ``v`` that may well be zero is searched as ``log(1 + v / v₀)``, where ``v₀`` is about
the least that the readings could show. Its penalty is in proportion to that, which is a Pareto
prior, and steeper at first: a part of the model is there only as far as the readings ask for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.kalman import gaussian, kalman_filter
from botwin.filtering.model import StateSpace, Variances, drivers
from botwin.filtering.resolution import standard_errors
from botwin.problem.ranges import Array

_DIFFERENCE = 1e-3  # the step of the finite differences
_PASSES = 25  # of the Kalman filter, at most
_CONVERGED = 0.03  # nats that a pass must gain
_PARETO = 0.5  # the shape of that prior
_RARE = 15  # batches for each jump that is allowed for, beyond the first two
_SLOW = 0.25  # of the noise's variance: the most that a batch may add to the discrepancy
_SPARSE = 2.0  # the rate of the Laplace prior on the slopes of the noise's log
_LEVEL_WALKS = np.geomspace(0.01, 0.4, 7) ** 2
_LEVEL_EFFECTS = np.geomspace(0.1, 1.0, 7) ** 2


@dataclass(frozen=True)
class _Unknown:
    """How one field of `Variances` is searched.

    Attributes:
        name: The field.
        encode: Maps its values to those that are searched.
        decode: Maps them back.
        bounds: Those of the search.
        penalty: Gives minus their log prior densities.
        least_start: The least at which a search begins. At zero, another part may hide this one.
    """

    name: str
    encode: Callable[[Array], Array]
    decode: Callable[[Array], Array]
    bounds: tuple[float, float]
    penalty: Callable[[Array], Array]
    least_start: float = -np.inf


def _variance(name: str, least: Array | float) -> _Unknown:
    return _Unknown(
        name,
        encode=lambda v: np.log1p(v / least),
        decode=lambda u: least * np.expm1(u),
        bounds=(0.0, 20.0),
        penalty=lambda u: _PARETO * u - _PARETO * np.expm1(-u),
        least_start=1.5,
    )


def _lognormal(name: str, median: float, deviation: float, low: float, high: float) -> _Unknown:
    def penalty(u: Array) -> Array:
        return ((u - np.log(median)) / deviation) ** 2 / 2

    return _Unknown(name, np.log, np.exp, (np.log(low), np.log(high)), penalty)


def _laplace(u: Array) -> Array:
    return _SPARSE * np.hypot(u, 0.1)  # rounded, so that it has a gradient at zero


def _unknowns(model: StateSpace, batches: Sequence[Batch]) -> list[_Unknown]:
    """List those of a model of one output."""
    spread, tick = float(model.spread[0]), model.tick
    size = float(np.median(np.concatenate([each.size[:, 0] for each in batches])))
    noise = size * float(model.variances.noise[0, 0])
    rows = float(np.median([len(each) for each in batches]))
    errors = standard_errors(model, batches) ** 2
    usual = 1.0 if model.stated[0] else settings.ASSUMED_NOISE * spread / size
    found = [
        _lognormal("noise", usual, 3.0, settings.LEAST_NOISE * spread / size, 1e6 * spread / size),
        _variance("lasting", 0.1 * noise**2 * model.inflation[0] / rows),
        _lognormal("persistence", settings.PERSISTENCE * tick, 1.0, 0.5 * tick, 100 * tick),
        _variance("effect", 0.3 * errors),
        _variance("walk", 0.02 * errors / tick),
        _variance("bend", 1e-3 * errors / tick**3),
    ]
    if model.functions:
        found.append(_variance("discrepancy", 0.02 * noise**2))
        found.append(_lognormal("renewal", settings.RENEWAL / tick, 2.0, 1e-4 / tick, 1 / tick))
    if model.robust and model.inflation[0] == 1:
        share = _Unknown(
            "correlated",
            encode=lambda share: -np.log1p(-share),
            decode=lambda u: -np.expm1(-u),
            bounds=(0.0, 10.0),
            penalty=lambda u: -np.expm1(-u),
        )
        longest = max(rows, 2 * settings.LENGTH)  # an error that outlasts a batch is not noise
        found += [share, _lognormal("length", settings.LENGTH, 1.5, 0.5, longest)]
    if model.robust and not model.stated[0]:
        found.append(_Unknown("growth", np.asarray, np.asarray, (-4, 4), _laplace))
    return found


def first_variances(model: StateSpace, batches: Sequence[Batch]) -> Variances:
    """Return the model's variances with noise of the residuals' size, to search from."""
    scores = np.vstack([each.residuals / each.size for each in batches])
    noise = settings.ASSUMED_NOISE * model.spread / np.median(batches[-1].size, axis=0)
    for j, own in enumerate(scores.T):
        own = own[np.isfinite(own)]
        if len(own) > model.space.dim:
            noise[j] = max(1.48 * np.median(abs(own)), 1e-3 * noise[j])
    return replace(model.variances, noise=noise[None])


def learned(model: StateSpace, batches: Sequence[Batch]) -> Variances:
    """Return the likeliest variances, searching from the model's own."""
    outputs = []
    for j in range(len(model.spread)):
        single = model.of_output(j)
        own = [each.part(slice(None), slice(j, j + 1)) for each in batches]
        own = [_without_onset(gaussian(single, each)) for each in own]
        outputs.append(
            _likeliest(single, own) if any(e.seen.any() for e in own) else single.variances
        )
    return Variances.joined(outputs)


def against_stated(
    model: StateSpace, batches: Sequence[Batch]
) -> tuple[StateSpace, dict[int, float]]:
    """Hold a model's stated noises at their size, unless the learned ones are surely larger.

    Returns:
        The model. And by output, the learned noise over a stated one that it contradicts.
    """
    nats, too_small, too_large = settings.CONTRADICTED
    ratios, counts = model.variances.noise[0], sum(each.measured.sum(0) for each in batches)
    sure = counts * (ratios**2 - 1 - 2 * np.log(ratios)) / 2 > nats
    wrong = model.stated & sure & ((ratios > too_small) | (ratios < 1 / too_large))
    exact = ratios < 1 / too_large**3  # made-up data, which is no reason to warn
    stated = model.stated & ~(wrong & (ratios > 1))
    variances = replace(model.variances, noise=np.where(stated, 1.0, ratios)[None])
    contradicted = {int(j): float(ratios[j]) for j in np.flatnonzero(wrong & ~exact)}
    return replace(model, stated=stated, variances=variances), contradicted


def _likeliest(model: StateSpace, batches: Sequence[Batch]) -> Variances:
    """Return those of a model of one output."""
    values = np.concatenate([drivers(each)[each.seen] for each in batches])
    ends = np.quantile(values, [0.03, 0.97], axis=0).T[None, None]
    start, unknowns = replace(model.variances, ends=ends), _unknowns(model, batches)
    shapes = [getattr(start, each.name).shape[1:] for each in unknowns]
    sizes = [int(np.prod(shape)) for shape in shapes]
    size = np.median(np.concatenate([each.size for each in batches]))
    shocks = [*_excused(model, batches)]

    def decoded(points: Array) -> tuple[Variances, Array]:
        """Return the variances at ``g x k`` points of the search, and their penalties."""
        fields = {name: each.repeat(len(points), axis=0) for name, each in vars(start).items()}
        penalty = np.zeros(len(points))
        parts = np.split(points, np.cumsum(sizes)[:-1], axis=1)
        for unknown, part, shape in zip(unknowns, parts, shapes, strict=True):
            fields[unknown.name] = unknown.decode(part.reshape(-1, *shape))
            penalty += unknown.penalty(part).sum(1)
        # A discrepancy that changed any faster could hide the parameters' motion.
        fastest = _SLOW * (size * fields["noise"]) ** 2 / (2 * fields["discrepancy"] + 1e-100)
        fields["renewal"] = np.minimum(fields["renewal"], fastest / model.tick)
        return Variances(**fields), penalty

    def costs(points: Array) -> Array:
        variances, penalty = decoded(points)
        passed = kalman_filter(replace(model, variances=variances), batches, shocks)
        return penalty - sum(each.evidence for each in passed)

    point = np.concatenate([e.encode(getattr(start, e.name)).ravel() for e in unknowns])
    point = np.maximum(point, np.repeat([each.least_start for each in unknowns], sizes))
    bounds = np.repeat([each.bounds for each in unknowns], sizes, axis=0)
    found = decoded(_minimum(costs, point.clip(*bounds.T), bounds)[None])[0]
    walk, effect = _level_variances(batches, model.inflation[0])
    return replace(found, level_walk=np.full((1, 1), walk), level_effect=np.full((1, 1), effect))


def _without_onset(batch: Batch) -> Batch:
    """Leave out a dynamic simulator's readings during a change, which may have begun at any row."""
    if batch.memory is None or not (batch.alarmed or batch.declared):
        return batch
    return replace(batch, Y=np.full(batch.Y.shape, np.nan))


def _excused(model: StateSpace, batches: Sequence[Batch]) -> Array:
    """Return the ``T x 2p`` shocks that are allowed for. Any other must pass as a random walk.

    They are the declared jumps, and the largest of the announced ones. Jumps that come more often
    than changes plausibly do are a way of moving, and have to be learned as one.
    """
    p, shocks = model.space.dim, np.zeros((len(batches), 2 * model.space.dim))
    for row, batch in zip(shocks, batches, strict=True):
        if batch.hindsight is not None and (batch.alarmed or batch.declared):
            row[:p] = batch.hindsight.shocks[:p]
    declared = np.array([bool(each.declared) for each in batches])
    sizes = np.where(declared, 0.0, (shocks[:, :p] / model.diffuse).sum(1))
    lesser = np.argsort(-sizes, kind="stable")[2 + len(batches) // _RARE :]
    shocks[lesser[~declared[lesser]]] = 0.0
    return shocks


def _minimum(costs: Callable[[Array], Array], start: Array, bounds: Array) -> Array:
    """Minimise a function that takes ``g x k`` points, with each unknown scaled by curvature."""
    count, steps = len(start), np.eye(len(start))
    first = costs(start + 0.1 * np.vstack([np.zeros(count), steps, 2 * steps]))
    curvature = (first[0] - 2 * first[1 : count + 1] + first[count + 1 :]) / 0.1**2
    scale = np.sqrt(np.maximum(abs(np.nan_to_num(curvature)), 0.5))

    def with_gradient(scaled: Array) -> tuple[float, Array]:
        found = costs((scaled + _DIFFERENCE * np.vstack([np.zeros(count), steps])) / scale)
        found = np.nan_to_num(found - first[0], nan=1e6, posinf=1e6, neginf=1e6)
        return found[0] + 1e4, (found[1:] - found[0]) / _DIFFERENCE

    # The cost is near 10⁴, which turns SciPy's relative tolerance into an absolute one.
    options = {"maxfun": _PASSES, "ftol": _CONVERGED / 1e4, "gtol": 0.1}
    scaled = bounds * scale[:, None]
    best = minimize(
        with_gradient, start * scale, jac=True, method="L-BFGS-B", bounds=scaled, options=options
    )
    return np.asarray(best.x / scale)


def _level_variances(batches: Sequence[Batch], inflation: float) -> tuple[float, float]:
    """Return the likeliest variances of the noise's log: its random walk, and its random effect.

    They come from a scalar Kalman filter of each batch's own estimate, on a grid.
    """
    walk, effect = (each.ravel() for each in np.meshgrid(_LEVEL_WALKS, _LEVEL_EFFECTS))
    mean, variance, cost = np.zeros_like(walk), np.ones_like(walk), np.zeros_like(walk)
    for batch in batches:
        if batch.hindsight is None or (count := batch.seen.sum() / inflation) < 3:
            continue
        variance = variance + walk + batch.alarmed
        total = variance + effect + 1 / count
        error = batch.hindsight.own_level[0] - mean
        cost += np.log(total) / 2 + 3 * np.log1p(error**2 / total / 4)
        mean = mean + variance / total * error
        variance = variance * (1 - variance / total)
    best = (cost + _PARETO * np.log(walk * effect) / 2).argmin()
    return float(walk[best]), float(effect[best])
