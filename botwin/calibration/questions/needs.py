"""How far an emulator is from being good enough for a question, and where it matters.

For a function of the outputs, both are found by perturbation. The error is how far draws of the
emulator's error move the function. The importance of a row, or of an output, is the function's
slope along it, over a step of twice that error. So a row that might hold a peak counts, though the
emulator's mean has the peak elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botwin.calibration.questions.functional import SOME, Functional, bounded
from botwin.calibration.questions.paths import Paths
from botwin.problem.ranges import Array
from botwin.sampling.points import farthest_first

_TRIMMED = 0.02  # of the draws
_STEP = 2.0  # standard deviations of the emulator's error
_STEPPED = 8  # draws at which slopes are taken
_CLUSTERS = 24  # of the rows, each of which is stepped as one
_LEAST_SPREAD = 0.01  # of an output's mean variance, at a row where it is all but known
_LEAST = 1e-4  # of the greatest importance, for an output that has none


@dataclass(frozen=True)
class Need:
    """What a question needs of the emulator at ``n`` rows of ``m`` outputs.

    Attributes:
        paths: The outputs there.
        error: The emulator's error, over the spread of what is asked about.
        find_weights: Returns the ``n`` weights of the rows, and the ``m`` weights of the outputs.
    """

    paths: Paths
    error: float
    find_weights: Callable[[], tuple[Array, Array]]

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        """Those weights: what a change in each is worth, up to a factor."""
        rows, outputs = self.find_weights()
        if not (rows.any() and outputs.any()):
            return np.ones(len(rows)), 1 / self.paths.scales
        effects = outputs * self.paths.scales
        return rows / rows.max(), np.maximum(effects / effects.max(), _LEAST) / self.paths.scales

    @property
    def effects(self) -> Array:
        """What a usual change in each of the ``m`` outputs is worth, up to a factor."""
        return self.weights[1] * self.paths.scales


def need_of_outputs(
    paths: Paths,
    noise: Array | float = 0.0,
    wanted: Array | bool = True,
    values: Array | None = None,
) -> Need:
    """Return the need of the outputs themselves, beside their spread over the worlds.

    Args:
        paths: The outputs.
        noise: Any ``n x m`` standard deviations that add to that spread.
        wanted: The ``n x m`` mask of those that matter.
        values: The ``g x n x m`` values whose spread that is, if not the system's own outputs.
    """
    spread = (paths.mean if values is None else values).var(0)
    variance = spread + _LEAST_SPREAD * spread.mean(0) + np.square(noise) + 1e-300
    precision = np.where(wanted & ~paths.blank, 1 / variance, 0.0)
    counts = (precision > 0).sum(0).clip(1)
    errors = np.sqrt((paths.deviation**2 * precision).sum(0) / counts)
    weights = precision[:, errors.argmax()], np.sqrt(precision.sum(0) / counts)
    return Need(paths, float(errors.max()) * paths.reducible, lambda: weights)


def need_of_function(
    paths: Paths, function: Functional, rng: np.random.Generator, least: float = 0.0
) -> Need:
    """Return the need of a function, beside its spread over the worlds, or at ``least`` this."""
    values = function.values(paths, SOME)
    error = relative_error(values, function.with_errors(paths, values, rng), least)
    return Need(
        paths,
        error * paths.reducible if paths.reducible else 0.0,
        lambda: _slopes(paths, function, rng),
    )


def relative_error(values: Array, moved: Array, least: float = 0.0) -> float:
    """Return how far some errors have ``moved`` a function's values, over their spread.

    It is the root mean square, but for two things. The few largest moves are trimmed, since they
    hardly shift an interval. And it is scaled by the share of the values that have moved at all, or
    it would overstate a small error in a function that has steps, such as the time of a crossing.
    """
    values, moved = np.split(bounded(np.append(values, moved)), 2)
    if np.isnan(values - moved).any():
        return np.inf
    moves = abs(moved - values)
    moves = moves.clip(0, np.quantile(moves, 1 - _TRIMMED, method="higher"))
    distance = float(np.sqrt(np.mean(moves**2) * np.mean(moves > 0)))
    spread = np.hypot(values.std(), least) + 1e-12 * abs(values).max()
    return distance / spread if spread else np.inf if distance else 0.0


def _slopes(paths: Paths, function: Functional, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the sizes of a function's slopes along each row, and along each output."""
    n, m = paths.deviation.shape
    draws = paths.mean[:_STEPPED]
    values = function.at(paths, draws, 1.0)
    signs = np.resize([1.0, -1.0], len(draws))[:, None, None]
    sizes = paths.deviation + 1e-6 * paths.scales

    def effects(steps: Array) -> Array:
        """Return how far each of ``k x (draws or 1) x n x m`` steps moves the function."""
        stepped = (draws + _STEP * signs * steps).reshape(-1, n, m)
        found = bounded(np.append(function.at(paths, stepped, 1.0), values))
        changes = abs(found[: len(stepped)].reshape(len(steps), -1) - found[len(stepped) :])
        return np.nan_to_num(changes, nan=np.nanmax(changes, initial=1e-300)).mean(1)

    by_output = 1 / paths.scales
    if m > 1:
        by_output = effects(sizes * np.eye(m)[:, None, None]) / sizes.mean(0)
    if paths.whole or n == 1:  # one run gives every row
        return np.ones(n), by_output
    cluster = farthest_first(paths.rows.X, _CLUSTERS)[1]
    members = cluster == np.unique(cluster)[:, None]
    mixed = rng.choice([-1.0, 1.0], (len(draws), 1, m)) if m > 1 else 1.0  # or some might cancel
    moves = effects(members[:, None, :, None] * sizes * mixed)
    size = members @ sizes @ by_output / members.sum(1) + 1e-300
    usual = np.average(size, weights=moves + 1e-300)
    by_cluster = moves / members.sum(1) / size / np.maximum(size, usual)
    return by_cluster @ members, by_output
