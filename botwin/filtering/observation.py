"""A batch's readings as independent innovations, linear in the state.

The noise is an Ornstein-Uhlenbeck process along the rows, plus a white part. Each output's
residuals are put in one series, after the process's value at the end of the last batch and before
its value at the end of this one. Whitening that series gives the innovations, and its last entry
gives what is carried on. A limit or a gross error is kept out of the series, so that it cannot
spread to its neighbours, and counts on its own.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.interfaces import Prediction
from botwin.noise.series import Filter
from botwin.problem.ranges import Array

_NEIGHBOURS = 5  # in the running median
GAUSSIAN = np.sqrt(np.pi / 2)  # standard deviations in a mean absolute value


@dataclass(frozen=True)
class Innovations:
    """A batch's ``N`` readings about each of ``h`` states of length ``d``.

    Attributes:
        simulated: The simulator's ``h x n x m`` outputs.
        residuals: The ``h x N`` whitened residuals.
        design: The ``h x N x d`` derivative of what they were taken from.
        code_variance: The ``h x N`` variances that the forward model's error adds to them.
        carried: The ``h x c`` values that the batch hands on to the next.
        carried_design: Their ``h x c x d`` derivative.
    """

    simulated: Array
    residuals: Array
    design: Array
    code_variance: Array
    carried: Array
    carried_design: Array


class Observation:
    """The observation equation of one batch.

    Args:
        model: The model.
        batch: The batch.
        apart: The ``n x m`` mask of the gross errors.

    Attributes:
        outputs: The index of each of the ``N`` readings' output.
        side: Their sides, as for a `Batch`.
        powers: Those to which their likelihoods are raised.
    """

    def __init__(self, model: StateSpace, batch: Batch, apart: Array) -> None:
        self._model, self._batch = model, batch
        self._errors, self._shape = model.error_design(batch), model.noise_shape(batch)
        self._growth = self._shape / batch.size
        self._series = [self._series_of(j, apart[:, j]) for j in range(len(model.spread))]
        self.outputs = np.repeat(np.arange(len(self._series)), batch.seen.sum(0))
        self._rows = np.concatenate([rows for rows, _, _ in self._series])
        self.powers = 1 / model.inflation[self.outputs]
        self.side = batch.side[self._rows, self.outputs]

    def linearised(self, state: Array, prediction: Prediction) -> Innovations:
        """Return the innovations about ``h x d`` states, given the forward model's prediction."""
        model, batch, layout = self._model, self._batch, self._model.layout
        simulated, design = model.simulated(batch, state, prediction)
        errors = model.orthogonal(batch, self._errors, prediction.jacobian)
        residuals = batch.Y - simulated - (errors @ state[:, None, :, None])[..., 0]
        # The last column holds the residuals, so that one pass whitens everything.
        columns = np.concatenate([design + errors, residuals[..., None]], axis=-1)
        columns /= batch.size[..., None]

        whitened, carried = [], []
        for j, (rows, count, whitener) in enumerate(self._series):
            series = np.zeros((layout.size + 1, len(state), count + 2))
            series[layout.serial[j], :, 0] = -1.0
            series[-1, :, 0] = state[:, layout.serial[j]]
            series[..., 1:-1] = columns[:, rows[:count], j].transpose(2, 0, 1)
            series = whitener.whiten(series)
            if model.inflation[j] > 1:
                whitened.append(columns[:, rows, j])
            else:
                whitened += [series[..., 1:-1].transpose(1, 2, 0), columns[:, rows[count:], j]]
            carried.append((series[..., -1] * whitener.root[:, -1]).T)
        every = np.concatenate(whitened, axis=1) / self._growth[self._rows, self.outputs, None]
        serial = np.stack(carried, axis=1)

        values, slopes = -serial[..., -1], serial[..., :-1]
        if batch.memory is not None:
            memory, of_memory = model.remembered(batch.memory, state, simulated, design)
            values = np.hstack([values, memory])
            slopes = np.hstack([slopes, of_memory])
        code_variance = (prediction.variance / self._shape**2)[:, self._rows, self.outputs]
        return Innovations(
            simulated, every[..., -1], every[..., :-1], code_variance, values, slopes
        )

    def sizes(self, residuals: Array, serial: Array) -> Array:
        """Return the ``m`` deviations of the noise that some residuals show, or NaN.

        Args:
            residuals: ``n x m``, over their stated sizes.
            serial: The ``m`` values that the correlated noise had before the batch.
        """
        sizes = np.full(len(serial), np.nan)
        for j, (rows, count, whitener) in enumerate(self._series):
            if not count:
                continue
            own = residuals[rows[:count], j]
            if self._model.inflation[j] == 1:
                own = whitener.whiten(np.hstack([serial[j], own, 0.0])[None, None])[0, 0, 1:-1]
            sizes[j] = GAUSSIAN * abs(own / self._growth[rows[:count], j]).mean()
        return sizes

    def carried_covariance(self, covariance: Array, design: Array, noise: Array) -> Array:
        """Return the covariances of ``h`` states, once they hold what the batch hands on.

        Args:
            covariance: Those of the posterior states, ``h x d x d``.
            design: The ``carried_design`` of their `Innovations`.
            noise: The ``h x m`` standard deviations of the noise.
        """
        layout = self._model.layout
        covariance = covariance.copy()
        covariance[:, layout.carried] = design @ covariance
        covariance[:, :, layout.carried] = covariance @ design.mT
        left = np.column_stack([whitener.root[:, -1] for _, _, whitener in self._series])
        covariance[:, layout.serial, layout.serial] += (left * noise * self._growth[-1]) ** 2
        return covariance

    def _series_of(self, j: int, apart: Array) -> tuple[Array, int, Filter]:
        """Return an output's rows with its series first, that series' length, and its whitener."""
        batch, known = self._batch, self._model.variances
        inside = batch.measured[:, j] & ~apart
        rows = np.append(np.flatnonzero(inside), np.flatnonzero(batch.seen[:, j] & ~inside))
        positions = np.concatenate([[-np.inf, 0.0], batch.positions[inside], batch.positions[-1:]])
        gaps = np.diff(positions)
        if not self._model.dynamic:
            gaps[1] = np.inf
        exact = np.zeros(len(gaps), dtype=bool)
        exact[[0, -1]] = True
        white = 1 - known.correlated[None, [j]]
        return rows, int(inside.sum()), Filter(gaps, known.length[None, [j]], white, exact)


def gross_errors(model: StateSpace, batch: Batch) -> Array:
    """Return the ``n x m`` mask of the readings that stand far out from their neighbours.

    This is Hampel's identifier, on the residuals at the batch's linearisation.
    """
    found = np.zeros(batch.Y.shape, dtype=bool)
    if not model.robust:
        return found
    scales = model.noise_shape(batch) * model.variances.noise
    for j, scores in enumerate((batch.residuals / scales).T):
        rows = np.flatnonzero(batch.measured[:, j])
        if len(rows) < _NEIGHBOURS:
            found[rows, j] = abs(scores[rows]) > settings.GROSS
            continue
        padded = np.pad(scores[rows], _NEIGHBOURS // 2, mode="reflect")
        medians = np.sort(sliding_window_view(padded, _NEIGHBOURS))[:, _NEIGHBOURS // 2]
        deviations = abs(scores[rows] - medians)
        found[rows, j] = deviations > settings.GROSS * max(1.0, 1.48 * np.median(deviations))
    return found


def errors_at(
    model: StateSpace, batch: Batch, state: Array, simulated: Array
) -> tuple[Array, Array]:
    """Return a batch's ``own_level`` and ``errors``, as `Fit` describes them.

    Args:
        model: The model.
        batch: The batch.
        state: The ``d`` means of the state, with the ``serial`` noise from before the batch.
        simulated: The simulator's ``n x m`` outputs, as they were fitted.
    """
    apart, layout = gross_errors(model, batch), model.layout
    design = model.orthogonal(batch, model.error_design(batch), batch.linear.jacobian[None])[0]
    residuals = (batch.Y - simulated - design @ state) / batch.size
    sizes = Observation(model, batch, apart).sizes(residuals, state[layout.serial])
    sizes = np.maximum(sizes, model.least_noise(batch))
    own_level = np.log((sizes / model.variances.noise).clip(1e-3))
    errors = (batch.Y - simulated - state[layout.bias]) / batch.size
    return np.nan_to_num(own_level), np.where(batch.measured & ~apart, errors, np.nan)
