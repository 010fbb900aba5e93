"""The covariance of correlated readings, in the form that the criteria take."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from botwin.models.field.covariance import Covariance
from botwin.noise.model import Noise
from botwin.problem.ranges import Array


class SerialCovariance(Covariance):
    """That of one output's ``d`` readings under a correlated `Noise`, at a cost linear in ``d``.

    Args:
        noise: The model, which uses exactly these readings.
        scale: Their ``d`` scales.
        weights: The ``d`` weights of their innovations.
    """

    def __init__(self, noise: Noise, scale: Tensor, weights: Tensor) -> None:
        super().__init__(scale.square())
        serial = noise.filter(noise.point)
        assert serial is not None
        self._filter, self._weights = serial, weights.sqrt().unsqueeze(-1)
        self._rows = (np.cumsum(noise.used) - 1)[noise.rows[: noise.measured]]
        self.log_determinant += 2 * float(np.log(serial.root).sum()) - weights.log().sum()

    def whiten(self, A: Tensor) -> Tensor:
        """As for `Covariance`."""
        return self._filtered(self._filter.whiten, A / self._root) * self._weights

    def solve(self, A: Tensor) -> Tensor:
        """As for `Covariance`."""
        return self._filtered(self._filter.transposed, self.whiten(A) * self._weights) / self._root

    def _filtered(self, function: Callable[[Array], Array], A: Tensor) -> Tensor:
        values = A.detach().cpu().numpy().copy()
        values[self._rows] = function(values[self._rows].T[:, None])[:, 0].T
        return A.new_tensor(values)
