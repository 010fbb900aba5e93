"""What a usual batch can tell apart. An event that no batch could rule out is never proposed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from botwin.filtering import settings
from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.problem.ranges import Array

_VISIBLE = 0.7  # of its prior's deviation: the error under which a batch sees a parameter
_DISTINCT = 0.01  # the share of a bias's square that the parameters must leave


@dataclass(frozen=True)
class Resolution:
    """That of ``p`` parameters and ``m`` outputs.

    Attributes:
        errors: The standard errors that a batch leaves in the parameters, with its random effect.
        visible: The mask of the parameters that its readings depend on.
        biases: The mask of the outputs whose bias no move of the parameters could imitate.
    """

    errors: Array
    visible: Array
    biases: Array

    @classmethod
    def of(cls, model: StateSpace, batches: Sequence[Batch]) -> Self:
        """Judge from some linearised batches."""
        variances = standard_errors(model, batches) ** 2
        visible = variances * model.space.prior_precision < _VISIBLE**2

        # Beside tangents from other parameters, any bias would seem distinct.
        moves = [model.space.difference(each.linear.at, batches[-1].linear.at) for each in batches]
        near = (np.abs(moves) < settings.NEAR_JUMP * model.space.widths)[:, visible].all(1)
        batches = [batches[i] for i in np.flatnonzero(near).tolist()]
        scales = np.vstack([each.size for each in batches]) * model.variances.noise
        weights = np.vstack([each.seen for each in batches]) / scales
        jacobian = np.vstack([each.linear.jacobian for each in batches]) * weights[..., None]
        design = jacobian.reshape(weights.size, -1) * (model.moving & visible)
        biases = (weights[..., None] * np.eye(weights.shape[1])).reshape(weights.size, -1)
        left = biases - design @ np.linalg.lstsq(design, biases, rcond=1e-6)[0]
        distinct = (left**2).sum(0) > _DISTINCT * (biases**2).sum(0)
        return cls(np.sqrt(variances + model.variances.effect), visible, distinct)


def standard_errors(model: StateSpace, batches: Sequence[Batch]) -> Array:
    """Return the ``p`` errors that a usual batch would leave in each parameter alone."""
    known, information = model.variances, []
    for batch in batches:
        # Correlated readings count for fewer.
        alike = 1 + known.correlated * np.minimum(2 * known.length, len(batch) - 1)
        alike = np.maximum(alike, model.inflation)
        scaled = batch.linear.jacobian / (batch.size * known.noise * np.sqrt(alike))[..., None]
        information.append((scaled[batch.seen] ** 2).sum(0))
    return 1 / np.sqrt(np.mean(information, axis=0) + model.space.prior_precision)
