"""Designs that need no emulator: the first runs, and the baselines that are fixed in advance."""

import numpy as np

from botwin.calibration.design.options import DesignOptions
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import evenly, latin_hypercube, made_valid
from botwin.surrogate.feasibility import far_from
from botwin.surrogate.surrogate import Surrogate


def first_guess(space: Space, options: DesignOptions, rng: np.random.Generator) -> Array:
    """Return the user's start, with the prior's median for the rest, or a valid point near it."""
    guess = np.where(np.isnan(options.start), space.prior_median, options.start)
    if space.allows(guess[None])[0]:
        return guess
    valid = made_valid(space, np.tile(guess, (64, 1)), rng)
    return valid[((valid - guess) ** 2 @ np.where(np.isnan(options.start), 1, 100)).argmin()]


def starts(space: Space, options: DesignOptions) -> list[Array]:
    """Return the user's start as a point to search from, if there is one."""
    given = not np.isnan(options.start).all()
    return [first_guess(space, options, np.random.default_rng(0))] * given


def is_complete(surrogate: Surrogate, options: DesignOptions) -> bool:
    """Say whether the first design has given enough runs, with enough variety, to learn from."""
    successes = surrogate.successes
    return (
        len(surrogate.runs) >= options.initial
        and len(successes) >= max(2, (options.initial + 1) // 2)
        and any(run.outputs != successes[0].outputs for run in successes)
    )


def first_runs(
    surrogate: Surrogate,
    options: DesignOptions,
    X: Array | None,
    count: int,
    running: Array,
    rng: np.random.Generator,
) -> Array:
    """Return the rest of the `initial_design`, or after that ``count`` points far from the runs."""
    asked = len(surrogate.runs) + len(running)
    if asked < options.initial:
        return initial_design(surrogate, options, X)[asked:]
    return far_from(surrogate, np.vstack([surrogate.visited, running]), count, rng)


def initial_design(surrogate: Surrogate, options: DesignOptions, X: Array | None = None) -> Array:
    """Return a Latin hypercube. A stochastic simulator repeats some of it, to show its noise.

    Args:
        surrogate: Its box is what is filled.
        options: With a start, the first run is there: or the first few, if a run is one reading.
        X: Measured inputs. Each run takes the nearest of them that is not yet taken.
    """
    problem, (low, high) = surrogate.problem, surrogate.box
    space, p = problem.space, problem.parameters.dim
    repeats = options.initial // 5 if problem.stochastic else 0
    rng = np.random.default_rng([options.seed, 0])
    points = low + (high - low) * latin_hypercube(options.initial - repeats, space.dim, rng)
    for start in starts(problem.parameters, options):
        points[: max(1, len(points) // 4 * (space.dim > p)), -p:] = start
    points = made_valid(space, points, rng)
    if X is not None and space.dim > p:
        distinct = np.unique(X[evenly(len(X), 2000)], axis=0)
        uses = np.zeros(len(distinct))
        for point in points:
            nearest = (((distinct - point[:-p]) ** 2).sum(1) + space.dim * uses).argmin()
            point[:-p], uses[nearest] = distinct[nearest], uses[nearest] + 1
    return np.vstack([points, points[:repeats]])


def fixed_design(surrogate: Surrogate, options: DesignOptions, X: Array, asked: int) -> Array:
    """Return the points that follow the first ``asked``, up to the end of the present budget.

    ``"lhs-field"`` takes the distinct inputs ``X`` in turn, each with a hypercube's parameters.
    """
    problem, name = surrogate.problem, options.criterion.name
    length = max(options.budget, 1)
    block, done = divmod(asked, length)
    skipped = 0 if block else options.initial
    rng, size = np.random.default_rng([options.seed, 7, block]), length - skipped
    if name == "random":
        points = rng.random((size, problem.space.dim))
    elif name == "lhs":
        points = latin_hypercube(size, problem.space.dim, rng)
    else:
        inputs = np.resize(rng.permutation(np.unique(X, axis=0)), (size, X.shape[1]))
        points = surrogate.points(inputs, latin_hypercube(size, problem.parameters.dim, rng))
    return made_valid(problem.space, points, rng)[done - skipped :]
