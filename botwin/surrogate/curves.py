"""The surrogate of a simulator that returns a whole curve in one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botwin.models import EmulatorDiagnostics
from botwin.models.gp.components import Components
from botwin.models.gp.grids import grid
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.runs import Run
from botwin.storage.records import pack, unpack
from botwin.surrogate.slices import CurveSlices
from botwin.surrogate.surrogate import AnyEmulator, Surrogate

# The share of the variance that the components may leave out: for an `Emulator`, and for a user's
# model, which is seldom so precise and pays for each component.
_LEFTOVER = 1e-9, 1e-7


class CurveSurrogate(Surrogate):
    """Emulates the scores of the curves' principal components, over the parameters alone.

    Between refits, new runs are projected on the components that there are.
    """

    _components: Components

    def linear_map(self, X: Array) -> tuple[Tensor | float, Tensor | None]:
        """Return the ``n x m`` offsets and ``m x n x c`` loadings from scores to readings."""
        slices = self._slices_at(X)
        return slices.offset.T, slices.loadings

    def state(self) -> dict[str, Any]:
        """As for `Surrogate`, with the components."""
        state = super().state()
        return state | {"components": pack("components", self._components) if self.begun else None}

    def restore(self, runs: Sequence[Run], state: Mapping[str, Any]) -> None:
        """As for `Surrogate`."""
        if state["components"] is not None:
            parts = unpack("components", state["components"])
            self._components = Components(**{k: self.tensor(v) for k, v in parts.items()})
        super().restore(runs, state)

    def errors_of(self, place: int) -> list[Array]:
        """As for `Surrogate`, summed over each output's points, with what the components miss."""
        parts, curves = self._components, self._curves(self.runs[place : place + 1])
        whole = (curves - parts.mean).square().sum((0, 2))
        kept = parts.scores(curves).square().view(len(whole), -1).sum(1)
        missed = (whole - kept).clamp_min(0) * (not self.problem.stochastic)
        errors, variances = super().errors_of(place)
        return [errors + missed.cpu().numpy(), variances + parts.leftover.sum(1).cpu().numpy()]

    def diagnose(self) -> EmulatorDiagnostics:
        """Cross-validate whole curves."""
        emulator, m = self.emulator, len(self.problem.outputs)
        mean, variance = emulator.leave_one_out()
        parts = self._components
        noise = (emulator.scatter * emulator.noisy).view(m, -1).sum(1)

        def curves(scores: Tensor, basis: Tensor) -> Tensor:
            return torch.einsum("rmc,mnc->rnm", scores.unflatten(1, (m, -1)), basis).flatten(0, 1)

        scores = self._targets(self.successes)
        variance = curves(variance, parts.basis.square()) + (1e-12 * parts.spread).square()
        actual, mean = curves(scores, parts.basis), curves(mean, parts.basis)
        return EmulatorDiagnostics.from_predictions(
            actual, mean, variance, noise / parts.basis.shape[1]
        )

    def _curves(self, runs: Sequence[Run]) -> Tensor:
        return self.tensor([self.by_point(run) for run in runs]).mT

    def _targets(self, runs: Sequence[Run]) -> Tensor:
        return self._components.scores(self._curves(runs))

    def _build(self, kernel: str) -> AnyEmulator:
        curves, leftover = self._curves(self.successes), _LEFTOVER[self.fitter is not None]
        self._components = Components.of(curves, leftover, noisy=self.problem.stochastic)
        return super()._build(kernel)

    def _refit(self, emulator: AnyEmulator, *, quick: bool) -> AnyEmulator:
        return self._build(emulator.kernel if quick else self.kernel)

    def _slices_at(self, X: Array) -> CurveSlices:
        assert self.problem.curve is not None
        scores = grid(self.emulator.factorisation, self.tensor(np.empty((1, 0))))
        indices, shares = (np.moveaxis(each, 2, 0) for each in self.problem.curve.match(X))
        outputs = np.arange(len(self.problem.outputs))[:, None, None]
        rows = tuple(torch.from_numpy(each).to(self.device) for each in (outputs, indices))
        weights, parts = self.tensor(shares), self._components
        return CurveSlices(
            scores,
            self.problem.parameters.widths,
            (parts.mean[rows] * weights).sum(-1),
            (parts.basis[rows] * weights.unsqueeze(-1)).sum(-2),
            (parts.leftover[rows] * weights).sum(-1),
            parts.spread.cpu().numpy(),
        )


def surrogate_for(problem: Problem, **options: Any) -> Surrogate:
    """Return an empty surrogate of the kind that a problem needs."""
    return (CurveSurrogate if problem.curve else Surrogate)(problem, **options)
