"""The runs of a curve that are for the emulator's sake, and not steps towards an optimum."""

import numpy as np

from botwin.calibration.design import settings, space_filling
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.inference.residuals import RunBasis
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import made_valid
from botwin.surrogate.domain import Domain
from botwin.surrogate.feasibility import far_from


def probe(
    space: Space, domain: Domain, base: Array, dimension: int, rng: np.random.Generator
) -> Array:
    """Step in one parameter: towards the middle, or else wherever is valid."""
    p, inward = space.dim, 1 if base[dimension] <= space.bulk[:, dimension].mean() else -1
    along = np.outer([1, -1, 0.3, -0.3], inward * np.eye(p)[dimension])
    aside = np.geomspace(1, 1e-3, 256)[:, None] * rng.standard_normal((256, p)) / np.sqrt(p)
    tries = base + settings.PROBE * space.widths * np.vstack([along, aside])
    first = tries[(space.contains(tries) & domain.allows(tries)).argmax()]
    return made_valid(space, space.confine(first)[None], rng)[0]


def on_a_sphere(
    space: Space, centre: Array, radius: float, count: int, rng: np.random.Generator
) -> Array:
    """Return at least ``count`` candidates at a distance, in widths, from ``p`` parameters."""
    steps = rng.standard_normal((max(settings.DRAWS, 4 * count), space.dim))
    lengths = radius * rng.uniform(0.8, 1, (len(steps), 1))  # one dimension has only two directions
    steps *= lengths * space.widths / np.linalg.norm(steps, axis=1, keepdims=True)
    points = space.confine(centre + steps)
    valid = space.allows(points)
    return points[valid] if valid.sum() >= count else made_valid(space, points, rng)


def first_runs(
    runs: RunBasis,
    domain: Domain,
    options: DesignOptions,
    start: Array | None,
    count: int,
    running: Array,
    rng: np.random.Generator,
) -> Array:
    """Run any space-filling design. Or else the start, and a step in each parameter."""
    surrogate, space, costs = runs.surrogate, runs.space, runs.costs
    done, taken = len(surrogate.runs), np.vstack([surrogate.parameters, running])
    if len(taken) < (options.space_filling or 0):
        return space_filling.initial_design(surrogate, options)[len(taken) :]
    points = []
    if not len(taken):
        points.append(space_filling.first_guess(space, options, rng) if start is None else start)
    if not options.space_filling and (np.isfinite(costs).any() or not done):
        base = taken[costs.argmin()] if done else np.vstack([taken, *points])[0]
        dimensions = range(max(len(taken), 1) - 1, space.dim)
        points += [probe(space, domain, base, i, rng) for i in dimensions]
    if (spare := min(count, options.batch_size) - len(points)) > 0 or not points:
        points += [*far_from(surrogate, np.vstack([taken, *points]), max(spare, 1), rng)]
    return np.array(points)
