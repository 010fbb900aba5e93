"""The emulator of a growing list of runs, refitted only as often as that pays."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from botorch.settings import validate_input_scaling
from torch import Tensor

from botwin.interfaces import Prediction
from botwin.models import Emulator, EmulatorDiagnostics
from botwin.models.gp.emulator import KERNELS
from botwin.models.gp.grids import grid
from botwin.models.gp.warped import WarpedEmulator
from botwin.models.supplied import Fitter, SuppliedEmulator
from botwin.models.tensors import checked_device
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.problem.settings import check_choice
from botwin.simulation.blanks import by_point
from botwin.simulation.loop import require_successes
from botwin.simulation.runs import Point, Run
from botwin.storage.records import pack, unpack
from botwin.surrogate.compression import compress
from botwin.surrogate.slices import Slices

_REFIT, _RESELECT = 1.1, 1.4  # growth in the number of runs before a quick fit, and a full one
_OUTLYING = 3.0  # a run this many standard deviations from its prediction forces a refit
_ROWS = 5000  # inputs that are predicted at once
_TRACK_RECORD = (4, 8)  # the fewest and the most of the latest predictions that test the error bars
_LEAST_INFLATION = 0.1  # for a user's model, whose error bars may be far too wide
_ANOTHER_MODEL = "Give a more flexible model, or leave model out to use botwin's own."

AnyEmulator: TypeAlias = Emulator | SuppliedEmulator


class Surrogate:
    """An `Emulator` in the problem's unit cube, which catches up with ``runs`` when it is used.

    Args:
        problem: The simulator and its ranges.
        kernel: That of the `Emulator`.
        device: Where it lives.
        fitter: Fits a model of the user's, which then takes the `Emulator`'s place.

    Attributes:
        runs: Every finished run. A design loop appends to it.
        wild: The places in ``runs`` of those whose outputs are too far out to be emulated.
        band: The ``2 x m`` outputs beyond which it compresses them, if it does.
        warped: Whether the emulator learns a warp of the cube. Set it before the first fit.
        box: The ``2 x d`` corners of the part of the cube that sets the emulator's scales.
        squared_errors: For each run added since the first fit, the squared standardised error of
            its prediction, in the worst output.
        engine: Whether it emulates the whole range, only the parts around some values, or by the
            user's model.
        resolution: The share of a range under which no number of runs can narrow a parameter.
        CURE: What to do if more runs do not make it accurate.
    """

    engine = "global"
    resolution = 1e-4
    CURE = (
        "Check the simulator for noise and jumps, narrow the ranges, or hold fixed a parameter "
        "that the data cannot separate from another."
    )

    def __init__(
        self,
        problem: Problem,
        *,
        kernel: str = "auto",
        device: torch.device | str | None = None,
        fitter: Fitter | None = None,
    ) -> None:
        self.fitter = fitter
        if fitter is not None:
            self.engine, self.CURE = "model", _ANOTHER_MODEL
        self.problem, self.kernel = problem, check_choice("kernel", kernel, KERNELS)
        self.device = checked_device(device)
        self.runs: list[Run] = []
        self.wild: frozenset[int] = frozenset()
        self.band: Array | None = None
        self.warped = False
        self.box = np.array([[0.0], [1.0]]) * np.ones(problem.space.dim)
        self.squared_errors: list[float] = []
        self._emulator: AnyEmulator | None = None
        self._slices: dict[tuple[int, int, bytes], Slices] = {}  # the latest few
        self._seen = self._at_fit = self._at_selection = 0

    @property
    def successes(self) -> list[Run]:
        """The runs that it learns from."""
        return self._usable(0)

    @property
    def failed(self) -> Array:
        """The mask of the runs that gave no usable outputs."""
        return np.array([not r.outputs or i in self.wild for i, r in enumerate(self.runs)], bool)

    def failing(self, count: int) -> bool:
        """Say whether so many runs in a row have failed."""
        return bool(self.failed[-count:].all())

    @property
    def fewest_trials(self) -> int:
        """How many predictions it takes to judge its error bars."""
        return 3

    @property
    def adaptable(self) -> bool:
        """Whether it can learn a warp of the cube, and compress its outputs."""
        return not (self.problem.stochastic or self.problem.curve or self.fitter)

    @property
    def visited(self) -> Array:
        """The ``n x d`` points of all the runs, in the unit cube."""
        return self.cube([run.point for run in self.runs])

    @property
    def parameters(self) -> Array:
        """The ``n x p`` parameters of all the runs, in the unit cube."""
        return self.visited[:, -self.problem.parameters.dim :]

    def set_aside(self, wild: Collection[int]) -> None:
        """Leave these runs out of the emulator, and no others."""
        if any(i < self._seen for i in self.wild.symmetric_difference(wild)):
            self._emulator, self._slices = None, {}
        self.wild = frozenset(wild)

    @property
    def emulator(self) -> AnyEmulator:
        """The emulator of all the successful runs."""
        if self._emulator is None:
            require_successes(self.runs, 2)
            self._emulator = self._build(self.kernel)
            self._at_fit = self._at_selection = len(self.successes)
        elif new := self._usable(self._seen):
            self._learn(self._emulator, new)
        self._seen = len(self.runs)
        return self._emulator

    @property
    def begun(self) -> bool:
        """Whether it has learned from any runs."""
        return self._emulator is not None

    @property
    def can_predict(self) -> bool:
        """Whether it has been fitted."""
        return self.begun

    @property
    def overconfidence(self) -> float:
        """The factor, at least 1, by which recent runs show the variance to be understated.

        It is infinite until enough predictions have been put to the test.
        """
        recent = self.squared_errors[-_TRACK_RECORD[1] :]
        return max(1.0, float(np.mean(recent))) if len(recent) >= _TRACK_RECORD[0] else np.inf

    def least_inflation(self) -> float:
        """Return the most that a good record can lower the stated variance to.

        That of a user's model may be far too large. But its record is of earlier fits, which may
        have been luckier, so the present one is held to what it still misses its latest runs by.
        """
        if self.fitter is None:
            return 1.0
        latest = np.flatnonzero(~self.failed)[-_TRACK_RECORD[0] :]
        errors, variances = np.sum([self.errors_of(place) for place in latest], axis=0)
        return float(np.clip((errors / (variances + 1e-300)).max(), _LEAST_INFLATION, 1.0))

    def plain_emulator(self) -> AnyEmulator:
        """Return an emulator of the whole cube, with the outputs on their own scale."""
        return (self if self.band is None else self.with_band(None)).emulator

    def with_band(self, band: Array | None) -> Self:
        """Return a surrogate that shares the runs, and is fitted afresh under another `band`."""
        other = copy(self)
        other.band = band
        other._emulator, other._slices = None, {}
        other.squared_errors = list(self.squared_errors)
        return other

    def become(self, other: Self) -> None:
        """Take up the band and the fit of one that `with_band` gave."""
        self.band, self._emulator, self._slices = other.band, other._emulator, {}
        self._at_fit, self._at_selection = other._at_fit, other._at_selection

    def slices(self, X: Array) -> Slices:
        """Return the emulator at ``n x q`` design inputs, as a function of the parameters."""
        key = len(self.runs), len(X), X.tobytes()
        if key not in self._slices:
            self._slices = dict([*self._slices.items()][-2:]) | {key: self._slices_at(X)}
        return self._slices[key]

    def predict(self, X: Array, theta: Array) -> Prediction:
        """Return the outputs at ``n x q`` inputs for ``g x p`` parameters, as a `ForwardModel`."""
        return self.slices(X).predict(theta)

    def mean(self, X: Array, theta: Array) -> Array:
        """Return the ``n x m`` means at ``p`` parameters and very many inputs, in little memory."""
        parts = np.array_split(X, -(-len(X) // _ROWS))
        return np.vstack([self._slices_at(part).mean(theta[None])[0] for part in parts])

    def points(self, X: Array, theta: Array) -> Array:
        """Return the points for pairs of inputs and parameters. A curve has no inputs."""
        return theta if self.problem.curve else np.hstack([X, theta])

    def linear_map(self, X: Array) -> tuple[Tensor | float, Tensor | None]:
        """Return the offsets and loadings from the emulator's outputs to readings: none here."""
        return 0.0, None

    def diagnose(self) -> EmulatorDiagnostics:
        """Cross-validate the emulator."""
        return self.emulator.diagnose()

    def errors_of(self, place: int) -> list[Array]:
        """Return the ``m`` squared errors at a run and their variances, with no further fit."""
        assert self._emulator is not None
        run = self.runs[place : place + 1]
        parts = self._errors(self._emulator, self._inputs(run), self._targets(run))
        return [each[0].cpu().numpy() for each in parts]

    def leave_one_out(self) -> list[Array]:
        """Return the emulator's outputs at the runs, and each's mean and variance from the rest."""
        predicted = self.emulator.leave_one_out()
        return [each.cpu().numpy() for each in (self._targets(self.successes), *predicted)]

    def state(self) -> dict[str, Any]:
        """Return what has been learned, apart from the runs themselves."""
        fitted = None if self._emulator is None else self.emulator.hyperparameters()
        return pack(
            "global emulator",
            self,
            hyperparameters=fitted,
            squared_errors=self.squared_errors[-_TRACK_RECORD[1] :],
            at_fit=self._at_fit,
            at_selection=self._at_selection,
            wild=sorted(self.wild),
            box=self.box.copy(),
            components=None,
        )

    def restore(self, runs: Sequence[Run], state: Mapping[str, Any]) -> None:
        """Take up a `state` and the runs that it was of."""
        state = unpack("global emulator", state)
        self.runs[:], self.squared_errors = runs, list(state["squared_errors"])
        self._seen, self._at_fit, self._at_selection = (
            len(runs),
            state["at_fit"],
            state["at_selection"],
        )
        self._emulator, self._slices, self.wild = None, {}, frozenset(state["wild"])
        self.band, self.warped = state["band"], state["warped"]
        self.box = self.box if state["box"] is None else state["box"].copy()
        if state["hyperparameters"] or (state["hyperparameters"] is not None and self.fitter):
            self._emulator = self._unfitted(self.kernel).restore(state["hyperparameters"])

    def cube(self, points: Sequence[Point]) -> Array:
        """Map points by name to the rows of an array in the unit cube."""
        space = self.problem.space
        return space.to_cube({name: [p[name] for p in points] for name in space.free}, len(points))

    def tensor(self, array: Any) -> Tensor:
        """Copy an array to the emulator's device."""
        return torch.from_numpy(np.array(array, dtype=float)).to(self.device)

    def by_point(self, run: Run) -> Array:
        """Return a run's ``points x m`` outputs. An angle with no bearing follows the first run."""
        problem = self.problem
        curves = by_point(problem, run.outputs or ())
        free = [name for name, each in problem.bearings.items() if np.isnan(each.values).all()]
        if not free:
            return curves
        first = by_point(problem, next(each.outputs for each in self.runs if each.outputs))
        return problem.turned_to(curves, np.where(np.isin(problem.outputs, free), first, np.nan))

    def _usable(self, first: int) -> list[Run]:
        numbered = enumerate(self.runs[first:], first)
        return [run for i, run in numbered if run.outputs and i not in self.wild]

    def _slices_at(self, X: Array) -> Slices:
        at_inputs = grid(self.emulator.factorisation, self.tensor(X))
        return Slices(at_inputs, self.problem.parameters.widths)

    def _inputs(self, runs: Sequence[Run]) -> Tensor:
        return self.tensor(self.cube([run.point for run in runs]))

    def _targets(self, runs: Sequence[Run]) -> Tensor:
        Y = self.problem.warp(np.array([run.outputs for run in runs]))
        X = self.cube([run.point for run in runs])[:, : self.problem.inputs.dim]
        return self.tensor(compress(self.problem.turned(Y, X), self.band))

    def _build(self, kernel: str) -> AnyEmulator:
        return self._unfitted(kernel).fit()

    def _unfitted(self, kernel: str) -> AnyEmulator:
        space, runs = self.problem.space, self.successes
        if self.fitter is not None:
            X, Y = self._inputs(runs), self._targets(runs)
            return SuppliedEmulator(self.fitter, X, Y, noisy=self.problem.stochastic)
        whole = np.ptp(self.box, axis=0) == 1
        with validate_input_scaling(False):  # runs may lie beyond the box
            return (WarpedEmulator if self.warped else Emulator)(
                self._inputs(runs),
                self._targets(runs),
                bounds=self.box,
                kernel=kernel,
                periodic=np.flatnonzero(space.periodic & whole).tolist(),
                noisy=self.problem.stochastic,
            )

    def _refit(self, emulator: AnyEmulator, *, quick: bool) -> AnyEmulator:
        return emulator.fit(quick=quick)

    def _errors(self, emulator: AnyEmulator, X: Tensor, Y: Tensor) -> list[Tensor]:
        """Return the ``k x m`` squared errors in predicting new runs, and their variances."""
        shape = len(X), len(self.problem.outputs), -1
        mean, variance = emulator.factorisation.predict(X)
        parts = (Y - mean).square(), variance + emulator.scatter
        return [each.contiguous().view(shape).sum(-1) for each in parts]

    def _learn(self, emulator: AnyEmulator, new: Sequence[Run]) -> None:
        X, Y = self._inputs(new), self._targets(new)
        errors, variance = self._errors(emulator, X, Y)
        squared_errors = (errors / variance).amax(dim=1).tolist()
        self.squared_errors += squared_errors
        emulator.update(X, Y)
        count = len(self.successes)
        if count >= _RESELECT * self._at_selection or max(squared_errors) > (3 * _OUTLYING) ** 2:
            self._emulator = self._refit(emulator, quick=False)
            self._at_fit = self._at_selection = count
        elif count >= _REFIT * self._at_fit or max(squared_errors) > _OUTLYING**2:
            self._emulator, self._at_fit = self._refit(emulator, quick=True), count
