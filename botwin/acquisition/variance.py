"""The emulator's own variance: the plainest criterion, and a baseline for the others."""

from botorch.models.model import Model
from torch import Tensor

from botwin.acquisition.lookahead import LookaheadAcquisition, Runs


class EmulatorVariance(LookaheadAcquisition):
    """The log of the predictive variance, nugget included (eq. 27 of Sürer).

    For several points or outputs it is the log determinant of their joint covariance. It knows
    nothing of the measurements, and favours the edges of the range.

    Args:
        model: Any BoTorch model. An `Emulator` or a ``SingleTaskGP`` is read in closed form.
        X_pending: ``k x d`` points that are running but have no outputs yet.
    """

    def __init__(self, model: Model, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model, X_pending)

    def _score(self, runs: Runs) -> Tensor:
        spreads = runs.C.diagonal(dim1=-2, dim2=-1) * self._gp.scale.view(-1, 1, 1)
        return 2 * spreads.log().sum((0, 2))
