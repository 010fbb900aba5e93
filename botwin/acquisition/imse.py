"""The integrated mean squared error at the parameter estimate (Sürer, Chen and Shashaani)."""

from functools import partial

import torch
from botorch.models.model import Model
from torch import Tensor

from botwin.acquisition.lookahead import LookaheadAcquisition, Reference, Runs, safe_log
from botwin.errors import SettingError


class CalibrationIMSE(LookaheadAcquisition):
    """The log of the fall in the emulator's variance at θ, averaged over reference inputs.

    For one candidate z, with nugget ``v``, that is

        log mean_i [ cov((x_i, θ), z)² / (s²(z) + v) ],

    so that maximising it minimises the paper's eq. 5. It is in closed form for any ``q`` and costs
    O(n² + nr) a point for ``n`` runs. The falls of several outputs are added.

    Args:
        model: Any BoTorch model. An `Emulator` or a ``SingleTaskGP`` is read in closed form.
        theta: ``p`` parameters, or ``r x p`` to give each reference input its own.
        X_ref: ``r x q`` design inputs to average over. ``q`` may be zero.
        weights: ``m`` factors for the outputs' variances, which are otherwise added in their own
            units. The reciprocals of the measurements' noise variances are a good choice.
        X_pending: ``k x d`` points that are running but have no outputs yet.

    Examples:
        >>> from botwin.models import Emulator
        >>> X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(20)
        >>> model = Emulator(X, torch.sin(10 * X[:, :1] - 5 * X[:, 1:])).fit()
        >>> x_ref = torch.linspace(0, 1, 50).unsqueeze(-1)
        >>> imse = CalibrationIMSE(model, theta=torch.tensor([0.3]), X_ref=x_ref)
        >>> near, far = imse(torch.tensor([[[0.0, 0.3]], [[0.5, 1.0]]]))
        >>> bool(near > far)
        True
    """

    def __init__(
        self,
        model: Model,
        theta: Tensor,
        X_ref: Tensor,
        *,
        weights: Tensor | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, X_pending)
        X_ref, theta = self._tensor("X_ref", X_ref), torch.atleast_2d(self._tensor("theta", theta))
        if X_ref.dim() != 2 or not len(X_ref) or theta.shape[:-1] not in ((1,), (len(X_ref),)):
            raise SettingError(
                "X_ref must be r x q, and theta p or r x p, "
                f"not {list(X_ref.shape)} and {list(theta.shape)}."
            )
        reference = torch.cat([X_ref, theta.expand(len(X_ref), -1)], dim=-1)
        self._gp.check_columns("X_ref and theta together", reference.shape[1])
        with torch.no_grad():
            points = self._gp.transform(reference)
            self._reference = Reference(partial(self._gp.prior, B=points), self._gp.whiten(points))
        self._width = points.numel()
        m = model.num_outputs
        self._weights = X_ref.new_ones(m) if weights is None else self._tensor("weights", weights)
        if self._weights.shape != (m,) or (self._weights < 0).any():
            raise SettingError(f"weights must be {m} numbers, one for each output, none negative.")

    def _score(self, runs: Runs) -> Tensor:
        return safe_log(
            self._weights @ self._update(runs, self._reference).square().sum(-2).mean(-1)
        )
