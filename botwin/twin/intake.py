"""From a table's readings to the filter's batches, and what their noise says of the table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from botwin.calibration.inference.observations.checks import contradicted, pile_up
from botwin.calibration.inference.observations.kinds import check_kinds
from botwin.data.forcing import Forcing
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning, NoiseWarning, listing
from botwin.filtering.batch import Batch
from botwin.filtering.tracker import Tracker
from botwin.filtering.window import latest
from botwin.noise.ties import ties
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array


def measured_first(
    problem: Problem, given: Observations, earlier: Sequence[Batch]
) -> tuple[Observations, list[BotwinWarning]]:
    """Drop the limits of each output that has had no reading, since they show no noise."""
    blind = given.side.any(0) & ~(np.isfinite(given.Y) & (given.side == 0)).any(0)
    for batch in earlier if blind.any() else ():
        blind &= ~batch.seen.any(0)
    if not blind.any():
        return given, []
    names = listing(np.array(problem.outputs)[blind].tolist())
    warning = NoiseWarning(f"Every reading of {names} so far is beyond a limit, and none was used.")
    return replace(given, Y=np.where(blind, np.nan, given.Y), side=given.side * ~blind), [warning]


def stated_sizes(sd: Array | None, shape: tuple[int, ...], earlier: Sequence[Batch]) -> Array:
    """Return the ``n x m`` stated deviations, with the usual ones in any gaps, or else ones."""
    sizes = np.full(shape, np.nan) if sd is None else sd.copy()
    usual = np.median(earlier[-1].size, axis=0) if earlier else np.ones(shape[1])
    for column, fallback in zip(sizes.T, usual, strict=True):
        gaps = np.isnan(column)
        column[gaps] = fallback if gaps.all() else np.median(column[~gaps])
    return sizes


def batch_of(
    rows: Observations, forcing: Forcing | None, step: int, elapsed: float, earlier: Sequence[Batch]
) -> Batch:
    """Return some rows as a batch. With ``forcing``, they are all the rows that it has."""
    size = stated_sizes(rows.sd, rows.Y.shape, earlier)
    if forcing is None:
        return Batch(step, elapsed, rows.X, rows.Y, rows.side, size, np.arange(1.0, len(rows) + 1))
    origin = earlier[-1].origin + earlier[-1].positions[-1] if earlier else forcing.positions[0] - 1
    positions = forcing.positions - origin
    return Batch(step, elapsed, forcing.values, rows.Y, rows.side, size, positions, float(origin))


def imputed(z: Array, side: Array, seed: Sequence[int]) -> Array:
    """Replace the standardised errors of limits by draws from beyond them."""
    if not side.any():
        return z
    shares = np.random.default_rng(seed).uniform(1e-9, 1, side.shape)
    return np.where(side == 0, z, -side * ndtri_exp(np.log(shares) + log_ndtr(-side * z)))


def noise_warnings(problem: Problem, tracker: Tracker) -> Iterator[BotwinWarning]:
    """Warn of readings that pile up at one value, and of a stated noise that they contradict."""
    batches = latest(tracker.window, 600)
    measured = np.vstack([each.measured for each in batches])
    X, Y = np.vstack([each.X for each in batches]), np.vstack([each.Y for each in batches])
    mean, jacobian, variance = (
        np.vstack([getattr(each.linear, name) for each in batches])
        for name in ("mean", "jacobian", "variance")
    )
    counted = np.broadcast_to(tracker.model.counted, len(problem.outputs))
    yield from check_kinds(problem, X, Y, mean, counted)
    for j, name in enumerate(problem.outputs):
        if (rows := measured[:, j]).any() and not counted[j]:
            y, doubt = Y[rows, j], np.sqrt(variance[rows, j])
            piled = ties(X[rows], y, y - mean[rows, j], jacobian[rows, j], doubt).piled
            yield from pile_up(name, problem.unwarp(Y)[rows, j], np.flatnonzero(piled).tolist())
        if (excess := tracker.contradicted.get(j)) is not None:
            yield contradicted(name, excess, adopted=True)
